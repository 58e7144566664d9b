"""A row's numbers and labels, as the cells of a table."""

import math

from consensus_gym.benchmark.blocks import Cell
from consensus_gym.benchmark.stored import FLOOR, NO_INPUT, PROTOCOL, Data, worst_of
from consensus_gym.evaluation.intervals import Estimate
from consensus_gym.evaluation.table import share, three_digits, with_interval

BLANK = Cell("")
ALARM = "ENVELOPE PASSED"
GUARANTEED, OFF_TARGET = "✓", "†"


def number(value: float | None) -> Cell:
    return BLANK if value is None else Cell(three_digits(value), value)


def mean(estimate: Data) -> Cell:
    text = with_interval(Estimate(estimate["mean"], estimate["low"], estimate["high"]))
    return Cell(text, estimate["mean"])


def rank(place: int | None) -> Cell:
    return BLANK if place is None else Cell(str(place), place)


def label(name: str, row: Data) -> str:
    """A name that says if its policy is centralised, for where no group's label does."""
    words = {True: " (centralised)", None: " (perhaps centralised)", False: ""}
    return name + words[row["centralised"]]


def verdict(row: Data, against: str = "against_best_protocol") -> str:
    """Whether a policy wins or loses. Baselines get no verdict, and nor do centralised rows."""
    judged = row["kind"] not in (FLOOR, NO_INPUT, PROTOCOL) and row["centralised"] is False
    return row[against]["verdict"] if judged and row[against] else ""


def difference(row: Data, against: str) -> Cell:
    if row[against] is None:
        return BLANK
    size, word = mean(row[against]), verdict(row, against)
    text = f"{'+' if row[against]['mean'] > 0 else ''}{size.text} {word}"
    return Cell(text.strip(), size.value, "bad" if word == "loses" else "")


def ratio(row: Data) -> Cell:
    """The cost over the best protocol's, with the verdict unless the policy wins."""
    word = verdict(row).replace("wins", "")
    text = three_digits(row["cost_ratio"]) + (f" ({word})" if word else "")
    return Cell(text, row["cost_ratio"], "bad" if word == "loses" else "")


def marked_ratio(row: Data, target: float) -> Cell:
    cell, bound = ratio(row), row["bounds"].get("guaranteed")
    marks = [GUARANTEED] * (bound is not None and bound <= target * (1 + 1e-9))
    marks += [OFF_TARGET] * (row["within_target"] < 1)
    return Cell(" ".join([*marks, cell.text]), cell.value, cell.tone)


def guarantee(row: Data) -> Cell:
    bound = row["bounds"].get("guaranteed")
    return Cell("none", math.inf) if bound is None else number(bound)


def within(row: Data) -> Cell:
    diverged = f", {share(row['diverged'])} diverged" if row["diverged"] else ""
    return Cell(share(row["within_target"]) + diverged, row["within_target"])


def control(row: Data) -> Cell:
    return Cell(row["control"] + ("" if row["credit"] is None else f", credit {row['credit']:g}"))


def time_share(estimate: Data | None) -> Cell:
    """A share of the agents' time, left blank where it is none."""
    value = round(estimate["mean"], 6) if estimate else 0
    return Cell(share(value) if value else "", value)


def worst(row: Data) -> Cell:
    found = row["worst_case"]
    if found is None:
        return BLANK
    text = "diverged" if found["diverged"] else three_digits(found["tail_error"])
    if found["exceeds_envelope"]:
        return Cell(f"{text} {ALARM}", worst_of(row), "alarm")
    return Cell(text, worst_of(row), "bad" if found["beyond_target"] else "")
