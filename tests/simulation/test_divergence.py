"""Episodes that blow up end with finite numbers, and cost more than any that does not."""

import numpy as np
import pytest
from support.cases import integrators

import consensus_gym as cg


def unstable(rate, states=(1.0, -1.0), **top):
    plant, protocol = {"A": [[rate]], "B": [[1.0]]}, {"P": [[0.5 / rate]]}
    return integrators(states, plant=plant, protocol=protocol, **top)


def test_an_episode_ends_at_the_first_sample_past_the_limit():
    run = cg.simulate(unstable(1.0, duration=20.0), "open-loop")
    assert run.diverged
    assert run.t[-1] == pytest.approx(7.0)  # ln 1000 = 6.91
    assert run.x[:, 0, 0] == pytest.approx(np.exp(run.t), rel=1e-4)
    assert run.scores["tail_error"] == pytest.approx(2 * np.exp(14), rel=1e-3)
    assert (run.scores["within_target"], run.scores["settling_time"]) == (0.0, 20.0)


@pytest.mark.parametrize("rate", [50.0, 1e4, 1e8])
def test_a_violent_plant_gives_finite_outputs(rate):
    run = cg.simulate(unstable(rate), "open-loop")
    assert run.diverged
    assert np.isfinite([*run.scores.values(), *run.x.ravel(), *run.squared_error]).all()


def test_agents_that_overflow_in_agreement_count_as_diverged_and_say_so():
    run = cg.simulate(unstable(5.0, (1.0, 1.0), duration=10.0), "static")
    assert run.diverged
    assert not run.scores["within_target"]
    assert any("too large" in note for note in run.notes)


@pytest.mark.parametrize("effort_weight", [0.0, 100.0])
def test_diverging_never_pays(effort_weight):
    top = {"divergence_limit": 2.0, "effort_weight": effort_weight, "action_limit": 4.0}
    table = integrators((1.99, -1.99), **top)

    def run(leave_at):
        steps = iter(range(10))

        def policy(observation):
            # Full thrust together is the dearest way to stay just inside the limit.
            return [1.0, -1.0] if next(steps) >= leave_at else [1.0, 1.0]

        return cg.simulate(table, policy)

    survivor = run(leave_at=10)
    assert not survivor.diverged
    assert survivor.scores["cost"] == pytest.approx(1.99**2 + 16 * effort_weight)
    for step in (0, 5, 9):
        quitter = run(step)
        assert quitter.diverged
        assert quitter.scores["cost"] > survivor.scores["cost"]
