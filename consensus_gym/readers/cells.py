"""Delimited text as rows of cells, and numbers and ids as people and spreadsheets write them."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.edges import Label
from consensus_gym.readers.text import check_lines
from consensus_gym.values import Array

Row = tuple[int, list[str]]  # A line's number in the file, and its cells.

# Spreadsheets translate TRUE and FALSE.
TRUTHS = dict.fromkeys(("1", "true", "yes", "wahr", "vrai", "verdadero"), True)
TRUTHS |= dict.fromkeys(("0", "false", "no", "falsch", "faux", "falso"), False)
_NUMBER = re.compile(r"[-+−]?(?:[0-9]++(?:[.,][0-9]*+)?|[.,][0-9]++)(?:[eE][-+−]?[0-9]++)?")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PADDED = re.compile(r"0[0-9]+|[0-9]{16,}")
_MISSING = re.compile(r"n/?a|nan|null|none|-?inf|#n/a|#[a-z/0]{3,6}[!?]", re.IGNORECASE)
# What is left of a line that was split at the wrong character: "0 1", "0;1", "[0", "->".
_FRAGMENT = re.compile(r"[0-9.]++(?:[\s,;|]++[0-9.]*+)++|[\[({]++[0-9]+|[0-9]++[\])};,]+|[-<>=:]+")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def to_float(cell: str) -> float:
    return float(cell.replace(",", ".").replace("−", "-"))


def numbers(rows: Sequence[Row], decimal: str | None = None, usual: str = ".") -> Array:
    """All cells as one flat array. `usual` is the decimal mark that the file's form suggests."""
    if decimal not in (None, ".", ","):
        raise ScenarioError(f'decimal must be "." or ",", not {decimal!r:.60}.')
    lines = {cell: line for line, cells in reversed(rows) for cell in cells}
    wrong = [(line, cell) for cell, line in lines.items() if not is_number(cell)]
    if wrong:
        line, cell = min(wrong)
        found = repr(cell) if cell else "an empty cell"
        raise ScenarioError(
            f"Line {line} has {found:.60} where a number belongs.",
            remedy="Write a finite number, without units or thousands separators.",
        )
    # 1,234 is a decimal fraction only if something shows that the comma is the decimal mark.
    marked = {mark: [cell for cell in lines if mark in cell] for mark in ".,"}
    proven = [mark for mark in ".," if not all(map(THOUSANDS.fullmatch, marked[mark]))]
    for mark in ".,":
        if mark not in (decimal or proven or usual):
            for cell in marked[mark]:
                raise ScenarioError(
                    f"Line {lines[cell]} has {cell!r:.60}, where {mark!r} may not be the decimal "
                    "mark.",
                    remedy=f'Remove thousands separators, or set decimal = "{mark}" if it is.',
                )
        elif len(proven) == 2 and not decimal:
            for cell in filter(THOUSANDS.fullmatch, marked[mark]):
                raise ScenarioError(
                    f"Line {lines[cell]} has {cell!r}, and the file mixes decimal points and "
                    "commas.",
                    remedy="Use one of them throughout.",
                )
    values = {cell: to_float(cell) for cell in lines}
    return np.array([values[cell] for _, cells in rows for cell in cells], dtype=np.float64)


def as_labels(names: Iterable[str]) -> list[Label]:
    """3 becomes a number. 007 stays text, so that it prints as it was written."""
    return [int(name) if _INTEGER.fullmatch(name) else name for name in names]


def ids(rows: Sequence[Row]) -> list[Label]:
    """All cells as one flat list of labels. In a file of numbers, 3.0 and 3e0 are the id 3."""
    lines = {cell: line for line, cells in reversed(rows) for cell in cells}
    labels = dict(zip(lines, as_labels(lines), strict=True))
    others = [cell for cell, label in labels.items() if isinstance(label, str)]
    words = [cell for cell in others if not is_number(cell)]
    missing = len(words) < len(lines) and all(map(is_missing, words))
    for cell in reversed(others):
        problem = ""
        if not cell or (missing and is_missing(cell)):
            problem = "Fill in the missing id, or remove the line"
        elif not is_number(cell):
            if _FRAGMENT.fullmatch(cell):
                problem = "Write two ids on each line, with the same delimiter throughout"
            elif cell.isdecimal():
                problem = "Write it with the digits 0 to 9"
        elif _PADDED.fullmatch(cell):
            if cell.lstrip("0") != cell and (cell.lstrip("0") or "0") in labels:
                problem = "Write each id in one way, with or without leading zeros"
        elif not words:
            value = to_float(cell)
            grouped = THOUSANDS.fullmatch(cell) and len(others) < len(lines)
            if grouped or not value.is_integer() or abs(value) > 2**53:
                problem = "Write ids as names, or as whole numbers without separators"
            else:
                labels[cell] = int(value)
        if problem:
            raise ScenarioError(
                f"Line {lines[cell]} has {cell!r:.60} where an agent's id belongs.",
                remedy=f"{problem}.",
            )
    return [labels[cell] for _, cells in rows for cell in cells]


# A spreadsheet's errors, such as #DIV/0!, are cells and not comments.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|[A-Z/0]{3,6}[!?])|%|//)')
_TRAILING_COMMENT = re.compile(r'(?<=\s)(?:#|%|//)(?:\s[^"]*+|[A-Za-z][^",;\t]*+)?$')
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"([^"]*)"|(\S+)')
# networkx's write_edgelist ends each line with a dict. It is searched, never evaluated.
_ATTRIBUTES = re.compile(r"([^{]*)[\s,;]\{((?:'.*)?)\}")
_WEIGHT = re.compile(r"'weight': (?:np\.\w+\()?([^,)]*)")
# A matrix of numbers as MATLAB or Python writes one: A = [0 1; 1 0]; or [[0, 1], [1, 0]].
_LITERAL = re.compile(r"(?:\w+\s*=\s*)?(\[[-+0-9.eE,;\s\[\]]*\])[;\s]*")
MAX_COMMENTS = 200


@dataclass
class Sheet:
    rows: list[Row]
    delimiter: str
    comments: list[str]  # Those above the rows.
    commented_header: list[str]  # The last of them, where savetxt puts names.

    @property
    def decimal(self) -> str:
        """Spreadsheets use semicolons where the comma is the decimal mark."""
        return "," if self.delimiter == ";" else "."


def split(text: str, delimiter: str | None) -> Sheet:
    lines: list[tuple[int, str]] = []
    comment = ""
    comments = list[str]()
    # Names that look the same must be the same agent.
    text = unicodedata.normalize("NFC", text.replace("\u200b", ""))
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.strip() or line.startswith("```"):  # The fence around a pasted block.
            continue
        if not lines and (excel := re.fullmatch(r'"?sep=(.)"?[,;\s]*', line, re.IGNORECASE)):
            delimiter = delimiter or excel[1]
        elif start := _COMMENT.match(line):
            if not lines:
                comment = line[start.end() :].lstrip("#% ")[:1000]
                comments += [comment] if len(comments) < MAX_COMMENTS else []
        else:
            lines.append((number, _plain(line)))
    if delimiter != ";":
        lines = _without_matrix_syntax(lines)
    if delimiter is None:
        delimiter = _delimiter([line for _, line in lines[:500]])
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise ScenarioError(f'delimiter must be one character, such as ";", not {delimiter!r:.60}.')
    rows = [(number, cells) for number, line in lines if (cells := _cells(line, delimiter, number))]
    if not rows:
        raise ScenarioError(
            "The file has no data.", remedy="Write one edge on each line, such as: 0,1"
        )
    if not any(cells[0] for _, cells in rows):
        margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
        rows = [(number, cells[margin:]) for number, cells in rows]
    return Sheet(rows, delimiter, comments, _cells(comment.replace('"', ""), delimiter, 0))


def _without_matrix_syntax(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """A row on each line, without the brackets around a matrix and the ; that ends each row."""
    if lines and lines[-1][1].rstrip("; \t").endswith("]"):
        whole = "\n".join(line for _, line in lines)
        if literal := _LITERAL.fullmatch(whole.strip()):
            check_lines(whole.count(";") + whole.count("]"))
            # Within inner brackets a row may run over several lines.
            ends = r"\]" if literal[1].count("[") > 1 else r"[\];\n]"
            rows = []
            at = whole.count("\n", 0, whole.index("["))
            for row in re.split(f"({ends})", literal[1]):
                if cells := re.findall(r"[^\s,;\[\]]+", row):
                    rows.append((lines[at][0], " ".join(cells)))
                at += row.count("\n")
            return rows
    if any(line.rstrip().endswith(";") for _, line in lines[-2:]):
        bare = [(number, line.rstrip("; \t")) for number, line in lines]
        if not any(";" in line for _, line in bare):
            return bare
    return lines


def _plain(line: str) -> str:
    if line.rstrip().endswith("}") and (found := _ATTRIBUTES.fullmatch(line.rstrip())):
        weight = _WEIGHT.search(found[2])
        return line[: found.end(1) + 1] + (weight[1] if weight else "1")
    marked = "#" in line or "%" in line or "//" in line
    return _TRAILING_COMMENT.sub("", line) if marked and len(line) < 2000 else line


def _delimiter(lines: list[str]) -> str:
    """The first candidate that most lines hold. The top lines may be titles, so they vote last."""
    bare = [_QUOTED.sub("x", line[:2000]).strip(" ") for line in lines]
    lower = bare[min(len(bare) // 2, 5) :]
    spaced = 2 * sum(len(line.split()) > 1 for line in lower) > len(lower)
    for voters in [lower] if spaced else [lower, bare]:
        for mark in "\t;|,":
            filled = [line for line in voters if line.strip(mark)]
            holders = [line for line in filled if mark in line.rstrip(mark + " \t")]
            if 2 * len(holders) > len(filled) and not _is_spacing(mark, filled):
                return mark
    return " "


def _is_spacing(mark: str, lines: list[str]) -> bool:
    """Whether white space separates the cells, with tabs that only align or decimal commas."""
    if mark == "\t":
        even = len({line.count("\t") for line in lines}) == 1
        return not even and not any(re.search(r"[^\W\d] +\w", line) for line in lines)
    return mark == "," and all(_has_decimal_commas(line.split()) for line in lines if "," in line)


def _has_decimal_commas(cells: list[str]) -> bool:
    decimals = all(is_number(cell) and cell == cell.strip(",") for cell in cells if "," in cell)
    return decimals and (len(cells) > 2 or (len(cells) == 2 and all(map(is_number, cells))))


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
                f"On line {number}, {error}.",
                remedy="Keep each row on one line, with quotes in pairs.",
            ) from None
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells
