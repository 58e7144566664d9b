"""`consensus-gym evaluate`: policies side by side on the same episodes."""

import sys
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from consensus_gym.cli import common
from consensus_gym.reports import TABLE_SUFFIXES

SEEDS_HELP = "One NAME given several times makes one row of those training seeds."


def command(
    scenario: common.ScenarioArgument,
    policy: Annotated[
        list[str] | None,
        common.policy_option(
            f"{common.POLICY_HELP} Repeat it for several. {SEEDS_HELP} "
            "By default, the paper's protocols."
        ),
    ] = None,
    episodes: common.EpisodesOption = 100,
    seed: common.SeedOption = 0,
    control: Annotated[
        str | None,
        typer.Option(
            metavar="MODE",
            help="direct, shielded-sampled, shielded, shielded-budget, residual-static or "
            "residual-adaptive, for policies that bring no mode of their own.",
        ),
    ] = None,
    observation: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="local, full or links, for policies that bring none."),
    ] = None,
    output: Annotated[
        list[Path] | None,
        common.output_option(
            "Save the results as .json or .csv, or their table as .tex, .md or .compact.csv."
        ),
    ] = None,
    figure: common.FigureOption = None,
    workers: common.WorkersOption = None,
    ray_address: common.RayAddressOption = None,
    details: common.DetailsOption = False,
    json: common.JsonOption = False,
) -> None:
    """Score policies on the same episodes, and say which costs least.

    \b
    Example:
      consensus-gym evaluate MassSpring-v0 --policy static --policy gradient
    """
    from consensus_gym.evaluation.evaluate import evaluate

    files = output or []
    for path in files:
        common.check_output(path, common.DATA_SUFFIXES + TABLE_SUFFIXES)
    common.check_output(figure, common.FIGURE_SUFFIXES)
    # What a policy prints must not get into the JSON.
    with (
        common.progress("Evaluating") as report,
        redirect_stdout(sys.stderr if json else sys.stdout),
    ):
        results = evaluate(
            scenario,
            policies_with_seeds(policy) if policy else None,
            episodes=episodes,
            seed=seed,
            control=control,
            observation=observation,
            workers=workers,
            ray_address=ray_address,
            progress=report,
        )
    # Neither a full disk nor a closed pipe may take another copy of the results with it.
    with ExitStack() as copies:
        if json:
            copies.callback(common.print_json, results.to_dict())
        else:
            copies.callback(common.show, results.details() if details else results)
        for path in reversed(files):
            copies.callback(results.save, path)
    if figure:
        from consensus_gym.pictures.comparison import plot_results
        from consensus_gym.pictures.style import save_figure

        save_figure(plot_results(results), figure)
    common.say_written(*files, figure)


def policies_with_seeds(texts: list[str]) -> dict[str, Any]:
    """The policies of several `--policy` options, in which those of one NAME= are `Seeds`."""
    from consensus_gym.evaluation.names import Seeds

    groups: dict[str, list[str]] = {}
    firsts = []
    for text in texts:
        name, source = common.named_policy(text)
        if name != text:
            groups.setdefault(name, []).append(source)
        if name == text or len(groups[name]) == 1:
            firsts.append(text)
    seeds = {name: Seeds(sources) for name, sources in groups.items() if len(sources) > 1}
    return {**common.named_policies(firsts), **seeds}
