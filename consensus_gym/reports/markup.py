"""A report as Markdown or as HTML."""

import base64
import math
import re
from collections.abc import Iterable, Iterator
from html import escape

from consensus_gym.files import printable
from consensus_gym.reports.blocks import (
    Block,
    Cell,
    Facts,
    Heading,
    Notes,
    Paragraph,
    Picture,
    Table,
)

_EMPHASIS = {"": "", "best": "**", "bad": "*", "alarm": "***"}


def markdown(blocks: Iterable[Block]) -> str:
    return "\n\n".join(part for block in blocks for part in _markdown_of(block)) + "\n"


def _markdown_of(block: Block) -> Iterator[str]:
    match block:
        case Heading(text, level):
            yield f"{'#' * level} {_line(text)}"
        case Paragraph(text, alarm):
            yield f"**{_plain(text)}**" if alarm else _line(text)
        case Notes(lines, title) if lines:
            if title:
                yield f"**{_plain(title)}**"
            yield "\n".join(f"- {_line(line)}" for line in lines)
        case Facts(rows) if rows:
            yield markdown_table(Table("", ["", ""], {"": [[*map(Cell, r)] for r in rows.items()]}))
        case Table(title):
            if title:
                yield f"**{_plain(title)}.** {_plain(block.printed_caption)}".strip()
            yield markdown_table(block)
            yield from _markdown_of(Notes(block.footnotes))


def markdown_table(table: Table, links: bool = True) -> str:
    def drawn(cell: Cell) -> str:
        text = _EMPHASIS[cell.tone] + _plain(str(cell)) + _EMPHASIS[cell.tone]
        return f"[{text}](#{cell.link.lower()})" if links and cell.link else text

    lines = [list(map(_plain, table.headings))]
    lines.append(["--:" if numeric else "---" for numeric in table.numeric])
    for label, rows in table.groups.items():
        if label and rows:
            lines.append([f"*{_plain(label)}*", *[""] * (len(table.headings) - 1)])
        lines += [list(map(drawn, row)) for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _plain(text: str) -> str:
    """Keep a name or a message as text, whatever it holds."""
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", printable(" ".join(text.split())))


def _line(text: str) -> str:
    """At the start of a line, more characters would make a heading or a list."""
    return re.sub(r"^(\d+(?=[.)] )|(?=[-+#]))", r"\1\\", _plain(text))


def html(blocks: Iterable[Block]) -> str:
    """A fragment, for a notebook or for the body of a page."""
    # The classes keep a notebook from reading dollar signs in a name as mathematics.
    body = "\n".join(map(_html_of, blocks))
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _html_of(block: Block) -> str:
    match block:
        case Heading(text, level, anchor):
            name = f' id="{escape(anchor)}"' if anchor else ""
            return f"<h{level}{name}>{_escaped(text)}</h{level}>"
        case Paragraph(text, alarm):
            start = '<p class="alarm">' if alarm else "<p>"
            return f"{start}{_escaped(text)}</p>"
        case Notes(lines, title) if lines:
            items = f"<ul>{''.join(f'<li>{_escaped(line)}</li>' for line in lines)}</ul>"
            folded = f"<details><summary>{_escaped(title)}</summary>{items}</details>"
            return folded if title else items
        case Facts(rows):
            start = '<td style="text-align:left;vertical-align:top;white-space:pre-wrap">'
            values = ("\n".join(map(_escaped, value.split("\n"))) for value in rows.values())
            pairs = zip(map(_escaped, rows), values, strict=True)
            body = "".join(f"<tr>{start}{name}</td>{start}{text}</td></tr>" for name, text in pairs)
            return f"<table>{body}</table>"
        case Picture(about, png):
            source = f"data:image/png;base64,{base64.b64encode(png()).decode()}"
            return f'<div class="wide"><img alt="{_escaped(about)}" src="{source}"></div>'
        case Table():
            return _html_table(block) + _html_of(Notes(block.footnotes))
    return ""


def _html_table(table: Table) -> str:
    sides = [f'style="text-align:{"right" if numeric else "left"}"' for numeric in table.numeric]
    head = "".join(
        f'<th scope="col" {side}>{_escaped(heading)}</th>'
        for heading, side in zip(table.headings, sides, strict=True)
    )
    bodies = ""
    for label, rows in table.groups.items():
        if label and rows:
            span = f'<th colspan="{len(sides)}" {sides[0]}><span>{_escaped(label)}</span></th>'
            bodies += f'<tbody class="label"><tr>{span}</tr></tbody>'
        lines = ("".join(map(_html_cell, row, sides)) for row in rows)
        bodies += f"<tbody>{''.join(f'<tr>{line}</tr>' for line in lines)}</tbody>"
    caption = f'<p class="caption"><b>{_escaped(table.title)}.</b> {_escaped(table.caption)}</p>'
    drawn = f'<div class="wide"><table><thead><tr>{head}</tr></thead>{bodies}</table></div>'
    return caption + drawn if table.title else drawn


def _html_cell(cell: Cell, side: str) -> str:
    text = _escaped(cell.text)
    text = f"<b>{text}</b>" if cell.tone == "best" else text
    text = f'<a href="#{escape(cell.link)}">{text}</a>' if cell.link else text
    if cell.remark:
        text += f" <small>{_escaped(cell.remark)}</small>"
    if cell.mark:
        text += f" {_escaped(cell.mark)}"
    value = "Infinity" if cell.value == math.inf else cell.value
    key = "" if value is None else f' data-value="{value}"'
    tone = f' class="{cell.tone}"' if cell.tone else ""
    return f"<td {side}{tone}{key}>{text}</td>"


def _escaped(text: str) -> str:
    return escape(printable(text))
