"""What a leaderboard says, and in which order: on its page, in a terminal, and for a paper."""

import json
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from html import escape
from importlib.resources import files
from pathlib import Path

from consensus_gym.benchmark import data, tables
from consensus_gym.benchmark.data import Data, split, task_name, upgraded
from consensus_gym.benchmark.figures import board_png
from consensus_gym.evaluation.table import PROOF, TAIL, setting_notes
from consensus_gym.files import write_text
from consensus_gym.notes import detail, marked, shown
from consensus_gym.reports import Block, Cell, Heading, Notes, Paragraph, Picture, Table, markup
from consensus_gym.reports.blocks import by_owner
from consensus_gym.reports.text import text

READING = [
    "Cost adds up the squared consensus error ‖err‖² and the effort over an episode. The tail "
    "error is the largest ‖err‖² in its last quarter. Lower is better, and the best is in bold.",
    "Every policy meets the same episodes. A figure with ± is a mean and its 95% interval.",
    "The best protocol is the cheapest form of the paper's static and adaptive protocols. An "
    "-ideal one runs in continuous time. A held one keeps its input for a sampling period.",
    "The sampled protocol is not the paper's. It is held and limited, as a learner is, and so is "
    "its shield. The row gradient+sampled is the shipped gradient behind that shield.",
    "Differences (Δ) are paired by episode. A policy wins or loses where the interval leaves out "
    "zero, and otherwise the result is unclear.",
    "Proved at most is a certificate's bound on the tail error beside it: that of the ordinary "
    "episodes, or of the worst case found. It allows for the initial states, and for the last "
    "time that an input was clipped. In the limit is what remains once those have faded. A bound "
    "in mean square is on each sample's mean over lost messages and noise. The tail error is a "
    "peak, and can be larger, even on average.",
    "The adversary chooses the initial states, the uncertainty, the disturbance and the leader's "
    "input within the task's bounds. Its strength caps the uncertainty at that share of the "
    "action limit.",
    "Under control, direct and shielded-sampled are held inputs within the action limit. No other "
    "mode limits its whole input so, and a ratio says if it took more than twice that. The credit "
    "is what a shield's budgets start with. At limit and corrected are shares of the agents' time: "
    "with an input at its limit, and with one that a shield changed.",
    "A centralised policy reads several agents' observations, which a distributed one cannot do. "
    "The clairvoyant rows are no policies: they know the future, and are floors for the cost of "
    "direct rows, without the action limit and with it.",
]
# A terminal's short table takes these rows first.
_LEADING = (data.GRADIENT_SHIELDED, "gradient", data.SAMPLED, data.TUNED, "certified")
_MOST_LINES = 16


def write_pages(leaderboard: Data, stored: Path, markdown: Path, page: Path) -> None:
    """The data goes first, since the others can be drawn from it."""
    write_data(leaderboard, stored)
    write_text(markdown, markup.markdown(document(leaderboard)))
    write_text(page, html(leaderboard))


def write_data(leaderboard: Data, path: Path) -> None:
    write_text(path, json.dumps(leaderboard, allow_nan=False) + "\n")


def html(leaderboard: Data, manual: str = "") -> str:
    """A page that needs no other file. It links back to the address `manual`, if one is given."""
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    back = f'<nav><a href="{escape(manual)}">← The manual</a></nav>' * bool(manual)
    return template.replace("<!-- content -->", back + markup.html(document(leaderboard)))


def document(leaderboard: Data) -> Iterator[Block]:
    """The whole leaderboard: a summary, and then each task."""
    leaderboard = upgraded(leaderboard)
    presets, unseen = split(leaderboard)
    yield Heading("Leaderboard", 1)
    yield from _alarms(presets)
    yield tables.cost_summary(presets)
    if searched := [board for board in presets if board["search"]]:
        yield tables.worst_summary(searched)
        if (proofs := tables.proof_summary(searched)).rows:
            yield proofs
    control = f", with --control {leaderboard['control']}" if leaderboard["control"] else ""
    yield Paragraph(
        f"consensus-gym {leaderboard['version']}, episodes of seed {leaderboard['seed']}{control}."
        " Each task below has all of its policies."
    )
    yield Notes(READING, "How to read the tables")
    if unseen:
        yield Heading("Unseen tasks", 2, "unseen-tasks")
        yield Paragraph(
            f"The policies of {unseen[0]['preset']}, with no further tuning or training. The "
            "static protocol, tuned and the shields take c from the new graph's λ. Where the "
            "uncertainty grows, no controller is told. The worst case is not searched for."
        )
        yield tables.cost_summary(unseen)
    for board in presets + unseen:
        yield from _section(board)


def digest(leaderboard: Data, details: bool = False) -> Iterator[Block]:
    """For a terminal, one table: a task's leading rows, or the costs of several tasks."""
    if details:
        yield from document(leaderboard)
        return
    presets, unseen = split(upgraded(leaderboard))
    yield _task_costs(presets) if presets[1:] else _leading_rows(presets[0], len(unseen))
    yield from _alarms(presets)


def _task_costs(boards: list[Data]) -> Table:
    """The summary of costs, with each task's winner in place of its widest columns."""
    table = tables.cost_summary(boards)
    rows = [
        [*row, Cell(", ".join(_first(board, "rank_by_cost")))]
        for row, board in zip(table.rows, boards, strict=True)
    ]
    table = replace(table, headings=[*table.headings, "cheapest"], groups={"": rows})
    table = table.without("ppo", "floor (centralised)", "best protocol", "its cost")
    more = (
        "--details has every other row, the intervals, the worst cases, the bounds and the notes."
    )
    absent = [f"On {board['preset']}, {line}" for board in boards for line in _absences(board)]
    own: dict[str, list[str]] = {}
    for board in boards:
        for name, notes in _notes(board, _yours(board), details=False)[1].items():
            own[name] = list(dict.fromkeys([*own.get(name, []), *notes]))
    return replace(table, notes=[*table.notes, more, *absent], row_notes=own)


def _leading_rows(board: Data, unseen: int) -> Table:
    """As many rows as fit with their notes. The winners, the baseline and a user's always stay."""
    rows = tables.contestants(board)

    def table_of(names: set[str]) -> Table:
        table = _annotated(board, [name for name in rows if name in names])
        others = (n for n in rows if n not in names)
        left = dict.fromkeys("floors" if rows[n]["kind"] == data.FLOOR else n for n in others)
        listed = ", ".join([*left, *[f"{unseen} unseen tasks"] * bool(unseen)])
        more = f"Only in --details: {listed}." if listed else "More: --details."
        return replace(table, caption=f"{table.caption} {more}".strip())

    winners = [_first(board, rank)[:1] for rank in ("rank_by_cost", "rank_by_worst_case")]
    names = {board["best_protocol"], *_yours(board)}.union(*winners)
    for name in (*_LEADING, *(name for name, row in rows.items() if row["kind"] != data.FLOOR)):
        if len(text([table_of(names | {name})]).splitlines()) <= _MOST_LINES:
            names.add(name)
    return table_of(names)


def _first(board: Data, rank: str) -> list[str]:
    return [name for name, row in board["policies"].items() if row[rank] == 1]


def _yours(board: Data) -> list[str]:
    return [name for name, row in board["policies"].items() if row["kind"] == data.YOURS]


def paper_tables(leaderboard: Data) -> Iterator[Block]:
    """A narrow table for each task."""
    boards = upgraded(leaderboard)["boards"]
    yield from _alarms(boards)
    for board in boards:
        table = _annotated(board, list(tables.contestants(board)))
        of_case = [f"{TAIL} {PROOF} The first is for the case found."] * bool(board["search"])
        yield replace(table, legend=[*table.legend, *of_case])


def _annotated(board: Data, names: list[str]) -> Table:
    """These rows, with the notes that change what their numbers mean."""
    table, (common, own) = tables.overview(board, names), _notes(board, names, details=False)
    return replace(table, notes=[*_absences(board), *common], row_notes=own)


def _alarms(boards: list[Data]) -> Iterator[Paragraph]:
    for board in boards:
        for name, row in board["policies"].items():
            if row["worst_case"] and row["worst_case"]["exceeds_envelope"]:
                yield Paragraph(
                    f"{tables.ALARM}: on {board['preset']}, the worst case of {name} passes its "
                    "certificate's envelope. Do not rely on that certificate, and report this.",
                    alarm=True,
                )


def _section(board: Data) -> Iterator[Block]:
    name = task_name(board)
    yield Heading(name[0].upper() + name[1:] if board["change"] else name, 2, tables.anchor(board))
    about = f"An unseen task for {board['preset']}" if board["change"] else board["description"]
    yield Paragraph(f"{about}. " * bool(about) + f"{tables.size_of(board)}.")
    yield from tables.by_cost(board)
    yield from map(Paragraph, _absences(board))
    if board["search"]:
        yield tables.by_worst_case(board)
    if not board["change"]:
        yield Picture(f"The figures of {name}", partial(board_png, board))
    if seeds := [name for group in data.further_seeds(board).values() for name in group]:
        yield tables.training_seeds(board, seeds)
    # The page folds the full notes away, and so it also needs those that must not be hidden.
    for details, title in ((False, ""), (True, "Every note, in full")):
        common, own = _notes(board, tables.contestants(board), details)
        yield Notes([*common, *by_owner(own)], title)


def _absences(board: Data) -> list[str]:
    return [f"{name} did not run. {why}" for name, why in board["not_run"].items()]


def _notes(
    board: Data, names: Collection[str], details: bool
) -> tuple[list[str], dict[str, list[str]]]:
    """The board's notes, and those of each of these rows."""

    def notes_of(part: Data | None) -> list[str]:
        return marked(part["notes"], part.get("briefs", {})) if part else []

    cases = [
        shown(notes_of(c), details) for n in names if (c := board["policies"][n]["worst_case"])
    ]
    of_all = [note for note in cases[0] if all(note in case for case in cases)] if cases[1:] else []
    own = {}
    for name in names:
        row = board["policies"][name]
        sees = "local" if row["kind"] == data.FLOOR else row["observation"]
        notes = setting_notes(row.get("seeds", {}).get("cost", ()), sees, row["diverged"])
        notes += notes_of(row)
        if row["training"] and not board["change"]:
            notes.append(detail(_training_note(row["training"])))
        said = shown(notes, details)
        found = [
            note
            for note in shown(notes_of(row["worst_case"]), details)
            if note not in said + of_all
        ]
        own[name] = said + [f"In its worst case: {note}" for note in found]
    return shown(notes_of(board), details) + [f"In every search: {n}" for n in of_all], own


def _training_note(training: Data) -> str:
    start = training["warm_start"]
    origin = f"starting from {start}" if start else "from scratch"
    kept = f"the checkpoint kept is at {training['steps']:,} agent steps"
    if not training["steps"]:
        kept = "no checkpoint beat the start, so this is the policy before any training"
    return f"Trained by {training['algorithm']}, {origin}, with seed {training['seed']}; {kept}."
