"""The built-in protocols' held inputs, in compiled code, for `policies.protocol`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.layer import Layer
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.compiler.jit import check_enabled
from consensus_gym.simulation.kernel.held import SETTINGS, held_law
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array


def held_settings(scenario: Scenario, law: BuiltInLaw) -> NDArray[Any]:
    """The parameters that `law` reads, as a record for each agent. A user's ρ is not in d."""
    check_enabled()
    constants, settings = constants_of(scenario), np.zeros(scenario.agents, dtype=SETTINGS)
    values: dict[str, Any] = {
        "kappa": constants.kappa,
        "dt": scenario.dt,
        "loop_norm": constants.loop_norm,
        "g_low": scenario.input_gain_range.low,
        "g_high": scenario.input_gain_range.high,
    }
    if law.knows_bounds:
        values |= {"c": constants.c, "c2": constants.c2, "gamma": constants.bounds.gamma}
    else:
        values |= {key: scenario.parameter(key) for key in ("tau", "epsilon", "phi", "psi")}
    if law.reads_state(scenario):
        values["d"] = constants.bounds.drift_d
    elif law.knows_bounds and law.layer != Layer.ABSENT:
        values |= {"d": constants.bounds.d, "e": constants.bounds.e}
    for key, value in values.items():
        settings[key] = value
    return settings


def held_inputs(
    seen: Array, K: Array, settings: NDArray[Any], law: BuiltInLaw, states: Array
) -> Array:
    """The unclipped inputs (rows, p) for observations (rows, size). It advances `states`."""
    inputs = np.empty((len(seen), len(K)))
    held_law(seen, K, settings, int(law.layer), states, inputs)
    return inputs
