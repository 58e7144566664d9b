"""Seeded random scenarios with every mix of features: the gradient, the caps and the replay."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.policies import made_up

import consensus_gym as cg
from consensus_gym.policies.resolve import resolve
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.scenario.topology import Switching
from consensus_gym.worst_case.adjoint import Tape
from consensus_gym.worst_case.spaces import Attacks
from consensus_gym.worst_case.trials import Trial, play_trials

STEPS = 16
pytestmark = pytest.mark.filterwarnings("error:THE CASE PASSES")


def random_task(seed, growth):
    """A scenario, each agent's own (A_i, B_i), and a policy. `growth` sizes e against d."""
    random = np.random.default_rng(seed)

    def maybe(value, otherwise=None):
        return value if random.random() < 0.5 else otherwise

    N, n = int(random.integers(3, 6)), int(random.integers(1, 4))
    p, dt, size = int(random.integers(1, n + 1)), *10 ** random.uniform([-3, -3], [0.3, 3])
    A = 0.1 * (random.normal(size=(n, n)) - 3 * np.eye(n)) / dt
    B = size * (np.eye(n, p) + 0.2 * random.normal(size=(n, p)))
    force = 0.1 / (size * dt)  # It moves a state by about 0.1 in a step.
    alike, unmatched = maybe(0, 1), maybe(0, 0.02 / dt)
    plants = [
        (
            A
            + alike
            * (
                0.3 * force * B @ random.normal(size=(p, n))
                + unmatched * random.normal(size=(n, n))
            ),
            B * random.uniform(0.3, 3) ** alike,
        )
        for _ in range(N)
    ]
    ring = np.roll(np.diag(random.uniform(0.5, 1.5, N)), 1, axis=1)
    graphs = [cg.Graph.from_adjacency(ring, directed=True), cg.Graph.from_adjacency(ring + ring.T)]
    graphs += [Switching(graphs, 3 * dt), cg.RandomGraphs(N, probability=0.7)]
    leader = maybe({"pinned": {1: maybe(1.0, 0.4)}, "state": cg.Uniform(-1, 1)})
    links = {"loss": maybe(0.3, 0), "delay": maybe(2 * dt, 0), "noise": maybe(0.01, 0)}
    K = -0.1 * np.linalg.pinv(B) / dt
    bounds = {"d": force, "e": growth * force, "upsilon": maybe(0.03 / dt)}
    scenario = cg.Scenario(
        plants if alike else (A, B),
        graphs[random.integers(4)],
        initial=cg.Uniform(-1, 1),
        leader=leader,
        offsets=maybe(random.normal(size=(N, n))),
        links=links | {"stamped": maybe(True, False), "keep": maybe(True, False)},
        protocol={"P": (dt * size**2 * np.eye(n)).tolist(), "gamma": leader and force} | bounds,
        sampled={"gain": K, "cancel": maybe(0.5, 0), "band": 0.3 * force, "reserve": force * dt},
        dt=dt,
        duration=STEPS * dt,
        action_limit=10 * force,
        input_limit=maybe(6 * force),
        input_gain=maybe(cg.Uniform(0.7, 1.2)),
        target=1.0,
    )
    saved = SavedPolicy(made_up(scenario, observation=maybe("full", "local"), seed=seed), scenario)
    shielded = cg.Controller(saved, control="shielded-sampled")
    return scenario, plants, ["sampled", saved, shielded, "adaptive", "open-loop"][seed % 5]


@pytest.mark.parametrize("seed", range(25))
def test_the_gradient_predicts_what_the_simulator_does(seed):
    scenario, _, policy = random_task(seed, growth=0.2 * (seed % 2))
    loop, random = resolve(policy, scenario), np.random.default_rng(seed)
    space = Attacks(scenario, 0.12, scenario.graphs)
    nodes, point = len(space.active), np.zeros(len(space.steps))
    signals = random.uniform(-0.4, 0.4, (STEPS, nodes, len(space.columns)))
    start = random.uniform(-0.8, 0.8, space.places(Trial(point, "")).shape)
    (result,) = play_trials(space, 3, [Trial(point, "", 1, signals, start)], Tape, scenario, loop)
    by_signals = (result.record.by_signals * space.active)[..., space.columns]
    # From −1 to 1, a state runs over a range of 2, and an input gain over its own.
    by_start = result.record.by_start[:, : start.shape[1]].copy()
    by_start[: scenario.agents, scenario.plant.n :] *= (
        np.ptp(scenario.input_gain_range, 0)[:, None] / 2
    )
    for along, toward in ((np.sign(by_signals), 0.0), (0.0, np.sign(by_start))):
        sides = [
            Trial(point, "", 1, signals + h * along, start + h * toward) for h in (1e-4, -1e-4)
        ]
        up, down = (side.tail_error for side in play_trials(space, 3, sides, None, scenario, loop))
        predicted = np.sum(by_signals * along) + np.sum(by_start * toward)
        # Within a step, the bound d + e‖x‖ is taken at the middle.
        assert (up - down) / 2e-4 == pytest.approx(predicted, rel=0.05 if seed % 2 else 0.01)


@pytest.mark.parametrize("seed", range(100, 120))
def test_a_case_moves_the_users_own_plants_by_no_more_than_it_says(seed, tmp_path):
    scenario, plants, policy = random_task(seed, growth=0.3)
    strength = [0.05, 0.12, None][seed % 3]
    worst = cg.stress(scenario, policy, strength=strength, budget=44, seed=seed)
    run, bounds, p = worst.run, scenario.protocol, scenario.plant.p
    cap = np.inf if strength is None else strength * scenario.action_limit
    gains = worst.case.drawn["input_gain"] / getattr(
        getattr(scenario.plant, "split", 0), "gains", 1
    )
    for signal in (worst.uncertainty, worst.disturbance):
        assert np.linalg.norm(signal, axis=-1).max() <= 1 + 1e-12
    for k in (0, 7, STEPS - 1):
        for i, (A, B) in enumerate(plants):

            def rate(t, x, k=k, i=i, A=A, B=B):
                f = min(bounds.d + bounds.e * np.linalg.norm(x), cap) * worst.uncertainty[k, i]
                omega = (bounds.upsilon or 0.0) * worst.disturbance[k, i]
                return A @ x + B @ (gains[i] * run.u[k, i, :p] + f) + omega

            end = solve_ivp(rate, (0, scenario.dt), run.x[k, i], rtol=1e-8, atol=1e-10).y[:, -1]
            assert run.x[k + 1, i] == pytest.approx(end, abs=1e-4 * np.abs(run.x).max())
    worst.save(tmp_path / "case.json")
    again = cg.simulate(scenario, policy, case=tmp_path / "case.json")
    assert again.squared_error[3 * STEPS // 4 :].max() == worst.tail_error
