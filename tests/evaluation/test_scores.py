"""`evaluate`: its scores from first principles, its episodes, and the policies that it takes."""

import random

import numpy as np
import pytest
from gymnasium.spaces import Box
from scipy import stats
from support.cases import integrators, random_case

import consensus_gym as cg

DRAWN = {"states": {"low": -2.0, "high": 2.0}}
SHORT = cg.load_scenario("MassSpring-v0").replace(duration=0.5)


def from_trajectory(run):
    """The scores by their definitions, for an episode that did not diverge."""
    scenario, t, u = run.scenario, run.t, run.u[:-1]
    centre = run.x.mean(axis=1) if run.leader is None else run.leader
    error = np.sum((run.x - centre[:, None]) ** 2, axis=(1, 2))
    tail = error[t >= 0.75 * scenario.duration - 1e-9].max()
    settled = [t[k] for k in range(len(t)) if (error[k:] <= run.target).all()]
    effort = np.sum(u**2) * scenario.dt / scenario.agents
    changes = np.linalg.norm(np.diff(u, axis=0), axis=2)
    return {
        "cost": np.sum(error[1:] + error[:-1]) / 2 * scenario.dt / scenario.agents
        + scenario.effort_weight * effort,
        "tail_error": tail,
        "tail_ratio": tail / run.target,
        "within_target": float(tail <= run.target),
        "settling_time": settled[0] if settled else scenario.duration,
        "effort": effort,
        "peak_input": np.linalg.norm(u, axis=2).max(),
        "chatter": changes.mean(axis=1).sum() / scenario.duration,
        "shield_intervention": 0.0,
        "diverged": 0.0,
        "target": run.target,
    }


@pytest.mark.parametrize("leader", [False, True])
@pytest.mark.parametrize("policy", ["open-loop", "static", "adaptive"])
def test_every_score_follows_from_the_trajectory(policy, leader):
    top = {"duration": 2.0, "dt": 0.02, "initial": DRAWN, "target": 0.3}
    scenario = cg.load_scenario(random_case(0, inputs=2, leader=leader, **top))
    scores = cg.evaluate(scenario, policy, episodes=14, seed=5)[policy].episodes
    for k in (0, 6, 13):
        run = cg.simulate(scenario, policy, held=True, seed=5, episode=k)
        found, expected = {name: v[k] for name, v in scores.items()}, from_trajectory(run)
        assert found == run.scores
        assert found.pop("cost") == pytest.approx(expected.pop("cost"), rel=3e-3)
        assert found == pytest.approx(expected, rel=1e-9)


def test_the_scores_of_a_continuous_law_in_closed_form():
    # ‖err‖² = 2e^(−2t) falls to the target of 1/8 at t = ln 4 = 1.39, and |u| = e^(−t).
    result = cg.evaluate(integrators(duration=4.0), "linear-ideal", episodes=2)["linear-ideal"]
    expected = {
        "tail_error": 2 * np.exp(-6),
        "tail_ratio": 16 * np.exp(-6),
        "settling_time": 1.4,
        "peak_input": 1.0,
        "chatter": (1 - np.exp(-3.9)) / 4,
    }
    found = {name: getattr(result, name).mean for name in expected}
    assert found == pytest.approx(expected, rel=1e-3)
    assert (result.within_target, result.diverged) == (1.0, 0.0)


def test_settling_counts_the_last_excursion():
    kick = {"kind": "pulse", "amplitude": [20.0, -20.0], "period": 9, "width": 0.1, "start": 1.0}
    # The kick leaves x = 20(1 − e^(−0.1)) = 1.9, which takes ln(1.9 / 0.25) = 2.03 s to decay.
    table = integrators((0.0, 0.0), disturbance=kick, duration=4.0, target=1 / 8)
    scores = cg.simulate(table, "linear").scores
    assert (scores["settling_time"], scores["within_target"]) == (pytest.approx(3.2), 0.0)
    assert cg.simulate(integrators((0.0, 0.0))).scores["settling_time"] == 0.0


def test_diverged_episodes_are_counted_in_every_mean():
    plant = {"A": [[1.0]], "B": [[1.0]]}
    table = integrators(plant=plant, protocol={"P": [[0.5]]}, initial=DRAWN, divergence_limit=2.0)
    scenario = cg.load_scenario(table)

    def idle(seen):
        # Nonsense for an episode that is over must not stop the others.
        return np.where(np.abs(seen[:, :1]) > 4.0, np.nan, 0.0)

    policies = {"own": cg.Controller(idle, shared=True, batched=True), "none": "open-loop"}
    results = cg.evaluate(scenario, policies, episodes=40)
    starts = np.array([cg.simulate(scenario, episode=k).x[0, :, 0] for k in range(40)])
    expected = np.ptp(starts, axis=1) / 2 * np.e > 2.0
    assert 5 < expected.sum() < 35
    for result in results.values():
        assert np.array_equal(result.episodes["diverged"], expected)
        assert result.diverged == expected.mean()
        assert not result.episodes["within_target"][expected].any()
        costs = result.episodes["cost"]
        assert result.cost.mean == pytest.approx(costs.mean())
        assert costs[expected].min() > costs[~expected].max()


def test_intervals_are_students_and_wilsons():
    scenario = SHORT.replace(target=30.0)
    results = cg.evaluate(scenario, ["open-loop", "static"], episodes=25)
    result, costs = results["open-loop"], [r.episodes["cost"] for r in results.values()]
    assert result.cost[1:] == pytest.approx(stats.ttest_1samp(costs[0], 0).confidence_interval())
    paired = results.difference("open-loop", "static")
    assert paired[1:] == pytest.approx(stats.ttest_rel(*costs).confidence_interval())
    assert 0 < result.within_target < 1
    for score in ("within_target", "diverged"):
        count = int(result.episodes[score].sum())
        wilson = stats.binomtest(count, 25).proportion_ci(method="wilson")
        assert result.estimate(score) == pytest.approx((count / 25, *wilson))
    assert cg.evaluate(scenario, "static", episodes=1)["static"].cost[1:] == (None, None)


@pytest.mark.parametrize("kind", ["lossy", "fresh", "continuous"])
def test_an_episode_is_the_same_in_any_batch_and_company(kind):
    changes = {
        "lossy": {"links": {"loss": 0.3, "delay": 0.1, "noise": 0.1}},
        "fresh": {"graph": cg.RandomGraphs(6)},
        "continuous": {},
    }[kind]
    scenario, name = SHORT.replace(**changes), "adaptive" + "-ideal" * (kind == "continuous")
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    many = cg.evaluate(scenario, name, episodes=70, seed=9)[name].episodes
    few = cg.evaluate(scenario, ["static", name], episodes=3, seed=9)[name].episodes
    last = cg.simulate(scenario, name, held=kind != "continuous", seed=9, episode=69).scores
    for score, values in many.items():
        assert np.array_equal(values[:3], few[score])
        assert values[69] == last[score]
    assert len(set(many["cost"])) == 70
    other = cg.evaluate(scenario, name, episodes=3, seed=10)[name].episodes
    assert not set(other["cost"]) & set(many["cost"])
    assert before == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002


def rule(seen):
    """One local law, for observations of any leading shape."""
    rows = seen.reshape(*seen.shape[:-1], -1, 4)
    return np.float32(-0.05) * (rows[..., 0] + rows[..., 1])


class Bare:
    def predict(self, observation):
        return rule(observation)


class Learner:
    """Like a recurrent stable-baselines3 model: batched, with a space and a state."""

    def __init__(self, size):
        self.observation_space, self.ages = Box(-1.0, 1.0, (size,)), []

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic
        assert list(episode_start) == [state is None] * len(observation)
        self.ages.append(state or 0)
        return rule(observation), self.ages[-1] + 1


def test_every_kind_of_policy_meets_the_same_episodes():
    central, shared = Learner(24), Learner(4)
    policies = [rule, Bare(), central, shared, lambda seen: rule(seen).reshape(6, 1).tolist()]
    policies += [cg.Controller(rule, shared=s, batched=b) for s in (0, 1) for b in (0, 1)]
    results = cg.evaluate(SHORT, policies, episodes=3)
    assert list(results)[:5] == ["rule", "Bare", "Learner", "Learner (2)", "<lambda>"]
    assert len(results) == 9
    for result in results.values():
        assert np.array_equal(result.episodes["cost"], results["rule"].episodes["cost"])
    assert central.ages == shared.ages == list(range(10))

    made = cg.evaluate(SHORT, ["adaptive", cg.make_policy("adaptive", SHORT)], episodes=3)
    assert made.difference(*made) == (0.0, 0.0, 0.0)


def test_each_result_says_whether_a_certificate_covers_it():
    policies = {
        "held": "static",
        "ideal": "adaptive-ideal",
        "shielded": cg.Controller(rule, control="shielded"),
        "residual": cg.Controller(rule, control="residual-adaptive"),
    }
    results = cg.evaluate(SHORT, policies, episodes=2)
    assert (results["held"].certified, results["held"].bounds) == (False, {})
    assert results["held"].conditions is None
    assert results["shielded"].conditions == ()
    for name, loop in (("ideal", "adaptive"), ("shielded", "static"), ("residual", None)):
        certificate = cg.certify(SHORT, loop or "residual-adaptive")
        own = {key: getattr(certificate, key) for key in ("guaranteed", "guaranteed_mean")}
        assert results[name].bounds == own | certificate.paper
    assert results["residual"].bounds["guaranteed"] > results["ideal"].bounds["guaranteed"]
    shielding = [name for name, r in results.items() if r.shield_intervention.mean > 0]
    assert shielding == ["shielded"]


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"target": 1.0}, "target-stated"),
        ({"protocol": {"e": 0.1}}, "target-not-proved"),
        ({"graph": cg.Graph.generate("ring", 6, directed=True)}, "target-of-ideal-network"),
        ({"graph": cg.RandomGraphs(6)}, "target-varies"),
    ],
)
def test_the_results_say_what_an_unusual_target_is(changes, code):
    notes = cg.evaluate(SHORT.replace(**changes), "static", episodes=3).notes
    assert code in [note.code for note in notes]


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (lambda seen: np.zeros(5), r"shape \(6,\).*shared=True"),
        (lambda seen: None, "returned None"),
        (lambda seen: (np.zeros(6), None), "must return an action"),
        (lambda seen: np.zeros((2, 3)), "must return an action"),
        (cg.Controller(lambda seen: rule(seen).T, batched=True), r"shape \(2, 6\)"),
        (lambda seen: np.full(6, np.nan), "NaN"),
        (Learner(20), "size of network"),
        (3, "A policy is"),
        ([], "no policy"),
    ],
)
def test_a_bad_policy_is_refused(policy, words):
    with pytest.raises(cg.UsageError, match=words):
        cg.evaluate(SHORT, policy, episodes=2)
