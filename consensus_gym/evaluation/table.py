"""The numbers of results, as the cells of tables."""

from collections.abc import Callable, Mapping, Sequence

from consensus_gym.certificates.paper import MEANING
from consensus_gym.evaluation.intervals import Estimate
from consensus_gym.evaluation.policy_result import PolicyResult
from consensus_gym.evaluation.policy_tables import PolicyTable, Report

Policies = Mapping[str, PolicyResult]
Columns = dict[str, Callable[[PolicyResult], str]]


def three_digits(value: float) -> str:
    """Three significant digits, without an exponent where the number is short anyway."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:#.3g}" if value else "0"


def with_interval(estimate: Estimate) -> str:
    if estimate.high is None:
        return three_digits(estimate.mean)
    return f"{three_digits(estimate.mean)} ± {float(f'{estimate.high - estimate.mean:.2g}'):g}"


def share(value: float) -> str:
    """A percentage that is never rounded to all or none."""
    places = 0
    while 0 < value < 1 and places < 15 and round(100 * value, places) in (0, 100):
        places += 1
    return f"{100 * value:.{places}f}%"


def _time(estimate: Estimate | None) -> str:
    """A share of time. Round-off in its sum is no reason for more digits."""
    return "?" if estimate is None else share(round(estimate.mean, 6))


def _control(result: PolicyResult) -> str:
    return result.control + ("" if result.credit is None else f", credit {result.credit:g}")


def _certificate(result: PolicyResult) -> str:
    bounds = [
        f"{key.replace('_', ' ')} {three_digits(value)}" for key, value in result.bounds.items()
    ]
    return ", ".join(bounds) or "none"


_SCORES: Columns = {
    "cost": lambda r: with_interval(r.cost),
    "tail error": lambda r: with_interval(r.tail_error),
    "÷ target": lambda r: three_digits(r.tail_ratio.mean),
    "within": lambda r: share(r.within_target),
    "diverged": lambda r: share(r.diverged),
}
_INPUTS: Columns = {
    "settling (s)": lambda r: with_interval(r.settling_time),
    "effort": lambda r: with_interval(r.effort),
    "peak input": lambda r: with_interval(r.peak_input),
    "chatter": lambda r: with_interval(r.chatter),
}
_LIMITS: Columns = {
    "highest peak": lambda r: (
        "?" if r.peak_ratio is None else f"{three_digits(r.peak_ratio)} × action limit"
    ),
    "time at a limit": lambda r: _time(r.time_at_limit),
}
_SHIELD: Columns = {
    "time corrected": lambda r: _time(r.time_corrected),
    "shield": lambda r: with_interval(r.shield_intervention),
}
_SETTING: Columns = {
    "control": _control,
    "sees": lambda r: r.observation,
    "certificate": _certificate,
}


def policy_report(
    title: str, policies: Policies, failed: Mapping[str, str], notes: Sequence[str]
) -> Report:
    """The policies' tables, then `notes`, the failures and the policies' own notes."""

    def table(columns: Columns, words: bool = False) -> PolicyTable:
        rows = {name: [cell(r) for cell in columns.values()] for name, r in policies.items()}
        return PolicyTable(list(columns), rows, words)

    results = policies.values()
    limits = _LIMITS if any(r.peak_ratio is not None for r in results) else {}
    if any(r.shield_intervention.mean or r.credit is not None for r in results):
        limits = limits | _SHIELD
    tables = [table(columns) for columns in (_SCORES, _INPUTS, limits) if columns]
    tables[0].rows.update({name: ["failed"] for name in failed})
    failures = [f"{name} failed: {why}" for name, why in failed.items()]
    return Report(
        title,
        [*tables, table(_SETTING, words=True)],
        [*failures, *notes, *_own_notes(policies), *_legend(policies)],
        frozenset(name for name, result in policies.items() if result.centralised),
    )


def _own_notes(policies: Policies) -> list[str]:
    """Each note once, after the names of the policies that have it."""
    owners: dict[str, list[str]] = {}
    for name, result in policies.items():
        for note in result.notes:
            owners.setdefault(note, []).append(name)
    return [f"{', '.join(names)}: {note}" for note, names in owners.items()]


def _legend(policies: Policies) -> list[str]:
    """What the labels mean, and what the paper's sets bound, since they are not all of one kind."""
    lines, results = [], policies.values()
    if any(result.centralised for result in results):
        lines.append(
            "centralised: one policy read several agents' observations, which a distributed one "
            "cannot do. If yours steers one agent, pass Controller(policy, shared=True)."
        )
    if unknown := [name for name, result in policies.items() if result.centralised is None]:
        lines.append(f"{', '.join(unknown)}: It was not recorded whether this is centralised.")
    sets: dict[str, list[str]] = {}
    for name in sorted({key for result in results for key in result.bounds} & set(MEANING)):
        sets.setdefault(MEANING[name], []).append(name)
    return lines + [f"{', '.join(names)}: a bound on {what}." for what, names in sets.items()]
