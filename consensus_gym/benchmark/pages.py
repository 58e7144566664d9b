"""The leaderboard's files: JSON, Markdown, and an HTML page that needs no other file."""

import base64
import io
import json
from pathlib import Path

from markdown_it import MarkdownIt

from consensus_gym.benchmark.figures import board_figure
from consensus_gym.benchmark.text import Data, markdown
from consensus_gym.files import write_text

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>consensus-gym leaderboard</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 1280px; margin: 2em auto; padding: 0 1em; }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc; }
table { display: block; overflow-x: auto; border-collapse: collapse; font-size: 13px;
        font-variant-numeric: tabular-nums; }
th, td { padding: 0.3em 0.7em; text-align: left; border-bottom: 1px solid #e4e4e4; }
th { background: #f3f5f8; }
td:first-child { font-weight: 600; }
td strong { color: #b3261e; }
ul { font-size: 13px; color: #555; }
img { max-width: 100%; }
</style>
"""


def _picture(board: Data) -> str:
    image = io.BytesIO()
    board_figure(board).savefig(image, format="png", dpi=100)
    data = base64.b64encode(image.getvalue()).decode()
    return f"![The figures of {board['preset']}](data:image/png;base64,{data})"


def html(leaderboard: Data) -> str:
    renderer = MarkdownIt("commonmark", {"html": False}).enable("table")
    return f"{_HEAD}{renderer.render(markdown(leaderboard, _picture))}</html>\n"


def write_pages(leaderboard: Data, data: Path, text: Path, page: Path) -> None:
    """The data goes first, since the others can be drawn from it."""
    write_text(data, json.dumps(leaderboard, allow_nan=False) + "\n")
    write_text(text, markdown(leaderboard))
    write_text(page, html(leaderboard))
