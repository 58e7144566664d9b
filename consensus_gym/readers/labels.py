"""Agents' names, and the order that they give the agents."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.values import whole_number

Label = int | str

MAX_AGENTS = 2_000_000
_DIGITS = re.compile(r"([0-9]{1,18})")
_ORNAMENT = re.compile(r"(?<![0-9])(?:[\W_]++|0+(?=[0-9]))|[\W_]++(?![0-9])")


def check_agents(count: Any) -> int:
    """Read a number of agents, before anything of that size is allocated."""
    agents = whole_number(count, "The number of agents", least=1)
    if agents > MAX_AGENTS:
        raise ScenarioError(
            f"The graph has {agents:,} agents, above the limit of {MAX_AGENTS:,}. Use fewer."
        )
    return agents


def known_length(values: Any) -> int:
    """The length of a list or array, so that it can be refused before it is read; else 0."""
    try:
        return len(values)
    except TypeError:
        return 0


def as_label(value: Any) -> Label:
    if type(value) is int:
        return value
    if isinstance(value, str) and value:
        return str(value)
    # An array of [i, j, weight] rows holds its ids as floats.
    if isinstance(value, np.integer | float | np.floating) and float(value).is_integer():
        return int(value)
    raise ScenarioError(f"An agent's label must be a whole number or text, not {value!r:.60}.")


def distinct_labels(values: Iterable[Any]) -> tuple[Label, ...]:
    """Read labels that differ even as text, because 3 and "3" name the same agent."""
    check_agents(known_length(values) or 1)
    labels = tuple(map(as_label, values))
    check_agents(len(labels))
    if len(set(map(str, labels))) < len(labels):
        twice = Counter(map(str, labels)).most_common(1)[0][0]
        raise ScenarioError(
            f"Two agents have the label {twice!r:.60}. Give each its own, and write it "
            "everywhere as a number or everywhere as text."
        )
    return labels


def in_order(labels: Iterable[Label]) -> list[Label]:
    """Numbers by value, then text as people sort it: bus2 before bus10."""
    given = list(labels)
    numbers = sorted(label for label in given if isinstance(label, int))
    names = sorted((label for label in given if isinstance(label, str)), key=_natural)
    return [*numbers, *names]


def _natural(name: str) -> tuple[list[Any], str]:
    parts: list[Any] = _DIGITS.split(name)
    parts[1::2] = map(int, parts[1::2])
    return parts, name


def choose_labels(used: set[Label], agents: Any) -> tuple[Label, ...]:
    """All agents in order, from the labels that edges use and a count or list, if given."""
    if agents is None:
        if not used:
            raise ScenarioError("The graph has no edges. Add some, or set agents = 1.")
        check_agents(len(used))
        return distinct_labels(in_order(used))
    if isinstance(agents, Iterable) and not isinstance(agents, str):
        return distinct_labels(agents)
    count = check_agents(agents)
    if len(used) == count:
        return distinct_labels(in_order(used))
    for first in (0, 1):
        if all(isinstance(label, int) and first <= label < first + count for label in used):
            return tuple(range(first, first + count))
    raise ScenarioError(
        f"agents is {count}, but the edges name {len(used)} agents, and not by ids from 0 to "
        f"{count - 1} or 1 to {count}. Leave agents out, or list every label in it."
    )


def label_notes(labels: tuple[Label, ...]) -> list[str]:
    """Warn where a numeric label is not the agent's position, or a label may be mistyped."""
    names = [label for label in labels if isinstance(label, str)]
    if names:
        notes = [f"Labels mix numbers with text, such as {names[0]!r:.60}."]
        notes = notes if len(names) < len(labels) else []
        if pair := _lookalikes(names):
            notes.append(
                f"{pair[0]!r:.60} and {pair[1]!r:.60} are two agents, whose names differ only in "
                "letter case, punctuation or one slip. If they are one, spell it in one way."
            )
        return notes
    if labels == tuple(range(len(labels))):
        return []
    if labels == tuple(range(1, len(labels) + 1)):
        return ["Ids start at 1 and are kept as labels: the agent at position 0 has label 1."]
    return [f"Ids are kept as labels, and are not the positions 0 to {len(labels) - 1}."]


def _lookalikes(names: list[str]) -> tuple[str, str] | None:
    """Two names that could be one name, typed in two ways."""
    plain: dict[str, str] = {}
    for name in names:
        # Without accents, punctuation and leading zeros. 1.11 and 11.1 stay apart.
        key = _ORNAMENT.sub("", unicodedata.normalize("NFKD", name).casefold())
        if key and plain.setdefault(key, name) != name:
            return plain[key], name
    words = [key for key in plain if key.isalpha() and 5 <= len(key) <= 40]
    # Among thousands of words, some are a slip apart by chance.
    for word in words if len(words) < 1000 else ():
        for at in range(len(word) - 1):
            dropped = word[:at] + word[at + 1 :]
            swapped = word[:at] + word[at + 1] + word[at] + word[at + 2 :]
            for slip in (dropped, swapped, word[:-1]):
                if slip != word and slip in plain:
                    return plain[word], plain[slip]
    return None


def order_notes(declared: list[Label], chosen: list[Label]) -> list[str]:
    if declared == chosen:
        return []
    return ["Agents are sorted by label, which is not the order that the nodes were given in."]
