"""Split the agents' own plants into one nominal plant and what each agent adds to it.

With A_i = A + B M_i and B_i = b_i B, an agent that moves by A_i x + B_i v moves by

    A x + B m,        m = b_i v + M_i x,

which is the model of the theorems. What fits neither equation is left as dA_i x + dB_i m.
"""

from typing import NamedTuple

import numpy as np

from consensus_gym.values import Array, frozen

ROUND_OFF = 1e-12
EPS = float(np.finfo(np.float64).eps)
LEAST_GAIN = 1e-9


class Mismatch(NamedTuple):
    """The entry of an agent's A or B that is furthest from matching, and its value if it did."""

    agent: int
    matrix: str
    row: int
    column: int
    value: float
    matching: float


class Split(NamedTuple):
    """The nominal A and B; b_i, shape (N,); M_i, (N, p, n); and (dA, dB), if anything is left."""

    A: Array
    B: Array
    gains: Array
    matched: Array
    unmatched: tuple[Array, Array] | None
    mismatch: Mismatch | None

    @property
    def growth(self) -> Array:
        """‖M_i‖₂, shape (N,)."""
        return np.linalg.norm(self.matched, 2, axis=(1, 2))


def split_plants(own_A: Array, own_B: Array) -> Split:
    """Split stacks of shapes (N, n, n) and (N, n, p) around their means."""
    A, (B, gains) = _mean(own_A), _input_gains(own_B)
    b = gains[:, None, None]
    rest_B = _beyond_round_off(own_B - b * B, abs(own_B) + b * abs(B))
    # Columns of one length, so that the rank of B does not depend on the inputs' units.
    lengths = np.linalg.norm(B, axis=0)
    lengths[lengths == 0] = 1.0
    inverse = np.linalg.pinv(B / lengths, rcond=ROUND_OFF) / lengths[:, None]
    matched = inverse @ _beyond_round_off(own_A - A, abs(own_A) + abs(A))
    rest_A = _beyond_round_off(own_A - A - B @ matched, abs(own_A) + abs(A) + abs(B) @ abs(matched))
    unmatched = mismatch = None
    if rest_A.any() or rest_B.any():
        # B_i v = (b_i B + rest_B) v, and v = (m − M_i x) / b_i.
        unmatched = frozen(rest_A - rest_B @ matched / b), frozen(rest_B / b)
        mismatch = _largest("B", own_B, rest_B) if rest_B.any() else _largest("A", own_A, rest_A)
    return Split(A, B, frozen(gains), frozen(matched), unmatched, mismatch)


def _mean(stack: Array) -> Array:
    """Exact in every entry on which the agents agree."""
    return np.where((stack == stack[0]).all(axis=0), stack[0], stack.mean(axis=0))


def _input_gains(own_B: Array) -> tuple[Array, Array]:
    """B, and the b_i > 0 that brings b_i B nearest to each B_i."""
    # A reversed or dead actuator matches nothing, and must not cancel the others in the mean.
    largest = own_B[np.argmax(abs(own_B).max(axis=(1, 2)))]
    side = np.sign(np.tensordot(own_B, largest))
    B = _mean(own_B[side == (np.sign(side.sum()) or side.max())])
    unit = B / (abs(B).max() or 1.0)
    gains = np.tensordot(own_B, unit) / (np.vdot(B, unit) or 1.0)
    return B, np.where((gains < LEAST_GAIN) | (own_B == B).all(axis=(1, 2)), 1.0, gains)


def _beyond_round_off(rest: Array, size: Array) -> Array:
    """`rest`, with zero wherever it is noise in numbers of this `size`."""
    noise = ROUND_OFF * size + 4 * size.shape[1] * EPS * size.max(axis=(1, 2), keepdims=True)
    return np.where(abs(rest) > noise, rest, 0.0)


def _largest(matrix: str, own: Array, rest: Array) -> Mismatch:
    agent, row, column = at = np.unravel_index(np.argmax(abs(rest)), rest.shape)
    value, matching = float(own[at]), float(own[at] - rest[at])
    return Mismatch(int(agent), matrix, int(row), int(column), value, matching)
