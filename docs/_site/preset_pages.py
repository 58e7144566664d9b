"""A page for each preset, in which every number is read from the preset itself."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import gymnasium as gym
import numpy as np

import consensus_gym as cg
from consensus_gym.certificates.amounts import at_least, at_most
from consensus_gym.certificates.gaps import places_of
from consensus_gym.certificates.wording import UNCONDITIONAL, only_if
from consensus_gym.evaluation.run import run_episode
from consensus_gym.pictures.frame import draw_frame
from consensus_gym.pictures.gif import caption_of, film_of
from consensus_gym.policies.resolve import resolve
from consensus_gym.policies.shipped import shipped_policies
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.simulation.observation import observation_spec
from consensus_gym.synthesis.constants import constants_of

PRESETS = Path(cg.__file__).parent / "presets"
PAGE = """\
# {task.name}

{task.description}.

![A moment of one episode of {task.name}]({task.name}.png)

One episode under the {protocol} protocol, half way through.

```python
import gymnasium as gym
import consensus_gym as cg

env = gym.make("consensus_gym/{task.name}")  # one policy for the whole network
env = cg.parallel_env("{task.name}")  # PettingZoo: one for each agent
```

{facts}

Its scores are on <a href="../leaderboard.html#{task.name}">the leaderboard</a>.

## State and start

Each agent has these states, $x_i$. An episode draws their first values from these ranges.

{states}

## Observation

An agent sees {size} numbers. Its *disagreement* is the sum of its differences from the neighbours
that it hears{offsets}. [Other observations](../reference/environments.md#observation) add to these.
{knowledge}
{observation}

## Action

{action_text}

{action}

In Gymnasium the spaces hold all agents, one after another: the observation has shape
`{observation_shape}` and the action `{action_shape}`.

## Reward and end

A step's reward is minus its share of the episode's cost,

$$\\frac{{1}}{{{task.agents}}} \\int_0^{{{task.duration:g}}} \\lVert \\mathrm{{err}} \\rVert^2
+ {task.effort_weight:g}\\, \\lVert u \\rVert^2 \\, dt,$$

where $\\mathrm{{err}}$ holds each agent's distance from {reference}, and $u$ the inputs.{price}
An episode ends after {task.steps} steps, or
[sooner if it diverges](../reference/environments.md#start-and-end).

## The scenario file

This file is the whole definition. Copy it to start [a task of your own](../reference/scenarios.md).

```toml
{source}```
"""


def write_presets(folder: Path) -> None:
    tasks = [cg.load_scenario(name) for name in cg.preset_names()]
    for task in tasks:
        env = gym.make(f"consensus_gym/{task.name}")
        protocol = _draw(task, folder / f"{task.name}.png")
        (folder / f"{task.name}.md").write_text(_page(task, env, protocol), encoding="utf-8")
    rows = [
        (f"[{task.name}]({task.name}.md)", task.description, f"{constants_of(task).target:.3g}")
        for task in tasks
    ]
    overview = _table(["preset", "task", "target"], rows)
    (folder / "_overview.md").write_text(overview, encoding="utf-8")


def _draw(task: cg.Scenario, path: Path) -> str:
    """Save the middle frame of an episode, and return the name of the protocol that ran."""
    added = ClosedLoop.of(task).residual_of
    protocol = added.name if added else "sampled"
    run = run_episode(task, resolve(protocol, task), protocol, 0, 0)
    draw_frame(task, film_of(run, caption_of(run))(task.steps // 2)).save(path)
    return protocol


def _knowledge(task: cg.Scenario) -> str:
    """What the sensors and the messages make of the observation."""
    sentences = []
    if task.sensors is not None:
        sentences.append("An agent does not know its state, but estimates it from its sensors.")
    if task.messages is not None:
        sentences.append(
            "It sends a message only when its neighbours' picture of it has drifted by more than "
            f"a threshold of {task.messages.threshold:g}, and the disagreement compares those "
            'pictures. `info["messages"]` is the share of the senders that spoke in the step.'
        )
    return f"\n{' '.join(sentences)}\n" if sentences else ""


def _page(task: cg.Scenario, env: gym.Env, protocol: str) -> str:
    added = ClosedLoop.of(task).residual_of
    becomes = f"added to the {added.name} protocol's input" if added else "the agent's input"
    limits = zip(task.input_labels, task.action_limits, strict=True)
    actions = [(k, label, f"{limit:g}") for k, (label, limit) in enumerate(limits)]
    price = ""
    if task.messages is not None and task.messages.chosen:
        actions.append((len(actions), "its next threshold", f"{task.messages.threshold:g}"))
    if task.messages is not None and task.messages.price:
        price = f" Each message adds {task.messages.price / task.agents:.3g}."
    return PAGE.format(
        task=task,
        protocol=protocol,
        facts=_facts(task),
        states=_states(task),
        size=observation_spec(task, "local").size,
        offsets="" if task.offsets is None else ", less their offsets in the formation",
        observation=_observation(task),
        action_text=f"Each entry lies in [−1, 1]. Scaled as below, it is {becomes} for one step.",
        action=_table(["index", "input", "at action 1"], actions),
        knowledge=_knowledge(task),
        price=price,
        observation_shape=env.observation_space.shape,
        action_shape=env.action_space.shape,
        reference=("the leader" if task.leader else "the agents' mean")
        + ("" if task.offsets is None else ", less its offset"),
        source=(PRESETS / f"{task.name}.toml").read_text(encoding="utf-8"),
    )


def _facts(task: cg.Scenario) -> str:
    certificate = cg.certify(task, "static")
    target = rf"$\lVert \mathrm{{err}} \rVert^2 \le {certificate.target:.3g}$"
    if task.target is None and certificate.valid:
        target += ", which the static protocol settles below in continuous time"
    elif task.target is None:
        target += ", which the static protocol would settle below on the ideal network"
    rows = {
        "agents": f"{task.agents}{' and a leader' if task.leader else ''}",
        "episode": f"{task.duration:g} s, in steps of {task.dt:g} s",
        "control mode": f"`{task.control}`",
        "target": target,
        "shipped policies": ", ".join(f"`{name}`" for name in shipped_policies(task)),
    }
    if ClosedLoop.of(task).direct:
        rows["proved of `sampled`"] = _proved(task, "sampled")
        rows["of any policy under `shielded-sampled`"] = _proved(task, "shielded-sampled")
    return _table(["at a glance", ""], rows.items())


def _proved(task: cg.Scenario, law: str) -> str:
    """The bound on the squared error, the least gap if one is proved, and their conditions."""
    proof = cg.certify(task, law)
    if not proof.valid:
        return "Nothing."
    claim = f"The squared error settles below {at_most(proof.guaranteed)}"
    if proof.sense == "mean square":
        claim += ", on average over lost messages and noise"
    sentences = [f"{claim}."]
    if proof.peak_least_gap and (places := places_of(task)):
        gap = at_least(proof.peak_least_gap, places.unit)
        members = "followers" if task.leader and not places.with_leader else "agents"
        sentences.append(f"No two {members} ever come within {gap}.")
    sentences.append(only_if(proof.conditions) or f"This {UNCONDITIONAL}.")
    return " ".join(sentences)


def _states(task: cg.Scenario) -> str:
    low, high = task.initial_range.low, task.initial_range.high
    if task.offsets is not None:
        low, high = low - task.formation, high - task.formation
    rows = [
        (k, label, _span(low[:, k].min(), high[:, k].max()))
        for k, label in enumerate(task.state_labels)
    ]
    start = "start" if task.offsets is None else "start, less the agent's offset"
    return _table(["index", "state", start], rows)


def _span(low: float, high: float) -> str:
    return (f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}").replace("-", "−")


def _observation(task: cg.Scenario) -> str:
    spec = observation_spec(task, "local")
    fields = cg.observation_fields(np.arange(spec.size), task.plant.n)
    rows = [
        (index, "`disagreement`", f"in {label}")
        for index, label in zip(fields.disagreement, task.state_labels, strict=True)
    ]
    rows.append(
        (fields.state_norm, "`state_norm`", r"the size of its own state, $\lVert x_i \rVert$")
    )
    rows.append((fields.degree, "`degree`", "the total weight of the messages that it uses"))
    return _table(["index", "field", "meaning"], rows)


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
