"""The implicit method's order, and its Jacobians against finite differences of the rates."""

import numba
import numpy as np
import pytest
from support.cases import random_case, with_protocol
from support.model import Model

import consensus_gym as cg
from consensus_gym.policies.resolve import resolve
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.simulation.kernel import dynamics, implicit, slopes, user_newton
from consensus_gym.simulation.kernel.algebra import copy
from consensus_gym.simulation.kernel.entry import _open_user
from consensus_gym.simulation.simulator import Simulator


@numba.njit
def _probe(table, h, steps, k, u, w, slope, own):
    """Take implicit steps of h; then give the rates, and their derivatives, there."""
    sim = _open_user(table)
    for step in range(steps + 1):
        copy(sim.trial, sim.y)
        dynamics.rates(sim, 0.0, 0)
        if step < steps:
            sim.clocks[0].h = h
            implicit.implicit_step(sim)
            copy(sim.y, sim.trial)
            sim.clocks[0].t += h
            sim.clocks[0].h = 0.0
    copy(k, sim.k[0])
    copy(u, sim.u)
    copy(w, sim.w)
    if sim.user_unknowns:
        user_newton.differentiate(sim, 0.0)
        return
    for i in range(sim.agents):
        slopes.linearise(sim, i, 0.0, False)
        copy(slope[i], sim.slopes[i])
        if sim.law_rows:
            slopes.linearise_states(sim, i)
            found = sim.feedback[i]
            own[i, 0], own[i, 1], own[i, 2], own[i, 3] = found.k_d, found.k_e, found.d_w, found.e_w


class Probe:
    def __init__(self, table, policy=None, control=None):
        scenario = cg.load_scenario(table)
        loop = ClosedLoop.of(scenario, control) if control else resolve(policy, scenario)
        self.simulator = Simulator(scenario, 1, loop)
        self.simulator.reset(0, 0, 0)
        self.y, self.N, (self.n, self.p) = (
            self.simulator.arrays["y"][0],
            scenario.agents,
            scenario.plant.B.shape,
        )

    def __call__(self, h=0.0, steps=0):
        N, p = self.N, self.p
        shapes = self.y.shape, (p, self.y.shape[1]), (p, N), (N, p, p), (N, 4)
        found = [np.zeros(shape) for shape in shapes]
        _probe(self.simulator._address, h, steps, *found)
        return found

    def change(self, row, node, by=1e-6):
        """The derivatives of the rates, u and w by one entry of y."""
        ends = []
        for step in (by, -2 * by):
            self.y[row, node] += step
            ends.append(self()[:3])
        self.y[row, node] += by
        return [(up - down) / (2 * by) for up, down in zip(*ends, strict=True)]


@pytest.mark.parametrize(
    "more", [{}, {"input_gain": {"low": 0.6, "high": 1.7}, "input_limit": [4.0, 90.0]}]
)
@pytest.mark.parametrize("kappa", [0.2, 500.0])
@pytest.mark.parametrize(
    "control", ["residual-static", "residual-adaptive", "shielded", "shielded-budget"]
)
def test_a_built_in_laws_slopes(control, kappa, more):
    kappa = min(kappa, 2.0) if "shielded" in control else kappa
    table = random_case(4, inputs=2, leader=True, **more)
    probe = Probe(with_protocol(table, kappa=kappa, d0=1.5, e0=0.7, credit=0.01), control=control)
    probe.simulator.arrays["v"][0, :, : probe.N] = np.random.default_rng(0).uniform(-1, 1, (2, 4))
    _, u, w, slope, own = probe()
    assert np.abs(slope).max() > 1
    free = np.abs(u[:, : probe.N]) < np.reshape(more.get("input_limit", np.inf), (-1, 1))
    for node in range(probe.N):
        others = np.arange(probe.N) != node  # Their own states, and so their ρ, stay as they are.
        for row in range(probe.n):
            dk, du, dw = probe.change(row, node)
            expected = np.einsum("irj,ji->ri", slope, dw)
            np.testing.assert_allclose(du[:, :-1][:, others], expected[:, others], 1e-5, 1e-6)
            for g in range(2 * (control == "residual-adaptive")):
                expected = own[:, 2 + g] * np.sum(w * dw, axis=0)
                np.testing.assert_allclose(
                    dk[probe.n + g, :-1][others], expected[others], 1e-5, 1e-6
                )
        for g in range(len(probe.simulator.own_states)):
            du = probe.change(probe.n + g, node)[1][:, node]
            np.testing.assert_allclose(du, own[node, g] * w[:, node] * free[:, node], 1e-5, 1e-6)


@pytest.mark.parametrize("credit", [0.01, 1e4], ids=["correcting", "idle"])
def test_the_budgets_rate_by_w(credit):
    table = with_protocol(random_case(4, leader=True, input_gain=1.4), credit=credit)
    probe = Probe(table, control="shielded-budget")
    _, _, w, _, own = probe()
    dk, _, dw = probe.change(0, probe.N)
    assert np.abs(dw).max() > 0.1
    np.testing.assert_allclose(dk[probe.n, :-1], own[:, 2] * w[0] * dw[0], 1e-5, 1e-6)


def _agent(m, x, z, t):
    return (-np.tanh(m[0]) * z[0] + x[1] * m[1], z[0] * x[0] - m[1]), m[0] ** 2 - z[0]


def _link(dx, dz, q, weight, t):
    return (weight * q[0] * dx[0] + dz[0], dx[1] * dx[2]), np.sin(dx[0] * dz[0]) - q[0] ** 2


LAW = cg.Law(
    _agent, states=1, initial=[0.3, 0.6, 0.9, 1.2], link=_link, link_states=1, link_initial=0.8
)


def test_a_users_jacobian():
    table = random_case(4, inputs=2, leader=True, offsets=True, input_gain=1.4, uncertainty=[])
    probe = Probe(table, LAW)
    probe()
    found = probe.simulator.arrays["jacobian"][0].copy()
    rows, nodes = probe.simulator.plan.state_rows, probe.N + 1
    columns = [probe.change(r, c)[0][:rows].ravel() for r in range(rows) for c in range(nodes)]
    assert np.count_nonzero(found) > 100
    np.testing.assert_allclose(found, np.transpose(columns), atol=2e-5)


@pytest.mark.parametrize(
    ("policy", "first"), [("static-ideal", 4), (LAW, 16)], ids=["built-in", "user"]
)
def test_the_implicit_method_has_order_four(policy, first):
    # A layer so wide that the law is smooth, and Newton's iteration run to the end.
    table = random_case(5, inputs=2, duration=0.4, dt=0.4, solver={"tolerance": 1e-8})
    table = with_protocol(table, kappa=1e3)
    exact = cg.simulate(table | {"solver": {"tolerance": 1e-13}}, policy).x[-1]
    if policy == "static-ideal":
        np.testing.assert_allclose(exact, Model(table).run("static").x[-1], atol=1e-5)
    errors = []
    for steps in (first, 2 * first, 4 * first):
        probe = Probe(table, policy)
        probe(0.4 / steps, steps)
        errors.append(np.abs(probe.simulator.states[0] - exact).max())
    # Halving the step divides the error by 2⁴, and by more while higher terms still count.
    assert all(3.7 < order < 5.2 for order in -np.diff(np.log2(errors)))


def test_the_implicit_tableau_has_its_orders():
    A, c = implicit.TABLEAU, implicit.NODES
    third = {1: c**0, 1 / 2: c, 1 / 3: c**2, 1 / 6: A @ c}
    fourth = {1 / 4: c**3, 1 / 8: c * (A @ c), 1 / 12: A @ c**2, 1 / 24: A @ A @ c}
    for weights, trees in ((A[-1], third | fourth), (implicit.EMBEDDED, third)):
        assert [weights @ tree for tree in trees.values()] == pytest.approx(list(trees), abs=1e-13)
