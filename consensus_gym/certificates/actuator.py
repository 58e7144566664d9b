"""Whether the actuator is too weak for the forces that a scenario allows.

Every theorem needs an input that is not clipped. What the input cannot match moves the plant,
whatever the law, by about

    (force − g·limit) × ‖(iωI − A)⁻¹B‖        at the force's frequency ω.

This is an estimate. It only withholds a bound, so it need be no proof.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from consensus_gym.certificates.conditions import input_limits
from consensus_gym.notes import Note
from consensus_gym.scenario.draws import Range
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.terms import Constant, Pulse, Sine, Term
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.synthesis.step import held_step
from consensus_gym.values import Array


class _Force(NamedTuple):
    """A force to match: its range, (N, p) or (1, p), and the error for each unit left, (p,)."""

    low: Array
    high: Array
    response: Array


def too_weak(scenario: Scenario, constants: LoopConstants, held: bool, bound: float) -> list[str]:
    """A problem for each input that cannot match the forces, and so leaves more than `bound`."""
    limits = input_limits(scenario, held)
    if np.isinf(limits).all():
        return []
    forces = list(_forces(scenario, constants))
    g_low = scenario.input_gain_range.low
    problems: list[str] = []
    for k, limit in enumerate(limits):
        above = below = -g_low * limit
        failed = False
        excess = np.zeros(1)
        # The slowest come first. Each further force adds to the excess, for a shorter time.
        for force in sorted(forces, key=lambda force: -force.response[k]):
            above = above + force.high[:, k]
            below = below - force.low[:, k]
            excess = _excess(above, below, scenario.leader is not None)
            size = float(np.linalg.norm(excess))
            failed |= size > 1e-9 * limit and size * force.response[k] > math.sqrt(bound)
        if failed:
            needed = 1.01 * (limit + excess.max() / g_low.min())
            problems.append(_problem(scenario, held, k, needed))
    return problems


def _problem(scenario: Scenario, held: bool, k: int, needed: float) -> Note:
    limits = {"action_limit": scenario.action_limits[k]} if held else {}
    limits["input_limit"] = scenario.input_limits[k]
    keys = " and ".join(key for key, limit in limits.items() if limit < needed)
    return Note(
        f"The actuator is too weak: {scenario.input_labels[k]} is clipped at "
        f"{min(limits.values()):g}, and cannot match the forces that the scenario allows. "
        f"Raise {keys} to {needed:.3g} or more.",
        code="weak-actuator",
    )


def _excess(above: Array, below: Array, leader: bool) -> Array:
    """What is left of each agent's force, which passes its input by `above` or, downward, `below`.

    Without a leader the agents may all give way together, so it takes two that are pulled apart.
    """
    shared = 0.0
    if not leader:
        most_up = np.argsort(above)[-2:]
        most_down = np.argsort(below)[-2:]
        pairs = [(i, j) for i in most_up for j in most_down if i != j]
        i, j = max(pairs, key=lambda pair: above[pair[0]] + below[pair[1]])
        if above[i] + below[j] <= 0:
            return np.zeros(1)
        shared = (above[i] - below[j]) / 2
    left = np.maximum(above - shared, below + shared)
    return np.asarray(np.maximum(left, 0.0))


def _forces(scenario: Scenario, constants: LoopConstants) -> Iterator[_Force]:
    """All that acts on the errors, each as the input that would have its effect."""
    A, B = scenario.plant.A, scenario.plant.B
    bounds = constants.bounds
    steady = _response(A, B, 0.0)
    same = np.eye(scenario.plant.p)
    # The input whose slow effect is nearest to that of a constant added to x'. With π, the slow
    # rate is no eigenvalue that a user would write.
    slow_rate = 1e-3 / math.pi / scenario.duration
    slow_effect = np.linalg.inv(slow_rate * np.eye(len(A)) - A)
    as_input = np.linalg.lstsq(slow_effect @ B, slow_effect, rcond=None)[0]
    drift = scenario.formation @ (as_input @ A).T
    yield _Force(drift, drift, steady)
    for name, stated, acts_as in (
        ("uncertainty", bounds.own_d, same),
        ("disturbance", bounds.own_upsilon, as_input),
        ("leader.input", np.array([bounds.gamma]), -same),
    ):
        channel = scenario.channels[name]
        if channel.functions or not channel.terms:  # All that is known of it is its bound.
            size = np.outer(stated, np.linalg.norm(acts_as, axis=1))
            yield _Force(-size, size, steady)
            continue
        for term, ranges in channel.terms:
            differs = any(np.ptp(np.concatenate(ends), axis=0).any() for ends in ranges.values())
            # Terms that depend on the state are left to a run.
            if isinstance(term, Constant | Sine | Pulse) and (differs or scenario.leader):
                yield from _of_term(scenario, term, ranges, acts_as, steady)


def _of_term(
    scenario: Scenario, term: Term, ranges: dict[str, Range], acts_as: Array, steady: Array
) -> Iterator[_Force]:
    A, B = scenario.plant.A, scenario.plant.B
    amplitude = ranges["amplitude"]
    middle = (amplitude.low + amplitude.high) / 2 @ acts_as.T
    half = (amplitude.high - amplitude.low) / 2 @ abs(acts_as.T)
    low, high = middle - half, middle + half
    if isinstance(term, Constant):
        yield _Force(low, high, steady)
    elif isinstance(term, Sine):
        at_slowest = _response(A, B, ranges["frequency"].low.min())
        at_fastest = _response(A, B, ranges["frequency"].high.max())
        size = np.maximum(-low, high)
        yield _Force(-size, size, np.maximum(at_slowest, at_fastest))
    else:
        # A train of pulses is its mean, and a kick for the length of one.
        low, high = np.minimum(low, 0), np.maximum(high, 0)
        duty = np.minimum(ranges["width"].high / ranges["period"].low, 1.0)[:, None]
        _, kick = held_step(A, B, min(ranges["width"].high.max(), scenario.duration))
        yield _Force(duty * low, duty * high, steady)
        yield _Force((1 - duty) * low, (1 - duty) * high, np.linalg.norm(kick, axis=0))


def _response(A: Array, B: Array, frequency: float) -> Array:
    """How far a unit of each input at this frequency moves the state in the long run, (p,)."""
    unbounded = np.full(B.shape[1], np.inf)
    modes = np.linalg.eigvals(A)
    blur = 1e-7 * abs(modes).max()
    if modes.real.max() > blur or abs(modes - 1j * frequency).min() <= blur:
        return unbounded
    try:
        moved = np.linalg.solve(1j * frequency * np.eye(len(A)) - A, B)
    except np.linalg.LinAlgError:  # Round-off can hide a repeated mode from `eigvals`.
        return unbounded
    return np.asarray(np.linalg.norm(moved, axis=0))
