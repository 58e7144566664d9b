"""The paper's closed loops in plain NumPy and SciPy, sharing no code with the library.

A `Model` reads a dict laid out like a scenario file, in which every value is fixed and listed for
each agent, the graph is given by its edges, and gains and bounds are stated. Where [initial] or
`input_gain` is a range, set the model's `x0` or `g` to what the episode drew.
"""

from functools import cached_property
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm
from support.radio import Draws, Knowledge

DEFAULTS = {"kappa": 0.5, "tau": 10.0, "epsilon": 10.0, "phi": 0.05, "psi": 0.05, "credit": 4.0}
DEFAULTS |= dict.fromkeys(("d", "e", "gamma", "upsilon", "d0", "e0"), 0.0)


def norms(rows):
    return np.sqrt((rows * rows).sum(axis=-1))


def adjacency(edges, agents, directed=False):
    """a[i, j] is the weight with which i hears j."""
    a = np.zeros((agents, agents))
    for speaker, hearer, *weight in edges:
        a[hearer, speaker] = weight[0] if weight else 1.0
    return a if directed else a + a.T


def term_value(term, x, t, size):
    """One term for the agents at states x, (agents, n). The result is (agents, size)."""
    if callable(term):
        return np.array([np.ravel(term(row, t, i)) for i, row in enumerate(x)])
    kind = term["kind"]
    if "gain" in term:
        inner = np.clip(x, -1, 1)
        shaped = {"linear": x, "saturation": inner, "deadzone": x - inner}[kind]
        return (np.asarray(term["gain"]) @ shaped[..., None])[..., 0]
    if kind == "sine":
        wave = np.sin(np.multiply(term["frequency"], t) + term.get("phase", 0.0))
    elif kind == "pulse":
        since = t - np.asarray(term.get("start", 0.0))
        wave = (since >= 0) & (since % term["period"] < term["width"])
    else:
        wave = 1.0
    return np.broadcast_to(np.reshape(wave, (-1, 1)) * term["amplitude"], (len(x), size))


class Model:
    def __init__(self, table):
        self.table, graph = table, table["graph"]
        self.A, self.B = (np.array(table["plant"][key], dtype=float) for key in "AB")
        start = table["initial"]["states"]
        ends = [start["low"], start["high"]] if isinstance(start, dict) else [start]
        self.x0 = self.middle = np.mean(ends, axis=0)
        (self.N, self.n), self.p = self.x0.shape, self.B.shape[1]
        self.leader = table.get("leader")
        pinned = self.leader["pinned"] if self.leader else {}
        weights = pinned if isinstance(pinned, dict) else dict.fromkeys(pinned, 1.0)
        self.pins = np.array([weights.get(i, 0.0) for i in range(self.N)])
        self.h = np.array(table.get("formation", {}).get("offsets", 0.0)) + 0 * self.x0
        parts, directed = graph.get("sequence", [graph]), graph.get("directed", False)
        graphs = [adjacency(part["edges"], self.N, directed) for part in parts]
        self.hearing = [np.column_stack([a, self.pins]) for a in graphs]
        self.couplings = [self.coupling(a) for a in graphs]
        ideal = np.max([*graphs, *(a.T for a in graphs)], axis=0)
        self.H = self.coupling(ideal)
        self.lam, self.lam_max = np.linalg.eigvalsh(self.H)[[0 if self.leader else 1, -1]]
        given = DEFAULTS | table.get("protocol", {})
        given = {"c": 1 / self.lam, "c2": given["gamma"], "rho": None} | given
        self.par = SimpleNamespace(
            **{k: v if k == "rho" else np.array(v) for k, v in given.items()}
        )
        self.K = -self.B.T @ np.linalg.inv(given.get("P", np.eye(self.n)))
        # Holding a formation takes the input B⁺A h_i, which the static law must also beat.
        drift = (self.h if self.leader else self.h - self.h.mean(axis=0)) @ self.A.T
        holding = drift @ np.linalg.pinv(self.B).T
        self.drift_d, self.drift_upsilon = norms(holding), norms(drift - holding @ self.B.T)
        # The range of the input gains, and the values that the episode drew.
        gain = table.get("input_gain", 1.0)
        ends = (gain["low"], gain["high"]) if isinstance(gain, dict) else (gain, gain)
        self.g_low, self.g_high = (np.broadcast_to(end, self.N) for end in ends)
        self.g, self.limit = self.g_low, np.array(table.get("input_limit", np.inf))
        if "P" in given:
            self._open_account(drift)

    @cached_property
    def Phi(self):
        return expm(self.A * self.table["dt"])

    @cached_property
    def G(self):
        return quad_vec(lambda t: expm(self.A * t) @ self.B, 0, self.table["dt"])[0]

    @cached_property
    def L(self):
        return np.linalg.pinv(self.G)

    def _open_account(self, drift):
        """The constants of the shield with a budget."""
        par, A, B = self.par, self.A, self.B
        self.X = X = np.linalg.inv(par.P)
        self.B_plus = np.linalg.pinv(B.T @ X @ B, rcond=1e-12) @ B.T @ X
        self.drift, upsilon = drift, par.upsilon + self.drift_upsilon
        self.matched_upsilon = np.linalg.norm(self.B_plus, 2) * upsilon
        a = np.linalg.eigvals(X @ (2 * B @ B.T - A @ par.P - par.P @ A.T)).real.min()
        W = self.lam_max * np.sum(upsilon**2) / (2 * np.linalg.eigvalsh(par.P)[0])
        level = ((np.sqrt(W) + np.sqrt(W + a * self.N * par.kappa / 4)) / a) ** 2
        self.r = a - np.sqrt(W / level)

    def first_budgets(self):
        s = self.H @ self.error(self.x0, np.array(self.leader["state"]) if self.leader else None)
        return self.par.credit * np.sum(s @ self.X * s, axis=1) / (4 * np.diag(self.H))

    def coupling(self, a):
        return np.diag(a.sum(axis=1) + self.pins) - a

    def error(self, x, leader):
        z = x - self.h
        return z - (leader[..., None, :] if self.leader else z.mean(axis=-2, keepdims=True))

    def total(self, terms, x, t, size):
        return sum((term_value(term, x, t, size) for term in terms), np.zeros((len(x), size)))

    def rho(self, x, t):
        par = self.par
        own = term_value(par.rho, x, t, 1)[:, 0] if par.rho else par.d + par.e * norms(x)
        return own + self.drift_d

    def input(self, loop, w, x, t, d, e, v):
        """u, (N, p), under a protocol or a control mode. A budget takes the place of d."""
        return np.clip(self._demand(loop, w, x, t, d, e, v), -self.limit, self.limit)

    def _demand(self, loop, w, x, t, d, e, v):
        par, size = self.par, norms(w)
        if loop == "direct":
            return v
        if loop.startswith("shielded"):
            b = par.c * size**2 + (self.rho(x, t) + par.gamma) * size - par.kappa / 4
            if loop == "shielded-budget":
                b = b + self.matched_upsilon * size - np.maximum(d, 0.0) / self.table["dt"]
            b = b / np.where(b > 0, self.g_low, self.g_high)
            lack = np.maximum(b - (w * v).sum(axis=1), 0.0)
            return v + (lack / np.maximum(size**2, 1e-300))[:, None] * w
        if "adaptive" in loop:
            c, R = d, d if "bounded" in loop else d + e * norms(x)
            edge = R
        else:
            c, R = par.c, (self.rho(x, t) + par.c2 + self.g_high * norms(v)) * (loop != "linear")
            edge = R - par.c2 + par.gamma
        unit = R / np.maximum(size, 1e-300)
        if loop == "sliding":
            robust = unit
        elif loop.endswith("printed"):
            robust = np.where(edge * size > par.kappa, unit, R / par.kappa)
        else:
            robust = np.where(R * size > par.kappa, unit, R**2 / par.kappa)
        return v + ((c + robust) / (1.0 if "adaptive" in loop else self.g_low))[:, None] * w

    def split(self, y):
        """x, x_0, d̄, ē and the three integrals, from flat states (..., size)."""
        cuts = np.cumsum([self.N * self.n, self.n, self.N, self.N])
        x, *rest = (y[..., a:b] for a, b in pairwise([0, *cuts, None]))
        return x.reshape(*y.shape[:-1], self.N, self.n), *rest

    def rates(self, t, y, loop, H, v):
        par, table = self.par, self.table
        x, leader, d, e, _ = self.split(y)
        err = self.error(x, leader)
        w = H @ err @ self.K.T
        u, size = self.input(loop, w, x, t, d, e, v), norms(w)
        f = self.total(table.get("uncertainty", []), x, t, self.p)
        omega = self.total(table.get("disturbance", []), x, t, self.n)
        u0 = self.total((self.leader or {}).get("input", []), leader[None], t, self.p)[0]
        adapts = "adaptive" in loop
        acting = (self.g[:, None] * u + f) @ self.B.T + omega
        d_rate = adapts * par.tau * (size**2 + size - par.phi * d)
        if loop == "shielded-budget":
            work = np.sum(w * ((acting + self.drift) @ self.B_plus.T), axis=1)
            d_rate = work - self.r * d - par.c * size**2 - par.gamma * size + par.kappa / 4
        return np.concatenate(
            [
                (x @ self.A.T + acting).ravel(),
                self.A @ leader + self.B @ u0,
                d_rate,
                adapts * par.epsilon * (size * norms(x) - par.psi * e),
                np.array([np.sum(err**2), np.sum(u**2), norms(u - v).sum()]) / self.N,
            ]
        )

    def run(self, loop, actions=None, euler=None):
        """Integrate an episode under `actions` (steps, N, p); by `euler` steps a dt, if given."""
        table, par, dt = self.table, self.par, self.table["dt"]
        steps = round(table["duration"] / dt)
        dwell = round(table["graph"].get("dwell", table["duration"]) / dt)
        held = np.zeros((steps, self.N, self.p))
        if actions is not None:
            held += np.array(table["action_limit"]) * np.clip(actions, -1, 1)
        start = self.leader["state"] if self.leader else np.zeros(self.n)
        gains = [np.broadcast_to(value, self.N) for value in (par.d0, par.e0)]
        if loop == "shielded-budget":
            gains[0] = self.first_budgets()
        ys, us = [np.concatenate([self.x0.ravel(), start, *gains, np.zeros(3)])], []
        for k, v in enumerate(held):
            H = self.couplings[k // dwell % len(self.couplings)]
            x, leader, d, e, _ = self.split(ys[-1])
            us.append(self.input(loop, H @ self.error(x, leader) @ self.K.T, x, k * dt, d, e, v))
            ys.append(self._advance(ys[-1], k * dt, (loop, H, v), euler))
        x, leader, d, e, integrals = self.split(np.array(ys))
        error, effort, correction = integrals[-1]
        return SimpleNamespace(
            x=x,
            leader=leader,
            d=d,
            e=e,
            u=np.array(us),
            squared_error=np.sum(self.error(x, leader) ** 2, axis=(1, 2)),
            cost=error + table.get("effort_weight", 0.01) * effort,
            effort=effort,
            intervention=correction / table["duration"],
        )

    def run_held(self, policy, draws=None, *, shielded=False):
        """An episode in which the input is computed once in each step.

        `policy` is "sampled", one of the paper's protocols, actions (steps, N, p), or a function
        (k, `radio.Known`) -> actions (N, p). With `chosen`, an action has one more entry.
        `shielded` puts it behind the sampled shield.
        """
        table, dt = self.table, self.table["dt"]
        steps = round(table["duration"] / dt)
        limit = np.minimum(table["action_limit"], self.limit)
        is_sampled = isinstance(policy, str) and policy == "sampled"
        law = SampledLaw(table, self.N) if shielded or is_sampled else None
        knowledge = Knowledge(self, draws or Draws(), follows=bool(law and law.follow))
        act = self._actor(policy)
        start = self.leader["state"] if self.leader else np.zeros(self.n)
        ys = [np.concatenate([self.x0.ravel(), start, np.zeros(2 * self.N + 3)])]
        u, scales, rows = np.zeros((self.N, self.p)), np.ones(self.N), []
        for k in range(steps):
            x, leader, *_ = self.split(ys[-1])
            known = knowledge.sample(k, x, leader, u, scales)
            row = {"estimates": known.x, "felt": known.force, "sent": known.sent}
            row["observations"] = known.observation
            if law:
                wanted = law.wanted(known)
                b = np.clip(wanted, -limit, limit)
                row |= {"wanted": wanted, "clipped": (b != wanted).any(axis=1)}
                row["reserve"] = law.reserve
            if is_sampled:
                v = b
            else:
                action = np.clip(act(k, known), -1, 1)
                v = np.clip(table["action_limit"] * action[:, : self.p], -limit, limit)
                if action.shape[1] > self.p:
                    scales = (1 + action[:, -1]) / 2
            u = law.shield(v, b) if law else v
            rows.append(row | {"u": u, "changed": norms(u - v)})
            ys.append(self._hold(ys[-1], k * dt, u))

        run = SimpleNamespace(**{key: np.array([row[key] for row in rows]) for key in rows[0]})
        run.x, run.leader, _, _, integrals = self.split(np.array(ys))
        last_estimates, _ = knowledge.sensors.read(steps, run.x[-1], u)
        run.estimates = np.concatenate([run.estimates, [last_estimates]])
        run.errors = self.error(run.x, run.leader)
        run.sent = run.sent[:, : self.N + bool(self.leader)]
        run.closest_call = knowledge.senders.closest_call if knowledge.senders else np.inf
        error, effort, _ = integrals[-1]
        fees = table.get("messages", {}).get("price", 0.0) * run.sent[:, : self.N].sum() / self.N
        run.cost = error + table.get("effort_weight", 0.01) * effort + fees
        return run

    def _actor(self, policy):
        if isinstance(policy, str):
            return HeldProtocol(self, policy)
        return policy if callable(policy) else lambda k, known: policy[k]

    def _hold(self, y, t, u):
        """Tightly, since a small error can change who sends."""
        end = t + self.table["dt"]
        options = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-11, "first_step": end - t}
        solution = solve_ivp(self.rates, (t, end), y, args=("direct", self.H, u), **options)
        assert solution.success, solution.message
        return solution.y[:, -1]

    def _advance(self, y, t, arguments, euler):
        dt = self.table["dt"]
        if euler:
            for k in range(euler):
                y = y + dt / euler * self.rates(t + k * dt / euler, y, *arguments)
            return y
        options = {"method": "LSODA"}
        if self.N > 30:
            options = {"method": "BDF", "jac_sparsity": self._sparsity(len(y))}
        solution = solve_ivp(
            self.rates, (t, t + dt), y, args=arguments, rtol=1e-6, atol=1e-8, **options
        )
        assert solution.success, solution.message
        return solution.y[:, -1]

    def _sparsity(self, size):
        """Which rate reads which state. The integrals feed nothing back, so need no entries."""
        agents = np.arange(self.N)
        owner = np.concatenate([agents.repeat(self.n), np.full(self.n, self.N), agents, agents])
        linked = np.eye(self.N + 1, dtype=bool)
        linked[:-1, :-1], linked[:-1, -1] = self.H != 0, self.pins > 0
        pattern = np.zeros((size, size), dtype=bool)
        pattern[:-3, :-3] = linked[np.ix_(owner, owner)]
        return pattern


class SampledLaw:
    """b_i = K_s s_i − β f̂_i + α·push, and the shield around it. The table states its numbers."""

    def __init__(self, table, agents):
        law = table["sampled"]
        self.gain, self.cancel = np.array(law["gain"]), law["cancel"]
        self.follow, self.band = law.get("follow", 0.0), law.get("band", 0.0)
        self.reserve = np.full(agents, law.get("reserve", 0.0))
        self.dt = table["dt"]
        self.fade = np.exp(-10 * self.dt / table["duration"])

    def wanted(self, known):
        return known.same_age @ self.gain.T - self.cancel * known.force + self.follow * known.push

    def shield(self, v, b):
        room = self.band + self.reserve / self.dt
        share = np.minimum(room / np.maximum(norms(v - b), 1e-300), 1.0)
        u = b + share[:, None] * (v - b)
        spent = self.dt * np.maximum(norms(u - b) - self.band, 0.0)
        self.reserve = self.fade * np.maximum(self.reserve - spent, 0.0)
        return u


class HeldProtocol:
    """A paper's law u_i = k_i w_i as an action, with k_i softened for an input that stays fixed."""

    def __init__(self, model, name):
        self.model, self.name = model, name

    def __call__(self, step, known):
        model, par, dt = self.model, self.model.par, self.model.table["dt"]
        if step == 0:
            self.d, self.e = par.d0, par.e0
        w = known.s @ model.K.T
        size = norms(w)
        if "adaptive" in self.name:
            self.d = relaxed(self.d, (size**2 + size) / par.phi, par.tau * par.phi * dt)
            self.e = relaxed(self.e, size * norms(known.x) / par.psi, par.epsilon * par.psi * dt)
        ideal = model._demand(self.name, w, known.x, step * dt, self.d, self.e, 0 * w)
        k = norms(ideal) / np.maximum(size, 1e-300)
        stiffness = np.linalg.norm(model.K @ model.B, 2) * known.weights.sum(axis=1) * model.g_high
        return ideal / (1 + dt * stiffness * k)[:, None] / model.table["action_limit"]


def relaxed(value, goal, time_constants):
    return goal + (value - goal) * np.exp(-time_constants)
