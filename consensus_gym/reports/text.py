"""A report as text, for a terminal or for a pipe of any encoding."""

import io
import locale
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator

import rich.table
from rich import box
from rich.console import Console, Group
from rich.text import Text

from consensus_gym.files import printable
from consensus_gym.reports.blocks import Block, Facts, Heading, Notes, Paragraph, Table

_PROSE_WIDTH, _ANY_WIDTH = 100, 100_000
_STYLES = {"": "", "best": "bold", "bad": "red", "alarm": "bold white on red"}
_RULE = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
_SPELLINGS = {
    **{"‖": "||", "≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+/-", "−": "-", "×": "x"},
    **{"÷": "/", "·": "*", "√": "sqrt", "∞": "inf", "∫": "integral", "∂": "d", "½": "1/2"},
    **{"≻": ">", "≺": "<", "⪰": ">=", "⪯": "<=", "⊗": "(x)", "→": "->", "←": "<-", "ẋ": "x'"},
    **{"–": "-", "—": "-", "─": "-", "‘": "'", "’": "'", "“": '"', "”": '"', "„": '"'},
    **{"«": "<<", "»": ">>", "✓": "+", "†": "!", "‡": "#", "λ": "lambda", "Λ": "Lambda"},
    "ē": "e_max",
}
# A run of superscripts, as in P⁻¹, or any one character outside ASCII.
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ᵀᵏ"
SYMBOL = re.compile(f"[{SUPERSCRIPTS}]+|[^\\x00-\\x7f]")


def readable(text: str, encoding: str | None = None) -> str:
    """The text, with what `encoding` lacks spelled out: ‖err‖² ≤ κ is ||err||^2 <= kappa.

    By default it can be printed, and also written to a file that was opened with no encoding.
    """
    stdout = getattr(sys.stdout, "encoding", None) or "utf-8"
    encodings = {encoding} if encoding else {stdout, locale.getpreferredencoding(False)}

    def spelled(symbol: re.Match[str]) -> str:
        try:
            for name in encodings:
                symbol[0].encode(name)
        except (UnicodeError, LookupError):
            return in_ascii(symbol[0])
        return symbol[0]

    return SYMBOL.sub(spelled, text)


def in_ascii(symbol: str) -> str:
    """A match of SYMBOL. A letter loses its accent; what has no spelling is given by its code."""
    if symbol in _SPELLINGS:
        return _SPELLINGS[symbol]
    parts = unicodedata.normalize("NFKD", symbol).replace("−", "-")
    plain = "".join(part for part in parts if not unicodedata.combining(part))
    if plain.isascii():
        return "^" * (symbol[0] in SUPERSCRIPTS) + plain
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(plain[0], "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    return symbol.encode("ascii", "backslashreplace").decode()


def text(blocks: Iterable[Block], encoding: str | None = None) -> str:
    """Prose is wrapped. A table is as wide as it needs, so that no name is cut."""
    console = Console(file=io.StringIO(), color_system=None, force_jupyter=False)
    with console.capture() as captured:
        for part in for_terminal(blocks, encoding).renderables:
            whole = isinstance(part, rich.table.Table) and part.show_header
            console.size = (_ANY_WIDTH if whole else _PROSE_WIDTH, 25)
            console.print(part)
    return "\n".join(line.rstrip() for line in captured.get().splitlines())


def for_terminal(blocks: Iterable[Block], encoding: str | None = None) -> Group:
    """The blocks for Rich to lay out, with an empty line between their parts."""
    parts = [part for block in blocks for part in _parts(block, encoding)]
    return Group(*[piece for part in parts for piece in (Text(), part)][1:])


def _parts(block: Block, encoding: str | None) -> Iterator[Text | rich.table.Table]:
    # Symbols are spelled out before the layout, so that the columns stay aligned.
    def lines(*texts: str, style: str = "") -> Text:
        return Text("\n".join(readable(printable(line), encoding) for line in texts), style)

    match block:
        case Heading(words):
            yield lines(words, style="bold")
        case Paragraph(words, alarm):
            yield lines(words, style=_STYLES["alarm" * alarm])
        case Notes(notes, title) if notes:
            yield lines(*[f"{title}:"] * bool(title), *notes)
        case Facts(rows) if rows:
            grid = rich.table.Table.grid(padding=(0, 2))
            grid.add_column(no_wrap=True)
            grid.add_column(overflow="fold")
            for name, value in rows.items():
                grid.add_row(lines(name), lines(*value.split("\n")))
            yield grid
        case Table(title, headings, groups, caption):
            if title:
                yield Text.assemble(lines(f"{title}. ", style="bold"), lines(caption))
            rule = box.SIMPLE_HEAD if readable("─", encoding) == "─" else _RULE
            table = rich.table.Table(
                box=rule, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
            )
            for heading, numeric in zip(headings, block.numeric, strict=True):
                side = "right" if numeric else "left"
                table.add_column(lines(heading), justify=side, overflow="fold")  # type: ignore[arg-type]
            for label, group in groups.items():
                if label and group:
                    table.add_row(lines(f"{label}:", style="italic"))
                for row in group:
                    table.add_row(*(lines(str(cell), style=_STYLES[cell.tone]) for cell in row))
            yield table
            yield from _parts(Notes(block.footnotes), encoding)
