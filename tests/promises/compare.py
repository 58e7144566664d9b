"""Reading the records, and comparing today's data with them."""

import json

import pytest
from promises.surface import RELEASES


def by_release(record):
    """For each entry of a record, what each release that has it gave."""
    found = {}
    for release, folder in RELEASES.items():
        for name, value in json.loads((folder / f"{record}.json").read_text("utf-8")).items():
            found.setdefault(name, {})[release] = value
    return found


def assert_holds(today, stored, where=""):
    """Every stored value is in today's data, which may have more keys."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert key in today, f"{where}.{key}"
            assert_holds(today[key], value, f"{where}.{key}")
    elif isinstance(stored, list):
        assert len(today) == len(stored), where
        for new, old in zip(today, stored, strict=True):
            assert_holds(new, old, where)
    elif isinstance(stored, float):
        # Intervals are computed again, and SciPy 1.13 has Student's t to ten digits.
        assert today == pytest.approx(stored, rel=1e-9), where
    else:
        assert today == stored, where
