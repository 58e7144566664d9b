"""Whether the sampled loop is stable while no input is clipped, and if not, why.

In the order of the graph's strongly connected parts the loop is block triangular, and so is the
recursion of its second moment. Its growth is therefore the largest of the parts', each of which
hears the agents outside it as it would a leader. A string of any length has that of one car.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from consensus_gym.notes import Note
from consensus_gym.scenario.bounds import derive_bounds
from consensus_gym.scenario.features import unhandled
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.synthesis.sampled.bound import STABLE_BELOW, LoopBound, UnprovedError
from consensus_gym.synthesis.sampled.design import sampled_design
from consensus_gym.synthesis.sampled.growth import (
    critical_gains,
    finds_critical_gains,
    growth_of,
    growth_under,
)
from consensus_gym.synthesis.sampled.loop import HANDLES, LoopData, hearing, why_not_linear
from consensus_gym.synthesis.sampled.slopes import own_slopes
from consensus_gym.values import Array

MOST_AGENTS = 2000  # in one part, whose weights are written out
# The agents may move together for ever, and round-off blurs that growth of 1 by about this much.
BLUR = 1e-5
FRESH_GRAPH = Note(
    "Each episode draws its own graph, and the sampled loop's bound is for one graph. Fix the "
    "scenario's graph, or pass certify the one that an episode drew as `graph`.",
    "Each episode draws its own graph. Fix the scenario's graph for a bound.",
    code="fresh-graph",
)


class Verdict(NamedTuple):
    """Of the loop whose inputs are never clipped; under loss, in mean square.

    Attributes:
        stable: True or False, or None if that is not known.
        growth: the factor by which errors grow in a step, where it is known. With drawn input
            gains it is the largest at the middle and the ends of their range.
        cause: why the loop is unstable, or why that is not known.
    """

    stable: bool | None
    growth: float | None
    cause: Note | None


class _Part(NamedTuple):
    """A strongly connected part of the network with its law, and its forces' slopes."""

    data: LoopData
    gain: Array
    cancel: float
    slopes: list[Array]

    def but(self, **changes: object) -> "_Part":
        return self._replace(data=replace(self.data, **changes))  # type: ignore[arg-type]

    def growth(self, g: Array) -> float | None:
        return growth_of(replace(self.data, g=g), self.gain, self.cancel)


class _Trial(NamedTuple):
    growth: float | None
    draw: str  # the input gains that were tried, in words


def verdict_of(scenario: Scenario, drawn: sparse.csr_array | None = None) -> Verdict:
    """Whether `sampled` is stable on the scenario. `drawn` is H of a graph that an episode drew.

    Raises:
        DesignError: No gain is stated, and none can be designed.
    """
    if reason := outside_theory(scenario, drawn):
        return Verdict(None, None, reason)
    with np.errstate(all="ignore"):
        found = list(_distinct_parts(scenario, drawn, own_slopes(scenario) or []))
        parts = [part for part in found if part is not None]
        trials = [list(_trials(part)) for part in parts]
        growths = [trial.growth for each in trials for trial in each]
        worst = max((trial for each in trials for trial in each), key=_known, default=None)
        if worst is not None and _known(worst) > STABLE_BELOW:
            return Verdict(False, worst.growth, _cause(parts, worst))
        if by_forces := _by_own_forces(scenario, drawn, parts):
            return by_forces
        if len(parts) < len(found):
            return Verdict(None, None, _TOO_LARGE)
        growth = None if worst is None or None in growths else worst.growth
        for part, each in zip(parts, trials, strict=True):
            if doubt := _doubt(part, each):
                return Verdict(None, growth, doubt)
    return Verdict(True, growth, None)


def unstable_under_own_forces(
    scenario: Scenario, drawn: sparse.csr_array | None, slopes: list[Array]
) -> Verdict | None:
    """The part of the verdict that a bound does not settle, since a bound assumes the force."""
    if not slopes:
        return None
    parts = [part for part in _distinct_parts(scenario, drawn, slopes) if part is not None]
    verdict = _by_own_forces(scenario, drawn, parts)
    return verdict if verdict and verdict.stable is False else None


def _known(trial: _Trial) -> float:
    return trial.growth or 0.0


def outside_theory(scenario: Scenario, drawn: sparse.csr_array | None) -> Note | None:
    """Why neither a verdict nor a bound can be given, if that is so."""
    if rest := unhandled(scenario, HANDLES):
        text = f"The sampled protocol's theory does not cover {', '.join(rest)}."
        return Note(text, code="unhandled-feature")
    if isinstance(scenario.graph, RandomGraphs) and drawn is None:
        return FRESH_GRAPH
    if fault := derive_bounds(scenario).faults.get("plant"):
        return fault if isinstance(fault, Note) else Note(fault, code="unmatched-plants")
    return why_not_linear(scenario)


def _distinct_parts(
    scenario: Scenario, drawn: sparse.csr_array | None, slopes: list[Array]
) -> Iterator[_Part | None]:
    """Each kind of part once, or None for a part that is too large to write out."""
    from scipy.sparse.csgraph import connected_components

    design = sampled_design(scenario)
    # Noise and the thresholds of messages drive the loop, but do not change its growth.
    whole = replace(LoopData.unlinked(scenario), noise=0.0, threshold=0.0, fading=0.0)
    graphs = hearing(scenario, drawn)
    links = sparse.csr_array(sum(graphs[1:], graphs[0]))
    links.eliminate_zeros()
    labels = connected_components(links[:, :-1], connection="strong")[1]
    hearer, speaker = links.nonzero()
    link_weights = np.array([np.ravel(graph[hearer, speaker]) for graph in graphs])

    seen = set()
    agents_by_part = _grouped(labels, labels.max() + 1)
    links_by_part = _grouped(labels[hearer], labels.max() + 1)
    for agents, own in zip(agents_by_part, links_by_part, strict=True):
        if len(agents) > MOST_AGENTS:
            yield None
            continue
        weights = _weights_of(agents, hearer[own], speaker[own], link_weights[:, own])
        own_slopes = [each[agents] for each in slopes]
        numbers = [weights, whole.g[agents], whole.spread[agents], *own_slopes]
        kind = tuple(array.tobytes() for array in numbers)
        if kind not in seen:
            seen.add(kind)
            yield _Part(whole.among(agents, weights), design.gain, design.cancel, own_slopes)


def _grouped(labels: NDArray[np.intp], count: int) -> list[NDArray[np.intp]]:
    """For each label, the positions that have it, in their order."""
    ends = np.bincount(labels, minlength=count).cumsum()
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def _weights_of(
    agents: NDArray[np.intp], hearer: NDArray[np.intp], speaker: NDArray[np.intp], weights: Array
) -> Array:
    """`LoopData.weights` of a part, from its agents' links in the order of their hearers."""
    row = np.searchsorted(agents, hearer)
    column = np.searchsorted(agents, speaker)
    outside = agents[np.minimum(column, len(agents) - 1)] != speaker
    # An agent's links from outside take the columns after the agents', one each.
    turn = np.arange(outside.sum()) - np.searchsorted(row[outside], row[outside])
    column[outside] = len(agents) + turn
    written = np.zeros((len(weights), len(agents), len(agents) + turn.max(initial=0) + 1))
    written[:, row, column] = weights
    return written


def _trials(part: _Part) -> Iterator[_Trial]:
    """The growth at the middle of the input gains' range, its ends, and a lone agent's edges."""
    data = part.data
    middle = part.growth(data.g)
    yield _Trial(middle, "")
    if not data.spread.any() or middle is None or middle > STABLE_BELOW:
        return
    yield _Trial(part.growth(data.g - data.spread), " with every input gain at its lowest")
    yield _Trial(part.growth(data.g + data.spread), " with every input gain at its highest")
    if not finds_critical_gains(data):
        return
    for g in critical_gains(data, part.gain, part.cancel):
        yield _Trial(part.growth(g), f" at an input gain of {g[0]:.3g}")


_TOO_LARGE = Note(
    "Too many agents hear each other both ways to tell whether the loop is stable.",
    code="too-large",
)
_SOME_GAINS = Note(
    "The loop is stable with every input gain at its lowest, middle or highest, but that is not "
    "proved for every draw. Narrow the range of input_gain.",
    "Stability is not proved for every draw of input_gain. Narrow its range.",
    code="input-gain-unproved",
)


def _doubt(part: _Part, trials: list[_Trial]) -> Note | None:
    """Why a part that passed these trials may still be unstable, if it may."""
    data = part.data
    all_known = all(trial.growth is not None for trial in trials)
    if all_known and (not data.spread.any() or finds_critical_gains(data)):
        return None
    # A bound proves stability for every draw and loss, unless it counts on the input's limit.
    if data.count_states() <= data.most_states:
        try:
            if not LoopBound(data, part.gain, part.cancel).by_limit:
                return None
        except UnprovedError:
            pass
    return _SOME_GAINS if all_known else _TOO_LARGE


_BY_OWN_FORCES: WeakKeyDictionary[Scenario, Verdict | None] = WeakKeyDictionary()


def _by_own_forces(
    scenario: Scenario, drawn: sparse.csr_array | None, parts: list[_Part]
) -> Verdict | None:
    """`_under_own_forces`, which both a bound and its verdict ask for."""
    if drawn is not None:
        return _under_own_forces(parts)
    if scenario not in _BY_OWN_FORCES:
        _BY_OWN_FORCES[scenario] = _under_own_forces(parts)
    return _BY_OWN_FORCES[scenario]


def _under_own_forces(parts: list[_Part]) -> Verdict | None:
    """The verdict, if forces that grow with the state make the states grow, or may."""
    if not parts:
        return None
    data = parts[0].data
    # A mode of the plant that no force reads grows as it would without them, and harms nobody.
    unforced = np.abs(np.linalg.eigvals(data.step[0]))
    growths = [
        growth_under(part.data, part.gain, part.cancel, slopes)
        for part in parts
        for slopes in part.slopes
    ]
    known = [growth for growth in growths if growth is not None]
    forced = [growth for growth in known if abs(growth - unforced).min() > BLUR]
    growth = max(forced, default=0.0)
    if growth <= 1 + BLUR:
        return Verdict(None, None, _TOO_LARGE) if None in growths else None
    where = " under the forces that the agents' own states can cause"
    text = (
        f"{_unstable(growth, data.dt, where, 'states')} Those forces then pass any that a bound "
        "assumes. Raise sampled.gain or sampled.cancel, or shorten dt."
    )
    brief = "The scenario's own forces grow with the state, and make the loop unstable."
    return Verdict(False, growth, Note(text, brief, code="unstable-own-forces"))


class _Suspect(NamedTuple):
    """A possible cause. It is confirmed if the loop is stable once it is `removed`."""

    code: str
    present: bool
    removed: Callable[[_Part], _Part]
    finding: str


def _suspects(parts: list[_Part]) -> list[_Suspect]:
    data = parts[0].data
    return [
        _Suspect(
            "input-gain",
            any(part.data.spread.any() for part in parts),
            lambda part: part.but(spread=np.zeros(part.data.agents)),
            "with input_gain in the middle of its range",
        ),
        _Suspect(
            "follow",
            data.follow > 0,
            lambda part: part.but(follow=0.0),
            "with sampled.follow = 0",
        ),
        _Suspect("delay", data.delay > 0, lambda part: part.but(delay=0), "with links.delay = 0"),
        _Suspect(
            "loss",
            data.loss > 0,
            lambda part: part.but(loss=0.0, keep=False),
            "with links.loss = 0",
        ),
        _Suspect(
            "estimator",
            data.estimator is not None,
            lambda part: part.but(estimator=None),
            "without [sensors] and their estimator",
        ),
        _Suspect(
            "cancel",
            parts[0].cancel > 0,
            lambda part: part._replace(cancel=0.0),
            "with sampled.cancel = 0",
        ),
    ]


def _stable(parts: list[_Part]) -> bool:
    growths = (trial.growth for part in parts for trial in _trials(part))
    return all(growth is not None and growth <= STABLE_BELOW for growth in growths)


def _cause(parts: list[_Part], worst: _Trial) -> Note:
    data = parts[0].data
    where = (" in mean square" if data.loss else "") + worst.draw
    code, finding = _confirmed_cause(parts)
    text = f"{_unstable(_known(worst), data.dt, where, 'errors')} {finding}"
    return Note(text, finding, code=f"unstable-{code}")


def _confirmed_cause(parts: list[_Part]) -> tuple[str, str]:
    """A code and a sentence, for the least change with which the loop is stable."""
    estimator = parts[0].data.estimator
    if estimator is not None and estimator.growth() > STABLE_BELOW:
        return "estimator", "The estimator is unstable. Leave sensors.gain out for a design."
    suspects = [suspect for suspect in _suspects(parts) if suspect.present]
    alone = [each for each in suspects if _stable([each.removed(part) for part in parts])]
    if alone:
        return alone[0].code, f"It would be stable {', or '.join(each.finding for each in alone)}."
    if change := _change_of_law(parts):
        return change[0], f"It would be stable {change[1]}."

    for suspect in suspects:
        parts = [suspect.removed(part) for part in parts]
    together = " and ".join(suspect.finding for suspect in suspects)
    if len(suspects) > 1 and _stable(parts):
        return "combined", f"No one change is enough, but it would be stable {together}."
    if suspects and (change := _change_of_law(parts)):
        return change[0], f"It would be stable {change[1]}, and {together}."
    return "gain", (
        "Neither the opposite sign nor a shorter dt makes this gain stable. Leave sampled.gain "
        "out for a design."
    )


def _change_of_law(parts: list[_Part]) -> tuple[str, str] | None:
    """The opposite sign or a shorter step, if the loop is stable with it."""
    if _stable([part._replace(gain=-part.gain) for part in parts]):
        return "sign", "with the opposite sign of sampled.gain, since the input is +gain·s"
    data = parts[0].data
    # An estimator's gain is for one dt, and a delay would become too many steps.
    if data.estimator is not None or data.delay:
        return None
    for factor in (2, 10, 100):
        dwell = data.dwell * factor if data.period > 1 else 1
        if _stable([part.but(dt=data.dt / factor, dwell=dwell) for part in parts]):
            return "dt", f"with dt = {data.dt / factor:g} s"
    return None


def _unstable(growth: float, dt: float, where: str, what: str) -> str:
    if abs(growth - 1) < 1 - STABLE_BELOW:
        return f"The loop is not stable{where}: its spectral radius is 1, so errors never fade."
    # Enough digits to tell the growth from 1.
    digits = 4 + max(0, -math.floor(math.log10(min(growth - 1, 1.0))) - 2)
    return (
        f"The loop is unstable{where}: {what} grow by a factor of {growth:.{digits}g} in "
        f"each step (the spectral radius), and so double every {dt / math.log2(growth):.3g} s."
    )
