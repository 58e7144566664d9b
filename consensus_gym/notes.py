"""Notes on a result. People read their text; code reads only their code and severity."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal

# "info" changes no number's meaning, "warning" does, and "alarm" says that a number is not to
# be trusted.
Severity = Literal["info", "warning", "alarm"]
SEVERITIES: tuple[Severity, ...] = ("info", "warning", "alarm")
# For a note from a file that is older than the codes.
UNCODED = "uncoded"


class Note(str):
    """A sentence for the reader, which is a str wherever a program expects one.

    Attributes:
        code: its kind, in lower case with hyphens. It stays the same when the words change.
        severity: one of `SEVERITIES`. A short report leaves out "info".
        brief: what a short report shows in its place.
    """

    code: str
    severity: Severity
    brief: str

    def __new__(
        cls,
        text: str,
        brief: str | None = None,
        *,
        code: str = UNCODED,
        severity: Severity = "warning",
    ) -> "Note":
        note = super().__new__(cls, text)
        note.code = code
        note.severity = severity
        note.brief = str(text) if brief is None else brief
        return note


def as_note(text: str) -> Note:
    return text if isinstance(text, Note) else Note(text)


def detail(text: str, *, code: str = UNCODED) -> Note:
    """A note that changes no number's meaning, so that a short report leaves it out."""
    return Note(text, "", code=code, severity="info")


def reworded(text: str, change: Callable[[str], str]) -> Note:
    """The same note, with `change` applied to both of its forms."""
    note = as_note(text)
    brief = change(note.brief) if note.brief else ""
    return Note(change(note), brief, code=note.code, severity=note.severity)


def prefixed(prefix: str, text: str) -> Note:
    """`prefix + text`, in both of the note's forms."""
    return reworded(text, lambda words: prefix + words)


def shown(notes: Iterable[str], details: bool, most: int | None = None) -> list[str]:
    """Every note in full; or in brief the `most` gravest, which change what a number means."""
    unique = [as_note(note) for note in dict.fromkeys(notes)]
    if details:
        return list(unique)
    wanted = [note for note in unique if note.severity != "info" and note.brief]
    wanted.sort(key=lambda note: note.severity != "alarm")
    briefs = (Note(note.brief, code=note.code, severity=note.severity) for note in wanted)
    distinct: list[str] = list(dict.fromkeys(briefs))
    return distinct[:most]


def briefs_of(notes: Iterable[str]) -> dict[str, str]:
    """The brief forms that differ from their notes, for a file to keep beside the text."""
    return {str(n): n.brief for n in notes if isinstance(n, Note) and n.brief != n}


def codes_of(notes: Iterable[str]) -> list[dict[str, str]]:
    """Each note's code and severity, which JSON keeps as `note_codes` beside `notes`."""
    return [{"code": note.code, "severity": note.severity} for note in map(as_note, notes)]


def marked(
    notes: Iterable[str],
    briefs: Mapping[str, str],
    codes: Sequence[Mapping[str, str]] = (),
) -> list[str]:
    """A file's notes, with what `briefs_of` and `codes_of` kept of them."""
    restored: list[str] = []
    for k, text in enumerate(notes):
        brief = briefs.get(text)
        kept = codes[k] if k < len(codes) else {}
        severity: Severity = "info" if brief == "" else "warning"
        severity = next((known for known in SEVERITIES if known == kept.get("severity")), severity)
        restored.append(Note(text, brief, code=str(kept.get("code", UNCODED)), severity=severity))
    return restored
