"""The sampled loop's bound, against a model that shares no code with the package."""

import math
import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are

import consensus_gym as cg

PIECES = 3  # of a step, in each of which a signal is constant
SHIELD = "shielded-sampled"


def held(A, B, dt):
    n = len(A)
    step = expm(np.block([[A, B], [np.zeros((B.shape[1], n + B.shape[1]))]]) * dt)
    return step[:n, :n], step[:n, n:]


def random_case(seed, faulty=False):
    """A plant, a network, signals' bounds and a gain, with each feature on or off by chance."""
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
    return case


def scenario_of(case, **changes):
    graphs = [cg.Graph.from_adjacency(a, directed=True, convention="paper") for a in case.graphs]
    pinned = {i: weight for i, weight in enumerate(case.pinning) if weight}
    sampled = {key: getattr(case, key) for key in ("gain", "cancel", "force", "band")}
    links = {"loss": case.loss, "noise": case.noise, "keep": case.keep}
    scenario = cg.Scenario(
        [(case.A, own * case.B) for own in case.own],
        cg.Switching(graphs, case.dwell * case.dt) if len(graphs) > 1 else graphs[0],
        leader={"pinned": pinned} if pinned else None,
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
    """Of f_i, ω_i, u_0 and the policy's part of u_i in one step; and the bound on each."""
    N, n, p = case.N, case.n, case.p
    sizes = case.force, case.upsilon, case.gamma, case.band
    return [(PIECES, N, p), (PIECES, N, n), (PIECES, 1, p), (1, N, p)], sizes


def play(case, signals, g, start=0.0, rng=None, offsets=None):
    """err and b, each (steps, runs, N, ·). Signals are (steps, runs, …). No rng: the mean loop."""
    (f, omega, u0, policy), N, n = signals, case.N, case.n
    (Phi, G), (fine, push) = (
        held(case.A, case.B, case.dt),
        held(case.A, np.eye(n), case.dt / PIECES),
    )
    h = case.offsets if offsets is None else offsets
    h = np.vstack([h if case.pinning.any() else h - h.mean(axis=0), np.zeros(n)])
    x = np.zeros((f.shape[1], N + 1, n)) + h + start
    sent, felt, last, errors, wanted = [], 0.0, np.zeros((len(x), N, N + 1, n)), [], []
    for k in range(len(f)):
        y = x - h
        sent = [*sent, y][-case.delay - 1 :]
        errors.append(y[:, :N] - (y[:, N:] if case.pinning.any() else y[:, :N].mean(1)[:, None]))
        weights = np.c_[case.graphs[k // case.dwell % len(case.graphs)], case.pinning]
        fresh, arrived = sent[0][:, :N, None] - sent[0][:, None], 1 - case.loss
        if rng:
            fresh = fresh - case.noise * rng.normal(size=fresh.shape)
            arrived = rng.random((*fresh.shape[:3], 1)) > case.loss
        given = arrived * fresh + (1 - arrived) * last * case.keep
        last = np.where(weights[..., None] > 0, given, last)
        wanted.append(np.einsum("ij,rijn->rin", weights, given) @ case.gain.T - case.cancel * felt)
        u = wanted[-1] + policy[k, :, 0]
        for piece in range(PIECES):
            pushed = case.own[:, None] * (g[:, None] * u + f[k, :, piece]) @ case.B.T
            rates = np.concatenate([pushed + omega[k, :, piece], u0[k, :, piece] @ case.B.T], 1)
            x = x @ fine.T + rates @ push.T
        felt = ((x - h - y @ Phi.T)[:, :N] - u @ G.T) @ np.linalg.pinv(G).T
    return np.array(errors), np.array(wanted)


def responses(case, g, steps):
    """For each kind of signal, err and b at the last step, for a unit of it at each step."""
    period, (kinds, _) = len(case.graphs) * case.dwell, shapes(case)
    for kind, shape in enumerate(kinds):
        runs = period * math.prod(shape)
        signals = [np.zeros((steps, runs, *each)) for each in kinds]
        signals[kind][:period] = np.eye(runs).reshape(runs, period, *shape).swapaxes(0, 1)
        k = np.arange(steps)
        yield [
            out.reshape(steps, period, *shape, -1)[steps - 1 - k + k % period, k % period]
            for out in play(case, signals, g, offsets=0 * case.offsets)
        ]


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


@pytest.mark.parametrize("seed", range(24))
def test_the_worst_signals_stay_inside_the_bound_and_come_near_it(seed):
    case = random_case(seed)
    proof = cg.certify(scenario_of(case), SHIELD)
    assert (proof.valid, proof.sense) == (True, "samples")
    g = np.where(np.random.default_rng(seed).random(case.N) < 0.5, case.low, case.high)
    both = zip(*worst_signals(case, g, 400 - seed % 4), strict=True)
    errors, wanted = play(case, [np.stack([a, -a, b, -b], axis=1) for a, b in both], g)
    worst = (errors**2).sum(axis=(2, 3)).max()
    assert max(worst, proof.attained) <= proof.guaranteed
    assert (abs(wanted).max(axis=(0, 1, 2)) <= proof.settled_input).all()
    if not case.offsets.any() and (case.low == case.high).all():
        assert proof.guaranteed <= 2 * worst
        # The signals aim at one step of a period of switching.
        assert proof.settled_input.max() <= 1.15 * abs(wanted).max() or len(case.graphs) > 1
        assert proof.attained == pytest.approx(worst, rel=0.25)


@pytest.mark.parametrize("seed", range(100, 110))
def test_under_loss_the_mean_of_many_runs_stays_inside_the_envelope(seed):
    case, rng, steps, runs = random_case(seed, faulty=True), np.random.default_rng(seed), 120, 200
    proof = cg.certify(scenario_of(case), SHIELD)
    assert (proof.valid, proof.sense) == (True, "mean square")
    error, hardest = (
        [np.repeat(part[:, None], runs, axis=1) for part in signals]
        for signals in worst_signals(case, case.high, steps)
    )
    wanted = play(case, hardest, case.high, rng=rng)[1]
    assert (np.sqrt((wanted**2).mean(axis=1)).max(axis=(0, 1)) <= proof.settled_input).all()
    start = rng.normal(size=(case.N + 1, case.n)) * 100 ** (seed % 2)
    squares = (play(case, error, case.high, start, rng)[0] ** 2).sum(axis=(2, 3)).mean(axis=1)
    leader = start[-1] if case.pinning.any() else None
    envelope = proof.envelope(np.arange(steps) * case.dt, start[:-1] + case.offsets, leader)
    assert (squares <= envelope).all()
    assert proof.attained <= proof.guaranteed


@pytest.mark.parametrize("seed", range(200, 212))
def test_a_hostile_run_stays_inside_its_envelope_from_the_last_clip_on(seed):
    case = random_case(seed)
    rng, p = np.random.default_rng(seed), case.p
    limit = 3 * cg.certify(scenario_of(case), SHIELD).settled_input.max()
    # It varies within a step, and passes the stated force.
    terms = [cg.Sine([0.9 * case.force] * p, 40.0), cg.Linear(rng.normal(size=(p, case.n)) / 200)]
    changes = {"uncertainty": terms, "protocol": {"d": None}, "action_limit": limit}
    task = scenario_of(case, initial=cg.Uniform(-3 * limit, 3 * limit), **changes)
    away = cg.Controller(lambda seen: -np.sign(case.gain @ seen[: case.n]), shared=True)
    run = cg.simulate(task, away, control=SHIELD, seed=seed)
    covered = ~np.isnan(run.envelope)
    assert covered[-30:].all()
    assert (run.squared_error[covered] <= run.envelope[covered]).all()
    result = cg.evaluate(task, away, control=SHIELD, seed=seed, episodes=1)
    assert run.scores["tail_error"] <= next(iter(result.values())).tail_bound


def follower(gain, **changes):
    """One integrator behind a leader: e⁺ = (1 + θ·gain·dt)·e + dt·f, with dt = 0.1."""
    sampled = {"gain": gain, "force": 2.0}
    graph, leader = cg.Graph.from_adjacency([[0.0]]), {"pinned": [0]}
    return cg.Scenario(([[0]], [[1]]), graph, leader=leader, sampled=sampled, dt=0.1, **changes)


def test_one_follower_has_its_closed_form():
    proof = cg.certify(follower(-4.0), "sampled")
    assert proof.attained == pytest.approx(0.5**2, rel=1e-6)
    assert 0.5**2 <= proof.guaranteed <= 1.02 * 0.5**2
    assert proof.settled_input == pytest.approx([2.0], rel=0.01)
    expected = (math.sqrt(proof.guaranteed) + 3 * 0.6 ** np.arange(5)) ** 2
    assert proof.envelope(np.arange(5) / 10, [[3.0]]) == pytest.approx(expected)
    assert proof.envelope(1e12, [[3.0]]) == pytest.approx(proof.guaranteed)


def test_the_simulator_reaches_the_attained_error():
    task = follower(-4.0, uncertainty=cg.Constant(2.0))
    error = cg.simulate(task, "sampled").squared_error[-1]
    assert error == pytest.approx(cg.certify(task, "sampled").attained)


def test_noise_and_loss_have_their_exact_second_moment():
    task = follower(-4.0, links={"loss": 0.3, "noise": 0.5}).replace(sampled={"force": 0.0})
    exact = 0.7 * (0.4 * 0.5) ** 2 / (1 - 0.3 - 0.7 * 0.6**2)
    assert exact <= cg.certify(task, "sampled").guaranteed <= 1.01 * exact


@pytest.mark.parametrize(
    ("gain", "links", "growth"),
    [
        (-24.0, {}, 1.4),
        (-12.0, {"delay": 0.1}, math.sqrt(1.2)),
        (-25.0, {"loss": 0.5}, math.sqrt(0.5 + 0.5 * 1.5**2)),  # Its mean is stable.
    ],
)
def test_an_unstable_gain_runs_and_is_told_by_how_much(gain, links, growth):
    task = follower(gain, links=links)
    (problem,) = cg.certify(task, "sampled").problems
    assert float(re.search(r"factor of ([\d.]+)", problem)[1]) == pytest.approx(growth, rel=1e-3)
    assert ("in mean square" in problem) == ("loss" in links)
    assert cg.simulate(task, "sampled").certificate is None


@pytest.mark.parametrize("leader", [None, {"pinned": [0]}])
def test_a_long_chain_has_the_spectral_radius_of_one_link(leader):
    chain = cg.Graph.generate("path", 40, directed=True)
    task = cg.Scenario(([[0]], [[1]]), chain, leader=leader, dt=0.1, target=1.0)
    stable, unstable = (
        cg.certify(task.replace(sampled={"gain": gain}), "sampled") for gain in (-4.0, -21.0)
    )
    assert stable.to_dict()["spectral_radius"] == pytest.approx(0.6)
    assert "a factor of 1.1 in each step" in unstable.problems[0]


@pytest.mark.parametrize("gain", [-19.8, -19.85, -19.95])
def test_a_loop_at_the_edge_of_stability_in_mean_square_has_its_second_moment(gain):
    task = follower(gain, links={"loss": 0.5, "noise": 0.1}).replace(sampled={"force": 0.0})
    exact = 0.5 * (0.01 * gain) ** 2 / (0.5 - 0.5 * (1 + 0.1 * gain) ** 2)
    proof = cg.certify(task, SHIELD)
    assert math.isfinite(proof.guaranteed_tail)
    assert exact <= cg.certify(task, "sampled").guaranteed <= 1.01 * exact


@pytest.mark.parametrize("apart", [0.0, 1e-12, 1e-9, 1e-7])
def test_two_inputs_that_act_almost_alike_have_the_bound_of_one(apart):
    A, b, ring = [[0, 1], [-1, -1]], np.array([[0.3], [0.7]]), cg.Graph.generate("ring", 4)
    law = {"cancel": 0.8, "force": 1.0}
    one, two = (
        cg.Scenario((A, B), ring, target=1.0, sampled=law | {"gain": -0.1 * B.T})
        for B in (5 * b, np.hstack([3 * b, 4 * b + [[apart], [0]]]))
    )
    expected = cg.certify(one, "sampled").guaranteed
    assert cg.certify(two, "sampled").guaranteed == pytest.approx(expected, rel=1e-4)


def test_forces_that_grow_with_the_state_and_make_the_loop_unstable_are_told():
    """e⁺ = (e^(a·dt) + gain·(e^(a·dt) − 1)/a)·e, where f = a·x."""
    mild, steep = (
        cg.certify(follower(-2.0, uncertainty=cg.Linear(cg.Uniform(-1.0, a))), "sampled")
        for a in (1.9, 4.0)
    )
    assert "unstable" not in mild.details()
    assert "unstable" in str(steep)
    assert f"a factor of {(math.exp(0.4) + 1) / 2:.4g}" in " ".join(steep.notes)
    own = [([[a]], [[1]]) for a in (3, -3, -3, -3)]
    task = cg.Scenario(own, cg.Graph.generate("ring", 4), sampled={"gain": -0.5})
    assert "unstable" in str(cg.certify(task, "sampled"))
    assert "unstable" in str(cg.certify("Chua-v0", "sampled"))
    assert "unstable" not in cg.certify("MassSpring-v0", "sampled").details()


def test_a_gain_that_only_some_draws_make_unstable_has_no_certificate():
    task = follower(-15.0, input_gain=cg.Uniform(0.5, 1.5))
    assert "highest: errors grow by a factor of 1.25" in cg.certify(task, "sampled").problems[0]


def test_a_wide_range_of_gains_falls_back_on_the_limit_and_says_so():
    wide = cg.Uniform(0.2, 1.8)
    task = cg.load_scenario("MassSpring-v0").replace(input_gain=wide, sampled={"gain": [-10, -9]})
    same = task.replace(input_gain=None, sampled={"force": 5 + 0.8 * 20})
    proof = cg.certify(task, "sampled")
    assert proof.guaranteed == pytest.approx(cg.certify(same, "sampled").guaranteed, rel=0.01)
    assert any("too wide" in note for note in proof.notes)


DIRECTED = {"graph": cg.Graph.generate("ring", 6, directed=True)}


@pytest.mark.parametrize(
    ("name", "changes", "gain", "alone", "shielded"),
    [
        ("MassSpring-v0", {}, [10, 9], (0.90, 0.34), (2.04, 0.91)),
        ("MassSpring-v0", DIRECTED, [13.2, 16.3], (2.03, 1.29), (4.42, 3.00)),
        ("MassSpringLossy-v0", {}, [5.4, 6.2], (3.98, 1.0), (11.8, 3.48)),
        ("MassSpringSwitching-v0", {}, [4.2, 7.2], (9.54, 6.60), (33.0, 23.5)),
        ("MassSpringLeader-v0", {}, [13.7, 11.5], (17.8, 11.4), (30.2, 20.1)),
    ],
)
def test_the_masses_beat_the_bound_with_geometric_weights(name, changes, gain, alone, shielded):
    """The figures are that bound and an attained error, from a separate program."""
    task = cg.load_scenario(name).replace(sampled={"gain": np.negative(gain), "cancel": 0.8})
    for law, (bound, attained) in (("sampled", alone), (SHIELD, shielded)):
        proof = cg.certify(task.replace(**changes), law)
        assert proof.attained == pytest.approx(attained, rel=0.03)
        assert proof.attained <= proof.guaranteed <= bound


def test_a_fresh_graph_is_certified_once_it_is_drawn():
    task = cg.load_scenario("MassSpring-v0").replace(sampled={"gain": [-10, -9]})
    fresh, graph = task.replace(graph=cg.RandomGraphs(6, degree=3)), cg.Graph.generate("star", 6)
    assert "draws its own graph" in cg.certify(fresh, "sampled").problems[0]
    fixed = cg.certify(task.replace(graph=graph), "sampled")
    assert cg.certify(fresh, "sampled", graph=graph).guaranteed == pytest.approx(fixed.guaranteed)


def test_a_loop_above_the_largest_runs_with_a_stated_gain_and_no_certificate():
    task = cg.load_scenario("MassSpring-v0").replace(graph=cg.Graph.generate("ring", 334))
    with pytest.raises(cg.DesignError, match=r"1,002 states.*at most 1,000.*State sampled\.gain"):
        cg.simulate(task, "sampled")
    run = cg.simulate(task.replace(duration=0.5, sampled={"gain": [-10, -9]}), "sampled")
    assert run.certificate is None
    assert any("1,002 states" in note for note in run.notes)


def test_stress_keeps_a_hostile_policy_inside_the_bound_or_it_reads_as_uncertified():
    pump = cg.Controller(lambda seen: np.sign(seen[:, 1:2]), shared=True, batched=True)
    sound, poor = (
        cg.stress(name, pump, control=SHIELD, budget=100)
        for name in ("MassSpring-v0", "MassSpringSwitching-v0")
    )
    assert 0.5 < sound.tail_error <= sound.bound <= 2.22
    assert poor.tail_error > cg.certify("MassSpringSwitching-v0", SHIELD).guaranteed
    assert poor.bound is poor.run.certificate is None


def test_an_integrator_in_skewed_coordinates_is_certified():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    skew = turn @ np.diag([1, 0.01]) @ turn
    back, leader = np.linalg.inv(skew), cg.Leader([0], input=cg.Constant(0.1))
    plant, ring = (skew @ [[0, 1], [0, 0]] @ back, skew @ [0, 1]), cg.Graph.generate("ring", 4)
    task = cg.Scenario(plant, ring, leader=leader, sampled={"gain": [[-1, -2]] @ back})
    run = cg.simulate(task, "sampled", states=[0.0, 0.0])
    assert 0 < run.squared_error.max() <= cg.certify(task, "sampled").guaranteed


def test_the_short_form_says_when_the_scenario_passes_the_assumed_force():
    springs = cg.load_scenario("MassSpring-v0").replace(sampled={"gain": [[-10, -9]], "force": 5})
    pushed = springs.replace(uncertainty=cg.Constant(cg.Uniform(-5.0, 5.0)))
    assert "This scenario's can be larger" in str(cg.certify(springs, "sampled"))
    assert "This scenario's can be larger" not in str(cg.certify(pushed, "sampled"))
