"""`consensus-gym simulate`: one episode, with its trajectory and figure."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from consensus_gym.cli import common

CaseOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Replay a case that stress saved; by default on its policy."),
]


def command(
    scenario: common.ScenarioArgument,
    policy: Annotated[
        str | None,
        common.policy_option(
            f"{common.POLICY_HELP} By default static. A protocol runs in continuous time, "
            "as in the paper, unless --held, --control or --case is given, or the scenario's "
            "agents hear or sense only once a step."
        ),
    ] = None,
    held: Annotated[
        bool, typer.Option("--held", help="Let a protocol act once a step, like a learner.")
    ] = False,
    control: Annotated[
        str | None, typer.Option(help="A control mode, such as shielded, as in evaluate.")
    ] = None,
    case: CaseOption = None,
    seed: common.SeedOption = 0,
    episode: Annotated[int, typer.Option(help="Which of the seed's episodes, from 0.")] = 0,
    output: Annotated[
        list[Path] | None, common.output_option("Save the run: .json, .csv or .mat.")
    ] = None,
    figure: common.FigureOption = None,
    json: common.JsonOption = False,
    details: common.DetailsOption = False,
) -> None:
    """Run one episode; draw it, or save its trajectory.

    \b
    Example:
      consensus-gym simulate Convoy-v0 --policy sampled --figure run.png
    """
    from consensus_gym.evaluation.run import simulate
    from consensus_gym.export.trajectory import SUFFIXES, save_trajectory, summary

    files = output or []
    for path in files:
        common.check_output(path, SUFFIXES)
    common.check_output(figure, common.FIGURE_SUFFIXES)
    name, source = (None, None) if policy is None else common.named_policy(policy)
    with common.progress("Simulating") as report:
        run = simulate(
            scenario,
            source,
            seed=seed,
            episode=episode,
            held=held,
            control=control,
            case=case,
            progress=report,
        )
    if name and name != source:
        run = replace(run, policy=name)
    try:
        for path in files:
            save_trajectory(run, path)
    finally:
        if json:
            common.print_json(summary(run))
        else:
            common.show(run.details() if details else run)
    if figure:
        from consensus_gym.pictures.style import save_figure
        from consensus_gym.pictures.trajectory import plot_run

        save_figure(plot_run(run), figure)
    common.say_written(*files, figure)
