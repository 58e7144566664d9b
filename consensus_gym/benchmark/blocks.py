"""The parts of a document, which Markdown, HTML and a terminal each draw in their own way."""

from dataclasses import dataclass, field, replace

from consensus_gym.benchmark.stored import Data


@dataclass(frozen=True)
class Cell:
    """`value` makes a cell a number, which sorts by it. `tone` is "", "bad" or "alarm"."""

    text: str
    value: float | None = None
    tone: str = ""
    link: str = ""


@dataclass(frozen=True)
class Table:
    """Rows in groups, which are never sorted together. A group's label may be empty."""

    title: str
    headings: list[str]
    groups: dict[str, list[list[Cell]]]
    caption: str = ""

    def without(self, *headings: str) -> "Table":
        """The table without these columns, and without those that are empty throughout."""
        rows = [row for group in self.groups.values() for row in group]
        kept = [
            k
            for k, heading in enumerate(self.headings)
            if heading not in headings and any(row[k].text for row in rows)
        ]
        groups = {
            label: [[row[k] for k in kept] for row in group]
            for label, group in self.groups.items()
            if group
        }
        return replace(self, headings=[self.headings[k] for k in kept], groups=groups)

    def numeric(self, column: int) -> bool:
        return any(row[column].value is not None for rows in self.groups.values() for row in rows)


@dataclass(frozen=True)
class Heading:
    level: int
    text: str
    anchor: str = ""


@dataclass(frozen=True)
class Paragraph:
    text: str
    alarm: bool = False


@dataclass(frozen=True)
class Notes:
    """A list, which a page folds away under its title."""

    title: str
    lines: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Picture:
    board: Data


Block = Heading | Paragraph | Table | Notes | Picture
