"""`consensus-gym simulate`: one episode, with its trajectory and figure."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Group
from rich.text import Text

from consensus_gym.cli import common

if TYPE_CHECKING:
    from consensus_gym.evaluation.run import Run


def command(
    scenario: common.ScenarioArgument,
    policy: Annotated[
        str,
        typer.Option(
            metavar="NAME_OR_FILE",
            help="A policy. A protocol runs in continuous time, as in the paper, unless --held.",
        ),
    ] = "static",
    held: Annotated[
        bool, typer.Option("--held", help="Hold a protocol's input for dt, like a learner's.")
    ] = False,
    seed: common.SeedOption = 0,
    episode: Annotated[int, typer.Option(help="Which of the seed's episodes, from 0.")] = 0,
    output: Annotated[
        list[Path] | None,
        typer.Option("--output", "-o", metavar="FILE", help="Save the trajectory: .json or .csv."),
    ] = None,
    figure: common.FigureOption = None,
    json: common.JsonOption = False,
) -> None:
    """Run one episode; draw it, or save its trajectory."""
    from consensus_gym.cli.trajectory import save_trajectory, summary
    from consensus_gym.evaluation.run import simulate

    files = output or []
    common.check_outputs(files, figure)
    with common.progress("Simulating") as report:
        run = simulate(scenario, policy, seed=seed, episode=episode, held=held, progress=report)
    try:
        for path in files:
            save_trajectory(run, path)
    finally:
        if json:
            common.print_json(summary(run))
        else:
            common.show(_view(run))
    if figure:
        from consensus_gym.pictures.style import save_figure
        from consensus_gym.pictures.trajectory import plot_run

        save_figure(plot_run(run), figure)
    common.say_written(*files, figure)


def _view(run: "Run") -> Group:
    from consensus_gym.evaluation.table import figure
    from consensus_gym.scenario.file import title_of

    score = {name: figure(value) for name, value in run.scores.items()}
    outcome = "within target" if run.scores["within_target"] else "outside the target"
    rows = {
        "control": run.control,
        "observation": run.observation,
        "outcome": f"diverged at {run.t[-1]:.4g} s" if run.diverged else outcome,
        "target": score["target"],
        "tail error": score["tail_error"],
        "cost": score["cost"],
        "settling (s)": score["settling_time"],
        "effort": score["effort"],
        "peak input": score["peak_input"],
        "chatter": score["chatter"],
    }
    if run.control == "shielded":
        rows["shield"] = score["shield_intervention"]
    limit = None if run.certificate is None else run.certificate.guaranteed
    rows["certificate"] = (
        "none" if limit is None else f"‖err‖² stays under an envelope that tends to {figure(limit)}"
    )
    title = f"{title_of(run.scenario)}: {run.policy}, episode {run.episode} of seed {run.seed}"
    notes = [Text("\n".join(["", *run.notes]))] if run.notes else []
    return Group(Text(title, style="bold"), Text(), common.facts(rows), *notes)
