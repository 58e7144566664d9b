"""The worst case that a search found."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_gym.certificates.covering import certificate_for
from consensus_gym.evaluation.case import Case
from consensus_gym.evaluation.replay import outside_assumptions
from consensus_gym.evaluation.run import Run
from consensus_gym.evaluation.summary import Summary, control_of, outcome_of, reach_of
from consensus_gym.evaluation.table import three_digits
from consensus_gym.files import PathLike
from consensus_gym.scenario.file import title_of
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.values import Array

ONLY_FOUND = "A search proves only what it found: a worse case may exist."


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase:
    """The largest tail error that `stress` found, with the case and the run in which it happens.

    It is a lower bound on the true worst case, as a certificate is an upper one.

    Attributes:
        case: the initial states and signals, which `simulate` and `save_gif` replay.
        run: that replay.
        episodes: how many episodes the search played.
        interrupted: whether Ctrl-C ended the search before its budget was spent.
        search_notes: what a reader should know about the search. `notes` has these and the run's.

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
        """The certificate's bound on this tail error: its envelope from 3T/4 on. Or None."""
        if self.run.envelope is None:
            return None
        return float(self.run.envelope[-(-3 * self.run.scenario.steps // 4) :].max())

    @property
    def exceeds_envelope(self) -> bool:
        """Whether the run passes its certificate's envelope at any time, which should never be."""
        run, envelope = self.run, self.run.envelope
        if run.diverged and run.loop.feedback and not run.time_at_limit:
            # A diverged run shows no certificate, and yet one may have promised better.
            graph = run.graph if isinstance(run.scenario.graph, RandomGraphs) else None
            certificate = certificate_for(run.scenario, run.loop, graph)[0]
            if certificate is not None and not outside_assumptions(self.case, run.loop):
                leader = None if run.leader is None else run.leader[0]
                envelope = certificate.envelope(run.t, run.x[0], leader)
        # Some envelopes are met exactly, and the solver's own error must not pass for a bug.
        slack = 1 + max(100 * run.scenario.solver.tolerance, 1e-7)
        return envelope is not None and bool((run.squared_error > slack * envelope).any())

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of this result should know, the gravest first."""
        return (*filter(None, [self.alarm()]), *self.search_notes, *self.run.notes, ONLY_FOUND)

    def alarm(self) -> str:
        """Word the warning for a run that passes its envelope.

        Returns:
            The warning, or "" if the run does not.

        Examples:
            >>> cg.stress("MassSpring-v0", "static-ideal", budget=4).alarm()
            ''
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
        """Write the case as JSON, for `simulate` and `save_gif` to replay.

        Args:
            path: the file to write.

        Raises:
            UsageError: The file cannot be written.

        Examples:
            >>> cg.stress("MassSpring-v0", "static", budget=4).save("case.json")
            >>> cg.simulate("MassSpring-v0", case="case.json").policy
            'static'
        """
        self.case.save(path)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, fit for JSON. The signals are left to `save`.

        Returns:
            What was searched, the tail error with its target and bound, and the notes.

        Examples:
            >>> cg.stress("MassSpring-v0", "static", budget=4).to_dict()["episodes"]
            4
        """
        case, run = self.case, self.run
        return {
            **{k: getattr(case, k) for k in ("scenario", "policy", "within", "strength", "seed")},
            **{k: getattr(run, k) for k in ("episode", "control", "centralised", "diverged")},
            **{k: getattr(self, k) for k in ("tail_error", "target", "beyond_target", "bound")},
            **{k: getattr(self, k) for k in ("exceeds_envelope", "episodes", "interrupted")},
            "notes": list(self.notes),
        }

    def _summary(self) -> Summary:
        run, bound = self.run, self.bound
        rows = {
            "control": control_of(run),
            "worst tail error found": three_digits(self.tail_error),
            "target": three_digits(self.target),
            "outcome": outcome_of(run),
            "certificate's bound": "none" if bound is None else three_digits(bound),
            "episodes searched": f"{self.episodes:,}, from seed {run.seed}",
        }
        if bound is not None and self.tail_error > 0:
            rows["certificate's bound"] += (
                f", {three_digits(bound / self.tail_error)} times the error"
            )
        title = f"{title_of(run.scenario)}: {run.policy}, {reach_of(self.case)}"
        if self.strength is not None:
            title += f" (‖f_i‖ ≤ {self.strength * float(np.min(run.scenario.action_limits)):.3g})"
        return Summary(title, rows, self.notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()
