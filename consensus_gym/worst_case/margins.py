"""Margins: how strong an adversary must be to take each policy outside the target."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.chunks import repeat_trials
from consensus_gym.evaluation.names import policies_by_name
from consensus_gym.files import PathLike
from consensus_gym.notes import shown
from consensus_gym.policies.resolve import resolve
from consensus_gym.reports import Block, Cell, Reported, Table, save_report
from consensus_gym.scenario.file import ScenarioLike, load_scenario, title_of
from consensus_gym.values import Progress, as_seed, finite_array, whole_number
from consensus_gym.workers.pool import is_serial, open_pool
from consensus_gym.worst_case.result import ONLY_FOUND, WorstCase
from consensus_gym.worst_case.search import ScoredTrial, Search
from consensus_gym.worst_case.worst import check_request, find_worst

FORMAT = 1  # of the JSON of a search, or of margins
STRENGTHS = (0.05, 0.1, 0.25, 0.5, 1.0)
EPISODES = 400
# Further searches, each of which halves the interval in which the margin lies.
HALVINGS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Reported, Mapping[str, float | None]):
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
        """
        policies = {
            name: {"margin": self[name], "searches": [worst.to_dict() for worst in cases]}
            for name, cases in self.cases.items()
        }
        return {"scenario": self.scenario, "interrupted": self.interrupted, "policies": policies}

    def save(self, path: PathLike) -> None:
        """Write the table as .tex, .md or .compact.csv, or every search as .json.

        Args:
            path: the file to write. Its ending chooses the format.

        Raises:
            UsageError: The ending is none of these, or the file cannot be written.

        Examples:
            >>> cg.margins("MassSpring-v0", "static", strengths=[0.01], budget=4).save("table.tex")
        """
        as_json = {".json": lambda: json.dumps(stamped(self), allow_nan=False) + "\n"}
        save_report(path, self._report(False), as_json)

    def _report(self, details: bool) -> Iterator[Block]:
        groups: dict[str, list[list[Cell]]] = {"": [], "centralised": []}
        own_notes, headings = {}, list[str]()
        for name, cases in self.cases.items():
            margin, worst = self[name], max(cases, key=lambda worst: worst.tail_error)
            said = f"none up to {cases[-1].strength:.3g}" if margin is None else f"{margin:.3g}"
            cells = {"policy": Cell(name), "control": Cell(worst.run.control)}
            cells["margin"] = Cell(said, math.inf if margin is None else margin)
            cells["worst at strength"] = Cell(f"{worst.strength:.3g}", worst.strength)
            cells |= worst._cells()
            headings = list(cells)
            groups["centralised" * worst.run.centralised].append(list(cells.values()))
            notes = [*filter(None, (case.alarm() for case in cases)), *worst.notes[:-1]]
            own_notes[name] = shown(notes, details)
        notes = ["The searches were interrupted, so some are short or missing."] * self.interrupted
        caption = "A margin is the least strength at which a case beyond the target was found."
        table = Table(self.scenario, headings, groups, caption, [*notes, ONLY_FOUND], own_notes)
        yield table.with_best("margin", highest=True).without()
        if details:
            headings = ["policy", "strength", "episodes", *worst._cells()]
            rows = [
                [
                    Cell(name),
                    Cell(f"{case.strength:.3g}", case.strength),
                    Cell(f"{case.episodes:,}", case.episodes),
                    *case._cells().values(),
                ]
                for name, cases in self.cases.items()
                for case in cases
            ]
            yield Table("Each search", headings, {"": rows}).without()


def stamped(found: Margins | WorstCase) -> dict[str, Any]:
    """A result's JSON, with its format and the release that wrote it."""
    return {"format": FORMAT, "version": version("consensus-gym")} | found.to_dict()


def margins(
    scenario: ScenarioLike,
    policies: Any,
    *,
    strengths: Sequence[float] = STRENGTHS,
    budget: int = EPISODES,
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
        raise UsageError(
            "There is no strength to try.", remedy="Give one, or leave `strengths` out."
        )
    check_request(scenario, "bounds", levels[0], len(named) * (len(levels) + HALVINGS))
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
                known: list[ScoredTrial] = []
                done, own = index * each, list[WorstCase]()
                for strength in _strengths_to_try(levels, own):
                    search = Search(scenario, name, loop, pool, key, budget, tell)
                    earlier = known, own[0].ordinary if own else None
                    own.append(
                        find_worst(search, named[name], int(seed), "bounds", strength, *earlier)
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
