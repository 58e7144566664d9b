"""Scenes, read back from their pixels and their words."""

from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image, ImageColor

import consensus_gym as cg
from consensus_gym.evaluation.case import fingerprint as case_fingerprint
from consensus_gym.pictures import canvas, frame, gif
from consensus_gym.pictures.bound import Bound, bound_of
from consensus_gym.pictures.run_bound import bound_of_run
from consensus_gym.training.fingerprint import fingerprint

pytestmark = pytest.mark.filterwarnings("error")
SQUARE = np.array([[4.0, 4], [-4, 4], [-4, -4], [4, -4]])
ERRORS = np.array([[0.6, 0], [0, -0.8], [-0.3, 0.4], [0, 0]])


def still(offsets, errors, **changes):
    """Integrators in a string, which stay at these errors from their places without an input."""
    agents, n = np.shape(offsets)
    options = {
        "offsets": offsets,
        "initial": np.add(offsets, errors),
        "leader": {"pinned": [0]},
        "protocol": {"P": np.eye(n)},
        "scene": {"positions": range(n)},
        "state_names": ["east (m)", "north (m)"][:n],
        "duration": 0.2,
    }
    plant = np.zeros((n, n)), np.eye(n)
    return cg.Scenario(plant, cg.Graph.generate("path", agents), **options | changes)


@pytest.fixture
def words(monkeypatch):
    """All that is written into frames."""
    written, text = [], canvas.Canvas.text

    def record(self, x, y, line, *others, **options):
        written.append(line)
        return text(self, x, y, line, *others, **options)

    monkeypatch.setattr(canvas.Canvas, "text", record)
    return written


def picture_of(run, step=0, bound=None):
    shot = gif.film_of(run, "")(step)._replace(bound=bound)
    return np.array(frame.draw_frame(run.scenario, shot))


def pixels(picture, box, colour):
    area = picture[box[1] : box[3], box[0] : box[2]]
    return np.argwhere((area == ImageColor.getrgb(colour)).all(axis=-1))[:, ::-1]


def centres(picture, box, agents):
    found = [pixels(picture, box, canvas.agent_colour(i)) for i in range(agents)]
    return np.array([(spots.min(axis=0) + spots.max(axis=0)) / 2 for spots in found])


def test_the_plane_is_true_to_scale_and_so_are_its_bounds(words):
    run = cg.simulate(still(SQUARE, ERRORS), "open-loop")
    sizes = np.tile([2.0, 1.0], (4, 1))
    picture = picture_of(run, bound=Bound(sizes, True, False, ()))
    drawn = centres(picture, frame.SQUARE_SCENE, 4) * (1, -1)
    true = SQUARE + ERRORS
    scale = np.ptp(drawn[:, 0]) / np.ptp(true[:, 0])
    np.testing.assert_allclose(drawn - drawn[3], scale * (true - true[3]), atol=1.5)
    # The last agent is at its place, and alone in its quarter of the plane.
    green = pixels(picture, frame.SQUARE_SCENE, canvas.GOOD_AREA) * (1, -1) - drawn[3]
    own = green[(np.abs(green) < 3 * scale).all(axis=1)] / scale
    np.testing.assert_allclose([own.min(axis=0), own.max(axis=0)], [[-2, -1], [2, 1]], atol=0.1)
    assert "largest error 0.80 m" in words


def test_a_road_shows_each_gap(words):
    run = cg.simulate(still([[-10.0], [-20], [-30]], [[0.5], [-1], [2]]), "open-loop")
    picture = picture_of(run)
    assert [word for word in words if word.endswith(" m")][:3] == ["7.00 m", "11.5 m", "9.50 m"]
    road = (*frame.WIDE_SCENE[:3], frame.WIDE_SCENE[1] + 84)
    first, second, third = centres(picture, road, 3)[:, 0]
    assert (first - second) / (second - third) == pytest.approx(11.5 / 7, rel=0.02)


def test_masses_are_where_they_are_and_have_springs_only_if_the_task_does():
    task = cg.load_scenario("MassSpring-v0").replace(duration=0.1)
    states = np.column_stack([[-2.6, -2, -1, 0.5, 2, 2.6], np.zeros(6)])
    picture = picture_of(cg.simulate(task, "open-loop", states=states))
    across = centres(picture, frame.WIDE_SCENE, 6)[:, 0]
    slope, offset = np.polyfit(states[:, 0], across, 1)
    assert slope > 50
    np.testing.assert_allclose(across, slope * states[:, 0] + offset, atol=1)
    free = picture_of(cg.simulate(task.replace(uncertainty=[]), "open-loop", states=states))
    wall = (*frame.WIDE_SCENE[:2], frame.WIDE_SCENE[0] + 4, 200)
    assert len(pixels(picture, wall, canvas.MUTED)) > 400 > len(pixels(free, wall, canvas.MUTED))


@pytest.mark.parametrize(
    ("bound", "claim", "footnote"),
    [
        ((True, False, ()), "proved peak bound: always inside", ""),
        ((False, False, ("unsaturated",)), "proved settled bound: inside in the long run *", "*"),
        ((False, True, ("unsaturated",)), "proved settled bound (root mean square) *", "*"),
    ],
)
def test_a_bound_says_what_it_is(words, bound, claim, footnote):
    picture_of(cg.simulate(still(SQUARE, ERRORS), "open-loop"), 0, Bound(np.ones((4, 2)), *bound))
    assert claim in words
    assert ("* Only if no input reaches its limit." in words) == bool(footnote)


def test_a_peak_bound_is_drawn_only_for_a_start_that_it_covers():
    task = still(SQUARE, ERRORS)
    proof = SimpleNamespace(
        peak_errors=np.full((4, 2), 2.0), errors=np.ones((4, 2)), conditions=(), sense="samples"
    )
    start = np.vstack([SQUARE + ERRORS, [0, 0]])
    assert bound_of(task, proof, start).sizes.max() == 2
    assert bound_of(task, proof, start + 0.1) is None
    proof.peak_errors = np.full((4, 2), 25.0)
    assert bound_of(task, proof, start)[1:] == (False, False, ())
    proof.peak_errors = None
    assert not bound_of(task, proof, start + 0.1).peak


def test_an_episode_that_clipped_has_no_peak_bound(words):
    # From 1 m out, a gain of 2 asks for 2 of a limit of 1.
    task = still(
        [[-10.0]],
        [[1.0]],
        duration=4.0,
        action_limit=1.0,
        uncertainty=cg.Constant(cg.Uniform(-0.5, 0.5)),
        sampled={"gain": [[-2.0]]},
    )
    clipped = cg.simulate(task, "sampled")
    assert clipped.last_at_limit > 0
    assert not bound_of_run(clipped).peak
    assert bound_of_run(replace(clipped, last_at_limit=0.0)).peak
    lossy = cg.simulate(task.replace(links={"loss": 0.1}), "sampled")
    assert lossy.certified
    assert bound_of_run(lossy) is None

    options = {"control": "shielded-sampled", "render_mode": "rgb_array"}
    env = gym.make("consensus_gym/Custom-v0", scenario=task, **options)
    env.reset(seed=0)
    env.render()
    for _ in range(task.steps // 2):
        env.step(np.zeros(1, dtype=np.float32))
    env.render()
    assert [word.split()[1] for word in words if word.startswith("proved")] == ["peak", "settled"]


@pytest.mark.parametrize(("assumed", "drawn"), [(0.1, False), (20.0, True)])
def test_no_bound_is_drawn_for_springs_that_pull_harder_than_it_assumes(assumed, drawn):
    task = cg.load_scenario("MassSpring-v0").replace(
        duration=0.2,
        initial=cg.Uniform([0.4, 0], [0.5, 0]),  # so that each pulls with 0.2 to 2.5 N
        sampled={"gain": [[-2, -2]], "force": assumed, "band": 0.1, "reserve": 0.0},
    )
    run = cg.simulate(task, "sampled")
    assert run.certified
    assert (bound_of_run(run) is not None) == drawn


def test_an_environment_draws_the_bound_of_its_shield_and_none_without(words):
    for control, proved in (("direct", False), ("shielded", True)):
        env = gym.make("consensus_gym/MassSpring-v0", control=control, render_mode="rgb_array")
        env.reset(seed=0)
        assert bool(len(pixels(env.render(), frame.WIDE_SCENE, canvas.GOOD_AREA))) == proved
        assert any(word.startswith("proved") for word in words) == proved


def test_a_sender_is_marked_and_its_messages_are_counted(words):
    run = cg.simulate(still(SQUARE, ERRORS), "open-loop")
    sent = np.zeros((4, 5), dtype=bool)
    sent[0] = True
    sent[1, 2] = True
    quiet, loud = (picture_of(replace(run, sent=sent), step) for step in (3, 2))
    assert "largest error 0.80 m · 60% of messages sent" in words
    for agent in range(4):
        colour = canvas.agent_colour(agent)
        counts = [len(pixels(each, frame.SQUARE_SCENE, colour)) for each in (quiet, loud)]
        assert (counts[1] > counts[0] + 20) == (agent == 2)


def test_an_environment_counts_the_messages_that_the_run_sent(words):
    task = cg.load_scenario("MassSpring-v0").replace(duration=1.0, messages={"threshold": 0.1})
    env = gym.make("consensus_gym/Custom-v0", scenario=task, render_mode="rgb_array")
    env.reset(seed=0)
    for _ in range(task.steps):
        env.step(np.zeros(6, dtype=np.float32))
    env.render()
    share = cg.simulate(task, "open-loop").sent.mean()
    assert any(word.endswith(f" {share:.0%} of messages sent") for word in words)


@pytest.mark.parametrize("offsets", [SQUARE, [[-10.0], [-20]], [[0.0], [0]]])
@pytest.mark.parametrize("scene", [True, False])
def test_policies_side_by_side_share_an_episode_and_a_scale(tmp_path, words, offsets, scene):
    task = still(offsets, np.ones_like(offsets), divergence_limit=5)
    task = task if scene else task.replace(scene=None)
    size = task.agents * task.plant.p
    policies = {"idle": "open-loop", "same": "open-loop", "wild": lambda seen: np.ones(size)}
    run = cg.save_gif(task.replace(action_limit=1e3), policies, tmp_path / "a.gif")
    assert run.policy == "idle"
    with Image.open(tmp_path / "a.gif") as image:
        assert image.n_frames == task.steps + 1
    assert {"idle", "same", "wild · centralised", "diverged by t = 0.05 s"} <= set(words)


@pytest.mark.parametrize("factor", [3, 1000])
def test_several_share_a_scale_which_scattered_agents_do_not_set(factor):
    near, far = (cg.simulate(still(SQUARE, k * ERRORS), "open-loop") for k in (1, factor))
    shots = [gif.film_of(run, "")(0) for run in (near, far)]
    picture = np.array(frame.draw_side_by_side(near.scenario, shots, ""))
    left, right = (centres(picture, (x, 90, x + 304, 394), 4) for x in (16, 336))
    np.testing.assert_allclose(left[3], right[3], atol=0.5)  # It is at its place in both.
    assert np.ptp(left[:, 0]) > 150
    assert (right[0, 0] > 290) == (factor == 1000)


@pytest.mark.parametrize("agents", [1, 301])
@pytest.mark.parametrize("n", [1, 2])
def test_scenes_of_any_size_and_spread(agents, n):
    places = -np.arange(1.0, agents + 1)[:, None] * np.ones(n)
    for offsets, error in ((places, 0.0), (places, 1e12), (0 * places, 0.0)):
        run = cg.simulate(still(offsets, error * np.ones_like(places), duration=0.05), "open-loop")
        box = frame.SQUARE_SCENE if n == 2 else frame.WIDE_SCENE
        area = picture_of(run)[box[1] : box[3], box[0] : box[2]]
        assert (np.ptp(area, axis=-1) > 60).any()


@pytest.mark.parametrize("name", cg.preset_names())
def test_a_scene_changes_no_fingerprint(name):
    task = cg.load_scenario(name)
    bare = task.replace(scene=None)
    assert (task.scene is None) == (name == "Chua-v0")  # A circuit has no place.
    assert (fingerprint(task), case_fingerprint(task)) == (
        fingerprint(bare),
        case_fingerprint(bare),
    )


def test_a_runs_figure_has_the_paths_and_the_sending_times():
    run = cg.simulate(still(SQUARE, ERRORS), "static", held=True)
    sent = np.arange(20).reshape(4, 5) % 3 == 0
    *_, plane, sending = cg.plot_run(replace(run, sent=sent)).axes
    np.testing.assert_array_equal(plane.lines[2].get_xydata(), run.x[:, 2])
    times = [[line[0, 0] for line in ticks.get_segments()] for ticks in sending.collections]
    np.testing.assert_allclose(np.concatenate(times), [0, 0.15, 0.05, 0.1, 0, 0.15, 0.05])
    assert sending.get_yticklabels()[-1].get_text() == "leader: 25%"


def test_a_road_rounds_its_bound_one_way_and_counts_the_leaders_links(words):
    task = still([[-15.0], [-30.0]], [[0.1], [0.2]], leader={"pinned": {0: 1, 1: 1}})
    run = cg.simulate(task, lambda observation: np.zeros((2, 1)))
    picture_of(run, bound=Bound(np.array([[1.0], [5.841]]), False, False, ()))
    assert "±5.85 m" in words
    assert any(line.endswith("each gauge spans ±5.85 m.") for line in words)
    assert "2 agents, 3 links" in words
