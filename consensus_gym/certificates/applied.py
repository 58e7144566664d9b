"""Where the law that runs differs from the one that a scenario states, and how to run that one."""

import numpy as np

from consensus_gym.notes import Note, detail
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.layer import Layer, held_gain
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array


def applied_coupling(scenario: Scenario, law: BuiltInLaw, held: bool) -> Array | None:
    """What each agent applies in place of c, with all its links up, (graphs, N); or None."""
    if not law.knows_bounds:
        return None
    c = constants_of(scenario).c / (1.0 if law.shields else scenario.input_gain_range.low)
    return np.asarray(held_gain(c, _reach(scenario) * (held and not law.guards)))  # type: ignore


def applied_notes(scenario: Scenario, law: BuiltInLaw, held: bool) -> list[str]:
    """Each departure of `law` from the stated K, c and P. Without those, it is a mere detail."""
    protocol, held = scenario.protocol, held and not law.guards
    if law.sampled:
        return _of_sampled(scenario)
    notes: list[str] = []
    if protocol.c is not None and not law.knows_bounds:
        notes.append("The adaptive law learns its own gain, and ignores c. 'static' applies it.")
    g_low = scenario.input_gain_range.low
    divided = law.knows_bounds and not law.shields and bool((g_low != 1).any())
    if not (held or divided):
        return notes
    changes = [f"divided by the least input gain, {span(g_low)}"] * divided
    changes += [
        f"cut from k to k/(1 + rk) to hold it for dt, with r = {span(_reach(scenario))}"
    ] * held
    text = f"The gain is {', then '.join(changes)}."
    if law.layer == Layer.ABSENT:
        c, applied = constants_of(scenario).c, applied_coupling(scenario, law, held)
        assert applied is not None
        text += f" So c = {c:.5g} is applied as {span(applied)}."
        way, short_way = _linear_as_written(scenario, held)
        brief = f"c = {c:.3g} is applied as {span(applied)}. As written: {short_way}."
    elif held and not divided and not scenario.links.faults:
        brief = "Gain cut to act once a step. The -ideal form runs as written."
        way = f"'{law.name}-ideal' runs it as written, in continuous time."
    else:
        verb = " and ".join(["rescaled"] * divided + ["cut"] * held)
        brief = f"Gain {verb}. A cg.Law runs any formula as written."
        way = "To run it as written, give its formula as a cg.Law."
    stated = any(getattr(protocol, key) is not None for key in ("K", "c", "P", "rho"))
    return [*notes, Note(f"{text} {way}", brief) if stated else detail(f"{text} {way}")]


def span(values: Array) -> str:
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (np.min(values), np.max(values))))


def _reach(scenario: Scenario) -> Array:
    """dt ‖KB‖ H_ii g_i⁺ in each of the scenario's graphs, or at its ends among drawn ones."""
    degrees = [graph.adjacency.sum(axis=1) for graph in scenario.graphs]
    if isinstance(scenario.graph, RandomGraphs):
        degrees = [[min(1, scenario.agents - 1)], [scenario.agents - 1]]
    loop_gain = scenario.dt * constants_of(scenario).loop_norm * scenario.input_gain_range.high
    return np.asarray(loop_gain * (np.array(degrees) + scenario.pinning))


def _linear_as_written(scenario: Scenario, held: bool) -> tuple[str, str]:
    """How to run u = cKs untouched, in full and in brief."""
    constants = constants_of(scenario)
    rows = [[float(f"{value:.10g}") for value in row] for row in constants.c * constants.design.K]
    gain = str(rows) if np.size(rows) <= 24 else "c·K"
    stated = f"state [sampled] gain = {gain}" + " and cancel = 0" * bool(scenario.sampled.cancel)
    if held and (scenario.links.stamped or not scenario.links.delay):
        return f"To run it as written, {stated} and run 'sampled'.", "'sampled' with gain = c·K"
    law = f"cg.Law(lambda s, x, z, t: np.array({gain}) @ s)"
    where = "on stamped links" if held else "held for dt"
    way = f"To run it as written, use {law}; or, {where}, {stated} and run 'sampled'."
    return way, "a cg.Law that returns c·K·s"


def _of_sampled(scenario: Scenario) -> list[str]:
    protocol, links = scenario.protocol, scenario.links
    if scenario.sampled.gain is None:
        unused = protocol.K is not None or protocol.c is not None
        return ["The sampled design ignores K and c. State c·K as [sampled] gain."] * unused
    same_age = Note(
        "The sampled protocol compares states of the same age, although links.stamped is false. "
        "To subtract a late message from the present state, give the law as a cg.Law.",
        "It compares states of the same age. A cg.Law follows links.stamped.",
    )
    return [same_age] * bool(links.delay and not links.stamped)
