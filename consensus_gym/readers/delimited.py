"""Delimited text as rows of cells, without comments and empty rows."""

import csv
import re
import unicodedata
from dataclasses import dataclass

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.cells import Row, is_number
from consensus_gym.readers.text import check_lines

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
    comment, comments = "", list[str]()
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
        raise ScenarioError("The file has no data. Write one edge on each line, such as: 0,1")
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
            rows, at = [], whole.count("\n", 0, whole.index("["))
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
                f"On line {number}, {error}. Keep each row on one line, with quotes in pairs."
            ) from None
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells
