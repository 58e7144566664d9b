"""Several training seeds as one row, and shipped policies on other scenarios."""

import math

import numpy as np
import pytest
from scipy import stats

import consensus_gym as cg
from consensus_gym.evaluation.intervals import across_seeds, mean_interval
from consensus_gym.synthesis.sampled.design import sampled_design

TASK = cg.load_scenario("MassSpring-v0").replace(name="short", duration=2.0)
SEEDS = ["MassSpring-v0/ppo", "MassSpring-v0/sac", "MassSpring-v0/gradient"]


@pytest.fixture(scope="module")
def results():
    policies = {"all": cg.Seeds(SEEDS), "paper": "static"} | {seed: seed for seed in SEEDS}
    return cg.evaluate(TASK, policies, episodes=5)


def half_width(values):
    return stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)


def test_the_interval_adds_the_seeds_spread_to_the_episodes(results):
    costs = np.array([results[seed].episodes["cost"] for seed in SEEDS])
    paired = costs - results["paper"].episodes["cost"]
    for estimate, values in (
        (results["all"].cost, costs),
        (results.difference("all", "paper"), paired),
    ):
        half = math.hypot(half_width(values.mean(axis=0)), half_width(values.mean(axis=1)))
        assert (estimate.mean, estimate.high) == pytest.approx(
            (values.mean(), values.mean() + half)
        )


def test_the_interval_covers_the_mean_of_three_normal_seeds():
    rng, hits, plain_hits = np.random.default_rng(0), 0, 0
    for _ in range(1000):
        costs = rng.normal(size=(3, 1)) + rng.normal(size=20) + rng.normal(size=(3, 20))
        plain = mean_interval(costs.mean(axis=0))
        wide = across_seeds(plain, costs.mean(axis=1))
        hits, plain_hits = (
            hits + (wide.low < 0 < wide.high),
            plain_hits + (plain.low < 0 < plain.high),
        )
    assert plain_hits < 700 < 935 < hits


def test_seeds_are_stored_and_reopened(results, tmp_path):
    results.save(tmp_path / "results.json")
    again = cg.Results.load(tmp_path / "results.json")
    assert (again.to_dict(), str(again)) == (results.to_dict(), str(results))
    assert again.to_dict()["format"] == 3
    assert again.difference("all", "paper") == results.difference("all", "paper")


def test_a_row_has_the_bounds_that_hold_for_every_seed():
    laws = ["static-ideal", "adaptive-ideal"]
    policies = {"both": cg.Seeds(laws), "one": cg.Seeds([laws[0], "linear-ideal"])}
    results = cg.evaluate(TASK, policies | {law: law for law in laws}, episodes=2)
    assert results["both"].bounds["guaranteed"] == max(
        results[n].bounds["guaranteed"] for n in laws
    )
    assert results["both"].tail_bound == max(results[law].tail_bound for law in laws)
    assert (results["one"].certified, results["one"].tail_bound) == (False, None)


def test_a_note_says_which_seeds_it_is_of_and_a_repeated_seed_is_noted():
    laws = ["static-ideal", "linear-ideal", "static-ideal"]
    results = cg.evaluate(TASK, {"all": cg.Seeds(laws), "one": laws[1]}, episodes=2)
    assert f"Seed 2: {results['one'].notes[0]}" in results["all"].notes
    assert "seeds-alike" in [note.code for note in results["all"].notes]


def test_a_row_of_seeds_does_not_differ_from_itself(results):
    assert results.difference("all", "all") == (0, 0, 0)


def test_a_controller_applies_to_each_seed():
    policy = cg.Controller(cg.Seeds(SEEDS[:2]), control="shielded")
    result = cg.evaluate(TASK, {"mine": policy}, episodes=1)["mine"]
    assert (result.control, len(result.seeds["cost"]), result.cost.high) == ("shielded", 2, None)


def test_a_seed_that_fails_takes_its_row_with_it():
    seeds = cg.Seeds(["static", cg.Controller(lambda seen: 1 / 0, shared=True)])
    with pytest.warns(UserWarning, match="seed 2 of 2.*ZeroDivisionError"):
        results = cg.evaluate(TASK, {"mine": seeds, "paper": "static"}, episodes=1)
    assert (list(results), list(results.failed)) == (["paper"], ["mine"])


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (cg.Controller(abs, shared=True, control="shielded"), "control mode"),
        (cg.Controller(abs, shared=True, observation="full"), "observation"),
        (abs, "what they steer"),
    ],
)
def test_seeds_must_run_alike(other, words):
    with pytest.raises(cg.UsageError, match=f"seeds of 'mine' differ in {words}"):
        cg.evaluate(TASK, {"mine": cg.Seeds([SEEDS[0], other])})


@pytest.mark.parametrize("policies", ["runs/0", [], 3, {"a": "static"}, [cg.Seeds(["static"])]])
def test_seeds_are_a_list_of_policies(policies):
    with pytest.raises(cg.UsageError, match="list of policies"):
        cg.Seeds(policies)


def test_a_presets_policy_runs_elsewhere_as_it_does_at_home(results):
    home = cg.evaluate(TASK.replace(name="MassSpring-v0"), "sac", episodes=5)
    assert results["MassSpring-v0/sac"].cost == home["sac"].cost
    with pytest.raises(cg.UsageError, match="Write PRESET/sac"):
        cg.evaluate(TASK, "sac")


def test_a_table_says_that_a_policy_was_trained_with_another_step():
    with pytest.warns(UserWarning, match="trained with dt"):
        results = cg.evaluate(TASK.replace(dt=0.2), SEEDS[0], episodes=1)
    assert "trained with dt = 0.05, and this scenario has 0.2" in " ".join(str(results).split())


def test_a_presets_sampled_design_runs_elsewhere_as_a_stated_gain():
    path = TASK.replace(graph=cg.Graph.generate("path", 4))
    design = sampled_design(cg.load_scenario("MassSpring-v0"))
    stated = path.replace(sampled={"gain": design.gain, "cancel": design.cancel})
    (moved,) = cg.evaluate(path, "MassSpring-v0/sampled", episodes=2).values()
    (expected,) = cg.evaluate(stated, "sampled", episodes=2).values()
    assert (moved.cost, moved.bounds) == (expected.cost, expected.bounds)
