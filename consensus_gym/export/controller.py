"""A controller's laws, its network and one episode, so that the file alone can be run."""

from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.certificates.amounts import at_most
from consensus_gym.certificates.applied import applied_notes
from consensus_gym.certificates.certificate import Certificate
from consensus_gym.certificates.covering import certificate_for
from consensus_gym.certificates.details import what_it_takes
from consensus_gym.certificates.wording import UNCONDITIONAL, only_if
from consensus_gym.errors import UsageError
from consensus_gym.export.writers import write_json, write_mat
from consensus_gym.notes import Note, codes_of, detail
from consensus_gym.policies.protocol import SampledPolicy
from consensus_gym.policies.resolve import policy_name, resolve
from consensus_gym.policies.saved import Saved, SavedPolicy
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario import features
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.simulation.observation import links_of
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.synthesis.estimator import estimator_of
from consensus_gym.synthesis.step import held_step
from consensus_gym.values import Array, as_seed

FORMAT = 3
SUFFIXES = (".mat", ".json")
HANDLES = features.CORE | features.LINKS | features.FOLLOW | features.SENSORS | features.MESSAGES
GUARANTEE = "guarantee"  # the code of the note that says what is proved
_SENSES = {
    "always": "",
    "samples": " at the samples",
    "mean square": " at the samples, on average over loss and noise, in the loop without a limit",
}


def describe(
    task: Scenario, policy: Any, control: str | None = None, seed: int = 0, episode: int = 0
) -> dict[str, Any]:
    """The content of an exported file, as nested dicts and lists of text, numbers and arrays.

    `policy` and `control` mean what they mean in `evaluate`. What does not apply has no key.
    """
    features.refuse_unhandled(task, HANDLES, "An exported controller")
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
    data |= _sensors(task) | _messages(task)
    if loop.user_law:
        raise _is_code(data["policy"])
    if loop.held and (loop.policy is not None or loop.law):
        data["held"] = _held(task, loop, data["policy"])
    if loop.feedback is not None:
        data["continuous"] = _law(loop.parameters(task), loop.feedback)
    elif loop.guard is not None:
        data["shield"] = _law(loop.parameters(task), loop.guard)
    certificate, notes = certificate_for(task, loop)
    if certificate is not None:
        data["certificate"] = _certificate(certificate)
        notes = [*_what_is_proved(certificate, loop), *certificate.notes]
    if isinstance(loop.law, BuiltInLaw) and loop.tuned is None:  # A certificate may have said it.
        notes += [note for note in applied_notes(task, loop.law, loop.held) if note not in notes]
    if not isinstance(task.graph, RandomGraphs):
        data |= _graphs(task, task.graphs)
    follows = any(law["follow"] for law in _sampled_laws(data))
    drawn, why_not = _episode(task, as_seed(seed), as_seed(episode, "The episode"), follows)
    notes += why_not
    data |= drawn | {"notes": notes, "note_codes": codes_of(notes)}
    return data | {"format": _lowest_format(task, data, follows)}


def save_controller(data: dict[str, Any], path: Path) -> None:
    """Write what `describe` gave: for MATLAB if the name says so, else as JSON."""
    if path.suffix.lower() == ".mat":
        write_mat(data, path, both_names=data["format"] <= 2 and not _sampled_laws(data))
    else:
        write_json(data, path)


def _sampled_laws(data: dict[str, Any]) -> list[dict[str, Any]]:
    laws = [data[key] for key in ("held", "shield") if key in data]
    return [law for law in laws if law["kind"] == "sampled"]


def _lowest_format(task: Scenario, data: dict[str, Any], follows: bool) -> int:
    """The lowest version whose reader, ignoring the keys that it lacks, runs the same loop."""
    if follows or task.sensors or task.messages:
        return FORMAT
    if _sampled_laws(data) or task.links.faults:
        return 2
    return 1


def _sensors(task: Scenario) -> dict[str, Any]:
    estimator = estimator_of(task)
    if estimator is None:
        return {}
    keys = ("C", "error", "noise", "transition", "drive", "gain", "inverse", "middle")
    return {"sensors": {key: getattr(estimator, key) for key in keys}}


def _messages(task: Scenario) -> dict[str, Any]:
    if task.messages is None:
        return {}
    carry = np.eye(task.plant.n)
    if task.messages.predict:
        carry, _ = held_step(task.plant.A, task.plant.B, task.dt)
    return {"messages": task.messages._fields() | {"carry": carry}}


def _certificate(certificate: Certificate) -> dict[str, Any]:
    keys = ["guaranteed", "rate", "guaranteed_tail", "force", "attained", "settled_input"]
    keys += ["errors", "least_gap", "peak_errors", "peak_least_gap", "peak_input"]
    return _finite({key: getattr(certificate, key) for key in keys}) | {
        "sense": certificate.sense,
        "takes": what_it_takes(certificate),
        "conditions": list(certificate.conditions),
    }


def _what_is_proved(certificate: Certificate, loop: ClosedLoop) -> list[str]:
    """A file outlives the screen that showed its certificate, so it says what is proved."""
    assert certificate.guaranteed is not None  # Only a valid certificate covers a loop.
    bound = at_most(certificate.guaranteed)
    claim = f"Proved: the squared error settles below {bound}{_SENSES[certificate.sense]}."
    condition = only_if(certificate.conditions) or f"That {UNCONDITIONAL}."
    notes: list[str] = [Note(f"{claim} {condition}", code=GUARANTEE)]
    if certificate.force is not None:
        assumed = f"It assumes forces of at most {certificate.force:.4g}."
        notes.append(detail(assumed, code="guarantee-force"))
    if loop.feedback is not None:
        instead = "--control shielded-sampled" if loop.held else "--policy sampled"
        continuous = (
            "This law acts in continuous time. No sampled copy is covered, however fast: for "
            f"hardware, export with {instead}."
        )
        notes.append(Note(continuous, code="exported-continuous"))
    return notes


def _held(task: Scenario, loop: ClosedLoop, name: str) -> dict[str, Any]:
    if isinstance(loop.policy, SavedPolicy):
        return _network(loop.policy.saved)
    if isinstance(loop.policy, SampledPolicy):
        return _law(loop.policy.scenario, loop.policy.law) | {"as_policy": True}
    if isinstance(loop.law, BuiltInLaw):
        return _law(loop.policy.scenario if loop.policy else loop.parameters(task), loop.law)
    raise _is_code(name)


def _is_code(name: str) -> UsageError:
    return UsageError(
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
    network = {
        "kind": "network",
        **{key: saved.metadata[key] for key in ("observation", "shared", "odd", "output")},
        **{key: getattr(saved.features, key) for key in ("scale", "low", "high", "mirror")},
        "history": np.array(saved.features.history, dtype=float),
        "weights": [weights for weights, _ in saved.layers],
        "biases": [bias for _, bias in saved.layers],
    }
    return network | {"parity": saved.parity} if saved.chosen else network


def _graphs(task: Scenario, graphs: Sequence[Graph]) -> dict[str, Any]:
    return {"graphs": [_links(task, graph) for graph in graphs], "dwell_steps": task.dwell_steps}


def _links(task: Scenario, graph: Graph) -> Array:
    """Rows [i, j, a_ij], in which i hears j. The leader is j = N."""
    links = graph.adjacency.tocoo()
    pinned = np.reshape([(i, task.agents, task.pinning[i]) for i in task.pins], (-1, 3))
    return np.vstack([np.column_stack([links.row, links.col, links.data]), pinned])


def _episode(
    task: Scenario, seed: int, number: int, follows: bool
) -> tuple[dict[str, Any], list[str]]:
    """The keys that hold the episode; or none, and a note that says why."""
    if any(channel.functions for channel in task.channels.values()):
        why_not = (
            "The file holds no episode, because the scenario has Python functions. To get one, "
            "state the forces as terms, such as cg.Sine."
        )
        return {}, [Note(why_not, code="exported-no-episode")]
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
    if task.links.noise and follows:
        episode["push_noise"] = simulator.push_draws()
    if task.sensors is not None:
        episode["reading_errors"] = simulator.sensor_draws()
    for name, channel in task.channels.items():
        episode[name.replace(".", "_")] = [
            {"kind": term.kind} | {key: drawn[f"{name}[{k}].{key}"] for key in ranges}
            for k, (term, ranges) in enumerate(channel.terms)
        ]
    graphs = _graphs(task, [simulator.graph()]) if simulator.fresh_graphs else {}
    return graphs | {"episode": episode}, []
