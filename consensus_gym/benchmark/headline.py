"""What a board says first: a few rows in one table, and the conclusion that follows from them."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace

from consensus_gym.benchmark import data, tables
from consensus_gym.benchmark.data import Data, cost_of
from consensus_gym.certificates.amounts import at_least, listed
from consensus_gym.certificates.wording import mark
from consensus_gym.evaluation.proved import PROVED_HEADING
from consensus_gym.reports import Cell, Table, counted, number_cell, share, three_digits

MOST_ROWS = 7
# The order in which the rows tell their story.
_KINDS = (
    data.NO_INPUT,
    data.PROTOCOL,
    data.SHIELDED_PROTOCOL,
    data.TUNED,
    data.SAMPLED,
    data.LEARNED,
    data.YOURS,
    data.HOSTILE,
)


def _cheapest(board: Data, kind: str) -> list[str]:
    """The names of this kind, the cheapest first. A centralised one counts only as a user's."""
    return [
        name
        for name, row in tables.contestants(board).items()
        if row["kind"] == kind and (kind == data.YOURS or not row["centralised"])
    ]


def _learners(board: Data) -> tuple[list[str], list[str]]:
    """The best learner without a shield, and the best with a bound; each alone in a list, or none.

    A bound with no conditions is better than any with some.
    """
    rows = board["policies"]
    names = _cheapest(board, data.LEARNED)
    free = [name for name in names if not tables.is_shielded(rows[name])]
    proved = [name for name in names if tables.is_shielded(rows[name]) and rows[name]["certified"]]
    proved.sort(key=lambda name: mark(rows[name].get("conditions")))
    return free[:1], proved[:1]


def _papers_proved(board: Data) -> list[str]:
    """The paper's protocol with the least bound, if one has any."""
    rows = board["policies"]
    names = [name for name in _cheapest(board, data.PROTOCOL) if rows[name]["certified"]]
    return sorted(names, key=lambda name: rows[name]["bounds"]["guaranteed"])[:1]


def needed_rows(board: Data) -> list[str]:
    """The baseline, a user's rows, the cheapest, and those of which the conclusion speaks."""
    free, proved = _learners(board)
    yours = _cheapest(board, data.YOURS)
    hostile = _cheapest(board, data.HOSTILE)
    names = [board["best_protocol"], *yours[:1], winner(board), *free, *proved, *hostile, *yours]
    return list(dict.fromkeys(names))[:MOST_ROWS]


def _ours(board: Data) -> list[str]:
    return _cheapest(board, data.SAMPLED) + _cheapest(board, data.TUNED)


def rivals(board: Data) -> list[str]:
    """Where a hostile policy tests the shield, the protocols that its learner must beat too."""
    return _ours(board) if _cheapest(board, data.HOSTILE) else []


def leading_rows(board: Data) -> list[str]:
    """At most `MOST_ROWS` names, the most telling first."""
    no_input = _cheapest(board, data.NO_INPUT)
    ours = _ours(board)
    if _cheapest(board, data.HOSTILE):  # It shows what can go wrong, as no input does elsewhere.
        others = [*ours, *no_input]
    else:
        others = [*_papers_proved(board), *no_input, *ours]
    return list(dict.fromkeys([*needed_rows(board), *others]))[:MOST_ROWS]


def winner(board: Data) -> str:
    return next(name for name, row in board["policies"].items() if row["rank_by_cost"] == 1)


def headline_table(board: Data, names: Collection[str]) -> Table:
    """These rows, with a legend that explains every term."""
    ordered = sorted(names, key=lambda name: _place(board["policies"][name]))
    rows = {name: board["policies"][name] for name in ordered}
    any_proved = any(row["certified"] for row in rows.values())
    columns: tables.Columns = {"cost": _cost, **tables.MESSAGES}
    if measured := next((row["distances"] for row in rows.values() if row.get("distances")), None):
        columns |= tables.DISTANCES
        unit = f", in {measured['unit']}" if measured["unit"] else ""
        terms = [
            "Cost: squared error plus effort.",
            f"Error: most from a place on one axis{unit}. Gap: least between two.",
        ]
    else:
        heading = tables.FOUND if board["search"] else tables.WORST_MET
        columns |= {heading: tables.worst_error(board), PROVED_HEADING: tables.proved}
        terms = [
            "Cost: squared disagreement plus effort.",
            "Error: squared disagreement in the last quarter; a worse case may exist.",
        ]
        if any_proved:
            terms.append(_what_proved_means(rows, columns[heading]))
    if any(row.get("messages") for row in rows.values()):
        terms.append("Messages: share sent.")
    if any(map(tables.is_shielded, rows.values())):
        terms.append("A shield corrects a policy.")
    terms += _continuous(rows)
    lines = [[_name(n, row), *(cell(row) for cell in columns.values())] for n, row in rows.items()]
    table = Table("", ["controller", *columns], {"": lines}).without()
    if not any(row["centralised"] for row in rows.values()) and _cheapest_lasts(rows):
        table = table.with_best("cost")
    if not any_proved:
        table = table.without(PROVED_HEADING)
    return replace(table, legend=[" ".join(terms), *tables.bound_legend(rows.values())])


def _what_proved_means(rows: dict[str, Data], worst_error: Callable[[Data], Cell]) -> str:
    """An error above its bound must not look like a broken proof."""
    for row in rows.values():
        if row["certified"] and (worst_error(row).value or 0) > row["bounds"]["guaranteed"]:
            return "Proved: its long-run bound; an episode can end before it has settled."
    return "Proved: its bound."


def _cheapest_lasts(rows: dict[str, Data]) -> bool:
    return not min(rows.values(), key=cost_of)["diverged"]


def _place(row: Data) -> tuple[int, bool, float]:
    return _KINDS.index(row["kind"]), row["certified"], -cost_of(row)


def _name(name: str, row: Data) -> Cell:
    """What it is, and then its name."""
    about = row.get("about") or row["kind"]
    if row["centralised"]:
        about = f"{about}, centralised"
    return Cell(about, remark=f"({name})")


def _cost(row: Data) -> Cell:
    """With an episode that diverged, the cost is mostly a penalty."""
    if row["diverged"] == 1:
        return Cell("diverged", cost_of(row), "bad")
    if row["diverged"]:
        return Cell(f"{share(row['diverged'])} diverged", cost_of(row), "bad")
    return number_cell(cost_of(row))


def _continuous(rows: dict[str, Data]) -> list[str]:
    """A law that acts between the steps is not bound by the others' limit."""
    free = {name: row for name, row in rows.items() if not tables.acts_once_a_step(row)}
    if not free:
        return []
    words = f"{listed(list(free))} {'act' if len(free) > 1 else 'acts'} in continuous time"
    peak = max(row.get("peak_ratio") or 0 for row in free.values())
    if peak >= 1.05:
        words += f", with inputs up to {tables.two_digits(peak)}× the action limit"
    return [f"{words}."]


def setting(board: Data) -> str:
    """The task in a sentence, and how much was run."""
    about = f"{board['description'].rstrip('.')}. " if board["description"] else ""
    return f"{about}{counted(board['episodes'], 'episode')}; a lower cost is better."


def conclusion(board: Data) -> str:
    """Whether the challenger beats the paper's best protocol, and what a shield then proves."""
    rows = board["policies"]
    free, proved = _learners(board)
    yours = _cheapest(board, data.YOURS)
    others = sorted(_ours(board), key=lambda name: cost_of(rows[name]))
    subjects = {name: name for name in yours[:1]}
    subjects |= dict.fromkeys(free, "Learning") | dict.fromkeys(proved, "Shielded learning")
    subjects |= {name: name for name in others if name == winner(board)}
    if not subjects:
        return f"The paper's best protocol here is {board['best_protocol']}."
    name, subject = next(iter(subjects.items()))
    sentences = [f"{subject} costs {_against(rows[name])} the paper's best protocol."]
    if rows[name]["centralised"]:
        sentences.append("But it reads several agents' observations.")
    if hostile := _cheapest(board, data.HOSTILE):
        sentences += _kept_apart(rows[hostile[0]])
    elif free and proved and not yours:
        sentences.append(_shielded(board, rows[proved[0]]))
    return " ".join(sentences)


def _against(row: Data) -> str:
    """Such as "26% less than". It says so if the difference lies within its interval."""
    if row["cost_ratio"] is None:
        return f"{three_digits(cost_of(row))}, against nothing for"
    doubt = " (perhaps by chance)" if row["against_best_protocol"]["verdict"] == "unclear" else ""
    change = row["cost_ratio"] - 1
    if change >= 1:
        return f"{three_digits(row['cost_ratio'])} times as much{doubt} as"
    return f"{share(abs(change))} {'less' if change < 0 else 'more'}{doubt} than"


def _shielded(board: Data, row: Data) -> str:
    bound = row["bounds"]["guaranteed"]
    papers = [board["policies"][name]["bounds"]["guaranteed"] for name in _papers_proved(board)]
    same = papers and math.isclose(bound, papers[0], rel_tol=1e-6)
    claim = "keeps the paper's bound" if same else "has a proved bound"
    star = mark(row.get("conditions"))
    return f"Behind a shield it {claim}{star}, and costs {_against(row)} that protocol."


def _kept_apart(row: Data) -> list[str]:
    distances = row["distances"]
    met, proved = (distances[key]["least_gap"] for key in ("met", "proved"))
    if not proved:
        return []
    unit = distances["unit"]
    reached = f"{three_digits(met)} {unit}".rstrip()
    pair = f"two {distances['between']}"
    return [
        f"No shielded policy gets {pair} within {at_least(proved, unit)}; "
        f"the hostile one kept {reached}."
    ]
