"""`consensus-gym gif`."""

from pathlib import Path
from typing import Annotated

import typer

from consensus_gym.cli import common
from consensus_gym.cli.simulate import CaseOption


def command(
    scenario: common.ScenarioArgument,
    policy: Annotated[
        str | None, common.policy_option(f"{common.POLICY_HELP} By default static.")
    ] = None,
    output: Annotated[Path | None, common.output_option("By default SCENARIO-POLICY.gif.")] = None,
    control: Annotated[
        str | None, typer.Option(help="A control mode, such as shielded, in place of its own.")
    ] = None,
    case: CaseOption = None,
    seed: common.SeedOption = 0,
    episode: Annotated[int, typer.Option(help="Which of the seed's episodes, from 0.")] = 0,
    beside: Annotated[
        list[str] | None,
        common.policy_option("Another policy, shown beside the first; repeat it for several."),
    ] = None,
) -> None:
    """Turn one episode into a GIF, under one policy or several side by side.

    \b
    Example:
      consensus-gym gif Convoy-v0 --policy static --beside gradient
    """
    from consensus_gym.evaluation.case import Case, own_policy
    from consensus_gym.pictures.gif import save_gif
    from consensus_gym.policies.controller import Controller

    if policy is None:
        policy = "static" if case is None else own_policy(Case.load(case))
    sources = common.named_policies([policy, *(beside or ())])
    # The object names a policy from file.py:object.
    stems = [Path(scenario).stem, *(Path(name.rpartition(".py:")[2]).stem for name in sources)]
    if case is not None:
        stems.append(case.stem)
    path = output or Path(f"{'-'.join(stems)}.gif")
    common.check_output(path, [".gif"])
    asked = {name: Controller(source, control=control) for name, source in sources.items()}
    with common.progress("Drawing") as advance:
        save_gif(scenario, asked, path, seed=seed, episode=episode, case=case, progress=advance)
    common.say_written(path)
