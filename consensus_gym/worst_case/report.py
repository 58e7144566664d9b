"""A worst case for a screen, for a paper and for a spreadsheet."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from consensus_gym.certificates.wording import only_if
from consensus_gym.evaluation.proved import (
    MEAN_SQUARE,
    PROVED_HEADING,
    beyond_footnotes,
    clipped_share,
    proved_cell,
    proved_legend,
    proved_meaning,
    proved_number,
)
from consensus_gym.evaluation.run_report import (
    control_of,
    outcome_of,
    policy_of,
    reach_of,
    with_input_unit,
)
from consensus_gym.evaluation.table import IN_THE_LIMIT, MORE, PROVED, bound_cell
from consensus_gym.notes import detail, shown
from consensus_gym.reports import (
    Block,
    Cell,
    Facts,
    Heading,
    Notes,
    Table,
    counted,
    gravest,
    number_cell,
    share,
    three_digits,
)
from consensus_gym.scenario.file import title_of
from consensus_gym.simulation.adversary import Adversary

if TYPE_CHECKING:
    from consensus_gym.worst_case.result import WorstCase

ONLY_FOUND = detail(
    "A search proves only what it found: a worse case may exist.", code="only-found"
)
FOUND = "worst error found"
ERROR = "Error: the squared distance from agreement, at its peak in the last quarter."
# The compact CSV's columns that come after those of earlier releases.
LATER = ("settles below", "only if")


def screen(worst: WorstCase, details: bool) -> Iterator[Block]:
    run = worst.run
    yield Heading(f"{title_of(run.scenario)}: {run.policy} {_answer(worst)}.")
    rows = {FOUND: f"{found_cell(worst)}, where the target is {three_digits(worst.target)}"}
    attacked = worst.case.within == "bounds"
    search = f"at worst, in {counted(worst.episodes, 'episode')} {_reach(worst)}"
    rows["under attack" if attacked else "in the search"] = f"{case_cell(worst)} {search}"
    if worst.ordinary is not None:
        episodes = counted(worst.ordinary.episodes, "ordinary episode")
        rows["without attack" if attacked else "at random"] = (
            f"{ordinary_cell(worst)} at worst, in {episodes}"
        )
    proved = proved_of(worst)
    rows[PROVED_HEADING] = str(proved) if worst.proved is None else f"the error {proved}"
    rows["policy"] = policy_of(run)
    yield Facts(rows | _details(worst) if details else rows)
    legend = [ERROR] if details else [ERROR, f"{ONLY_FOUND} {MORE}"]
    notes = worst.notes if details else beyond_footnotes(worst.notes, worst._sense == MEAN_SQUARE)
    yield Notes([*legend, *footnotes([worst]), *gravest(notes, details)])


def _answer(worst: WorstCase) -> str:
    """A verdict on everything that was played, the ordinary episodes included."""
    if worst.ordinary is not None and worst.ordinary.diverged:
        return "diverges even in an ordinary episode"
    if worst.run.diverged:
        return "diverges in the worst case found"
    if worst._missed_without_attack:
        return "misses the target even in an ordinary episode"
    if worst.beyond_target:
        return "misses the target in the worst case found"
    return "meets the target in every case found"


def _reach(worst: WorstCase) -> str:
    if worst.strength is None:
        return reach_of(worst.case)
    force = _largest_force(Adversary(worst.run.scenario, worst.strength))
    return with_input_unit(f"with forces of up to {force:.3g}", worst.run)


def _largest_force(adversary: Adversary) -> float:
    """The most of min(ρ_i, F), which is less than the cap F where every ρ_i stays below it."""
    d, e, caps, _ = adversary.reach
    if adversary.task.protocol.rho is not None or e.any() or (d >= caps).any():
        return adversary.cap
    return adversary.cap * float((d / caps).max())


def _details(worst: WorstCase) -> dict[str, str]:
    run = worst.run
    rows = {"control": control_of(run), "the case": outcome_of(run)}
    if worst.strength is not None:
        rows["strength"] = f"{worst.strength:.3g}: the forces' cap over the action limit"
    rows["seed and episode"] = f"{run.seed}, {run.episode}"
    if (bound := worst.bound) is not None:
        rows["its envelope"] = f"{bound_cell(bound, worst._sense)} in the last quarter"
        if worst.tail_error > 0:
            rows["envelope ÷ found"] = three_digits(bound / worst.tail_error)
    rows["peak input"] = three_digits(run.scores["peak_input"])
    rows["time at a limit"] = share(run.time_at_limit)
    return rows


def paper_table(worst: WorstCase) -> Table:
    run = worst.run
    cells = {
        "policy": Cell(run.policy),
        FOUND: found_cell(worst),
        "without attack": ordinary_cell(worst),
        "target": number_cell(worst.target),
        PROVED_HEADING: Cell("") if worst.proved is None else proved_of(worst, narrow=True),
    }
    caption = (
        f"A search of {counted(worst.episodes, 'episode')} {reach_of(worst.case)}. "
        f"The control is {control_of(run)}."
    )
    table = Table(title_of(run.scenario), list(cells), {"": [list(cells.values())]}, caption)
    terms = f"{ERROR} {ONLY_FOUND}"
    if worst.proved is not None:
        terms += f" {proved_meaning([worst._proved_sense])}"
    legend = [terms, *footnotes([worst])]
    return replace(table, legend=legend, notes=shown(worst.notes, details=False)).without()


def data_table(worst: WorstCase) -> Table:
    run = worst.run
    outcome = "outside the target" if worst.misses_target else "within target"
    if run.diverged:
        outcome = f"diverged at {run.t[-1]:.4g} s"
    cells = {"policy": Cell(run.policy), "control": Cell(control_of(run)), **data_cells(worst)}
    cells["outcome"] = Cell(outcome)
    notes = shown(worst.notes, details=False)
    return Table("", list(cells), {"": [list(cells.values())]}, notes=notes, later=LATER)


def data_cells(worst: WorstCase) -> dict[str, Cell]:
    """The compact CSV's numbers."""
    return {
        "found at least": case_cell(worst),
        "ordinary worst": ordinary_cell(worst),
        "target": number_cell(worst.target),
        PROVED: _case_bound(worst),
        "settles below": number_cell(worst.proved),
        "only if": Cell("" if worst.proved is None else only_if(worst.conditions)),
    }


def _case_bound(worst: WorstCase) -> Cell:
    """As in `evaluate`'s CSV, a bound on the tail error beside it: here the case's."""
    proof = worst.run.certificate
    if proof is None or worst.bound is not None:
        return bound_cell(worst.bound, worst._sense)
    settled = bound_cell(proof.guaranteed, worst._sense)  # A clip left the tail unproved.
    return replace(settled, remark=", ".join(filter(None, [IN_THE_LIMIT, settled.remark])))


def footnotes(cases: Iterable[WorstCase]) -> list[str]:
    """What the bounds mean and assume, and how often ordinary episodes broke that."""
    proved = [worst for worst in cases if worst.proved is not None]
    lines = proved_legend((worst.conditions, worst._proved_sense) for worst in proved)
    for worst in proved:
        clipped = worst._baseline.clipped if worst._baseline else 0.0
        if clipped and worst._proved_sense == MEAN_SQUARE:
            lines[-1] += f" Without attack, {clipped_share(worst.run.policy, clipped)}"
    return lines


def proved_of(worst: WorstCase, narrow: bool = False) -> Cell:
    if narrow:
        cell = proved_number(worst.proved, worst.conditions)
    else:
        cell = proved_cell(worst.proved, worst.conditions, worst._proved_sense)
    return replace(cell, tone="alarm", remark="PASSED") if worst.exceeds_envelope else cell


def found_cell(worst: WorstCase) -> Cell:
    diverged = worst.run.diverged or (worst.ordinary is not None and worst.ordinary.diverged)
    return _error_cell(worst.worst_error, diverged, worst.target)


def ordinary_cell(worst: WorstCase) -> Cell:
    if worst.ordinary is None:
        return Cell("")
    return _error_cell(worst.ordinary.tail_error, worst.ordinary.diverged, worst.target)


def case_cell(worst: WorstCase) -> Cell:
    return _error_cell(worst.tail_error, worst.run.diverged, worst.target)


def _error_cell(tail_error: float, diverged: bool, target: float) -> Cell:
    cell = number_cell(None if diverged else tail_error, "diverged")
    return replace(cell, tone="bad" if diverged or tail_error > target else "")
