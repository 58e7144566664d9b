"""Margins: how strong an adversary must be to take each policy outside the target."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.in_workers import repeat_trials
from consensus_gym.evaluation.names import policies_by_name
from consensus_gym.evaluation.plain_text import plain_text
from consensus_gym.evaluation.policy_tables import PolicyTable, Report
from consensus_gym.evaluation.table import three_digits
from consensus_gym.policies.resolve import resolve
from consensus_gym.scenario.file import ScenarioLike, load_scenario, title_of
from consensus_gym.values import Progress, as_seed, finite_array, whole_number
from consensus_gym.workers.pool import is_serial, open_pool
from consensus_gym.worst_case.result import ONLY_FOUND, WorstCase
from consensus_gym.worst_case.search import Found, Search
from consensus_gym.worst_case.worst import check_request, find_worst

STRENGTHS = (0.05, 0.1, 0.25, 0.5, 1.0)
BUDGET = 400
# Further searches, each of which halves the interval in which the margin lies.
HALVINGS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Mapping[str, float | None]):
    """Each policy's margin by name: the least strength at which a case beyond the target was found.

    It is None where none was found. The true margin can only be smaller, since a search proves
    only what it found.

    Attributes:
        scenario: the scenario's name.
        cases: for each policy, the `WorstCase` of each search, by rising strength.
        interrupted: whether Ctrl-C ended the searches early.

    Examples:
        >>> found = cg.margins("MassSpring-v0", ["static"], strengths=[0.05, 0.25], budget=8)
        >>> 0.05 < found["static"] < 0.25
        True
        >>> found.cases["static"][-1].strength
        0.25
    """

    scenario: str
    cases: dict[str, tuple[WorstCase, ...]]
    interrupted: bool = False

    def __getitem__(self, name: str) -> float | None:
        return next((worst.strength for worst in self.cases[name] if worst.beyond_target), None)

    def __iter__(self) -> Iterator[str]:
        return iter(self.cases)

    def __len__(self) -> int:
        return len(self.cases)

    def to_dict(self) -> dict[str, Any]:
        """The margins and each search's result as plain data, fit for JSON.

        Returns:
            Under "policies", each one's "margin" and "searches".

        Examples:
            >>> found = cg.margins("MassSpring-v0", "static", strengths=[0.01], budget=4)
            >>> found.to_dict()["policies"]["static"]["margin"] is None
            True
        """
        policies = {
            name: {"margin": self[name], "searches": [worst.to_dict() for worst in cases]}
            for name, cases in self.cases.items()
        }
        return {"scenario": self.scenario, "interrupted": self.interrupted, "policies": policies}

    def _report(self) -> Report:
        headings, rows = ["control", "margin", "worst tail error found", "target", "bound"], {}
        for name, cases in self.cases.items():
            margin, worst = self[name], max(cases, key=lambda worst: worst.tail_error)
            said = f"none up to {cases[-1].strength:.3g}" if margin is None else f"{margin:.3g}"
            error = "diverged" if worst.run.diverged else three_digits(worst.tail_error)
            bound = "none" if worst.bound is None else three_digits(worst.bound)
            at = f"{error} at strength {worst.strength:.3g}"
            rows[name] = [worst.run.control, said, at, three_digits(worst.target), bound]
        every = [worst for cases in self.cases.values() for worst in cases]
        notes = [
            *dict.fromkeys(filter(None, (worst.alarm() for worst in every))),
            *["The searches were interrupted, so some are short or missing."] * self.interrupted,
            "A margin is the least strength at which a case beyond the target was found.",
            ONLY_FOUND,
        ]
        apart = frozenset(name for name, cases in self.cases.items() if cases[0].run.centralised)
        tables = [PolicyTable(headings, rows, words=True)]
        return Report(f"{self.scenario}: margins", tables, notes, apart)

    def __repr__(self) -> str:
        return plain_text(self._report().view())

    def _repr_html_(self) -> str:
        return self._report().html()


def margins(
    scenario: ScenarioLike,
    policies: Any,
    *,
    strengths: Sequence[float] = STRENGTHS,
    budget: int = BUDGET,
    seed: int = 0,
    control: str | None = None,
    observation: str | None = None,
    workers: int | None = None,
    ray_address: str | None = None,
    progress: Progress | None = None,
) -> Margins:
    """Run `stress` on each policy at rising strengths, and find where it leaves the target.

    Three more searches narrow the margin down. A policy is searched no further once it diverges.
    Ctrl-C returns what has been found so far. `plot_margins` draws the result.

    Args:
        scenario: a `Scenario`, a preset's name or a path.
        policies: one policy, a list, or a dict by name, as in `evaluate`.
        strengths: the caps on ‖f_i‖ to try, over the action limit.
        budget: the most episodes of each search.
        seed: of the searches.
        control: the control mode of the policies that bring none.
        observation: what those policies read.
        workers: how many processes share the episodes. The numbers are those of a serial search.
        ray_address: a Ray cluster, as in `evaluate`.
        progress: called with the share of the work that is done.

    Returns:
        The margins by name, with every case found.

    Raises:
        UsageError: As for `stress`.

    Examples:
        >>> both = ["static", "static-ideal"]
        >>> found = cg.margins("MassSpring-v0", both, strengths=[0.25], budget=8)
        >>> found["static"] < 0.25, found["static-ideal"]
        (True, None)
    """
    scenario, named = load_scenario(scenario), policies_by_name(policies)
    levels = sorted(set(finite_array(strengths, "strengths").ravel().tolist()))
    if not levels:
        raise UsageError("There is no strength to try. Give one, or leave `strengths` out.")
    check_request(scenario, "bounds", levels[0])
    budget, key = whole_number(budget, "budget", 1), as_seed(seed)
    loops = {name: resolve(p, scenario, control, observation) for name, p in named.items()}
    cases: dict[str, list[WorstCase]] = {}
    each, done, interrupted = len(levels) + HALVINGS, 0, False

    def tell(share: float) -> None:
        if progress is not None:
            progress((done + share) / (each * len(loops)))

    try:
        with open_pool(scenario, loops, workers, ray_address) as pool:
            if not is_serial(workers, ray_address):
                pool.map(repeat_trials(loops, key))
            for index, (name, loop) in enumerate(loops.items()):
                known: list[Found] = []
                done, own = index * each, list[WorstCase]()
                for strength in _strengths_to_try(levels, own):
                    search = Search(scenario, name, loop, pool, key, budget, tell)
                    own.append(
                        find_worst(search, named[name], int(seed), "bounds", strength, known)
                    )
                    cases[name], known, done = own, search.leaders(2), done + 1
                    if own[-1].interrupted:
                        raise KeyboardInterrupt
        tell(each * len(loops) - done)
    except KeyboardInterrupt:
        if not cases:
            raise
        interrupted = True
    rising = {k: tuple(sorted(own, key=lambda w: w.strength or 0.0)) for k, own in cases.items()}
    return Margins(title_of(scenario), rising, interrupted)


def _strengths_to_try(levels: list[float], found: list[WorstCase]) -> Iterator[float]:
    """The levels, then a bisection. The caller adds each one's result to `found`."""
    for level in levels:
        yield level
        if found[-1].run.diverged:
            break
    first = next((k for k, worst in enumerate(found) if worst.beyond_target), None)
    if first is None or levels[first] == 0:
        return
    low, high = levels[first - 1] if first else 0.0, levels[first]
    for turn in range(HALVINGS):
        # Below the first level, begin with no f_i at all: ω, u_0 or the start may be enough.
        middle = 0.0 if first == turn == 0 else math.sqrt(low * high) or high / 2
        yield middle
        low, high = (low, middle) if found[-1].beyond_target else (middle, high)
        if high == 0:
            return
