"""What the presets promise."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import consensus_gym as cg


@pytest.mark.parametrize(
    ("name", "K", "Gamma_corner", "tau"),
    [
        ("MassSpring-v0", [-0.6693, -2.4595], 0.4480, 10.0),
        ("Chua-v0", [-16.9070, -16.5791, -1.8297], 285.8453, 5.0),
    ],
)
def test_the_examples_have_the_published_parameters(name, K, Gamma_corner, tau):
    certificate, protocol = cg.certify(name, "adaptive"), cg.load_scenario(name).protocol
    assert certificate.K[0] == pytest.approx(K, abs=5e-5)
    assert certificate.Gamma[0, 0] == pytest.approx(Gamma_corner, rel=1e-4)
    assert (protocol.kappa, protocol.phi, protocol.psi) == (0.5, 0.05, 0.05)
    assert protocol.tau == protocol.epsilon == tau


def test_example_1_has_the_stated_task():
    scenario = cg.load_scenario("MassSpring-v0")
    assert (scenario.dt, scenario.duration, scenario.action_limit) == (0.05, 20.0, 20.0)
    assert scenario.graph == cg.Graph.generate("ring", 6)
    assert cg.certify(scenario).target == pytest.approx(2.22, abs=0.005)
    # Left alone, each mass of 2.5 kg swings at the frequency of its own spring.
    x = cg.simulate(scenario, "open-loop", states=[1.0, 0.0]).x[10, :, 0]
    springs = 2.5 * (np.arccos(x) / 0.5) ** 2
    assert 0.5 <= springs.min() < springs.max() <= 5.0


def test_the_leader_of_example_2_is_chuas_circuit():
    def circuit(t, x, a=9, b=18, outer=-3 / 4, inner=-4 / 3):
        h = outer * x[0] + (inner - outer) * (abs(x[0] + 1) - abs(x[0] - 1)) / 2
        return [a * (-x[0] + x[1] - h), x[0] - x[1] + x[2], -b * x[1]]

    scenario = cg.load_scenario("Chua-v0").replace(duration=2.0)
    assert scenario.control == "residual-adaptive"
    run = cg.simulate(scenario, lambda seen: np.zeros(6))
    exact = solve_ivp(circuit, (0, 2), [1.0, 0.8, -1.5], t_eval=run.t, rtol=1e-9, atol=1e-9)
    assert run.leader == pytest.approx(exact.y.T, abs=5e-3)
    assert np.array_equal(run.x, cg.simulate(scenario, "adaptive").x)


@pytest.mark.parametrize("name", cg.preset_names())
def test_the_target_tells_control_from_none(name):
    assert cg.evaluate(name, "open-loop", episodes=100)["open-loop"].within_target <= 0.05
    # No law in continuous time runs on faulty links.
    protocol = "static" if cg.load_scenario(name).links.faults else "static-ideal"
    protocol = "sampled" if name in ("Convoy-v0", "Drones-v0") else protocol
    assert cg.evaluate(name, protocol, episodes=30)[protocol].within_target == 1.0


@pytest.mark.parametrize(
    ("name", "sets"),
    [
        ("MassSpring-v0", "D1 D2"),
        ("MassSpringLeader-v0", "D4 D5 D6"),
        ("MassSpringDisturbed-v0", "D7 D8 D9"),
        ("Chua-v0", "D4 D5"),
        ("MassSpringLossy-v0", ""),
        ("MassSpringSwitching-v0", ""),
    ],
)
def test_each_preset_meets_the_theorems_that_it_is_for(name, sets):
    assert [*cg.certify(name, "static").paper, *cg.certify(name, "adaptive").paper] == sets.split()


@pytest.mark.parametrize("name", ["MassSpringLossy-v0", "MassSpringSwitching-v0"])
def test_faulty_networks_are_scored_against_the_ideal_one(name):
    results = cg.evaluate(name, "open-loop", episodes=1)
    assert results.target == pytest.approx(cg.certify("MassSpring-v0").guaranteed)
    assert "target-of-ideal-network" in [note.code for note in results.notes]


def test_the_held_protocols_work_on_example_1():
    for result in cg.evaluate("MassSpring-v0", ["static", "adaptive"], episodes=200).values():
        assert result.diverged == 0.0
        assert result.tail_error.mean < 0.05
        assert not result.certified
