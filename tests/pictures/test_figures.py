import io
import runpy
import subprocess
import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import consensus_gym as cg

# Matplotlib 3.8 calls names that today's pyparsing deprecates, with a kind of UserWarning.
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:'\\w+' .*deprecated:DeprecationWarning"
)


def panels(figure):
    return {axes.get_title(loc="left"): axes for axes in figure.axes}


def curves(axes):
    return np.column_stack([line.get_ydata() for line in axes.lines])


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def integrators(graph, **changes):
    return cg.Scenario(([[0]], [[1]]), graph, protocol={"P": [[1.0]]}, duration=2, **changes)


def test_a_certified_run_shows_everything_under_its_envelope():
    run = cg.simulate("MassSpringLeader-v0", "adaptive")
    figure = cg.plot_run(run)
    found = panels(figure)
    error, envelope, target = found.pop("squared error").lines
    assert error.axes.get_yscale() == "log"
    np.testing.assert_array_equal(error.get_data(), (run.t, run.squared_error))
    np.testing.assert_array_equal(envelope.get_ydata(), run.envelope)
    assert set(target.get_ydata()) == {run.target}
    expected = {
        "displacement (m)": np.column_stack([run.x[..., 0], run.leader[:, 0]]),
        "velocity (m/s)": np.column_stack([run.x[..., 1], run.leader[:, 1]]),
        "force (N)": run.u[..., 0],
        "d̄": run.d,
        "ē": run.e,
    }
    np.testing.assert_equal({title: curves(axes) for title, axes in found.items()}, expected)
    assert legend(figure) == [*(f"agent {i}" for i in range(6)), "leader"]
    assert figure.canvas.manager is None  # pyplot does not know it


@pytest.mark.parametrize("pinned", [[0], [0, 1, 2]])
def test_a_formation_shows_errors_in_place_of_positions(pinned):
    # Nothing moves, so the errors stay at 0.5, −1 and 2 from the places 10, 20 and 30.
    places, string = np.array([[10.0], [20.0], [30.0]]), cg.Graph.generate("path", 3, directed=True)
    task = integrators(
        string, offsets=places, initial=places + np.c_[[0.5, -1, 2]], leader={"pinned": pinned}
    )
    run = cg.simulate(task, "open-loop")
    found = panels(cg.plot_run(run))
    assert run.peak_errors.tolist() == [[0.5], [1.0], [2.0]]
    assert curves(found["state 1\nerror from place"])[-1].tolist() == [0.5, -1.0, 2.0]
    assert curves(found["state 1\ngap error"])[-1].tolist() == [0.5, -1.5, 3.0]
    assert [bar.get_height() for bar in found["state 1\npeak error"].patches] == [0.5, 1.0, 2.0]
    gaps = found["state 1\npeak gap error"].patches
    assert [bar.get_height() for bar in gaps] == [0.5, 1.5, 3.0]
    assert "state 1" not in found


@pytest.mark.parametrize("name", ["{}", "WWWWWWWWWWWWWWWW {}"])
def test_the_legend_of_ten_agents_and_a_leader_fits(name):
    labels = [k if name == "{}" else name.format(k) for k in range(10)]
    graph = cg.Graph.from_edges(list(pairwise(labels)))
    figure = cg.plot_run(cg.simulate(integrators(graph, leader={"pinned": labels[:1]})))
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert len(legend(figure)) == 11
    assert 0 <= box.x0 < box.x1 <= figure.bbox.width


def test_a_comparison_shows_the_messages_of_each_episode():
    task = cg.load_scenario("MassSpring-v0").replace(duration=1.0, messages={"threshold": 0.1})
    results = cg.evaluate(task, "static", episodes=2)
    shares = [cg.simulate(task, "static", episode=k).sent.mean() for k in range(2)]
    np.testing.assert_allclose(cg.plot_results(results).axes[2].lines[0].get_xdata(), shares)


def test_a_held_run_has_steps_and_no_envelope():
    found = panels(cg.plot_run(cg.simulate("MassSpring-v0", "adaptive", held=True)))
    lines = found["squared error; no certificate covers this run"].lines
    assert [line.get_label() for line in lines] == ["squared error", "target 2.22"]
    assert found["force (N)"].lines[0].get_drawstyle() == "steps-post"


def test_a_protocol_that_was_made_for_another_scenario_shows_its_gains():
    task = cg.load_scenario("MassSpring-v0").replace(duration=1.0)
    run = cg.simulate(task, cg.make_policy("adaptive", "MassSpring-v0"))
    np.testing.assert_array_equal(curves(panels(cg.plot_run(run))["d̄"]), run.law_states["d"])


def test_a_large_network_is_a_band_that_holds_every_agent():
    run = cg.simulate(integrators(cg.Graph.generate("star", 200)), "open-loop")
    figure = cg.plot_run(run)
    axes = panels(figure)["state 1"]
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (run.x.min(), run.x.max())
    assert len(axes.lines) == 5
    assert legend(figure)[:2] == ["all 200 agents", "agent 0"]


def test_a_large_plant_says_what_is_left_out():
    plant, protocol = (np.zeros((13, 13)), np.eye(13)), {"P": np.eye(13)}
    scenario = cg.Scenario(plant, [[0, 1]], protocol=protocol, duration=0.1)
    figure = cg.plot_run(cg.simulate(scenario))
    assert len(figure.axes) == 1 + 12 + 6
    assert "the first 12 of 13 states\nthe first 6 of 13 inputs" in figure.get_suptitle()


def test_names_stay_text_and_an_error_of_zero_can_be_drawn():
    names = [r"$\nonsense{$", "_hidden"]
    scenario = integrators(cg.Graph.from_edges([names]), name=names[0], initial=[0.0])
    scenario = scenario.replace(state_names=[names[0]])
    results = cg.evaluate(scenario, dict.fromkeys(names, "static"), episodes=1)
    for figure in (cg.plot_run(cg.simulate(scenario)), cg.plot_results(results)):
        picture = io.StringIO()
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(picture, format="svg")
        for name in names:
            assert f">{name}</text>" in picture.getvalue()
    assert figure.axes[0].get_xscale() == "linear"


def test_a_laws_states_and_the_budgets_are_drawn():
    run = cg.simulate(integrators(cg.Graph.generate("path", 3)), control="shielded-budget")
    np.testing.assert_array_equal(curves(panels(cg.plot_run(run))["budget"]), run.budget)

    z, q = np.random.default_rng(0).random((2, len(run.t), 4, 4))
    links = np.array([[0, 1], [1, 0], [1, 2], [2, 1]])
    figure = cg.plot_run(replace(run, z=z[:, :3], q=q[..., :1], links=links))
    found = panels(figure)
    np.testing.assert_array_equal(curves(found["law's state z3"]), z[:, :3, 2])
    np.testing.assert_array_equal(curves(found["links' state q1"]), q[..., 0])
    agents = [line.get_color() for line in found["state 1"].lines]
    colours = [line.get_color() for line in found["links' state q1"].lines]
    assert colours == [agents[i] for i in links[:, 0]]
    assert "the first 3 of 4 states of the law" in figure.get_suptitle()


@pytest.mark.parametrize("start", ["apart", "agreed", "agreed but for round-off"])
def test_an_error_that_vanishes_has_no_gaps_and_a_short_axis(start):
    scenario = integrators(cg.Graph.generate("path", 3)).replace(duration=80)
    states = {"apart": [[0.0], [1], [3]], "agreed": [0.0]}.get(start, [[0.3], [0.1 * 3], [0.3]])
    run = cg.simulate(scenario, "linear", states=states)
    assert run.squared_error.min() < 1e-20
    axes = cg.plot_run(run).axes[0]
    assert 1e-11 < axes.get_ylim()[0] < axes.lines[0].get_ydata().min()
    assert "drawn no lower than" in axes.lines[0].get_label()
    tail = cg.plot_results(cg.evaluate(scenario, "linear-ideal", episodes=2)).axes[1]
    assert tail.get_xlim()[0] > 1e-11


def test_a_first_spike_is_cut_off_and_named():
    run = cg.simulate(integrators([[0, 1]]))
    u = np.sin(10 * run.t)[:, None, None] * np.ones_like(run.u)
    u[0, 1] = -700
    axes = panels(cg.plot_run(replace(run, u=u)))["input 1"]
    assert axes.get_ylim() == pytest.approx((-1.5, 1.5), rel=0.05)
    assert axes.get_title(loc="right") == "peak −700 cut off"


def test_an_input_limit_is_drawn_and_the_envelope_starts_after_it():
    scenario = integrators([[0, 1]], input_limit=2.0)
    run = cg.simulate(scenario, "linear", states=[[-2.0], [2.0]])
    error, _, force = cg.plot_run(run).axes
    assert [line.get_ydata()[0] for line in force.lines[2:]] == [-2, 2]
    assert force.get_title(loc="right") == "limit ±2"
    holds = np.isfinite(error.lines[1].get_ydata())
    assert not holds[np.abs(run.u).max(axis=(1, 2)) == 2].any()
    assert error.lines[1].get_label() == f"guaranteed envelope, from {run.t[holds][0]:.4g} s"


def test_centralised_and_failed_policies_are_marked():
    scenario = integrators([[0, 1]])
    policies = {"broken": lambda seen: [np.nan] * 2, "all": lambda seen: [0, 0], "own": "static"}
    with pytest.warns(UserWarning, match="'broken' failed"):
        cost, tail = cg.plot_results(cg.evaluate(scenario, policies, episodes=2)).axes
    names = [label.get_text() for label in cost.get_yticklabels()]
    assert names == ["own", "all\n(centralised)", "broken"]
    assert tail.texts[2].get_text() == "failed"
    for name, marked in (("all", True), ("own", False)):
        title = cg.plot_run(cg.simulate(scenario, policies[name])).get_suptitle()
        assert ("centralised" in title) == marked


def test_rendering_loads_neither_evaluation_nor_matplotlib():
    code = "import sys, consensus_gym.envs.rendering; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "consensus_gym.pictures.frame" in loaded
    assert not {"consensus_gym.evaluation", "matplotlib"} & set(loaded)


def test_the_comparison_shows_every_episode_and_counts_the_diverged():
    scenario = cg.load_scenario("MassSpring-v0").replace(divergence_limit=10)
    policies = {"paper": "static", "push": lambda seen: np.array([1.0, -1.0] * 3)}
    results = cg.evaluate(scenario, policies, episodes=3)
    cost, tail = cg.plot_results(results).axes
    assert [label.get_text() for label in cost.get_yticklabels()] == [
        "paper",
        "push\n(centralised)",
    ]
    assert set(tail.lines[0].get_xdata()) == {results.target}
    for axes, score in ((cost, "cost"), (tail, "tail_error")):
        drawn = [(set(np.round(line.get_ydata())), list(line.get_xdata())) for line in axes.lines]
        for row, result in enumerate(results.values()):
            mean, low, high = result.estimate(score)
            for marks in (list(result.episodes[score]), [mean], [low, high]):
                assert ({row}, marks) in drawn
    verdicts = [text.get_text() for text in tail.texts]
    assert verdicts == ["100% within target", "0% within target\n100% diverged"]


def test_episodes_with_targets_of_their_own_are_drawn_as_ratios():
    results = cg.evaluate(integrators(cg.RandomGraphs(6)), "static", episodes=4)
    target, episodes, *_ = cg.plot_results(results).axes[1].lines
    scores = results["static"].episodes
    assert set(target.get_xdata()) == {1.0}
    np.testing.assert_allclose(episodes.get_xdata(), scores["tail_error"] / scores["target"])


def test_the_wrong_object_is_refused():
    with pytest.raises(cg.UsageError, match="simulate"):
        cg.plot_run("MassSpring-v0")
    with pytest.raises(cg.UsageError, match="evaluate"):
        cg.plot_results({})


def test_the_script_redraws_the_papers_figures(tmp_path, monkeypatch):
    saved = {}
    monkeypatch.setattr(Figure, "savefig", lambda self, path, **_: saved.update({path.name: self}))
    monkeypatch.setattr(sys, "argv", ["paper_figures.py", "--output", str(tmp_path)])
    runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "paper_figures.py"))
    assert {name: [len(axes.lines) for axes in saved[name].axes] for name in saved} == {
        "example1_states.png": [6, 6],
        "example1_gains.png": [6, 6],
        "example2_states.png": [7, 7, 7],
        "example2_gains.png": [6, 6],
    }
    # What the paper reads from Example 1: the masses agree, and the gains fall to small values.
    spread = np.ptp(curves(saved["example1_states.png"].axes[0]), axis=1)
    gains = curves(saved["example1_gains.png"].axes[0])
    assert spread[-1] < 0.05 * spread[0]
    assert gains[-1].max() < 0.1 * gains.max()
