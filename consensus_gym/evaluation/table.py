"""Results as tables for a terminal."""

import io

from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from consensus_gym.certificates.paper import MEANING
from consensus_gym.evaluation.intervals import Estimate
from consensus_gym.evaluation.results import PolicyResult, Results


def figure(value: float) -> str:
    """Three significant digits, without an exponent where the number is short anyway."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:#.3g}" if value else "0"


def with_interval(estimate: Estimate) -> str:
    if estimate.high is None:
        return figure(estimate.mean)
    return f"{figure(estimate.mean)} ± {float(f'{estimate.high - estimate.mean:.2g}'):g}"


def share(value: float) -> str:
    """A percentage that is never rounded to all or none."""
    places = 0
    while 0 < value < 1 and places < 15 and round(100 * value, places) in (0, 100):
        places += 1
    return f"{100 * value:.{places}f}%"


def _table(headings: list[str], rows: dict[str, list[str]], left: bool = False) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("policy", overflow="fold")
    for heading in headings:
        table.add_column(heading, justify="left" if left else "right", overflow="fold")
    for name, cells in rows.items():
        table.add_row(*map(Text, (name, *cells)))
    return table


def _scores(result: PolicyResult) -> list[str]:
    means = [with_interval(result.cost), with_interval(result.tail_error)]
    shares = [share(result.within_target), share(result.diverged)]
    return [*means, figure(result.tail_ratio.mean), *shares]


def _cover(result: PolicyResult) -> list[str]:
    bounds = [f"{key.replace('_', ' ')} {figure(value)}" for key, value in result.bounds.items()]
    return [result.control, result.observation, ", ".join(bounds) or "none"]


def _legend(results: Results) -> list[str]:
    """What the paper's sets in the table bound, since they are not all of one kind."""
    sets: dict[str, list[str]] = {}
    for name in sorted({key for r in results.values() for key in r.bounds} & set(MEANING)):
        sets.setdefault(MEANING[name], []).append(name)
    return [f"{', '.join(names)}: a bound on {meaning}." for meaning, names in sets.items()]


def results_view(results: Results) -> Group:
    inputs = {"settling_time": "settling (s)", "effort": "effort", "peak_input": "peak input"}
    inputs["chatter"] = "chatter"
    if any(result.control == "shielded" for result in results.values()):
        inputs["shield_intervention"] = "shield"
    several = results.episodes > 1
    title = (
        f"{results.scenario}: {results.episodes} episode{'s' * several} of seed {results.seed}, "
        f"target ‖err‖² ≤ {figure(results.target)}.{' Means ± 95% intervals.' * several}"
    )
    tables = [
        _table(
            ["cost", "tail error", "÷ target", "within", "diverged"],
            {name: _scores(result) for name, result in results.items()},
        ),
        _table(
            list(inputs.values()),
            {name: [with_interval(r.estimate(k)) for k in inputs] for name, r in results.items()},
        ),
        _table(
            ["control", "sees", "certificate"],
            {name: _cover(result) for name, result in results.items()},
            left=True,
        ),
    ]
    owners: dict[str, list[str]] = {}
    for name, result in results.items():
        for note in result.notes:
            owners.setdefault(note, []).append(name)
    notes = [*results.notes, *(f"{', '.join(names)}: {note}" for note, names in owners.items())]
    notes += _legend(results)
    spaced = [part for table in tables for part in (Text(), table)]
    return Group(
        Text(title, style="bold"), *spaced, *([Text("\n".join(["", *notes]))] * bool(notes))
    )


def results_text(results: Results) -> str:
    text = io.StringIO()
    Console(file=text, width=100, force_jupyter=False).print(results_view(results))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
