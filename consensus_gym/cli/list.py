"""`consensus-gym list`: the presets and the policies."""

import textwrap
from typing import Annotated, Any

import typer

from consensus_gym.cli import common
from consensus_gym.errors import UsageError
from consensus_gym.reports import Facts, Heading, Paragraph, Report

_WIDTH = 80
_MAIN_POLICIES = {
    "static, adaptive": "The paper's protocols: a fixed gain, or one that adapts",
    "sampled": "A linear protocol, made for late and lost messages",
    "tuned, gradient, ppo": "Come with some tasks: a tuned protocol, two learned ones",
}
_OTHERS = {
    "PRESET/NAME": "A policy that comes with a preset, on any scenario that it fits",
    "NAME=FILE.py:OBJECT": "A law or a policy of your own. This runs the file",
}


def command(
    preset: Annotated[
        str | None, typer.Argument(metavar="[PRESET]", help="Print this preset's commented file.")
    ] = None,
    json: common.JsonOption = False,
    details: Annotated[
        bool, typer.Option("--details", help="Show each task's sizes, and every policy.")
    ] = False,
) -> None:
    """List the presets and the policies, or print a preset's file to start from.

    \b
    Example:
      consensus-gym list Convoy-v0 > mine.toml
    """
    from consensus_gym.policies.names import policy_names
    from consensus_gym.scenario.file import preset_names, preset_text

    if preset is not None:
        if json:
            raise UsageError("A preset's file is TOML, and not JSON.", remedy="Leave out --json.")
        print(preset_text(preset), end="", flush=True)
    elif json:
        presets = {name: _describe(name) for name in preset_names()}
        common.print_json({"format": 1, "presets": presets, "policies": policy_names()})
    elif details:
        tasks = Facts({name: _task(_describe(name)) for name in preset_names()})
        common.show(Report([Heading("Presets"), tasks, Heading("Policies"), _policies()]))
    else:
        _show_overview(preset_names())


def _show_overview(names: list[str]) -> None:
    from consensus_gym.scenario.file import load_scenario

    column = max(map(len, [*names, *_MAIN_POLICIES]))
    tasks = {
        name: textwrap.shorten(load_scenario(name).description, _WIDTH - column - 2)
        for name in names
    }
    blocks: list[Paragraph | Facts] = [
        Paragraph(f"{len(names)} tasks. Try one: consensus-gym evaluate MassSpring-v0"),
        Facts(tasks),
        Paragraph("The main controllers, for --policy:"),
        Facts({name.ljust(column): text for name, text in _MAIN_POLICIES.items()}),
        Paragraph("More: list --details. A task's file, to start from: list MassSpring-v0"),
    ]
    for block in blocks:  # One report would put empty lines between them.
        common.show(Report([block]))


def _describe(name: str) -> dict[str, Any]:
    from consensus_gym.policies.shipped import shipped_policies
    from consensus_gym.scenario.file import load_scenario
    from consensus_gym.synthesis.constants import constants_of

    scenario = load_scenario(name)
    return {
        "description": scenario.description,
        "agents": scenario.agents,
        "leader": scenario.leader is not None,
        "states": scenario.plant.n,
        "inputs": scenario.plant.p,
        "control": scenario.control,
        "target": constants_of(scenario).target,
        "shipped_policies": shipped_policies(scenario),
    }


def _task(preset: dict[str, Any]) -> str:
    lines = [
        preset["description"],
        f"{preset['agents']} agents, {preset['states']} states, {preset['inputs']} input(s)",
        f"control mode {preset['control']}; target squared error {preset['target']:.3g}",
    ]
    if preset["shipped_policies"]:
        lines.append(f"comes with: {', '.join(preset['shipped_policies'])}")
    return "\n  ".join(lines)


def _policies() -> Facts:
    from consensus_gym.policies.names import descriptions

    return Facts(descriptions() | _OTHERS)
