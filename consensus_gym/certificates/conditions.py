"""What a scenario shows about its network and its actuator, for any theorem to ask."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from consensus_gym.scenario.draws import Range
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.terms import Constant, Pulse, Sine, Term
from consensus_gym.scenario.topology import Switching
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.synthesis.step import held_step
from consensus_gym.values import Array


def network_faults(scenario: Scenario) -> list[str]:
    """How the network differs from the paper's, which is fixed, undirected and exact."""
    faults = []
    if any((g.adjacency != g.adjacency.T).nnz for g in scenario.graphs if g.directed):
        faults.append("The graph is directed, and this law's proof needs an undirected one.")
    if isinstance(scenario.graph, Switching):
        faults.append("The graph switches, and this law's proof needs a fixed one.")
    if scenario.links.faults:
        present = ", ".join(scenario.links.faults)
        faults.append(
            f"The links are faulty ({present}), and this law's proof needs exact, current states."
        )
    return faults


class _Push(NamedTuple):
    """A force to match: its range, (N, p) or (1, p), and the error for each unit left, (p,)."""

    low: Array
    high: Array
    response: Array


def input_limits(scenario: Scenario, held: bool) -> Array:
    """Where each input is clipped, (p,). `action_limit` binds only a held one."""
    return scenario.held_limits if held else scenario.input_limits


def too_weak(scenario: Scenario, constants: LoopConstants, held: bool, bound: float) -> list[str]:
    """A sentence for each input that cannot match the forces, and so leaves more than `bound`.

    Every theorem needs an input that is not clipped. What the input cannot match moves the plant,
    whatever the law. This estimates by how much: it only withholds a bound, so it need be no proof.
    """
    limits, g_low = input_limits(scenario, held), scenario.input_gain_range.low
    if np.isinf(limits).all():
        return []
    pushes, problems = list(_pushes(scenario, constants)), []
    for k, limit in enumerate(limits):
        above = below = -g_low * limit
        failed, excess = False, np.zeros(1)
        # The slowest come first. Each further push adds to the excess, for a shorter time.
        for push in sorted(pushes, key=lambda push: -push.response[k]):
            above, below = above + push.high[:, k], below - push.low[:, k]
            excess = _excess(above, below, scenario.leader is not None)
            size = float(np.linalg.norm(excess))
            failed |= size > 1e-9 * limit and size * push.response[k] > math.sqrt(bound)
        if failed:
            needed = 1.01 * (limit + excess.max() / g_low.min())
            ends = {"action_limit": scenario.action_limits} if held else {}
            ends["input_limit"] = scenario.input_limits
            names = " and ".join(name for name, end in ends.items() if end[k] < needed)
            problems.append(
                f"The actuator is too weak: {scenario.input_labels[k]} is clipped at {limit:g}, "
                "and cannot match the forces that the scenario allows. "
                f"Raise {names} to {needed:.3g} or more."
            )
    return problems


def _excess(above: Array, below: Array, leader: bool) -> Array:
    """What is left of each agent's force, which passes its input by `above` or, downward, `below`.

    Without a leader the agents may all give way together, so it takes two that are pulled apart.
    """
    shared = 0.0
    if not leader:
        pairs = [(i, j) for i in np.argsort(above)[-2:] for j in np.argsort(below)[-2:] if i != j]
        i, j = max(pairs, key=lambda pair: above[pair[0]] + below[pair[1]])
        if above[i] + below[j] <= 0:
            return np.zeros(1)
        shared = (above[i] - below[j]) / 2
    return np.asarray(np.maximum(np.maximum(above - shared, below + shared), 0.0))


def _pushes(scenario: Scenario, constants: LoopConstants) -> Iterator[_Push]:
    A, B, bounds = scenario.plant.A, scenario.plant.B, constants.bounds
    steady, same = _response(A, B, 0.0), np.eye(scenario.plant.p)
    # The input whose slow effect is nearest to that of a constant added to x'. With π, the slow
    # rate is no eigenvalue that a user would write.
    slow = np.linalg.inv(1e-3 / math.pi / scenario.duration * np.eye(len(A)) - A)
    as_input = np.linalg.lstsq(slow @ B, slow, rcond=None)[0]
    drift = scenario.formation @ (as_input @ A).T
    yield _Push(drift, drift, steady)
    for name, stated, acts_as in (
        ("uncertainty", bounds.own_d, same),
        ("disturbance", bounds.own_upsilon, as_input),
        ("leader.input", np.array([bounds.gamma]), -same),
    ):
        channel = scenario.channels[name]
        if channel.functions or not channel.terms:  # All that is known of it is its bound.
            reach = np.outer(stated, np.linalg.norm(acts_as, axis=1))
            yield _Push(-reach, reach, steady)
            continue
        for term, own in channel.terms:
            differs = any(np.ptp(np.concatenate(span), axis=0).any() for span in own.values())
            # Terms that depend on the state are left to a run.
            if isinstance(term, Constant | Sine | Pulse) and (differs or scenario.leader):
                yield from _of_term(scenario, term, own, acts_as, steady)


def _of_term(
    scenario: Scenario, term: Term, own: dict[str, Range], acts_as: Array, steady: Array
) -> Iterator[_Push]:
    A, B, (low, high) = scenario.plant.A, scenario.plant.B, own["amplitude"]
    middle, half = (low + high) / 2 @ acts_as.T, (high - low) / 2 @ abs(acts_as.T)
    low, high = middle - half, middle + half
    if isinstance(term, Constant):
        yield _Push(low, high, steady)
    elif isinstance(term, Sine):
        ends = own["frequency"].low.min(), own["frequency"].high.max()
        reach = np.maximum(-low, high)
        yield _Push(-reach, reach, np.maximum(*(_response(A, B, end) for end in ends)))
    else:
        low, high = np.minimum(low, 0), np.maximum(high, 0)
        duty = np.minimum(own["width"].high / own["period"].low, 1.0)[:, None]
        kick = held_step(A, B, min(own["width"].high.max(), scenario.duration))[1]
        yield _Push(duty * low, duty * high, steady)
        yield _Push((1 - duty) * low, (1 - duty) * high, np.linalg.norm(kick, axis=0))


def _response(A: Array, B: Array, frequency: float) -> Array:
    """How far a unit of each input at this frequency moves the state in the long run, (p,)."""
    modes = np.linalg.eigvals(A)
    blur = 1e-7 * abs(modes).max()
    if modes.real.max() > blur or abs(modes - 1j * frequency).min() <= blur:
        return np.full(B.shape[1], np.inf)
    try:
        moved = np.linalg.solve(1j * frequency * np.eye(len(A)) - A, B)
    except np.linalg.LinAlgError:  # Round-off can hide a repeated mode from `eigvals`.
        return np.full(B.shape[1], np.inf)
    return np.asarray(np.linalg.norm(moved, axis=0))
