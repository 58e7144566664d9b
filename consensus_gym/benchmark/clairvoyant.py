"""The least cost that any held input can reach on a linear task.

It is centralised finite-horizon LQR that knows every state and everything that the episode
drew, and so the future. It has no action limit. A limit only removes inputs to choose from, so
this is a floor with the limit too, though then one that may be out of reach.
"""

import numpy as np

from consensus_gym.benchmark.sampled import Episode
from consensus_gym.errors import SimulationError
from consensus_gym.evaluation.results import PolicyResult
from consensus_gym.evaluation.scores import episode_scores
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.values import Array, as_seed

CLAIRVOYANT = "clairvoyant"
AGREEMENT = 1e-3  # between the Riccati recursion's cost and the simulator's, relative


def optimum(episode: Episode) -> tuple[float, Array]:
    """The least cost, and the inputs (steps, N, p) that reach it."""
    steps, m = episode.steps(), len(episode.start)
    to_go, gains = np.zeros((m, m)), []
    for transition, cost in reversed(steps):
        H = cost + transition[:m].T @ to_go @ transition[:m]
        gains.append(-np.linalg.solve(H[m:, m:], H[m:, :m]))
        to_go = H[:m, :m] + H[:m, m:] @ gains[-1]
        to_go = (to_go + to_go.T) / 2
    z, inputs = episode.start, []
    for step, gain in zip(steps, reversed(gains), strict=True):
        inputs.append(gain @ z)
        z = step.transition[:m] @ np.concatenate([z, inputs[-1]])
    shape = (len(steps), episode.scenario.agents, -1)
    return float(episode.start @ to_go @ episode.start), np.reshape(inputs, shape)


def replay(scenario: Scenario, seed: int, inputs: Array) -> dict[str, Array]:
    """The scores of `inputs` (episodes, steps, N, p) in the simulator, with the limit lifted."""
    limit = max(scenario.action_limit, float(np.abs(inputs).max()))
    simulator = _started(scenario.replace(action_limit=limit), seed, len(inputs))
    for step in range(scenario.steps):
        simulator.actions[:] = inputs[:, step] / limit
        simulator.step()
    return episode_scores(simulator)


def solve(scenario: Scenario, seed: int, episodes: int) -> tuple[Array, Array]:
    """The least costs (episodes,) of a seed's first episodes, and their inputs."""
    drawn = _started(scenario, seed, episodes).drawn()
    each = [{name: values[k] for name, values in drawn.items()} for k in range(episodes)]
    costs, inputs = zip(*(optimum(Episode(scenario, own)) for own in each), strict=True)
    return np.array(costs), np.array(inputs)


def clairvoyant(scenario: Scenario, seed: int, episodes: int) -> PolicyResult:
    """The floor as a row. Its cost is the recursion's; its other scores are the simulator's."""
    costs, inputs = solve(scenario, seed, episodes)
    scores = replay(scenario, seed, inputs)
    gap = float(np.max(np.abs(scores["cost"] / costs - 1)))
    if not gap <= AGREEMENT:
        raise SimulationError(f"The simulator's cost of the LQR inputs is off by {gap:.2g}.")
    over = int(np.sum(np.abs(inputs).max(axis=(1, 2, 3)) > scenario.action_limit))
    note = (
        "A floor for held inputs only, not a policy. It ignores the links and the action limit, "
        f"which it exceeds in {over} of {episodes} episodes. Run through the simulator, its "
        f"inputs give each episode's cost to a relative {gap:.0e}."
    )
    return PolicyResult("held, no limit", "everything", {}, (note,), scores | {"cost": costs})


def _started(scenario: Scenario, seed: int, episodes: int) -> Simulator:
    simulator = Simulator(scenario, episodes, ClosedLoop(), scoring=True)
    simulator.reset(np.arange(episodes), as_seed(seed), np.arange(episodes))
    return simulator
