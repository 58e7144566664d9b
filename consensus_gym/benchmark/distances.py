"""A formation's largest error and least gap, as met in episodes and as proved."""

import numpy as np

from consensus_gym.benchmark.data import Data
from consensus_gym.certificates.covering import certificate_for
from consensus_gym.certificates.gaps import least_gap_met, places_of
from consensus_gym.evaluation.chunks import chunk_ranges
from consensus_gym.evaluation.rollout import play, simulator_for
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array, as_seed

SHIELD = "shielded-sampled"
# A batch's whole trajectories are kept, and every pair's gap is bounded.
MOST_AGENTS = 100


def keeps_any_policy_apart(scenario: Scenario) -> bool:
    """Whether the task is a formation in which the shield bounds every peak, with no conditions."""
    by_chance = scenario.links.loss or scenario.links.noise
    if by_chance or scenario.agents > MOST_AGENTS or places_of(scenario) is None:
        return False
    certificate, _ = certificate_for(scenario, ClosedLoop.of(scenario, SHIELD))
    return certificate is not None and not certificate.conditions


def distances_of(
    scenario: Scenario, loops: list[ClosedLoop], certified: bool, seed: int, episodes: int
) -> Data:
    """Over all samples, episodes and training seeds. An error is along one axis of the places."""
    places = places_of(scenario)
    assert places is not None
    N = scenario.agents
    errors = []
    gaps = []
    for loop in loops:
        for numbers in chunk_ranges(scenario, loop, range(episodes)):
            for nodes in _trajectories(scenario, loop, seed, numbers):
                leader = nodes[:, N] if scenario.leader else None
                error = scenario.consensus_error(nodes[:, :N], leader)[..., places.states]
                errors.append(float(np.abs(error[np.isfinite(error)]).max()))
                gaps.append(least_gap_met(scenario, nodes[:, :N], leader))
    met = {"largest_error": max(errors), "least_gap": min(g for g in gaps if g is not None)}
    proved: Data = dict.fromkeys(met)
    certificates = [certificate_for(scenario, loop)[0] for loop in loops] if certified else []
    peaks = [(c.peak_errors, c.peak_least_gap) for c in certificates if c is not None]
    if peaks and not any(error is None or gap is None for error, gap in peaks):
        proved["largest_error"] = float(np.array([e for e, _ in peaks])[..., places.states].max())
        proved["least_gap"] = float(np.array([gap for _, gap in peaks]).min())
    between = "followers" if scenario.leader and not places.with_leader else "agents"
    return {"unit": places.unit, "between": between, "met": met, "proved": proved}


def _trajectories(scenario: Scenario, loop: ClosedLoop, seed: int, numbers: range) -> Array:
    """The nodes' states in these episodes, (episodes, samples, nodes, n)."""
    simulator = simulator_for(scenario, loop, len(numbers))
    simulator.reset(np.arange(len(numbers)), as_seed(seed), np.array(numbers))
    samples = []
    play(simulator, loop, before_step=lambda now, _: samples.append(np.array(now.node_states)))
    return np.stack([*samples, simulator.node_states], axis=1)
