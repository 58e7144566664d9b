"""Reading the JSON that the package stores, and checking its format's version."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

from consensus_gym.errors import ScenarioError
from consensus_gym.files import PathLike
from consensus_gym.readers.text import decode, naming, read_bytes


@contextmanager
def open_json(path: PathLike, remedy: str, limit: float | None = math.inf) -> Iterator[Any]:
    """Yield a file's table, for the `with` block to take apart.

    An error in that block names the file. A missing key or a value of the wrong kind becomes
    a message that ends in `remedy`. `limit` is in bytes, and None is that of a user's files.
    """
    with naming(path):
        table = parse_json(read_bytes(Path(path), limit), remedy)
        try:
            yield table
        except KeyError as error:
            raise ScenarioError(f"The key {error} is missing.", remedy=remedy) from None
        except (TypeError, AttributeError):
            raise ScenarioError("This is not laid out as it should be.", remedy=remedy) from None


def parse_json(content: bytes, remedy: str) -> dict[str, Any]:
    """A JSON table, however an editor or a shell saved it."""
    text, guessed = decode(content)
    if guessed:
        raise ScenarioError(
            "The text is in an unknown code page.", remedy="Save the file as UTF-8."
        )
    try:
        table = json.loads(text, object_pairs_hook=_once_each)
    except ScenarioError:
        raise
    except (ValueError, RecursionError) as error:
        raise ScenarioError(f"This is not valid JSON: {error}.", remedy=remedy) from None
    if not isinstance(table, dict):
        raise ScenarioError("This is not laid out as it should be.", remedy=remedy)
    return table


def check_format(found: Any, latest: int, what: str) -> int:
    """The version `found`, if it is from 1 to `latest`. `what` starts a sentence: "The case"."""
    whole = isinstance(found, Real) and not isinstance(found, bool) and found % 1 == 0
    if whole and 1 <= found <= latest:
        return int(found)
    known = "format 1" if latest == 1 else f"formats 1 to {latest}"
    remedy = "Upgrade consensus-gym." if whole and found > latest else "Correct the key `format`."
    remedy = "Write the number without quotes." if isinstance(found, str) else remedy
    raise ScenarioError(
        f"{what} has format {found!r:.20}, and this release reads {known}.", remedy=remedy
    )


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ScenarioError(
                f"The key {key!r:.60} is given twice.", remedy="Rename or remove one."
            )
        table[key] = value
    return table
