"""`consensus-gym stress`: the worst case of a policy, or the margins of several."""

import signal
import sys
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from consensus_gym.cli import common
from consensus_gym.errors import UsageError

if TYPE_CHECKING:
    from consensus_gym.worst_case.margins import Margins
    from consensus_gym.worst_case.result import WorstCase

PASSED_ENVELOPE = 1


def command(
    scenario: common.ScenarioArgument,
    policy: Annotated[
        list[str] | None,
        common.policy_option(
            f"{common.POLICY_HELP} By default static. With --margin, give several."
        ),
    ] = None,
    strength: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NUMBER",
            help="The attack's largest force, as a share of the action limit: 0.25 by default, or "
            "none for the scenario's bounds alone. With --margin, give several.",
        ),
    ] = None,
    within: Annotated[
        str,
        typer.Option(
            metavar="bounds|ranges",
            help="Search all that the theorems allow, or only the scenario's own episodes.",
        ),
    ] = "bounds",
    margin: Annotated[
        bool,
        typer.Option("--margin", help="Find the least strength that takes each policy off target."),
    ] = False,
    budget: Annotated[
        int | None,
        typer.Option(help="The most episodes of a search: up to 2,000, or 400 with --margin."),
    ] = None,
    seed: Annotated[int, typer.Option(help="Makes the search repeat.")] = 0,
    control: Annotated[
        str | None, typer.Option(help="A control mode for the policies that bring none.")
    ] = None,
    observation: Annotated[
        str | None, typer.Option(help="What those policies read: local, full or links.")
    ] = None,
    workers: common.WorkersOption = None,
    ray_address: common.RayAddressOption = None,
    output: Annotated[
        list[Path] | None,
        common.output_option(
            "Save the case as .json, for simulate and gif, or with --margin the margins. "
            "Save the table as .tex, .md or .compact.csv. May be repeated."
        ),
    ] = None,
    figure: common.FigureOption = None,
    json: common.JsonOption = False,
    details: common.DetailsOption = False,
) -> None:
    """Search for a policy's worst case. A search proves only what it found.

    \b
    Example:
      consensus-gym stress MassSpring-v0 --policy gradient -o case.json
    """
    from consensus_gym.worst_case.margins import margins, stamped
    from consensus_gym.worst_case.result import TABLE_ENDINGS
    from consensus_gym.worst_case.worst import stress

    policies = common.named_policies(policy or ["static"])
    strengths = [_strength(text) for text in strength or []]
    for path in output or []:
        common.check_output(path, (".json", *TABLE_ENDINGS))
    common.check_output(figure, common.FIGURE_SUFFIXES)
    _check_combination(margin, within, policies, strengths)
    options: dict[str, Any] = {"seed": seed, "control": control, "observation": observation}
    options |= {"workers": workers, "ray_address": ray_address}
    if budget is not None:
        options["budget"] = budget
    if strengths:
        options |= {"strengths": strengths} if margin else {"strength": strengths[0]}
    found: Margins | WorstCase
    # What a policy prints must not get into the JSON.
    printed = redirect_stdout(sys.stderr if json else sys.stdout)
    with _stopped_like_ctrl_c() as stops, common.progress("Searching") as report, printed:
        if margin:
            found = margins(scenario, policies, progress=report, **options)
            cases = [worst for own in found.cases.values() for worst in own]
        else:
            found = stress(scenario, policies, within=within, progress=report, **options)
            cases = [found]
    try:
        written = _save(found, cases, output or [])
    finally:
        if json:
            common.print_json(stamped(found))
        else:
            common.show(found.details() if details else found)
    if figure:
        _draw(found, figure)
    common.say_written(*written, figure)
    if any(worst.exceeds_envelope for worst in cases):
        raise typer.Exit(PASSED_ENVELOPE)
    if found.interrupted:
        raise typer.Exit(128 + stops[-1])


@contextmanager
def _stopped_like_ctrl_c() -> Iterator[list[int]]:
    """Let SIGTERM, a scheduler's last word, keep the search too. The list ends in the signal."""
    stops: list[int] = [signal.SIGINT]

    def stop(number: int, _: object) -> None:
        stops.append(number)
        if len(stops) == 2:  # A repeat must not cut short the replay of what was found.
            raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():  # No other can have a handler.
        yield stops
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield stops
    finally:
        signal.signal(signal.SIGTERM, before)


def _strength(text: str) -> float | None:
    try:
        return None if text.strip().lower() == "none" else float(text)
    except ValueError:
        raise UsageError(
            f"--strength is a number such as 0.25, or none; not {text!r:.60}."
        ) from None


def _check_combination(
    margin: bool, within: str, policies: dict[str, str], strengths: list[float | None]
) -> None:
    if not margin and max(len(policies), len(strengths)) > 1:
        raise UsageError(
            "A search takes one policy and one strength.", remedy="For several, add --margin."
        )
    if margin and (within != "bounds" or None in strengths):
        raise UsageError(
            "--margin tries strengths that are numbers, within the bounds.",
            remedy="Leave out --within and `--strength none`.",
        )
    if within == "ranges" and any(strength is not None for strength in strengths):
        raise UsageError(
            "Within its ranges the scenario's own terms act.", remedy="Leave out --strength."
        )


def _save(found: "Margins | WorstCase", cases: list["WorstCase"], paths: list[Path]) -> list[Path]:
    """Write what was asked for, and any case that would otherwise be lost."""
    single = found is cases[0]
    written = list(paths)
    for path in paths:
        found.save(path)
    if single and any(path.suffix.lower() == ".json" for path in paths):
        return written
    for worst in cases:
        if worst.exceeds_envelope or (single and worst.interrupted):
            written.append(Path(f"case-{uuid.uuid4().hex[:8]}.json"))
            worst.save(written[-1])
    return written


def _draw(found: "Margins | WorstCase", path: Path) -> None:
    from consensus_gym.pictures.comparison import plot_margins
    from consensus_gym.pictures.style import save_figure
    from consensus_gym.pictures.trajectory import plot_run
    from consensus_gym.worst_case.margins import Margins

    save_figure(plot_margins(found) if isinstance(found, Margins) else plot_run(found.run), path)
