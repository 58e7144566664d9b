"""The worst case that a search found."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from consensus_gym.certificates.certificate import Certificate
from consensus_gym.evaluation.case import Case
from consensus_gym.evaluation.proved import MEAN_SQUARE
from consensus_gym.evaluation.run import Run, proved_tail
from consensus_gym.files import PathLike
from consensus_gym.notes import Note, codes_of, detail
from consensus_gym.reports import TABLE_SUFFIXES, Block, save_report
from consensus_gym.reports.report import Reported, compact_csv
from consensus_gym.values import Array
from consensus_gym.worst_case import report

TABLE_ENDINGS = (*TABLE_SUFFIXES, ".compact.csv")
IN_MEAN_SQUARE = detail(
    "The bound is on the mean of ‖err‖² over lost messages and noise. The search picks "
    "an unlucky episode and knows its losses in advance, so its case may lie above that.",
    code="case-above-mean",
)


class Ordinary(NamedTuple):
    """The worst of the first few episodes that `evaluate` meets, with no adversary."""

    episodes: int
    episode: int
    tail_error: float
    diverged: bool


class Baseline(NamedTuple):
    """What those episodes show: the worst, and whether any missed its own target.

    Attributes:
        clipped: the share of them in which an input reached its limit.
        breached: whether one exceeded a bound that the scenario states.
    """

    worst: Ordinary
    missed: bool
    clipped: float
    breached: bool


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
        >>> worst.worst_error < worst.proved, worst.exceeds_envelope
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
    _baseline: Baseline | None = None
    # The task's own, which does not depend on what the search met.
    _certificate: Certificate | None = None

    @property
    def tail_error(self) -> float:
        """The largest ‖err‖² in the last quarter of `run`; a penalty if it diverged."""
        return self.run.scores["tail_error"]

    @property
    def worst_error(self) -> float:
        """The larger of `tail_error` and the worst ordinary episode's."""
        return max(self.tail_error, self.ordinary.tail_error if self.ordinary else 0.0)

    @property
    def target(self) -> float:
        """The ‖err‖² to reach."""
        return self.run.target

    @property
    def beyond_target(self) -> bool:
        """Whether the case takes the policy outside the target. See also `misses_target`."""
        return not self.run.scores["within_target"]

    @property
    def misses_target(self) -> bool:
        """The verdict: whether the case or an ordinary episode is outside the target."""
        return self.beyond_target or self._missed_without_attack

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
    def proved(self) -> float | None:
        """What ‖err‖² is proved to settle below on this task, whatever the search met; or None."""
        return self._certificate.guaranteed if self._certificate else None

    @property
    def conditions(self) -> tuple[str, ...] | None:
        """What a run must meet for `proved` to hold, as in `Certificate`; None without it."""
        return self._certificate.conditions if self._certificate else None

    @property
    def bound(self) -> float | None:
        """This one run's envelope from 3T/4 on, or None. It depends on the case that was found.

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
        own = [self.alarm(), self._above_proved(), self._milder(), *self.search_notes]
        if self._sense == MEAN_SQUARE:
            own.append(IN_MEAN_SQUARE)
        return (*filter(None, own), *self.run.notes, report.ONLY_FOUND)

    @property
    def _missed_without_attack(self) -> bool:
        return self._baseline is not None and self._baseline.missed

    @property
    def _sense(self) -> str | None:
        return None if self.run.certificate is None else self.run.certificate.sense

    @property
    def _proved_sense(self) -> str | None:
        return self._certificate.sense if self._certificate else None

    def _milder(self) -> str:
        if self.ordinary is None or self.run.diverged:
            return ""
        if self.ordinary.tail_error <= 1.001 * self.tail_error:
            return ""
        return Note(
            f"Of the scenario's first {self.ordinary.episodes} episodes, one is worse than the "
            'case that was found. Search those by `stress` with within="ranges".',
            "An ordinary episode is worse than any attack found. Try --within ranges.",
            code="ordinary-is-worse",
        )

    def _above_proved(self) -> str:
        if self.proved is None or self._proved_sense == MEAN_SQUARE or self.exceeds_envelope:
            return ""
        if self.worst_error <= self.proved:
            return ""
        text = (
            "The error found is above the proved one: that run had not settled yet, or it met more "
            "force or saturation than the proof allows for."
        )
        return Note(text, f"{text} See --details.", code="above-proved")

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
        text = f"THE CASE PASSES THE CERTIFICATE'S ENVELOPE, with {self.run.policy!r}. {cause}"
        return Note(text, code="envelope-passed", severity="alarm")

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
            data = {".compact.csv": lambda: compact_csv([report.data_table(self)])}
            save_report(path, [report.paper_table(self)], data)
        else:
            self.case.save(path)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, fit for JSON. The signals are left to `save`.

        Returns:
            What was searched, the tail error with its target and bound, and the notes.
        """
        case = self.case
        run = self.run
        return {
            **{k: getattr(case, k) for k in ("scenario", "policy", "within", "strength", "seed")},
            **{k: getattr(run, k) for k in ("episode", "control", "centralised", "diverged")},
            **{k: getattr(self, k) for k in ("tail_error", "target", "beyond_target", "bound")},
            **{k: getattr(self, k) for k in ("exceeds_envelope", "episodes", "interrupted")},
            "sense": self._sense,
            "ordinary": self.ordinary and self.ordinary._asdict(),
            "notes": [str(note) for note in self.notes],
            "note_codes": codes_of(self.notes),
            "worst_error": self.worst_error,
            "misses_target": self.misses_target,
            "proved": self.proved,
            "conditions": None if self.conditions is None else list(self.conditions),
            "proved_sense": self._proved_sense,
            "ordinary_clipped": self._baseline and self._baseline.clipped,
        }

    def _report(self, details: bool) -> Iterator[Block]:
        return report.screen(self, details)
