"""`consensus-gym certify`: the design, and what the theory guarantees of it."""

from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer
from rich.console import Group, RenderableType
from rich.text import Text

from consensus_gym.cli import common
from consensus_gym.errors import UsageError

if TYPE_CHECKING:
    from consensus_gym.certificates.certificate import Certificate
    from consensus_gym.scenario.model import Scenario
    from consensus_gym.values import Array


def command(
    scenario: common.ScenarioArgument,
    protocol: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="A protocol; or shielded, residual-static or residual-adaptive, whose "
            "certificate holds for every policy.",
        ),
    ] = "static",
    error: Annotated[
        float | None,
        typer.Option(help="Find the κ with which the static protocol guarantees this ‖err‖²."),
    ] = None,
    json: common.JsonOption = False,
) -> None:
    """Design the gains, and say what is guaranteed."""
    from consensus_gym.certificates.certificate import certify
    from consensus_gym.certificates.kappa import kappa_for
    from consensus_gym.scenario.file import load_scenario

    task = load_scenario(scenario)
    certificate = certify(task, protocol)
    if error is not None:
        _check_static(certificate.protocol)
        task = task.replace(protocol={"kappa": kappa_for(task, error)})
        certificate = certify(task, protocol)
    if json:
        common.print_json({"format": 1, "scenario": task.name, **certificate.to_dict()})
        return
    common.show(_view(task, certificate))
    if error is not None:
        advice = f"To guarantee ‖err‖² ≤ {error:g} in the limit, put under [protocol]:"
        common.show(f"\n{advice}\nkappa = {certificate.kappa!r}")


def _check_static(protocol: str) -> None:
    from consensus_gym.protocols.names import GUARDS, PROTOCOLS
    from consensus_gym.protocols.static import STATIC

    if (PROTOCOLS | GUARDS)[protocol].source != STATIC.source:
        raise UsageError(
            f"--error finds κ for the static protocol, whose bound is not that of {protocol!r}. "
            "Leave out --protocol, or --error."
        )


def _matrix(matrix: "Array") -> str:
    return np.array2string(
        matrix, 80, separator=", ", formatter={"float": "{:.5g}".format}, threshold=100
    )


def _view(scenario: "Scenario", certificate: "Certificate") -> Group:
    from consensus_gym.protocols.names import GUARDS, PROTOCOLS
    from consensus_gym.scenario.file import title_of

    name = certificate.protocol
    if name in GUARDS:
        title = f"any policy under the control mode {name}"
    else:
        title = f"the {name} protocol in continuous time ({PROTOCOLS[name].source})"
    parts: list[RenderableType] = [Text(f"{title_of(scenario)}: {title}", style="bold")]
    parts += [Text(), common.facts(_design(scenario, certificate)), Text()]
    if certificate.valid:
        parts.append(common.facts(_bounds(certificate)))
    else:
        parts.append(Text("No certificate: an assumption fails.", style="bold"))
    graph_notes = dict.fromkeys(note for graph in scenario.graphs for note in graph.notes)
    parts += [Text(problem) for problem in certificate.problems]
    if notes := [*certificate.notes, *(f"Graph: {note}" for note in graph_notes)]:
        parts.append(Text("\n".join(["", *notes])))
    return Group(*parts)


def _design(scenario: "Scenario", certificate: "Certificate") -> dict[str, str]:
    from consensus_gym.certificates.conditions import network_faults

    leader = " and a leader" if scenario.leader else ""
    ideal = " on the ideal network" if network_faults(scenario) else ""
    rows = {
        "network": f"{scenario.agents} agents{leader}; λ = {certificate.lam:.5g}{ideal}",
        "K": _matrix(certificate.K),
        "Γ": _matrix(certificate.Gamma),
        "P": _matrix(certificate.P),
        "decay of P": f"a = {certificate.a:.5g}; the paper's α = {certificate.alpha:.5g}",
        "κ": f"{certificate.kappa:.5g}",
    }
    if certificate.c is not None:
        rows["c"] = f"{certificate.c:.5g}"
    promise = "" if certificate.valid else " (an aim, not a guarantee)"
    return rows | {"target": f"{certificate.target:.4g}{promise}"}


def _bounds(certificate: "Certificate") -> dict[str, str]:
    from consensus_gym.certificates.paper import MEANING

    def bound(value: float | None, meaning: str, rate: float | None = None) -> str:
        return f"{value:<10.4g} bounds {meaning}" + (f"; rate {rate:.4g}/s" if rate else "")

    rows = {
        "guaranteed": bound(certificate.guaranteed, "‖err‖² in the limit", certificate.rate),
        "guaranteed mean": bound(certificate.guaranteed_mean, "the long-run average of ‖err‖²"),
    }
    for name in sorted(certificate.paper | certificate.failed):
        if name in certificate.paper:
            text = bound(certificate.paper[name], MEANING[name], certificate.rates[name])
        else:
            text = f"{'none':<10} {certificate.failed[name]}"
        rows[f"the paper's {name}"] = text
    return rows
