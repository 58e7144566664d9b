"""The parts of a report, and numbers as a reader sees them.

Every text in them is plain text, which each writer escapes.
"""

import math
import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from consensus_gym.notes import Note, prefixed, shown

# A short report has at most so many notes, and letters in a line.
MOST_NOTES = 2
LINE_WIDTH = 80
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
        remark: words that the number must not be read without, such as "on average".
        mark: the sign of a footnote, such as "*".
    """

    text: str
    value: float | None = None
    tone: str = ""
    link: str = ""
    interval: tuple[float, float] | None = None
    remark: str = ""
    mark: str = ""

    @property
    def number(self) -> str:
        """The text without its interval."""
        return re.split(" [±(]", self.text)[0]

    def __str__(self) -> str:
        return " ".join(filter(None, [self.text, self.remark, self.mark]))


@dataclass(frozen=True)
class Table:
    """Rows in groups, which are never compared. A group's label may be empty.

    A row's first cell is its name, and a key of `row_notes`. The `legend` explains the printed
    table, so CSV leaves it out. LaTeX leaves out each `Note`, which is advice on this software,
    and prints plain text. In CSV the columns of the `later` headings go last, so that those of
    earlier releases keep their places.
    """

    title: str
    headings: list[str]
    groups: dict[str, list[list[Cell]]]
    caption: str = ""
    notes: Sequence[str] = ()
    row_notes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    legend: Sequence[str] = ()
    later: Sequence[str] = ()

    @property
    def rows(self) -> list[list[Cell]]:
        return [row for group in self.groups.values() for row in group]

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it holds numbers."""
        columns = range(len(self.headings))
        return [any(row[k].value is not None for row in self.rows) for k in columns]

    def width(self, gap: int) -> int:
        """How many letters wide it is as text, with `gap` spaces between its columns."""
        columns = zip(self.headings, *self.rows, strict=True)
        return sum(gap + max(len(str(cell)) for cell in column) for column in columns) - gap

    @property
    def printed_caption(self) -> str:
        """The caption for a reader who has only the table."""
        if any(cell.tone == "best" for row in self.rows for cell in row):
            return f"{self.caption} The best is in bold.".strip()
        return self.caption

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

    def without_constant(self, *headings: str) -> "Table":
        """The table without those of these columns in which several rows all read alike."""
        constant = [
            heading
            for heading, *cells in zip(self.headings, *self.rows, strict=True)
            if heading in headings and len(cells) > 1 and len(set(map(str, cells))) == 1
        ]
        return self.without(*constant)

    def with_gravest_notes(self) -> "Table":
        """The table with only the gravest few of its own and its rows' notes, in brief."""
        briefs = {name: shown(own, details=False) for name, own in self.row_notes.items()}
        notes = gravest([*self.notes, *by_owner(briefs)], details=False)
        return replace(self, notes=notes, row_notes={})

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
    lines: list[str] = []
    for note, names in owners.items():
        prefix = f"{', '.join(names)}: "
        lines.append(prefixed(prefix, note) if isinstance(note, Note) else prefix + note)
    return lines


def gravest(notes: Iterable[str], details: bool) -> list[str]:
    """The notes that a report prints: all in full, or else the gravest few in brief."""
    return shown(notes, details, MOST_NOTES)


def counted(count: int, noun: str) -> str:
    """Such as "1 episode" or "2,000 episodes"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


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
    """Such as "6.01 ± 0.50"; or "6.01 (0 to 21)", where a ± would misstate an end."""
    mean, low, high = estimate
    if low is None or high is None:
        return three_digits(mean)
    half = float(f"{high - mean:.2g}")
    even = math.isclose(mean - low, high - mean, rel_tol=0.02, abs_tol=1e-9 * abs(mean))
    rounds_below_zero = low >= 0 and half > float(three_digits(mean))
    if even and not rounds_below_zero:
        text = f"{three_digits(mean)} ± {_two_digits(half)}"
    else:
        text = f"{three_digits(mean)} ({_two_digits(low)} to {_two_digits(high)})"
    return re.sub(r"e\+?(-?)0*", r"e\1", text)  # Short exponents, so that a table fits.


def _two_digits(value: float) -> str:
    rounded = float(f"{value:.2g}")
    return f"{rounded:#.2g}" if 0 < abs(rounded) < 10 else f"{rounded:g}"


def share(value: float) -> str:
    """A percentage that is rounded to all or none only where round-off makes the difference."""
    value = round(value, 9)
    places = 0
    while 0 < value < 1 and round(100 * value, places) in (0, 100):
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
