"""Showing a report at a prompt or in a notebook, and saving it by its file's suffix."""

import csv
import io
import math
import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from consensus_gym.errors import UsageError
from consensus_gym.files import PathLike, spreadsheet_text, write_text
from consensus_gym.reports.blocks import Block, Cell, Table
from consensus_gym.reports.latex import latex
from consensus_gym.reports.markup import html, markdown

# What `save_report` adds to a result's own suffixes. Its compact CSV ends in .compact.csv.
TABLE_SUFFIXES = (".tex", ".md")
_COLUMN_ENDINGS = ("", " low", " high", " remark")


class Report(str):
    """A report's text, which a terminal shows in colour and a notebook as tables."""

    blocks: list[Block]

    def __new__(cls, blocks: Iterable[Block]) -> "Report":
        # Only here, since Rich is slow to import.
        from consensus_gym.reports.text import output_width, text

        blocks = list(blocks)
        report = super().__new__(cls, text(blocks, output_width()))
        report.blocks = blocks
        return report

    def __reduce__(self) -> tuple[Any, ...]:
        return Report, (self.blocks,)

    def __repr__(self) -> str:
        return str(self)

    def __rich__(self) -> Any:
        from consensus_gym.reports.text import for_terminal

        return for_terminal(self.blocks)

    def _repr_html_(self) -> str:
        return html(self.blocks)


class Reported:
    """A result that shows a short report, and has a longer one. It need only give the blocks."""

    def _report(self, details: bool) -> Iterable[Block]:
        raise NotImplementedError

    def details(self) -> Report:
        """All that there is to say, with every note in full.

        Returns:
            Text to print, which a notebook shows as tables.
        """
        return Report(self._report(True))

    def __repr__(self) -> str:
        return str(Report(self._report(False)))

    def __rich__(self) -> Any:
        return Report(self._report(False)).__rich__()

    def _repr_html_(self) -> str:
        return html(self._report(False))


def save_report(
    path: PathLike, blocks: Iterable[Block], own: Mapping[str, Callable[[], str]] | None = None
) -> None:
    """Write the blocks as .tex, .md or .compact.csv; or what `own` gives for another suffix."""
    labelled = partial(latex, label=os.path.splitext(os.path.basename(path))[0])
    tables: dict[str, Callable[[Iterable[Block]], str]]
    tables = {".compact.csv": compact_csv, ".tex": labelled, ".md": markdown}
    writers = {suffix: partial(write, blocks) for suffix, write in tables.items()} | dict(own or {})
    for suffix, write in writers.items():
        if os.fspath(path).lower().endswith(suffix):
            return write_text(path, write())
    *most, last = reversed(writers)
    endings = f"{', '.join(most)} or {last}"
    raise UsageError(f"Cannot tell the format of {path}.", remedy=f"End the name in {endings}.")


def compact_csv(blocks: Iterable[Block]) -> str:
    """The rows of the tables, with numbers as numbers. The ends of an interval get columns."""
    tables = [block for block in blocks if isinstance(block, Table)]
    records = [
        {"table": table.title} | _record(table, row, label)
        for table in tables
        for label, rows in table.groups.items()
        for row in rows
    ]
    filled = {key for record in records for key, value in record.items() if value != ""}
    keys = dict.fromkeys(key for record in records for key in record)
    headings = [key for key in keys if key in filled and (key != "table" or len(tables) > 1)]
    later = {name + end for table in tables for name in table.later for end in _COLUMN_ENDINGS}
    headings.sort(key=lambda key: (key in later, key in ("best in", "group", "notes")))
    return csv_text(headings, records)


def _record(table: Table, row: list[Cell], group: str) -> dict[str, Any]:
    record: dict[str, Any] = {}
    cells = dict(zip(table.headings, row, strict=True))
    for heading, cell in cells.items():
        finite = cell.value is not None and math.isfinite(cell.value)
        low, high = map(_six_digits, cell.interval) if cell.interval else ("", "")
        # A word such as "none" would turn a column of numbers into one of text.
        word = cell.text if cell.value is None else ""
        remark = cell.remark if finite or word else str(cell)
        record[heading] = _six_digits(cell.value) if finite else word
        record |= {f"{heading} low": low, f"{heading} high": high, f"{heading} remark": remark}
    best = "; ".join(heading for heading, cell in cells.items() if cell.tone == "best")
    notes = " ".join([*table.row_notes.get(row[0].text, ()), *table.notes])
    return record | {"best in": best, "group": group, "notes": notes}


def _six_digits(value: float | None) -> float:
    return float(f"{value:.6g}")


def csv_text(headings: list[str], records: Iterable[Mapping[str, Any]]) -> str:
    """CSV in which no text can pass for a formula. What a record lacks is left empty."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    rows: list[list[Any]] = [[record.get(key) for key in headings] for record in records]
    for row in (headings, *rows):
        writer.writerow(spreadsheet_text(v) if isinstance(v, str) else v for v in row)
    return stream.getvalue()
