"""A report as LaTeX, in ASCII, for a document that loads booktabs and needs nothing else."""

import re
import textwrap
import unicodedata
import warnings
from collections.abc import Iterable, Sequence

from consensus_gym.files import printable
from consensus_gym.notes import Note
from consensus_gym.reports.blocks import (
    Block,
    Cell,
    Facts,
    Heading,
    Notes,
    Paragraph,
    Table,
    two_lines,
)
from consensus_gym.reports.spelling import FRACTIONS, SUPERSCRIPTS, SYMBOL, in_ascii

_TEXT = {
    **{mark: "\\" + mark for mark in "#$%&_{}"},
    # After the end of a row, these would be read as its options.
    **{mark: "{" + mark + "}" for mark in "[]*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\`{}"},
    **{'"': r"\texttt{\char34}", "–": "--", "—": "---"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "ł": r"\l{}", "Ł": r"\L{}"},
    **{"‘": "`", "’": "'", "“": "``", "”": "''", "…": r"\dots{}", "§": r"\S{}", "\xa0": "~"},
    **{"Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ı": r"\i{}", "£": r"\pounds{}"},
}
_MATHS = {
    **{"‖": r"\|", "≤": r"\le", "≥": r"\ge", "±": r"\pm", "−": "-", "×": r"\times"},
    **{"÷": r"\div", "·": r"\cdot", "∞": r"\infty", "→": r"\to", "†": r"\dagger"},
    **{"µ": r"\mu", "°": r"^\circ", "≈": r"\approx", "≠": r"\ne", "√": r"\surd", "∫": r"\int"},
    **{"∂": r"\partial", "⊗": r"\otimes", "←": r"\leftarrow", "≻": r"\succ", "≺": r"\prec"},
    **{"⪰": r"\succeq", "⪯": r"\preceq", "′": "'"},
    **{digit: f"_{value}" for value, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{letter: "\\" + in_ascii(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"},
}
_ACCENTS = {
    unicodedata.normalize("NFD", letter)[1]: command
    for letter, command in zip("àáâãāăȧäåőčç", "`'^~=u.\"rHvc", strict=True)
}
_REMARK_WIDTH = 15  # letters, so that a remark hardly widens its column
_SPECIAL = re.compile(rf"{SYMBOL.pattern}|[^\w ]|_")
# In points: a column of a two-column article, the space between two cells, and a digit by font.
_COLUMN = 229.0
_GAP = 6.0
_DIGIT = {r"\footnotesize": 4.25, r"\scriptsize": 4.0}
_LETTERS = {".,:;'()[]il ftrjI-*": 0.7, "mw%±MW": 1.6, "ABCDEFGHKLNOPQRSTUVXYZ": 1.45}  # in digits


def latex(blocks: Iterable[Block], label: str = "results") -> str:
    """The first table gets the label tab:LABEL, the second tab:LABEL-2, and so on."""
    name = re.sub(r"[^A-Za-z0-9]+", "-", label).strip("-") or "results"
    parts = []
    tables = 0
    for block in blocks:
        if isinstance(block, Table):
            tables += 1
            parts.append(_table(block, name if tables == 1 else f"{name}-{tables}"))
        else:
            parts.append(_latex_of(block))
    return "% Needs \\usepackage{booktabs}.\n" + "\n\n".join(filter(None, parts)) + "\n"


def _latex_of(block: Block) -> str:
    match block:
        case Heading(text) | Paragraph(text, True):
            return rf"\noindent\textbf{{{_plain(text)}}}"
        case Paragraph(text):
            return _plain(text)
        case Notes(lines):
            return _notes(lines)
        case Facts(rows) if rows:
            lines = [rf"{_plain(name)} & {_plain(value)} \\" for name, value in rows.items()]
            return _tabular(r"lp{0.6\linewidth}", lines)
    return ""


def _table(table: Table, label: str) -> str:
    environment, font, stacked = _layout(table)
    headings = map(_heading_lines, table.headings, table.numeric)
    lines = [" & ".join(_stacked(list(map(_plain, own)), "b") for own in headings) + r" \\"]
    for group, rows in table.groups.items():
        if rows:
            lines.append(r"\midrule")
        if group and rows:
            span = len(table.headings)
            lines.append(rf"\multicolumn{{{span}}}{{@{{}}l}}{{\emph{{{_plain(group)}}}}} \\")
        lines += [" & ".join(_cell(cell, stacked) for cell in row) + r" \\" for row in rows]
    caption = f"{table.title}. {table.printed_caption}" if table.title else table.printed_caption
    parts = [
        rf"\begin{{{environment}}}[htbp]",
        rf"\caption{{{_plain(caption)}}}",
        rf"\label{{tab:{label}}}",
        rf"\smallskip\centering{font}\setlength{{\tabcolsep}}{{{_GAP / 2:g}pt}}",
        _tabular("".join("r" if numeric else "l" for numeric in table.numeric), lines),
        _notes(table.footnotes),
        rf"\end{{{environment}}}",
    ]
    return "\n".join(filter(None, parts))


def _layout(table: Table) -> tuple[str, str, bool]:
    """The environment, the font, and whether intervals stand under their means.

    It is the most legible that fits one column. What nothing makes fit spans both columns.
    """
    room = _COLUMN - _GAP * (len(table.headings) - 1)
    for font, digit in _DIGIT.items():
        for stacked in (False, True):
            if digit * _width(table, stacked) <= room:
                return "table", font, stacked
    return "table*", r"\footnotesize", False


def _width(table: Table, stacked: bool) -> float:
    """About how many digits wide the columns are together."""
    total = 0.0
    for k, heading in enumerate(table.headings):
        widths = list(map(_digits, _heading_lines(heading, table.numeric[k])))
        for row in table.rows:
            first, *below = _cell_lines(row[k], stacked)
            bold = 1.15 if row[k].tone in ("best", "alarm") else 1.0
            widths += [bold * _digits(first + row[k].mark), *map(_digits, below)]
        total += max(widths)
    return total


def _digits(text: str) -> float:
    widths = [next((w for own, w in _LETTERS.items() if letter in own), 1.0) for letter in text]
    # An exponent is set as a power of ten, and a symbol may be spelled out.
    return sum(widths) + 1.5 * len(re.findall(r"\de[-+\d]|[^\x00-\xff]", text))


def _tabular(columns: str, lines: list[str]) -> str:
    start = rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}"
    return "\n".join([start, r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"])


def _heading_lines(text: str, numeric: bool) -> list[str]:
    """A long heading over numbers takes two lines."""
    return two_lines(text) if numeric and len(text) > 10 else [text]


def _cell_lines(cell: Cell, stacked: bool) -> list[str]:
    remark = textwrap.wrap(cell.remark, _REMARK_WIDTH)
    interval = cell.text.removeprefix(cell.number).strip()
    if stacked and cell.interval and interval:
        return [cell.number, interval, *remark]
    return [cell.text, *remark]


def _stacked(lines: Sequence[str], level_with: str) -> str:
    if len(lines) == 1:
        return lines[0]
    body = r"\\".join(lines)
    return rf"\begin{{tabular}}[{level_with}]{{@{{}}r@{{}}}}{body}\end{{tabular}}"


def _cell(cell: Cell, stacked: bool) -> str:
    first, *below = map(_plain if cell.value is None else _number, _cell_lines(cell, stacked))
    if cell.tone in ("best", "alarm"):
        first = rf"{{\bfseries\boldmath {first}}}"
    return _stacked([first + _plain(cell.mark), *(rf"\scriptsize {line}" for line in below)], "t")


def _number(text: str) -> str:
    powers = re.sub(r"(?<=\d)e\+?(-?)0*(\d+)", r"$\\cdot10^{\1\2}$", _plain(text))
    return re.sub(r"^-(?=\d)", "$-$", powers)


def _notes(lines: Sequence[str]) -> str:
    """A `Note` is advice for the author, so a comment names it and the page does not."""
    parts = []
    if printed := [_plain(line) for line in lines if not isinstance(line, Note)]:
        body = "\\par\n".join(printed)
        parts.append(rf"\par\smallskip{{\footnotesize\raggedright {body}\par}}")
    if codes := dict.fromkeys(line.code for line in lines if isinstance(line, Note)):
        parts.append(f"% Notes that are not printed: {_plain(', '.join(codes))}.")
    return "\n".join(parts)


def _plain(text: str) -> str:
    """Keep a name or a message as text, whatever it holds."""
    text = unicodedata.normalize("NFC", printable(" ".join(text.split())))
    # Two hyphens, commas or quotes would be joined into one sign.
    return _SPECIAL.sub(lambda found: _symbol(found[0]), re.sub(r"([-,'])(?=\1)", "\\1\0", text))


def _symbol(symbol: str) -> str:
    parts = unicodedata.normalize("NFD", symbol)
    letter = parts[0]
    accents = parts[1:]
    if symbol in _MATHS:
        return f"${_MATHS[symbol]}$"
    if symbol in _TEXT or symbol.isascii():
        return "{}" if symbol == "\0" else _TEXT.get(symbol, symbol)
    if symbol[0] in SUPERSCRIPTS:
        return f"$^{{{in_ascii(symbol)[1:]}}}$"
    if symbol[-1] in FRACTIONS:
        above, below = in_ascii(symbol[-1]).split("/")
        return rf"{symbol[:-1]}$\frac{{{above}}}{{{below}}}$"
    if letter.isascii() and accents in _ACCENTS:
        return f"\\{_ACCENTS[accents]}{{{letter}}}"
    spelled = in_ascii(symbol)
    warnings.warn(
        f"Plain LaTeX has no {symbol!r}, so the table says {spelled} in its place. Use a name in "
        "Latin letters, or edit the file.",
        stacklevel=2,
    )
    return "".join(map(_symbol, spelled))
