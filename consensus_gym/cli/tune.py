"""`consensus-gym tune`: the protocol's cheapest parameters that still guarantee the target."""

import re
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from consensus_gym.cli import common
from consensus_gym.errors import UsageError
from consensus_gym.notes import Note, as_note, codes_of
from consensus_gym.reports import (
    Facts,
    Notes,
    Paragraph,
    Report,
    counted,
    gravest,
    share,
    three_digits,
    with_interval,
)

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
        common.show(_report(outcome, found))


def _outcome(task: "Scenario", found: "Tuning", episodes: int) -> dict[str, Any]:
    """Old and new parameters on episodes that the search never met."""
    from consensus_gym.evaluation.evaluate import evaluate
    from consensus_gym.evaluation.results import Results
    from consensus_gym.scenario.file import to_table
    from consensus_gym.synthesis.sampled.design import sampled_design

    name = found.protocol
    sides = {}
    for side, scenario in (("before", task), ("after", found.scenario)):
        with common.progress("Comparing") as report:
            results = evaluate(scenario, name, episodes=episodes, control="direct", progress=report)
        sides[side] = results[name]
    limits = [] if sides["after"].certified else list(sides["after"].notes)
    if name == "sampled":
        design = sampled_design(found.scenario)
        K = design.gain.tolist()
        parameters = {"gain": K, "cancel": design.cancel}
        if task.sampled.follow:
            parameters["follow"] = design.follow
    else:
        K = found.certificate.K.tolist()
        parameters = to_table(found.scenario)["protocol"]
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
        "note_codes": codes_of(limits),
        "conditions": list(found.certificate.conditions),
    }


def _report(outcome: dict[str, Any], found: "Tuning") -> Report:
    from consensus_gym.evaluation.intervals import Estimate

    within = [share(outcome[side]["within_target"]) for side in ("before", "after")]
    rows = {
        "change": f"{with_interval(Estimate(**outcome['difference']))}, with its 95% interval",
        "target": f"a squared error below {three_digits(outcome['target'])}, met in {within[0]} "
        f"of episodes before and {within[1]} after",
        "gain": "\n".join("  ".join(map(three_digits, row)) for row in outcome["K"]),
    }
    if found.protocol == "sampled":
        shares = outcome["parameters"]
        rows["cancel"] = f"{three_digits(shares['cancel'])} of the force that an agent feels"
        if "follow" in shares:
            rows["follow"] = f"{three_digits(shares['follow'])} of its neighbours' push"
    notes = _search_notes(outcome, found)
    if found.protocol == "sampled":
        notes += map(as_note, found.certificate.notes)
    bound = Paragraph(_bound(outcome, found))
    answer = Paragraph(_answer(outcome))
    return Report([answer, Facts(rows), bound, Notes(gravest(notes, details=False))])


def _answer(outcome: dict[str, Any]) -> str:
    before, after = (outcome[side]["cost"]["mean"] for side in ("before", "after"))
    what = f"the cost of {outcome['protocol']}"
    change = f"from {three_digits(before)} to {three_digits(after)}"
    episodes = counted(outcome["episodes"], "fresh episode")
    if after == before:
        return f"Tuning left {what} at {three_digits(before)}, on {episodes}."
    verb = "lowered" if after < before else "raised"
    return f"Tuning {verb} {what} {change}, on {episodes}."


def _bound(outcome: dict[str, Any], found: "Tuning") -> str:
    """What is proved of the tuned protocol, and of which loop."""
    from consensus_gym.certificates.amounts import at_most
    from consensus_gym.certificates.certificate import certify
    from consensus_gym.certificates.wording import only_if

    certificate = found.certificate
    settles = f"squared error settles below {at_most(outcome['guaranteed_if_ideal'])}"
    conditions = only_if(certificate.conditions)
    if found.protocol == "sampled":
        if certificate.sense != "samples":
            settles += ", on average over loss and noise"
        shield = certify(found.scenario, "shielded-sampled")
        if shield.guaranteed is not None and not shield.conditions:
            behind = f"below {at_most(shield.guaranteed)} for any policy behind its shield"
            return f"Proved, with no conditions: the {settles}, and {behind}."
        return f"Proved: the {settles}. {conditions}".strip()
    if found.protocol.endswith("-ideal") and outcome["certified"]:
        return f"Proved: the {settles}. {conditions}".strip()
    ideal = f"In continuous time, with exact states and every link up, the {settles}."
    if outcome["certified"]:
        return f"{ideal} Acting once a step has a larger bound: see `certify --held`."
    return f"{ideal} That proves nothing for this run; --protocol sampled may."


def _search_notes(outcome: dict[str, Any], found: "Tuning") -> list[Note]:
    """Why the cost is not lower, if the search knows."""
    changed = found._parameters is not None
    if changed and not found.improved:
        text = (
            "The scenario's own parameters are cheaper, but prove less. Keep them if cost matters "
            "more, or state a larger `target` and tune again."
        )
        return [Note(text, code="guarantee-costs-more")]
    if outcome["guaranteed_if_ideal"] > outcome["target"] * (1 + 1e-9):
        text = (
            "No gain was found that guarantees the target, so the search did not let the bound "
            "grow. To trade it for a lower cost, state a `target` above it."
        )
        return [Note(text, code="target-out-of-reach")]
    if not changed:
        text = (
            "Nothing that guarantees the target beat the scenario's own parameters. Raise "
            "--generations to search for longer."
        )
        return [Note(text, code="not-improved")]
    if outcome["difference"]["mean"] > 0:
        text = "It was cheaper only on the search's own episodes. Raise --episodes."
        return [Note(text, code="overfitted")]
    return []
