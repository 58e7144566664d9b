"""`consensus-gym list`: the presets and the policies."""

from typing import Any

from consensus_gym.cli import common
from consensus_gym.reports import Facts, Heading, Report


def command(json: common.JsonOption = False) -> None:
    """List the presets and the policies."""
    from consensus_gym.policies.resolve import policy_names
    from consensus_gym.scenario.file import preset_names

    presets = {name: _describe(name) for name in preset_names()}
    if json:
        common.print_json({"format": 1, "presets": presets, "policies": policy_names()})
    else:
        tasks = Facts({name: _task(preset) for name, preset in presets.items()})
        common.show(Report([Heading("Presets"), tasks, Heading("Policies"), _policies()]))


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
        f"N = {preset['agents']}, n = {preset['states']}, p = {preset['inputs']}; "
        f"{preset['control']}; target {preset['target']:.3g}",
    ]
    if preset["shipped_policies"]:
        lines.append(f"shipped policies: {', '.join(preset['shipped_policies'])}")
    return "\n  ".join(lines)


def _policies() -> Facts:
    from consensus_gym.policies.resolve import OPEN_LOOP
    from consensus_gym.protocols.names import PROTOCOLS

    return Facts(
        {
            OPEN_LOOP: "No input",
            **{name: f"{law.source}; held for dt" for name, law in PROTOCOLS.items()},
            "sampled": "Ours: linear and held for dt, with a bound on any network",
            "PROTOCOL-ideal": "One of the paper's protocols in continuous time",
            "PRESET/NAME": "A preset's shipped policy, on any scenario that it fits",
            "NAME=FILE.py:OBJECT": "A law or a policy of your own. This runs the file",
        }
    )
