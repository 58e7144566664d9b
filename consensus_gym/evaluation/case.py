"""A case: one episode's initial states and signals, written out so that it can be replayed."""

import hashlib
import json
import os
from dataclasses import dataclass, field, fields
from importlib.metadata import version
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError, UsageError
from consensus_gym.files import PathLike, printable, write_text
from consensus_gym.readers.text import naming
from consensus_gym.scenario.file import title_of
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.stored import check_format, open_json
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array, check_keys, finite_array, number, whole_number

FORMAT, KIND = 2, "consensus-gym case"
WITHIN = ("bounds", "ranges")
SIGNALS = ("uncertainty", "disturbance", "leader_input")
# What an episode still draws when an adversary has taken the place of its terms.
STARTS = ("initial", "leader.state", "input_gain")
_REMEDY = "Give a JSON file that `consensus-gym stress --output` or WorstCase.save wrote."


@dataclass(frozen=True, eq=False)
class Case:
    """Everything that happens to the agents in one episode. `stress` finds one.

    Give it, or its file, to `simulate` or `save_gif` as `case`, with any policy.

    Attributes:
        scenario: the name of the scenario that it belongs to.
        fingerprint: a digest of each part of that scenario, which a replay checks.
        within: "bounds" if signals replace the scenario's terms, "ranges" if those terms act.
        strength: the cap on ‖f_i‖ over the action limit, or None.
        seed: with `episode`, it fixes the lost messages, the noise and a random graph.
        episode: which of the seed's episodes.
        drawn: the initial states, and what else an episode would draw, by name.
        uncertainty: α_i in each step, (T, N, p); None within "ranges".
        disturbance: σ_i in each step, (T, N, n); None within "ranges".
        leader_input: μ in each step, (T, p); None within "ranges" or without a leader.
        policy: the name of the policy that it was found for.
        source: the name or path by which that policy was given, or a function's own name.
        built_in: whether `source` is one of the package's own names.
        control: the control mode in which that policy ran.
        observation: what that policy read.
        tail_error: what that policy's tail error was.
        mean_plant: the adversary also replaced what the agents' own plants add to their mean,
            as in every case of format 1. A saved policy then also rounds as it did in those.

    Examples:
        >>> cg.stress("MassSpring-v0", "static", budget=20).save("case.json")
        >>> case = cg.Case.load("case.json")
        >>> case.uncertainty.shape
        (400, 6, 1)
        >>> cg.simulate("MassSpring-v0", case=case).scores["tail_error"] == case.tail_error
        True
    """

    scenario: str
    fingerprint: dict[str, str] = field(repr=False)
    within: str
    strength: float | None
    seed: int
    episode: int
    drawn: dict[str, Array] = field(repr=False)
    uncertainty: Array | None = field(repr=False)
    disturbance: Array | None = field(repr=False)
    leader_input: Array | None = field(repr=False)
    policy: str
    source: str = field(repr=False)
    built_in: bool = field(repr=False)
    control: str
    observation: str = field(repr=False)
    tail_error: float
    mean_plant: bool = field(default=False, repr=False)

    def save(self, path: PathLike) -> None:
        """Write the case as JSON, with every digit.

        Args:
            path: the file to write.

        Raises:
            UsageError: The file cannot be written.

        Examples:
            >>> cg.stress("MassSpring-v0", "static", budget=2).case.save("case.json")
        """
        head = {"kind": KIND, "format": FORMAT, "version": version("consensus-gym")}
        text = json.dumps(head | vars(self), allow_nan=False, default=np.ndarray.tolist)
        write_text(path, text + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Case":
        """Read a case that `save` wrote.

        Args:
            path: its JSON file.

        Returns:
            The case.

        Raises:
            ScenarioError: The file is no case, is damaged, or is from a later release.

        Examples:
            >>> cg.stress("MassSpring-v0", "static", budget=2).save("case.json")
            >>> cg.Case.load("case.json").strength
            0.25
        """
        with open_json(path, _REMEDY) as data:
            return _from_table(data)


def as_case(case: Case | PathLike, scenario: Scenario) -> Case:
    """The case, or the one in that file, once it is known to be admissible in this scenario."""
    if isinstance(case, str | os.PathLike):
        found = Case.load(case)
        with naming(case):
            return as_case(found, scenario)
    if not isinstance(case, Case):
        raise UsageError(f"A case is a file's path, or the `case` of a search; not {case!r:.60}.")
    own = fingerprint(scenario)
    if differing := [part for part in own if case.fingerprint.get(part) != own[part]]:
        raise ScenarioError(
            f"The case was found on another scenario, {case.scenario!r:.60}, which differs from "
            f"{title_of(scenario)!r} in its {', '.join(differing)}. Replay it there, or run "
            "`stress` on this one."
        )
    _check_draws(case, scenario)
    _check_signals(case, scenario)
    return case


def adversary_of(
    scenario: Scenario, within: str, strength: float | None, mean_plant: bool = False
) -> Adversary | None:
    return Adversary(scenario, strength, mean_plant) if within == "bounds" else None


def apply_signals(case: Case, simulator: Simulator, step: int) -> None:
    """Give the simulator the case's signals for this step."""
    simulator.alpha[:], simulator.sigma[:] = case.uncertainty[step], case.disturbance[step]  # type: ignore[index]
    if simulator.mu is not None:
        simulator.mu[:] = case.leader_input[step]  # type: ignore[index]


def _check_draws(case: Case, scenario: Scenario) -> None:
    ranges = {k: v for k, v in scenario.ranges.items() if case.within == "ranges" or k in STARTS}
    check_keys(case.drawn, "the case's `drawn`", ranges, required=ranges)
    for name, (low, high) in ranges.items():
        value = case.drawn[name]
        if np.shape(value) != low.shape or not ((low <= value) & (value <= high)).all():
            raise ScenarioError(
                f"The case is not admissible: its {name} must have shape {low.shape} and lie "
                "within the scenario's range. Undo the edit, or run `stress` again."
            )


def _check_signals(case: Case, scenario: Scenario) -> None:
    T, N, n, p = scenario.steps, scenario.agents, scenario.plant.n, scenario.plant.p
    shapes = (T, N, p), (T, N, n), (T, p) if scenario.leader else None
    for name, shape in zip(SIGNALS, shapes if case.within == "bounds" else [None] * 3, strict=True):
        signal = getattr(case, name)
        if (None if signal is None else np.shape(signal)) != shape:
            wanted = "be null" if shape is None else f"have shape {shape}"
            raise ScenarioError(f"The case's {name} must {wanted}. Run `stress` again.")
        if shape and not (length := np.hypot.reduce(np.abs(signal), axis=-1).max()) <= 1 + 1e-9:
            raise ScenarioError(
                f"The case is not admissible: its {name} has length {length:.6g} in some step, "
                "above 1. Scale it down, or run `stress` again."
            )


def _from_table(data: dict[str, Any]) -> Case:
    if data.get("kind") != KIND:
        raise ScenarioError(f"This is not a case. {_REMEDY}")
    if check_format(data.get("format"), FORMAT, "The case") == 1:
        data = data | {"mean_plant": True}
    names = [own.name for own in fields(Case)]
    check_keys(data, "the case", ["kind", "format", "version", *names], required=names)
    texts = ("scenario", "within", "policy", "source", "control", "observation")
    kinds: dict[str, type] = dict.fromkeys(texts, str)
    kinds |= {"fingerprint": dict, "drawn": dict, "built_in": bool, "mean_plant": bool}
    for key, kind in kinds.items():
        if not isinstance(data[key], kind) or (key == "within" and data[key] not in WITHIN):
            raise ScenarioError(f"The case's {key} cannot be {data[key]!r:.60}. {_REMEDY}")
    read = {key: data[key] for key in names}
    read |= {key: whole_number(data[key], key) for key in ("seed", "episode")}
    read |= {key: finite_array(data[key], key) for key in SIGNALS if data[key] is not None}
    read["drawn"] = {key: finite_array(v, printable(key)) for key, v in data["drawn"].items()}
    read["tail_error"] = number(data["tail_error"], "tail_error", positive=False)
    if data["strength"] is not None:
        read["strength"] = number(data["strength"], "strength", positive=False)
    return Case(**read)


def fingerprint(scenario: Scenario) -> dict[str, str]:
    """Digests of the agents and their world. Names, the target and a protocol's gains are free."""
    bounds, links, rho = constants_of(scenario).bounds, scenario.links, scenario.protocol.rho
    channels = scenario.channels.values()
    parts: dict[str, list[Any]] = {
        "plant": [scenario.plant.A, scenario.plant.B, *(scenario.unmatched or ())],
        "graph": [*_graph(scenario), scenario.pins, scenario.dwell_steps % scenario.steps],
        "timing": [scenario.dt, scenario.steps],
        "limits": [scenario.action_limits, scenario.input_limits],
        "formation": [scenario.formation],
        "links": [links.loss, links.delay, links.noise],
        "ranges": [part for name in sorted(scenario.ranges) for part in scenario.ranges[name]],
        "terms": [
            *(" ".join(term.kind for term, _ in channel.terms) for channel in channels),
            *(function.name for channel in channels for function in channel.functions),
        ],
        "bounds": [bounds.own_d, bounds.e, bounds.gamma, bounds.own_upsilon, rho is not None],
    }
    # Added only where they are used, so that the cases of older releases keep their digests.
    if links.stamped or links.keep:
        parts["links"] += [links.stamped, links.keep]
    if (scenario.pinning[list(scenario.pins)] != 1).any():
        parts["graph"].append(scenario.pinning)
    return {name: _digest(values) for name, values in parts.items()}


def _graph(scenario: Scenario) -> list[Any]:
    graph = scenario.graph
    if isinstance(graph, RandomGraphs):
        return [graph.agents, graph.probability or 0, graph.degree or 0]
    matrices = [own.adjacency.sorted_indices() for own in scenario.graphs]
    return [part for own in matrices for part in (own.indptr, own.indices, own.data)]


def _digest(values: list[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        if isinstance(value, str):
            digest.update(value.encode(errors="replace") + b"\0")
            continue
        # Nine digits, since a derived bound's last bits differ between machines.
        fraction, exponent = np.frexp(np.asarray(value, dtype=np.float64) + 0.0)
        rounded = np.ldexp(fraction.round(9), exponent)
        digest.update(f"{rounded.shape}".encode() + rounded.astype("<f8").tobytes())
    return digest.hexdigest()[:16]
