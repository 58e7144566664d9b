"""Spelling out the symbols that an encoding lacks."""

import locale
import re
import sys
import unicodedata

_SPELLINGS = {
    **{"‖": "||", "≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+/-", "−": "-", "×": "x"},
    **{"÷": "/", "·": "*", "√": "sqrt", "∞": "inf", "∫": "integral", "∂": "d", "°": "deg"},
    **{"≻": ">", "≺": "<", "⪰": ">=", "⪯": "<=", "⊗": "(x)", "→": "->", "←": "<-", "ẋ": "x'"},
    **{"–": "-", "—": "-", "─": "-", "‘": "'", "’": "'", "“": '"', "”": '"', "„": '"'},
    **{"«": "<<", "»": ">>", "†": "!", "λ": "lambda", "Λ": "Lambda"},
    **{"ē": "e_max", "µ": "u"},
}
# A run of superscripts, as in P⁻¹; a fraction, as in 1½; or any one character outside ASCII.
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ᵀᵏ"
FRACTIONS = "¼½¾⅐⅑⅒⅓⅔⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"
SYMBOL = re.compile(f"[{SUPERSCRIPTS}]+|\\d?[{FRACTIONS}]|[^\\x00-\\x7f]")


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
    if symbol[-1] in FRACTIONS:
        fraction = unicodedata.normalize("NFKD", symbol[-1]).replace("\N{FRACTION SLASH}", "/")
        return f"{symbol[:-1]} {fraction}".strip()
    parts = unicodedata.normalize("NFKD", symbol).replace("−", "-")
    plain = "".join(part for part in parts if not unicodedata.combining(part))
    if plain.isascii():
        return f"^{plain}" if symbol[0] in SUPERSCRIPTS else plain
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(plain[0], "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    return symbol.encode("ascii", "backslashreplace").decode()
