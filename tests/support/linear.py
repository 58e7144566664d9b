"""Random sampled loops without a limit, and their worst signals."""

import math
from types import SimpleNamespace

import numpy as np
from scipy.linalg import expm, solve_discrete_are

import consensus_gym as cg

PIECES = 3  # of a step, in each of which a signal is constant
RATE = 0.7  # of a fading threshold


def held(A, B, dt):
    n = len(A)
    step = expm(np.block([[A, B], [np.zeros((B.shape[1], n + B.shape[1]))]]) * dt)
    return step[:n, :n], step[:n, n:]


def random_case(seed, faulty=False, sensing=False):
    """A plant, a network, signals' bounds and a gain, with each feature on or off by chance.

    `sensing` adds follow, sensors and, on sound links, messages to those features.
    """
    rng = np.random.default_rng(seed)
    N, n = rng.integers(2, 5), rng.integers(1, 4)
    p, flip = rng.integers(1, min(n, 2) + 1), lambda: rng.random() < 0.5
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, p))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0, 0.3)) * np.eye(n)
    links = rng.uniform(0.5, 1.5, (N, N)) * (np.eye(N, k=-1) + (rng.random((N, N)) < 0.3))
    np.fill_diagonal(links, 0)
    links = links if flip() else np.maximum(links, links.T)
    first = np.arange(N)[:, None] % 2 == 0
    pinning = rng.uniform(0.5, 2, N) * (rng.random(N) < np.r_[1, [0.3] * (N - 1)]) * flip()
    case = SimpleNamespace(A=A, B=B, N=N, n=n, p=p, dt=rng.choice([0.05, 0.2]), pinning=pinning)
    case.graphs = [links * first, links * ~first] if N > 2 and flip() else [links]
    case.dwell, case.delay, case.cancel = rng.integers(1, 3), rng.integers(3), rng.random() * flip()
    case.force, case.band = rng.uniform(0.2, 1, 2)
    case.upsilon, case.gamma = 0.2 * flip(), 0.5 * pinning.any()
    case.offsets = rng.normal(size=(N, n)) * flip()
    case.own = rng.uniform(0.7, 1.3, N) if flip() else np.ones(N)  # B_i = own_i·B
    case.low = rng.uniform(0.8, 1.1, N) if flip() else np.ones(N)
    case.high = case.low + 0.2 * flip()
    case.loss, case.noise, case.keep = 0.0, 0.0, False
    if faulty:
        case.loss, case.noise, case.keep = rng.uniform(0.1, 0.5), 0.3 * flip(), bool(flip())
    case.own /= case.own.mean()
    Phi, G = held(A, B, case.dt)
    X = solve_discrete_are(Phi, G, np.eye(n), np.eye(p))
    case.gain = -0.4 * np.linalg.solve(np.eye(p) + G.T @ X @ G, G.T @ X @ Phi)
    case.middle = case.offsets + rng.normal(size=(N, n))
    case.half = rng.uniform(0, 1, (N, n))
    case.leader_half = rng.uniform(0, 1, n) * pinning.any()
    case.follow = case.threshold = case.fading = case.error = case.sensor_noise = 0.0
    case.C = None
    if sensing:
        case.follow = rng.uniform(0.1, 0.4) * (rng.random() < 0.7)
        if not faulty and rng.random() < 0.7:
            case.threshold = rng.uniform(0, 0.1)
            case.fading = rng.uniform(0, 2) * flip()
        if rng.random() < 0.7:
            case.C = rng.normal(size=(rng.integers(1, n + 1), n))
            case.error = rng.uniform(0, 0.03)
            case.sensor_noise = 0.03 * faulty
            case.estimator_gain = kalman_gain(Phi, G, case.C, len(case.C) >= p and flip())
    return case


def kalman_gain(Phi, G, C, with_force):
    n, p = G.shape
    if with_force:
        Phi = np.block([[Phi, G], [np.zeros((p, n)), np.eye(p)]])
        C = np.hstack([C, np.zeros((len(C), p))])
    P = solve_discrete_are(Phi.T, C.T, np.eye(len(Phi)), np.eye(len(C)))
    return np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P).T


def scenario_of(case, **changes):
    graphs = [cg.Graph.from_adjacency(a, directed=True, convention="paper") for a in case.graphs]
    pinned = {i: weight for i, weight in enumerate(case.pinning) if weight}
    sampled = {key: getattr(case, key) for key in ("gain", "cancel", "force", "band", "follow")}
    sensors = messages = None
    if case.C is not None:
        errors = {"error": case.error, "noise": case.sensor_noise}
        sensors = {"C": case.C, "gain": case.estimator_gain} | errors
    if case.threshold:
        messages = {"threshold": case.threshold, "fading": case.fading, "rate": RATE}
    leader = {"pinned": pinned, "state": cg.Uniform(-case.leader_half, case.leader_half)}
    links = {"loss": case.loss, "noise": case.noise, "keep": case.keep}
    scenario = cg.Scenario(
        [(case.A, own * case.B) for own in case.own],
        cg.Switching(graphs, case.dwell * case.dt) if len(graphs) > 1 else graphs[0],
        leader=leader if pinned else None,
        initial=cg.Uniform(case.middle - case.half, case.middle + case.half),
        sensors=sensors,
        messages=messages,
        offsets=case.offsets,
        input_gain=cg.Uniform(case.low, case.high),
        links=links | {"delay": case.delay * case.dt},
        protocol={"d": case.force, "gamma": case.gamma, "upsilon": case.upsilon},
        sampled=sampled | {"reserve": 1.0},
        dt=case.dt,
        duration=120 * case.dt,
        action_limit=1e3,
        target=1.0,
    )
    return scenario.replace(**changes) if changes else scenario


def shapes(case):
    """The shape of each kind of signal in one step, and the bound on its length.

    They are f_i, ω_i, u_0, the policy's part of u_i, and the errors of the next step's readings
    and messages.
    """
    N, n, p = case.N, case.n, case.p
    readings = (1, 1, 1) if case.C is None else (N, len(case.C), 1)
    messages = (1, N + 1, n + p) if case.threshold else (1, 1, n + p)
    kinds = [(PIECES, N, p), (PIECES, N, n), (PIECES, 1, p), (1, N, p), readings, messages]
    return kinds, (case.force, case.upsilon, case.gamma, case.band, case.error, case.threshold)


def play(case, signals, g, start=0.0, rng=None, offsets=None, middle=None, first_reading=0.0):
    """err and b, each (steps, runs, N, ·). Signals are (steps, runs, …). No rng: the mean loop.

    The nodes begin at their offsets plus `start`, and the estimators expect them at `middle`.
    """
    f, omega, u0, policy, misread, stale = signals
    N, n, p, runs = case.N, case.n, case.p, f.shape[1]
    Phi, G = held(case.A, case.B, case.dt)
    fine, push = held(case.A, np.eye(n), case.dt / PIECES)
    L = np.linalg.pinv(G)
    h = case.offsets if offsets is None else offsets
    shift = 0.0 if case.pinning.any() else h.mean(axis=0)
    h = np.vstack([h - shift, np.zeros(n)])
    x = np.zeros((runs, N + 1, n)) + h + start
    known = x.copy()
    if case.C is not None:
        middle = (case.middle if middle is None else middle) - shift
        unexpected = (x[:, :N] - middle) @ case.C.T + first_reading
        known[:, :N] = middle + unexpected @ np.linalg.pinv(case.C).T
    strongest = np.c_[np.max(case.graphs, axis=0), case.pinning]
    shares = strongest / (strongest.sum(axis=1, keepdims=True) + 1e-300)
    felt = np.zeros((runs, N, p))
    message = np.concatenate([known - h, np.zeros((runs, N + 1, p))], axis=2)
    last = np.zeros((runs, N, N + 1, n + p))
    kept = np.r_[[case.keep] * n, [True] * p]
    sent, errors, wanted = [], [], []
    for k in range(len(f)):
        y = x - h
        errors.append(y[:, :N] - (y[:, N:] if case.pinning.any() else y[:, :N].mean(1)[:, None]))
        sent = [*sent, message][-case.delay - 1 :]
        weights = np.c_[case.graphs[k // case.dwell % len(case.graphs)], case.pinning]
        fresh = np.repeat(sent[0][:, None], N, axis=1)
        arrived = 1 - case.loss
        if rng:
            fresh += case.noise * rng.normal(size=fresh.shape)
            arrived = rng.random((*fresh.shape[:3], 1)) > case.loss
        fresh[..., :n] = sent[0][:, :N, None, :n] - fresh[..., :n]
        given = arrived * fresh + (1 - arrived) * last * kept
        last = np.where(weights[..., None] > 0, given, last)
        b = np.einsum("ij,rijn->rin", weights, given[..., :n]) @ case.gain.T - case.cancel * felt
        b += case.follow * np.einsum("ij,rijp->rip", shares, last[..., n:])
        wanted.append(b)
        u = b + policy[k, :, 0]
        for piece in range(PIECES):
            pushed = case.own[:, None] * (g[:, None] * u + f[k, :, piece]) @ case.B.T
            rates = np.concatenate([pushed + omega[k, :, piece], u0[k, :, piece] @ case.B.T], 1)
            x = x @ fine.T + rates @ push.T
        moved = x - h - y @ Phi.T
        if case.C is None:
            felt = (moved[:, :N] - u @ G.T) @ L.T
            known = x
        else:
            expected = known[:, :N] @ Phi.T + (u + felt) @ G.T
            v = misread[k, ..., 0]
            if rng:
                v = v + case.sensor_noise * rng.normal(size=v.shape)
            correction = ((x[:, :N] - expected) @ case.C.T + v) @ case.estimator_gain.T
            known = np.concatenate([expected + correction[..., :n], x[:, N:]], axis=1)
            if len(case.estimator_gain) > n:
                felt = felt + correction[..., n:]
        pushes = np.concatenate([u + felt, moved[:, N:] @ L.T], axis=1)
        message = np.concatenate([known - h, pushes], axis=2) + stale[k, :, 0]
    return np.array(errors), np.array(wanted)


def impulses(case, g, steps):
    """For each kind of signal: err and b, (steps, period, *shape, outputs), for a unit of it at
    each step of the first period."""
    period = len(case.graphs) * case.dwell
    kinds = shapes(case)[0]
    still = 0 * case.offsets
    for kind, shape in enumerate(kinds):
        runs = period * math.prod(shape)
        signals = [np.zeros((steps, runs, *each)) for each in kinds]
        signals[kind][:period] = np.eye(runs).reshape(runs, period, *shape).swapaxes(0, 1)
        played = play(case, signals, g, offsets=still, middle=still)
        yield [out.reshape(steps, period, *shape, -1) for out in played]


def at_step(impulse, k):
    """From `impulses`: the output at step k for a unit at each step up to k."""
    j = np.arange(k + 1)
    place = j % impulse.shape[1]
    return impulse[k - j + place, place]


def responses(case, g, steps):
    """For each kind of signal, err and b at the last step, for a unit of it at each step."""
    for pair in impulses(case, g, steps):
        yield [at_step(out, steps - 1) for out in pair]


def along(parts, direction, sizes):
    """The signals that push furthest along a direction of the output."""
    pulls = [part @ direction for part in parts]
    lengths = [np.linalg.norm(pull, axis=-1, keepdims=True) + 1e-300 for pull in pulls]
    return [size * pull / length for pull, length, size in zip(pulls, lengths, sizes, strict=True)]


def worst_signals(case, g, steps):
    """Those with the largest last error, and those with the largest last b_i."""
    (errors, inputs), sizes = zip(*responses(case, g, steps), strict=True), shapes(case)[1]

    def effect(parts, signals):
        return sum(np.tensordot(z, part, 4) for z, part in zip(signals, parts, strict=True))

    direction = np.random.default_rng(0).normal(size=case.N * case.n)
    for _ in range(15):
        direction = effect(errors, along(errors, direction, sizes))
    rows = [along(inputs, row, sizes) for row in np.eye(case.N * case.p)]
    hardest = max(rows, key=lambda signals: effect(inputs, signals).max())
    return along(errors, direction, sizes), hardest
