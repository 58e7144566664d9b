"""The tables of an evaluation: a short one, and the full ones behind it."""

from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import replace

from consensus_gym.certificates.paper import MEANING
from consensus_gym.evaluation.intervals import Estimate
from consensus_gym.evaluation.policy_result import PolicyResult
from consensus_gym.notes import shown
from consensus_gym.reports import (
    Block,
    Cell,
    Notes,
    Table,
    mean_cell,
    number_cell,
    share,
    three_digits,
)
from consensus_gym.reports.blocks import by_owner

Policies = Mapping[str, PolicyResult]
Columns = dict[str, Callable[[PolicyResult], Cell]]
MEAN_SQUARE = "mean square"
# An input of more than this many times the action limit is worth a word.
FAR_ABOVE = 2.0
PROVED, IN_THE_LIMIT = "proved at most", "in the limit"
TAIL = "Tail error: peak squared error in the last quarter."
PROOF = "A proof bounds ‖err‖² there, and in the limit."


def bound_cell(bound: float | None, sense: str | None, absent: str = "none") -> Cell:
    """A bound in mean square speaks of no single run, and always says so."""
    return number_cell(bound, absent, f"in {MEAN_SQUARE}" * (sense == MEAN_SQUARE))


def within_cell(estimate: Estimate) -> Cell:
    return replace(mean_cell(estimate), text=share(estimate.mean))


def control_cell(control: str, credit: float | None) -> Cell:
    return Cell(control + ("" if credit is None else f", credit {credit:g}"))


def setting_notes(seeds: Sized, observation: str, diverged: float) -> list[str]:
    """What a row's numbers must not be read without, and a short table has no column for."""
    notes = {
        f"The mean of {len(seeds)} training seeds; its intervals include their spread.": len(seeds),
        f'Its observation was "{observation}".': observation != "local",
        f"{share(diverged)} of the episodes diverged, and score a penalty.": diverged,
    }
    return [note for note, applies in notes.items() if applies]


def _time(estimate: Estimate | None) -> Cell:
    """A share of time. Round-off in its sum is no reason for more digits."""
    return Cell("?") if estimate is None else Cell(share(round(estimate.mean, 6)), estimate.mean)


def _certificate(result: PolicyResult) -> Cell:
    bounds = {"on the tail": result.tail_bound, **result.bounds}
    words = [f"{k.replace('_', ' ')} {three_digits(v)}" for k, v in bounds.items() if v is not None]
    return Cell(", ".join(words) or "none", remark=bound_cell(0, result.sense).remark)


_MAIN: Columns = {
    "cost": lambda r: mean_cell(r.cost),
    "tail error": lambda r: mean_cell(r.tail_error),
}
_SHORT: Columns = _MAIN | {
    "within target": lambda r: within_cell(r.estimate("within_target")),
    PROVED: lambda r: bound_cell(r.tail_bound, r.sense, "unknown" if r.certified else "none"),
    IN_THE_LIMIT: lambda r: bound_cell(r.bounds.get("guaranteed"), r.sense, ""),
    "control": lambda r: Cell(r.control),
}
_SCORES: Columns = _MAIN | {
    "÷ target": lambda r: number_cell(r.tail_ratio.mean),
    "within": lambda r: Cell(share(r.within_target), r.within_target),
    "diverged": lambda r: Cell(share(r.diverged), r.diverged),
}
_INPUTS: Columns = {
    "settling (s)": lambda r: mean_cell(r.settling_time),
    "effort": lambda r: mean_cell(r.effort),
    "peak input": lambda r: mean_cell(r.peak_input),
    "chatter": lambda r: mean_cell(r.chatter),
}
_LIMITS: Columns = {
    "highest peak": lambda r: number_cell(r.peak_ratio, "?", "× action limit"),
    "time at a limit": lambda r: _time(r.time_at_limit),
}
_SHIELD: Columns = {
    "time corrected": lambda r: _time(r.time_corrected),
    "shield": lambda r: mean_cell(r.shield_intervention),
}
_SETTING: Columns = {
    "control": lambda r: control_cell(r.control, r.credit),
    "sees": lambda r: Cell(r.observation),
    "certificate": _certificate,
}


def short_table(
    title: str, caption: str, policies: Policies, failed: Mapping[str, str], notes: Sequence[str]
) -> Table:
    """One table, with the notes that change what its numbers mean."""
    diverged = [name for name, result in policies.items() if result.diverged]
    table = _table(_SHORT, policies, failed).without().with_best(*_MAIN, barred=diverged)
    peaks = {name: result.peak_ratio or 0 for name, result in policies.items()}
    over = ", ".join(f"{name} {peak:.3g}" for name, peak in peaks.items() if peak > FAR_ABOVE)
    excess = [f"Peak input ÷ action limit: {over}."] * bool(over)
    return replace(
        table,
        title=title,
        caption=caption,
        legend=[TAIL, PROOF] if IN_THE_LIMIT in table.headings else [TAIL],
        notes=[*_failures(failed), *shown(notes, details=False), *excess],
        row_notes=_own_notes(policies, details=False),
    )


def full_tables(
    title: str, caption: str, policies: Policies, failed: Mapping[str, str], notes: Sequence[str]
) -> list[Block]:
    """Every score and every note."""
    results = policies.values()
    limits = _LIMITS if any(r.peak_ratio is not None for r in results) else {}
    if any(r.shield_intervention.mean or r.credit is not None for r in results):
        limits = limits | _SHIELD
    first = replace(_table(_SCORES, policies, failed), title=title, caption=caption)
    others = [_table(columns, policies, {}) for columns in (_INPUTS, limits, _SETTING) if columns]
    own = by_owner(_own_notes(policies, details=True))
    return [first, *others, Notes([*_failures(failed), *notes, *own, *_legend(policies)])]


def _table(columns: Columns, policies: Policies, failed: Mapping[str, str]) -> Table:
    """Centralised policies stand last, under a heading of their own."""
    groups: dict[str, list[list[Cell]]] = {"": [], "centralised": []}
    for name, result in policies.items():
        row = [Cell(name), *(cell(result) for cell in columns.values())]
        groups["centralised" * bool(result.centralised)].append(row)
    unscored = [number_cell(None, "failed"), *[Cell("")] * (len(columns) - 1)]
    groups[""] += [[Cell(name), *unscored] for name in failed]
    return Table("", ["policy", *columns], groups)


def _failures(failed: Mapping[str, str]) -> list[str]:
    return [f"{name} failed: {why}" for name, why in failed.items()]


def _own_notes(policies: Policies, details: bool) -> dict[str, list[str]]:
    own = {}
    for name, result in policies.items():
        own[name] = setting_notes(result.seeds.get("cost", ()), result.observation, result.diverged)
        own[name] += shown(result.notes, details)
        if result.centralised is None:
            own[name].append("It was not recorded whether this is centralised.")
        elif result.centralised and not details:
            own[name].append("It read several agents' observations, as no distributed policy can.")
    return own


def _legend(policies: Policies) -> list[str]:
    """What the labels mean, and what the paper's sets bound, since they are not all of one kind."""
    lines, results = [], policies.values()
    if any(result.centralised for result in results):
        lines.append(
            "centralised: one policy read several agents' observations, which a distributed one "
            "cannot do. If yours steers one agent, pass Controller(policy, shared=True)."
        )
    sets: dict[str, list[str]] = {}
    for name in sorted({key for result in results for key in result.bounds} & set(MEANING)):
        sets.setdefault(MEANING[name], []).append(name)
    return lines + [f"{', '.join(names)}: a bound on {what}." for what, names in sets.items()]
