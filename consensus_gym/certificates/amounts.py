"""Bounds as a reader sees them: in the scenario's units, and rounded to the safe side."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from math import isfinite

from consensus_gym.scenario.states import name_and_unit
from consensus_gym.values import Array

# With more states than this, those that share a unit are given together.
_MOST_NAMED = 3


def at_most(value: float, unit: str = "") -> str:
    """An upper bound in three digits."""
    return _rounded(value, ROUND_CEILING, unit)


def at_least(value: float, unit: str = "") -> str:
    """A lower bound in three digits."""
    return _rounded(value, ROUND_FLOOR, unit)


def stated(value: float, unit: str = "") -> str:
    """A number of the scenario's own."""
    return f"{value:.4g} {unit}".rstrip()


def common_unit(labels: Sequence[str]) -> str:
    """The unit of these states or inputs, if they have one and the same."""
    units = {name_and_unit(label)[1] for label in labels}
    return units.pop() if len(units) == 1 else ""


def by_state(bounds: Array, labels: Sequence[str], named: bool = False) -> str:
    """The largest of `bounds`, (rows, n), for each state: "2 m (position) and 1 m/s (speed)"."""
    largest = bounds.max(axis=0)
    parts = [name_and_unit(label) for label in labels]
    if len(labels) <= _MOST_NAMED:
        texts = []
        for (name, unit), value in zip(parts, largest, strict=True):
            texts.append(f"{at_most(value, unit)} ({name})" if named else at_most(value, unit))
        units = [unit for _, unit in parts if unit]
        shared = not named and len(set(units)) < len(units)
        return f"{listed(texts)}, state by state" if shared else listed(texts)
    by_unit: dict[str, float] = {}
    for (_, unit), value in zip(parts, largest, strict=True):
        by_unit[unit] = max(by_unit.get(unit, 0.0), value)
    if "" in by_unit or len(by_unit) > _MOST_NAMED:
        return f"{at_most(largest.max())} (any state)"
    # Without these words, a reader would take the bound for a distance.
    return f"{listed([at_most(value, unit) for unit, value in by_unit.items()])} along each axis"


def listed(phrases: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def _rounded(value: float, rounding: str, unit: str) -> str:
    if isfinite(value):
        # The proofs' own margins lie beyond the sixth digit, and must not turn 0.5 into 0.501.
        value = float(Context(prec=3, rounding=rounding).create_decimal(f"{value:.6g}"))
    digits = f"{value:.0f}" if 100 <= value < 1e5 else f"{value:.3g}"
    return f"{digits} {unit}".rstrip()
