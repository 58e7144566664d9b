"""The tables of a leaderboard: the rankings of each task, and the summaries over the tasks."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from consensus_gym.benchmark import data
from consensus_gym.benchmark.data import Data, cost_of, task_name, worst_of
from consensus_gym.evaluation.intervals import Estimate
from consensus_gym.evaluation.table import (
    FAR_ABOVE,
    IN_THE_LIMIT,
    MEAN_SQUARE,
    PROOF,
    PROVED,
    TAIL,
    bound_cell,
    control_cell,
    within_cell,
)
from consensus_gym.reports import Cell, Table, mean_cell, number_cell, share, three_digits
from consensus_gym.worst_case.result import ONLY_FOUND

Columns = dict[str, Callable[[Data], Cell]]
BLANK = Cell("")
ALARM, OFF_TARGET, FOUND = "ENVELOPE PASSED", "†", "found at least"
# Our rows that can have a certificate, and what they are. Those that can be built come first.
CERTIFIED = {
    data.GRADIENT_SHIELDED: "learned, behind the sampled shield",
    data.SAMPLED: "the sampled protocol",
    "certified": "learned, behind a shield in continuous time",
}
_GROUPS = {False: "", True: "centralised, not ranked", None: "perhaps centralised, not ranked"}
_CONTENDERS = (data.TUNED, data.SAMPLED, data.LEARNED, data.YOURS)
_HELD = ("direct", "shielded-sampled")
_BOUNDS = (
    f"{OFF_TARGET} is beyond the target. What is proved is a bound on that case's tail error, from "
    "its last clipped input on. The limit is for the force that the certificate assumes; ordinary "
    "episodes can meet more, as their task's notes say. A bound in mean square is on each "
    "sample's mean, so a tail error can pass it."
)


def label(name: str, row: Data) -> str:
    """A name that says if its policy is centralised, for where no group's label does."""
    words = {True: " (centralised)", None: " (perhaps centralised)", False: ""}
    return name + words[row["centralised"]]


def anchor(board: Data) -> str:
    """In lower case, this is what Markdown viewers make of the task's heading."""
    return re.sub(r"[^\w -]", "", task_name(board)).replace(" ", "-")


def verdict(row: Data, against: str = "against_best_protocol") -> str:
    """Whether a policy wins or loses. Baselines get no verdict, and nor do centralised rows."""
    baseline = row["kind"] in (data.FLOOR, data.NO_INPUT, data.PROTOCOL)
    judged = not baseline and row["centralised"] is False and row[against]
    return row[against]["verdict"] if judged else ""


def ratio(row: Data) -> Cell:
    """The cost over the best protocol's, with the verdict unless it wins, and what it took."""
    word, peak = verdict(row).replace("wins", ""), row.get("peak_ratio") or 0
    remarks = [f"({word})"] * bool(word) + [f"at {float(f'{peak:.2g}'):g}× action limit"] * (
        peak > FAR_ABOVE
    )
    cell = number_cell(row["cost_ratio"], remark=" ".join(remarks))
    return replace(cell, tone="bad" if word == "loses" else "")


def found(row: Data) -> Cell:
    if (case := row["worst_case"]) is None:
        return BLANK
    text = "diverged" if case["diverged"] else three_digits(case["tail_error"])
    if case["exceeds_envelope"]:
        return Cell(text, worst_of(row), "alarm", remark=ALARM)
    beyond = case["beyond_target"]
    return Cell(f"{OFF_TARGET} " * beyond + text, worst_of(row), "bad" * beyond)


def proved(row: Data) -> Cell:
    """The bound on the tail error of the worst case found."""
    if (case := row["worst_case"]) is None:
        return BLANK
    if case["bound"] is None and case.get("bound_if_unclipped") is not None:
        cell = bound_cell(case["bound_if_unclipped"], case["sense"])
        return replace(cell, remark=f"{cell.remark}, if never clipped")
    return bound_cell(case["bound"], case.get("sense"), "unknown" if case.get("sense") else "none")


def limit(row: Data) -> Cell:
    return bound_cell(row["bounds"].get("guaranteed"), row.get("sense"), "")


def limit_and_input(row: Data) -> Cell:
    """For a table without notes: the limit, and the input that it takes if that is too much."""
    cell, asked = limit(row), row.get("settled_ratio", 0)
    remarks = [cell.remark, f"(may need {asked:.3g}× action limit)" * (asked > 1)]
    return replace(cell, remark=" ".join(filter(None, remarks)))


def _mean(estimate: Data) -> Cell:
    return mean_cell((estimate["mean"], estimate["low"], estimate["high"]))


def _rank(place: int | None) -> Cell:
    return BLANK if place is None else Cell(str(place), place)


def _difference(row: Data, against: str) -> Cell:
    if row[against] is None:
        return BLANK
    cell, word = _mean(row[against]), verdict(row, against)
    sign = "+" * (row[against]["mean"] > 0)
    return replace(cell, text=sign + cell.text, tone="bad" * (word == "loses"), remark=word)


def _time(estimate: Data | None) -> Cell:
    """A share of the agents' time, left blank where it is none."""
    value = round(estimate["mean"], 6) if estimate else 0
    return Cell(share(value) if value else "", value)


def _control(row: Data) -> Cell:
    sees = f"sees {row['observation']}" * (row["observation"] != "local")
    return replace(control_cell(row["control"], row["credit"]), remark=sees)


def _tail_bound(row: Data) -> Cell:
    """The bound on the tail error of the ordinary episodes."""
    absent = "unknown" if row["certified"] else "none"
    return bound_cell(row.get("tail_bound"), row.get("sense"), absent)


_COSTS: Columns = {
    "rank": lambda row: _rank(row["rank_by_cost"]),
    "cost": lambda row: _mean(row["cost"]),
    "ratio": ratio,
    "within target": lambda row: within_cell(
        Estimate(row["within_target"], *row["within_target_interval"])
    ),
    "diverged": lambda row: Cell(share(row["diverged"]) * bool(row["diverged"]), row["diverged"]),
    "tail error": lambda row: _mean(row["tail_error"]),
    PROVED: _tail_bound,
    IN_THE_LIMIT: limit,
}
_SETTING: Columns = {
    "control": _control,
    "at limit": lambda row: _time(row["time_at_limit"]),
    "corrected": lambda row: _time(row["time_corrected"]),
    "Δ best protocol": lambda row: _difference(row, "against_best_protocol"),
    "Δ tuned": lambda row: _difference(row, "against_tuned"),
}
_WORST: Columns = {FOUND: found, PROVED: proved, IN_THE_LIMIT: limit}


def _ranking(title: str, rows: dict[str, Data], columns: Columns, caption: str = "") -> Table:
    groups: dict[str, list[list[Cell]]] = {label: [] for label in _GROUPS.values()}
    for name, row in rows.items():
        line = [Cell(name), *(cell(row) for cell in columns.values())]
        groups[_GROUPS[row["centralised"]]].append(line)
    table = Table(title, ["policy", *columns], groups, caption)
    diverged = [name for name, row in rows.items() if row["diverged"]]
    return table.without().with_best("cost", "tail error", barred=diverged).with_best(FOUND)


def _in_order(rows: dict[str, Data], score: Callable[[Data], float]) -> dict[str, Data]:
    return dict(sorted(rows.items(), key=lambda item: score(item[1])))


def contestants(board: Data) -> dict[str, Data]:
    """The rows other than further training seeds, the cheapest first."""
    rows = board["policies"].items()
    return _in_order({name: row for name, row in rows if row["kind"] != data.SEED}, cost_of)


def _searched(board: Data) -> dict[str, Data]:
    rows = {name: row for name, row in board["policies"].items() if row["worst_case"]}
    return _in_order(rows, worst_of)


def size_of(board: Data) -> str:
    episodes = f"{board['episodes']} episode{'s' * (board['episodes'] > 1)}"
    return f"{episodes}, target ‖err‖² ≤ {three_digits(board['target'])}"


def overview(board: Data, names: Iterable[str]) -> Table:
    """These rows in one narrow table, for a terminal or a paper."""

    def to_best(row: Data) -> Cell:
        cell, held = ratio(row), row["control"] in _HELD or row["kind"] == data.FLOOR
        remarks = [
            "(paper's best)" * (row is board["policies"][board["best_protocol"]]),
            cell.remark,
            # A peak above the limit says as much.
            "(continuous)" * (not held and (row.get("peak_ratio") or 0) <= FAR_ABOVE),
        ]
        return replace(cell, remark=" ".join(filter(None, remarks)))

    columns = {"cost": _COSTS["cost"], "ratio": to_best, "within target": _COSTS["within target"]}
    if search := board["search"]:
        columns |= _WORST
        legend = (
            f"Found: worst tail error in {search['budget']:,} tries at strength "
            f"{search['strength']:g}; a worse case may exist. {OFF_TARGET} Beyond the target."
        )
    else:
        columns |= {key: _COSTS[key] for key in ("tail error", PROVED, IN_THE_LIMIT)}
        legend = f"{TAIL} {PROOF}"
    rows = {name: board["policies"][name] for name in names}
    title = f"{task_name(board)}: {size_of(board)}"
    caption = "Means ± 95% intervals." * (board["episodes"] > 1)
    return replace(_ranking(title, rows, columns, caption), legend=[legend])


def by_cost(board: Data) -> Iterator[Table]:
    """Two tables, since one would not fit a screen."""
    caption = f"A ratio is a cost over that of the best protocol, {board['best_protocol']}."
    yield _ranking("By cost", contestants(board), _COSTS, caption)
    yield _ranking("How each ran, and paired differences in cost", contestants(board), _SETTING)


def training_seeds(board: Data, names: list[str]) -> Table:
    return _ranking("Every training seed", {n: board["policies"][n] for n in names}, _COSTS)


def by_worst_case(board: Data) -> Table:
    def share_of(row: Data, whole: float | None) -> Cell:
        diverged = row["worst_case"]["diverged"]
        return number_cell(worst_of(row) / whole if whole and not diverged else None)

    def of_bound(row: Data) -> Cell:
        """A bound in mean square is not to be compared with one run."""
        case = row["worst_case"]
        return BLANK if case.get("sense") == MEAN_SQUARE else share_of(row, case["bound"])

    columns: Columns = {
        "rank": lambda row: _rank(row["rank_by_worst_case"]),
        **_WORST,
        "found ÷ target": lambda row: share_of(row, board["target"]),
        "found ÷ proved": of_bound,
        "control": _control,
    }
    search = board["search"]
    caption = (
        f"The largest tail error found in {search['budget']:,} episodes for each policy, against "
        f"an adversary of strength {search['strength']:g}; "
        f"{_BOUNDS} {ONLY_FOUND}"
    )
    return _ranking("By worst case", _searched(board), columns, caption)


def _contenders(boards: list[Data], kinds: tuple[str, ...] = _CONTENDERS) -> dict[str, str]:
    """Headings by name. To fit a screen, a shipped policy of one task in several is left out."""
    rows = [(name, row) for board in boards for name, row in board["policies"].items()]
    names, least = [name for name, _ in rows], min(len(boards), 2)
    return {
        name: label(name, row)
        for kind in kinds
        for name, row in rows
        if row["kind"] == kind and (kind != data.LEARNED or names.count(name) >= least)
    }


def _line(board: Data, names: dict[str, str], cell: Callable[[Data], Cell]) -> list[Cell]:
    rows, absent = board["policies"], Cell("did not run")
    return [
        cell(rows[n]) if n in rows else absent if n in board["not_run"] else BLANK for n in names
    ]


def _link(board: Data) -> Cell:
    return Cell(task_name(board), link=anchor(board))


def cost_summary(boards: list[Data]) -> Table:
    """One line for each task: the best protocol's cost, and the others' as ratios to it."""
    # Of the floors, the last is the highest.
    floors = list(_contenders(boards, (data.FLOOR,)))[-1:]
    names = _contenders(boards) | dict.fromkeys(floors, "floor (centralised)")

    def marked(row: Data) -> Cell:
        cell, missed = ratio(row), row["within_target"] < 1 and row["kind"] != data.FLOOR
        return replace(cell, text=f"{OFF_TARGET} " * missed + cell.text)

    def line(board: Data) -> list[Cell]:
        best = board["policies"][board["best_protocol"]]
        name = Cell(board["best_protocol"], remark=ratio(best).remark)
        return [_link(board), *_line(board, names, marked), name, number_cell(cost_of(best))]

    caption = (
        "Over that of the paper's best protocol; unless marked, a distributed policy beats it."
    )
    note = f"{OFF_TARGET} Some episodes miss the target. A multiple of a limit is the peak input."
    headings = ["task", *names.values(), "best protocol", "its cost"]
    return Table("By cost", headings, {"": list(map(line, boards))}, caption, [note]).without()


def worst_summary(boards: list[Data]) -> Table:
    """One line for each task, all of which were searched: the worst tail errors found."""
    names = _contenders(boards)

    def line(board: Data) -> list[Cell]:
        rows = _searched(board).items()
        best = [(Cell(name), found(row)) for name, row in rows if row["kind"] == data.PROTOCOL]
        cells = [*_line(board, names, found), *(best[0] if best else (BLANK, BLANK))]
        return [_link(board), number_cell(board["target"]), *cells]

    headings = ["task", "target", *names.values(), "safest protocol", "its worst"]
    caption = f"The largest tail error found; {OFF_TARGET} is beyond the target. {ONLY_FOUND}"
    return Table("By worst case", headings, {"": list(map(line, boards))}, caption).without()


def proof_summary(boards: list[Data]) -> Table:
    """For tasks that were searched, what is proved of our certified rows beside what was found."""
    columns: Columns = _WORST | {IN_THE_LIMIT: limit_and_input, "cost ratio": ratio}
    groups = {
        f"{name}: {words}": [
            [_link(board), number_cell(board["target"]), *(cell(row) for cell in columns.values())]
            for board in boards
            if (row := board["policies"].get(name)) and row["kind"] != data.YOURS
        ]
        for name, words in CERTIFIED.items()
    }
    caption = f"The largest tail error that the search found; {_BOUNDS}"
    return Table("What is proved", ["task", "target", *columns], groups, caption).without()
