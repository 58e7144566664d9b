"""The leaderboard as plain data, from which every table is drawn: its format and its ranks."""

import copy
import math
from collections.abc import Callable
from typing import Any

from consensus_gym.files import PathLike
from consensus_gym.stored import check_format, open_json

# Format 2 added the search and the ranks. Format 3 added our sampled protocol, rows of several
# seeds, and each bound's sense. Later keys are optional, so a reader must `get` them.
FORMAT = 3
Data = dict[str, Any]

# The kinds of row. The baseline is the cheapest PROTOCOL, all of which are the paper's.
NO_INPUT, PROTOCOL, SHIELDED_PROTOCOL = "open loop", "protocol", "shielded protocol"
SAMPLED, TUNED, LEARNED, SEED = "sampled", "tuned", "learned", "training seed"
YOURS, FLOOR, HOSTILE = "yours", "floor", "hostile"
# Shipped policies, not retrained, behind the shield with a budget and behind the sampled one.
PPO_WITH_BUDGET, GRADIENT_SHIELDED = "ppo+budget", "gradient+sampled"


def cost_of(row: Data) -> float:
    return row["cost"]["mean"]


def worst_of(row: Data) -> float:
    """The tail error of the search's case. Diverged cases have only a penalty, so they all tie."""
    return math.inf if row["worst_case"]["diverged"] else row["worst_case"]["tail_error"]


def worst_ordinary(row: Data) -> float:
    return math.inf if row["diverged"] else max(row["episodes"]["tail_error"])


def worst_found(row: Data) -> float:
    """The largest tail error of the ordinary episodes and of the search's case, if it has one."""
    return max(worst_ordinary(row), worst_of(row) if row["worst_case"] else 0.0)


def rank_among(row: Data, rivals: list[Data], score: Callable[[Data], float]) -> int:
    """From 1. Equal scores share a rank."""
    return 1 + sum(score(other) < score(row) for other in rivals)


def add_ranks(rows: dict[str, Data]) -> None:
    """Rank the policies that are known to be distributed."""
    ranked = [row for row in rows.values() if row["centralised"] is False and row["kind"] != SEED]

    def rank(key: str, rivals: list[Data], score: Callable[[Data], float]) -> None:
        for row in rows.values():
            row[key] = None
        for row in rivals:
            row[key] = rank_among(row, rivals, score)

    rank("rank_by_cost", ranked, cost_of)
    rank("rank_by_worst_case", [row for row in ranked if row["worst_case"]], worst_of)


def read_leaderboard(path: PathLike) -> Data:
    with open_json(path, "Give the leaderboard.json that `benchmark` wrote.") as leaderboard:
        return upgraded(leaderboard)


def upgraded(leaderboard: Data) -> Data:
    """A leaderboard of any format, with the keys that every row now has. None is unknown."""
    if check_format(leaderboard.get("format"), FORMAT, "This leaderboard") > 1:
        return leaderboard
    leaderboard = copy.deepcopy(leaderboard) | {"format": FORMAT, "control": None}
    for board in leaderboard["boards"]:
        board["search"] = None
        for row in board["policies"].values():
            row |= dict.fromkeys(("worst_case", "credit", "time_at_limit", "time_corrected"))
            row["centralised"] = _was_centralised(row)
        add_ranks(board["policies"])
    return leaderboard


def _was_centralised(row: Data) -> bool | None:
    if row["training"]:
        return not row["training"]["shared"]
    return None if row["kind"] == YOURS else row["kind"] == FLOOR


def split(leaderboard: Data) -> tuple[list[Data], list[Data]]:
    """The boards of the presets, and those of the unseen tasks."""
    boards = leaderboard["boards"]
    return [b for b in boards if not b["change"]], [b for b in boards if b["change"]]


def seed_groups(board: Data) -> dict[str, list[str]]:
    """The names of each learner's training seeds."""
    groups: dict[str, list[str]] = {}
    for name, row in board["policies"].items():
        if row["kind"] == SEED:
            groups.setdefault(name.rsplit(" seed ", 1)[0], []).append(name)
    return groups


def task_name(board: Data) -> str:
    return board["change"] or board["preset"]


def further_seeds(board: Data) -> dict[str, list[str]]:
    """The same, without a learner whose only seed is the shipped policy over again."""
    groups = seed_groups(board).items()
    return {key: names for key, names in groups if len(names) > 1 or key not in board["policies"]}
