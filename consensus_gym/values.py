"""Checks that turn what a user wrote into finite, read-only numbers."""

import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.errors import ScenarioError, unknown, within

Array = NDArray[np.float64]
# Told the share of the work that is done, from 0 to 1.
Progress = Callable[[float], object]
EPS = float(np.finfo(np.float64).eps)
LONGEST_NAME = 100
LARGEST = 1e150  # Its square is still a double, and so is its reciprocal's.
MOST_NUMBERS = 50_000_000  # in one value of a scenario, once it is spread over the agents


def frozen(array: Any) -> Array:
    """A read-only float64 copy, so that no later edit can go unnoticed."""
    copy = np.array(array, dtype=np.float64, order="C")
    copy.flags.writeable = False
    return copy


def finite_array(value: Any, name: str) -> Array:
    """Read `value` as a read-only array of real, finite numbers."""
    if np.ma.is_masked(value):
        raise ScenarioError(f"{name} has masked entries.", remedy="Fill them in.")
    if isinstance(value, range):
        check_count(len(value[: MOST_NUMBERS + 1]), name)
    try:
        raw = np.asarray(value)
    except ValueError:
        raise ScenarioError(
            f"{name} has rows of unequal length.", remedy="Make them equal."
        ) from None
    if raw.dtype.kind == "U":
        raise ScenarioError(
            f"{name} must hold real numbers, not text: {value!r:.60}.",
            remedy="Write them without quotes or units.",
        )
    if raw.dtype.kind not in "iuf":
        raise ScenarioError(f"{name} must hold real numbers, not {value!r:.60}.")
    if _holds_flag(value):
        raise ScenarioError(
            f"{name} holds true or false among its numbers.", remedy="Write 1 or 0."
        )
    if not np.isfinite(raw).all():
        raise ScenarioError(f"{name} holds NaN or infinity.", remedy="Every number must be finite.")
    return frozen(raw)


def _holds_flag(value: Any) -> bool:
    """NumPy reads a flag beside numbers as 1 or 0."""
    if not isinstance(value, list | tuple):
        return np.asarray(value).dtype.kind == "b"
    return not set(map(type, value)) <= {int, float} and any(map(_holds_flag, value))


def bounded_array(value: Any, name: str) -> Array:
    """A `finite_array` within the limits on a scenario's sizes and magnitudes."""
    check_count(_entries(value), name)
    array = finite_array(value, name)
    if array.size and (largest := max(array.max(), -array.min())) > LARGEST:
        raise ScenarioError(
            f"{name} reaches {largest:g}, above the limit of {LARGEST:g} on any magnitude.",
            remedy="Lower it, or use larger units.",
        )
    return array


def _entries(value: Any) -> int:
    """The size of `value` as an array, judged by its first rows and without making it."""
    count = 1
    for _ in range(8):
        if isinstance(value, list | tuple) and value:
            count = count * len(value)
            value = value[0]
    return count * (value.size if isinstance(value, np.ndarray) else 1)


def check_count(count: int, name: str) -> None:
    """Refuse a value of more numbers than a scenario may hold in one."""
    if count > MOST_NUMBERS:
        raise ScenarioError(
            f"{name} would take {count:,} numbers, above the limit of {MOST_NUMBERS:,}.",
            remedy="Use fewer agents or states.",
        )


def number(value: Any, name: str, *, positive: bool = True) -> float:
    """Read one number that is above zero, or at least zero if not `positive`."""
    array = bounded_array(value, name)
    if array.ndim:
        raise ScenarioError(f"{name} must be one number, not an array of shape {array.shape}.")
    check_sign(array, name, positive=positive)
    return float(array)


def check_sign(array: Array, name: str, *, positive: bool) -> None:
    if array.size and (array.min() <= 0 if positive else array.min() < 0):
        rule = "above 0" if positive else "0 or more"
        raise ScenarioError(f"{name} must be {rule}, not {array.min():g}.")
    if positive and array.size and array.min() < 1 / LARGEST:
        raise ScenarioError(
            f"{name} is {array.min():g}, below the limit of {1 / LARGEST:g} on a positive number.",
            remedy="Raise it, or use smaller units.",
        )


def whole_number(value: Any, name: str, least: int = 0, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ScenarioError(
            f"{name} must be a whole number, {least} or more, not {value!r:.60}.",
            remedy="Write it without quotes." if isinstance(value, str) else "",
        )
    if most is not None and value > most:
        raise ScenarioError(f"{name} is above the limit of {most:,}.", remedy="Lower it.")
    return int(value)


def check_flag(value: Any, name: str) -> bool:
    """Read true or false. Text such as "False" would count as true, so it is refused."""
    if not isinstance(value, bool | np.bool_) and not (type(value) is int and value in (0, 1)):
        raise ScenarioError(f"{name} must be true or false, not {value!r:.60}.")
    return bool(value)


def as_names(value: Any, name: str, count: int) -> tuple[str, ...] | None:
    """Read `count` short lines of text, or None."""
    if value is None:
        return None
    names = value.tolist() if isinstance(value, np.ndarray) else value
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(text, str) for text in names):
        raise ScenarioError(f'{name} must list text, such as ["speed (m/s)"], not {value!r:.60}.')
    if len(names) != count:
        raise ScenarioError(f"{name} has {len(names)} name(s), but the plant needs {count}.")
    for text in names:
        unseen = any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text)
        if unseen or not text.strip() or len(text) > LONGEST_NAME:
            raise ScenarioError(
                f"{name} holds {text!r:.60}.",
                remedy=f"Give one line of 1 to {LONGEST_NAME} characters.",
            )
    return tuple(names)


def check_keys(table: Any, where: str, known: Iterable[str], required: Iterable[str] = ()) -> None:
    """Refuse anything but a table with every `required` key and only `known` ones."""
    if not isinstance(table, Mapping):
        raise ScenarioError(f"{where} must be a table of keys and values, not {table!r:.60}.")
    names = list(known)
    for key in table:
        if key not in names:
            raise within(f"In {where}", ScenarioError(unknown("key", key, names)))
    for key in required:
        if key not in table:
            raise ScenarioError(f"{where} lacks the key {key!r}.", remedy="Add it.")


def as_seed(value: Any, name: str = "The seed") -> int:
    """Read a seed of any size as 64 bits."""
    seed = whole_number(value, name)
    return seed if seed < 2**64 else int(np.random.SeedSequence(seed).generate_state(1, "u8")[0])


def check_memory(size: float, most: float, remedy: str) -> None:
    """Refuse work that needs `size` bytes, if that is above `most` or cannot be had."""
    if size > most:
        raise ScenarioError(
            f"This needs {size / 1e9:,.1f} GB, above the limit of {most / 1e9:g} GB.",
            remedy=remedy,
        )
    try:
        # Never touched, so it is free.
        np.empty(int(2 * size) if size > 1e7 else 0, dtype=np.uint8)
    except MemoryError:
        raise ScenarioError(
            f"This needs about {2 * size / 1e9:,.1f} GB, more than this process can have.",
            remedy=remedy,
        ) from None
