"""What an edge list says about itself above its edges, as KONECT's and SNAP's files do."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.edges import EdgeList
from consensus_gym.readers.labels import Label, check_agents

# Such as "% asym unweighted", and below it "% EDGES NODES NODES".
_KONECT = re.compile(r"(sym|asym|bip)(?:[\s,;]+([a-z]+))?[\s,;]*", re.IGNORECASE)
_KONECT_SIZES = re.compile(r"([0-9]{1,18})[\s,;]+([0-9]{1,18})[\s,;]+([0-9]{1,18})[\s,;]*")
_SIZE = r"\b(?:{})\s*[:=]\s*([0-9]{{1,18}})\b(?![.,][0-9])"
_DIRECTION = re.compile(
    r"(?P<not>\bun|\bnon-?|\bnot an? |\bnot )?(?(not)|(?<![a-z]))(?:directed|digraph)\b(?! by\b)"
    r"(?P<false>[\"']?\s*[:=]?\s*(?:false|no|0)\b)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Declaration:
    """`directions` holds True for "directed" and False for "undirected": a header may say both."""

    directions: frozenset[bool]
    konect: bool = False
    bipartite: bool = False
    unweighted: bool = False
    nodes: int | None = None
    edges: int | None = None

    @classmethod
    def of(cls, lines: list[str]) -> "Declaration":
        """From the comments and titles at the top of a file."""
        for line, below in zip(lines, [*lines[1:], ""], strict=False):
            if konect := _KONECT.fullmatch(line.strip()):
                return cls._of_konect(konect[1].lower(), (konect[2] or "").lower(), below)
        text = "\n".join(lines)
        directions = {bool(m["not"]) == bool(m["false"]) for m in _DIRECTION.finditer(text)}
        sizes = (re.search(_SIZE.format(w), text, re.I) for w in ("nodes|vertices", "edges|arcs"))
        nodes, edges = (int(size[1]) if size else None for size in sizes)
        return cls(frozenset(directions), nodes=nodes, edges=edges)

    @classmethod
    def _of_konect(cls, kind: str, weights: str, below: str) -> "Declaration":
        nodes = edges = None
        if sizes := _KONECT_SIZES.fullmatch(below.strip()):
            edges, left, right = map(int, sizes.groups())
            nodes = left + right if kind == "bip" else max(left, right)
        directions = frozenset([kind == "asym"])
        return cls(directions, True, kind == "bip", weights == "unweighted", nodes, edges)

    def ends(self, ends: list[Label], notes: list[str]) -> list[Label]:
        """The ends of the edges. Each side of a bipartite graph counts from 1."""
        if not self.bipartite:
            return ends
        notes.append(
            "The header declares a bipartite graph, whose sides have ids of their own. The first "
            "column's agents are labelled L1, L2, ... and the second's R1, R2, ..."
        )
        return [f"{'LR'[place % 2]}{end}" for place, end in enumerate(ends)]

    def agents(self, ends: list[Label], notes: list[str]) -> Any:
        """The declared agents, if some have no edge; else None."""
        rows = len(ends) // 2
        # Some count an undirected edge once and list it twice, and some the other way round.
        whole = self.edges is None or rows in (self.edges, 2 * self.edges, self.edges / 2)
        if not whole:
            notes.append(
                f"The header declares {self.edges:,} edges, but the file has {rows:,}. "
                "Check that it is complete."
            )
        if not self.nodes or self.nodes == len(used := set(ends)):
            return None
        mismatch = f"The header declares {self.nodes:,} nodes, and the edges name {len(used):,}"
        first = 0 if 0 in used else 1
        ids = range(first, first + self.nodes)
        if whole and all(isinstance(label, int) and label in ids for label in used):
            check_agents(self.nodes)
            notes.append(f"{mismatch}. The rest are agents without an edge.")
            return ids
        notes.append(f"{mismatch}. Only those are agents.")
        return None

    def direct(self, edges: EdgeList, option: bool | None) -> None:
        """Give `edges` the declared direction, unless the user's `option` gives one."""
        if option is not None:
            if self.directions == {not option}:
                said = "an undirected" if option else "a directed"
                edges.notes.append(f"The header declares {said} graph; `directed` overrides it.")
        elif True in self.directions and not _all_both_ways(edges):
            if False in self.directions:
                raise ScenarioError(
                    "The header calls the graph both directed and undirected, and some edges are "
                    "listed one way only. Set directed = true or false."
                )
            edges.directed = True
            edges.notes.append(
                "The header declares a directed graph: an edge's target hears its source. "
                "Set directed = false to link both ways."
            )


def _all_both_ways(edges: EdgeList) -> bool:
    weights = np.ones(len(edges.sources)) if edges.weights is None else np.nan_to_num(edges.weights)
    # A complex number sorts by its real part first, and so holds an edge and its weight.
    forth = edges.sources * len(edges.labels) + edges.targets + 1j * weights
    back = edges.targets * len(edges.labels) + edges.sources + 1j * weights
    return np.array_equal(np.unique(forth), np.unique(back))
