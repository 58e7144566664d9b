import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.evaluation.notes import _mean_initial_error


def unstable(dt):
    # K = −4, λ = 2 and H_ii = 2, so the cap 1/(8 dt) meets 1/λ at dt = 0.25.
    ring = cg.Graph.generate("ring", 4)
    return cg.Scenario(([[3.0]], [[1.0]]), ring, protocol={"P": [[0.25]]}, dt=dt, duration=2.0)


@pytest.mark.parametrize(("dt", "capped"), [(0.5, True), (0.2, False)])
def test_a_held_protocol_says_when_its_gain_is_capped(dt, capped):
    notes = cg.evaluate(unstable(dt), "static", episodes=1)["static"].notes
    assert ("gain-capped" in [note.code for note in notes]) == capped


@pytest.mark.parametrize("preset", ["MassSpringLeader-v0", "Spacecraft-v0"])
def test_the_expected_initial_error_is_the_mean_of_the_draws(preset):
    env = cg.parallel_env(preset)
    env.reset(seed=0)
    drawn = [env.reset()[1]["agent_0"]["squared_error"] for _ in range(2000)]
    assert _mean_initial_error(env.scenario) == pytest.approx(np.mean(drawn), rel=0.03)


@pytest.mark.parametrize(("target", "idle"), [(31.0, True), (29.0, False)])
def test_a_target_that_episodes_start_within_is_pointed_out(target, idle):
    # Twelve states of variance 3, less their two means, make 30.
    scenario = cg.load_scenario("MassSpring-v0").replace(target=target, duration=0.1)
    notes = cg.evaluate(scenario, "open-loop", episodes=1).notes
    assert ("target-too-easy" in [note.code for note in notes]) == idle


def test_asking_for_the_shield_shields_a_saved_policy():
    scenario = cg.load_scenario("MassSpring-v0").replace(duration=0.5)
    result = cg.evaluate(scenario, "ppo", episodes=1, control="shielded")["ppo"]
    assert (result.control, result.certified) == ("shielded", True)
