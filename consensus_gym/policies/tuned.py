"""The shipped `tuned` policies: one of the paper's protocols with searched parameters."""

import json
from dataclasses import dataclass, replace
from typing import Any

from consensus_gym.errors import DesignError, ScenarioError, UsageError, unknown
from consensus_gym.files import PathLike, write_text
from consensus_gym.policies.protocol import held_loop
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.names import PROTOCOLS
from consensus_gym.scenario.bounds import uncertainty_bounds
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.parts import Protocol
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.stored import check_format, open_json
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import check_keys, number

FORMAT = 1
TUNABLE = ("static", "adaptive", "static-ideal", "adaptive-ideal")  # in a tuned.json
# Relative to what the theorem needs, so that they carry over to other graphs and bounds.
_RELATIVE = ("c_factor", "d_margin", "e_margin")
_KEYS = {
    "static": ("P", "kappa", *_RELATIVE),
    "adaptive": ("P", "kappa", "tau", "epsilon", "phi", "psi", "d0", "e0"),
}


@dataclass(frozen=True)
class Parameters:
    """A protocol's name, and `values` for the keys of [protocol], or of [sampled].

    The static protocol has c = c_factor / λ, and adds d_margin and e_margin to the bounds.
    """

    protocol: str
    values: dict[str, Any]

    @property
    def law(self) -> BuiltInLaw:
        return PROTOCOLS[self.protocol.removesuffix("-ideal")]

    @property
    def continuous(self) -> bool:
        return self.protocol.endswith("-ideal")

    def apply(self, task: Scenario) -> Scenario:
        """The task with these parameters, and with its present target stated."""
        constants = constants_of(task)
        if self.law.sampled:
            return task.replace(sampled=self.values, target=constants.target)
        changes = {key: value for key, value in self.values.items() if key not in _RELATIVE}
        if "c_factor" in self.values:
            changes["c"] = self.values["c_factor"] / constants.lam
        # A margin on a function's unstated bound would pass for a statement of it.
        unstated = "f" in constants.bounds.faults and task.protocol.d is task.protocol.e is None
        for key, own in zip("de", uncertainty_bounds(task, {}), strict=True):
            if self.values.get(f"{key}_margin") and not unstated:
                bound = own + self.values[f"{key}_margin"]
                changes[key] = bound[0] if (bound == bound[0]).all() else bound
        return task.replace(protocol=changes, target=constants.target)

    def loop(self, task: Scenario) -> ClosedLoop:
        changed = self.apply(task)
        if self.continuous:
            task.check_continuous("This tuned protocol")
            check_one_target(task)
            return ClosedLoop(law=self.law, held=False, tuned=changed)
        return replace(held_loop(changed, self.law), tuned=changed)


def check_one_target(task: Scenario) -> None:
    if isinstance(task.graph, RandomGraphs) and task.target is None:
        raise UsageError(
            "Each episode draws a graph with a target of its own, which other protocol parameters "
            "would move.",
            remedy="State the scenario's `target`, or fix its graph.",
        )


def load_tuned(path: PathLike, scenario: Scenario) -> ClosedLoop:
    """How to run the parameters in `path` on `scenario`, of any graph and size."""
    parameters = read_tuned(path)[0]
    constants_of(scenario)  # A fault in the scenario's own gain is not the file's.
    try:
        constants_of(parameters.apply(scenario))
    except DesignError:
        raise UsageError(
            "This tuned protocol was made for another plant, or its file has changed: its gain "
            "does not meet this plant's LMI.",
            remedy="Tune it for yours with `consensus-gym tune`, or cg.tune in Python.",
        ) from None
    return parameters.loop(scenario)


def write_tuned(path: PathLike, parameters: Parameters, metadata: dict[str, Any]) -> None:
    data = {"format": FORMAT, "protocol": parameters.protocol, "parameters": parameters.values}
    write_text(path, json.dumps(data | {"metadata": metadata}, indent=1, allow_nan=False) + "\n")


def read_tuned(path: PathLike) -> tuple[Parameters, dict[str, Any]]:
    """The parameters in a tuned.json, and its metadata."""
    with open_json(path, "Restore the file.", limit=None) as data:
        check_format(data.get("format", FORMAT), FORMAT, "The file")
        keys = ("format", "protocol", "parameters", "metadata")
        check_keys(data, "the file", keys, required=keys)
        if data["protocol"] not in TUNABLE:
            raise ScenarioError(unknown("protocol", data["protocol"], TUNABLE))
        values = data["parameters"]
        known = _KEYS[data["protocol"].removesuffix("-ideal")]
        check_keys(values, "parameters", known, required=known)
        for key in set(values) & set(_RELATIVE):
            number(values[key], key, positive=False)
        Protocol(**{key: value for key, value in values.items() if key not in _RELATIVE})
        return Parameters(data["protocol"], values), data["metadata"]
