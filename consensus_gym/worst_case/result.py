"""The worst case that a search found."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from consensus_gym.certificates.certificate import Certificate
from consensus_gym.evaluation.case import Case
from consensus_gym.evaluation.run import Run, control_of, outcome_of, proved_tail, reach_of
from consensus_gym.evaluation.table import IN_THE_LIMIT, MEAN_SQUARE, PROVED, bound_cell
from consensus_gym.files import PathLike
from consensus_gym.notes import Note, shown
from consensus_gym.reports import (
    TABLE_SUFFIXES,
    Block,
    Cell,
    Facts,
    Reported,
    Table,
    number_cell,
    save_report,
    share,
    three_digits,
)
from consensus_gym.scenario.file import title_of
from consensus_gym.values import Array

TABLE_ENDINGS = (*TABLE_SUFFIXES, ".compact.csv")
ONLY_FOUND = "A search proves only what it found: a worse case may exist."

IN_MEAN_SQUARE = Note(
    "The bound is on the mean of ‖err‖² over lost messages and noise. The search picks "
    "an unlucky episode and knows its losses in advance, so its case may lie above that.",
    "A bound in mean square is on the mean, and one run may lie above it.",
)


class Ordinary(NamedTuple):
    """The worst of the first few episodes that `evaluate` meets, with no adversary."""

    episodes: int
    episode: int
    tail_error: float
    diverged: bool


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(Reported):
    """The largest tail error that `stress` found, with the case and the run in which it happens.

    It is a lower bound on the true worst case, as a certificate is an upper one.

    Attributes:
        case: the initial states and signals, which `simulate` and `save_gif` replay.
        run: that replay.
        episodes: how many episodes the search played.
        interrupted: whether Ctrl-C ended the search before its budget was spent.
        search_notes: what a reader should know about the search. `notes` has these and the run's.
        ordinary: the worst of the scenario's own first episodes, as their number `episodes`,
            the worst `episode`, its `tail_error`, and whether any `diverged`. Or None.

    Examples:
        >>> worst = cg.stress("MassSpring-v0", "static-ideal", budget=20)
        >>> worst.tail_error < worst.bound, worst.exceeds_envelope
        (True, False)
        >>> worst.uncertainty.shape
        (400, 6, 1)
    """

    case: Case
    run: Run
    episodes: int
    interrupted: bool = False
    search_notes: tuple[str, ...] = ()
    ordinary: Ordinary | None = None
    # A diverged run shows no certificate, and yet this one promised better.
    _withheld: Certificate | None = None

    @property
    def tail_error(self) -> float:
        """The largest ‖err‖² in the last quarter of `run`; a penalty if it diverged."""
        return self.run.scores["tail_error"]

    @property
    def target(self) -> float:
        """The ‖err‖² to reach."""
        return self.run.target

    @property
    def beyond_target(self) -> bool:
        """Whether the case takes the policy outside the target."""
        return not self.run.scores["within_target"]

    @property
    def strength(self) -> float | None:
        """The cap on ‖f_i‖ over the action limit, or None."""
        return self.case.strength

    @property
    def uncertainty(self) -> Array | None:
        """α, (T, N, p), in f_i = min(ρ_i, F) α_i. None within "ranges"."""
        return self.case.uncertainty

    @property
    def disturbance(self) -> Array | None:
        """σ, (T, N, n), in ω_i = υ_i σ_i. None within "ranges"."""
        return self.case.disturbance

    @property
    def leader_input(self) -> Array | None:
        """μ, (T, p), in u_0 = γ μ. None within "ranges", or without a leader."""
        return self.case.leader_input

    @property
    def bound(self) -> float | None:
        """The certificate's bound on this tail error: its envelope from 3T/4 on. Or None.

        A certificate in mean square bounds only the mean over lost messages and noise.
        """
        return proved_tail(self.run)

    @property
    def exceeds_envelope(self) -> bool:
        """Whether the run passes its certificate's envelope at any time, which should never be."""
        run = replace(self.run, certificate=self._withheld) if self._withheld else self.run
        envelope = run.envelope
        # Some envelopes are met exactly, and the solver's own error must not pass for a bug.
        slack = 1 + max(100 * run.scenario.solver.tolerance, 1e-7)
        return envelope is not None and bool((run.squared_error > slack * envelope).any())

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of this result should know, the gravest first."""
        in_mean = IN_MEAN_SQUARE if self._sense == MEAN_SQUARE else ""
        own = self.alarm(), *self.search_notes, self._milder(), in_mean
        return (*filter(None, own), *self.run.notes, ONLY_FOUND)

    @property
    def _sense(self) -> str | None:
        return None if self.run.certificate is None else self.run.certificate.sense

    def _milder(self) -> str:
        if (
            self.ordinary is None
            or self.run.diverged
            or self.ordinary.tail_error <= 1.001 * self.tail_error
        ):
            return ""
        remedy = 'Search those by `stress` with within="ranges".'
        return Note(
            f"Of the scenario's first {self.ordinary.episodes} episodes, one is worse than the "
            f"case that was found. {remedy}",
            f"An ordinary episode is worse than the case found. {remedy}",
        )

    def alarm(self) -> str:
        """Word the warning for a run that passes its envelope.

        Returns:
            The warning, or "" if the run does not.
        """
        if not self.exceeds_envelope:
            return ""
        law = self.run.loop.feedback
        cause = (
            "The law is discontinuous and ran at a fixed step, so this may be its chatter."
            if law is not None and law.discontinuous
            else "That is a bug in the certificate or the solver. Save the case, and report it."
        )
        return f"THE CASE PASSES THE CERTIFICATE'S ENVELOPE, with {self.run.policy!r}. {cause}"

    def save(self, path: PathLike) -> None:
        """Write the case as JSON, for `simulate` and `save_gif` to replay; or write the table.

        Args:
            path: the file to write. A name that ends in .tex, .md or .compact.csv gets the table.

        Raises:
            UsageError: The file cannot be written.

        Examples:
            >>> cg.stress("MassSpring-v0", "static", budget=4).save("case.json")
            >>> cg.simulate("MassSpring-v0", case="case.json").policy
            'static'
        """
        if os.fspath(path).lower().endswith(TABLE_ENDINGS):
            save_report(path, self._report(False))
        else:
            self.case.save(path)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, fit for JSON. The signals are left to `save`.

        Returns:
            What was searched, the tail error with its target and bound, and the notes.
        """
        case, run = self.case, self.run
        return {
            **{k: getattr(case, k) for k in ("scenario", "policy", "within", "strength", "seed")},
            **{k: getattr(run, k) for k in ("episode", "control", "centralised", "diverged")},
            **{k: getattr(self, k) for k in ("tail_error", "target", "beyond_target", "bound")},
            **{k: getattr(self, k) for k in ("exceeds_envelope", "episodes", "interrupted")},
            "sense": self._sense,
            "ordinary": self.ordinary and self.ordinary._asdict(),
            "notes": [str(note) for note in self.notes],
        }

    def _cells(self) -> dict[str, Cell]:
        """The numbers that a table shows, by their headings."""
        run, ordinary, proved = self.run, Cell(""), bound_cell(self.bound, self._sense)
        if self.bound is None and run.certificate is not None:  # A clip left the tail unproved.
            proved = bound_cell(run.certificate.guaranteed, self._sense)
            proved = replace(proved, remark=", ".join(filter(None, [IN_THE_LIMIT, proved.remark])))
        if self.ordinary is not None:
            ordinary = _error_cell(self.ordinary.tail_error, self.ordinary.diverged, self.target)
        return {
            "found at least": _error_cell(self.tail_error, run.diverged, self.target),
            "ordinary worst": ordinary,
            "target": number_cell(self.target),
            PROVED: replace(proved, tone="alarm" * self.exceeds_envelope),
        }

    def _report(self, details: bool) -> Iterator[Block]:
        run, bound, reach = self.run, self.bound, reach_of(self.case)
        if self.strength is not None:
            reach += f" (‖f_i‖ ≤ {self.strength * float(np.min(run.scenario.action_limits)):.3g})"
        if self.ordinary is not None:
            reach += f", and in {self.ordinary.episodes} ordinary ones"
        cells = {"policy": Cell(run.policy), "control": Cell(control_of(run)), **self._cells()}
        cells["outcome"] = Cell(outcome_of(run))
        yield Table(
            title_of(run.scenario),
            list(cells),
            {"": [list(cells.values())]},
            f"The worst tail error in {self.episodes:,} episodes {reach}.",
            shown(self.notes, details),
        ).without()
        if details:
            facts = {"seed and episode": f"{run.seed}, {run.episode}"}
            if bound is not None and self.tail_error > 0:
                facts["proved ÷ found"] = three_digits(bound / self.tail_error)
            if run.certificate is not None and run.certificate.guaranteed is not None:
                limit = bound_cell(run.certificate.guaranteed, self._sense)
                facts["the bound's limit"] = str(limit)
            facts["peak input"] = three_digits(run.scores["peak_input"])
            yield Facts(facts | {"time at a limit": share(run.time_at_limit)})


def _error_cell(tail_error: float, diverged: bool, target: float) -> Cell:
    cell = number_cell(None if diverged else tail_error, "diverged")
    return replace(cell, tone="bad" * (diverged or tail_error > target))
