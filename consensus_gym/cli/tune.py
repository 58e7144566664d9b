"""`consensus-gym tune`: the protocol's cheapest parameters that still guarantee the target."""

import re
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from consensus_gym.cli import common
from consensus_gym.errors import UsageError

if TYPE_CHECKING:
    from consensus_gym.scenario.model import Scenario
    from consensus_gym.tuning.search import Tuning

FORMAT = 1
MOST_REPORTED = 100


def command(
    scenario: common.ScenarioArgument,
    protocol: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="static, adaptive, static-ideal, adaptive-ideal or sampled. By default static; "
            "or static-ideal where the scenario has a shield or residual mode in continuous time.",
        ),
    ] = None,
    generations: Annotated[int, typer.Option(help="Generations of CMA-ES.")] = 40,
    episodes: Annotated[int, typer.Option(help="Fresh episodes in each generation.")] = 16,
    seed: Annotated[int, typer.Option(help="Seeds the search.")] = 0,
    output: Annotated[Path | None, common.output_option("By default NAME-tuned.toml.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file.")] = False,
    json: common.JsonOption = False,
) -> None:
    """Search a protocol's parameters, keeping its guarantee, and write a scenario file.

    \b
    Example:
      consensus-gym tune MassSpring-v0 --protocol sampled
    """
    from consensus_gym.reports import Facts, Report
    from consensus_gym.scenario.file import load_scenario, save_scenario
    from consensus_gym.tuning.search import tune

    task = load_scenario(scenario)
    path = output or Path(re.sub(r"[^\w.-]+", "-", task.name) + "-tuned.toml")
    common.check_output(path, (".toml",))
    if path.exists() and not overwrite:
        raise UsageError(
            f"{path} exists.", remedy="Name another file with --output, or pass --overwrite."
        )
    with common.progress("Tuning") as report:
        found = tune(
            task, protocol, generations=generations, episodes=episodes, seed=seed, progress=report
        )
    if path.exists() and not overwrite:  # Another run took the name meanwhile.
        others = (path.with_stem(f"{path.stem}-{k}") for k in count(2))
        path = next(other for other in others if not other.exists())
    save_scenario(found.scenario, path)
    common.say_written(path)
    outcome = _outcome(task, found, min(8 * episodes, MOST_REPORTED)) | {"file": str(path)}
    if json:
        common.print_json(outcome)
    else:
        common.show(Report([Facts(_facts(outcome, found))]))


def _outcome(task: "Scenario", found: "Tuning", episodes: int) -> dict[str, Any]:
    """Old and new parameters on episodes that the search never met."""
    from consensus_gym.evaluation.evaluate import evaluate
    from consensus_gym.evaluation.results import Results
    from consensus_gym.scenario.file import to_table
    from consensus_gym.synthesis.sampled.design import sampled_design

    name, sides = found.protocol, {}
    for side, scenario in (("before", task), ("after", found.scenario)):
        with common.progress("Comparing") as report:
            results = evaluate(scenario, name, episodes=episodes, control="direct", progress=report)
        sides[side] = results[name]
    limits = [] if sides["after"].certified else list(sides["after"].notes)
    parameters, K = to_table(found.scenario)["protocol"], found.certificate.K.tolist()
    if name == "sampled":
        design = sampled_design(found.scenario)
        K = design.gain.tolist()
        parameters = {"gain": K, "cancel": design.cancel}
    return {
        "format": FORMAT,
        "protocol": name,
        "improved": found.improved,
        "parameters": parameters,
        "K": K,
        "target": found.certificate.target,
        "guaranteed_if_ideal": found.certificate.guaranteed,
        "certified": sides["after"].certified,
        "notes": limits,
        "episodes": episodes,
        **{
            side: {"cost": result.cost._asdict(), "within_target": result.within_target}
            for side, result in sides.items()
        },
        "difference": Results.of(task, 0, sides).difference("after", "before")._asdict(),
    }


def _facts(outcome: dict[str, Any], found: "Tuning") -> dict[str, str]:
    from consensus_gym.evaluation.intervals import Estimate
    from consensus_gym.reports import share, shown, three_digits, with_interval

    rows = {"protocol": outcome["protocol"]}
    for side in ("before", "after"):
        cost, within = (
            with_interval(Estimate(**outcome[side]["cost"])),
            outcome[side]["within_target"],
        )
        rows[f"cost {side}"] = f"{cost}, {share(within)} within target"
    paired = f"paired, on {outcome['episodes']} episodes of seed 0"
    rows["difference"] = f"{with_interval(Estimate(**outcome['difference']))} ({paired})"
    rows["K"] = "\n".join("  ".join(map(three_digits, row)) for row in outcome["K"])
    sampled = found.protocol == "sampled"
    key = "cancel" if sampled else "kappa"
    rows[key] = three_digits(outcome["parameters"][key])
    rows["target"] = f"‖err‖² ≤ {three_digits(outcome['target'])}, as before"
    bound = f"‖err‖² ≤ {three_digits(outcome['guaranteed_if_ideal'])}"
    notes = " ".join(outcome["notes"])
    if sampled:
        notes = notes or " ".join(shown(found.certificate.notes, False))
        sense = "at the samples" if found.certificate.sense == "samples" else "in mean square"
        bound += f" {sense}, for forces up to {found.certificate.force:g}, after the last clip."
        bound += f" {notes}" * bool(notes)
    elif not outcome["protocol"].endswith("-ideal") and outcome["certified"]:
        bound += " in continuous time. Held, it has a larger bound: see `certify --held`."
    else:
        bound += " in continuous time"
        bound += f" on the ideal network; nothing for this run. {notes}" * bool(notes)
    rows["guaranteed"] = bound
    if outcome["guaranteed_if_ideal"] > outcome["target"] * (1 + 1e-9):
        rows["note"] = (
            "No gain was found that guarantees the target, so the search kept the least bound. "
            "To trade it for a lower cost, state a `target` above it."
        )
    elif not outcome["improved"]:
        rows["note"] = "Nothing that guarantees the target beat the scenario's own parameters."
    return rows
