"""The tables of a leaderboard: two rankings for each task, and two summaries over the tasks."""

import math
import re
from collections.abc import Callable

from consensus_gym.benchmark import cells
from consensus_gym.benchmark.blocks import Cell, Table
from consensus_gym.benchmark.cells import BLANK, GUARANTEED, OFF_TARGET
from consensus_gym.benchmark.stored import (
    FLOOR,
    LEARNED,
    PROTOCOL,
    SEED,
    TUNED,
    YOURS,
    Data,
    cost_of,
    worst_of,
)
from consensus_gym.worst_case.result import ONLY_FOUND

Columns = dict[str, Callable[[Data], Cell]]
_GROUPS = {False: "", True: "centralised, not ranked", None: "perhaps centralised, not ranked"}
_CAUTION = f"{ONLY_FOUND} Short searches flatter learned policies most."

_COSTS: Columns = {
    "rank": lambda row: cells.rank(row["rank_by_cost"]),
    "cost": lambda row: cells.mean(row["cost"]),
    "ratio": cells.ratio,
    "within target": cells.within,
    "guarantee": cells.guarantee,
    "control": cells.control,
    "at limit": lambda row: cells.time_share(row["time_at_limit"]),
    "corrected": lambda row: cells.time_share(row["time_corrected"]),
    "sees": lambda row: Cell(row["observation"]),
    "Δ best protocol": lambda row: cells.difference(row, "against_best_protocol"),
    "Δ tuned": lambda row: cells.difference(row, "against_tuned"),
    "tail error": lambda row: cells.mean(row["tail_error"]),
}


def task_name(board: Data) -> str:
    return board["change"] or board["preset"]


def anchor(board: Data) -> str:
    """In lower case, this is what Markdown viewers make of the task's heading."""
    return re.sub(r"[^\w -]", "", task_name(board)).replace(" ", "-")


def _ranking(title: str, rows: dict[str, Data], columns: Columns, caption: str = "") -> Table:
    groups: dict[str, list[list[Cell]]] = {label: [] for label in _GROUPS.values()}
    for name, row in rows.items():
        line = [Cell(name), *(cell(row) for cell in columns.values())]
        groups[_GROUPS[row["centralised"]]].append(line)
    return Table(title, ["policy", *columns], groups, caption).without()


def _in_order(rows: dict[str, Data], score: Callable[[Data], float]) -> dict[str, Data]:
    return dict(sorted(rows.items(), key=lambda item: score(item[1])))


def by_cost(board: Data) -> Table:
    rows = {name: row for name, row in board["policies"].items() if row["kind"] != SEED}
    caption = f"A ratio is a cost over that of the best protocol, {board['best_protocol']}."
    return _ranking("By cost", _in_order(rows, cost_of), _COSTS, caption)


def training_seeds(board: Data, names: list[str]) -> Table:
    return _ranking("Every training seed", {n: board["policies"][n] for n in names}, _COSTS)


def by_worst_case(board: Data) -> Table:
    def share_of(row: Data, whole: float | None) -> Cell:
        diverged = row["worst_case"]["diverged"]
        return cells.number(worst_of(row) / whole if whole and not diverged else None)

    def bound(row: Data) -> Cell:
        value = row["worst_case"]["bound"]
        return Cell("none", math.inf) if value is None else cells.number(value)

    columns: Columns = {
        "rank": lambda row: cells.rank(row["rank_by_worst_case"]),
        "worst found": cells.worst,
        "÷ target": lambda row: share_of(row, board["target"]),
        "certified bound": bound,
        "÷ bound": lambda row: share_of(row, row["worst_case"]["bound"]),
        "control": cells.control,
    }
    rows = _in_order(_searched(board), worst_of)
    search = board["search"]
    caption = (
        f"The largest tail error found in {search['budget']:,} episodes for each policy, against "
        f"an adversary of strength {search['strength']:g}. {_CAUTION}"
    )
    return _ranking("By worst case", rows, columns, caption)


def _searched(board: Data) -> dict[str, Data]:
    return {name: row for name, row in board["policies"].items() if row["worst_case"]}


def _contenders(boards: list[Data], kinds: tuple[str, ...]) -> dict[str, str]:
    """Headings by name. To fit a screen, a shipped policy of one task in several is left out."""
    rows = [(name, row) for board in boards for name, row in board["policies"].items()]
    names = [name for name, _ in rows]
    return {
        name: cells.label(name, row)
        for kind in kinds
        for name, row in rows
        if row["kind"] == kind and (kind != LEARNED or names.count(name) >= min(len(boards), 2))
    }


def _line(board: Data, names: dict[str, str], cell: Callable[[Data], Cell]) -> list[Cell]:
    rows, absent = board["policies"], Cell("did not run")
    return [
        cell(rows[n]) if n in rows else absent if n in board["not_run"] else BLANK for n in names
    ]


def cost_summary(boards: list[Data]) -> Table:
    """One line for each task: the best protocol's cost, and the others' as ratios to it."""
    names = _contenders(boards, (TUNED, LEARNED, YOURS))
    # Of the floors, the last is the highest.
    floors = list(_contenders(boards, (FLOOR,)))[-1:]
    names |= dict.fromkeys(floors, "floor (centralised)")

    def line(board: Data) -> list[Cell]:
        def cell(row: Data) -> Cell:
            floor = row["kind"] == FLOOR
            return cells.ratio(row) if floor else cells.marked_ratio(row, board["target"])

        best = board["best_protocol"]
        baseline = [Cell(best), cells.number(cost_of(board["policies"][best]))]
        return [_link(board), *_line(board, names, cell), *baseline]

    caption = (
        f"Cost over the best protocol's; unless marked, a policy beats it. {GUARANTEED} The "
        f"target is guaranteed in the limit. {OFF_TARGET} Some episodes miss it."
    )
    headings = ["task", *names.values(), "best protocol", "its cost"]
    return Table("By cost", headings, {"": list(map(line, boards))}, caption).without()


def worst_summary(boards: list[Data]) -> Table:
    """One line for each task, all of which were searched: the worst tail errors found."""
    names = _contenders(boards, (TUNED, LEARNED, YOURS))

    def line(board: Data) -> list[Cell]:
        rows = {name: row for name, row in _searched(board).items() if row["kind"] == PROTOCOL}
        best = [(Cell(name), cells.worst(row)) for name, row in _in_order(rows, worst_of).items()]
        found = [*_line(board, names, cells.worst), *(best[0] if best else (BLANK, BLANK))]
        return [_link(board), cells.number(board["target"]), *found]

    headings = ["task", "target", *names.values(), "safest protocol", "its worst"]
    caption = f"The largest tail error found, in bold if it is beyond the target. {_CAUTION}"
    return Table("By worst case", headings, {"": list(map(line, boards))}, caption).without()


def _link(board: Data) -> Cell:
    return Cell(task_name(board), link=anchor(board))
