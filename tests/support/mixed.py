"""Seeded scenarios that mix sensors, messages and follow with every kind of network."""

import numpy as np
from support.cases import random_case, random_edges
from support.model import Model


def mixed_case(seed, duration=1.6):
    """A table with at least one of the three. Its estimator's gain may be left to the design."""
    rng = np.random.default_rng([seed, 1])
    kinds = {key: bool(rng.random() < 0.55) for key in ("leader", "offsets", "disturbed")}
    table = random_case(seed, inputs=int(rng.integers(1, 3)), duration=duration, **kinds)
    n, p = table["plant"]["B"].shape
    start = table["initial"]["states"]
    high = start + rng.uniform(0, 0.5, start.shape)
    table["initial"] = {"states": {"low": start - 0.3, "high": high}}
    table["graph"] = _graph(rng)
    if kinds["leader"]:
        table["leader"]["pinned"] = {0: 0.6, 2: 1.7}
    table["links"] = _some(rng, loss=0.3, noise=0.03, keep=True, stamped=True)
    table["links"]["delay"] = 0.1 * int(rng.choice([0, 0, 1, 3]))
    table |= _some(rng, input_gain={"low": 0.8, "high": 1.3}, input_limit=2.0)
    table["sampled"] = {"gain": Model(table).K / 3, "cancel": 0.7, "band": 0.3, "reserve": 0.2}
    # Each of the seven mixtures in turn.
    mixture = seed % 7 + 1
    if mixture & 1:
        table["messages"] = _messages(rng)
    if mixture & 2:
        table["sensors"] = _sensors(rng, n, p)
    if mixture & 4:
        table["sampled"]["follow"] = float(rng.uniform(0.2, 0.8))
    return table


def _some(rng, **options):
    return {key: value for key, value in options.items() if rng.random() < 0.45}


def _graph(rng):
    edges = random_edges(rng, 4)
    graph = {"agents": 4, "directed": bool(rng.random() < 0.4)}
    if rng.random() < 0.5:
        return graph | {"edges": edges}
    # The last graph has the first one's link at another weight.
    heavier = [[*edges[0][:2], 2.5]]
    parts = [edges[:2], edges[2:], heavier][: rng.integers(2, 4)]
    dwell = 0.1 * int(rng.integers(1, 5))
    return graph | {"dwell": dwell, "sequence": [{"edges": part} for part in parts]}


def _messages(rng):
    rule = _some(rng, fading=0.6, rate=2.5, relative=0.1, predict=False, price=0.05, chosen=True)
    return rule | {"threshold": float(rng.uniform(0.1, 0.6))}


def _sensors(rng, n, p):
    sizes = _some(rng, error=0.02, noise=rng.uniform(0.005, 0.02, n - 1))
    kind = rng.integers(3)
    if kind == 0:
        return sizes | {"measured": list(range(1, n))}
    if kind == 1:
        return sizes | {"C": np.eye(n)[1:] + rng.uniform(-0.2, 0.2, (n - 1, n))}
    # A stated gain, which estimates the force only if it has the rows for it.
    rows = n + p * int(rng.integers(2))
    return {"error": 0.02, "gain": 0.6 * np.eye(rows, n) + rng.uniform(0, 0.1, (rows, n))}
