"""`consensus-gym export`: a controller as a file for MATLAB or any other tool."""

from pathlib import Path
from typing import Annotated

import typer

from consensus_gym.cli import common


def command(
    scenario: common.ScenarioArgument,
    output: Annotated[Path, common.output_option("The file: .mat or .json.")],
    policy: Annotated[
        str,
        common.policy_option(
            "As in evaluate: static is held for dt, and static-ideal is continuous."
        ),
    ] = "static",
    control: Annotated[
        str | None, typer.Option(metavar="MODE", help="A control mode, such as shielded-sampled.")
    ] = None,
    seed: common.SeedOption = 0,
    episode: Annotated[int, typer.Option(help="Which of the seed's episodes to include.")] = 0,
    script: Annotated[
        bool, typer.Option("--script", help="Write run_exported.m beside the .mat file.")
    ] = False,
) -> None:
    """Write a controller, and one episode to try it on."""
    from consensus_gym.export.controller import describe
    from consensus_gym.export.writers import WRITERS, script_beside, write_script
    from consensus_gym.files import printable
    from consensus_gym.scenario.file import load_scenario

    common.check_output(output, tuple(WRITERS))
    beside = script_beside(output) if script else None
    name, source = common.named_policy(policy)
    data = describe(load_scenario(scenario), source, control, seed, episode) | {"policy": name}
    WRITERS[output.suffix.lower()](data, output)
    if beside:
        write_script(beside)
    for note in data["notes"]:
        common.say(printable(note))
    common.say_written(output, beside)
