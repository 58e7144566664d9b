"""The one place that opens a user's file and decodes its text."""

import codecs
import gzip
import io
import os
import re
import stat
import tomllib
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError, within
from consensus_gym.files import PathLike

MAX_BYTES = 128 * 2**20
MAX_TOML_BYTES = 32 * 2**20
MAX_DEPTH = 32
MAX_LINES = 5_000_000
MAX_CELLS = 40_000_000
MAX_ELEMENTS = 200_000

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Windows-1252 for each byte that is not UTF-8, so that one stray byte spoils nothing else.
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
_IN_A_CELL = bytes(byte not in b" \t\r\n,;|" for byte in range(256))
_DECLARATION = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["']([\w.-]+)""")
_CONTROLS = [chr(code) for code in range(32) if not 9 <= code <= 13]
_LINE_ENDS = ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029")
_TOML_TEXT = re.compile(
    r'"""(?:[^\\]|\\.)*?(?:"{3,5}|\\?\Z)'
    r"|'''.*?(?:'{3,5}|\Z)"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*'?"
    r"|#[^\n]*",
    re.DOTALL,
)
_TOML_HINTS = (
    (r"[“”‘’„«»]", 'Replace the curly quotes with straight ones (").'),
    (r"[−–—]", "Write a minus sign as a plain hyphen (-)."),
    (r"[\xa0\u2000-\u200b\u202f\u3000]", "Replace the special space with a plain one."),
    (r"=\s*[-+]?\d+,\d|\{.*\d,\d+\s*[,}]", "Write decimals with a point: 0.5, not 0,5."),
    (r'"[^"]*\\', "Write a path with / or in single quotes: a backslash starts an escape."),
    (r"^\s*(;|%|//)", "A comment starts with #."),
    (r"\[.*(;|\d\s+[-\d])", "Write a matrix as rows with commas: [[0, 1], [0, 0]]."),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "A decimal point needs a digit on each side: 0.5, 1.0."),
    (r"=\s*(?!true|false)(?i:true|false|yes|no)\b", "Write true or false, in lower case."),
    (r"=\s*(?!true|false)[A-Za-z]", 'Put text in quotes: kind = "ring".'),
    (r"^\s*[\w.]+\s*:", "Write key = value."),
)


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before the message of any ScenarioError."""
    if not isinstance(path, str | os.PathLike):
        raise ScenarioError(f"Expected the path of a file, not {path!r:.60}.")
    try:
        yield
    except ScenarioError as error:
        raise within(os.fspath(path), error) from error.__cause__
    except MemoryError:
        raise ScenarioError(
            f"{os.fspath(path)}: Reading it takes more memory than this process can have.",
            remedy="Free some, or use a smaller file.",
        ) from None


def file_in(folder: Path, name: Any, where: str) -> Path:
    """The file that a scenario names. Backslashes from Windows work everywhere."""
    if not isinstance(name, str | os.PathLike) or not name:
        raise ScenarioError(f"In {where}, file must be a path in quotes, not {name!r:.60}.")
    return Path(folder) / os.path.expanduser(os.fspath(name).replace("\\", "/"))


def read_bytes(path: Path, limit: float | None = None) -> bytes:
    """A regular file's content, up to `limit` bytes: MAX_BYTES by default, any for `math.inf`."""
    limit = limit or MAX_BYTES
    try:
        status = path.stat()
        # A pipe or a device could block, or never end.
        if not stat.S_ISREG(status.st_mode):
            raise ScenarioError("This is a folder or a device.", remedy="Give the path of a file.")
        check_size(status.st_size, limit)
        return path.read_bytes()
    except ScenarioError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ScenarioError(f"Cannot read the file: {reason}.", remedy="Check the path.") from error


def read_unpacked(path: Path) -> bytes:
    """The content of a file that may be gzipped."""
    data = read_bytes(path)
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            content = stream.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ScenarioError(
            f"The gzip data is damaged ({error}).", remedy="Fetch it again."
        ) from error
    check_size(len(content))
    return content


def check_size(size: int, limit: float | None = None) -> None:
    limit = limit or MAX_BYTES
    if size > limit:
        raise ScenarioError(
            f"The content is larger than the limit of {limit / 2**20:g} MiB.",
            remedy="Save only what the scenario needs.",
        )


def check_lines_and_cells(data: bytes) -> None:
    """Measure text as bytes, which takes a fraction of the time that decoding it does."""
    check_lines(data.count(b"\n") or data.count(b"\r"))
    if len(data) > 2 * MAX_CELLS:
        check_cells(count_cells(data))


def count_cells(data: bytes) -> int:
    filled = np.frombuffer((b" " + data).translate(_IN_A_CELL, b"\0"), np.bool_)
    return int(np.count_nonzero(filled[1:] > filled[:-1]))


def check_lines(count: int) -> None:
    if count > MAX_LINES:
        raise ScenarioError(
            f"The file passes the limit of {MAX_LINES:,} lines.", remedy="Save it as .npz."
        )


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ScenarioError(
            f"The file passes the limit of {MAX_CELLS:,} cells.",
            remedy="Save it as a sparse matrix in .npz.",
        )


def check_count(count: int) -> None:
    if count > MAX_ELEMENTS:
        raise ScenarioError(
            f"The file has more than {MAX_ELEMENTS:,} variables, fields and cells, which is the "
            "limit.",
            remedy="Save only what the scenario needs.",
        )


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ScenarioError(
            f"Nesting is deeper than the limit of {MAX_DEPTH}.", remedy="Flatten the file."
        )


def decode(data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, with every line end as a newline, and whether the code page was a guess."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    stated = marked or encoding or _evident_encoding(data)
    guessed = False
    try:
        text = data.decode(stated or "utf-8")
    except (LookupError, TypeError):
        raise ScenarioError(
            f"Unknown encoding {stated!r:.60}.", remedy='Use one like "cp1252".'
        ) from None
    except ValueError as error:
        if stated:
            raise ScenarioError(
                f"The text is not {stated} ({error}).", remedy="Save it as UTF-8."
            ) from None
        # Windows code pages agree on digits and punctuation, so a wrong guess alters only names.
        text = data.decode("utf-8", "surrogateescape").translate(_WINDOWS)
        guessed = True
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    if any(control in text for control in _CONTROLS):
        raise ScenarioError(
            "This is not a text file.", remedy="Save it as text in UTF-8, such as CSV."
        )
    for end in _LINE_ENDS:
        text = text.replace(end, "\n") if end[0] in text else text
    return text, guessed


def _evident_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, from its zero bytes; or what an XML file declares."""
    head = data[:4096]
    zeros = [head[start::4].count(0) > len(head) / 8 for start in range(4)]
    wide = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}
    if name := wide.get("".join(str(int(zero)) for zero in zeros)):
        return name
    declared = _DECLARATION.match(head)
    # Editors change the encoding and leave the declaration, so a Unicode one proves nothing.
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None


def read_toml(path: PathLike) -> dict[str, Any]:
    """Read a scenario file, however an editor saved it."""
    with naming(path):
        text, guessed = decode(read_bytes(Path(path), MAX_TOML_BYTES))
        if guessed:
            _check_western(text)
        _check_nesting(_TOML_TEXT.sub("s", text))
        try:
            return tomllib.loads(text)
        except ValueError as error:
            raise _toml_error(str(error), text) from None


def _check_western(text: str) -> None:
    """Other code pages, read as Windows-1252, give runs of accents. Comments do not matter."""
    for part in _TOML_TEXT.finditer(text):
        if not part[0].startswith("#") and re.search(r"[^\x00-\x7f]{3}", part[0]):
            line = text.count("\n", 0, part.start()) + 1
            raise ScenarioError(
                f"The text on line {line} is in an unknown code page.",
                remedy="Save the file as UTF-8.",
            )


def _check_nesting(code: str) -> None:
    """Check before parsing: tomllib recurses on brackets, and is quadratic in a dotted key."""
    depth = 0
    for bracket in re.finditer(r"[][{}]", code):
        depth += 1 if bracket[0] in "[{" else -1
        check_depth(depth)
    if re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}", code):
        check_depth(MAX_DEPTH + 1)


def _toml_error(message: str, text: str) -> ScenarioError:
    place = re.search(r"at line (\d+)", message)
    if not place:
        return ScenarioError(
            f"Not valid TOML: {message:.200}.",
            remedy="Check that every bracket and quote is closed.",
        )
    line = text.split("\n")[int(place[1]) - 1][:500]
    hints = (hint for pattern, hint in _TOML_HINTS if re.search(pattern, line.partition("#")[0]))
    hint = next(hints, "Correct that line, or close a bracket before it.")
    if "twice" in message or "overwrite" in message:
        hint = "Give each key and section once."
    return ScenarioError(f"Not valid TOML: {message:.200}: {line.strip()!r:.80}.", remedy=hint)
