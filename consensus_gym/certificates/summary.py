"""A certificate in a few sentences: the verdict, the bounds, and their conditions.

`Any` below is a `Certificate`, which imports this module.
"""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from consensus_gym.certificates import wording
from consensus_gym.certificates.amounts import (
    at_least,
    at_most,
    by_state,
    common_unit,
    listed,
    stated,
)
from consensus_gym.certificates.conditions import input_limits
from consensus_gym.certificates.details import covers_forces, first_input, more_blocks
from consensus_gym.certificates.gaps import Places, places_of
from consensus_gym.certificates.proof import FORCE, UNSATURATED, tail_start
from consensus_gym.notes import as_note, prefixed
from consensus_gym.reports import Block, Notes, gravest, share
from consensus_gym.scenario.bounds import uncertainty_bounds
from consensus_gym.scenario.file import title_of
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.states import name_and_unit
from consensus_gym.scenario.topology import Switching
from consensus_gym.values import Array

MOST_LINES = 16
WIDTH = 80
_VERDICTS = {True: "yes", False: "no", None: "not known"}
# The sentences below say what these notes do.
_SAID = {
    "mean-square",
    "settled-saturation",
    "assumes-state-bound",
    "trusts-functions",
    "stated-bounds",
}
_MOST_ALONG_STRING = 6
_MOST_PARTS = 3
# Peaks within this factor of the settled bounds are given in their place.
_ALIKE = 1.05
_MORE = "More: --details, or .details() in Python."


class _Sentence(NamedTuple):
    """Where the lines run out, the sentence with the highest `spare` goes first. 0 stays."""

    text: str
    spare: int = 0


def blocks(certificate: Any, details: bool, closing: Sequence[str] = ()) -> Iterator[Block]:
    """The report. `closing` is for a command's own last lines, which count among the 16."""
    sentences = [_Sentence(verdict(certificate)), _Sentence(_subject(certificate))]
    if certificate.valid:
        sentences += _bounds(certificate)
        sentences += _conditions(certificate)
    else:
        sentences.append(_Sentence("No bound on the whole network's error is proved."))
    notes = gravest(_notes(certificate, details), details)
    if details:
        yield Notes([sentence.text for sentence in sentences])
        yield from more_blocks(certificate)
        yield Notes([*notes, *closing])
        return
    last = [*notes, _MORE, *closing]
    yield Notes(_fitted(sentences, MOST_LINES - 1 - _lines(last)))
    yield Notes(last)


def verdict(certificate: Any) -> str:
    """The first sentence: whether the loop is stable, and if not, why."""
    text = f"Stable: {_VERDICTS[certificate.stable]}"
    if certificate.stable and (hardships := _hardships(certificate._scenario)):
        text += f", with {listed(hardships)}"
    if certificate.stable and certificate._too_weak:
        text += ", but only with a stronger actuator"
    elif certificate.stable and _drift_together(certificate._scenario):
        text += ". The agents agree, but their common motion grows"
    cause = certificate._verdict.cause
    return f"{text}. {cause.brief}" if cause and certificate.stable is False else f"{text}."


def _drift_together(scenario: Scenario) -> bool:
    """Without a leader, a protocol steers only the differences."""
    if scenario.leader:
        return False
    return bool(np.linalg.eigvals(scenario.plant.A).real.max() * scenario.duration > 1)


def _hardships(scenario: Scenario) -> list[str]:
    links = scenario.links
    present = {
        f"a delay of {links.delay:g} s": links.delay,
        f"{share(links.loss)} of messages lost": links.loss,
        "noisy links": links.noise,
        "links that switch": isinstance(scenario.graph, Switching),
        "estimated states": scenario.sensors,
        "messages sent only when needed": scenario.messages,
    }
    return [text for text, is_present in present.items() if is_present]


def _subject(certificate: Any) -> str:
    scenario, law = certificate._scenario, certificate._law
    if law.guards:
        what = f"any policy under {law.name}"
    elif not law.sampled:
        what = f"the paper's {law.name} protocol"
    elif scenario.sampled.gain is None:
        what = "the sampled protocol as designed"
    else:
        what = "the sampled protocol with your gain"
    when = f"acting every {certificate.dt:g} s" if certificate.held else "in continuous time"
    return f"{title_of(scenario)}: {what}, {when}."


def _bounds(certificate: Any) -> Iterator[_Sentence]:
    """The strongest claim comes first: agents that never meet."""
    scenario = certificate._scenario
    places = places_of(scenario)
    if certificate.sense == "mean square":
        chance = "lost messages" if scenario.links.loss else "noise"
        yield _Sentence(f"The bounds are root mean squares over {chance}: one run can pass them.")
    if forces := _forces(certificate):
        yield _Sentence(f"Against {listed(forces)}:")
    # Peaks say little where the start may clip an input, or of a single run in mean square.
    sure = certificate.sense != "mean square" and UNSATURATED not in certificate.conditions
    peaks = certificate.peak_errors if sure else None
    settled = certificate.errors if certificate.guaranteed else None
    apart = peaks is not None and bool(certificate.peak_least_gap)
    if places is not None and apart:
        yield _Sentence(_always_apart(certificate, places))
    if settled is not None:
        yield from _settled_gaps(certificate, places, apart)
        if peaks is None or (peaks.max(axis=0) > _ALIKE * settled.max(axis=0)).any():
            yield from _settled_errors(certificate, places)
    if peaks is not None:
        yield _Sentence(_peaks(certificate, places, apart))
    yield _Sentence(_squared_error(certificate), spare=0 if certificate.errors is None else 2)


def _forces(certificate: Any) -> list[str]:
    scenario = certificate._scenario
    bounds = certificate._constants.bounds
    unit = common_unit(scenario.input_labels)
    sizes = []
    if certificate.force is not None:
        sizes = [stated(certificate.force, unit)] if certificate.force else []
    elif certificate._law.reads_state(scenario):
        sizes = ["protocol.rho"]
    elif covers_forces(certificate):
        d, e = uncertainty_bounds(scenario, {})
        if d.any():
            sizes.append(_by_agent(d, unit))
        if e.any():
            sizes.append(f"{_by_agent(e)} times the state's size")
    forces = [f"any force up to {' plus '.join(sizes)}"] if sizes else []
    if bounds.own_upsilon.any():
        forces.append(f"any disturbance up to {_by_agent(bounds.own_upsilon)}")
    if bounds.gamma:
        # γ bounds a length, which "±" would give to each of several inputs.
        within = "within ±" if scenario.plant.p == 1 else "input up to "
        forces.append(f"any leader {within}{stated(bounds.gamma, unit)}")
    return forces


def _by_agent(sizes: Array, unit: str = "") -> str:
    least = stated(sizes.min(), unit)
    most = stated(sizes.max(), unit)
    return most if least == most else f"each agent's own bound ({least} to {most})"


def _always_apart(certificate: Any, places: Places) -> str:
    who = _members(certificate._scenario, places)
    least = at_least(certificate.peak_least_gap, places.unit)
    nominal = stated(places.least_gap, places.unit)
    when = "at any step" if certificate.held else "at any time"
    return (
        f"No two {who} are closer than {least} {when}, from any allowed start. "
        f"By design they are {nominal} apart."
    )


def _members(scenario: Scenario, places: Places) -> str:
    return "agents" if places.with_leader or not scenario.leader else "followers"


def _settled_gaps(certificate: Any, places: Places | None, apart: bool) -> Iterator[_Sentence]:
    along = certificate._settled.along_string
    if places is not None and certificate.least_gap is not None:
        if not apart:
            yield _Sentence(_gaps(certificate, places, along))
        elif certificate.least_gap > _ALIKE * certificate.peak_least_gap:
            least = at_least(certificate.least_gap, places.unit)
            yield _Sentence(f"Once settled, they keep at least {least}.", spare=3)
    # An ellipsoid's shape is the graph's, and says nothing of how errors pass along a string.
    if along is not None and len(along) > 1 and certificate._law.sampled:
        yield _Sentence(_trend(certificate._scenario, along, places))


def _settled_errors(certificate: Any, places: Places | None) -> Iterator[_Sentence]:
    scenario = certificate._scenario
    labels = scenario.state_labels
    bounds = certificate._settled
    errors = by_state(certificate.errors, labels, named=True)
    text = f"Each agent's error from {_reference(scenario)} settles below {errors}."
    yield _Sentence(text, spare=0 if places is None else 1)
    if places is None and bounds.along_string is None and bounds.of_links is not None:
        errors = by_state(bounds.of_links, labels)
        yield _Sentence(f"Between neighbours, errors settle below {errors}.", spare=4)


def _reference(scenario: Scenario) -> str:
    if scenario.offsets is not None:
        return "its place"
    return "the leader" if scenario.leader else "the agents' mean"


def _gaps(certificate: Any, places: Places, along: Array | None) -> str:
    nominal = stated(places.least_gap, places.unit)
    least = at_least(certificate.least_gap, places.unit)
    steps = np.diff(np.roll(places.nominal, 1, axis=0), axis=0)
    evenly_in_line = len(places.states) == 1 and np.allclose(steps, steps[0])
    if along is not None and places.with_leader and evenly_in_line:
        error = at_most(along[:, places.states[0]].max(), places.unit)
        text = f"No gap settles more than {error} from its {nominal}"
        if not certificate.least_gap:
            return f"{text}, which does not rule out a collision."
        return (
            f"{text}." if certificate.sense == "mean square" else f"{text}, so none below {least}."
        )
    if not certificate.least_gap:
        return f"The least gap is {nominal} by design, and the bounds do not rule out a collision."
    who = _members(certificate._scenario, places)
    if certificate.sense == "mean square":
        least += " on average"
    return f"No two {who} settle closer than {least}; by design it is {nominal}."


def still_rising(bounds: Sequence[float] | Array) -> bool:
    """Whether a string's bounds rise over its rear half, and so neither fall nor level off."""
    middle = (len(bounds) - 1) // 2
    return bool(bounds[-1] > 1.01 * bounds[middle])


def _trend(scenario: Scenario, along: Array, places: Places | None) -> str:
    """How the error between each agent and the one before it changes, from the leader on."""
    state = places.states[0] if places else 0
    errors = along[:, state]
    name, unit = name_and_unit(scenario.state_labels[state])
    what = "Errors" if places else f"Differences in {name}"
    # The bound lets a drawn input gain change in every step, which alone can triple it.
    margin = 1.01 if np.array_equal(*scenario.input_gain_range) else 3.0
    rising = still_rising(errors)
    if rising and errors[-1] > margin * errors[0] and errors[-1] > 0.99 * errors.max():
        course = "may grow"
    elif errors[-1] < 0.99 * errors[0] and (np.diff(errors) <= 0).all():
        course = "shrink"
    else:
        course = "have these bounds"
    values = [at_most(error) for error in errors]
    if len(values) > _MOST_ALONG_STRING:
        values = [*values[:3], "...", values[-1]]
    text = f"{what} {course} along the string: {', '.join(values)} {unit}".rstrip()
    if len(errors) > _MOST_ALONG_STRING and errors.max() > 1.01 * errors[[0, -1]].max():
        text += f"; the largest is {at_most(errors.max(), unit)}"
    return f"{text}."


def _peaks(certificate: Any, places: Places | None, apart: bool) -> str:
    scenario = certificate._scenario
    errors = by_state(certificate.peak_errors, scenario.state_labels, named=True)
    when = "at every step" if certificate.held else "at all times"
    error = f"each agent's error from {_reference(scenario)} is below {errors}"
    if apart:
        return f"{when.capitalize()}, {error}."
    text = f"From any allowed start and {when}, {error}"
    return f"{text}." if places is None else f"{text}, which does not rule out a collision."


def _squared_error(certificate: Any) -> str:
    limit, tail = certificate.guaranteed, certificate.guaranteed_tail
    text = "The summed squared error "
    if certificate.sense == "mean square":
        text = "On average, the summed squared error "
    text += f"settles below {at_most(limit)}" if limit else "tends to 0"
    if tail is not None and tail > 2 * limit:
        text += f", and is below {at_most(tail)} after {tail_start(certificate._scenario):.4g} s"
    return f"{text}."


def _conditions(certificate: Any) -> Iterator[_Sentence]:
    scenario = certificate._scenario
    limits = input_limits(scenario, certificate.held)
    unit = common_unit(scenario.input_labels)
    clauses = {FORCE: _force_clause(certificate)}
    if (limits == limits[0]).all():
        clauses[UNSATURATED] = f"no input reaches its limit of {stated(limits[0], unit)}"
    text = wording.only_if(certificate.conditions, clauses) or f"This {wording.UNCONDITIONAL}."
    if certificate.force is not None and certificate._proof.force_can_pass:
        text += " The task's own forces can."
    if np.isinf(limits).all():
        text += " It needs an unlimited actuator"
        if (first := first_input(certificate)) is not None:
            text += f", and may start by asking for {at_most(first, unit)}"
        text += "."
    else:
        text = " ".join([text, *_input_needed(certificate, limits)])
    yield _Sentence(text)


def _force_clause(certificate: Any) -> str:
    scenario = certificate._scenario
    clauses = []
    if any(channel.functions for channel in scenario.channels.values()):
        clauses.append("your functions keep to their stated bounds")
    if certificate.state_bound is not None:
        clauses.append(f"no state's size passes state_bound = {certificate.state_bound:g}")
    if certificate.force is not None and certificate._proof.force_can_pass:
        force = stated(certificate.force, common_unit(scenario.input_labels))
        clauses.append(f"no force passes {force}")
    return " and ".join(clauses) or "no force passes protocol.rho"


def _input_needed(certificate: Any, limits: Array) -> Iterator[str]:
    """How much the law may need of the input that comes nearest to its limit, and why.

    Behind the sampled shield, a policy may choose to apply more than the shield needs.
    """
    peaks = certificate.peak_input
    settled = certificate.settled_input
    asked = settled if peaks is None else peaks
    k = 0 if asked is None else int(np.argmax(asked / limits))
    name, unit = name_and_unit(certificate._scenario.input_labels[k])
    of_input = "" if (limits == limits[0]).all() else f" of {name}"
    who = "The shield" if certificate._law.shields else "The protocol"

    def amount(sizes: Array) -> str:
        return at_most(sizes[k], unit) + of_input

    if UNSATURATED not in certificate.conditions:
        limit = stated(limits[k], unit)
        yield f"{who} never needs more than {amount(peaks)}; the limit is {limit}."
    elif certificate.sense == "mean square":
        yield "Bad luck can clip an input, and nothing is proved of such a run."
        if settled is not None and settled[k] > limits[k]:
            yield f"Even once settled, its root mean square may be {amount(settled)}."
    elif peaks is not None:
        parts = {cause: part[k] for cause, part in certificate.peak_input_parts.items()}
        yield f"{who} may need {amount(peaks)}: {_largest_parts(parts)}."
        if settled is not None and settled[k] < peaks[k]:
            yield f"Once settled it needs at most {at_most(settled[k], unit)}."


def _largest_parts(parts: dict[str, float]) -> str:
    names = sorted((name for name in parts if parts[name] > 0), key=lambda name: -parts[name])
    if len(names) == 1:
        return f"all from the {names[0]}"
    phrases = [f"{at_most(parts[name])} from the {name}" for name in names[:_MOST_PARTS]]
    if rest := sum(parts[name] for name in names[_MOST_PARTS:]):
        phrases.append(f"{at_most(rest)} more")
    return listed(phrases)


def _notes(certificate: Any, details: bool) -> list[str]:
    graphs = certificate._scenario.graphs
    of_graph = [prefixed("Graph: ", note) for graph in graphs for note in graph.notes]
    notes = [*certificate.problems, *certificate.notes, *of_graph]
    cause = certificate._verdict.cause
    if cause:
        notes.insert(0, cause)
    if details:
        return notes
    said = set(_SAID)
    if certificate.stable is False and cause:
        said.add(cause.code)
    return [note for note in notes if as_note(note).code not in said]


def _fitted(sentences: list[_Sentence], lines: int) -> list[str]:
    kept = list(sentences)
    while _lines([sentence.text for sentence in kept]) > lines:
        least_needed = max(kept, key=lambda sentence: sentence.spare)
        if not least_needed.spare:
            break
        kept.remove(least_needed)
    return [sentence.text for sentence in kept]


def _lines(texts: Sequence[str]) -> int:
    return sum(len(textwrap.wrap(text, WIDTH, break_on_hyphens=False)) for text in texts)
