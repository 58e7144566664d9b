"""The values that a user gives for a scenario, each read and checked on its own."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.draws import as_value
from consensus_gym.scenario.graph import as_graph
from consensus_gym.scenario.parts import Leader, Links, Protocol, Sampled, Solver
from consensus_gym.scenario.plant import Plant
from consensus_gym.scenario.plants import AgentPlants, as_plants
from consensus_gym.scenario.terms import Deadzone, Linear, as_terms
from consensus_gym.scenario.topology import RandomGraphs, Switching
from consensus_gym.values import Array, as_names, bounded_array, check_keys, check_sign, number

SECTIONS: dict[str, Any] = {
    "leader": Leader,
    "protocol": Protocol,
    "sampled": Sampled,
    "links": Links,
    "solver": Solver,
}


def read_fields(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Scenario`, as the types of its attributes."""
    plant, graph = as_plants(given["plant"]), given["graph"]
    fields: dict[str, Any] = {
        "plant": plant,
        "graph": graph if isinstance(graph, Switching | RandomGraphs) else as_graph(graph),
        "initial": as_value(given["initial"], "initial.states"),
        "uncertainty": as_terms(given["uncertainty"], "uncertainty"),
        "disturbance": as_terms(given["disturbance"], "disturbance"),
        "duration": number(given["duration"], "duration"),
        "dt": number(given["dt"], "dt"),
        "action_limit": _limit(given["action_limit"], "action_limit", plant.p),
        "effort_weight": number(given["effort_weight"], "effort_weight", positive=False),
        "name": str(given["name"]),
        "description": str(given["description"]),
        "state_names": as_names(given["state_names"], "state_names", plant.n),
        "input_names": as_names(given["input_names"], "input_names", plant.p),
    }
    optional: dict[str, Any] = {
        "input_limit": lambda value, key: _limit(value, key, plant.p),
        "input_gain": as_value,
        "offsets": lambda value, key: bounded_array(value, f"formation.{key}"),
        "target": number,
        "divergence_limit": number,
        "leader": _section,
    }
    fields |= {k: read(given[k], k) for k, read in optional.items() if given[k] is not None}
    fields |= {key: _section(given[key], key) for key in ("protocol", "sampled", "links", "solver")}
    fields["sampled"] = _with_gain_as_matrix(fields["sampled"], plant)
    if any(isinstance(term, Linear | Deadzone) for term in fields["disturbance"]):
        raise ScenarioError(
            "A disturbance must be bounded, and linear and deadzone terms grow with the "
            "state. Move them to the uncertainty, or into A."
        )
    if given["leader"] is None and (fields["protocol"].gamma or fields["protocol"].c2):
        raise ScenarioError(
            "protocol.gamma and protocol.c2 concern the leader's input, and there is no "
            "leader. Add one, or remove them."
        )
    return fields | {"protocol": _for_plant(fields["protocol"], plant)}


def _limit(value: Any, name: str, inputs: int) -> float | Array:
    limit = bounded_array(value, name)
    if limit.shape not in ((), (inputs,)):
        raise ScenarioError(
            f"{name} has shape {limit.shape}, but the plant has {inputs} input(s). Give one "
            "number, or one for each input. A limit holds for all agents and both signs."
        )
    check_sign(limit, name, positive=True)
    return limit if limit.size > 1 else limit.item()


def _section(value: Any, key: str) -> Any:
    kind = SECTIONS[key]
    if isinstance(value, kind):
        return value
    names = [field.name for field in dataclasses.fields(kind)]
    check_keys(value, f"[{key}]", names, required=["pinned"] if kind is Leader else [])
    return kind(**value)


def _with_gain_as_matrix(sampled: Sampled, plant: Plant) -> Sampled:
    gain, shape = sampled.gain, (plant.p, plant.n)
    if gain is None or gain.shape == shape:
        return sampled
    if np.atleast_2d(gain).shape != shape:
        raise ScenarioError(
            f"sampled.gain has shape {gain.shape}, and this plant needs {shape}: a row for each "
            "input, and a column for each state."
        )
    return dataclasses.replace(sampled, gain=gain.reshape(shape))


def _for_plant(protocol: Protocol, plant: Plant) -> Protocol:
    """`rho` bounds the user's f_i, and the law needs a bound on b_i f_i + M_i x."""
    if protocol.rho is None:
        return protocol
    split = plant.split if isinstance(plant, AgentPlants) else None
    scale, growth = (None, None) if split is None else (split.gains, split.growth)
    rho = dataclasses.replace(protocol.rho, scale=scale, growth=growth)
    return protocol if scale is protocol.rho.scale else dataclasses.replace(protocol, rho=rho)


def merged_changes(old: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a copy of the scenario with the fields `old`, as `replace` makes it."""
    if "formation" in changes:
        raise ScenarioError("In replace(), a formation is given as `offsets`.")
    for key in changes.keys() & old["protocol"]._fields():
        raise ScenarioError(f"{key} belongs to the protocol: use protocol={{{key!r}: ...}}.")
    check_keys(changes, "replace()", old)
    new = {**old, **changes}
    for key, update in changes.items():
        if key in SECTIONS and isinstance(update, Mapping) and old[key] is not None:
            rivals = {"P", "K", "gain_limit"}
            stale = rivals if rivals & set(update) else set()
            new[key] = {k: v for k, v in old[key]._fields().items() if k not in stale} | {**update}
    new["plant"] = as_plants(new["plant"])
    if new["plant"].B.shape != old["plant"].B.shape:
        new |= {key: None for key in ("state_names", "input_names") if key not in changes}
    return new
