"""Who is on a board: the protocols, the shipped policies, their training seeds, and a user's."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from consensus_gym.benchmark.clairvoyant import FLOORS
from consensus_gym.benchmark.stored import (
    LEARNED,
    NO_INPUT,
    PROTOCOL,
    SEED,
    SHIELDED_PROTOCOL,
    TUNED,
    YOURS,
)
from consensus_gym.benchmark.tasks import HOME, BenchmarkTask
from consensus_gym.errors import UsageError
from consensus_gym.policies.controller import Controller
from consensus_gym.policies.resolve import OPEN_LOOP, default_policies, resolve
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.policies.shipped import shipped_policies
from consensus_gym.protocols.budget import BUDGET
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.names import PROTOCOLS

# The shipped `ppo`, not retrained, behind the shield with a budget.
PPO_WITH_BUDGET = "ppo+budget"


class Entry(NamedTuple):
    """A policy on a board. `stored` lists the kinds."""

    name: str
    kind: str
    loop: ClosedLoop

    @property
    def training(self) -> dict[str, Any] | None:
        """How a saved policy was trained."""
        policy = self.loop.policy
        if not isinstance(policy, SavedPolicy):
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
        if name in FLOORS or (name in ours and source not in (name, ours[name][1])):
            raise UsageError(
                f"The leaderboard has a row named {name!r} already. Give yours another name, as "
                "in --policy mine=SOURCE."
            )
    yours = {name: (YOURS, source, control) for name, source in own.items() if name not in ours}
    entries, misfits = [], {}
    for name, (kind, source, mode) in (ours | yours).items():
        try:
            loop = resolve(source, task.scenario, mode)
        except UsageError as error:
            misfits[name] = str(error)
            continue
        entries.append(
            Entry(name, SHIELDED_PROTOCOL if kind == PROTOCOL and loop.guard else kind, loop)
        )
    return entries, misfits


def _ours(
    task: BenchmarkTask, runs: Path | None, control: str | None
) -> Iterator[tuple[str, str, Any, str | None]]:
    """The name, kind, source and offered control mode of each row that every run has."""
    scenario = task.scenario
    for name in default_policies(scenario):
        kind = NO_INPUT if name == OPEN_LOOP else PROTOCOL
        yield name, kind, name, control if name in PROTOCOLS else None
        # The baseline is the best of every form of a protocol, whatever its plain name means here.
        if name in PROTOCOLS and not _means_held(name, task, control):
            yield f"{name}-held", kind, Controller(name, control="direct"), None
    for name in shipped_policies(scenario):
        yield name, TUNED if name == TUNED else LEARNED, name, control
    if task.change:
        return
    if scenario.name == HOME:
        yield PPO_WITH_BUDGET, LEARNED, Controller("ppo", control=BUDGET.name), None
    for name, path in seed_files(runs, scenario.name) if runs else ():
        yield name, SEED, str(path), control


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
