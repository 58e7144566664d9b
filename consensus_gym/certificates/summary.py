"""A certificate for people to read: at a prompt, in a notebook, or from the command line."""

from html import escape
from typing import Any, NamedTuple

import numpy as np

from consensus_gym.certificates.conditions import network_faults
from consensus_gym.certificates.paper import MEANING
from consensus_gym.files import printable
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.scenario.file import title_of
from consensus_gym.scenario.model import Scenario

NO_BOUND = "No certificate: an assumption fails."


class Summary(NamedTuple):
    """Two tables of names and values, then sentences. Where there are `problems`, no `bounds`."""

    title: str
    design: dict[str, str]
    bounds: dict[str, str]
    problems: list[str]
    notes: list[str]

    def text(self) -> str:
        verdict = _columns(self.bounds) if self.bounds else "\n".join([NO_BOUND, *self.problems])
        parts = self.title, _columns(self.design), verdict, "\n".join(self.notes)
        return "\n\n".join(filter(None, parts))

    def html(self) -> str:
        cell = 'style="text-align: left; vertical-align: top; white-space: pre-wrap"'
        rows = "".join(
            f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
            for name, value in (self.bounds | self.design).items()
        )
        verdict = "" if self.bounds else f"<p><b>{NO_BOUND}</b></p>"
        problems, notes = (
            "".join(f"<p>{escape(line)}</p>" for line in lines)
            for lines in (self.problems, self.notes)
        )
        return f"<p><b>{escape(self.title)}</b></p>{verdict}{problems}<table>{rows}</table>{notes}"


def summarise(scenario: Scenario, law: BuiltInLaw, data: dict[str, Any]) -> Summary:
    """The summary of a certificate whose `to_dict` gives `data`."""
    if law.guards:
        title = f"any policy under the control mode {law.name}"
    elif data["held"]:
        title = f"the {law.name} protocol, with its input held for {data['dt']:g} s"
    else:
        title = f"the {law.name} protocol in continuous time ({law.source})"
    graph_notes = dict.fromkeys(note for graph in scenario.graphs for note in graph.notes)
    notes = [*data["notes"], *(f"Graph: {note}" for note in graph_notes)]
    return Summary(
        printable(f"{title_of(scenario)}: {title}"),
        _design(scenario, data),
        _bounds(data) if data["valid"] else {},
        [printable(problem) for problem in data["problems"]],
        [printable(note) for note in notes],
    )


def _columns(rows: dict[str, str]) -> str:
    width = max(map(len, rows)) + 2
    indent = "\n" + " " * width
    return "\n".join(name.ljust(width) + text.replace("\n", indent) for name, text in rows.items())


def _matrix(matrix: list[list[float]]) -> str:
    return np.array2string(
        np.array(matrix), 80, separator=", ", formatter={"float": "{:.5g}".format}, threshold=100
    )


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{end:.5g}" for end in (min(values), max(values))))


def _design(scenario: Scenario, data: dict[str, Any]) -> dict[str, str]:
    leader = " and a leader" if scenario.leader else ""
    ideal = " on the ideal network" if network_faults(scenario) else ""
    rows = {
        "network": f"{scenario.agents} agents{leader}; λ = {data['lam']:.5g}{ideal}",
        "K": _matrix(data["K"]),
        "Γ": _matrix(data["Gamma"]),
    }
    if data["P"] is not None:
        rows["P"] = _matrix(data["P"])
        rows["decay of P"] = f"a = {data['a']:.5g}; the paper's α = {data['alpha']:.5g}"
    rows["κ"] = f"{data['kappa']:.5g}"
    if data["c"] is not None:
        rows["c"] = f"{data['c']:.5g}"
    if data["c2"] is not None and scenario.leader:
        rows["c2"] = f"{data['c2']:.5g}"
    if scenario.protocol.rho is None:
        gamma = f"; γ = {data['gamma']:.5g}" if scenario.leader else ""
        rows["uncertainty"] = f"d = {_span(data['d'])}; e = {_span(data['e'])}{gamma}"
    if set(gains := data["g_low"] + data["g_high"]) != {1.0}:
        rows["input gain"] = _span(gains)
    if data["credit"] is not None:
        rows["credit"] = f"{data['credit']:.5g}"
    promise = "" if data["valid"] and not data["held"] else " (an aim, not a guarantee)"
    return rows | {"target": f"{data['target']:.4g}{promise}"}


def _bounds(data: dict[str, Any]) -> dict[str, str]:
    def bound(value: float, meaning: str, rate: float | None = None) -> str:
        return f"{value:<10.4g} bounds {meaning}" + (f"; rate {rate:.4g}/s" if rate else "")

    rows = {"guaranteed": bound(data["guaranteed"], "‖err‖² in the limit", data["rate"])}
    if not data["held"]:
        rows["guaranteed mean"] = bound(data["guaranteed_mean"], "the long-run average of ‖err‖²")
    for name in sorted(data["paper"] | data["failed"]):
        if name in data["paper"]:
            text = bound(data["paper"][name], MEANING[name], data["rates"][name])
        else:
            text = f"{'none':<10} {data['failed'][name]}"
        rows[f"the paper's {name}"] = text
    return rows
