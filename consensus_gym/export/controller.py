"""A controller's laws, its network and one episode, so that the file alone can be run."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from consensus_gym.certificates.applied import applied_notes
from consensus_gym.certificates.certificate import Certificate
from consensus_gym.certificates.covering import certificate_for
from consensus_gym.certificates.summary import WHERE, what_it_takes
from consensus_gym.errors import UsageError
from consensus_gym.policies.resolve import policy_name, resolve
from consensus_gym.policies.saved import Saved, SavedPolicy
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.reports import three_digits
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.simulation.observation import links_of
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.values import Array, as_seed

FORMAT = 2


def describe(
    task: Scenario, policy: Any, control: str | None = None, seed: int = 0, episode: int = 0
) -> dict[str, Any]:
    """The content of an exported file, as nested dicts and lists of text, numbers and arrays.

    `policy` and `control` mean what they mean in `evaluate`. What does not apply has no key.
    """
    loop = resolve(policy, task, control)
    data: dict[str, Any] = {
        "format": FORMAT,
        "version": version("consensus-gym"),
        "scenario": task.name,
        "policy": policy_name(policy),
        "control": loop.control,
        "state_names": list(task.state_labels),
        "input_names": list(task.input_labels),
        "agent_names": [str(label) for label in task.graphs[0].labels],
        "dt": task.dt,
        "A": task.plant.A,
        "B": task.plant.B,
        "offsets": task.formation,
        "action_limit": task.action_limits,
    }
    if task.input_limit is not None:
        data["input_limit"] = task.input_limits
    data["links"] = task.links._fields() | {"delay_steps": task.delay_steps}
    if loop.held and (loop.policy is not None or loop.law):
        data["held"] = _held(task, loop, data["policy"])
    if loop.feedback is not None:
        data["continuous"] = _law(loop.parameters(task), loop.feedback)
    elif loop.guard is not None:
        data["shield"] = _law(loop.parameters(task), loop.guard)
    certificate, notes = certificate_for(task, loop)
    if certificate is not None:
        data["certificate"] = _certificate(certificate)
        notes = [*_conditions(data["certificate"]), *certificate.notes]
    if isinstance(loop.law, BuiltInLaw) and loop.tuned is None:  # A certificate may have said it.
        notes += [note for note in applied_notes(task, loop.law, loop.held) if note not in notes]
    if not isinstance(task.graph, RandomGraphs):
        data |= _graphs(task, task.graphs)
    drawn, why_not = _episode(task, as_seed(seed), as_seed(episode, "The episode"))
    return data | drawn | {"notes": notes + why_not}


def _certificate(certificate: Certificate) -> dict[str, Any]:
    keys = ("guaranteed", "rate", "guaranteed_tail", "force", "attained", "settled_input")
    known = _finite({key: getattr(certificate, key) for key in keys})
    return known | {"sense": certificate.sense, "takes": what_it_takes(certificate)}


def _conditions(certificate: dict[str, Any]) -> list[str]:
    """A file outlives the screen that showed its certificate, so it says what the limit takes."""
    limit, where = three_digits(certificate["guaranteed"]), WHERE[certificate["sense"]]
    takes = (f"{what.capitalize()}: {text}." for what, text in certificate["takes"].items())
    force = f" It assumes ‖f_i‖ ≤ {certificate['force']:.4g}." if "force" in certificate else ""
    return [f"Guaranteed: ‖err‖² ≤ {limit} in the limit{where}.{force}", *takes]


def _held(task: Scenario, loop: ClosedLoop, name: str) -> dict[str, Any]:
    if isinstance(loop.policy, SavedPolicy):
        return _network(loop.policy.saved)
    if isinstance(loop.law, BuiltInLaw):
        return _law(loop.policy.scenario if loop.policy else loop.parameters(task), loop.law)
    raise UsageError(
        f"{name!r} is code, and only numbers can be exported.",
        remedy="Name a protocol, 'tuned', or a policy that `train` saved.",
    )


def _law(scenario: Scenario, law: BuiltInLaw) -> dict[str, Any]:
    if law.reads_state(scenario):
        raise UsageError(
            "This law calls the function protocol.rho, and only numbers can be exported.",
            remedy="State protocol.d and protocol.e in its place.",
        )
    data: dict[str, Any] = {"kind": law.kind, "name": law.name} | law.parameters(scenario)
    for name, state in law.states.items():
        first = data[state.first] if isinstance(state.first, str) else state.first
        data.setdefault("states", {})[name] = _finite({"first": first, "lowest": state.lowest})
    return data


def _finite(values: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in values.items() if v is not None and np.isfinite(v).all()}


def _network(saved: Saved) -> dict[str, Any]:
    features = saved.features
    return {
        "kind": "network",
        **{key: saved.metadata[key] for key in ("observation", "shared", "odd", "output")},
        **{key: getattr(features, key) for key in ("scale", "low", "high", "mirror")},
        "history": np.array(features.history, dtype=float),
        "weights": [weights for weights, _ in saved.layers],
        "biases": [bias for _, bias in saved.layers],
    }


def _graphs(task: Scenario, graphs: Sequence[Graph]) -> dict[str, Any]:
    return {"graphs": [_links(task, graph) for graph in graphs], "dwell_steps": task.dwell_steps}


def _links(task: Scenario, graph: Graph) -> Array:
    """Rows [i, j, a_ij], in which i hears j. The leader is j = N."""
    links = graph.adjacency.tocoo()
    pinned = np.reshape([(i, task.agents, task.pinning[i]) for i in task.pins], (-1, 3))
    return np.vstack([np.column_stack([links.row, links.col, links.data]), pinned])


def _episode(task: Scenario, seed: int, number: int) -> tuple[dict[str, Any], list[str]]:
    """The keys that hold the episode; or none, and a note that says why."""
    if any(channel.functions for channel in task.channels.values()):
        return {}, ["The file holds no episode, because the scenario has Python functions."]
    simulator = Simulator(task, 1, ClosedLoop())
    simulator.reset(0, seed, number)
    drawn = {name: span.low for name, span in task.ranges.items()}
    drawn |= {name: rows[0] for name, rows in simulator.drawn().items()}
    episode = {
        # As text, since a double cannot hold every seed.
        "name": f"seed {seed}, episode {number}",
        "steps": task.steps,
        "states": drawn["initial"],
        "input_gain": drawn["input_gain"],
    }
    if task.leader is not None:
        episode["leader"] = drawn["leader.state"][0]
    if task.unmatched is not None:
        episode["extra_A"], episode["extra_B"] = task.unmatched
    if task.links.loss or task.links.noise:
        episode["links"] = links_of(task, simulator.graph()).astype(float)
        episode["arrived"], episode["noise"] = simulator.link_draws()
    for name, channel in task.channels.items():
        episode[name.replace(".", "_")] = [
            {"kind": term.kind} | {key: drawn[f"{name}[{k}].{key}"] for key in ranges}
            for k, (term, ranges) in enumerate(channel.terms)
        ]
    graphs = _graphs(task, [simulator.graph()]) if simulator.fresh_graphs else {}
    return graphs | {"episode": episode}, []
