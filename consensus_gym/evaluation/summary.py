"""A run's scores as a few lines, for a terminal or a notebook."""

from typing import Any

import numpy as np

from consensus_gym.certificates.certificate import tail_start
from consensus_gym.evaluation.case import Case
from consensus_gym.evaluation.guarantee import tail_bound
from consensus_gym.evaluation.table import FAR_ABOVE, MEAN_SQUARE, bound_cell
from consensus_gym.reports import Block, Facts, Heading, Notes, share, shown, three_digits
from consensus_gym.scenario.file import title_of

_DETAILS = ("observation", "settling (s)", "effort", "chatter")
_MOST_AGENTS = 10  # whose peak errors are listed


def run_report(run: Any, details: bool) -> list[Block]:
    """The report of a `Run`."""
    score = {name: three_digits(value) for name, value in run.scores.items()}
    corrected = f"correcting {share(run.time_corrected)} of the time"
    rows = {
        "control": control_of(run),
        "observation": run.observation,
        "outcome": outcome_of(run),
        "target": score["target"],
        "tail error": score["tail_error"],
        "certificate": _proved(run),
        "cost": score["cost"],
        "settling (s)": score["settling_time"],
        "effort": score["effort"],
        "peak input": score["peak_input"] + _excess(run),
        "chatter": score["chatter"],
        "at a limit": f"{share(run.time_at_limit)} of the time" * bool(run.time_at_limit),
        "shield": f"{score['shield_intervention']}, {corrected}" * run.loop.shielded,
        "credit": "" if run.credit is None else f"{run.credit:g}",
        "peak errors": _peak_errors(run),
    }
    rows = {name: text for name, text in rows.items() if text and (details or name not in _DETAILS)}
    which = f"episode {run.episode} of seed {run.seed}"
    if run.case is not None:
        which = f"a case {reach_of(run.case)}"
    title = f"{title_of(run.scenario)}: {run.policy}, {which}"
    return [Heading(title), Facts(rows), Notes(shown(run.notes, details))]


def proved_tail(run: Any) -> float | None:
    """The certificate's bound on ‖err‖² in a run's last quarter, in the certificate's sense."""
    task = run.scenario
    if run.envelope is not None:
        return float(run.envelope[round(tail_start(task) / task.dt) :].max())
    # In mean square there is no envelope, but a bound for every start in the scenario's ranges.
    starts = [
        (run.x, task.initial_range),
        *([(run.leader, task.leader_range)] if task.leader else []),
    ]
    inside = all(np.allclose(x[0], np.clip(x[0], *ends), rtol=1e-12, atol=0) for x, ends in starts)
    if run.certificate is None or not inside:
        return None
    seen = {"last_at_limit": run.last_at_limit, "largest_force": run.largest_force}
    seen["largest_error"] = run.squared_error.max()
    return tail_bound(task, run.certificate, {key: np.array([v]) for key, v in seen.items()})


def _proved(run: Any) -> str:
    if run.certificate is None:
        return "none"
    tail, sense = proved_tail(run), run.certificate.sense
    limit = f"‖err‖² ≤ {bound_cell(run.certificate.guaranteed, sense)} in the limit"
    if tail is None:
        return limit
    if sense == MEAN_SQUARE:  # That bounds each sample's mean, and not the peak over the samples.
        return f"{limit}, and {three_digits(tail)} in the last quarter"
    return f"tail error ≤ {three_digits(tail)}; {limit}"


def _peak_errors(run: Any) -> str:
    """In a formation, each agent's largest error in the first state that has offsets."""
    states = np.flatnonzero(run.scenario.formation.any(axis=0))
    if not len(states):
        return ""
    peaks, label = run.peak_errors[:, states[0]], run.scenario.state_labels[states[0]]
    if len(peaks) <= _MOST_AGENTS:
        return f"{', '.join(map(three_digits, peaks))} in {label}, agent by agent"
    first, largest, last = map(three_digits, (peaks[0], peaks.max(), peaks[-1]))
    return f"{first} for the first agent, {last} for the last and {largest} at most, in {label}"


def control_of(run: Any) -> str:
    return str(run.control + ", centralised" * run.centralised)


def outcome_of(run: Any) -> str:
    if run.diverged:
        return f"diverged at {run.t[-1]:.4g} s"
    return "within target" if run.scores["within_target"] else "outside the target"


def reach_of(case: Case) -> str:
    """What the case was allowed, in words."""
    if case.within == "ranges":
        return "within the scenario's ranges"
    return "with no cap" if case.strength is None else f"at strength {case.strength:.3g}"


def _excess(run: Any) -> str:
    """A protocol or a shield in continuous time is not held to the action limit."""
    ratio = float(np.max(np.abs(run.u) / run.scenario.action_limits))
    return f", which is {ratio:.3g} times action_limit" if ratio >= FAR_ABOVE else ""
