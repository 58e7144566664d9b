"""A report as LaTeX, in ASCII, for a document that loads booktabs and needs nothing else."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

from consensus_gym.files import printable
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
from consensus_gym.reports.spelling import SUPERSCRIPTS, SYMBOL, in_ascii

_TEXT = {
    **{mark: "\\" + mark for mark in "#$%&_{}"},
    # After the end of a row, these would be read as its options.
    **{mark: "{" + mark + "}" for mark in "[]*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\`{}"},
    **{'"': r"\texttt{\char34}", "–": "--", "—": "---"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "ł": r"\l{}", "Ł": r"\L{}"},
}
_MATHS = {
    **{"‖": r"\|", "≤": r"\le", "≥": r"\ge", "±": r"\pm", "−": "-", "×": r"\times"},
    **{"÷": r"\div", "·": r"\cdot", "∞": r"\infty", "→": r"\to", "†": r"\dagger"},
    **{letter: "\\" + in_ascii(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"},
}
_ACCENTS = {
    unicodedata.normalize("NFD", letter)[1]: command
    for letter, command in zip("àáâãāăȧäåőčç", "`'^~=u.\"rHvc", strict=True)
}
_REMARK_WIDTH = 15  # letters, so that a remark hardly widens its column
_SPECIAL = re.compile(rf"{SYMBOL.pattern}|[^\w ]|_")


def latex(blocks: Iterable[Block]) -> str:
    parts = filter(None, map(_latex_of, blocks))
    return "% Needs \\usepackage{booktabs}.\n" + "\n\n".join(parts) + "\n"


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
        case Table():
            return _table(block)
    return ""


def _table(table: Table) -> str:
    lines = [" & ".join(map(_heading, table.headings, table.numeric)) + r" \\"]
    for label, rows in table.groups.items():
        lines += [r"\midrule"] * bool(rows)
        if label and rows:
            lines.append(
                rf"\multicolumn{{{len(rows[0])}}}{{@{{}}l}}{{\emph{{{_plain(label)}}}}} \\"
            )
        lines += [" & ".join(map(_cell, row)) + r" \\" for row in rows]
    parts = [
        r"\begin{table}[htbp]",
        rf"\caption{{{_plain(f'{table.title}. {table.printed_caption}')}}}" * bool(table.title),
        r"\smallskip\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        _tabular("".join("r" if numeric else "l" for numeric in table.numeric), lines),
        _notes(table.footnotes),
        r"\end{table}",
    ]
    return "\n".join(filter(None, parts))


def _tabular(columns: str, lines: list[str]) -> str:
    start, end = rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}", r"\end{tabular}"
    return "\n".join([start, r"\toprule", *lines, r"\bottomrule", end])


def _heading(text: str, numeric: bool) -> str:
    """A long heading over numbers takes two lines, so that the table fits the page."""
    lines = two_lines(text) if numeric and len(text) > 10 else [text]
    return _stacked(map(_plain, lines), "b") if lines[1:] else _plain(text)


def _stacked(lines: Iterable[str], level_with: str) -> str:
    body = r"\\".join(lines)
    return rf"\begin{{tabular}}[{level_with}]{{@{{}}r@{{}}}}{body}\end{{tabular}}"


def _cell(cell: Cell) -> str:
    text = _plain(cell.text)
    if cell.value is not None:
        text = re.sub(r"(?<=\d)e\+?(-?)0*(\d+)", r"$\\cdot10^{\1\2}$", text)
        text = re.sub(r"^-(?=\d)", "$-$", text)
    text = rf"{{\bfseries\boldmath {text}}}" if cell.tone in ("best", "alarm") else text
    remark = [rf"\scriptsize {_plain(line)}" for line in textwrap.wrap(cell.remark, _REMARK_WIDTH)]
    return _stacked([text, *remark], "t") if remark else text


def _notes(lines: Sequence[str]) -> str:
    body = "\\par\n".join(map(_plain, lines))
    return body and rf"\par\smallskip{{\footnotesize\raggedright {body}\par}}"


def _plain(text: str) -> str:
    """Keep a name or a message as text, whatever it holds."""
    text = unicodedata.normalize("NFC", printable(" ".join(text.split())))
    # Two hyphens, commas or quotes would be joined into one sign.
    return _SPECIAL.sub(lambda found: _symbol(found[0]), re.sub(r"([-,'])(?=\1)", "\\1\0", text))


def _symbol(symbol: str) -> str:
    parts = unicodedata.normalize("NFD", symbol)
    letter, accent = parts[0], parts[1:]
    if symbol in _MATHS:
        return f"${_MATHS[symbol]}$"
    if symbol in _TEXT or symbol.isascii():
        return "{}" if symbol == "\0" else _TEXT.get(symbol, symbol)
    if symbol[0] in SUPERSCRIPTS:
        return f"$^{{{in_ascii(symbol)[1:]}}}$"
    if letter.isascii() and accent in _ACCENTS:
        return f"\\{_ACCENTS[accent]}{{{letter}}}"
    return "".join(map(_symbol, in_ascii(symbol)))
