"""`consensus-gym export`: a controller as a file for MATLAB or any other tool."""

import textwrap
from pathlib import Path
from typing import Annotated

import typer

from consensus_gym.cli import common


def command(
    scenario: common.ScenarioArgument,
    output: Annotated[
        Path | None,
        common.output_option("The file: .mat or .json. By default SCENARIO-POLICY.mat."),
    ] = None,
    policy: Annotated[
        str,
        common.policy_option(
            "As in evaluate: static acts once a step, and static-ideal in continuous time."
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
    """Write a controller as plain numbers, with one episode to try it on.

    \b
    Example:
      consensus-gym export Convoy-v0 --policy sampled -o cars.mat --script
    """
    from consensus_gym.export.controller import GUARANTEE, SUFFIXES, describe, save_controller
    from consensus_gym.export.writers import script_beside, write_script
    from consensus_gym.notes import as_note, shown
    from consensus_gym.scenario.file import load_scenario

    task = load_scenario(scenario)
    name, source = common.named_policy(policy)
    output = output or Path(f"{Path(scenario).stem}-{Path(name).stem}.mat")
    common.check_output(output, SUFFIXES)
    beside = script_beside(output) if script else None
    data = describe(task, source, control, seed, episode) | {"policy": name}
    save_controller(data, output)
    if beside:
        write_script(beside)
    common.say_written(output, beside)
    proved = [note for note in data["notes"] if as_note(note).code == GUARANTEE]
    others = [note for note in data["notes"] if note not in proved]
    for text in [*(proved or ["Proved: nothing."]), *shown(others, details=False, most=2)]:
        for line in textwrap.wrap(text, 80):
            common.say(line)
