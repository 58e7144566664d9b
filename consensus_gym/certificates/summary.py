"""A certificate for people to read. `Any` below is a `Certificate`, which imports this module."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from consensus_gym.certificates.applied import span
from consensus_gym.certificates.conditions import input_limits, network_faults
from consensus_gym.certificates.paper import MEANING
from consensus_gym.certificates.proof import Proof, initial_errors, tail_start
from consensus_gym.notes import shown
from consensus_gym.protocols.layer import Layer
from consensus_gym.reports import Block, Facts, Heading, Notes, three_digits
from consensus_gym.scenario.file import title_of

WHERE = {
    "always": "",
    "samples": ", at the samples",
    "mean square": ", in mean square: one run may lie above it",
}
_MOST_ON_A_LINE = 50


def blocks(certificate: Any, details: bool) -> Iterator[Block]:
    scenario, law = certificate._scenario, certificate._law
    if law.guards:
        title = f"any policy under the control mode {law.name}"
    elif certificate.held:
        title = f"the {law.name} protocol, with its input held for {certificate.dt:g} s"
    else:
        title = f"the {law.name} protocol in continuous time"
    yield Heading(f"{title_of(scenario)}: {title}")
    if certificate.valid:
        yield Facts(_guarantee(certificate) | _setting(certificate))
    else:
        yield Facts({"guaranteed": "nothing: an assumption fails"} | _setting(certificate))
    if details:
        yield Facts(_design(certificate) | _other_bounds(certificate))
    graph_notes = (f"Graph: {note}" for graph in scenario.graphs for note in graph.notes)
    notes = shown([*certificate.problems, *certificate.notes, *graph_notes], details)
    yield Notes(
        notes + ["--details, or .details(), has the design and every note."] * (not details)
    )


def what_it_takes(certificate: Any) -> dict[str, str]:
    """The time, the input and the sampling rate that a valid certificate's limit takes."""
    if certificate.held:
        sampling = f"once in {certificate.dt:g} s ({1 / certificate.dt:.4g} Hz)"
    else:
        instead = "shielded-sampled" if certificate._law.guards else "sampled"
        sampling = f"continuous. No sampled copy is covered, however fast: see {instead!r}"
    return {"time": _time(certificate), "input": _input(certificate), "sampling": sampling}


def _guarantee(certificate: Any) -> dict[str, str]:
    limit = three_digits(certificate.guaranteed)
    rows = {"guaranteed": f"‖err‖² ≤ {limit} in the limit{WHERE[certificate.sense]}"}
    if certificate.attained is not None:
        by = "a policy and forces" if certificate._law.guards else "forces"
        attained = three_digits(certificate.attained)
        rows["attained"] = f"{attained}, under {by} within these bounds, if nothing is clipped"
    return rows | what_it_takes(certificate)


def _time(certificate: Any) -> str:
    proof: Proof = certificate._proof
    tail = tail_start(proof.scenario)
    start = f"≤ {three_digits(proof.from_any_start(tail))} in the last quarter"
    limited = np.isfinite(input_limits(proof.scenario, certificate.held)).any()
    start += " if nothing is clipped" if limited else " from any start"
    if not proof.limit:
        return f"{start}; it falls tenfold every {math.log(10) / proof.rate:.3g} s"
    early, late = 0.0, tail
    while proof.from_any_start(late) > 2 * proof.limit and late < 1e15 * tail:
        early, late = late, 2 * late
    while late - early > max(0.01 * late, proof.scenario.dt):
        middle = (early + late) / 2
        near = proof.from_any_start(middle) <= 2 * proof.limit
        early, late = (early, middle) if near else (middle, late)
    return f"{start}; under twice the limit after {three_digits(late)} s"


def _input(certificate: Any) -> str:
    scenario = certificate._scenario
    limits = input_limits(scenario, certificate.held)
    if certificate.settled_input is not None:
        needs = f"up to {_each(certificate.settled_input)} once settled"
        needs += ", as a root mean square" * (certificate.sense == "mean square")
    elif (first := _first_input(certificate)) is not None:
        needs = f"up to {three_digits(first)} at the start"
    else:
        needs = "whatever the law asks for"
    if np.isinf(limits).all():
        return f"{needs}, with no limit: action_limit = {_each(scenario.action_limits)} is ignored"
    return f"{needs}; the bound starts after the last clip at {_each(limits)}"


def _first_input(certificate: Any) -> float | None:
    """A bound on ‖u_i(0)‖ under a static protocol in continuous time."""
    scenario, law, constants = certificate._scenario, certificate._law, certificate._constants
    # The printed layer's push can pass R_i.
    unknown = constants.H is None or law.reads_state(scenario) or law.layer == Layer.PRINTED
    if certificate.held or law.guards or not law.knows_bounds or unknown:
        return None
    (middle, reach), H, K = initial_errors(scenario), constants.H, certificate.K
    w = np.linalg.norm(abs(H @ middle @ K.T) + abs(H) @ reach @ abs(K.T), axis=1)
    states = np.linalg.norm(scenario.initial_range.largest, axis=1)
    push = certificate.d + certificate.e * states + certificate.c2
    return float(np.max((certificate.c * w + push) / scenario.input_gain_range.low))


def _setting(certificate: Any) -> dict[str, str]:
    scenario = certificate._scenario
    if certificate._law.sampled:
        data = certificate._law.parameters(scenario)
        keys = ("cancel", "band", "reserve") if certificate._law.guards else ("cancel",)
        rest = "".join(f", {key} {data[key]:.4g}" for key in keys)
    elif certificate.c is None:
        rest = ", times gains that adapt"
    else:
        rest = f", c = {certificate.c:.5g}"
        if not np.allclose(applied := certificate.c_applied, certificate.c):
            rest += f", applied as {span(np.array(applied))}"
    K = " ".join(_matrix(certificate.K).split())
    rows = {"gain": (f"K = {K}" if len(K) <= _MOST_ON_A_LINE else "K as in the details") + rest}
    if certificate.force is not None:
        forces = f"‖f_i‖ ≤ {certificate.force:.4g}; a larger force raises the bounds"
        forces += ". This scenario's can be larger" * certificate._proof.force_can_pass
    elif certificate._law.reads_state(scenario):
        forces = "‖f_i‖ ≤ protocol.rho"
    else:
        parts = {
            span(certificate.d): certificate.d,
            f"{span(certificate.e)} × ‖x_i‖": certificate.e,
        }
        forces = f"‖f_i‖ ≤ {' + '.join(text for text, size in parts.items() if size.any()) or 0}"
    if (upsilon := certificate._constants.bounds.upsilon).any():
        forces += f"; ‖ω_i‖ ≤ {span(upsilon)}"
    if scenario.leader:
        forces += f"; leader's input ≤ {certificate.gamma:.4g}"
    if certificate.valid:
        rows["assumes"] = forces
    met = certificate.valid and certificate.guaranteed <= certificate.target * (1 + 1e-9)
    return rows | {"target": f"{certificate.target:.4g}" + " (an aim, not a guarantee)" * (not met)}


def _design(certificate: Any) -> dict[str, str]:
    scenario = certificate._scenario
    leader = " and a leader" if scenario.leader else ""
    ideal = " on the ideal network" if network_faults(scenario) else ""
    rows = {
        "source": certificate._law.source,
        "network": f"{scenario.agents} agents{leader}; λ = {certificate.lam:.5g}{ideal}",
        "K": _matrix(certificate.K),
    }
    if not certificate._law.sampled:
        rows |= {"Γ": _matrix(certificate.Gamma), "κ": f"{certificate.kappa:.5g}"}
    if certificate.P is not None:
        rows["P"] = _matrix(certificate.P)
        rows["decay of P"] = f"a = {certificate.a:.5g}; the paper's α = {certificate.alpha:.5g}"
    if certificate.c2 is not None and scenario.leader:
        rows["c2"] = f"{certificate.c2:.5g}"
    if (np.array(scenario.input_gain_range) != 1).any():
        rows["input gain"] = span(np.array(scenario.input_gain_range))
    if certificate.credit is not None:
        rows["credit"] = f"{certificate.credit:.5g}"
    return rows


def _other_bounds(certificate: Any) -> dict[str, str]:
    if not certificate.valid:
        return {}
    rows = {"rate": f"{certificate.rate:.4g}/s"}
    if not certificate.held:
        mean = certificate.guaranteed_mean
        rows["guaranteed mean"] = f"{mean:<10.4g} bounds the long-run average of ‖err‖²"
    for name in sorted(certificate.paper | certificate.failed):
        if name in certificate.paper:
            bound, rate = certificate.paper[name], certificate.rates[name]
            text = f"{bound:<10.4g} bounds {MEANING[name]}; rate {rate:.4g}/s"
        else:
            text = f"{'none':<10} {certificate.failed[name]}"
        rows[f"the paper's {name}"] = text
    return rows


def _each(values: Any) -> str:
    values = values if np.ptp(values) else values[:1]
    return ", ".join(f"{value:.3g}" for value in values) if len(values) <= 4 else span(values)


def _matrix(matrix: Any) -> str:
    formats: Any = {"float": "{:.5g}".format}
    return np.array2string(np.array(matrix), 80, separator=", ", formatter=formats, threshold=100)
