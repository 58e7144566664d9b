"""Delimited text as rows of cells, without comments and empty rows."""

import csv
import re
from dataclasses import dataclass

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.readers.cells import NUMBER, Row

_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|REF!|VALUE!)|%|//)')
_TRAILING_COMMENT = re.compile(r'(?<=\s)(?:#|%|//)(?:\s[^"]*+|[A-Za-z][^",;\t]*+)?$')
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SPACED_DECIMALS = re.compile(rf"[^\s,]++\s++(?:[^\s,]++\s++)?{NUMBER}(?:\s++{NUMBER})*+")
# networkx's write_edgelist ends each line with a dict. It is searched, never evaluated.
_ATTRIBUTES = re.compile(r"([^{]*)[\s,;]\{((?:'.*)?)\}")
_WEIGHT = re.compile(r"'weight': (?:np\.\w+\()?([^,)]*)")


@dataclass
class Sheet:
    rows: list[Row]
    delimiter: str
    commented_header: list[str]  # The last comment above the rows, where savetxt puts names.


def split(text: str, delimiter: str | None) -> Sheet:
    lines: list[tuple[int, str]] = []
    comment = ""
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.strip():
            continue
        if not lines and (excel := re.fullmatch(r'"?sep=(.)"?[,;\s]*', line, re.IGNORECASE)):
            delimiter = delimiter or excel[1]
        elif start := _COMMENT.match(line):
            comment = comment if lines else line[start.end() :].lstrip("#% ")
        else:
            lines.append((number, _plain(line)))
    if delimiter is None:
        delimiter = _delimiter([line for _, line in lines[:500]])
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise ScenarioError(f'delimiter must be one character, such as ";", not {delimiter!r:.60}.')
    rows = [(number, cells) for number, line in lines if (cells := _cells(line, delimiter, number))]
    if not rows:
        raise ScenarioError("The file has no data. Write one edge on each line, such as: 0,1")
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    if margin:
        rows = [(number, cells[margin:]) for number, cells in rows]
    return Sheet(rows, delimiter, _cells(comment.replace('"', "")[:1000], delimiter, 0))


def _plain(line: str) -> str:
    if line.rstrip().endswith("}") and (found := _ATTRIBUTES.fullmatch(line.rstrip())):
        weight = _WEIGHT.search(found[2])
        return line[: found.end(1) + 1] + (weight[1] if weight else "1")
    return _TRAILING_COMMENT.sub("", line) if len(line) < 2000 else line


def _delimiter(lines: list[str]) -> str:
    """The first candidate that most lines hold. A title may hold any, so it has no vote."""
    bare = [_QUOTED.sub("x", line).strip(" ") for line in lines[min(len(lines) // 2, 5) :]]
    for mark in "\t;|,":
        holders = [line for line in bare if mark in line.rstrip(mark + " \t")]
        if mark == "\t" and len(holders) < len(bare):
            # Tabs that only align columns vary from line to line, as spaces do.
            holders = [line for line in holders if re.search(r"[^\W\d] +\w", line)]
        if mark == "\t" and not any(" " in line for line in bare):
            uneven = len({line.count("\t") for line in holders}) > 1
            holders = [] if uneven and any("\t\t" in line for line in holders) else holders
        if mark == "," and all(len(line.split()) > 2 for line in holders):
            holders = [line for line in holders if not _SPACED_DECIMALS.fullmatch(line)]
        if 2 * len(holders) > len(bare) - sum(not line.strip(mark) for line in bare):
            return mark
    return " "


def words(line: str) -> list[str]:
    """Split at white space, except within double quotes."""
    return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()


def _cells(line: str, delimiter: str, number: int) -> list[str]:
    if delimiter == " ":
        cells = words(line)
    elif '"' not in line:
        cells = line.split(delimiter)
    else:
        try:
            if line.count('"') % 2:
                raise csv.Error("a quote is not closed")
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ScenarioError(
                f"On line {number}, {error}. Keep each row on one line, with quotes in pairs."
            ) from None
    cells = [cell.strip().strip("\u200b") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
