"""The parts of a report, and numbers as a reader sees them.

Every text in them is plain text, which each writer escapes.
"""

import math
import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

# A mean, and the ends of its interval if it has one.
Mean = tuple[float, float | None, float | None]


@dataclass(frozen=True)
class Cell:
    """A cell of a table.

    Attributes:
        value: makes it a number, by which it sorts and which CSV holds.
        tone: "", "best", "bad" or "alarm".
        link: the anchor of a heading.
        interval: the ends of the value's 95% interval.
        remark: words that the number must not be read without, such as "in mean square".
    """

    text: str
    value: float | None = None
    tone: str = ""
    link: str = ""
    interval: tuple[float, float] | None = None
    remark: str = ""

    @property
    def number(self) -> str:
        """The text without its interval."""
        return self.text.partition(" ±")[0]

    def __str__(self) -> str:
        return f"{self.text} {self.remark}" if self.remark else self.text


@dataclass(frozen=True)
class Table:
    """Rows in groups, which are never compared. A group's label may be empty.

    A row's first cell is its name, and a key of `row_notes`. The `legend` explains the printed
    table, so CSV leaves it out.
    """

    title: str
    headings: list[str]
    groups: dict[str, list[list[Cell]]]
    caption: str = ""
    notes: Sequence[str] = ()
    row_notes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    legend: Sequence[str] = ()

    @property
    def rows(self) -> list[list[Cell]]:
        return [row for group in self.groups.values() for row in group]

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it holds numbers."""
        columns = range(len(self.headings))
        return [any(row[k].value is not None for row in self.rows) for k in columns]

    @property
    def printed_caption(self) -> str:
        """The caption for a reader who has only the table."""
        best = any(cell.tone == "best" for row in self.rows for cell in row)
        return f"{self.caption} {'The best is in bold.' * best}".strip()

    @property
    def footnotes(self) -> list[str]:
        return [*self.legend, *self.notes, *by_owner(self.row_notes)]

    def without(self, *headings: str) -> "Table":
        """The table without these columns, and without those that are empty throughout."""
        columns = [
            k
            for k, heading in enumerate(self.headings)
            if heading not in headings and any(row[k].text for row in self.rows)
        ]
        groups = {
            label: [[row[k] for k in columns] for row in group]
            for label, group in self.groups.items()
            if group
        }
        return replace(self, headings=[self.headings[k] for k in columns], groups=groups)

    def with_best(
        self, *headings: str, highest: bool = False, barred: Container[str] = ()
    ) -> "Table":
        """The table with the least value of these columns marked, in the first group.

        Values that read alike tie, and a column in which all tie has no best. The `barred` rows
        have none either.
        """
        label = next((label for label, group in self.groups.items() if group), "")
        rows = [list(row) for row in self.groups.get(label, [])]
        for k in (k for k, heading in enumerate(self.headings) if heading in headings):
            read = {value: row[k].number for row in rows if (value := row[k].value) is not None}
            if len(set(read.values())) < 2:
                continue
            best = read[(max if highest else min)(read)]
            for row in rows:
                if row[k].number == best and row[k].tone != "alarm" and row[0].text not in barred:
                    row[k] = replace(row[k], tone="best")
        return replace(self, groups=self.groups | {label: rows})


def two_lines(heading: str) -> list[str]:
    """A heading, broken at the space nearest its middle if it has one."""
    spaces = [k for k, letter in enumerate(heading) if letter == " "]
    at = min(spaces, key=lambda k: abs(2 * k + 1 - len(heading)), default=0)
    return [heading[:at], heading[at + 1 :]] if at else [heading]


def by_owner(notes: Mapping[str, Iterable[str]]) -> list[str]:
    """Each note once, after the names that have it."""
    owners: dict[str, list[str]] = {}
    for name, own in notes.items():
        for note in own:
            owners.setdefault(note, []).append(name)
    return [f"{', '.join(names)}: {note}" for note, names in owners.items()]


@dataclass(frozen=True)
class Facts:
    """Names and values in two columns. A value may have several lines."""

    rows: Mapping[str, str]


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 3
    anchor: str = ""


@dataclass(frozen=True)
class Paragraph:
    text: str
    alarm: bool = False


@dataclass(frozen=True)
class Notes:
    """A list. If it has a title, a web page folds it away under that."""

    lines: Sequence[str]
    title: str = ""


@dataclass(frozen=True)
class Picture:
    """A figure that only a web page shows, so that no other writer waits for its `png`."""

    about: str
    png: Callable[[], bytes]


Block = Heading | Paragraph | Table | Facts | Notes | Picture


def three_digits(value: float) -> str:
    """Three significant digits, without an exponent where the number is short anyway."""
    return f"{value:.0f}" if 99.95 <= abs(value) < 1e5 else f"{value:#.3g}" if value else "0"


def with_interval(estimate: Mean) -> str:
    mean, _, high = estimate
    if high is None:
        return three_digits(mean)
    half = float(f"{high - mean:.2g}")
    both = f"{three_digits(mean)} ± {half:{'#.2g' if 0 < half < 10 else 'g'}}"
    return re.sub(r"e\+?(-?)0*", r"e\1", both)  # Short exponents, so that a table fits.


def share(value: float) -> str:
    """A percentage that is never rounded to all or none."""
    places = 0
    while 0 < value < 1 and places < 15 and round(100 * value, places) in (0, 100):
        places += 1
    return f"{100 * value:.{places}f}%"


def number_cell(value: float | None, absent: str = "", remark: str = "") -> Cell:
    """A number. Where it is None, the word `absent`, which sorts last."""
    if value is None:
        return Cell(absent, math.inf if absent else None)
    return Cell(three_digits(value), value, remark=remark)


def mean_cell(estimate: Mean) -> Cell:
    mean, low, high = estimate
    interval = None if low is None or high is None else (low, high)
    return Cell(with_interval(estimate), mean, interval=interval)
