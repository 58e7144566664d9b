"""Margins: how strong an adversary must be to take each policy outside the target."""

import json
import math
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

from consensus_gym.errors import UsageError
from consensus_gym.evaluation.chunks import repeat_trials
from consensus_gym.evaluation.names import policies_by_name
from consensus_gym.evaluation.proved import PROVED_HEADING, proved_meaning
from consensus_gym.evaluation.table import MORE
from consensus_gym.files import PathLike
from consensus_gym.notes import Note, as_note, shown
from consensus_gym.policies.resolve import resolve
from consensus_gym.reports import (
    Block,
    Cell,
    Reported,
    Table,
    number_cell,
    save_report,
    three_digits,
)
from consensus_gym.reports.blocks import by_owner
from consensus_gym.reports.report import compact_csv
from consensus_gym.scenario.file import ScenarioLike, load_scenario, title_of
from consensus_gym.values import Progress, as_seed, finite_array, whole_number
from consensus_gym.workers.pool import is_serial, open_pool
from consensus_gym.worst_case import report
from consensus_gym.worst_case.result import WorstCase
from consensus_gym.worst_case.search import ScoredTrial, Search
from consensus_gym.worst_case.worst import check_request, find_worst

FORMAT = 1  # of the JSON of a search, or of margins
STRENGTHS = (0.05, 0.1, 0.25, 0.5, 1.0)
EPISODES = 400
# Further searches, each of which halves the interval in which the margin lies.
HALVINGS = 3
# The codes of notes whose advice is a flag that --margin refuses.
_OF_ONE_SEARCH = ("attack-too-weak", "ordinary-is-worse")
_INTERRUPTED = Note(
    "The searches were interrupted, so some are short or missing.",
    code="interrupted",
    severity="alarm",
)


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Reported, Mapping[str, float | None]):
    """Each policy's margin by name: the least strength at which a case beyond the target was found.

    It is None where none was found. The true margin can only be smaller, since a search proves
    only what it found. An attack takes the place of the scenario's own forces, so a policy with a
    margin may yet miss the target under those: see each case's `misses_target`.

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
        data = {
            ".compact.csv": lambda: compact_csv([self._data_table()]),
            ".json": lambda: json.dumps(stamped(self), allow_nan=False) + "\n",
        }
        caption = "How strong an attack must be to take each policy off the target."
        save_report(path, [replace(self._table(details=False), caption=caption)], data)

    def _report(self, details: bool) -> Iterator[Block]:
        table = self._table(details)
        table = replace(table, title=f"{self.scenario}: {self._answer()}")
        if not details:
            notes = {
                name: [note for note in own if as_note(note).code not in _OF_ONE_SEARCH]
                for name, own in table.row_notes.items()
            }
            yield replace(table, caption=MORE, row_notes=notes).with_gravest_notes()
            return
        yield table
        rows = [
            {
                "policy": Cell(name),
                "control": Cell(worst.run.control),
                "strength": _strength_cell(worst),
                "episodes": Cell(f"{worst.episodes:,}", worst.episodes),
                "under attack": report.case_cell(worst),
                "without attack": report.ordinary_cell(worst),
                "its envelope": number_cell(worst.bound),
            }
            for name, cases in self.cases.items()
            for worst in cases
        ]
        lines = [list(row.values()) for row in rows]
        yield Table("Each search", list(rows[0]), {"": lines}).without()

    def _answer(self) -> str:
        """No policy is praised that an ordinary episode takes off the target."""
        missing = self._missing_without_attack()
        sound = [name for name in self if name not in missing]
        if not sound:
            who = "every policy" if len(self) > 1 else missing[0]
            return f"{who} misses the target even in an ordinary episode"
        most = max(map(self._reach, sound))
        who = " and ".join(name for name in sound if self._reach(name) == most)
        if most == math.inf:
            return f"no attack that was found takes {who} off the target"
        if most == 0:
            return f"even with no force, an attack takes {who} off the target"
        if missing or len(self) == 1:
            return f"the margin is {most:.3g}, for {who}"
        return f"the widest margin is {most:.3g}, for {who}"

    def _missing_without_attack(self) -> list[str]:
        return [name for name, cases in self.cases.items() if cases[0]._missed_without_attack]

    def _reach(self, name: str) -> float:
        margin = self[name]
        return math.inf if margin is None else margin

    def _margin_cell(self, name: str) -> Cell:
        reach = self._reach(name)
        if reach == math.inf:
            return Cell(f"none up to {self.cases[name][-1].strength:.3g}", reach)
        return Cell(f"{reach:.3g}", reach)

    def _worst(self, name: str) -> WorstCase:
        return max(self.cases[name], key=lambda worst: worst.tail_error)

    def _table(self, details: bool) -> Table:
        rows = {}
        for name in self:
            worst = self._worst(name)
            rows[name] = {
                "margin": self._margin_cell(name),
                "worst attack": report.case_cell(worst),
                "at force": _strength_cell(worst),
                "without attack": report.ordinary_cell(worst),
                PROVED_HEADING: report.proved_of(worst, narrow=True),
            }
        cases = [self._worst(name) for name in self]
        table = self._with_rows(rows, details, barred=self._missing_without_attack())
        legend = [
            "Margin: the least force found that takes the error above its target of "
            f"{three_digits(cases[0].target)}.",
            report.ERROR,
        ]
        if any(worst.proved is not None for worst in cases):
            legend.append(proved_meaning(worst._proved_sense for worst in cases))
        else:
            table = table.without(PROVED_HEADING)
        legend.append("Force: its cap, as a share of the action limit. A worse case may exist.")
        missed = "An ordinary episode misses the target, whatever the margin."
        legend += by_owner({name: [missed] for name in self._missing_without_attack()})
        return replace(table, legend=[*legend, *report.footnotes(cases)])

    def _data_table(self) -> Table:
        rows = {}
        for name in self:
            worst = self._worst(name)
            rows[name] = {
                "control": Cell(worst.run.control),
                "margin": self._margin_cell(name),
                "worst at strength": _strength_cell(worst),
                **report.data_cells(worst),
            }
        table = self._with_rows(rows, details=False)
        return replace(table, notes=[*table.notes, report.ONLY_FOUND], later=report.LATER)

    def _with_rows(
        self, rows: dict[str, dict[str, Cell]], details: bool, barred: Container[str] = ()
    ) -> Table:
        groups: dict[str, list[list[Cell]]] = {"": [], "centralised": []}
        own_notes = {}
        for name, cells in rows.items():
            worst = self._worst(name)
            group = "centralised" if worst.run.centralised else ""
            groups[group].append([Cell(name), *cells.values()])
            alarms = filter(None, (case.alarm() for case in self.cases[name]))
            notes = [note for note in worst.notes if note is not report.ONLY_FOUND]
            own_notes[name] = shown([*alarms, *notes], details)
        headings = ["policy", *next(iter(rows.values()))]
        shared = [_INTERRUPTED] if self.interrupted else []
        table = Table(self.scenario, headings, groups, notes=shared, row_notes=own_notes)
        return table.with_best("margin", highest=True, barred=barred).without()


def _strength_cell(worst: WorstCase) -> Cell:
    return Cell(f"{worst.strength:.3g}", worst.strength)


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
    scenario = load_scenario(scenario)
    named = policies_by_name(policies)
    levels = sorted(set(finite_array(strengths, "strengths").ravel().tolist()))
    if not levels:
        raise UsageError(
            "There is no strength to try.", remedy="Give one, or leave `strengths` out."
        )
    check_request(scenario, "bounds", levels[0], len(named) * (len(levels) + HALVINGS))
    budget = whole_number(budget, "budget", 1)
    key = as_seed(seed)
    loops = {name: resolve(p, scenario, control, observation) for name, p in named.items()}
    cases: dict[str, list[WorstCase]] = {}
    each = len(levels) + HALVINGS
    done = 0
    interrupted = False

    def tell(share: float) -> None:
        if progress is not None:
            progress((done + share) / (each * len(loops)))

    try:
        with open_pool(scenario, loops, workers, ray_address) as pool:
            if not is_serial(workers, ray_address):
                pool.map(repeat_trials(loops, key))
            for index, (name, loop) in enumerate(loops.items()):
                known: list[ScoredTrial] = []
                own: list[WorstCase] = []
                done = index * each
                for strength in _strengths_to_try(levels, own):
                    search = Search(scenario, name, loop, pool, key, budget, tell)
                    earlier = known, own[0]._baseline if own else None
                    own.append(
                        find_worst(search, named[name], int(seed), "bounds", strength, *earlier)
                    )
                    cases[name] = own
                    known = search.leaders(2)
                    done += 1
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
    low = levels[first - 1] if first else 0.0
    high = levels[first]
    for turn in range(HALVINGS):
        # Below the first level, begin with no f_i at all: ω, u_0 or the start may be enough.
        middle = 0.0 if first == turn == 0 else math.sqrt(low * high) or high / 2
        yield middle
        low, high = (low, middle) if found[-1].beyond_target else (middle, high)
        if high == 0:
            return
