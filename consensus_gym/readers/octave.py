"""Named arrays from the text that Octave's `save` writes by default, whatever the file's name."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from consensus_gym.errors import ScenarioError
from consensus_gym.readers.text import check_count, check_depth, check_size
from consensus_gym.values import Array

_START = re.compile(r"^[ \t]*[#%] *name: *(\S+)[ \t]*\n[ \t]*[#%] *type: *(.*)", re.MULTILINE)
_COMMENTS = re.compile(r"(?:\s*+[#%].*+)*+")
_KEYWORD = re.compile(r"^[ \t]*[#%] *(\w+): *([0-9]{1,18})[ \t]*$", re.MULTILINE)
_COMMENT = re.compile(r"[#%].*")
# The precision and the scope of a variable do not change how it is written.
_QUALIFIER = re.compile(r"\b(?:global|float|u?int[0-9]+) |bool (?=matrix)")


def is_octave(text: str) -> bool:
    """Whether the comments at the top name a variable and its type."""
    top = _COMMENTS.match(text[:20_000])
    return bool(top and _START.search(top[0]))


def parse_octave(text: str) -> dict[str, Any]:
    """Every variable, with a struct's fields as "name.field". What is not real numbers is None."""
    check_count(text.count("name:"))
    parts = _START.split(text)[1:]
    blocks = map(_Block.of, parts[::3], parts[1::3], parts[2::3])
    variables: dict[str, Any] = {}
    for block in blocks:
        for name, value in _flatten(block, blocks, 1):
            if name in variables:
                raise ScenarioError(f"Two variables are named {name!r:.60}. Keep one.")
            variables[name] = value
    return variables


@dataclass
class _Block:
    """One variable: its keywords, such as "# rows: 4", and the lines of values below them."""

    name: str
    kind: str
    keywords: dict[str, int]
    body: str

    @classmethod
    def of(cls, name: str, kind: str, text: str) -> "_Block":
        keywords = {key: int(value) for key, value in _KEYWORD.findall(text)}
        return cls(name, _QUALIFIER.sub("", kind.strip()), keywords, _COMMENT.sub("", text))

    def numbers(self) -> Array:
        return np.array(re.sub(r"\bNA\b", "NaN", self.body).split(), dtype=np.float64)

    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keywords:
            return tuple(map(int, self.body.split(None, 32)[: min(self.keywords["ndims"], 32)]))
        return self.keywords["rows"], self.keywords["columns"]

    def members(self) -> int:
        """How many of the following blocks are its fields or cells."""
        if self.kind == "cell":
            return math.prod(self.shape())
        return 0 if "string" in self.kind else self.keywords.get("length", 0)

    def value(self) -> Any:
        if self.kind in ("scalar", "bool"):
            return self.numbers().reshape(1, 1)
        if self.kind == "matrix":
            listed = self.keywords.get("ndims", 0)  # Then its sizes come first, then its columns.
            return self.numbers()[listed:].reshape(self.shape(), order="F" if listed else "C")
        if self.kind == "diagonal matrix":
            rows, columns = self.shape()
            check_size(8 * rows * columns)
            matrix = np.zeros((rows, columns))
            np.fill_diagonal(matrix, self.numbers().reshape(min(rows, columns)))
            return matrix
        if self.kind == "sparse matrix":
            entries = self.numbers().reshape(self.keywords["nnz"], 3)
            places = entries[:, :2] - 1
            if not ((places >= 0) & (places < self.shape()) & (places == places.round())).all():
                raise ValueError("an entry lies outside the matrix")
            return coo_array((entries[:, 2], tuple(places.T.astype(np.int64))), self.shape())
        return None


def _flatten(block: _Block, rest: Iterator[_Block], depth: int) -> list[tuple[str, Any]]:
    check_depth(depth)
    try:
        count, value = block.members(), block.value()
        members = [_flatten(next(rest), rest, depth + 1) for _ in range(count)]
    except ScenarioError:
        raise
    except (KeyError, ValueError, StopIteration):
        raise ScenarioError(
            f"The Octave variable {block.name!r:.60} does not hold the numbers that its header "
            "declares. Check that the file is complete, or save it again."
        ) from None
    if block.kind != "scalar struct":
        return [(block.name, value)]
    return [(f"{block.name}.{name}", field) for member in members for name, field in member]
