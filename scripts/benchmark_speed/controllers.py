"""The rows on the shields and on a user's law, beside SciPy on the same episode of Example 1."""

import runpy
from functools import partial
from pathlib import Path

import numpy as np
import peers
from scipy.integrate import solve_ivp
from timing import Row, duration, race

import consensus_gym as cg

TOLERANCES = {"rtol": 1e-6, "atol": 1e-8}
EPISODES = range(3)


def _gap(ours, theirs):
    gap = max(np.abs(a - b).max() / np.abs(b).max() for a, b in zip(ours, theirs, strict=True))
    assert gap < 1e-3, f"The peer does another task: its states differ by {gap:.1e}."


def _compare(work, ours, rivals):
    """Each contender gives an example's states. `rivals` has, by name, the ways to try."""
    examples = [peers.Example("MassSpring-v0", seed) for seed in EPISODES]

    def everywhere(solve):
        return [solve(example) for example in examples]

    states = everywhere(ours)
    for name, ways in rivals.items():
        for way in ways:
            _gap(states, everywhere(way))
        own, *theirs = race(*(partial(everywhere, f) for f in (ours, *ways)), rounds=2, warm=True)
        times = [duration(seconds / len(examples)) for seconds in (own, min(theirs))]
        yield Row(work, times[0], name, times[1], min(theirs) / own)


def _shielded(budget, policy, example):
    """The shield of docs/theory/shields.md in NumPy, with LSODA begun anew at each action."""
    A, B, K, H, _, springs, *_ = example.arguments
    proof, x, dt = cg.certify(example.scenario), example.start[:12].reshape(6, 2), peers.DT
    c, kappa, e = proof.c, proof.kappa, -springs[:6]

    def rates(t, y, v):
        x, E = y[:12].reshape(6, 2), y[12:]
        w, f = H @ x @ K, springs[:6] * x[:, 0]
        share = c * w * w - kappa / 4
        b = share + e * np.sqrt((x * x).sum(axis=1)) * np.abs(w) - E / dt
        u = v + np.maximum(b - w * v, 0.0) * w / np.maximum(w * w, 1e-300)
        account = budget * (w * (u + f) - share - proof.rate * E)
        return np.concatenate([(x @ A.T + np.outer(u + f, B)).ravel(), account])

    credit = budget * 4 * np.sum(H @ x @ np.linalg.inv(proof.P) * (H @ x), axis=1) / (4 * 2)
    path, memory = [np.concatenate([x.ravel(), credit])], None
    for t in example.times[:-1]:
        x = path[-1][:12].reshape(6, 2)
        seen = np.column_stack([H @ x, np.linalg.norm(x, axis=1), np.full(6, 2.0)])
        action, memory = policy.predict(seen.astype(np.float32), memory)
        v = peers.ACTION_LIMIT * action[:, 0].astype(float)
        step = solve_ivp(rates, (t, t + dt), path[-1], "LSODA", args=(v,), **TOLERANCES)
        path.append(step.y[:, -1])
    return np.array(path)[:, :12].reshape(-1, 6, 2)


def shields():
    policy = cg.make_policy("ppo", "MassSpring-v0")
    for control in ("shielded", "shielded-budget"):
        yield from _compare(
            f"`simulate`, `ppo` under `{control}`",
            lambda example, mode=control: cg.simulate(example.scenario, "ppo", control=mode).x,
            {"`solve_ivp` on NumPy": [partial(_shielded, control != "shielded", policy)]},
        )
    modes = ("shielded", "shielded-budget", "direct")
    plain, *others = race(
        *(partial(cg.evaluate, "MassSpring-v0", "ppo", control=m) for m in modes), rounds=3
    )
    for mode, seconds in zip(modes[1:], others, strict=True):
        work = f"`evaluate`, 100 episodes of `ppo` under `{mode}`"
        yield Row(work, duration(seconds), "under `shielded`", duration(plain), plain / seconds)


def _with_the_same_functions(law, method, example):
    """What a user would write around `agent` and `link`: a loop over agents and neighbours."""
    A, B, _, _, _, springs, *_ = example.arguments
    sizes = np.cumsum([12, 6 * law.states])

    def rates(t, y):
        x, z, q = np.split(y, sizes)
        x, z, q = x.reshape(6, 2), z.reshape(6, law.states), q.reshape(6, 2, law.link_states)
        u, z_rates, q_rates, sums = np.empty(6), np.empty_like(z), np.empty_like(q), peers.RING @ x
        for i in range(6):
            m = sums[i] if law.link is None else 0.0
            for k, j in enumerate((i - 1, (i + 1) % 6) if law.link else ()):
                message, q_rates[i, k] = law.link(x[i] - x[j], z[i] - z[j], q[i, k], 1.0, t)
                m = m + message
            result = law.agent(m, x[i], z[i], t)
            u[i : i + 1], z_rates[i] = result if law.states else (result, 0.0)
        moved = x @ A.T + np.outer(u + springs[:6] * x[:, 0], B)
        return np.concatenate([moved, z_rates, q_rates], axis=None)

    own = [law.first_states(6), np.tile(law.first_link_states(), 12)]
    start, span = np.concatenate([example.start[:12], *own], axis=None), example.times[[0, -1]]
    return (
        solve_ivp(rates, span, start, method, example.times, **TOLERANCES)
        .y[:12]
        .T.reshape(-1, 6, 2)
    )


def laws():
    for name in ("pi", "edge_weights", "adaptive"):
        law = runpy.run_path(str(Path(__file__).parents[1] / f"law_{name}.py"))["law"]
        methods = ("LSODA",) if name == "adaptive" else ("LSODA", "RK45")
        ways = [partial(_with_the_same_functions, law, method) for method in methods]
        rivals = {"`solve_ivp` on the same functions": ways}
        if name == "adaptive":
            rivals["`solve_ivp` on NumPy for all agents at once"] = [peers.Example.lsoda]
        yield from _compare(
            f"`simulate`, the `Law` of `law_{name}.py`",
            lambda example, law=law: cg.simulate(example.scenario, law).x,
            rivals,
        )
