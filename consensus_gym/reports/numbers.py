"""Numbers as a reader sees them."""

import math
import re

from consensus_gym.reports.blocks import Cell

# A mean, and the ends of its interval if it has one.
Mean = tuple[float, float | None, float | None]


def three_digits(value: float) -> str:
    """Three significant digits, without an exponent where the number is short anyway."""
    return f"{value:.0f}" if 99.95 <= abs(value) < 1e5 else f"{value:#.3g}" if value else "0"


def with_interval(estimate: Mean) -> str:
    mean, _, high = estimate
    if high is None:
        return three_digits(mean)
    half = float(f"{high - mean:.2g}")
    both = f"{three_digits(mean)} ± {half:{'#.2g' if 0 < half < 10 else 'g'}}"
    return re.sub(r"e\+?(-?)0*", r"e\1", both)  # Short exponents, so that a table fits.


def share(value: float) -> str:
    """A percentage that is never rounded to all or none."""
    places = 0
    while 0 < value < 1 and places < 15 and round(100 * value, places) in (0, 100):
        places += 1
    return f"{100 * value:.{places}f}%"


def number_cell(value: float | None, absent: str = "", remark: str = "") -> Cell:
    """A number. Where it is None, the word `absent`, which sorts last."""
    if value is None:
        return Cell(absent, math.inf if absent else None)
    return Cell(three_digits(value), value, remark=remark)


def mean_cell(estimate: Mean) -> Cell:
    mean, low, high = estimate
    interval = None if low is None or high is None else (low, high)
    return Cell(with_interval(estimate), mean, interval=interval)
