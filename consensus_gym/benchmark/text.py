"""A document as text: Markdown for a file, or tables for a terminal."""

import re
from collections.abc import Iterable, Iterator

import rich.table
from rich import box
from rich.console import Group
from rich.text import Text

from consensus_gym.benchmark.blocks import Block, Cell, Heading, Notes, Paragraph, Table
from consensus_gym.files import printable

_STYLES = {"": "", "bad": "bold red", "alarm": "bold white on red"}


def markdown(blocks: Iterable[Block]) -> str:
    return "\n\n".join(part for block in blocks for part in _markdown_of(block)) + "\n"


def _markdown_of(block: Block) -> Iterator[str]:
    match block:
        case Heading(level, text):
            yield f"{'#' * level} {_escape(text)}"
        case Paragraph(text, alarm):
            yield f"**{_escape(text)}**" if alarm else _escape(text)
        case Notes(title, lines):
            yield f"**{title}**"
            yield "\n".join(f"- {_escape(line)}" for line in lines)
        case Table(title, caption=caption):
            yield f"**{title}.** {_escape(caption)}".strip()
            yield markdown_table(block)


def markdown_table(table: Table, links: bool = True) -> str:
    def drawn(cell: Cell) -> str:
        text = f"**{_escape(cell.text)}**" if cell.tone else _escape(cell.text)
        return f"[{text}](#{cell.link.lower()})" if links and cell.link else text

    columns = range(len(table.headings))
    lines = [list(map(_escape, table.headings))]
    lines.append(["--:" if table.numeric(k) else "---" for k in columns])
    for label, rows in table.groups.items():
        lines += [[f"*{label}*", *[""] * (len(columns) - 1)]] if label else []
        lines += [list(map(drawn, row)) for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _escape(text: str) -> str:
    """Keep a name or a message as text, whatever it holds."""
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", printable(" ".join(text.split())))


def for_terminal(blocks: Iterable[Block]) -> Group:
    parts: list[Text | rich.table.Table] = []
    for block in blocks:
        if isinstance(block, Paragraph):
            parts += [Text(printable(block.text), _STYLES["alarm"] if block.alarm else ""), Text()]
        elif isinstance(block, Table):
            title = Text.assemble((f"{block.title}. ", "bold"), printable(block.caption))
            parts += [title, Text(), _terminal_table(block), Text()]
    return Group(*parts[:-1])


def _terminal_table(table: Table) -> rich.table.Table:
    drawn = rich.table.Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
    )
    for k, heading in enumerate(table.headings):
        text = Text(printable(heading))
        drawn.add_column(text, justify="right" if table.numeric(k) else "left", overflow="fold")
    for label, rows in table.groups.items():
        if label:
            drawn.add_section()
            drawn.add_row(Text(label, "italic"))
        for row in rows:
            drawn.add_row(*(Text(printable(cell.text), _STYLES[cell.tone]) for cell in row))
    return drawn
