"""What a reader of results should know about their scenario, whatever the policy."""

import numpy as np

from consensus_gym.certificates.certificate import certify
from consensus_gym.certificates.conditions import network_faults
from consensus_gym.reports import Note, detail
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array

# Slower growth over an episode explains no failure.
_LEAST_GROWTH = 100.0


def mean_target(targets: Array) -> float:
    return float(np.mean(targets) if np.ptp(targets) else targets[0])


def target_notes(scenario: Scenario, targets: Array) -> list[str]:
    """What the episodes' target is, where it is not simply the guarantee."""
    notes: list[str] = []
    if scenario.target is not None:
        notes.append(detail("The target is the one that the scenario states."))
    elif network_faults(scenario):
        notes.append(detail("The target is the ideal network's: every link up, both ways, exact."))
    elif not certify(scenario).valid:
        text = (
            "The target is the static protocol's bound, but no guarantee: an assumption "
            "fails, which `certify` names."
        )
        notes.append(
            Note(text, "The target is only an aim: `certify` says which assumption fails.")
        )
    if np.ptp(targets):
        notes.append("Each episode has its own graph and target; this is their mean.")
    if 0 < _mean_initial_error(scenario) <= mean_target(targets):
        notes.append(
            "A typical episode starts within the target, so meeting it says little. State a "
            "smaller `target`."
        )
    return notes


def instability_notes(scenario: Scenario) -> list[str]:
    """Why runs fail or diverge, if the agents are unstable and have no leader."""
    rate = np.linalg.eigvals(scenario.plant.A).real.max()
    if scenario.leader is not None or rate * scenario.duration < np.log(_LEAST_GROWTH):
        return []
    text = (
        "Without a leader, unstable agents fall over together: a protocol steers only their "
        f"differences, so their common motion grows tenfold every {np.log(10) / rate:.2g} s, until "
        "the differences are lost in round-off. Add a leader at rest, stabilise A with a feedback "
        "of each agent's own, or shorten the duration."
    )
    return [Note(text, "Without a leader, these unstable agents fall over together.")]


def _mean_initial_error(scenario: Scenario) -> float:
    """The expected ‖err(0)‖², from the means and variances of the uniform draws."""
    (low, high), N = scenario.initial_range, scenario.agents
    means, variance = (low + high) / 2 - scenario.formation, np.sum((high - low) ** 2) / 12
    if scenario.leader is None:
        return float(np.sum((means - means.mean(axis=0)) ** 2) + variance * (1 - 1 / N))
    low, high = scenario.leader_range
    variance += N * np.sum((high - low) ** 2) / 12
    return float(np.sum((means - (low + high) / 2) ** 2) + variance)
