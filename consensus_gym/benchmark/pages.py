"""The leaderboard's files: JSON, Markdown, and an HTML page that needs no other file."""

import base64
import io
import json
import math
from html import escape
from importlib.resources import files
from pathlib import Path

from consensus_gym.benchmark.blocks import Block, Cell, Heading, Notes, Paragraph, Picture, Table
from consensus_gym.benchmark.figures import board_figure
from consensus_gym.benchmark.outline import document
from consensus_gym.benchmark.stored import Data
from consensus_gym.benchmark.text import markdown
from consensus_gym.files import printable, write_text


def write_pages(leaderboard: Data, data: Path, text: Path, page: Path) -> None:
    """The data goes first, since the others can be drawn from it."""
    write_data(leaderboard, data)
    write_text(text, markdown(document(leaderboard)))
    write_text(page, html(leaderboard))


def write_data(leaderboard: Data, path: Path) -> None:
    write_text(path, json.dumps(leaderboard, allow_nan=False) + "\n")


def html(leaderboard: Data) -> str:
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return template.replace("<!-- content -->", "\n".join(map(_drawn, document(leaderboard))))


def _drawn(block: Block) -> str:
    match block:
        case Heading(level, text, ""):
            return f"<h{level}>{_text(text)}</h{level}>"
        case Heading(level, text, anchor):
            back = '<a class="back" href="#">summary</a>'
            return f'<h{level} id="{escape(anchor)}">{_text(text)} {back}</h{level}>'
        case Paragraph(text, alarm):
            return f'<p class="alarm">{_text(text)}</p>' if alarm else f"<p>{_text(text)}</p>"
        case Notes(title, lines):
            items = "".join(f"<li>{_text(line)}</li>" for line in lines)
            return f"<details><summary>{_text(title)}</summary><ul>{items}</ul></details>"
        case Picture(board):
            return _picture(board)
    return _table(block)


def _table(table: Table) -> str:
    sides = ["number" if table.numeric(k) else "word" for k in range(len(table.headings))]
    head = "".join(
        f'<th scope="col" class="{side}"><button>{_text(heading)}</button></th>'
        for heading, side in zip(table.headings, sides, strict=True)
    )
    bodies = ""
    for label, rows in table.groups.items():
        if label:
            span = f'<th colspan="{len(sides)}"><span>{_text(label)}</span></th>'
            bodies += f'<tbody class="label"><tr>{span}</tr></tbody>'
        lines = ("".join(map(_cell, row, sides)) for row in rows)
        bodies += f"<tbody>{''.join(f'<tr>{line}</tr>' for line in lines)}</tbody>"
    return (
        f'<p class="caption"><b>{_text(table.title)}.</b> {_text(table.caption)}</p>'
        f'<div class="wide"><table><thead><tr>{head}</tr></thead>{bodies}</table></div>'
    )


def _cell(cell: Cell, side: str) -> str:
    text = _text(cell.text)
    text = f'<a href="#{escape(cell.link)}">{text}</a>' if cell.link else text
    value = "Infinity" if cell.value == math.inf else cell.value
    key = "" if value is None else f' data-value="{value}"'
    return f'<td class="{side} {cell.tone}"{key}>{text}</td>'


def _picture(board: Data) -> str:
    image = io.BytesIO()
    board_figure(board).savefig(image, format="png", dpi=100)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    about = f"The figures of {_text(board['preset'])}"
    return f'<div class="wide"><img alt="{about}" src="{source}"></div>'


def _text(text: str) -> str:
    return escape(printable(text))
