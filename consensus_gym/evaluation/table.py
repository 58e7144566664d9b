"""The tables of an evaluation: for a screen, for a paper, for a spreadsheet, and in full."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sized
from dataclasses import replace
from typing import TYPE_CHECKING

from consensus_gym.certificates.amounts import at_most
from consensus_gym.certificates.paper import MEANING
from consensus_gym.certificates.wording import mark, only_if
from consensus_gym.evaluation.intervals import Estimate
from consensus_gym.evaluation.notes import TARGET_CODES
from consensus_gym.evaluation.policy_result import PolicyResult
from consensus_gym.evaluation.proved import (
    MEAN_SQUARE,
    PROVED_HEADING,
    beyond_footnotes,
    clipped_share,
    proved_cell,
    proved_legend,
    proved_meaning,
    proved_number,
)
from consensus_gym.notes import Note, as_note, prefixed, shown
from consensus_gym.reports import (
    Block,
    Cell,
    Notes,
    Table,
    counted,
    mean_cell,
    number_cell,
    share,
    three_digits,
)
from consensus_gym.reports.blocks import LINE_WIDTH, by_owner, with_interval

if TYPE_CHECKING:
    from consensus_gym.evaluation.results import Results

Columns = dict[str, Callable[[PolicyResult], Cell]]
# An input of more than this many times the action limit is worth a word.
FAR_ABOVE = 2.0
# Headings of the compact CSV, which programs read. The first bounds the tail error beside it.
PROVED = "proved at most"
IN_THE_LIMIT = "in the limit"
TAIL = "Tail error: peak squared error in the last quarter."
MORE = "More: --details."
_WHAT = "what it is"
_SCREEN_TAIL = "Tail error: the peak of that squared distance in an episode's last quarter."
# The notes that a paper's table states as facts, without their advice.
_GAIN_CHANGED = "gain-changed"
_CLIP_CODES = {"law-clipped", "action-clipped"}
ALL_MESSAGES = "100% is everyone in every step"
_CONTROLS = {
    "continuous": "In continuous time.",
    "shielded-sampled": "Behind a shield that acts once a step.",
    "shielded": "Behind a shield in continuous time.",
    "shielded-budget": "Behind a shield with a budget, in continuous time.",
    "residual-static": "Added to the static protocol, which runs in continuous time.",
    "residual-adaptive": "Added to the adaptive protocol, which runs in continuous time.",
}


def bound_cell(bound: float | None, sense: str | None, absent: str = "none") -> Cell:
    """A bound in mean square speaks of no single run, and always says so."""
    return number_cell(bound, absent, f"in {MEAN_SQUARE}" if sense == MEAN_SQUARE else "")


def within_cell(estimate: Estimate) -> Cell:
    return replace(mean_cell(estimate), text=share(estimate.mean))


def control_cell(control: str, credit: float | None) -> Cell:
    return Cell(control + ("" if credit is None else f", credit {credit:g}"))


def setting_notes(seeds: Sized, observation: str, diverged: float) -> list[str]:
    """What a row's numbers must not be read without, and a short table has no column for."""
    notes = {
        f"The mean of {len(seeds)} training seeds; its intervals include their spread.": len(seeds),
        f'Its observation was "{observation}".': observation != "local",
        f"{share(diverged)} of the episodes diverged, and score a penalty.": diverged,
    }
    return [note for note, applies in notes.items() if applies]


def _time(estimate: Estimate | None) -> Cell:
    return Cell("?") if estimate is None else Cell(share(estimate.mean), estimate.mean)


def _certificate(result: PolicyResult) -> Cell:
    if not result.certified:
        return Cell("none")
    bounds = {"on the tail": result.tail_bound, **result.bounds}
    words = [f"{k.replace('_', ' ')} {at_most(v)}" for k, v in bounds.items() if v is not None]
    remark = bound_cell(0, result.sense).remark
    return Cell(", ".join(words), remark=remark, mark=mark(result.conditions))


def _proved(result: PolicyResult) -> Cell:
    return proved_cell(result.bounds.get("guaranteed"), result.conditions, result.sense)


def _proved_number(result: PolicyResult) -> Cell:
    return proved_number(result.bounds.get("guaranteed"), result.conditions)


def _tail_or_diverged(result: PolicyResult) -> Cell:
    if result.diverged:
        text = "diverged" if result.diverged == 1 else f"{share(result.diverged)} diverged"
        return Cell(text, result.tail_error.mean, "bad")
    return number_cell(result.tail_error.mean)


_MAIN: Columns = {
    "cost": lambda r: mean_cell(r.cost),
    "tail error": lambda r: mean_cell(r.tail_error),
}
_WITHIN: Columns = {"within target": lambda r: within_cell(r.estimate("within_target"))}
_MESSAGES: Columns = {"messages": lambda r: within_cell(r.messages) if r.messages else Cell("")}
_SCREEN: Columns = {
    _WHAT: lambda r: Cell(r.about or r.control),
    "cost": _MAIN["cost"],
    "tail error": _tail_or_diverged,
    **_MESSAGES,
    PROVED_HEADING: _proved,
}
_PAPER: Columns = _MAIN | _WITHIN | _MESSAGES | {PROVED_HEADING: _proved_number}
_DATA: Columns = {
    **_MAIN,
    **_WITHIN,
    PROVED: lambda r: bound_cell(r.tail_bound, r.sense, "unknown" if r.certified else "none"),
    IN_THE_LIMIT: lambda r: bound_cell(r.bounds.get("guaranteed"), r.sense, ""),
    "control": lambda r: Cell(r.control),
    "only if": lambda r: Cell(only_if(r.conditions) if r.certified else ""),
    **_MESSAGES,
}
_SCORES: Columns = _MAIN | {
    "÷ target": lambda r: number_cell(r.tail_ratio.mean),
    "within": lambda r: Cell(share(r.within_target), r.within_target),
    "diverged": lambda r: Cell(share(r.diverged), r.diverged),
}
_INPUTS: Columns = {
    "settling (s)": lambda r: mean_cell(r.settling_time),
    "effort": lambda r: mean_cell(r.effort),
    "peak input": lambda r: mean_cell(r.peak_input),
    "chatter": lambda r: mean_cell(r.chatter),
}
_LIMITS: Columns = {
    "highest peak": lambda r: number_cell(r.peak_ratio, "?", "× action limit"),
    "time at a limit": lambda r: _time(r.time_at_limit),
}
_SHIELD: Columns = {
    "time corrected": lambda r: _time(r.time_corrected),
    "shield": lambda r: mean_cell(r.shield_intervention),
}
_CLIPPED: Columns = {
    "episodes clipped": lambda r: Cell("?" if r.clipped is None else share(r.clipped), r.clipped)
}
_SETTING: Columns = {
    _WHAT: lambda r: Cell(r.about or ""),
    "control": lambda r: control_cell(r.control, r.credit),
    "sees": lambda r: Cell(r.observation),
    "certificate": _certificate,
}


def screen_table(results: Results) -> Table:
    """The answer, the few numbers behind it, and the gravest notes."""
    table = _with_best(_SCREEN, results).without_constant(_WHAT, "messages")
    asides = []
    if any(result.diverged for result in results.values()):
        asides.append("Diverging costs a penalty.")
    if not any(result.certified for result in results.values()):
        table = table.without(PROVED_HEADING)
        asides.append("No proof covers these runs: --details says why.")
    if table.width(gap=1) > LINE_WIDTH:
        table = table.without(_WHAT)
    legend = [_screen_cost(results), _SCREEN_TAIL, *_messages_legend(results, table)]
    if asides:
        legend.append(" ".join(asides))
    if _WHAT not in table.headings:
        legend += _controls(results)
    legend += by_owner({name: _setting(r, diverged=False) for name, r in results.items()})
    notes = [note for note in results.notes if as_note(note).code not in TARGET_CODES]
    return replace(
        table,
        title=f"{results.scenario}: {_answer(results)}",
        caption=f"{_sample(results)}. Lower is better. {MORE}",
        legend=[*legend, *_footnotes(results)],
        notes=[*_failures(results), *notes, *_excess(results)],
        row_notes={
            name: beyond_footnotes(r.notes, r.sense == MEAN_SQUARE) for name, r in results.items()
        },
    ).with_gravest_notes()


def paper_table(results: Results) -> Table:
    """A table that stands alone. All that a reader must know of its rows is in the legend."""
    table = _with_best(_PAPER, results)
    target = f"Target: a tail error of at most {three_digits(results.target)}."
    terms = [_paper_cost(results), TAIL, target]
    if any(result.certified for result in results.values()):
        terms.append(proved_meaning(result.sense for result in results.values()))
    else:
        table = table.without(PROVED_HEADING)
    terms += _messages_legend(results, table)
    facts = {name: _setting(r) + _departures(results, r) for name, r in results.items()}
    for name, result in results.items():
        if (result.peak_ratio or 0) > FAR_ABOVE:
            facts[name].append(f"Inputs of up to {result.peak_ratio:.3g} times the action limit.")
    return replace(
        table,
        title=results.scenario,
        caption=f"{_means(results)} Lower is better for cost and error.",
        legend=[
            *_paired_lead(results),
            " ".join(terms),
            *_controls(results),
            *by_owner(facts),
            *_footnotes(results),
        ],
        notes=[*_failures(results), *shown(results.notes, details=False)],
        row_notes={name: _unstated_notes(result) for name, result in results.items()},
    )


def data_table(results: Results) -> Table:
    """The columns of the compact CSV."""
    return replace(
        _with_best(_DATA, results),
        notes=[*_failures(results), *shown(results.notes, details=False), *_excess(results)],
        row_notes=_own_notes(results, details=False),
        later=("only if", *_MESSAGES),
    )


def full_tables(results: Results) -> list[Block]:
    """Every score and every note."""
    scored = results.values()
    scores = _SCORES | _MESSAGES if any(r.messages for r in scored) else _SCORES
    limits = _LIMITS if any(r.peak_ratio is not None for r in scored) else {}
    if any(r.shield_intervention.mean or r.credit is not None for r in scored):
        limits = limits | _SHIELD
    if any(r.clipped for r in scored):
        limits = limits | _CLIPPED
    first = replace(
        _table(scores, results),
        title=f"{results.scenario}: {_answer(results)}",
        caption=(
            f"{_means(results)} The seed is {results.seed}, and the target is "
            f"‖err‖² ≤ {three_digits(results.target)}."
        ),
    )
    parts = [columns for columns in (_INPUTS, limits, _SETTING) if columns]
    others = [_table(columns, results, failed=False).without() for columns in parts]
    own = by_owner(_own_notes(results, details=True))
    notes = [*_failures(results), *results.notes, *own, *_legend(results), *_footnotes(results)]
    return [first, *others, Notes(notes)]


def _ranking(results: Results) -> list[str]:
    """The cheapest first. A centralised policy is not ranked against distributed ones."""
    distributed = [name for name, result in results.items() if not result.centralised]
    return sorted(distributed or results, key=lambda name: results[name].cost.mean)


def _answer(results: Results) -> str:
    ranking = _ranking(results)
    aside = "centralised policies aside, " if len(ranking) < len(results) else ""
    return aside + _cheapest(results, ranking)


def _cheapest(results: Results, ranking: list[str]) -> str:
    first, *others = ranking
    best = results[first]
    if best.diverged:
        who = f"even the cheapest, {first}," if others else first
        return f"{who} diverges in {share(best.diverged)} of the episodes"
    if not others:
        return f"{first} costs {three_digits(best.cost.mean)}"
    second = others[0]
    if results[second].diverged:  # Its cost holds a penalty, so a ratio would say nothing.
        return f"{first} costs least; the next best, {second}, can diverge"
    saving = results.difference(second, first)
    if saving.mean <= 0 or (saving.low is not None and saving.low <= 0):
        return f"{first} and {second} cost least, too close to rank"
    less = share(saving.mean / results[second].cost.mean)
    return f"{first} costs least, {less} less than the next best, {second}"


def _paired_lead(results: Results) -> list[str]:
    """By how much the cheapest leads, which two overlapping intervals can hide."""
    pair = _ranking(results)[:2]
    if len(pair) < 2 or any(results[name].diverged for name in pair):
        return []
    first, second = pair
    saving = results.difference(second, first)
    if saving.low is None:
        return []
    doubt = ": too close to rank" if saving.low <= 0 else ""
    return [f"Paired by episode, {first} costs {with_interval(saving)} less than {second}{doubt}."]


def _effort(results: Results) -> str:
    if not results.task:
        return "weighted squared input"
    return f"{results.task['effort_weight']:g} × squared input"


def _screen_cost(results: Results) -> str:
    price = results.task.get("message_price")
    rest = f" + {price:g} a message" if price else ", summed over time"
    return f"Cost: squared distance from agreement + {_effort(results)}{rest}."


def _paper_cost(results: Results) -> str:
    price = results.task.get("message_price")
    messages = f", plus {price:g} for each message of an agent" if price else ""
    return (
        f"Cost: the time integral of squared error + {_effort(results)}{messages}, "
        "divided by the number of agents."
    )


def _departures(results: Results, result: PolicyResult) -> list[str]:
    """How what ran differs from the law as it is written."""
    codes = {as_note(note).code for note in result.notes}
    facts = []
    if _GAIN_CHANGED in codes:
        facts.append(_changed_gain(results, result.control))
    if codes & _CLIP_CODES:
        limits = " or ".join(f"±{limit:g}" for limit in results.task.get("action_limit", ()))
        facts.append(f"Input clipped at the action limit{f' of {limits}' if limits else ''}.")
    return facts


def _changed_gain(results: Results, control: str) -> str:
    if not results.task:
        return "Gain changed from the protocol's formula."
    lowered = f"lowered to run at {1 / results.task['dt']:.4g} Hz"
    if results.task["least_input_gain"] == [1]:
        return f"Gain {lowered}."
    if control == "continuous" or control.startswith("residual"):
        return "Gain adjusted to the plant's input gain."
    return f"Gain adjusted to the plant's input gain, and {lowered}."


def _unstated_notes(result: PolicyResult) -> list[str]:
    stated = {_GAIN_CHANGED, *_CLIP_CODES}
    return shown([n for n in result.notes if as_note(n).code not in stated], details=False)


def _sample(results: Results) -> str:
    episodes = counted(results.episodes, "episode")
    return f"{episodes}, 95% intervals" if results.episodes > 1 else episodes


def _means(results: Results) -> str:
    episodes = counted(results.episodes, "episode")
    return f"Means of {episodes} with 95% intervals." if results.episodes > 1 else f"{episodes}."


def _with_best(columns: Columns, results: Results) -> Table:
    diverged = [name for name, result in results.items() if result.diverged]
    return _table(columns, results).without().with_best(*_MAIN, barred=diverged)


def _table(columns: Columns, results: Results, failed: bool = True) -> Table:
    """Centralised policies stand last, under a heading of their own."""
    groups: dict[str, list[list[Cell]]] = {"": [], "centralised": []}
    for name, result in results.items():
        row = [Cell(name), *(cell(result) for cell in columns.values())]
        groups["centralised" if result.centralised else ""].append(row)
    if failed:
        unscored = [number_cell(None, "failed" if key == "cost" else "") for key in columns]
        groups[""] += [[Cell(name), *unscored] for name in results.failed]
    return Table("", ["policy", *columns], groups)


def _messages_legend(results: Results, table: Table) -> list[str]:
    if "messages" in table.headings:
        return [f"Messages: the share sent ({ALL_MESSAGES})."]
    sent = next(iter(results.values())).messages
    return [f"Each sends {share(sent.mean)} of the possible messages."] if sent else []


def _controls(results: Results) -> list[str]:
    modes = {name: r.control for name, r in results.items() if r.control != "direct"}
    return by_owner({name: [_CONTROLS.get(mode, f"{mode}.")] for name, mode in modes.items()})


def _footnotes(results: Results) -> list[str]:
    """What the bounds mean and assume, and how often the episodes broke that."""
    certified = {name: result for name, result in results.items() if result.certified}
    lines = proved_legend((result.conditions, result.sense) for result in certified.values())
    for name, result in certified.items():
        if result.sense == MEAN_SQUARE and result.clipped:
            lines[-1] += f" {clipped_share(name, result.clipped)}"
    return lines


def _failures(results: Results) -> list[str]:
    return [
        prefixed(f"{name} failed: ", Note(why, code="policy-failed", severity="alarm"))
        for name, why in results.failed.items()
    ]


def _excess(results: Results) -> list[str]:
    """One note for all the policies that used far more input than a direct action can."""
    peaks = {name: r.peak_ratio or 0.0 for name, r in results.items()}
    over = [name for name, peak in peaks.items() if peak > FAR_ABOVE]
    if not over:
        return []
    text = (
        f"{', '.join(over)}: Inputs reach up to {max(peaks.values()):.3g} times action_limit. "
        "Set input_limit to give all the same motor."
    )
    return [Note(text, code="peak-above-limit")]


def _setting(result: PolicyResult, diverged: bool = True) -> list[str]:
    seeds = result.seeds.get("cost", ())
    facts = setting_notes(seeds, result.observation, result.diverged if diverged else 0.0)
    if result.centralised is None:
        facts.append("It was not recorded whether this is centralised.")
    elif result.centralised:
        facts.append("It read several agents' observations, as no distributed policy can.")
    return facts


def _own_notes(results: Results, details: bool) -> dict[str, list[str]]:
    return {name: _setting(r) + shown(r.notes, details) for name, r in results.items()}


def _legend(results: Results) -> Iterable[str]:
    """What the labels mean, and what the paper's sets bound, since they are not all of one kind."""
    scored = results.values()
    if any(result.centralised for result in scored):
        yield "If a centralised policy steers one agent, pass Controller(policy, shared=True)."
    if any(result.certified for result in scored):
        yield (
            "on the tail: a bound on the tail error of these episodes. guaranteed: what ‖err‖² "
            "settles below. guaranteed mean: a bound on its average over a long time."
        )
    sets: dict[str, list[str]] = {}
    for name in sorted({key for result in scored for key in result.bounds} & set(MEANING)):
        sets.setdefault(MEANING[name], []).append(name)
    for what, names in sets.items():
        yield f"{', '.join(names)}: a bound on {what}."
