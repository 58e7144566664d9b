"""The paper's protocols' held inputs, in compiled code, for `policies.protocol`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.compiler.jit import check_enabled
from consensus_gym.simulation.kernel.held import held_form
from consensus_gym.simulation.observation import ObservationSpec
from consensus_gym.values import Array


def held_settings(scenario: Scenario, law: BuiltInLaw) -> NDArray[Any]:
    """What `law.held` reads, as a record for each agent. What this law lacks is zero."""
    check_enabled()
    names = ("dt", "loop_norm", "g_high", *law.held_reads)
    values = law.parameters(scenario)
    if "dt" in values:
        raise TypeError(f"The law {law.name!r} has a parameter dt, which `own.dt` would hide.")
    settings = np.zeros(scenario.agents, dtype=[(name, "f8") for name in dict.fromkeys(names)])
    for name in names:
        settings[name] = scenario.dt if name == "dt" else values.get(name, 0.0)
    return settings


class HeldInputs:
    """The unclipped inputs (rows, p) for observations (rows, size). A call advances `states`."""

    def __init__(self, scenario: Scenario, law: BuiltInLaw, spec: ObservationSpec) -> None:
        self._kind: Any = type(law)
        self._K = np.array(law.parameters(scenario)["K"])
        columns, lowest = np.arange(spec.size), [state.lowest for state in law.states.values()]
        places = int(spec.state_norm(columns)), int(spec.degree(columns))
        self._fixed = *places, int(law.layer), np.array(lowest, dtype=float)

    def __call__(self, seen: Array, settings: NDArray[Any], states: Array) -> Array:
        """Row r uses settings[r % len(settings)]."""
        inputs = np.empty((len(seen), len(self._K)))
        held_form(self._kind)(*self._fixed, seen, self._K, settings, states, inputs)
        return inputs
