"""A report as text, for a terminal or for a pipe of any encoding."""

import io
import shutil
from collections.abc import Iterable, Iterator

import rich.table
from rich import box
from rich.console import Console, Group
from rich.text import Text

from consensus_gym.files import printable
from consensus_gym.reports.blocks import (
    LINE_WIDTH,
    Block,
    Facts,
    Heading,
    Notes,
    Paragraph,
    Table,
    two_lines,
)
from consensus_gym.reports.spelling import readable

_ANY_WIDTH = 100_000
_STYLES = {"": "", "best": "bold", "bad": "red", "alarm": "bold white on red"}
_RULE = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)


def text(blocks: Iterable[Block], width: int = _ANY_WIDTH) -> str:
    """Prose is wrapped. A table may pass `width`, so that no name is cut."""
    console = Console(file=io.StringIO(), color_system=None, force_jupyter=False)
    with console.capture() as captured:
        for part in for_terminal(blocks, width).renderables:
            whole = isinstance(part, rich.table.Table) and part.show_header
            console.size = (_ANY_WIDTH if whole else min(width, LINE_WIDTH), 25)
            console.print(part)
    return "\n".join(line.rstrip() for line in captured.get().splitlines())


def output_width() -> int:
    """The terminal's width, if standard output is one."""
    console = Console(force_jupyter=False)
    return console.width if console.is_terminal else _ANY_WIDTH


def for_terminal(blocks: Iterable[Block], width: int | None = None) -> Group:
    """The blocks for Rich to lay out, with an empty line between their parts."""
    width = width or shutil.get_terminal_size().columns
    parts = [part for block in blocks for part in _parts(block, width)]
    return Group(*[piece for part in parts for piece in (Text(), *part)][1:])


def _parts(block: Block, width: int) -> Iterator[list[Text | rich.table.Table]]:
    match block:
        case Heading(words):
            yield [_lines(words, style="bold")]
        case Paragraph(words, alarm):
            yield [_lines(words, style=_STYLES["alarm" if alarm else ""])]
        case Notes(notes, title) if notes:
            yield [_lines(f"{title}:", *notes) if title else _lines(*notes)]
        case Facts(rows) if rows:
            grid = rich.table.Table.grid(padding=(0, 2))
            grid.add_column(no_wrap=True)
            grid.add_column(overflow="fold")
            for name, value in rows.items():
                grid.add_row(_lines(name), _lines(*value.split("\n")))
            yield [grid]
        case Table(title, caption=caption):
            parts: list[Text | rich.table.Table] = [_heading(title, caption)] if title else []
            yield [*parts, _table(block, width), *map(_lines, block.footnotes)]


def _heading(title: str, caption: str) -> Text:
    """The caption gets a line of its own where that takes no more room."""
    fits_alone = len(title) < LINE_WIDTH and len(caption) <= LINE_WIDTH
    fits_together = len(f"{title}. {caption}") <= LINE_WIDTH
    gap = "\n" if fits_alone and not fits_together else " "
    return Text.assemble(_lines(f"{title}.", style="bold"), gap, _lines(caption))


def _table(table: Table, width: int) -> rich.table.Table:
    """Where it is too wide, its columns close up, its headings take two lines, and remarks wrap."""
    columns = list(zip(table.headings, *table.rows, strict=True))
    close = table.width(gap=2) > min(width, LINE_WIDTH)
    tight = table.width(gap=1) > min(width, LINE_WIDTH)
    rule = box.SIMPLE_HEAD if readable("─") == "─" else _RULE
    padding = (0, int(not close), 0, 0)
    drawn = rich.table.Table(box=rule, show_edge=False, pad_edge=False, padding=padding)
    # Rich crops what may not wrap, so names and numbers are kept whole only where they fit.
    room = sum(1 + max(8, *(len(cell.text) for cell in cells)) for _, *cells in columns) <= width
    for (heading, *cells), numeric in zip(columns, table.numeric, strict=True):
        drawn.add_column(
            _lines(*(two_lines(heading) if tight else [heading])),
            justify="right" if numeric else "left",
            overflow="fold",
            no_wrap=room and not any(cell.remark for cell in cells),
        )
    for label, rows in table.groups.items():
        if label and rows:
            drawn.add_row(_lines(f"{label}:", style="italic"))
        for row in rows:
            drawn.add_row(*(_lines(str(cell), style=_STYLES[cell.tone]) for cell in row))
    return drawn


def _lines(*texts: str, style: str = "") -> Text:
    # Symbols are spelled out before the layout, so that the columns stay aligned.
    return Text("\n".join(readable(printable(line)) for line in texts), style)
