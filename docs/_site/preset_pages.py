"""A page for each preset, in which every number is read from the preset itself."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import gymnasium as gym
import numpy as np
from PIL import Image

import consensus_gym as cg
from consensus_gym.evaluation.table import bound_cell
from consensus_gym.policies.shipped import shipped_policies
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.static import STATIC
from consensus_gym.simulation.observation import observation_spec
from consensus_gym.synthesis.constants import constants_of

PRESETS = Path(cg.__file__).parent / "presets"
PAGE = """\
# {task.name}

{task.description}.

![The end of one episode of {task.name}]({task.name}.png)

One episode under the {protocol} protocol, in the control mode `{task.control}`.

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

where $\\mathrm{{err}}$ holds each agent's distance from {reference}, and $u$ the inputs. An episode
ends after {task.steps} steps, or
[sooner if it diverges](../reference/environments.md#start-and-end).

## The scenario file

This file is the whole definition. Copy it to start [a task of your own](../reference/scenarios.md).

```toml
{source}```
"""


def write_presets(folder: Path) -> None:
    tasks = [cg.load_scenario(name) for name in cg.preset_names()]
    for task in tasks:
        env = gym.make(f"consensus_gym/{task.name}", render_mode="rgb_array")
        protocol = _draw(task, env, folder / f"{task.name}.png")
        (folder / f"{task.name}.md").write_text(_page(task, env, protocol), encoding="utf-8")
    rows = [
        (f"[{task.name}]({task.name}.md)", task.description, f"{constants_of(task).target:.3g}")
        for task in tasks
    ]
    overview = _table(["preset", "task", "target"], rows)
    (folder / "_overview.md").write_text(overview, encoding="utf-8")


def _draw(task: cg.Scenario, env: gym.Env, path: Path) -> str:
    """Save the last frame of an episode, and return the name of the protocol that ran."""
    protocol = (ClosedLoop.of(task).residual_of or STATIC).name
    policy, state, over = cg.make_policy(protocol, env), None, False
    observation, _ = env.reset(seed=0)
    while not over:
        action, state = policy.predict(observation, state)
        observation, _, terminated, truncated, _ = env.step(action)
        over = terminated or truncated
    Image.fromarray(np.asarray(env.render())).save(path)
    return protocol


def _page(task: cg.Scenario, env: gym.Env, protocol: str) -> str:
    added = ClosedLoop.of(task).residual_of
    becomes = f"added to the {added.name} protocol's input" if added else "the agent's input"
    limits = zip(task.input_labels, task.action_limits, strict=True)
    return PAGE.format(
        task=task,
        protocol=protocol,
        facts=_facts(task),
        states=_states(task),
        size=observation_spec(task, "local").size,
        offsets="" if task.offsets is None else ", less their offsets in the formation",
        observation=_observation(task),
        action_text=f"Each entry lies in [−1, 1]. Scaled as below, it is {becomes} for one step.",
        action=_table(
            ["index", "input", "at action 1"],
            [(k, label, f"{limit:g}") for k, (label, limit) in enumerate(limits)],
        ),
        observation_shape=env.observation_space.shape,
        action_shape=env.action_space.shape,
        reference=("the leader" if task.leader else "the agents' mean")
        + ("" if task.offsets is None else ", less its offset"),
        source=(PRESETS / f"{task.name}.toml").read_text(encoding="utf-8"),
    )


def _facts(task: cg.Scenario) -> str:
    certificate = cg.certify(task, "static")
    proof = (
        "which the static protocol guarantees in continuous time, in the limit"
        if certificate.valid
        else "which the static protocol would guarantee on the ideal network"
    )
    rows = {
        "agents": f"{task.agents}{' and a leader' if task.leader else ''}",
        "episode": f"{task.duration:g} s, in steps of {task.dt:g} s",
        "control mode": f"`{task.control}`",
        "target": rf"$\lVert \mathrm{{err}} \rVert^2 \le {certificate.target:.3g}$, {proof}",
        "shipped policies": ", ".join(f"`{name}`" for name in shipped_policies(task)),
    }
    if ClosedLoop.of(task).direct:
        rows["proved of `sampled`"] = _proved(task, "sampled")
        rows["of any policy under `shielded-sampled`"] = _proved(task, "shielded-sampled")
    return _table(["at a glance", ""], rows.items())


def _proved(task: cg.Scenario, law: str) -> str:
    """A limit, with the force that it assumes, the time that it takes and the input."""
    proof, limit = cg.certify(task, law), np.minimum(task.action_limits, task.input_limits)
    if not proof.valid:
        return "nothing"
    need = "its root mean square" if proof.sense == "mean square" else "it"
    return (
        f"a squared error of at most {bound_cell(proof.guaranteed, proof.sense)} in the limit, and "
        f"{bound_cell(proof.guaranteed_tail, proof.sense)} in an episode's last quarter, for "
        f"forces up to {proof.force:.3g} and [no clipped input](../how-to/sampling-period.md). "
        f"Once the input has settled, {need} can reach {np.max(proof.settled_input / limit):.0%} "
        "of the actuator's limit."
    )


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
