"""A run's scores as a few lines, for a terminal or a notebook."""

import html
import textwrap
from typing import Any, NamedTuple

import numpy as np

from consensus_gym.evaluation.case import Case
from consensus_gym.evaluation.table import share, three_digits
from consensus_gym.files import printable
from consensus_gym.scenario.file import title_of

WIDTH = 100
# An input this many times the action limit is worth a word.
FAR_ABOVE = 2.0


class Summary(NamedTuple):
    """A title, named values, and notes. Every text is shown as text, whatever it holds."""

    title: str
    rows: dict[str, str]
    notes: tuple[str, ...] = ()

    def text(self) -> str:
        width = max(map(len, self.rows))
        table = [f"{name:{width}}  {printable(value)}" for name, value in self.rows.items()]
        notes = [textwrap.fill(printable(note), WIDTH) for note in self.notes]
        return "\n\n".join(filter(None, [printable(self.title), *map("\n".join, (table, notes))]))

    def html(self) -> str:
        def tagged(tag: str, text: str) -> str:
            return f'<{tag} style="text-align: left">{html.escape(printable(text))}</{tag}>'

        cells = (tagged("td", name) + tagged("td", value) for name, value in self.rows.items())
        rows = "".join(f"<tr>{row}</tr>" for row in cells)
        notes = "".join(tagged("p", note) for note in self.notes)
        body = f"{tagged('strong', self.title)}<table>{rows}</table>{notes}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def run_summary(run: Any) -> Summary:
    """The summary of a `Run`."""
    score = {name: three_digits(value) for name, value in run.scores.items()}
    rows = {
        "control": control_of(run),
        "observation": run.observation,
        "outcome": outcome_of(run),
        "target": score["target"],
        "tail error": score["tail_error"],
        "cost": score["cost"],
        "settling (s)": score["settling_time"],
        "effort": score["effort"],
        "peak input": score["peak_input"] + _excess(run),
        "chatter": score["chatter"],
    }
    if run.time_at_limit:
        rows["at a limit"] = f"{share(run.time_at_limit)} of the time"
    if run.loop.shielded:
        corrected = f"correcting {share(run.time_corrected)} of the time"
        rows["shield"] = f"{score['shield_intervention']}, {corrected}"
    if run.credit is not None:
        rows["credit"] = f"{run.credit:g}"
    limit = None if run.certificate is None else run.certificate.guaranteed
    rows["certificate"] = (
        "none"
        if limit is None
        else f"‖err‖² stays under an envelope that tends to {three_digits(limit)}"
    )
    which = f"episode {run.episode} of seed {run.seed}"
    if run.case is not None:
        which = f"a case {reach_of(run.case)}"
    return Summary(f"{title_of(run.scenario)}: {run.policy}, {which}", rows, run.notes)


def control_of(run: Any) -> str:
    return str(run.control + ", centralised" * run.centralised)


def outcome_of(run: Any) -> str:
    if run.diverged:
        return f"diverged at {run.t[-1]:.4g} s"
    return "within target" if run.scores["within_target"] else "outside the target"


def reach_of(case: Case) -> str:
    """What the case was allowed, in words."""
    if case.within == "ranges":
        return "within the scenario's ranges"
    return "with no cap" if case.strength is None else f"at strength {case.strength:.3g}"


def _excess(run: Any) -> str:
    """A protocol or a shield in continuous time is not held to the action limit."""
    ratio = float(np.max(np.abs(run.u) / run.scenario.action_limits))
    return f", which is {ratio:.3g} times action_limit" if ratio >= FAR_ABOVE else ""
