"""`consensus-gym gif`."""

from pathlib import Path
from typing import Annotated

import typer

from consensus_gym.cli.common import (
    ScenarioArgument,
    SeedOption,
    check_output,
    progress,
    say_written,
)


def command(
    scenario: ScenarioArgument,
    policy: Annotated[
        str, typer.Option(metavar="NAME_OR_FILE", help="A built-in policy, or a saved one.")
    ] = "static",
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="By default SCENARIO-POLICY.gif."),
    ] = None,
    control: Annotated[
        str | None, typer.Option(help="A control mode, such as shielded, in place of its own.")
    ] = None,
    seed: SeedOption = 0,
    episode: Annotated[int, typer.Option(help="Which of the seed's episodes, from 0.")] = 0,
) -> None:
    """Turn one episode of a policy into a GIF."""
    from consensus_gym.pictures.gif import save_gif
    from consensus_gym.policies.controller import Controller

    path = output or Path(f"{Path(scenario).stem}-{Path(policy).stem}.gif")
    check_output(path, [".gif"])
    asked = Controller(policy, control=control)
    with progress("Drawing") as advance:
        save_gif(scenario, asked, path, seed=seed, episode=episode, progress=advance)
    say_written(path)
