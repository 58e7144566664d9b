"""`consensus-gym certify`: whether a loop is stable, and what the theory guarantees of it."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from consensus_gym.cli import common
from consensus_gym.errors import UsageError

if TYPE_CHECKING:
    from consensus_gym.certificates.certificate import Certificate
    from consensus_gym.protocols.loop import ClosedLoop
    from consensus_gym.scenario.model import Scenario


def command(
    context: typer.Context,
    scenario: common.ScenarioArgument,
    protocol: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="A protocol, such as sampled; or shielded-sampled, shielded, shielded-budget, "
            "residual-static or residual-adaptive, to certify any policy in that mode.",
        ),
    ] = "static",
    error: Annotated[
        float | None,
        typer.Option(
            help="Find the kappa with which the static protocol's squared error settles below "
            "this; or with --held, the sampling period."
        ),
    ] = None,
    json: common.JsonOption = False,
    held: Annotated[
        bool, typer.Option("--held", help="Certify static or linear when it acts once a step.")
    ] = False,
    details: common.DetailsOption = False,
    policy: Annotated[
        str | None, common.policy_option(f"{common.POLICY_HELP} Or a name as for --protocol.")
    ] = None,
) -> None:
    """Say whether a loop is stable, and how large its errors can be.

    \b
    Example:
      consensus-gym certify Convoy-v0 --policy sampled
    """
    from consensus_gym.certificates.certificate import certify
    from consensus_gym.certificates.covering import deciding_law
    from consensus_gym.protocols.names import GUARDS, PROTOCOLS
    from consensus_gym.scenario.file import load_scenario

    source = context.get_parameter_source("protocol")
    named = source is not None and source.name != "DEFAULT"
    if named and policy is not None:
        raise UsageError("--protocol and --policy both say what to certify.", remedy="Keep one.")
    task = load_scenario(scenario)
    if policy is not None:
        _, protocol = common.named_policy(policy)
    if policy is not None and protocol.removesuffix("-ideal") not in PROTOCOLS | GUARDS:
        loop = _loop_of(task, protocol, error)
        law, acts_once_a_step = deciding_law(loop)
        if law is None:
            return _show_no_theorem(task, loop, json)
        task = loop.parameters(task)
        protocol = law.name
        held = held or acts_once_a_step
    advice: list[str] = []
    if error is not None:
        task, advice = _for_error(task, protocol, held, error)
    certificate = certify(task, protocol, held=held)
    sampled = None
    if not named and policy is None and error is None:
        sampled = _sampled_beside(task, certificate)
    if json:
        data = {"format": 1, "scenario": task.name, **certificate.to_dict()}
        common.print_json(data | ({"sampled": sampled.to_dict()} if sampled else {}))
    elif sampled is None:
        _show(certificate, details, advice)
    else:
        _show_both(task, certificate, sampled, details)


def _loop_of(task: "Scenario", source: str, error: float | None) -> "ClosedLoop":
    from consensus_gym.policies.resolve import resolve

    if error is not None:
        raise UsageError(
            f"--error finds a parameter of the paper's protocol, not of {source!r}.",
            remedy="Leave out --policy, or --error.",
        )
    return resolve(source, task)


def _for_error(
    task: "Scenario", protocol: str, held: bool, error: float
) -> tuple["Scenario", list[str]]:
    """The scenario that guarantees `error`, and the lines that say how to state it."""
    from consensus_gym.certificates.certificate import law_named
    from consensus_gym.certificates.tolerance import dt_for, kappa_for
    from consensus_gym.protocols.static import STATIC

    goal = f"For a squared error that settles below {error:g}, put"
    if held:
        task = task.replace(dt=dt_for(task, error, protocol))
        return task, [f"{goal} at the top of the scenario:", f"dt = {task.dt!r}"]
    law = law_named(protocol, held)
    if law.source != STATIC.source:
        raise UsageError(
            f"--error finds κ for the static protocol, whose bound is not that of {law.name!r}.",
            remedy="Leave out --protocol and --policy, or --error.",
        )
    task = task.replace(protocol={"kappa": kappa_for(task, error)})
    return task, [f"{goal} under [protocol]:", f"kappa = {task.protocol.kappa!r}"]


def _sampled_beside(task: "Scenario", paper: "Certificate") -> "Certificate | None":
    """The sampled certificate, where the paper's does not apply or a gain is stated for it."""
    from consensus_gym.certificates.certificate import certify

    if paper.valid and task.sampled.gain is None:
        return None
    name = task.control if task.control == "shielded-sampled" else "sampled"
    try:
        return certify(task, name)
    except UsageError as error:
        # The paper's answer stands without it.
        common.say(f"The sampled protocol has no certificate: {error}")
        return None


def _show_both(task: "Scenario", paper: "Certificate", sampled: "Certificate", full: bool) -> None:
    """The one that the scenario is about comes first, and the other in a sentence."""
    from consensus_gym.certificates.conditions import BEYOND_THE_PAPER
    from consensus_gym.notes import as_note

    beyond = any(as_note(problem).code in BEYOND_THE_PAPER for problem in paper.problems)
    about_sampled = (beyond or task.sampled.gain is not None) and not paper.held
    first, second = (sampled, paper) if about_sampled else (paper, sampled)
    if full:
        _show(first, True, [])
        print()
        _show(second, True, [])
    else:
        _show(first, False, [_in_a_sentence(second)])


def _in_a_sentence(certificate: "Certificate") -> str:
    who = "The paper's protocol" if certificate.protocol == "static" else "The sampled protocol"
    if certificate.stable is False:
        outcome = "is unstable"
    elif not certificate.valid:
        outcome = "has no bound here"
    else:
        outcome = "has a bound too" if certificate.protocol == "static" else "has a bound"
    return f"{who} {outcome}: see --policy {certificate.protocol}."


def _show(certificate: "Certificate", details: bool, closing: list[str]) -> None:
    from consensus_gym.certificates.summary import blocks
    from consensus_gym.reports import Report

    common.show(Report(blocks(certificate, details, closing)))


def _show_no_theorem(task: "Scenario", loop: "ClosedLoop", json: bool) -> None:
    from consensus_gym.certificates.covering import why_no_theorem
    from consensus_gym.notes import codes_of
    from consensus_gym.reports import Notes, Report

    problem = why_no_theorem(loop)
    if not json:
        common.show(Report([Notes(["Stable: not known.", problem])]))
        return
    data: dict[str, Any] = {"format": 1, "scenario": task.name, "valid": False, "stable": None}
    data |= {"guaranteed": None, "problems": [problem], "problem_codes": codes_of([problem])}
    common.print_json(data)
