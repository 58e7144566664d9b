"""The tables of a leaderboard: the rankings of each task, and the summaries over the tasks."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from consensus_gym.benchmark import data
from consensus_gym.benchmark.data import (
    Data,
    cost_of,
    rank_among,
    task_name,
    worst_found,
    worst_of,
    worst_ordinary,
)
from consensus_gym.benchmark.floors import UNLIMITED
from consensus_gym.certificates.amounts import at_least, at_most
from consensus_gym.certificates.wording import mark, only_if
from consensus_gym.evaluation.intervals import Estimate
from consensus_gym.evaluation.proved import (
    PROVED_HEADING,
    proved_cell,
    proved_legend,
    proved_meaning,
    proved_number,
)
from consensus_gym.evaluation.table import (
    FAR_ABOVE,
    IN_THE_LIMIT,
    PROVED,
    TAIL,
    bound_cell,
    control_cell,
    setting_notes,
    within_cell,
)
from consensus_gym.reports import (
    Cell,
    Table,
    counted,
    mean_cell,
    number_cell,
    share,
    three_digits,
)
from consensus_gym.reports.blocks import by_owner
from consensus_gym.worst_case.report import ONLY_FOUND

Columns = dict[str, Callable[[Data], Cell]]
BLANK = Cell("")
ALARM, OFF_TARGET = "ENVELOPE PASSED", "†"
FOUND, WORST_MET = "worst error found", "worst error met"
LEAST = "least possible (centralised)"
_CASE = "search's case"
_GROUPS = {False: "", True: "centralised, not ranked", None: "perhaps centralised, not ranked"}
_CONTENDERS = (data.TUNED, data.SAMPLED, data.LEARNED, data.YOURS)
_ONCE_A_STEP = ("direct", "shielded-sampled", UNLIMITED)


def acts_once_a_step(row: Data) -> bool:
    return row["control"] in _ONCE_A_STEP


def is_shielded(row: Data) -> bool:
    return bool(row["control"].startswith("shielded"))


def two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def label(name: str, row: Data) -> str:
    """A name that says if its policy is centralised, for where no group's label does."""
    words = {True: " (centralised)", None: " (perhaps centralised)", False: ""}
    return name + words[row["centralised"]]


def anchor(board: Data) -> str:
    """In lower case, this is what Markdown viewers make of the task's heading."""
    return re.sub(r"[^\w -]", "", task_name(board)).replace(" ", "-")


def verdict(row: Data, against: str = "against_best_protocol") -> str:
    """Whether a policy wins or loses. Baselines get no verdict, and nor do centralised rows."""
    baseline = row["kind"] in (data.FLOOR, data.NO_INPUT, data.PROTOCOL, data.HOSTILE)
    judged = not baseline and row["centralised"] is False and row[against]
    return row[against]["verdict"] if judged else ""


def ratio(row: Data) -> Cell:
    """The cost over the best protocol's, with the verdict unless it wins, and what it took."""
    word = verdict(row)
    remarks = [f"({word})"] if word in ("loses", "unclear") else []
    if (peak := row.get("peak_ratio") or 0) > FAR_ABOVE:
        remarks.append(f"at {two_digits(peak)}× action limit")
    cell = number_cell(row["cost_ratio"], remark=" ".join(remarks))
    return replace(cell, tone="bad" if word == "loses" else "")


def _error_cell(error: float, beyond: bool, row: Data) -> Cell:
    text = "diverged" if math.isinf(error) else three_digits(error)
    if row["worst_case"] and row["worst_case"]["exceeds_envelope"]:
        return Cell(text, error, "alarm", remark=ALARM)
    return Cell(f"{OFF_TARGET} {text}", error, "bad") if beyond else Cell(text, error)


def _case(row: Data) -> Cell:
    """The tail error of the case that the search found."""
    if (case := row["worst_case"]) is None:
        return BLANK
    return _error_cell(worst_of(row), case["beyond_target"], row)


def found(row: Data) -> Cell:
    """The largest tail error of the search's case and of the ordinary episodes."""
    if (case := row["worst_case"]) is None:
        return BLANK
    return _error_cell(worst_found(row), case["beyond_target"] or row["within_target"] < 1, row)


def worst_error(board: Data) -> Callable[[Data], Cell]:
    """The same with no word of the target; or without a search, of the ordinary episodes alone."""

    def cell(row: Data) -> Cell:
        if board["search"] and not row["worst_case"]:
            return number_cell(None, "no search")
        return _error_cell(worst_found(row), False, row)

    return cell


def proved(row: Data) -> Cell:
    """The task's bound on the settled squared error, whatever the episodes and the search met."""
    if row["kind"] == data.FLOOR:
        return BLANK
    return proved_cell(row["bounds"].get("guaranteed"), row.get("conditions"), row.get("sense"))


def bound_legend(rows: Iterable[Data]) -> list[str]:
    return proved_legend((r.get("conditions"), r.get("sense")) for r in rows if r["certified"])


def _distance(source: str, key: str) -> Callable[[Data], Cell]:
    def cell(row: Data) -> Cell:
        if not row.get("distances"):
            return BLANK
        value = row["distances"][source][key]
        if source == "met" or value is None:
            return number_cell(value, "–")
        text = at_least(value) if key == "least_gap" else at_most(value)
        return Cell(text, value, mark=mark(row.get("conditions")))

    return cell


def _messages(row: Data) -> Cell:
    if not row.get("messages"):
        return BLANK
    return replace(_mean(row["messages"]), text=share(row["messages"]["mean"]))


def _mean(estimate: Data) -> Cell:
    return mean_cell((estimate["mean"], estimate["low"], estimate["high"]))


def _rank(place: int | None) -> Cell:
    return BLANK if place is None else Cell(str(place), place)


def _difference(row: Data, against: str) -> Cell:
    if row[against] is None:
        return BLANK
    cell = _mean(row[against])
    word = verdict(row, against)
    text = f"+{cell.text}" if row[against]["mean"] > 0 else cell.text
    return replace(cell, text=text, tone="bad" if word == "loses" else "", remark=word)


def _time(estimate: Data | None) -> Cell:
    """A share of the agents' time, left blank where it is none."""
    return _share(round(estimate["mean"], 6) if estimate else 0)


def _share(value: float) -> Cell:
    return Cell(share(value) if value else "", value)


def _control(row: Data) -> Cell:
    if row["control"] == UNLIMITED:
        return Cell("direct, no limit")
    sees = "" if row["observation"] == "local" else f"sees {row['observation']}"
    return replace(control_cell(row["control"], row["credit"]), remark=sees)


MESSAGES: Columns = {"messages": _messages}
DISTANCES: Columns = {
    "error met": _distance("met", "largest_error"),
    "error proved": _distance("proved", "largest_error"),
    "gap met": _distance("met", "least_gap"),
    "gap proved": _distance("proved", "least_gap"),
}
_COSTS: Columns = {
    "rank": lambda row: _rank(row["rank_by_cost"]),
    "cost": lambda row: _mean(row["cost"]),
    "ratio": ratio,
    "within target": lambda row: within_cell(
        Estimate(row["within_target"], *row["within_target_interval"])
    ),
    "diverged": lambda row: _share(row["diverged"]),
    "tail error": lambda row: _mean(row["tail_error"]),
    **MESSAGES,
    PROVED_HEADING: proved,
}
_SETTING: Columns = {
    "control": _control,
    "at limit": lambda row: _time(row["time_at_limit"]),
    "corrected": lambda row: _time(row["time_corrected"]),
    "Δ best protocol": lambda row: _difference(row, "against_best_protocol"),
    "Δ tuned": lambda row: _difference(row, "against_tuned"),
}


def _ranking(title: str, rows: dict[str, Data], columns: Columns, caption: str = "") -> Table:
    groups: dict[str, list[list[Cell]]] = {label: [] for label in _GROUPS.values()}
    for name, row in rows.items():
        line = [Cell(name), *(cell(row) for cell in columns.values())]
        groups[_GROUPS[row["centralised"]]].append(line)
    shows_bounds = any(PROVED_HEADING in heading for heading in columns)
    legend = bound_legend(rows.values()) if shows_bounds else []
    table = Table(title, ["policy", *columns], groups, caption, legend=legend).without()
    diverged = [name for name, row in rows.items() if row["diverged"]]
    return table.with_best("cost", "tail error", barred=diverged).with_best(FOUND)


def _in_order(rows: dict[str, Data], score: Callable[[Data], float]) -> dict[str, Data]:
    return dict(sorted(rows.items(), key=lambda item: score(item[1])))


def contestants(board: Data) -> dict[str, Data]:
    """The rows other than further training seeds, the cheapest first."""
    rows = board["policies"].items()
    return _in_order({name: row for name, row in rows if row["kind"] != data.SEED}, cost_of)


def _searched(board: Data) -> dict[str, Data]:
    rows = {name: row for name, row in board["policies"].items() if row["worst_case"]}
    return _in_order(rows, worst_found)


def size_of(board: Data) -> str:
    return (
        f"{counted(board['episodes'], 'episode')}, target ‖err‖² ≤ {three_digits(board['target'])}"
    )


def _search_of(board: Data) -> str:
    search = board["search"]
    return (
        f"a search of {counted(search['budget'], 'episode')}, whose forces stay within both the "
        f"task's bounds and {search['strength']:g} times the action limit"
    )


def paper_table(board: Data) -> Table:
    """A narrow table that stands alone."""

    def bound(row: Data) -> Cell:
        return proved_number(row["bounds"].get("guaranteed"), row.get("conditions"))

    rows = contestants(board)
    columns: Columns = {"cost": _COSTS["cost"]}
    if any(row.get("messages") for row in rows.values()):  # A column of a paper has room for one.
        columns |= MESSAGES
        terms = ["Messages: the share sent.", TAIL]
    else:
        columns["ratio"] = lambda row: number_cell(row["cost_ratio"])
        terms = [f"Ratio: to the cost of {board['best_protocol']}.", TAIL]
    if board["search"]:
        columns[FOUND] = lambda row: worst_error(board)(row) if row["worst_case"] else BLANK
        terms.append(f"Found: the largest tail error in these episodes and in {_search_of(board)}.")
        terms.append("A worse case may exist.")
    else:
        columns["tail error"] = _COSTS["tail error"]
    columns[PROVED_HEADING] = bound
    terms.append(proved_meaning(row.get("sense") for row in rows.values() if row["certified"]))
    facts = {name: _facts_of(row) for name, row in rows.items()}
    facts |= {name: ["Did not run."] for name in board["not_run"]}
    caption = "Means with 95% intervals." if board["episodes"] > 1 else ""
    table = _ranking(f"{task_name(board)}: {size_of(board)}", rows, columns, caption)
    return replace(table, legend=[" ".join(terms), *by_owner(facts), *table.legend])


def _facts_of(row: Data) -> list[str]:
    """What a paper's reader must know of a row."""
    if row["kind"] == data.FLOOR:
        return ["No policy, but the least cost with the future known."]
    facts = setting_notes(row.get("seeds", {}).get("cost", ()), row["observation"], row["diverged"])
    if is_shielded(row):
        facts.append("Behind a shield.")
    if not acts_once_a_step(row):
        facts.append("In continuous time.")
    if (peak := row.get("peak_ratio") or 0) > FAR_ABOVE:
        facts.append(f"Inputs of up to {two_digits(peak)} times the action limit.")
    return facts


def data_table(board: Data) -> Table:
    """The compact CSV. Programs read it, so its first columns stay as they were released."""

    def to_best(row: Data) -> Cell:
        cell = ratio(row)
        remarks = [cell.remark]
        if row is board["policies"][board["best_protocol"]]:
            remarks.insert(0, "(paper's best)")
        if not acts_once_a_step(row) and (row.get("peak_ratio") or 0) <= FAR_ABOVE:
            remarks.append("(continuous)")
        return replace(cell, remark=" ".join(filter(None, remarks)))

    def case_bound(row: Data) -> Cell:
        if (case := row["worst_case"]) is None:
            return BLANK
        if case["bound"] is None and case.get("bound_if_unclipped") is not None:
            cell = bound_cell(case["bound_if_unclipped"], case["sense"])
            return replace(cell, remark=f"{cell.remark}, if never clipped")
        sense = case.get("sense")
        return bound_cell(case["bound"], sense, "unknown" if sense else "none")

    def tail_bound(row: Data) -> Cell:
        absent = "unknown" if row["certified"] else "none"
        return bound_cell(row.get("tail_bound"), row.get("sense"), absent)

    columns = {"cost": _COSTS["cost"], "ratio": to_best, "within target": _COSTS["within target"]}
    if board["search"]:
        columns |= {"found at least": _case, PROVED: case_bound}
    else:
        columns |= {"tail error": _COSTS["tail error"], PROVED: tail_bound}
    columns[IN_THE_LIMIT] = lambda r: bound_cell(r["bounds"].get("guaranteed"), r.get("sense"), "")
    later: Columns = {
        "only if": lambda row: Cell(only_if(row.get("conditions")) if row["certified"] else ""),
        **MESSAGES,
        **DISTANCES,
    }
    table = _ranking(f"{task_name(board)}: {size_of(board)}", contestants(board), columns | later)
    return replace(table.with_best("found at least"), later=list(later))


def by_cost(board: Data) -> Iterator[Table]:
    """Several tables, since one would not fit a screen."""
    rows = contestants(board)
    caption = f"A ratio is a cost over that of the best protocol, {board['best_protocol']}."
    yield _ranking("By cost", rows, _COSTS, caption)
    yield _ranking("How each ran, and paired differences in cost", rows, _SETTING)
    if measured := {name: row for name, row in rows.items() if row.get("distances")}:
        unit = next(iter(measured.values()))["distances"]["unit"]
        caption = "The largest error from a place along one axis, and the least gap, at any sample."
        yield _ranking(
            f"Distances in {unit}" if unit else "Distances", measured, DISTANCES, caption
        )


def training_seeds(board: Data, names: list[str]) -> Table:
    return _ranking("Every training seed", {n: board["policies"][n] for n in names}, _COSTS)


def by_worst_case(board: Data) -> Table:
    def ordinary(row: Data) -> Cell:
        return _error_cell(worst_ordinary(row), row["within_target"] < 1, row)

    rows = _searched(board)
    rivals = [row for row in rows.values() if row["rank_by_worst_case"]]

    def rank(row: Data) -> Cell:
        """The stored rank is by the search's case alone, which an ordinary episode can pass."""
        return _rank(rank_among(row, rivals, worst_found) if row["rank_by_worst_case"] else None)

    columns: Columns = {
        "rank": rank,
        FOUND: found,
        _CASE: _case,
        "worst ordinary episode": ordinary,
        PROVED_HEADING: proved,
        "control": _control,
    }
    caption = (
        f"The largest tail error in the ordinary episodes and in {_search_of(board)}. "
        f"{OFF_TARGET} is beyond the target. {ONLY_FOUND}"
    )
    return _ranking("By worst case", rows, columns, caption)


def _contenders(boards: list[Data], kinds: tuple[str, ...] = _CONTENDERS) -> dict[str, str]:
    """Headings by name. To fit a screen, a shipped policy of one task in several is left out."""
    rows = [(name, row) for board in boards for name, row in board["policies"].items()]
    names = [name for name, _ in rows]
    least = min(len(boards), 2)
    return {
        name: label(name, row)
        for kind in kinds
        for name, row in rows
        if row["kind"] == kind and (kind != data.LEARNED or names.count(name) >= least)
    }


def _line(board: Data, names: dict[str, str], cell: Callable[[Data], Cell]) -> list[Cell]:
    rows = board["policies"]
    absent = Cell("did not run")
    return [
        cell(rows[n]) if n in rows else absent if n in board["not_run"] else BLANK for n in names
    ]


def _link(board: Data) -> Cell:
    return Cell(task_name(board), link=anchor(board))


def cost_summary(boards: list[Data]) -> Table:
    """One line for each task: the best protocol's cost, and the others' as ratios to it."""
    # Of the floors, the last is the highest.
    floors = list(_contenders(boards, (data.FLOOR,)))[-1:]
    names = _contenders(boards) | dict.fromkeys(floors, LEAST)

    def marked(row: Data) -> Cell:
        cell = ratio(row)
        if row["within_target"] < 1 and row["kind"] != data.FLOOR:
            return replace(cell, text=f"{OFF_TARGET} {cell.text}")
        return cell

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
