"""`consensus-gym list`: the presets and the policies."""

from typing import Any

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from consensus_gym.cli import common


def command(json: common.JsonOption = False) -> None:
    """List the presets and the policies."""
    from consensus_gym.policies.resolve import policy_names
    from consensus_gym.scenario.file import preset_names

    presets = {name: _describe(name) for name in preset_names()}
    if json:
        common.print_json({"format": 1, "presets": presets, "policies": policy_names()})
    else:
        common.show(Group(_presets(presets), Text(), _policies()))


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


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column(headings[0], no_wrap=True, style="bold")
    for heading in headings[1:]:
        table.add_column(heading, overflow="fold")
    return table


def _presets(presets: dict[str, dict[str, Any]]) -> Table:
    table = _table("preset", "task")
    for name, preset in presets.items():
        lines = [
            preset["description"],
            f"N = {preset['agents']}, n = {preset['states']}, p = {preset['inputs']}; "
            f"{preset['control']}; target {preset['target']:.3g}",
        ]
        if preset["shipped_policies"]:
            lines.append(f"shipped policies: {', '.join(preset['shipped_policies'])}")
        table.add_row(name, Text("\n  ".join(lines)))
    return table


def _policies() -> Table:
    from consensus_gym.policies.resolve import OPEN_LOOP
    from consensus_gym.protocols.names import PROTOCOLS

    table = _table("policy", "what it is")
    table.add_row(OPEN_LOOP, "No input")
    for name, law in PROTOCOLS.items():
        table.add_row(name, f"{law.source}; held for dt")
    table.add_row("PROTOCOL-ideal", "Any of these protocols in continuous time, as in the paper")
    table.add_row("NAME=FILE.py:OBJECT", "A law or a policy of your own. This runs the file")
    return table
