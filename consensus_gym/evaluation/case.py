"""A case: one episode's initial states and signals, written out; and the loop that replays it."""

import hashlib
import json
import math
import os
from dataclasses import dataclass, field, fields, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError, UsageError
from consensus_gym.evaluation.names import Seeds, policies_by_name
from consensus_gym.files import PathLike, printable, write_text
from consensus_gym.notes import Note
from consensus_gym.policies.controller import Controller
from consensus_gym.policies.resolve import IDEAL, policy_name, policy_names, resolve
from consensus_gym.policies.saved import PlainPolicy, SavedPolicy
from consensus_gym.policies.shipped import SHIPPED
from consensus_gym.protocols.layer import Layer
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.user import Law
from consensus_gym.readers.text import naming
from consensus_gym.scenario import features
from consensus_gym.scenario.file import title_of
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.sensing import output_matrix
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.stored import check_format, open_json
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array, check_keys, finite_array, number, whole_number

FORMAT = 3
KIND = "consensus-gym case"
# What a fingerprint covers or leaves free, as it does `follow` with the protocols' other gains.
HANDLES = features.CORE | features.LINKS | features.FOLLOW | features.SENSORS | features.MESSAGES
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
        seed: with `episode`, it fixes the lost messages, the noise, the sensors' errors and
            a random graph.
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
        """
        # A reader of format 2 would pass over these parts of the fingerprint.
        form = FORMAT if self.fingerprint.keys() & {"sensors", "messages"} else 2
        head = {"kind": KIND, "format": form, "version": version("consensus-gym")}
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
    parts = own | case.fingerprint
    if differing := [printable(k) for k in parts if case.fingerprint.get(k) != own.get(k)]:
        raise ScenarioError(
            f"The case was found on another scenario, {case.scenario!r:.60}, which differs from "
            f"{title_of(scenario)!r} in its {', '.join(differing)}.",
            remedy="Replay it there, or run `stress` on this one.",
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
    simulator.alpha[:] = case.uncertainty[step]  # type: ignore[index]
    simulator.sigma[:] = case.disturbance[step]  # type: ignore[index]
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
                "within the scenario's range.",
                remedy="Undo the edit, or run `stress` again.",
            )


def _check_signals(case: Case, scenario: Scenario) -> None:
    T = scenario.steps
    N = scenario.agents
    n, p = scenario.plant.B.shape
    shapes = (T, N, p), (T, N, n), (T, p) if scenario.leader else None
    for name, shape in zip(SIGNALS, shapes if case.within == "bounds" else [None] * 3, strict=True):
        signal = getattr(case, name)
        if (None if signal is None else np.shape(signal)) != shape:
            wanted = "be null" if shape is None else f"have shape {shape}"
            raise ScenarioError(f"The case's {name} must {wanted}.", remedy="Run `stress` again.")
        if shape and not (length := np.hypot.reduce(np.abs(signal), axis=-1).max()) <= 1 + 1e-9:
            raise ScenarioError(
                f"The case is not admissible: its {name} has length {length:.6g} in some step, "
                "above 1.",
                remedy="Scale it down, or run `stress` again.",
            )


def _from_table(data: dict[str, Any]) -> Case:
    if data.get("kind") != KIND:
        raise ScenarioError("This is not a case.", remedy=_REMEDY)
    if check_format(data.get("format"), FORMAT, "The case") == 1:
        data = data | {"mean_plant": True}
    names = [own.name for own in fields(Case)]
    check_keys(data, "the case", ["kind", "format", "version", *names], required=names)
    texts = ("scenario", "within", "policy", "source", "control", "observation")
    kinds: dict[str, type] = dict.fromkeys(texts, str)
    kinds |= {"fingerprint": dict, "drawn": dict, "built_in": bool, "mean_plant": bool}
    for key, kind in kinds.items():
        if not isinstance(data[key], kind) or (key == "within" and data[key] not in WITHIN):
            raise ScenarioError(f"The case's {key} cannot be {data[key]!r:.60}.", remedy=_REMEDY)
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
    features.refuse_unhandled(scenario, HANDLES, "A case's fingerprint")
    bounds = constants_of(scenario).bounds
    links = scenario.links
    rho = scenario.protocol.rho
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
    if (sensors := scenario.sensors) is not None:
        C = output_matrix(sensors, scenario.plant.n)
        sizes = [np.broadcast_to(size, len(C)) for size in (sensors.error, sensors.noise)]
        parts["sensors"] = [C, *sizes, "designed" if sensors.gain is None else sensors.gain]
    if (messages := scenario.messages) is not None:
        keys = ("threshold", "fading", "rate", "relative", "predict", "price", "chosen")
        parts["messages"] = [getattr(messages, key) for key in keys]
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


def one_policy(policy: Any, refusal: str, remedy: str = "") -> tuple[str, Any]:
    """A policy's name and the policy, which may be the one entry of a dict."""
    (named, *others) = policies_by_name(policy).items()
    if others or isinstance(named[1], Seeds):
        raise UsageError(refusal, remedy=remedy)
    return named


def built_in_name(policy: Any) -> str | None:
    """The package's own name for this policy, if it has one. Such a name opens no user's file."""
    source = policy.policy if isinstance(policy, Controller) else policy
    return source if isinstance(source, str) and source in (*policy_names(), *SHIPPED) else None


def own_policy(case: Case) -> str:
    """The policy that the case was found for. A file must not choose what else is opened or run."""
    if not (case.built_in and built_in_name(case.source)):
        raise UsageError(
            f"The case was found for {case.policy!r:.60}, a policy of your own.",
            remedy="Give it again, or any other policy.",
        )
    return case.source


def replay_loop(
    case: Case, scenario: Scenario, policy: Any, held: bool, control: str | None
) -> tuple[ClosedLoop, str]:
    """The loop and its name. The case's own policy runs as it did, unless told otherwise."""
    policy = own_policy(case) if policy is None else policy
    asked = policy if isinstance(policy, Controller) else Controller(policy)
    name = policy_name(asked)
    if held and isinstance(asked.policy, Law) and control is None:
        control = "direct"
    own = name in (case.policy, case.source)
    loop = resolve(asked, scenario, control, case.observation if own else None)
    if own and loop.control != case.control and not (held or control or asked.control):
        if case.control != ClosedLoop(held=False).control:
            loop = resolve(replace(asked, control=case.control), scenario, None, case.observation)
        elif f"{built_in_name(asked)}-ideal" in IDEAL:  # It ran in its own residual mode.
            loop = resolve(f"{name}-ideal", scenario)
    if held and not loop.held:
        raise UsageError(f"{name!r} runs in continuous time here.", remedy="Leave `held` out.")
    if case.mean_plant and isinstance(loop.policy, SavedPolicy):  # The case has format 1.
        loop = replace(loop, policy=PlainPolicy(loop.policy))
    return loop, name


def replay_notes(case: Case, name: str, loop: ClosedLoop, scores: dict[str, float]) -> list[str]:
    """Whether this is the run that the search reported."""
    if name not in (case.policy, case.source) or loop.control != case.control:
        found = f"The case was found for {case.policy!r} ({case.control})"
        text = (
            f"{found}, with a tail error of {case.tail_error:.4g}. Another policy has its own "
            "worst case."
        )
        brief = f"{found}. Run `stress` for this policy's own."
        return [Note(text, brief, code="case-of-another-policy")]
    if math.isclose(scores["tail_error"], case.tail_error, rel_tol=1e-6):
        return []
    then = f"The tail error was {case.tail_error:.6g} when the case was found."
    text = (
        f"{then} The policy or the protocol's parameters have changed since, or the loop amplifies "
        "round-off, which differs between machines."
    )
    return [Note(text, f"{then} Run `stress` again.", code="replay-differs")]


def outside_assumptions(case: Case, loop: ClosedLoop) -> str:
    """The linear protocol is certified where there is no f_i, and a case may bring one."""
    linear = loop.feedback is not None and loop.feedback.layer == Layer.ABSENT
    if linear and case.uncertainty is not None and case.uncertainty.any() and case.strength != 0:
        return Note(
            "No certificate: the linear protocol needs f_i = 0, and this case has an f_i.",
            "The linear protocol's bound allows no force. Use --strength 0.",
            code="force-on-linear-protocol",
        )
    return ""
