"""What a leaderboard says, and in which order: on its page, in a terminal, and for a paper."""

import json
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from html import escape
from importlib.resources import files
from pathlib import Path

from consensus_gym.benchmark import data, headline, tables
from consensus_gym.benchmark.data import Data, split, task_name, upgraded
from consensus_gym.benchmark.figures import board_png
from consensus_gym.evaluation.table import setting_notes
from consensus_gym.files import printable, write_text
from consensus_gym.notes import Note, as_note, detail, marked, prefixed, shown
from consensus_gym.reports import (
    Block,
    Cell,
    Heading,
    Notes,
    Paragraph,
    Picture,
    Table,
    gravest,
    markup,
)
from consensus_gym.reports.blocks import by_owner
from consensus_gym.reports.text import text

INTRODUCTION = (
    "Agents must come to agree, while each hears only its neighbours and unknown forces push it "
    "about. Does a learned policy do better than the paper's protocols, and what is proved of each?"
)
READING = [
    "Cost adds up the squared consensus error ‖err‖² and the effort over an episode. The tail "
    "error is the largest ‖err‖² in its last quarter. Lower is better, and the best is in bold.",
    "Every policy meets the same episodes. A figure with ± is a mean and its 95% interval.",
    "The best protocol is the cheapest form of the paper's static and adaptive protocols. An "
    "-ideal one runs in continuous time. The others act once a step, as a learner does.",
    "The sampled protocol is not the paper's. It acts once a step within the action limit, and so "
    "does its shield. The row gradient+sampled is the shipped gradient behind that shield.",
    "Differences (Δ) are paired by episode. A policy wins or loses where the interval leaves out "
    "zero, and otherwise the result is unclear.",
    "Proved is what the task's certificate says. Without a * it holds for the task as defined. An "
    "episode can end before its error has settled, and so pass a bound that it settles below.",
    "The worst error found is the largest tail error of the ordinary episodes and of a search. In "
    "the search an adversary chooses the initial states, the uncertainty, the disturbance and the "
    "leader's input within the task's bounds. A worse case may exist.",
    "Under control, direct and shielded-sampled act once a step within the action limit. No other "
    "mode limits its whole input so, and a ratio says if it took more than twice that. The credit "
    "is what a shield's budgets start with. At limit and corrected are shares of the agents' time: "
    "with an input at its limit, and with one that a shield changed.",
    "A centralised policy reads several agents' observations, which a distributed one cannot do. "
    "The clairvoyant rows are no policies. They know the future, so no direct row can cost less. "
    "One of them keeps the action limit.",
]
_MOST_LINES = 16
_REST = "Every policy, with intervals, worst cases, figures and notes"


def write_pages(leaderboard: Data, stored: Path, markdown: Path, page: Path) -> None:
    """The data goes first, since the others can be drawn from it."""
    write_data(leaderboard, stored)
    write_text(markdown, markup.markdown(document(leaderboard)))
    write_text(page, html(leaderboard))


def write_data(leaderboard: Data, path: Path) -> None:
    write_text(path, json.dumps(leaderboard, allow_nan=False) + "\n")


def html(leaderboard: Data, manual: str = "") -> str:
    """A page that needs no other file. It links back to the address `manual`, if one is given."""
    leaderboard = upgraded(leaderboard)
    presets, unseen = split(leaderboard)
    parts = [f'<nav><a href="{escape(manual)}">← The manual</a></nav>'] if manual else []
    parts.append(markup.html(_opening(presets)))
    if presets[1:]:
        links = (
            f'<a href="#{escape(tables.anchor(b))}">{_escaped(b["preset"])}</a>' for b in presets
        )
        parts.append(f'<nav class="tasks">{" ".join(links)}</nav>')
    parts += map(_task_html, presets)
    parts.append("<h2>More</h2>")
    if presets[1:]:
        parts.append(_folded("All tasks side by side", _summaries(presets)))
    if unseen:
        parts.append(_folded("Tasks that no policy was made for", _unseen(unseen)))
    parts.append(markup.html(_closing(leaderboard)))
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return template.replace("<!-- content -->", "\n".join(parts))


def _task_html(board: Data) -> str:
    picture = ""
    if board.get("picture"):
        source = f"data:image/png;base64,{escape(board['picture'])}"
        picture = f'<img alt="A moment of {_escaped(board["preset"])}" src="{source}">'
    heading = markup.html([_heading(board)])
    lead = f'<div class="lead">{picture}{markup.html(_lead(board))}</div>'
    return f"<section>{heading}{lead}{_folded(_REST, _rest(board))}</section>"


def _folded(title: str, blocks: Iterable[Block]) -> str:
    return f"<details><summary>{escape(title)}</summary>{markup.html(blocks)}</details>"


def _escaped(words: str) -> str:
    return escape(printable(words))


def document(leaderboard: Data) -> Iterator[Block]:
    """The whole leaderboard, with nothing folded away."""
    leaderboard = upgraded(leaderboard)
    presets, unseen = split(leaderboard)
    yield from _opening(presets)
    for board in presets:
        yield _heading(board)
        yield from _lead(board)
        yield from _rest(board)
    if presets[1:]:
        yield Heading("All tasks side by side", 2)
        yield from _summaries(presets)
    if unseen:
        yield Heading("Unseen tasks", 2, "unseen-tasks")
        yield from _unseen(unseen)
    yield from _closing(leaderboard)


def _opening(boards: list[Data]) -> Iterator[Block]:
    yield Heading("Leaderboard", 1)
    yield Paragraph(INTRODUCTION)
    yield from _alarms(boards)


def _closing(leaderboard: Data) -> Iterator[Block]:
    yield Notes(READING, "How to read the tables")
    control = f", with --control {leaderboard['control']}" if leaderboard["control"] else ""
    yield Paragraph(
        f"consensus-gym {leaderboard['version']}, episodes of seed {leaderboard['seed']}{control}."
    )


def _summaries(boards: list[Data]) -> Iterator[Block]:
    yield tables.cost_summary(boards)
    if searched := [board for board in boards if board["search"]]:
        yield tables.worst_summary(searched)


def _unseen(boards: list[Data]) -> Iterator[Block]:
    yield Paragraph(
        f"The policies of {boards[0]['preset']}, with no further tuning or training. The "
        "static protocol, tuned and the shields take c from the new graph's λ. Where the "
        "uncertainty grows, no controller is told. The worst case is not searched for."
    )
    yield tables.cost_summary(boards)
    for board in boards:
        yield _heading(board)
        yield from _rest(board)


def digest(leaderboard: Data, details: bool = False, page: Path | None = None) -> Iterator[Block]:
    """For a terminal: one task's leading rows and their conclusion, or the costs of several."""
    if details:
        yield from document(leaderboard)
        return
    presets, _ = split(upgraded(leaderboard))
    more = "More: --details." if page is None else f"More: {page}, or --details."
    yield from _alarms(presets)
    yield from [_task_costs(presets, more)] if presets[1:] else _one_task(presets[0], more)


def _task_costs(boards: list[Data], more: str) -> Table:
    """A line for each task, with the cost of a user's policies and of the cheapest."""
    table = tables.cost_summary(boards)
    rows = [
        [*row, tables.ratio(board["policies"][name]), Cell(name)]
        for row, board in zip(table.rows, boards, strict=True)
        for name in [headline.winner(board)]
    ]
    yours = {
        tables.label(name, row)
        for board in boards
        for name, row in board["policies"].items()
        if row["kind"] == data.YOURS
    }
    ours = [heading for heading in table.headings[1:] if heading not in yours]
    table = replace(table, headings=[*table.headings, "least cost", "cheapest"], groups={"": rows})
    warnings = [prefixed(f"On {b['preset']}, ", note) for b in boards for note in _warnings(b)]
    notes = [*(table.notes if yours else ()), *gravest(warnings, details=False), more]
    return replace(table.without(*ours), notes=notes)


def _one_task(board: Data, more: str) -> list[Block]:
    """As many of the leading rows as fit a screen."""
    conclusion = headline.conclusion(board)

    def table_of(names: list[str]) -> Table:
        table = headline.headline_table(board, names)
        terms, *footnotes = table.legend
        return replace(
            table,
            title=f"{board['preset']}: {headline.winner(board)} costs least",
            caption=headline.setting(board),
            legend=[f"{terms} {more}", *footnotes],
            notes=gravest(_warnings(board), details=False),
        )

    def spaced(names: list[str]) -> list[Block]:
        return [table_of(names), Paragraph(conclusion)]

    def close(names: list[str]) -> list[Block]:
        """The conclusion goes without its empty line."""
        table = table_of(names)
        return [replace(table, notes=[*table.notes, conclusion])]

    names = headline.needed_rows(board)
    for name in headline.leading_rows(board)[len(names) :]:
        layout = close if name in headline.rivals(board) else spaced
        if _fits(layout([*names, name])):
            names.append(name)
    return spaced(names) if _fits(spaced(names)) else close(names)


def _fits(blocks: list[Block]) -> bool:
    return len(text(blocks).splitlines()) <= _MOST_LINES


def _warnings(board: Data) -> list[str]:
    """What is missing from a board, and what bears on a user's own rows."""
    yours = [name for name, row in board["policies"].items() if row["kind"] == data.YOURS]
    doubts = [note for note in _notes_of(board) if as_note(note).code == "baseline-failed"]
    own = {name: shown(_row_notes(board["policies"][name]), details=False) for name in yours}
    return [*_absences(board), *doubts, *by_owner(own)]


def paper_tables(leaderboard: Data) -> Iterator[Block]:
    """A narrow table for each task."""
    boards = upgraded(leaderboard)["boards"]
    yield from _alarms(boards)
    yield from map(tables.paper_table, boards)


def data_tables(leaderboard: Data) -> Iterator[Block]:
    """For the compact CSV, with the notes that change what the numbers mean."""
    for board in upgraded(leaderboard)["boards"]:
        common, own = _notes(board, tables.contestants(board), details=False)
        yield replace(tables.data_table(board), notes=[*_absences(board), *common], row_notes=own)


def _alarms(boards: list[Data]) -> Iterator[Paragraph]:
    for board in boards:
        for name, row in board["policies"].items():
            if row["worst_case"] and row["worst_case"]["exceeds_envelope"]:
                yield Paragraph(
                    f"{tables.ALARM}: on {board['preset']}, the worst case of {name} passes its "
                    "certificate's envelope. Do not rely on that certificate, and report this.",
                    alarm=True,
                )


def _heading(board: Data) -> Heading:
    name = task_name(board)
    return Heading(name[0].upper() + name[1:] if board["change"] else name, 2, tables.anchor(board))


def _lead(board: Data) -> Iterator[Block]:
    yield Paragraph(f"{headline.setting(board)} {headline.conclusion(board)}")
    table = headline.headline_table(board, headline.leading_rows(board))
    yield replace(table, notes=gravest(_warnings(board), details=False))


def _rest(board: Data) -> Iterator[Block]:
    yield Paragraph(f"{tables.size_of(board)}.")
    yield from tables.by_cost(board)
    yield from map(Paragraph, _absences(board))
    if board["search"]:
        yield tables.by_worst_case(board)
    if not board["change"]:
        yield Picture(f"The figures of {board['preset']}", partial(board_png, board))
    if seeds := [name for group in data.further_seeds(board).values() for name in group]:
        yield tables.training_seeds(board, seeds)
    # The page folds the full notes away, and so it also needs those that must not be hidden.
    for details, title in ((False, ""), (True, "Every note, in full")):
        common, own = _notes(board, tables.contestants(board), details)
        yield Notes([*common, *by_owner(own)], title)


def _absences(board: Data) -> list[str]:
    return [
        Note(f"{name} did not run. {why}", code="did-not-run", severity="alarm")
        for name, why in board["not_run"].items()
    ]


def _notes_of(part: Data | None) -> list[str]:
    """Those of a board, a row or a worst case."""
    if part is None:
        return []
    return marked(part["notes"], part.get("briefs", {}), part.get("note_codes", ()))


def _row_notes(row: Data) -> list[str]:
    sees = "local" if row["kind"] == data.FLOOR else row["observation"]
    facts = setting_notes(row.get("seeds", {}).get("cost", ()), sees, row["diverged"])
    return [*(Note(fact, code="setting") for fact in facts), *_notes_of(row)]


def _notes(
    board: Data, names: Collection[str], details: bool
) -> tuple[list[str], dict[str, list[str]]]:
    """The board's notes, and those of each of these rows."""
    rows = {name: board["policies"][name] for name in names}
    cases = {
        name: shown(_notes_of(row["worst_case"]), details)
        for name, row in rows.items()
        if row["worst_case"]
    }
    lists = list(cases.values())
    of_all = [note for note in lists[0] if all(note in case for case in lists)] if lists[1:] else []
    own = {}
    for name, row in rows.items():
        notes = _row_notes(row)
        if row["training"] and not board["change"]:
            notes.append(detail(_training_note(row["training"]), code="training"))
        said = shown(notes, details)
        found = [note for note in cases.get(name, ()) if note not in said + of_all]
        own[name] = said + [prefixed("In its worst case: ", note) for note in found]
    common = [prefixed("In every search: ", note) for note in of_all]
    return [*shown(_notes_of(board), details), *common], own


def _training_note(training: Data) -> str:
    start = training["warm_start"]
    origin = f"starting from {start}" if start else "from scratch"
    kept = f"the checkpoint kept is at {training['steps']:,} agent steps"
    if not training["steps"]:
        kept = "no checkpoint beat the start, so this is the policy before any training"
    return f"Trained by {training['algorithm']}, {origin}, with seed {training['seed']}; {kept}."
