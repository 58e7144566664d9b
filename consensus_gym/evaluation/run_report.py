"""A run in a few lines: how it ended, its scores, and what is proved."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from consensus_gym.certificates.amounts import common_unit
from consensus_gym.certificates.gaps import Places, places_of
from consensus_gym.evaluation.case import Case
from consensus_gym.evaluation.names import describe
from consensus_gym.evaluation.proved import (
    MEAN_SQUARE,
    PROVED_HEADING,
    beyond_footnotes,
    proved_cell,
    proved_legend,
)
from consensus_gym.evaluation.scores import MESSAGES
from consensus_gym.evaluation.table import ALL_MESSAGES, FAR_ABOVE, MORE
from consensus_gym.reports import Block, Facts, Heading, Notes, gravest, share, three_digits
from consensus_gym.scenario.file import title_of
from consensus_gym.values import Array

if TYPE_CHECKING:
    from consensus_gym.evaluation.run import Run

_MOST_LISTED = 8  # peak errors


def run_report(run: Run, details: bool, tail_bound: float | None) -> list[Block]:
    """`tail_bound` is the certificate's bound on this run's last quarter, for the details."""
    which = f"episode {run.episode} of seed {run.seed}"
    if run.case is not None:
        which = f"a case found {reach_of(run.case)}"
    answer = f"{title_of(run.scenario)}: {run.policy} {outcome_of(run)}, in {which}."
    rows = _gaps(run) | _scores(run)
    if details:
        rows |= _details(run, tail_bound)
    legend = [] if details else [f"Error: how far the agents are from agreeing. {MORE}"]
    if run.certificate is not None:
        legend += proved_legend([(run.certificate.conditions, run.certificate.sense)])
    notes = run.notes if details else beyond_footnotes(run.notes)
    return [Heading(answer), Facts(rows), Notes([*legend, *gravest(notes, details)])]


def _gaps(run: Run) -> dict[str, str]:
    places = places_of(run.scenario)
    if places is None or run.least_gap is None:
        return {}
    unit = f" {places.unit}".rstrip()
    rows = {"least gap": f"{three_digits(run.least_gap)}{unit} between two agents"}
    if len(places.states) == 1:
        peaks = _listed(_peak_gap_errors(run, places), unit)
        rows["peak gap error"] = f"{peaks}, from the front"
    return rows


def _peak_gap_errors(run: Run, places: Places) -> Array:
    """How far each gap of a line strayed from its nominal length."""
    errors = run.scenario.consensus_error(run.x, run.leader)[..., places.states[0]]
    members = np.pad(errors, [(0, 0), (0, 1)])  # The leader is last, and has no error.
    from_the_front = np.argsort(-places.nominal[:, 0], kind="stable")
    return np.asarray(np.abs(np.diff(members[:, from_the_front], axis=1)).max(axis=0))


def _listed(peaks: Array, unit: str) -> str:
    if len(peaks) <= _MOST_LISTED:
        return ", ".join(f"{peak:.3g}" for peak in peaks) + unit
    return f"{peaks[0]:.3g} first, {peaks[-1]:.3g} last, and {peaks.max():.3g}{unit} at most"


def _scores(run: Run) -> dict[str, str]:
    score = {name: three_digits(value) for name, value in run.scores.items()}
    rows = {
        "cost": f"{score['cost']}, the squared error plus effort, summed",
        "tail error": f"{score['tail_error']}, the peak squared error in the last quarter",
        "target": f"a tail error of at most {score['target']}",
        PROVED_HEADING: "nothing",
        "peak input": _peak_input(run) + _input_remark(run),
    }
    if run.diverged:
        rows["cost"] = f"{score['cost']}, with a penalty for diverging"
        rows["tail error"] = f"{score['tail_error']}, a penalty in place of the squared error"
    if (proof := run.certificate) is not None:
        cell = proved_cell(proof.guaranteed, proof.conditions, proof.sense)
        rows[PROVED_HEADING] = f"the squared error {cell}"
    if MESSAGES in run.scores:
        rows[MESSAGES] = f"{share(run.scores[MESSAGES])} sent ({ALL_MESSAGES})"
    rows["policy"] = policy_of(run)
    if run.loop.shielded:
        rows["policy"] += f"; corrected {share(run.time_corrected)} of the time"
    return rows


def _peak_input(run: Run) -> str:
    """The score is a length, but each of an agent's inputs has a limit of its own."""
    if run.scenario.plant.p == 1:
        return with_input_unit(three_digits(run.scores["peak_input"]), run)
    peak = with_input_unit(three_digits(np.abs(run.u).max()), run)
    return f"{peak} along one axis" if run.loop.held else f"{peak} along one axis, at a sample"


def with_input_unit(number: str, run: Run) -> str:
    return f"{number} {common_unit(run.scenario.input_labels)}".rstrip()


def _input_remark(run: Run) -> str:
    """A protocol or a shield in continuous time is not held to the action limit."""
    ratio = float(np.max(np.abs(run.u) / run.scenario.action_limits))
    remark = f", which is {ratio:.3g} times action_limit" if ratio >= FAR_ABOVE else ""
    if run.time_at_limit:
        remark += f"; at its limit {share(run.time_at_limit)} of the time"
    return remark


def _details(run: Run, tail_bound: float | None) -> dict[str, str]:
    rows = {
        "control": control_of(run),
        "observation": run.observation,
        "settling (s)": three_digits(run.scores["settling_time"]),
        "effort": three_digits(run.scores["effort"]),
        "chatter": three_digits(run.scores["chatter"]),
    }
    if run.scenario.plant.p > 1:
        rows["peak ‖u‖"] = three_digits(run.scores["peak_input"])
    if run.loop.shielded:
        rows["shield"] = f"{three_digits(run.scores['shield_intervention'])} in the mean"
    if run.credit is not None:
        rows["credit"] = f"{run.credit:g}"
    if run.certificate is not None and tail_bound is not None:
        # A bound in mean square is on each sample's mean, and not on the peak over the samples.
        what = "the mean ‖err‖²" if run.certificate.sense == MEAN_SQUARE else "‖err‖²"
        rows["envelope"] = f"{what} ≤ {three_digits(tail_bound)} in this run's last quarter"
    states = np.flatnonzero(run.scenario.formation.any(axis=0))
    if len(states):
        label = run.scenario.state_labels[states[0]]
        peaks = _listed(run.peak_errors[:, states[0]], f" in {label}")
        rows["peak errors"] = f"{peaks}, agent by agent"
    return rows


def policy_of(run: Run) -> str:
    what = describe(run.loop, run.scenario)
    return f"{what}; it reads several agents' observations" if run.centralised else what


def control_of(run: Run) -> str:
    return f"{run.control}, centralised" if run.centralised else run.control


def outcome_of(run: Run) -> str:
    if run.diverged:
        return f"diverges at {run.t[-1]:.4g} s"
    return "meets the target" if run.scores["within_target"] else "misses the target"


def reach_of(case: Case) -> str:
    """What the case was allowed, in words."""
    if case.within == "ranges":
        return "within the scenario's ranges"
    if case.strength is None:
        return "under any force within the scenario's bounds"
    return f"under forces within their bounds and {100 * case.strength:.3g}% of the action limit"
