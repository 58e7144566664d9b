"""Who is on a board: the protocols, the shipped policies, their training seeds, and a user's."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from consensus_gym.benchmark.tasks import Task
from consensus_gym.errors import UsageError
from consensus_gym.policies.controller import Controller
from consensus_gym.policies.resolve import (
    OPEN_LOOP,
    default_policies,
    resolve,
)
from consensus_gym.policies.saved import SavedPolicy
from consensus_gym.policies.shipped import shipped_policies
from consensus_gym.protocols.loop import ClosedLoop

TUNED = "tuned"


class Entry(NamedTuple):
    """`kind` is "open loop", "protocol", "tuned", "learned", "training seed" or "yours"."""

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
    task: Task, own: Sequence[str], runs: Path | None
) -> tuple[list[Entry], dict[str, str]]:
    """The task's entries, and for each policy that does not fit it, the reason."""
    scenario, entries, misfits = task.scenario, [], {}
    for name in default_policies(scenario):
        # A protocol's plain name always means the held one here, whatever the task's mode.
        loop = resolve(Controller(name, control="direct"), scenario)
        entries.append(Entry(name, "open loop" if name == OPEN_LOOP else "protocol", loop))
    others = [
        (name, TUNED if name == TUNED else "learned", name) for name in shipped_policies(scenario)
    ]
    if runs is not None and not task.change:
        others += [(name, "training seed", str(f)) for name, f in seed_files(runs, scenario.name)]
    others += [(name, "yours", name) for name in own]
    for name, kind, source in others:
        try:
            if name not in (entry.name for entry in entries):
                entries.append(Entry(name, kind, resolve(source, scenario)))
        except UsageError as error:
            if kind != "yours" and not task.change:
                raise
            misfits[name] = str(error)
    return entries, misfits


def seed_files(runs: Path, preset: str) -> list[tuple[str, Path]]:
    """The files PRESET/NAME-seedK.npz in `runs`, by their name on the board."""
    found = []
    for path in (runs / preset).glob("*.npz"):
        if match := re.fullmatch(r"(.+)-seed(\d+)", path.stem):
            found.append((match[1], int(match[2]), path))
    return [(f"{name} seed {seed}", path) for name, seed, path in sorted(found)]
