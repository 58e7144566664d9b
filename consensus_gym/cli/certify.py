"""`consensus-gym certify`: the design, and what the theory guarantees of it."""

from typing import Annotated

import typer

from consensus_gym.cli import common
from consensus_gym.errors import UsageError


def command(
    scenario: common.ScenarioArgument,
    protocol: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="A protocol, such as sampled; or shielded-sampled, shielded, shielded-budget, "
            "residual-static or residual-adaptive, whose certificate holds for every policy.",
        ),
    ] = "static",
    error: Annotated[
        float | None,
        typer.Option(
            help="Find the κ with which the static protocol guarantees this ‖err‖²; or with "
            "--held, the sampling period."
        ),
    ] = None,
    json: common.JsonOption = False,
    held: Annotated[
        bool, typer.Option("--held", help="Certify static or linear with its input held for dt.")
    ] = False,
    details: common.DetailsOption = False,
) -> None:
    """Design the gains, and say what is guaranteed."""
    from consensus_gym.certificates.certificate import certify
    from consensus_gym.certificates.tolerance import dt_for, kappa_for
    from consensus_gym.reports import Notes, Report
    from consensus_gym.scenario.file import load_scenario

    task, advice = load_scenario(scenario), ""
    if error is not None and held:
        task = task.replace(dt=dt_for(task, error, protocol))
        advice = f"at the top of the scenario:\ndt = {task.dt!r}"
    elif error is not None:
        _check_static(certify(task, protocol).protocol)
        task = task.replace(protocol={"kappa": kappa_for(task, error)})
        advice = f"under [protocol]:\nkappa = {task.protocol.kappa!r}"
    certificate = certify(task, protocol, held=held)
    if json:
        common.print_json({"format": 1, "scenario": task.name, **certificate.to_dict()})
        return
    common.show(certificate.details() if details else certificate)
    if advice:
        lines = f"To guarantee ‖err‖² ≤ {error:g} in the limit, put {advice}".splitlines()
        common.show(Report([Notes(lines)]))


def _check_static(protocol: str) -> None:
    from consensus_gym.protocols.names import GUARDS, PROTOCOLS
    from consensus_gym.protocols.static import STATIC

    if (PROTOCOLS | GUARDS)[protocol].source != STATIC.source:
        raise UsageError(
            f"--error finds κ for the static protocol, whose bound is not that of {protocol!r}.",
            remedy="Leave out --protocol, or --error.",
        )
