"""Scenarios as plain dicts, which both the library and `support.model` read."""

from pathlib import Path

import numpy as np
from scipy.linalg import solve_continuous_are
from support.model import norms

REFERENCE = Path(__file__).parent.parent / "reference"


def riccati_P(A, B, rate=0.0):
    """A P with AP + PAᵀ − 2BBᵀ + rate·P ≺ 0."""
    (n, p), A = np.shape(B), np.asarray(A)
    P = np.linalg.inv(solve_continuous_are(A + rate / 2 * np.eye(n), B, np.eye(n), np.eye(p) / 2))
    return (P + P.T) / 2


def random_edges(rng, agents):
    """A weighted tree, and one more edge."""
    pairs = {(int(rng.integers(i)), i) for i in range(1, agents)} | {(0, agents - 1)}
    return [[i, j, float(rng.uniform(0.5, 2.0))] for i, j in sorted(pairs)]


def random_case(seed, *, inputs=1, leader=False, disturbed=False, offsets=False, rate=0.5, **top):
    """A random plant on a random graph of four agents, with bounds that its terms meet."""
    rng, N, n, p = np.random.default_rng(seed), 4, inputs + 1, inputs
    # Each input drives its own state, and the first reaches the last: no mode is nearly lost.
    A = rng.uniform(-0.4, 0.4, (n, n)) - 0.2 * np.eye(n)
    B = np.eye(n, p) + rng.uniform(-0.15, 0.15, (n, p))
    A[-1, 0] += 1.5
    gain, amplitude = rng.uniform(-0.7, 0.7, (N, p, n)), rng.uniform(-1, 1, (N, p))
    table = {
        "duration": 1.0,
        "dt": 0.1,
        "action_limit": 3.0,
        "effort_weight": 0.1,
        "plant": {"A": A, "B": B},
        "graph": {"edges": random_edges(rng, N)},
        "initial": {"states": rng.uniform(-2, 2, (N, n))},
        "uncertainty": [
            {"kind": "linear", "gain": gain},
            {"kind": "sine", "amplitude": amplitude, "frequency": rng.uniform(1, 4, N)},
        ],
        "protocol": {
            "P": riccati_P(A, B, rate),
            "kappa": 0.2,
            "d": norms(amplitude),
            "e": np.linalg.norm(gain, 2, axis=(1, 2)),
            **{key: rng.uniform(1, 3, N) for key in ("tau", "epsilon")},
            **{key: rng.uniform(0.005, 0.02, N) for key in ("phi", "psi")},
        },
    }
    if leader:
        push = rng.uniform(0.5, 1, p)
        sway = {"kind": "sine", "amplitude": push, "frequency": 2.0, "phase": 1.0}
        table["leader"] = {"pinned": [0, 2], "state": rng.uniform(-1, 1, n), "input": [sway]}
        table["protocol"]["gamma"] = float(norms(push))
    if disturbed:
        shake = rng.uniform(-0.05, 0.05, (N, n))
        table["disturbance"] = [{"kind": "sine", "amplitude": shake, "frequency": 1.5}]
        table["protocol"]["upsilon"] = norms(shake)
    if offsets:
        table["formation"] = {"offsets": rng.uniform(-1, 1, (N, n))}
    return table | top


def with_protocol(table, **changes):
    """A copy with these protocol keys changed. None removes one."""
    protocol = {k: v for k, v in (table["protocol"] | changes).items() if v is not None}
    return table | {"protocol": protocol}


def integrators(states=(1.0, -1.0), **top):
    """Two agents x' = u on one edge, with P = 1: K = −1, λ = 2, c = 1/2 and a = α = 2."""
    table = {
        "duration": 1.0,
        "dt": 0.1,
        "plant": {"A": [[0.0]], "B": [[1.0]]},
        "graph": {"edges": [[0, 1]]},
        "initial": {"states": [[x] for x in states]},
    }
    return table | top | {"protocol": {"P": [[1.0]], **top.get("protocol", {})}}


def replay(actions):
    """A policy that plays `actions` (steps, ...) in turn, whatever it sees."""
    remaining = iter(actions)
    return lambda observation: np.ravel(next(remaining))
