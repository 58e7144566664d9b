"""What the pictures show, read back from their pixels."""

import copy
import pickle
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import ImageColor
from support.fronts import CUSTOM, FRONTS, Single, assert_same, integrators, random_actions, short

import consensus_gym as cg
from consensus_gym.pictures import canvas, frame
from consensus_gym.pictures.history import History

pytestmark = pytest.mark.filterwarnings("error")
IDLE = np.zeros((6, 1))


def panel(picture, box):
    return picture[box[1] : box[3], box[0] : box[2]]


def pixels(picture, box, colour):
    """The (x, y) within a panel that have this very colour."""
    return np.argwhere((panel(picture, box) == ImageColor.getrgb(colour)).all(axis=-1))[:, ::-1]


def centres(picture, box, agents):
    return np.array([pixels(picture, box, canvas.agent_colour(i)).mean(axis=0) for i in agents])


def first_picture(scenario, **options):
    driver = Single(scenario, render_mode="rgb_array")
    driver.reset(0, options)
    return driver.picture()


@pytest.mark.parametrize("front", FRONTS)
def test_every_front_draws_the_same_and_steps_the_same(front):
    scenario = short("MassSpringLeader-v0")
    actions, plain = random_actions(scenario, 5), front(scenario)
    driver, single = (kind(scenario, render_mode="rgb_array") for kind in (front, Single))
    driver.reset(9)
    driver.play(3 * actions[:4])  # An earlier episode must leave no trace.
    for env in (driver, single, plain):
        env.reset(0)
    start = driver.picture()
    assert_same(driver.play(actions), plain.play(actions))
    single.play(actions)
    picture = driver.picture()
    assert (picture.shape, picture.dtype) == ((480, 800, 3), np.uint8)
    np.testing.assert_array_equal(picture, single.picture())
    for box in (frame.WIDE_SCENE, frame.MOTION_BELOW, frame.ERROR_BELOW):
        assert (panel(picture, box) != panel(start, box)).any()
    for mode in (None, "rgb_array"):  # as RLlib calls it
        np.testing.assert_array_equal(driver.env.render(mode), driver.env.render())
    for twin in (copy.deepcopy(driver), pickle.loads(pickle.dumps(driver))):
        np.testing.assert_array_equal(twin.picture(), picture)


def test_a_batch_has_a_picture_for_each_network():
    envs = gym.make_vec(CUSTOM, 2, scenario=short(), render_mode="rgb_array")
    venv = cg.sb3_vec_env(short(), 2, seed=0, render_mode="rgb_array")
    single = Single(short(), render_mode="rgb_array")
    envs.reset(seed=0)
    venv.reset()
    single.reset(1)
    np.testing.assert_array_equal(envs.render(), venv.get_images())
    np.testing.assert_array_equal(envs.render()[1][50:], single.picture()[50:])
    np.testing.assert_array_equal(venv.render(), np.vstack(venv.get_images()))


def test_the_agents_are_drawn_where_they_are():
    states = np.array([[-2.6, 1], [-2, -2], [-1, 2], [0.5, 0], [2, -1], [2.6, 2.6]])
    picture = first_picture(short().replace(scene=None), states=states)
    plane, motion = (centres(picture, box, range(6)) for box in (frame.PLANE, frame.MOTION))
    # Pixels count downwards.
    heights = -plane[:, 1], -motion[:, 1]
    for drawn, true in zip((plane[:, 0], *heights), states.T[[0, 1, 0]], strict=True):
        slope, offset = np.polyfit(true, drawn, 1)
        assert slope > 10
        np.testing.assert_allclose(drawn, slope * true + offset, atol=1)


@pytest.mark.parametrize("ratio", [0.1, 10])
def test_the_error_lies_on_its_side_of_the_target(ratio):
    scenario = integrators().replace(target=2 / ratio)
    picture = first_picture(scenario, states=[[-1.0], [0.0], [1.0]])
    line = pixels(picture, frame.ERROR, canvas.GOOD_AREA)[:, 1].min()
    above, good = (pixels(picture, frame.ERROR, colour) for colour in (canvas.BAD, canvas.GOOD))
    if ratio > 1:
        assert above[:, 1].max() < line - 20
        assert good[:, 1].max() <= line
    else:
        assert not len(above)
        assert good[:, 1].max() > line + 20


def drawn_links(picture, agents):
    """The pairs of nodes with a dark line at the point halfway between them."""
    nodes, area = centres(picture, frame.NETWORK, range(agents)), panel(picture, frame.NETWORK)
    links = set()
    for j in range(agents):
        for i in range(j):
            x, y = ((nodes[i] + nodes[j]) / 2).round().astype(int)
            if area[y - 2 : y + 3, x - 2 : x + 3].max(axis=-1).min() < 180:
                links.add((i, j))
    return links


def test_a_switching_graph_is_drawn_as_it_is_now():
    scenario = cg.load_scenario("MassSpringSwitching-v0").replace(scene=None)
    driver = Single(scenario, render_mode="rgb_array")
    driver.reset(0)
    for links in ({(0, 1), (3, 4)}, {(1, 2), (4, 5)}, {(2, 3), (0, 5)}, {(0, 1), (3, 4)}):
        assert drawn_links(driver.picture(), 6) == links
        driver.play([IDLE] * 5)


def test_a_fresh_graph_is_drawn_in_each_episode():
    scenario = short().replace(graph=cg.RandomGraphs(6, probability=0.4), scene=None)
    driver, seen = Single(scenario, render_mode="rgb_array"), set()
    for seed in range(3):
        driver.reset(seed)
        fixed = first_picture(scenario.replace(graph=cg.simulate(scenario, seed=seed).graph))
        drawn = panel(driver.picture(), frame.NETWORK)
        np.testing.assert_array_equal(drawn, panel(fixed, frame.NETWORK))
        seen.add(drawn.tobytes())
    assert len(seen) == 3


@pytest.mark.parametrize(("speaker", "hearer"), [(0, 1), (1, 0)])
def test_an_arrow_points_at_the_agent_that_hears(speaker, hearer):
    picture = first_picture(integrators(cg.Graph.from_edges([(speaker, hearer)], directed=True)))
    link = pixels(picture, frame.NETWORK, canvas.MUTED)
    nodes = centres(picture, frame.NETWORK, (speaker, hearer))
    tail, head = ((np.hypot(*(link - node).T) < 22).sum() for node in nodes)
    assert head > tail + 10


def test_the_leader_is_drawn_only_where_there_is_one():
    for box in (frame.NETWORK, frame.PLANE, frame.MOTION):
        assert len(pixels(first_picture(integrators(leader=True)), box, canvas.INK)) > 10
        assert not len(pixels(first_picture(integrators()), box, canvas.INK))


def test_labels_are_plain_text():
    labels = ["$\\broken{$", "two\nlines\0", "<b>北京", "long" * 10_000]
    graph = cg.Graph.from_edges(list(pairwise(labels)))
    picture = first_picture(integrators(graph).replace(name=labels[3]))
    assert len(centres(picture, frame.NETWORK, range(4))) == 4
    assert (picture[:40, 480:680] == 255).all()
    assert canvas.fitted(labels[0], 10, 200) == labels[0]
    assert canvas.fitted(labels[1], 10, 200) == "two lines "
    assert canvas.text_width(canvas.fitted(labels[3], 10, 64), 10) <= 64


@pytest.mark.parametrize(
    ("kind", "agents"),
    [("path", 1), ("complete", 120), ("star", 150), ("path", 200), ("grid", 3600)],
)
def test_networks_of_any_size(kind, agents):
    picture = first_picture(integrators(cg.Graph.generate(kind, agents), leader=True))
    for box in (frame.NETWORK, frame.PLANE):
        coloured = np.argwhere(np.ptp(panel(picture, box), axis=-1) > 60)
        assert len(coloured) > min(agents, 500)
        assert agents == 1 or np.ptp(coloured, axis=0).max() > 100


@pytest.mark.parametrize("pole", [30.0, 3000.0])
def test_divergence_is_drawn(pole):
    driver = Single(integrators(pole=pole), render_mode="rgb_array")
    driver.reset(0)
    header = (400, 0, 800, 40)
    assert not len(pixels(driver.picture(), header, canvas.BAD))
    while not driver.step(np.zeros((3, 1))).terminated:
        pass
    assert len(pixels(driver.picture(), header, canvas.BAD))


@pytest.mark.parametrize(
    ("low", "high"), [(0, 0), (-3, 2.2), (1e9, 1e9), (1e6, 1e6 + 3), (-1e300, 1e300), (0, 1e-200)]
)
def test_a_scale_covers_its_range_with_true_labels(low, high):
    scale = canvas.linear(low, high)
    assert scale.low <= low <= high <= scale.high
    assert 2 <= len(set(scale.ticks.values())) == len(scale.ticks) <= 7
    for value, label in scale.ticks.items():
        assert float(label.replace("−", "-")) == pytest.approx(value, rel=1e-12, abs=0)


def test_a_long_episode_is_thinned_without_losing_a_peak():
    history, row = History(integrators(duration=100.1), 1), np.zeros(1, dtype=int)
    for step in range(1002):
        history.record(row, row + step, np.zeros((1, 3, 1)), np.array([9.0 * (step == 499)]))
    past = history.past(0)
    assert past.steps.tolist() == [*range(0, 1001, 3), 1001]
    assert past.steps[past.errors == 9].tolist() == [501]


@pytest.mark.parametrize("front", FRONTS)
def test_human_mode_without_a_screen_says_so_once(front, caplog):
    driver, figures = front(short(), render_mode="human"), pyplot.get_fignums()
    driver.reset(0)
    driver.play([IDLE] * 3)
    assert driver.env.render() is None
    driver.env.close()
    assert caplog.text.count("There is no screen") == 1
    assert pyplot.get_fignums() == figures


def test_human_mode_shows_each_step_in_a_window(monkeypatch):
    class Screen(FigureCanvasAgg):
        required_interactive_framework = "headless"

    def open_window(**options):
        figure = new_figure(**options)
        figure.canvas.__class__, figure.show = Screen, lambda: None
        return figure

    new_figure = pyplot.figure
    monkeypatch.setattr(pyplot, "figure", open_window)
    driver = Single(short(), render_mode="human")
    driver.reset(0)
    driver.step(IDLE)
    figure = pyplot.gcf()
    shown = np.asarray(figure.canvas.buffer_rgba())[..., :3]
    np.testing.assert_allclose(shown, driver.env.render("rgb_array"), atol=1)
    assert copy.deepcopy(driver).env.render_mode == "human"
    driver.env.close()
    assert figure.number not in pyplot.get_fignums()


@pytest.mark.parametrize("front", FRONTS)
def test_render_without_a_mode_warns(front):
    driver = front(short())
    driver.reset(0)
    with pytest.warns(UserWarning, match="render_mode"):
        assert driver.env.render() is None
