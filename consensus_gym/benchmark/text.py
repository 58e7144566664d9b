"""The leaderboard as Markdown."""

import re
from collections.abc import Callable, Iterable
from typing import Any

from consensus_gym.evaluation.intervals import Estimate
from consensus_gym.evaluation.table import figure, share, with_interval

Data = dict[str, Any]
SEED = "training seed"

READING = """\
A figure is a mean ± its 95% interval over episodes, and every policy meets the same episodes. \
Lower costs are better. The **best protocol** is the cheapest of `static` and `adaptive`, held \
or ideal, with the preset's parameters. **Ratio** is a cost over its cost. Differences (Δ) are \
paired by episode: a policy *wins* or *loses* where the interval leaves out zero, and otherwise \
the result is *unclear*. Under **control**, `direct` is an input held for dt within the action \
limit; no other mode has a limit on its whole input. A **certificate** gives the guaranteed \
‖err‖² in the limit, and none covers a held input. `clairvoyant` is no policy: it is the floor \
for held inputs, and knows the future."""


def escape(text: object) -> str:
    """Keep a name or a message as text, whatever it holds."""
    return re.sub(r"([\\`*_\[\]<>|&~])", r"\\\1", " ".join(str(text).split()))


def _table(headings: list[str], rows: Iterable[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _mean(data: Data) -> str:
    return with_interval(Estimate(data["mean"], data["low"], data["high"]))


def _difference(data: Data | None, judged: bool) -> str:
    if data is None:
        return ""
    text = f"{'+' if data['mean'] > 0 else ''}{_mean(data)}"
    verdict = "**loses**" if data["verdict"] == "loses" else data["verdict"]
    return f"{text} {verdict}" if judged else text


def _within(row: Data) -> str:
    low, high = row["within_target_interval"]
    diverged = f"; {share(row['diverged'])} diverged" if row["diverged"] else ""
    return f"{share(row['within_target'])} ({share(low)}–{share(high)}){diverged}"


def _scores(board: Data, names: list[str]) -> str:
    rows = []
    for name in names:
        row = board["policies"][name]
        judged = row["kind"] not in ("floor", "open loop", "protocol")
        against = _difference(row["against_best_protocol"], judged) or "the best protocol"
        bound = f"≤ {figure(row['bounds']['guaranteed'])}" if row["certified"] else "none"
        costs = [_mean(row["cost"]), figure(row["cost_ratio"]), against]
        costs.append(_difference(row["against_tuned"], judged))
        errors = [_mean(row["tail_error"]), _within(row)]
        rows.append([escape(name), *costs, *errors, row["control"], row["observation"], bound])
    headings = ["policy", "cost", "ratio", "Δ best protocol", "Δ tuned", "tail error"]
    return _table([*headings, "within target", "control", "sees", "certificate"], rows)


def _training_note(training: Data) -> str:
    start = training["warm_start"]
    origin = f"after imitating {start}" if start else "from scratch"
    kept = f"the checkpoint kept is at {training['steps']:,} agent steps"
    if not training["steps"]:
        kept = "no checkpoint beat the start, so this is the policy before any reinforcement"
    return f"{str(training['algorithm']).upper()} {origin}, seed {training['seed']}; {kept}."


def _notes(board: Data, names: list[str]) -> str:
    owners: dict[str, list[str]] = {}
    for name in names:
        row = board["policies"][name]
        trained = [_training_note(row["training"])] if row["training"] else []
        for note in row["notes"] + ([] if board["change"] else trained):
            owners.setdefault(note, []).append(name)
    lines = [f"{', '.join(who)}: {note}" for note, who in owners.items()]
    lines += [f"{name} did not run. {why}" for name, why in board["not_run"].items()]
    return "\n".join(f"- {escape(line)}" for line in board["notes"] + lines)


def seed_groups(board: Data) -> dict[str, list[str]]:
    """The names of each learner's training seeds."""
    groups: dict[str, list[str]] = {}
    for name, row in board["policies"].items():
        if row["kind"] == SEED:
            groups.setdefault(name.rsplit(" seed ", 1)[0], []).append(name)
    return groups


def _section(board: Data, picture: str) -> list[str]:
    names = [name for name, row in board["policies"].items() if row["kind"] != SEED]
    title = board["change"]
    about = f"{board['episodes']} episodes, target ‖err‖² ≤ {figure(board['target'])}."
    parts = [f"### {title[0].upper()}{title[1:]}" if title else f"## {board['preset']}"]
    parts.append(about if title else f"{escape(board['description'])}. {about}")
    parts += [_scores(board, names), _notes(board, names), picture]
    # A learner's only seed is the shipped policy over again.
    seeds = [name for group in seed_groups(board).values() if len(group) > 1 for name in group]
    if seeds:
        parts += [f"### Every training seed on {board['preset']}", _scores(board, seeds)]
    return parts


def _standing(board: Data, name: str) -> str:
    row = board["policies"].get(name)
    if row is None:
        return "did not run" if name in board["not_run"] else ""
    remarks = []
    if row["kind"] != "floor":
        words = {"loses": "**loses to {}**", "unclear": "unclear against {}", "wins": ""}
        remarks.append(words[row["against_best_protocol"]["verdict"]].format("the protocol"))
        if row["against_tuned"] and not remarks[0].startswith("**"):
            words["wins"] = "beats {}"
            remarks.append(words[row["against_tuned"]["verdict"]].format("tuned"))
        if row["within_target"] < 1:
            remarks.append(f"{share(row['within_target'])} within target")
        if row["certified"]:
            bound = row["bounds"]["guaranteed"]
            loose = bound > board["target"] * (1 + 1e-9)
            remarks.append(f"certified only to ‖err‖² ≤ {figure(bound)}" if loose else "certified")
    said = ", ".join(filter(None, remarks))
    return figure(row["cost_ratio"]) + (f" ({said})" if said else "")


def _best(board: Data) -> str:
    """The best protocol's cost, and where that is a continuous one, the best held one's too."""
    best, rows = board["best_protocol"], board["policies"]
    text = f"{best} {_mean(rows[best]['cost'])}"
    if rows[best]["control"] == "direct":
        return text
    held = [row for row in rows.values() if (row["kind"], row["control"]) == ("protocol", "direct")]
    row = min(held, key=lambda row: row["cost"]["mean"])
    return f"{text} (held: {'diverges' if row['diverged'] else figure(row['cost']['mean'])})"


def summary(boards: list[Data]) -> str:
    """One line for each board: the best protocol's cost, and the others' as ratios to it."""
    kinds = ("tuned", "learned", "yours", "floor")
    rows = [(name, row["kind"]) for board in boards for name, row in board["policies"].items()]
    names = list(dict.fromkeys(name for kind in kinds for name, own in rows if own == kind))
    lines = []
    for board in boards:
        cells = [board["change"] or board["preset"], _best(board)]
        lines.append(cells + [_standing(board, name) for name in names])
    return _table(["task", "best protocol and its cost", *map(escape, names)], lines)


def split(leaderboard: Data) -> tuple[list[Data], list[Data]]:
    """The boards of the presets, and those of the unseen tasks."""
    boards = leaderboard["boards"]
    return [b for b in boards if not b["change"]], [b for b in boards if b["change"]]


def markdown(leaderboard: Data, picture: Callable[[Data], str] = lambda board: "") -> str:
    """The whole leaderboard. `picture` gives the Markdown of a preset's figure."""
    presets, unseen = split(leaderboard)
    parts = [
        "# Leaderboard",
        f"consensus-gym {leaderboard['version']}, episodes of seed {leaderboard['seed']}. Costs "
        "as ratios to the best protocol's; unless marked, a policy beats that protocol.",
        summary(presets),
        READING,
    ]
    for board in presets:
        parts += _section(board, picture(board))
    if unseen:
        parts += [
            "## Unseen tasks",
            f"The policies of {unseen[0]['preset']}, with no further tuning or training. The "
            "static protocol, `tuned` and the shield take c from the new graph's λ. Where the "
            "uncertainty grows, no controller is told.",
            summary(unseen),
        ]
    for board in unseen:
        parts += _section(board, "")
    return "\n\n".join(filter(None, parts)) + "\n"
