"""Learning curves, against the curves that the files hold."""

from dataclasses import replace

import numpy as np
import pytest

import consensus_gym as cg

TASK = "MassSpring-v0"


def seed_file(path, costs, episodes=2):
    """The shipped policy, as if it had been validated on a few episodes with these costs."""
    saved = cg.make_policy("ppo", TASK).saved
    kept = cg.evaluate(TASK, "ppo", episodes=episodes, seed=2**31)["ppo"].cost.mean
    facts = {
        "curve": [{"steps": 100 * k, "cost": cost} for k, cost in enumerate(costs)],
        "settings": saved.metadata["settings"] | {"validation_episodes": episodes},
        "validation_cost": kept,
    }
    replace(saved, metadata=saved.metadata | facts).write(path)
    return str(path)


def test_seeds_are_a_mean_in_a_band_and_a_protocol_is_a_level_on_the_same_episodes(tmp_path):
    curves = [[9, 6, 5], [7, 8, 3], [8, 4, 4, 1]]
    seeds = [seed_file(tmp_path / f"{k}.npz", costs) for k, costs in enumerate(curves)]
    figure = cg.plot_learning(TASK, {"mine": cg.Seeds(seeds), "static": "static"})
    mean, level = figure.axes[0].lines
    assert mean.get_xydata().tolist() == [[0, 8], [100, 6], [200, 4]]
    corners = {tuple(point) for point in figure.axes[0].collections[0].get_paths()[0].vertices}
    assert corners == {(0, 7), (0, 9), (100, 4), (100, 8), (200, 3), (200, 5)}
    runs = [cg.simulate(TASK, "static", held=True, seed=2**31, episode=k) for k in range(2)]
    assert level.get_ydata()[0] == pytest.approx(np.mean([run.scores["cost"] for run in runs]))
    assert figure.legends[0].get_texts()[0].get_text() == "mine, 3 seeds"


def test_curves_that_do_not_compare_are_refused_or_doubted(tmp_path):
    two, three = (seed_file(tmp_path / f"{k}.npz", [9, 5], k) for k in (2, 3))
    with pytest.raises(cg.UsageError, match="2 and 3 episodes"):
        cg.plot_learning(TASK, [two, three])
    with pytest.raises(cg.UsageError, match="has a learning curve"):
        cg.plot_learning(TASK, "static")
    with pytest.warns(UserWarning, match="in training"):
        figure = cg.plot_learning("MassSpringLossy-v0", two)
    assert len(figure.axes[0].lines) == 3  # with the paper's two protocols


@pytest.mark.parametrize("learners", [1, 6])
def test_all_fits_a_column_and_an_untrained_cost_does_not_squeeze_the_levels(learners, tmp_path):
    seeds = [seed_file(tmp_path / f"{k}.npz", [110 + 2 * k, 9, 5 + k]) for k in range(2)]
    policies = {f"a learner with a long name, {k}": cg.Seeds(seeds) for k in range(learners)}
    figure = cg.plot_learning(TASK, policies | {"static": "static"})
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert 0 <= drawn.x0 < drawn.x1 <= figure.get_figwidth() <= 3.2
    assert 0 <= drawn.y0 < drawn.y1 <= figure.get_figheight()
    (axes,) = figure.axes
    assert axes.bbox.height / figure.dpi > 1.3
    bottom, top = axes.get_ylim()
    level = axes.lines[-1].get_ydata()[0]
    assert bottom < min(5, level) < max(6, level) < top < 2 * max(6, level)
    assert figure.legends[0].get_texts()[0].get_text().endswith("2 seeds, from 111")
