"""What the benchmark runs: its tasks, and who is on each task's board."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from consensus_gym.benchmark import data
from consensus_gym.benchmark.floors import FLOORS
from consensus_gym.errors import UsageError
from consensus_gym.evaluation.names import seed_loops, unused_name
from consensus_gym.policies.controller import Controller
from consensus_gym.policies.resolve import OPEN_LOOP, default_policies, resolve
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.policies.shipped import shipped_policies
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.names import PROTOCOLS
from consensus_gym.scenario.draws import Uniform
from consensus_gym.scenario.file import load_scenario, preset_names, title_of
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.terms import Constant, Linear
from consensus_gym.scenario.topology import RandomGraphs

HOME = "MassSpring-v0"
# A user's policy could have these names before the board did, so ours give way.
_YIELDING = (data.SAMPLED, data.GRADIENT_SHIELDED)


class BenchmarkTask(NamedTuple):
    """What one board scores its policies on.

    For an unseen task, `name` is its preset's and `change` says how it differs from that.
    """

    name: str
    scenario: Scenario
    episodes: int
    change: str = ""


def tasks_of(sources: Sequence[str], episodes: int, unseen: bool = True) -> list[BenchmarkTask]:
    """The tasks of these presets and scenario files, or by default of every preset."""
    sources = sources or sorted(preset_names(), key=lambda name: "MassSpring" not in name)
    tasks: dict[str, BenchmarkTask] = {}
    for scenario in map(load_scenario, dict.fromkeys(sources)):
        name = unused_name(title_of(scenario), tasks)
        tasks[name] = BenchmarkTask(name, scenario, episodes)
    return [*tasks.values(), *(_unseen(episodes) if unseen and HOME in sources else [])]


def _unseen(episodes: int) -> list[BenchmarkTask]:
    """Changes to one preset that no policy was made for."""
    home = load_scenario(HOME)

    def task(change: str, fewer: int = 1, **changes: Any) -> BenchmarkTask:
        # The name stays, and with it the shipped policies.
        count = max(episodes // fewer, min(episodes, 2))
        return BenchmarkTask(HOME, home.replace(**changes), count, change)

    # Every controller keeps the bounds that it was made for, so no certificate holds.
    believed = {"d": 0.0, "e": 5.0}
    stiff = Linear(Uniform([[-10.0, 0.0]], [[-5.0, 0.0]]))
    pushed = [*home.uncertainty, Constant(Uniform(-3.0, 3.0))]
    return [
        task("a path of 6", graph=Graph.generate("path", 6)),
        task("a star of 6", graph=Graph.generate("star", 6)),
        task("a new random graph of 6 in each episode", graph=RandomGraphs(6, degree=3)),
        task("a ring of 60", 5, graph=Graph.generate("ring", 60)),
        task("60 agents, random, mean degree 4", 5, graph=Graph.generate("random", 60, degree=4)),
        task(
            "600 agents, random, mean degree 4", 20, graph=Graph.generate("random", 600, degree=4)
        ),
        task("springs of 5 to 10 N/m, not 0.5 to 5", uncertainty=stiff, protocol=believed),
        task("unknown constant forces of up to 3 N", uncertainty=pushed, protocol=believed),
    ]


class Entry(NamedTuple):
    """A policy on a board, with a loop for each of its seeds. `data` lists the kinds."""

    name: str
    kind: str
    loops: list[ClosedLoop]

    @property
    def training(self) -> dict[str, Any] | None:
        """How a saved policy was trained."""
        policy = self.loops[0].policy
        if not isinstance(policy, SavedPolicy) or len(self.loops) > 1:
            return None
        keys = ("algorithm", "seed", "steps", "shared", "warm_start", "warm_start_cost")
        steps, costs = policy.saved.curve
        curve = {"steps": steps, "validation_cost": costs}
        return {key: policy.metadata.get(key) for key in keys} | {"curve": curve}


def entries_of(
    task: BenchmarkTask, own: Mapping[str, Any], runs: Path | None, control: str | None
) -> tuple[list[Entry], dict[str, str]]:
    """The task's entries, and for each policy that does not fit it, the reason."""
    ours = {name: (kind, source, mode) for name, kind, source, mode in _ours(task, runs, control)}
    for name, source in own.items():
        taken = name in ours and source not in (name, ours[name][1])
        if taken and name in _YIELDING:
            ours[unused_name(name, [*ours, *own])] = ours.pop(name)
        elif taken or name in FLOORS:
            raise UsageError(
                f"The leaderboard has a row named {name!r} already. Give yours another name, as "
                "in --policy mine=SOURCE."
            )
    yours = {
        name: (data.YOURS, source, control) for name, source in own.items() if name not in ours
    }
    entries, misfits = [], {}
    for name, (kind, source, mode) in (ours | yours).items():
        try:
            loops = seed_loops(name, source, task.scenario, mode)
        except UsageError as error:
            misfits[name] = str(error)
            continue
        shielded = kind == data.PROTOCOL and loops[0].guard
        entries.append(Entry(name, data.SHIELDED_PROTOCOL if shielded else kind, loops))
    return entries, misfits


def _ours(
    task: BenchmarkTask, runs: Path | None, control: str | None
) -> Iterator[tuple[str, str, Any, str | None]]:
    """The name, kind, source and offered control mode of each row that every run has."""
    scenario, shipped = task.scenario, shipped_policies(task.scenario)
    for name in default_policies(scenario):
        kind = data.NO_INPUT if name == OPEN_LOOP else data.PROTOCOL
        yield name, kind, name, control if name in PROTOCOLS else None
        # The baseline is the best of every form of a protocol, whatever its plain name means here.
        if name in PROTOCOLS and not _means_held(name, task, control):
            yield f"{name}-held", kind, Controller(name, control="direct"), None
    for name in shipped:
        yield name, data.TUNED if name == data.TUNED else data.LEARNED, name, control
    if task.change:
        return
    if ClosedLoop.of(scenario).direct:
        yield data.SAMPLED, data.SAMPLED, data.SAMPLED, control
        if "gradient" in shipped:
            shielded = Controller("gradient", control="shielded-sampled")
            yield data.GRADIENT_SHIELDED, data.LEARNED, shielded, None
    if scenario.name == HOME:
        yield data.PPO_WITH_BUDGET, data.LEARNED, Controller("ppo", control="shielded-budget"), None
    for name, path in seed_files(runs, scenario.name) if runs else ():
        yield name, data.SEED, str(path), control


def _means_held(name: str, task: BenchmarkTask, control: str | None) -> bool:
    try:
        return resolve(name, task.scenario, control).held_protocol is not None
    except UsageError:
        return False


def seed_files(runs: Path, preset: str) -> list[tuple[str, Path]]:
    """The files PRESET/NAME-seedK.npz in `runs`, by their name on the board."""
    found = []
    for path in (runs / preset).glob("*.npz"):
        if match := re.fullmatch(r"(.+)-seed(\d+)", path.stem):
            found.append((match[1], int(match[2]), path))
    return [(f"{name} seed {seed}", path) for name, seed, path in sorted(found)]
