"""Where the law that runs differs from the one that a scenario states, and how to run that one."""

import numpy as np

from consensus_gym.notes import Note, detail
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.layer import Layer, held_gain
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array

_MOST_ENTRIES_SHOWN = 24


def applied_coupling(scenario: Scenario, law: BuiltInLaw, held: bool) -> Array | None:
    """What each agent applies in place of c, with all its links up, (graphs, N); or None."""
    if not law.knows_bounds:
        return None
    c = constants_of(scenario).c
    gains = c if law.shields else c / scenario.input_gain_range.low
    cut = cut_by_holding(scenario)
    if law.guards or not held:
        cut = np.zeros_like(cut)
    return np.asarray(held_gain(gains, cut))  # type: ignore[arg-type]


def cut_by_holding(scenario: Scenario) -> Array:
    """The r with which holding turns a gain k into k/(1 + rk): dt ‖KB‖ H_ii g_i⁺.

    It has a row for each of the scenario's graphs, or for its two ends among drawn ones.
    """
    degrees = [graph.adjacency.sum(axis=1) for graph in scenario.graphs]
    if isinstance(scenario.graph, RandomGraphs):
        degrees = [[min(1, scenario.agents - 1)], [scenario.agents - 1]]
    loop_gain = scenario.dt * constants_of(scenario).loop_norm * scenario.input_gain_range.high
    return np.asarray(loop_gain * (np.array(degrees) + scenario.pinning))


def applied_notes(scenario: Scenario, law: BuiltInLaw, held: bool) -> list[str]:
    """Each departure of `law` from the stated K, c and P. Without those, it is a mere detail."""
    if law.sampled:
        return _of_sampled(scenario)
    notes: list[str] = []
    if scenario.protocol.c is not None and not law.knows_bounds:
        text = "The adaptive law learns its own gain, and ignores c. 'static' applies it."
        notes.append(Note(text, code="ignores-c"))
    unequal = bool((scenario.input_gain_range.low != 1).any())
    divided = law.knows_bounds and not law.shields and unequal
    cut = held and not law.guards
    if cut or divided:
        notes.append(_changed_gain(scenario, law, cut, divided))
    return notes


def span(values: Array) -> str:
    """The one value, or "least to most"."""
    ends = (f"{np.min(values):.4g}", f"{np.max(values):.4g}")
    return " to ".join(dict.fromkeys(ends))


def _changed_gain(scenario: Scenario, law: BuiltInLaw, cut: bool, divided: bool) -> Note:
    changes = []
    if divided:
        changes.append(f"divided by the least input gain, {span(scenario.input_gain_range.low)}")
    if cut:
        r = span(cut_by_holding(scenario))
        changes.append(f"cut from k to k/(1 + rk) to act once a step, with r = {r}")
    text = f"The gain is {', then '.join(changes)}."
    if law.layer == Layer.ABSENT:
        c = constants_of(scenario).c
        applied = applied_coupling(scenario, law, cut)
        assert applied is not None
        remedy, short_remedy = _linear_as_written(scenario, cut)
        text += f" So c = {c:.5g} is applied as {span(applied)}. {remedy}"
        brief = f"c = {c:.3g} is applied as {span(applied)}. To apply it whole, {short_remedy}."
    elif divided:
        text += " To run it as written, give its formula as a cg.Law."
        reason = "dt" if cut else "input_gain"
        brief = f"Its gain differs from the paper's, to suit {reason}. See --details."
    else:
        if scenario.links.faults or scenario.sensors or scenario.messages:
            text += " To run it as written, give its formula as a cg.Law."
        else:
            text += f" '{law.name}-ideal' runs it as written, in continuous time."
        brief = "Runs at a lower gain than the paper's. A shorter dt raises it."
    stated = any(getattr(scenario.protocol, key) is not None for key in ("K", "c", "P", "rho"))
    return Note(text, brief, code="gain-changed") if stated else detail(text, code="gain-changed")


def _linear_as_written(scenario: Scenario, held: bool) -> tuple[str, str]:
    """How to run u = cKs untouched, in full and in brief."""
    constants = constants_of(scenario)
    rows = [[float(f"{value:.10g}") for value in row] for row in constants.c * constants.design.K]
    gain = str(rows) if np.size(rows) <= _MOST_ENTRIES_SHOWN else "c·K"
    stated = f"state [sampled] gain = {gain}"
    for key in ("cancel", "follow"):
        if getattr(scenario.sampled, key):
            stated += f" and {key} = 0"
    if held and (scenario.links.stamped or not scenario.links.delay):
        remedy = f"To run it as written, {stated} and run 'sampled'."
        return remedy, "run 'sampled' with sampled.gain = c·K"
    law = f"cg.Law(lambda s, x, z, t: np.array({gain}) @ s)"
    where = "on stamped links" if held else "once a step"
    remedy = f"To run it as written, use {law}; or, {where}, {stated} and run 'sampled'."
    return remedy, "use a cg.Law that returns c·K·s"


def _of_sampled(scenario: Scenario) -> list[str]:
    protocol, links = scenario.protocol, scenario.links
    if scenario.sampled.gain is None:
        if protocol.K is None and protocol.c is None:
            return []
        text = "The sampled design ignores protocol.K and c. For those, state c·K as sampled.gain."
        return [Note(text, code="ignores-k")]
    if links.stamped or not links.delay or scenario.messages:
        return []
    text = (
        "The sampled protocol compares states of the same age, although links.stamped is false. "
        "To subtract a late message from the present state, give the law as a cg.Law."
    )
    brief = "It compares states of the same age, as if links.stamped were true."
    return [Note(text, brief, code="compares-same-age")]
