"""A title, tables of policies and notes, drawn for a terminal or for a notebook."""

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from consensus_gym.files import printable


@dataclass(frozen=True)
class PolicyTable:
    """Cells by policy. A table of `words` is aligned to the left."""

    headings: list[str]
    rows: dict[str, list[str]]
    words: bool = False


@dataclass(frozen=True)
class Report:
    """In every table the policies in `centralised` stand last, under a heading of their own."""

    title: str
    tables: list[PolicyTable]
    notes: list[str]
    centralised: frozenset[str]

    def view(self) -> Group:
        parts: list[Text | Table] = [Text(printable(self.title), style="bold")]
        for table in self.tables:
            parts += [Text(), self._for_terminal(table)]
        if self.notes:
            parts.append(Text("\n".join(["", *map(printable, self.notes)])))
        return Group(*parts)

    def html(self) -> str:
        tables = "".join(map(self._for_notebook, self.tables))
        notes = "".join(f"<li>{_html(note)}</li>" for note in self.notes)
        # The classes keep a notebook from reading dollar signs in a name as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{_html(self.title)}</b></p>'
            f"{tables}{f'<ul>{notes}</ul>' if notes else ''}</div>"
        )

    def _sections(self, table: PolicyTable) -> Iterator[tuple[str, list[list[str]]]]:
        for heading, apart in (("", False), ("centralised:", True)):
            rows = [
                [name, *cells]
                for name, cells in table.rows.items()
                if (name in self.centralised) == apart
            ]
            if rows:
                yield heading, rows

    def _for_terminal(self, table: PolicyTable) -> Table:
        drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        drawn.add_column("policy", overflow="fold")
        for heading in table.headings:
            drawn.add_column(heading, justify="left" if table.words else "right", overflow="fold")
        for heading, rows in self._sections(table):
            if heading:
                drawn.add_section()
                drawn.add_row(Text(heading, style="italic"))
            for row in rows:
                drawn.add_row(*(Text(printable(cell)) for cell in row))
        return drawn

    def _for_notebook(self, table: PolicyTable) -> str:
        def line(tag: str, cells: list[str]) -> str:
            sides = ["left", *["left" if table.words else "right"] * (len(cells) - 1)]
            drawn = (
                f'<{tag} style="text-align:{side}">{_html(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )
            return f"<tr>{''.join(drawn)}</tr>"

        bodies = [
            f"<tbody>{line('th', [heading]) if heading else ''}"
            f"{''.join(line('td', row) for row in rows)}</tbody>"
            for heading, rows in self._sections(table)
        ]
        head = line("th", ["policy", *table.headings])
        return f"<table><thead>{head}</thead>{''.join(bodies)}</table>"


def _html(text: str) -> str:
    return escape(printable(text))
