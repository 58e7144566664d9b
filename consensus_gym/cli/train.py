"""`consensus-gym train`: learn a policy with PPO, with SAC or by gradients."""

from pathlib import Path
from typing import Annotated, Any

import typer

from consensus_gym.cli import common
from consensus_gym.reports import Facts, Paragraph, Report, counted


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def command(
    scenario: common.ScenarioArgument,
    algorithm: Annotated[str | None, _option("NAME", "ppo (the default), sac or gradient.")] = None,
    steps: Annotated[int | None, _option("N", "How many agent steps to learn from.")] = None,
    seed: Annotated[
        int | None, _option("S", "Chooses the first weights, the noise and the episodes.")
    ] = None,
    control: Annotated[
        str | None,
        _option(
            "MODE",
            "direct, shielded-sampled, shielded, shielded-budget, residual-static or "
            "residual-adaptive.",
        ),
    ] = None,
    observation: Annotated[str | None, _option("KIND", "local (the default) or full.")] = None,
    shared: Annotated[
        bool | None,
        typer.Option(
            "--shared/--centralised",
            help="One policy that every agent runs (the default), or one for the whole network.",
            show_default=False,
        ),
    ] = None,
    warm_start: Annotated[
        str | None,
        _option("NAME_OR_FILE", "First imitate this policy, such as static or mine.py:policy."),
    ] = None,
    recipe: Annotated[
        Path | None, _option("FILE", "A TOML file of settings. The other options come first.")
    ] = None,
    output: Annotated[
        Path | None, common.output_option("The run's folder; by default one in runs/.", "FOLDER")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the run from its last checkpoint.")
    ] = False,
    json: common.JsonOption = False,
) -> None:
    """Train a policy with PPO, SAC or gradients, for `evaluate` and `gif` to run.

    \b
    Example:
      consensus-gym train MassSpring-v0 --algorithm gradient -o runs/first
    """
    from consensus_gym.scenario.file import load_scenario
    from consensus_gym.training.folder import CHECKPOINT_FILE
    from consensus_gym.training.settings import read_recipe
    from consensus_gym.training.train import run_folder, train

    options = {
        "algorithm": algorithm,
        "steps": steps,
        "seed": seed,
        "control": control,
        "observation": observation,
        "shared": shared,
        "warm_start": warm_start,
    }
    task = load_scenario(scenario)
    given = read_recipe(recipe) if recipe else {}
    given |= {name: value for name, value in options.items() if value is not None}
    folder = run_folder(task, output, given)
    try:
        with common.progress(f"Training in {folder}") as report:
            record = train(task, folder, resume=resume, progress=report, **given).metadata
    except KeyboardInterrupt:
        if (folder / CHECKPOINT_FILE).exists():
            common.say(f"Stopped. To continue from the checkpoint in {folder}, add --resume.")
        raise
    if json:
        common.print_json({"folder": str(folder), **record})
    else:
        common.show(_report(record, folder))


def _report(record: dict[str, Any], folder: Path) -> Report:
    from consensus_gym.training.settings import ALGORITHMS

    first, last = record["curve"][0], record["curve"][-1]
    kept = next(point for point in record["curve"] if point["steps"] == record["steps"])
    verb = "lowered" if kept["cost"] < first["cost"] else "did not lower"
    start = f"imitating {record['warm_start']}" if record["warm_start"] else "untrained"
    episodes = counted(record["settings"]["validation_episodes"], "validation episode")
    answer = (
        f"{ALGORITHMS[record['algorithm']]} {verb} the cost: {first['cost']:.4g} {start}, and "
        f"{kept['cost']:.4g} after learning, on {episodes}."
    )
    steered = "each agent" if record["shared"] else "the whole network"
    chosen = "the cheapest" if record["settings"].get("adversary") is None else "the last"
    facts = {
        "policy": f"for {steered}; {record['control']} control, {record['observation']} "
        "observation",
        "kept": f"{chosen}, after {kept['steps']:,} of {last['steps']:,} agent steps",
        "target": f"the error settles below it in {kept['within_target']:.0%} of those episodes",
        "folder": f"{folder}, with the learning curve. Give it to `evaluate` as --policy.",
    }
    return Report([Paragraph(answer), Facts(facts)])
