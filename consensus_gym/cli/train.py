"""`consensus-gym train`: learn a policy with PPO, with SAC or by gradients."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from consensus_gym.cli import common
from consensus_gym.errors import SimulationError, UsageError
from consensus_gym.notes import Note
from consensus_gym.reports import Facts, Notes, Paragraph, Report, counted

if TYPE_CHECKING:
    from consensus_gym.scenario.model import Scenario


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
        common.show(_report(record, folder, _protocol_costs(task, record)))


def _protocol_costs(task: "Scenario", record: dict[str, Any]) -> dict[str, float]:
    """On the run's validation episodes, and in its control mode. Only those that can run."""
    from consensus_gym.evaluation.evaluate import evaluate

    names = ["static", "adaptive"]
    if task.sampled.gain is not None:  # A design can take minutes.
        names.append("sampled")
    episodes = record["settings"]["validation_episodes"]
    seed = record["validation_seed"]
    costs = {}
    for name in names:
        with suppress(UsageError, SimulationError), common.progress("Comparing") as report:
            results = evaluate(
                task, name, episodes=episodes, seed=seed, control=record["control"], progress=report
            )
            costs[name] = results[name].cost.mean
    return costs


def _report(record: dict[str, Any], folder: Path, protocols: dict[str, float]) -> Report:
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
    notes = []
    if protocols:
        rival = min(protocols, key=protocols.__getitem__)
        mode = "" if record["control"] == "direct" else f", also under {record['control']}"
        answer += f" The protocol {rival} costs {protocols[rival]:.4g} there{mode}."
        if protocols[rival] < kept["cost"]:
            notes.append(_beaten(record))
    steered = "each agent" if record["shared"] else "the whole network"
    chosen = "the cheapest" if record["settings"].get("adversary") is None else "the last"
    facts = {
        "policy": f"for {steered}; {record['control']} control, {record['observation']} "
        "observation",
        "kept": f"{chosen}, after {kept['steps']:,} of {last['steps']:,} agent steps",
        "target": f"the error settles below it in {kept['within_target']:.0%} of those episodes",
        "folder": f"{folder}, with the learning curve. Give it to `evaluate` as --policy.",
    }
    return Report([Paragraph(answer), Facts(facts), Notes(notes)])


def _beaten(record: dict[str, Any]) -> Note:
    remedies = ["more --steps"]
    if not record["warm_start"]:
        remedies.append("a --warm-start from a protocol")
    if record["algorithm"] != "gradient":
        remedies.append("--algorithm gradient")
    text = f"The learned policy costs more than that protocol. Try {', or '.join(remedies)}."
    return Note(text, code="protocol-cheaper")
