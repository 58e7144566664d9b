"""One policy's results."""

from collections.abc import Container, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from consensus_gym.errors import UsageError, unknown
from consensus_gym.evaluation.intervals import Estimate, across_seeds, mean_interval, share_interval
from consensus_gym.evaluation.scores import MEANS, MESSAGES, SHARES, TIME_SHARES
from consensus_gym.notes import Note, briefs_of, codes_of, prefixed
from consensus_gym.values import Array


@dataclass(frozen=True, eq=False)
class PolicyResult:
    """One policy's scores over the episodes of an evaluation, and how it ran.

    A score such as `cost` is an `Estimate`: a mean with its 95% interval. What an older results
    file did not record is None.

    Attributes:
        control: the control mode, or "continuous" for a law that is not held.
        observation: what the policy read: "local", "full" or "links".
        bounds: those of the certificate that covers the policy; empty if none does.
        notes: why none does, and anything else that bears on the numbers.
        episodes: each score, episode by episode. For `Seeds`, each is a mean over the seeds.
        centralised: whether one policy read several agents' observations.
        credit: what the budgets started with under "shielded-budget"; else None.
        peak_ratio: the largest ‖u_i‖ of any episode, over the largest that `action_limit` allows
            a direct action. A shield or a continuous law can take it above 1.
        time_shares: `time_at_limit` and `time_corrected`, episode by episode.
        sense: where the `bounds` hold: "always", at the "samples", or in "mean square".
        tail_bound: the certificate's bound on ‖err‖² in these episodes' last quarter, or None.
            `bounds["guaranteed"]` is what ‖err‖² settles below, and can be far less.
        seeds: for `Seeds`, each score's mean, seed by seed; else empty.
        conditions: what a run must yet meet for the `bounds` to hold, as in `Certificate`. They
            hold for the task as defined if it is empty. None without a certificate.
        about: what ran, in a few words, such as "learned, shielded".

    Examples:
        >>> result = cg.evaluate("MassSpring-v0", "static-ideal", episodes=3)["static-ideal"]
        >>> result.certified, result.centralised, result.within_target
        (True, False, 1.0)
        >>> result.episodes["cost"].shape
        (3,)
    """

    control: str
    observation: str
    bounds: dict[str, float]
    notes: tuple[str, ...]
    episodes: dict[str, Array]
    _: KW_ONLY
    centralised: bool | None = None
    credit: float | None = None
    peak_ratio: float | None = None
    time_shares: dict[str, Array] = field(default_factory=dict)
    sense: str | None = None
    tail_bound: float | None = None
    seeds: dict[str, Array] = field(default_factory=dict)
    conditions: tuple[str, ...] | None = None
    about: str | None = None

    @property
    def certified(self) -> bool:
        """Whether a certificate covers every episode."""
        return bool(self.bounds)

    @property
    def cost(self) -> Estimate:
        """∫ (‖err‖² + effort_weight·‖u‖²) / N dt."""
        return self.estimate("cost")

    @property
    def tail_error(self) -> Estimate:
        """The largest ‖err‖² in the last quarter of an episode."""
        return self.estimate("tail_error")

    @property
    def tail_ratio(self) -> Estimate:
        """The tail error over the episode's target."""
        return self.estimate("tail_ratio")

    @property
    def settling_time(self) -> Estimate:
        """The time from which ‖err‖² stays within the target."""
        return self.estimate("settling_time")

    @property
    def effort(self) -> Estimate:
        """∫ ‖u‖² / N dt."""
        return self.estimate("effort")

    @property
    def peak_input(self) -> Estimate:
        """The largest ‖u_i‖ of an episode."""
        return self.estimate("peak_input")

    @property
    def chatter(self) -> Estimate:
        """How far an agent's input moves between samples, in each second."""
        return self.estimate("chatter")

    @property
    def shield_intervention(self) -> Estimate:
        """The mean distance between the input that a shield applied and the one proposed."""
        return self.estimate("shield_intervention")

    @property
    def time_at_limit(self) -> Estimate | None:
        """The share of the agents' time with an input at its limit."""
        return self.estimate("time_at_limit") if "time_at_limit" in self.time_shares else None

    @property
    def time_corrected(self) -> Estimate | None:
        """The share of the agents' time in which a shield changed the input."""
        return self.estimate("time_corrected") if "time_corrected" in self.time_shares else None

    @property
    def messages(self) -> Estimate | None:
        """The share of the possible messages that were sent, or None without [messages]."""
        return self.estimate(MESSAGES) if MESSAGES in self.episodes else None

    @property
    def clipped(self) -> float | None:
        """The share of the episodes in which an input reached its limit, under any seed."""
        times = self.time_shares.get("time_at_limit")
        return None if times is None else float(np.mean(times > 0))

    @property
    def within_target(self) -> float:
        """The share of the episodes whose tail error is within the target."""
        return self.estimate("within_target").mean

    @property
    def diverged(self) -> float:
        """The share of the episodes that diverged."""
        return self.estimate("diverged").mean

    def estimate(self, score: str) -> Estimate:
        """A score's mean over the episodes, with its 95% interval.

        Args:
            score: a key of `episodes` or `time_shares`.

        Returns:
            (mean, low, high). The interval is Wilson's for a share of the episodes, and else
            Student's, which one episode does not have. For `Seeds` it includes their spread.
            It is cut at zero.

        Raises:
            UsageError: There is no such score.

        Examples:
            >>> result = cg.evaluate("MassSpring-v0", "static", episodes=4)["static"]
            >>> [round(value, 2) for value in result.estimate("diverged")]
            [0.0, 0.0, 0.49]
        """
        interval = share_interval if score in SHARES else mean_interval
        mean, low, high = across_seeds(interval(self._values(score)), self.seeds.get(score))
        if low is None or high is None:
            return Estimate(mean, None, None)
        if score in (*SHARES, *TIME_SHARES, MESSAGES):
            high = min(high, 1.0)
        return Estimate(mean, max(low, 0.0), high)

    def _values(self, score: str) -> Array:
        scores = self.episodes | self.time_shares
        if score not in scores:
            raise UsageError(unknown("score", score, scores))
        return scores[score]

    def to_dict(self) -> dict[str, Any]:
        """This policy's entry in a results file.

        Returns:
            Plain numbers, text, lists and dicts.
        """
        data: dict[str, Any] = dict.fromkeys(MEANS + TIME_SHARES)
        data |= {score: self.estimate(score)._asdict() for score in (*MEANS, *self.time_shares)}
        for score in SHARES:
            data[score], *data[f"{score}_interval"] = self.estimate(score)
        added = {
            "sense": self.sense,
            "tail_bound": self.tail_bound,
            "seeds": {score: means.tolist() for score, means in self.seeds.items()},
            "briefs": briefs_of(self.notes),
        }
        data |= {key: value for key, value in added.items() if value or value == 0}
        data |= {
            "control": self.control,
            "observation": self.observation,
            "centralised": self.centralised,
            "credit": self.credit,
            "peak_ratio": self.peak_ratio,
            "certified": self.certified,
            "bounds": dict(self.bounds),
            "notes": list(self.notes),
            "episodes": {score: values.tolist() for score, values in self.episodes.items()},
            "time_shares": {score: values.tolist() for score, values in self.time_shares.items()},
            "note_codes": codes_of(self.notes),
            "conditions": None if self.conditions is None else list(self.conditions),
            "about": self.about,
            "clipped": self.clipped,
        }
        if self.messages is not None:
            data[MESSAGES] = self.messages._asdict()
        return data

    def __repr__(self) -> str:
        scores = f"cost {self.cost.mean:.4g}, within target {self.within_target:.0%}"
        return f"<PolicyResult: {scores}{', centralised' if self.centralised else ''}>"

    if not TYPE_CHECKING:  # A type checker would let every misspelt attribute pass.

        def __getattr__(self, name: str) -> Any:
            scores = ", ".join(MEANS + SHARES + TIME_SHARES)
            raise AttributeError(f"A result has no {name!r}. Its scores: {scores}.")


def pooled(results: Sequence[PolicyResult]) -> PolicyResult:
    """The results of a policy's training seeds as one. Its bounds are those that hold for all."""
    first = results[0]
    if len(results) == 1:
        return first

    def means(tables: list[dict[str, Array]]) -> dict[str, Array]:
        return {score: np.mean([table[score] for table in tables], axis=0) for score in tables[0]}

    def largest(values: list[Any]) -> Any:
        return None if None in values else max(values)

    bounds = {key: largest([r.bounds.get(key) for r in results]) for key in first.bounds}
    scores = scores_of_seeds(first.episodes)
    certified = all(r.certified for r in results)
    conditions = dict.fromkeys(name for r in results for name in r.conditions or ())
    return replace(
        first,
        bounds={key: bound for key, bound in bounds.items() if bound is not None},
        notes=_notes_of_seeds(results),
        episodes=means([r.episodes for r in results]) | {"target": first.episodes["target"]},
        credit=first.credit if len({r.credit for r in results}) == 1 else None,
        peak_ratio=largest([r.peak_ratio for r in results]),
        time_shares=means([r.time_shares for r in results]),
        sense=first.sense if certified else None,
        tail_bound=largest([r.tail_bound for r in results]),
        seeds={score: np.array([r._values(score).mean() for r in results]) for score in scores},
        conditions=tuple(conditions) if certified else None,
        about=first.about if len({r.about for r in results}) == 1 else "mixed",
    )


def scores_of_seeds(episodes: Container[str]) -> tuple[str, ...]:
    """The scores that are kept seed by seed, given those that are kept for each episode."""
    scores = MEANS + SHARES + TIME_SHARES
    return (*scores, MESSAGES) if MESSAGES in episodes else scores


def _notes_of_seeds(results: Sequence[PolicyResult]) -> tuple[str, ...]:
    """Each note once. One that does not hold for every seed says for which it does."""
    having: dict[str, list[str]] = {}
    for seed, result in enumerate(results, 1):
        for note in dict.fromkeys(result.notes):
            having.setdefault(note, []).append(str(seed))
    notes = [
        note if len(seeds) == len(results) else prefixed(f"Seed {', '.join(seeds)}: ", note)
        for note, seeds in having.items()
    ]
    if len({result.episodes["cost"].tobytes() for result in results}) < len(results):
        text = "Two seeds scored exactly alike, so the intervals may be too narrow."
        notes.append(Note(text, f"{text} Give each once.", code="seeds-alike"))
    return tuple(notes)
