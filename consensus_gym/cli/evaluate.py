"""`consensus-gym evaluate`: policies side by side on the same episodes."""

from pathlib import Path
from typing import Annotated

import typer

from consensus_gym.cli import common


def command(
    scenario: common.ScenarioArgument,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME_OR_FILE",
            help="A policy; repeat it for several. By default, the paper's protocols.",
        ),
    ] = None,
    episodes: common.EpisodesOption = 100,
    seed: common.SeedOption = 0,
    control: Annotated[
        str | None,
        typer.Option(
            metavar="MODE",
            help="direct, shielded, residual-static or residual-adaptive, for policies that "
            "bring no mode of their own.",
        ),
    ] = None,
    observation: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="local or full, for policies that bring none."),
    ] = None,
    output: Annotated[
        list[Path] | None,
        typer.Option("--output", "-o", metavar="FILE", help="Save the results: .json or .csv."),
    ] = None,
    figure: common.FigureOption = None,
    workers: common.WorkersOption = None,
    ray_address: common.RayAddressOption = None,
    json: common.JsonOption = False,
) -> None:
    """Score policies on the same episodes, against the target."""
    from consensus_gym.evaluation.evaluate import evaluate
    from consensus_gym.evaluation.table import results_view

    files = output or []
    common.check_outputs(files, figure)
    with common.progress("Evaluating") as report:
        results = evaluate(
            scenario,
            policy or None,
            episodes=episodes,
            seed=seed,
            control=control,
            observation=observation,
            workers=workers,
            ray_address=ray_address,
            progress=report,
        )
    # Neither a full disk nor a closed pipe may take the other copy of the results with it.
    try:
        for path in files:
            results.save(path)
    finally:
        if json:
            common.print_json(results.to_dict())
        else:
            common.show(results_view(results))
    if figure:
        from consensus_gym.pictures.comparison import plot_results
        from consensus_gym.pictures.style import save_figure

        save_figure(plot_results(results), figure)
    common.say_written(*files, figure)
