"""All that a certificate knows beyond its summary. `Any` below is a `Certificate`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from consensus_gym.certificates.amounts import at_least, at_most
from consensus_gym.certificates.applied import span
from consensus_gym.certificates.conditions import input_limits, network_faults
from consensus_gym.certificates.paper import MEANING
from consensus_gym.certificates.proof import UNSATURATED, Proof, initial_errors, tail_start
from consensus_gym.protocols.layer import Layer
from consensus_gym.reports import Block, Cell, Facts, Table
from consensus_gym.values import Array

_WHERE = {
    "always": "",
    "samples": ", at the samples",
    "mean square": ", in mean square: one run may lie above it",
}
_MOST_ROWS = 40


def more_blocks(certificate: Any) -> Iterator[Block]:
    if certificate.valid:
        yield from _tables(certificate)
        yield Facts(_guarantee(certificate) | _assumptions(certificate))
    yield Facts(_design(certificate) | _other_bounds(certificate))


def what_it_takes(certificate: Any) -> dict[str, str]:
    """The time, the input and the sampling rate that a valid certificate's bound takes."""
    if certificate.held:
        sampling = f"once in {certificate.dt:g} s ({1 / certificate.dt:.4g} Hz)"
    else:
        instead = "shielded-sampled" if certificate._law.guards else "sampled"
        sampling = f"continuous. No sampled copy is covered, however fast: see {instead!r}"
    return {"time": _time(certificate), "input": _input(certificate), "sampling": sampling}


def covers_forces(certificate: Any) -> bool:
    """In continuous time, the linear protocol's bound is for f_i = 0, whatever d and e say."""
    return bool(certificate.held or certificate._law.layer != Layer.ABSENT)


def first_input(certificate: Any) -> float | None:
    """A bound on ‖u_i(0)‖ ≤ (c‖w_i‖ + R_i)/g_i⁻, under a static protocol in continuous time."""
    scenario = certificate._scenario
    law = certificate._law
    H, K = certificate._constants.H, certificate.K
    # The printed layer's push can pass R_i.
    unknown = H is None or law.reads_state(scenario) or law.layer == Layer.PRINTED
    if certificate.held or law.guards or not law.knows_bounds or unknown:
        return None
    middle, half = initial_errors(scenario)
    w = np.linalg.norm(abs(H @ middle @ K.T) + abs(H) @ half @ abs(K.T), axis=1)
    states = np.linalg.norm(scenario.initial_range.largest, axis=1)
    push = certificate.d + certificate.e * states + certificate.c2
    return float(np.max((certificate.c * w + push) / scenario.input_gain_range.low))


def _tables(certificate: Any) -> Iterator[Table]:
    scenario = certificate._scenario
    names = [*map(str, scenario.graphs[0].labels), "the leader"]
    settled, peaks = certificate._settled, certificate._peaks
    if settled.of_agents is not None:
        agents = names[: min(scenario.agents, _MOST_ROWS)]
        yield _table(certificate, "agent", agents, settled.of_agents, peaks.of_agents)
    if settled.of_links is not None:
        links = [f"{names[i]} hears {names[j]}" for i, j in settled.links[:_MOST_ROWS]]
        yield _table(certificate, "link", links, settled.of_links, peaks.of_links)


def _table(
    certificate: Any, kind: str, names: list[str], settled: Array, peaks: Array | None
) -> Table:
    groups = {}
    for label, bounds in (("settles below", settled), ("peaks below", peaks)):
        if bounds is not None:
            groups[label] = [
                [Cell(name), *(Cell(at_most(value), value) for value in row)]
                for name, row in zip(names, bounds, strict=False)
            ]
    caption = ""
    if certificate.sense == "mean square":
        caption = "Root mean squares. "
    if len(settled) > len(names):
        caption += f"The first {len(names)} of {len(settled):,}; the attributes have all."
    headings = [kind, *certificate._scenario.state_labels]
    return Table(f"The error of each {kind}", headings, groups, caption.strip())


def _guarantee(certificate: Any) -> dict[str, str]:
    limit = at_most(certificate.guaranteed)
    rows = {"guaranteed": f"‖err‖² settles below {limit}{_WHERE[certificate.sense]}"}
    if certificate.attained is not None:
        by = "a policy and forces" if certificate._law.guards else "forces"
        attained = at_least(certificate.attained)
        rows["attained"] = f"{by} within these bounds do cause {attained}, if nothing is clipped"
    average = ", on average" if certificate.sense == "mean square" else ""
    if certificate.least_gap is not None:
        rows["least gap"] = f"{at_least(certificate.least_gap)} once settled{average}"
    if certificate.peak_least_gap is not None:
        rows["peak least gap"] = f"{at_least(certificate.peak_least_gap)} from any start{average}"
    if certificate.peak_input is not None:
        parts = (
            f"{name} {_most_of_each(part)}" for name, part in certificate.peak_input_parts.items()
        )
        text = f"{_most_of_each(certificate.peak_input)} ({'; '.join(parts)})"
        if certificate.sense == "mean square":
            text += ", as a root mean square"
        if certificate._law.sampled and certificate._law.guards:
            text += "; a policy may add its band and reserve, up to the limit"
        rows["peak input"] = text
    return rows | what_it_takes(certificate)


def _time(certificate: Any) -> str:
    proof: Proof = certificate._proof
    tail = tail_start(proof.scenario)
    limited = UNSATURATED in certificate.conditions
    text = f"≤ {at_most(proof.from_any_start(tail))} in the last quarter"
    text += " if nothing is clipped" if limited else " from any start"
    if not proof.limit:
        return f"{text}; it falls tenfold every {math.log(10) / proof.rate:.3g} s"
    return f"{text}; under twice the settled bound after {at_most(_time_to_settle(proof))} s"


def _time_to_settle(proof: Proof) -> float:
    """When the bound from any start is within twice its settled value, by bisection."""
    tail = tail_start(proof.scenario)
    early, late = 0.0, tail
    while proof.from_any_start(late) > 2 * proof.limit and late < 1e15 * tail:
        early, late = late, 2 * late
    while late - early > max(0.01 * late, proof.scenario.dt):
        middle = (early + late) / 2
        if proof.from_any_start(middle) <= 2 * proof.limit:
            late = middle
        else:
            early = middle
    return late


def _input(certificate: Any) -> str:
    scenario = certificate._scenario
    limits = input_limits(scenario, certificate.held)
    if certificate.settled_input is not None:
        needs = f"up to {_most_of_each(certificate.settled_input)} once settled"
    elif (first := first_input(certificate)) is not None:
        needs = f"up to {at_most(first)} at the start"
    else:
        needs = "whatever the law asks for"
    if np.isinf(limits).all():
        return f"{needs}, with no limit: action_limit = {_each(scenario.action_limits)} is ignored"
    if certificate.sense == "mean square":
        return f"{needs}, as a root mean square; the bound is of the loop without its limit"
    if UNSATURATED not in certificate.conditions:
        return f"{needs}; it is never clipped at {_each(limits)}"
    return f"{needs}; the bound starts after the last clip at {_each(limits)}"


def _assumptions(certificate: Any) -> dict[str, str]:
    scenario = certificate._scenario
    if certificate.force is not None:
        forces = f"‖f_i‖ ≤ {certificate.force:.4g}; a larger force raises the bounds"
        if certificate._proof.force_can_pass:
            forces += ". This scenario's can be larger"
    elif certificate._law.reads_state(scenario):
        forces = "‖f_i‖ ≤ protocol.rho"
    elif not covers_forces(certificate):
        forces = "f_i = 0"
    else:
        terms = [span(certificate.d)] if certificate.d.any() else []
        if certificate.e.any():
            terms.append(f"{span(certificate.e)} × ‖x_i‖")
        forces = f"‖f_i‖ ≤ {' + '.join(terms) or 0}"
    if (upsilon := certificate._constants.bounds.upsilon).any():
        forces += f"; ‖ω_i‖ ≤ {span(upsilon)}"
    if scenario.leader:
        forces += f"; leader's input ≤ {certificate.gamma:.4g}"
    return {"assumes": forces}


def _design(certificate: Any) -> dict[str, str]:
    scenario = certificate._scenario
    law = certificate._law
    leader = " and a leader" if scenario.leader else ""
    ideal = " on the ideal network" if network_faults(scenario) else ""
    met = certificate.valid and certificate.guaranteed <= certificate.target * (1 + 1e-9)
    aim = "" if met else " (an aim, not a guarantee)"
    rows = {
        "target": f"{certificate.target:.4g}{aim}",
        "source": law.source,
        "network": f"{scenario.agents} agents{leader}; λ = {certificate.lam:.5g}{ideal}",
        "K": _matrix(certificate.K),
    }
    if certificate._verdict.growth is not None:
        rows["growth"] = f"errors are multiplied by {certificate._verdict.growth:.6g} in each step"
    if law.sampled:
        design = law.parameters(scenario)
        keys = ("cancel", "follow", "band", "reserve") if law.guards else ("cancel", "follow")
        rows |= {key: f"{design[key]:.4g}" for key in keys}
    else:
        rows["c"] = _coupling(certificate)
        rows["Γ"] = _matrix(certificate.Gamma)
        rows["κ"] = f"{certificate.kappa:.5g}"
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


def _coupling(certificate: Any) -> str:
    if certificate.c is None:
        return "each agent adapts its own"
    if np.allclose(certificate.c_applied, certificate.c):
        return f"{certificate.c:.5g}"
    return f"{certificate.c:.5g}, applied as {span(np.array(certificate.c_applied))}"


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


def _most_of_each(bounds: Array) -> str:
    return _each([float(at_most(bound)) for bound in bounds])


def _each(values: Any) -> str:
    texts = [f"{value:.3g}" for value in values]
    if len(set(texts)) == 1:
        return texts[0]
    return ", ".join(texts) if len(texts) <= 4 else span(values)


def _matrix(matrix: Any) -> str:
    formats: Any = {"float": "{:.5g}".format}
    return np.array2string(np.array(matrix), 60, separator=", ", formatter=formats, threshold=100)
