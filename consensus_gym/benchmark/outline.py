"""What a leaderboard says, and in which order."""

from collections.abc import Iterator

from consensus_gym.benchmark import tables
from consensus_gym.benchmark.blocks import Block, Heading, Notes, Paragraph, Picture, Table
from consensus_gym.benchmark.cells import ALARM
from consensus_gym.benchmark.stored import SEED, Data, current, further_seeds, split
from consensus_gym.evaluation.table import three_digits

READING = [
    "Cost adds up the squared consensus error ‖err‖² and the effort over an episode. The tail "
    "error is the largest ‖err‖² in its last quarter. Lower is better.",
    "Every policy meets the same episodes. A figure with ± is a mean and its 95% interval.",
    "The best protocol is the cheapest form of the paper's static and adaptive protocols. An "
    "-ideal one runs in continuous time. A held one keeps its input for a sampling period.",
    "Differences (Δ) are paired by episode. A policy wins or loses where the interval leaves out "
    "zero, and otherwise the result is unclear.",
    "The guarantee is a certificate's bound on ‖err‖² in the limit. The certified bound is that "
    "on the tail error of the worst case found, so it also allows for the initial states.",
    "The adversary chooses the initial states, the uncertainty, the disturbance and the leader's "
    "input within the task's bounds. Its strength caps the uncertainty at that share of the "
    "action limit.",
    "Under control, direct is a held input within the action limit. No other mode limits its "
    "whole input so. The credit is what a shield's budgets start with. At limit and corrected are "
    "shares of the agents' time: with an input at its limit, and with one that a shield changed.",
    "A centralised policy reads several agents' observations, which a distributed one cannot do. "
    "The clairvoyant rows are no policies: they know the future, and are floors for the cost of "
    "direct rows, without the action limit and with it.",
]


def document(leaderboard: Data) -> Iterator[Block]:
    """The whole leaderboard: a summary, and then each task."""
    leaderboard = current(leaderboard)
    presets, unseen = split(leaderboard)
    yield Heading(1, "Leaderboard")
    yield from _alarms(presets)
    yield from _summaries(presets)
    control = f", with --control {leaderboard['control']}" if leaderboard["control"] else ""
    yield Paragraph(
        f"consensus-gym {leaderboard['version']}, episodes of seed {leaderboard['seed']}{control}."
        " Each task below has all of its policies."
    )
    yield Notes("How to read the tables", READING)
    if unseen:
        yield Heading(2, "Unseen tasks", "unseen-tasks")
        yield Paragraph(
            f"The policies of {unseen[0]['preset']}, with no further tuning or training. The "
            "static protocol, tuned and the shields take c from the new graph's λ. Where the "
            "uncertainty grows, no controller is told. The worst case is not searched for."
        )
        yield tables.cost_summary(unseen)
    for board in presets + unseen:
        yield from _section(board)


def digest(leaderboard: Data) -> Iterator[Block]:
    """What fits a terminal: one task's rankings, or the summaries of several."""
    boards = current(leaderboard)["boards"]
    if len(boards) > 1:
        yield from _summaries(boards)
    else:
        yield Paragraph(f"{boards[0]['preset']}: {_size(boards[0])}")
        wide = ("Δ best protocol", "Δ tuned", "tail error", "control", "sees", "at limit")
        yield tables.by_cost(boards[0]).without(*wide, "corrected")
        if boards[0]["search"]:
            yield tables.by_worst_case(boards[0]).without("÷ target", "÷ bound")
        yield from map(Paragraph, _absences(boards[0]))
    yield from _alarms(boards)


def _summaries(boards: list[Data]) -> Iterator[Table]:
    yield tables.cost_summary(boards)
    if searched := [board for board in boards if board["search"]]:
        yield tables.worst_summary(searched)


def _alarms(boards: list[Data]) -> Iterator[Paragraph]:
    for board in boards:
        for name, row in board["policies"].items():
            if row["worst_case"] and row["worst_case"]["exceeds_envelope"]:
                yield Paragraph(
                    f"{ALARM}: on {board['preset']}, the worst case of {name} passes its "
                    "certificate's envelope. Do not rely on that certificate, and report this.",
                    alarm=True,
                )


def _size(board: Data) -> str:
    return f"{board['episodes']} episodes, target ‖err‖² ≤ {three_digits(board['target'])}."


def _section(board: Data) -> Iterator[Block]:
    name = tables.task_name(board)
    yield Heading(2, name[0].upper() + name[1:], tables.anchor(board))
    about = f"An unseen task for {board['preset']}" if board["change"] else board["description"]
    yield Paragraph(f"{about}. {_size(board)}")
    yield tables.by_cost(board)
    yield from map(Paragraph, _absences(board))
    if board["search"]:
        yield tables.by_worst_case(board)
    if not board["change"]:
        yield Picture(board)
    if seeds := [name for group in further_seeds(board).values() for name in group]:
        yield tables.training_seeds(board, seeds)
    if notes := _notes(board):
        yield Notes("Notes", notes)


def _absences(board: Data) -> list[str]:
    return [f"{name} did not run. {why}" for name, why in board["not_run"].items()]


def _notes(board: Data) -> list[str]:
    """Each note once, after the names of the policies that have it."""
    owners: dict[str, list[str]] = {}
    for name, row in board["policies"].items():
        notes = list(row["notes"])
        if row["training"] and not board["change"]:
            notes.append(_training_note(row["training"]))
        found = row["worst_case"]["notes"] if row["worst_case"] else []
        notes += [f"In its worst case: {note}" for note in found if note not in notes]
        for note in notes if row["kind"] != SEED else ():
            owners.setdefault(note, []).append(name)
    return board["notes"] + [f"{', '.join(who)}: {note}" for note, who in owners.items()]


def _training_note(training: Data) -> str:
    start = training["warm_start"]
    origin = f"starting from {start}" if start else "from scratch"
    kept = f"the checkpoint kept is at {training['steps']:,} agent steps"
    if not training["steps"]:
        kept = "no checkpoint beat the start, so this is the policy before any training"
    return f"Trained by {training['algorithm']}, {origin}, with seed {training['seed']}; {kept}."
