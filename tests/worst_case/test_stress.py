"""The search for the worst case, against answers that are known by other means."""

import csv
import dataclasses
import re
import tracemalloc

import numpy as np
import pytest
from scipy.linalg import expm

import consensus_gym as cg
from consensus_gym.evaluation import guarantee
from consensus_gym.evaluation import run as run_module
from consensus_gym.worst_case import search

PATH = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
# Two integrators under u_i = −(x_i − x_j)/2: a force ±F holds them at ±F, so ‖err‖² = 2F².
PAIR = cg.Scenario(
    ([[0.0]], [[1.0]]),
    cg.Graph.generate("path", 2),
    initial=cg.Uniform(-0.1, 0.1),
    protocol={"P": [[1.0]], "d": 3.0},
    duration=16.0,
    dt=0.5,
    action_limit=10.0,
    target=4.5,
)


def halving(seen):
    return -0.05 * seen[..., :1]


HALVING = cg.Controller(halving, shared=True, batched=True)


def codes(result):
    return [note.code for note in result.notes]


def short(name):
    return cg.load_scenario(name).replace(duration=2.0)


def alternating_worst(A, B, gain, H, dt, steps, sizes, start):
    """The largest ‖err(T)‖² by turns, and the largest under constant signals.

    `sizes` are the bounds d, υ and γ. With γ, H is grounded and the errors are x_i − x_0.
    """
    n, N, (d, upsilon, gamma) = len(A), len(H), sizes
    held = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)
    Phi, G = held[:n, :n], held[:n, n:]
    step = np.kron(np.eye(N), Phi) + np.kron(H, G @ B @ gain)
    centre = np.kron(np.eye(N) - (0 if gamma else 1 / N), np.eye(n))
    powers = np.array([centre @ np.linalg.matrix_power(step, k) for k in range(steps + 1)])
    entries = [
        np.kron(np.eye(N)[:, [i]], way) for i in range(N) for way in (d * G @ B, upsilon * G)
    ]
    entries.append(np.kron(np.ones((N, 1)), -gamma * G @ B))
    Ms, first = [powers[:-1] @ entry for entry in entries], start * powers[-1]

    def worst(Ms):
        best = 0.0
        for y in np.random.default_rng(1).standard_normal((12, N * n)):
            for _ in range(25):
                slopes = [y @ M for M in Ms]
                units = [s / (np.linalg.norm(s, axis=1, keepdims=True) + 1e-300) for s in slopes]
                forced = sum(np.einsum("kij,kj->i", M, u) for M, u in zip(Ms, units, strict=True))
                y = forced + first @ np.sign(y @ first)
            best = max(best, y @ y)
        return best

    return worst(Ms), worst([M.sum(axis=0, keepdims=True) for M in Ms])


@pytest.mark.parametrize(
    ("B", "gain", "upsilon", "gamma"),
    [([[0.0], [1.0]], [[-1.0, -0.15]], 0.0, 0.0), (np.eye(2), [[-0.05, 0], [-1, -0.1]], 0.2, 0.5)],
    ids=["one input", "two inputs, a disturbance and a leader"],
)
def test_it_finds_the_worst_case_of_a_lightly_damped_linear_loop(B, gain, upsilon, gamma):
    A, B, gain = np.array([[0.0, 1], [-2, 0]]), np.array(B), np.array(gain)
    scenario = cg.Scenario(
        (A, B),
        cg.Graph.generate("path", 3),
        initial=cg.Uniform(-0.5, 0.5),
        leader={"pinned": [0], "state": [0.0, 0.0]} if gamma else None,
        protocol={
            "P": [[1, -0.1], [-0.1, 2]],
            "d": 1.0,
            "upsilon": upsilon,
            "gamma": gamma or None,
        },
        duration=12.0,
        dt=0.05,
        action_limit=1000.0,
        target=1.0,
    )
    policy = cg.Controller(lambda seen: seen[:, :2] @ gain.T / 1000, shared=True, batched=True)
    H = PATH + np.diag([bool(gamma), 0, 0])
    known, constant = alternating_worst(A, B, gain, H, 0.05, 240, (1.0, upsilon, gamma), 0.5)
    assert constant < known / 4
    found = cg.stress(scenario, policy, strength=None, budget=100).tail_error
    assert 0.98 * known < found < 1.02 * known


def test_it_reaches_the_known_cases_of_the_first_example():
    assert cg.stress("MassSpring-v0", "static", budget=64).tail_error > 14
    ideal = cg.stress("MassSpring-v0", "static-ideal", strength=None, budget=128)
    assert 0.65 < ideal.tail_error < ideal.bound == ideal.run.envelope[300]
    assert not ideal.exceeds_envelope
    assert "proves only what it found" in repr(ideal)


@pytest.mark.parametrize(("strength", "force"), [(0.1, 1.0), (0.5, 3.0), (None, 3.0)])
def test_the_force_is_the_smaller_of_the_cap_and_the_bound(strength, force):
    worst = cg.stress(PAIR, HALVING, strength=strength, budget=40)
    assert worst.tail_error == pytest.approx(2 * force**2, rel=1e-4)
    assert (worst.episodes, worst.beyond_target) == (40, force > 1.5)


def test_the_gradient_finds_what_a_blind_search_of_a_learned_policy_does_not():
    # With no gradient, 1,000 episodes find 0.98.
    assert cg.stress("MassSpring-v0", "gradient", budget=200).tail_error > 1.2


@pytest.mark.parametrize("bound", [{"d": 10.0}, {"rho": lambda x, t: 10.0}])
def test_the_cap_is_on_each_agents_own_force_and_its_plant_stays(bound):
    # In a step, x' = −k x + f/m goes a share 1 − e^(−k dt) of the way to f/(k m).
    rates, masses = np.array([2.0, 3, 4, 2]), np.array([1.0, 1, 1, 8])
    plants = [([[-k]], [[1 / m]]) for k, m in zip(rates, masses, strict=True)]
    scenario = cg.Scenario(
        plants, cg.Graph.generate("ring", 4), protocol={"P": [[1.0]]} | bound, dt=0.5
    )
    worst = cg.stress(scenario, "open-loop", budget=8)
    assert "forces of up to 2.5" in repr(worst)
    x, kept = worst.run.x[..., 0], np.exp(-rates * 0.5)
    forces = (x[1:] - kept * x[:-1]) / (1 - kept) * rates * masses
    assert forces == pytest.approx(2.5 * worst.uncertainty[..., 0], abs=1e-3)
    assert np.abs(forces).max() == pytest.approx(2.5, abs=1e-3)


@pytest.mark.parametrize(("strength", "force"), [(0.1, 1), (0.5, 3)])
def test_the_report_gives_the_lesser_of_the_cap_and_the_scenarios_bound(strength, force):
    worst = cg.stress(PAIR, HALVING, strength=strength, budget=4)
    assert worst.tail_error == pytest.approx(2 * force**2, rel=1e-3)
    assert f"with forces of up to {force}\n" in repr(worst)


def test_it_says_when_the_scenarios_own_episodes_are_left_out_and_worse():
    scenario = PAIR.replace(uncertainty=cg.Constant([[3.0], [-3.0]]))
    weak, strong = (cg.stress(scenario, HALVING, strength=s, budget=8) for s in (0.1, 0.5))
    assert (weak.tail_error, weak.ordinary.tail_error) == pytest.approx((2, 18), rel=1e-4)
    assert {"attack-too-weak", "ordinary-is-worse"} <= set(codes(weak))
    assert "attack-too-weak" not in codes(strong)
    # The case is within the target of 4.5, and no verdict may say so of the policy.
    assert (weak.misses_target, weak.worst_error) == (True, pytest.approx(18, rel=1e-4))
    assert not weak.beyond_target  # That speaks of the case alone.
    assert "misses the target even in an ordinary episode" in repr(weak).splitlines()[0]
    assert cg.stress(scenario, HALVING, within="ranges", budget=4).tail_error == pytest.approx(
        18, 1e-4
    )


def test_ordinary_episodes_are_shown_where_only_their_graphs_differ():
    graphs = cg.RandomGraphs(8, probability=0.3)
    scenario = PAIR.replace(graph=graphs, protocol={"P": [[1.0]], "d": 0.0}, duration=4.0)
    worst = cg.stress(scenario, HALVING, budget=50)
    ordinary = cg.evaluate(scenario, {"it": HALVING}, episodes=50)["it"].episodes["tail_error"]
    assert worst.ordinary.tail_error == ordinary.max()


def test_a_bound_in_mean_square_says_so_and_one_run_cannot_pass_it():
    lossy = PAIR.replace(links={"loss": 0.3}, sampled={"gain": [[-0.5]]}, action_limit=100.0)
    worst = cg.stress(lossy, "sampled", strength=None, budget=8)
    printed = float(re.findall(r"averages below (\S+) \*", repr(worst))[0])
    assert 1 <= printed / cg.certify(lossy, "sampled").guaranteed < 1.01  # It is rounded up.
    assert (worst.to_dict()["sense"], worst.exceeds_envelope) == ("mean square", False)


def test_what_is_proved_is_the_tasks_bound_whatever_the_search_meets(tmp_path):
    task = short("MassSpring-v0")
    searches = [
        cg.stress(task, "static-ideal", within="ranges", budget=1, seed=k) for k in range(2)
    ]
    assert searches[0].bound != searches[1].bound
    for worst in searches:
        assert (worst.proved, worst.conditions) == (cg.certify(task).guaranteed, ())
        assert "settles below 2.22\n" in repr(worst)
        worst.save(tmp_path / "t.compact.csv")
        (row,) = csv.DictReader((tmp_path / "t.compact.csv").read_text("utf-8").splitlines())
        bounds = float(row["proved at most"]), float(row["settles below"])
        assert bounds == pytest.approx((worst.bound, worst.proved), rel=1e-5)


@pytest.mark.parametrize("within", ["bounds", "ranges"])
def test_an_endless_budget_searches_in_passes_of_bounded_memory(within, monkeypatch):
    monkeypatch.setattr(search, "LONGEST_PASS", 150)
    task = PAIR.replace(sampled={"gain": [[-0.5]], "cancel": 0.0})
    peaks = []

    def stop_after_some_passes(share):
        peaks.append(tracemalloc.get_traced_memory()[1])
        if share * 10**9 > 500:
            raise KeyboardInterrupt

    cg.stress(task, "sampled", within=within, budget=100)  # Loads all that a search needs.
    tracemalloc.start()
    try:
        with pytest.warns(RuntimeWarning, match="interrupted"):
            worst = cg.stress(
                task, "sampled", within=within, budget=10**9, progress=stop_after_some_passes
            )
    finally:
        tracemalloc.stop()
    assert worst.episodes > 500
    assert peaks[-1] < 5e6
    if within == "bounds":
        assert worst.tail_error == pytest.approx(2 * 2.5**2, rel=1e-3)


def test_a_search_that_would_not_fit_in_memory_is_refused_before_it_starts(monkeypatch):
    empty = np.empty

    def capped(shape, *rest, **named):
        if np.prod(shape) > 3e9:
            raise MemoryError
        return empty(shape, *rest, **named)

    monkeypatch.setattr(np, "empty", capped)
    long = PAIR.replace(graph=cg.Graph.generate("ring", 4), duration=3e6 * PAIR.dt)
    with pytest.raises(cg.UsageError, match="more than this process can have"):
        cg.stress(long, progress=press_ctrl_c)


def test_cma_improves_on_the_starts_where_the_worst_draw_is_no_corner():
    # x' = −x + sin(ωt + φ) on one of two agents peaks in the tail only for φ near 1.4.
    scenario = PAIR.replace(
        plant=([[-1.0]], [[1.0]]),
        initial=[0.0],
        uncertainty=[cg.Sine([[1.0], [0.0]], 0.01, cg.Uniform(0.0, 3.0))],
    )
    worst = cg.stress(scenario, "open-loop", within="ranges", budget=300)
    assert worst.tail_error == pytest.approx(0.5 / (1 + 0.01**2), rel=1e-3)
    assert worst.uncertainty is None


def test_the_ranges_hold_the_episodes_of_evaluate():
    scenario = short("MassSpringLossy-v0")
    tails = cg.evaluate(scenario, "static", episodes=16, seed=3)["static"].episodes["tail_error"]
    assert cg.stress(scenario, within="ranges", budget=32, seed=3).tail_error > tails.max()


def test_a_short_search_of_the_ranges_finds_no_less_than_the_ordinary_episodes():
    scenario = PAIR.replace(uncertainty=cg.Sine([[1.0], [0.0]], cg.Uniform(0.01, 9.0)))
    tails = cg.evaluate(scenario, HALVING, episodes=12)["halving"].episodes["tail_error"]
    worst = cg.stress(scenario, HALVING, within="ranges", budget=12)
    assert worst.ordinary == (12, tails.argmax(), tails.max(), False)
    assert worst.tail_error >= tails.max() * (1 - 1e-9)


def test_the_weakest_actuators_are_chosen():
    worst = cg.stress(PAIR.replace(input_gain=cg.Uniform(0.5, 2)), HALVING, strength=0.1, budget=99)
    assert worst.case.drawn["input_gain"].tolist() == [0.5, 0.5]
    assert worst.tail_error == pytest.approx(2 / 0.5**2, rel=1e-3)


RANDOM = {"graph": cg.RandomGraphs(6, probability=0.5)}


@pytest.mark.parametrize(
    ("name", "changes", "policy", "options"),
    [
        ("MassSpring-v0", {}, "ppo", {"control": "shielded-budget"}),
        ("MassSpring-v0", {}, "static", {"control": "residual-static"}),
        ("MassSpring-v0", RANDOM, "static-ideal", {"budget": 200}),
        ("MassSpringLossy-v0", {}, "ppo", {"budget": 200}),
        ("MassSpringLossy-v0", {}, "static", {"within": "ranges"}),
        ("MassSpringLeader-v0", {}, "tuned", {}),
        ("MassSpringDisturbed-v0", {}, "adaptive-ideal", {"strength": None}),
        ("Spacecraft-v0", {}, "open-loop", {}),
    ],
)
def test_a_saved_case_replays_exactly(name, changes, policy, options, tmp_path):
    scenario = cg.load_scenario(name)
    scenario = scenario.replace(**changes | {"duration": 20 * scenario.dt})
    worst = cg.stress(scenario, policy, **{"budget": 12, "seed": 5} | options)
    worst.save(tmp_path / "case.json")
    run = cg.simulate(scenario, case=tmp_path / "case.json")
    assert np.array_equal(run.x, worst.run.x)
    assert (run.control, run.notes) == (worst.run.control, worst.run.notes)
    assert run.squared_error[15:].max() == worst.tail_error == worst.case.tail_error
    assert not worst.exceeds_envelope


def test_the_signals_are_what_moves_the_agents():
    worst = cg.stress(PAIR, HALVING, strength=0.2, budget=8)
    x, u = worst.run.x, worst.run.u
    np.testing.assert_allclose(np.diff(x, axis=0) / 0.5 - u[:-1], 2 * worst.uncertainty, atol=1e-9)
    assert np.abs(worst.uncertainty).max() <= 1
    assert np.abs(x[0]).max() <= 0.1


def test_a_function_of_the_whole_network_is_centralised_and_a_law_runs():
    whole = cg.stress(PAIR, lambda seen: halving(seen.reshape(2, -1)), strength=0.1, budget=4)
    law = cg.stress(PAIR, cg.Law(lambda m, x, z, t: -0.5 * m), strength=0.1, budget=4)
    assert (whole.tail_error, law.tail_error) == pytest.approx((2, 2), rel=1e-4)
    assert "direct, centralised" in whole.details()
    assert law.run.control == "continuous"
    with pytest.raises(cg.UsageError, match="a policy of your own"):
        cg.simulate(PAIR, case=law.case)


def test_a_search_repeats_whatever_the_workers():
    scenario, shares = short("MassSpring-v0"), []
    one = cg.stress(scenario, "ppo", budget=260, progress=shares.append)
    two = cg.stress(scenario, "ppo", budget=260, workers=2)
    assert np.array_equal(one.uncertainty, two.uncertainty)
    assert one.to_dict() == two.to_dict()
    assert (shares == sorted(shares), shares[-1]) == (True, 1)


def press_ctrl_c(share):
    raise KeyboardInterrupt


def test_an_interrupted_search_keeps_the_worst_case_so_far():
    with pytest.warns(RuntimeWarning, match="interrupted after 32 of 500"):
        worst = cg.stress(PAIR, HALVING, strength=0.1, budget=500, progress=press_ctrl_c)
    assert worst.interrupted
    assert worst.tail_error == pytest.approx(2, rel=1e-4)


def test_a_divergence_ends_the_search():
    worst = cg.stress("MassSpring-v0", "open-loop", strength=None)
    assert (worst.run.diverged, worst.episodes, worst.bound) == (True, 32, None)


def test_a_wrong_certificate_is_said_loudly(monkeypatch):
    envelope = run_module.run_envelope
    monkeypatch.setattr(run_module, "run_envelope", lambda *a: envelope(*a) / 100)
    with pytest.warns(RuntimeWarning, match="PASSES THE CERTIFICATE'S ENVELOPE"):
        worst = cg.stress(PAIR, "static-ideal", budget=4)
    assert "envelope-passed" in codes(worst)


def test_a_wrong_certificate_is_said_loudly_of_a_sampled_loop_that_diverges(monkeypatch):
    # With this gain the error doubles in each step. It is given the certificate of a gentle one.
    gentle, wild = (PAIR.replace(sampled={"gain": [[k]]}, action_limit=1e9) for k in (-0.5, -3.0))
    wrong = cg.certify(gentle, "sampled")
    monkeypatch.setattr(guarantee, "certificate_for", lambda *_: (wrong, []))
    with pytest.warns(RuntimeWarning, match="PASSES THE CERTIFICATE'S ENVELOPE"):
        assert cg.stress(wild, "sampled", budget=2).run.diverged


def test_a_divergence_is_no_alarm_where_a_function_passed_its_stated_bound():
    liar = PAIR.replace(uncertainty=lambda x, t: 50 * x)
    worst = cg.stress(liar, "static-ideal", within="ranges", budget=2)
    assert (worst.run.diverged, worst.exceeds_envelope) == (True, False)


def test_the_linear_protocol_loses_its_certificate_to_an_adversary():
    assert cg.simulate(PAIR, "linear").certified
    worst = cg.stress(PAIR, "linear-ideal", budget=4)
    assert (worst.bound, worst.proved, worst.exceeds_envelope) == (None, None, False)


def test_a_policy_that_does_not_repeat_is_noted():
    random = np.random.default_rng(0)
    worst = cg.stress(PAIR, lambda seen: random.uniform(-0.1, 0.1, 2), budget=2)
    assert "policy-not-repeatable" in codes(worst)


def test_the_margin_is_where_the_closed_form_meets_the_target():
    found = cg.margins(PAIR, {"weak": HALVING, "paper": "static-ideal"}, budget=4)
    # 2(10 s)² = 4.5 at s = 0.15, and three halvings of 0.1 to 0.25 leave a factor of 1.12.
    assert 0.15 < found["weak"] < 0.15 * 2.5 ** (1 / 8)
    assert found["paper"] is None
    assert "none up to 1" in repr(found)
    (axes,) = cg.plot_margins(found).axes
    strengths, errors = axes.lines[0].get_data()
    np.testing.assert_allclose(errors, 2 * np.minimum(10 * np.array(strengths), 3) ** 2, rtol=1e-3)
    assert np.isnan(axes.lines[1].get_ydata()).all()
    assert axes.lines[3].get_ydata()[0] == pytest.approx(found.cases["paper"][0].bound)


def test_a_margin_is_of_the_attack_and_the_report_adds_what_ordinary_episodes_show():
    scenario = PAIR.replace(uncertainty=cg.Constant([[3.0], [-3.0]]))
    found = cg.margins(scenario, {"weak": HALVING}, strengths=[0.1, 0.25], budget=4)
    assert 0.15 < found["weak"] < 0.15 * 2.5 ** (1 / 8)
    assert "weak misses the target even in an ordinary episode" in repr(found).splitlines()[0]
    assert not re.search("--strength|--within", repr(found))  # --margin refuses that advice.


def test_a_policy_that_fails_with_no_uncertainty_has_a_margin_of_zero():
    found = cg.margins(PAIR.replace(target=0.01), "open-loop", strengths=[0.1], budget=4)
    assert found["open-loop"] == 0


def test_interrupted_margins_keep_what_was_found():
    with pytest.warns(RuntimeWarning, match="interrupted"):
        found = cg.margins(PAIR, ["static", "adaptive"], progress=press_ctrl_c)
    assert (found.interrupted, list(found)) == (True, ["static"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strength": -1}, "strength must be 0 or more"),
        ({"strength": float("nan")}, "must be finite"),
        ({"budget": 0}, "budget must be a whole number"),
        ({"within": "range"}, "Did you mean 'ranges'"),
        ({"within": "ranges", "strength": 0.5}, "there is no strength"),
        ({"policy": ["static", "adaptive"]}, "use `margins`"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(cg.UsageError, match=message):
        cg.stress(PAIR, **options)


def test_a_function_needs_a_stated_bound():
    with pytest.raises(cg.UsageError, match="no stated bound"):
        cg.stress(PAIR.replace(disturbance=lambda t: [np.sin(t)]))


def test_a_case_replays_only_where_it_is_admissible():
    case = cg.stress(PAIR, budget=2).case
    retuned = cg.simulate(PAIR.replace(name="other", protocol={"kappa": 5.0}), case=case)
    assert retuned.case is case
    assert "case-of-another-policy" in codes(cg.simulate(PAIR, "adaptive", case=case))
    for scenario, changes, options, message in [
        (PAIR.replace(protocol={"d": 2.0}), {}, {}, "another scenario.*in its bounds"),
        (PAIR, {"uncertainty": 1.1 * case.uncertainty}, {}, "not admissible: its uncertainty"),
        (PAIR, {"uncertainty": case.uncertainty[1:]}, {}, "must have shape"),
        (PAIR, {"drawn": case.drawn | {"initial": np.ones((2, 1))}}, {}, "its initial"),
        (PAIR, {"source": "mine.py:policy"}, {}, "a policy of your own"),
        (PAIR, {}, {"seed": 7}, "fixes the seed"),
    ]:
        with pytest.raises(cg.UsageError, match=message):
            cg.simulate(scenario, case=dataclasses.replace(case, **changes), **options)
