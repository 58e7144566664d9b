"""A vector for each node or link, stored so that XLA computes quickly with them.

A batch of arrays (rows, 2) is slow: its inner loops have two turns, and every zero of A and B is
multiplied. So a short vector is one array for each entry, and a matrix times it is written out.
That would take long to compile for a long vector, which stays one array.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

SHORT = 3  # entries
FEW = 32  # nodes, up to which a sum over nodes or links is fastest as a dense product
_EXACT = "highest"  # By default a GPU or TPU would multiply matrices with fewer digits.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vectors:
    """`parts` is an array (rows,) for each entry, or else one array (entries, rows)."""

    parts: tuple[Array, ...]

    @classmethod
    def of(cls, array: Any) -> "Vectors":
        """From an array (rows, entries)."""
        short = array.shape[1] <= SHORT
        return cls(jnp.unstack(jnp.asarray(array), axis=1) if short else (array.T,))

    @property
    def short(self) -> bool:
        return self.parts[0].ndim == 1

    @property
    def array(self) -> Array:
        """As an array (rows, entries)."""
        return jnp.stack(self.parts, axis=1) if self.short else self.parts[0].T

    def map(self, function: Callable[..., Array], *others: "Vectors") -> "Vectors":
        """Apply a function to each entry's values, which lie along the last axis."""
        return Vectors(tuple(map(function, self.parts, *(other.parts for other in others))))

    def __getitem__(self, rows: Any) -> "Vectors":
        return self.map(lambda values: values[..., rows])

    def __add__(self, other: "Vectors") -> "Vectors":
        return self.map(operator.add, other)

    def __sub__(self, other: "Vectors") -> "Vectors":
        return self.map(operator.sub, other)

    def __mul__(self, factor: Any) -> "Vectors":
        """Times one number, or one for each row."""
        return self.map(lambda values: values * factor)

    def zeros(self) -> "Vectors":
        return self.map(jnp.zeros_like)

    def above(self, other: "Vectors") -> "Vectors":
        """These rows, and then the other's."""
        return self.map(lambda *both: jnp.concatenate(both, axis=-1), other)

    def dot(self, other: "Vectors") -> Array:
        """The inner product in each row."""
        terms = self.map(operator.mul, other).parts
        return reduce(operator.add, terms) if self.short else terms[0].sum(axis=0)

    def largest(self) -> Array:
        """The largest magnitude in each row."""
        sizes = self.map(jnp.abs).parts
        return reduce(jnp.maximum, sizes) if self.short else sizes[0].max(axis=0)

    def length(self) -> Array:
        """The norm of each row."""
        return root(self.dot(self))


@jax.custom_jvp
def root(squares: Array) -> Array:
    """The square root. Its derivatives at zero are zero, and not NaN."""
    return jnp.sqrt(squares)


root.defjvps(lambda change, value, _: change * (0.5 / jnp.where(value > 0, value, jnp.inf)))


@jax.custom_jvp
def moving_with(value: Array, guide: Array) -> Array:
    """`value`, with the derivatives of `guide`."""
    return value


moving_with.defjvp(lambda both, changes: (moving_with(*both), changes[1]))


def mix(matrix: Any, values: Array) -> Array:
    """A NumPy matrix times the values along the last axis."""
    return jnp.matmul(values, matrix.T, precision=_EXACT)


def total(values: Array) -> Array:
    """The sum of one value for each agent."""
    return mix(np.ones(len(values)), values) if len(values) <= FEW else values.sum()


def times(*pairs: Any) -> Vectors:
    """M v in each row, or M v + N w for `times(M, v, N, w)`. A matrix may differ in each row."""
    matrices, vectors = pairs[::2], pairs[1::2]
    if max(max(M.shape[-2:]) for M in matrices) > SHORT:
        whole = partial(jnp.einsum, "...ij,...j->...i", precision=_EXACT)
        return Vectors.of(reduce(operator.add, map(whole, matrices, (v.array for v in vectors))))
    entries = []
    for i in range(matrices[0].shape[-2]):
        factors = [M[..., i, j] for M in matrices for j in range(M.shape[-1])]
        terms = zip(factors, (part for v in vectors for part in v.parts), strict=True)
        used = [part * m for m, part in terms if isinstance(m, Array) or m.any()]
        entries.append(reduce(operator.add, used or [jnp.zeros_like(vectors[0].parts[0])]))
    return Vectors(tuple(entries))
