"""The same tasks as one would write them without this library, as fast as their tools allow."""

import numba
import numpy as np
from scipy.integrate import odeint, solve_ivp

import consensus_gym as cg

RING = 2 * np.eye(6) - np.roll(np.eye(6), 1, 0) - np.roll(np.eye(6), -1, 0)
DT, INPUT_GAIN, ACTION_LIMIT, EFFORT_WEIGHT = 0.05, 0.4, 20.0, 0.01
A, B = np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([0.0, INPUT_GAIN])


def matrix_step(xp, x, springs, actions):
    """One RK4 step of MassSpring-v0 with its cost, for any A and B, on states (envs, 6, 2)."""
    u = ACTION_LIMIT * xp.clip(actions, -1, 1)

    def rates(x):
        err = x - xp.einsum("eik->ek", x)[:, None] / 6
        dx = (x.reshape(-1, 2) @ A.T).reshape(x.shape) + (u - springs * x[..., 0])[..., None] * B
        return dx, xp.einsum("eik,eik->e", err, err)

    k1 = rates(x)
    k2 = rates(x + DT / 2 * k1[0])
    k3 = rates(x + DT / 2 * k2[0])
    k4 = rates(x + DT * k3[0])
    dx, cost = _combine(k1, k2, k3, k4)
    x = x + dx
    reward = -(cost + EFFORT_WEIGHT * DT * xp.einsum("ei,ei->e", u, u)) / 6
    norms = xp.sqrt(xp.einsum("eik,eik->ei", x, x))[..., None]
    seen = xp.concatenate([RING @ x, norms, xp.full_like(norms, 2.0)], axis=-1)
    return x, seen.reshape(len(u), -1).astype(np.float32), reward


def _combine(*stages):
    return [DT / 6 * (a + 2 * (b + c) + d) for a, b, c, d in zip(*stages, strict=True)]


def tailored_step(xp, state, springs, actions):
    """The same, written out for this plant alone, on positions and velocities (envs, 6)."""
    position, velocity = state
    u = ACTION_LIMIT * xp.clip(actions, -1, 1)
    centring = np.eye(6) - 1 / 6

    def rates(y, v):
        err = xp.square(y @ centring) + xp.square(v @ centring)
        return v, INPUT_GAIN * (u - springs * y), err

    k1 = rates(position, velocity)
    k2 = rates(position + DT / 2 * k1[0], velocity + DT / 2 * k1[1])
    k3 = rates(position + DT / 2 * k2[0], velocity + DT / 2 * k2[1])
    k4 = rates(position + DT * k3[0], velocity + DT * k3[1])
    dy, dv, cost = _combine(k1, k2, k3, k4)
    position, velocity = position + dy, velocity + dv
    reward = -(cost + EFFORT_WEIGHT * DT * u * u) @ np.full(6, 1 / 6)
    norms = xp.sqrt(position * position + velocity * velocity)
    seen = xp.stack([position @ RING, velocity @ RING, norms, xp.full_like(norms, 2.0)], axis=-1)
    return (position, velocity), seen.reshape(len(u), -1).astype(np.float32), reward


def adaptive_rates(y, t, A, B, K, H, pins, linear, saturation, tau, leak, kappa):
    """The adaptive loop of either example, in NumPy. Node 6 is the leader, if any is pinned."""
    n = len(A)
    x, d, e = y[: 7 * n].reshape(7, n), y[7 * n : 7 * n + 6], y[7 * n + 6 :]
    z = x @ K
    w = H @ z[:6] - pins * z[6]
    size, norm = np.abs(w), np.sqrt((x[:6] * x[:6]).sum(axis=1))
    R = d + e * norm
    drive = linear * x[:, 0] + saturation * np.minimum(np.maximum(x[:, 0], -1.0), 1.0)
    drive[:6] += (d + R * R / np.maximum(R * size, kappa)) * w
    dx = x @ A.T + np.outer(drive, B)
    d_rate, e_rate = tau * (w * w + size - leak * d), tau * (size * norm - leak * e)
    return np.concatenate((dx.ravel(), d_rate, e_rate))


@numba.njit(error_model="numpy")
def compiled_rates(y, t, A, B, K, H, pins, linear, saturation, tau, leak, kappa):
    """The same in plain loops, which is Numba's fast form."""
    n, out, z = len(A), np.empty_like(y), np.zeros(7)
    for i in range(7):
        for k in range(n):
            z[i] += K[k] * y[i * n + k]
    for i in range(7):
        drive = linear[i] * y[i * n] + saturation[i] * min(max(y[i * n], -1.0), 1.0)
        if i < 6:
            w, norm, d, e = -pins[i] * z[6], 0.0, y[7 * n + i], y[7 * n + 6 + i]
            for j in range(6):
                w += H[i, j] * z[j]
            for k in range(n):
                norm += y[i * n + k] ** 2
            R = d + e * np.sqrt(norm)
            drive += (d + R * R / max(R * abs(w), kappa)) * w
            out[7 * n + i] = tau * (w * w + abs(w) - leak * d)
            out[7 * n + 6 + i] = tau * (abs(w) * np.sqrt(norm) - leak * e)
        for r in range(n):
            out[i * n + r] = B[r] * drive
            for k in range(n):
                out[i * n + r] += A[r, k] * y[i * n + k]
    return out


class Example:
    """An episode of one of the paper's examples, with values drawn here so that both sides know."""

    def __init__(self, preset, seed):
        base, rng = cg.load_scenario(preset), np.random.default_rng(seed)
        n, first = base.plant.n, np.eye(base.plant.n)[0]
        linear, saturation, pins, x = np.zeros(7), np.zeros(7), np.zeros(6), np.zeros((7, n))
        x[:6] = rng.uniform(*base.initial_range)
        if base.leader is None:
            linear[:6] = rng.uniform(-5, -0.5, 6)
        else:
            linear[:6], inner = rng.uniform(-6.75, 47.25, (2, 6))
            saturation[:] = *(inner - linear[:6]), 5.25
            pins[0], x[6] = 1.0, base.leader.state
        terms = [cg.Linear(np.outer(linear[:6], first))]
        if base.leader is not None:
            terms = [cg.Deadzone(terms[0].gain), cg.Saturation(np.outer(inner, first))]
        self.scenario = base.replace(initial=x[:6], uncertainty=terms)
        A, B, K = base.plant.A.copy(), base.plant.B[:, 0].copy(), cg.certify(base).K[0].copy()
        law = (base.protocol.tau, base.protocol.phi, base.protocol.kappa)
        self.arguments = (A, B, K, RING + np.diag(pins), pins, linear, saturation, *law)
        self.start, self.n = np.concatenate([x.ravel(), np.zeros(12)]), n
        self.times = np.arange(base.steps + 1) * base.dt

    def lsoda(self):
        def rates(t, y):
            return adaptive_rates(y, t, *self.arguments)

        span = (0.0, self.times[-1])
        solution = solve_ivp(rates, span, self.start, "LSODA", self.times, rtol=1e-6, atol=1e-8)
        return self._states(solution.y.T)

    def odeint(self, rtol=1e-6):
        tolerances = {"rtol": rtol, "atol": rtol / 100, "mxstep": 10**6}
        y = odeint(compiled_rates, self.start, self.times, self.arguments, **tolerances)
        return self._states(y)

    def _states(self, y):
        return y[:, : 6 * self.n].reshape(-1, 6, self.n)
