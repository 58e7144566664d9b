"""The learned policies in the package."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.policies.saved import read_saved
from consensus_gym.policies.shipped import PRETRAINED, shipped_policies
from consensus_gym.training.settings import read_recipe, settle

BASELINES = Path(__file__).parents[2] / "baselines"
MAIN = "MassSpring-v0"
LEARNED = [(preset, "ppo") for preset in cg.preset_names()]
LEARNED += [(MAIN, "sac"), (MAIN, "ppo-shielded")]


@pytest.mark.parametrize(("preset", "name"), LEARNED)
def test_each_is_its_recipes_best_seed_and_has_its_recorded_cost(preset, name):
    scenario = cg.load_scenario(preset)
    record = cg.make_policy(name, scenario).metadata
    recipe = read_recipe(BASELINES / "learned" / preset / f"{name}.toml")
    assert settle(scenario, record["settings"]) == settle(
        scenario, recipe | {"seed": record["seed"]}
    )
    assert (record["algorithm"], record["observation"]) == (name[:3], "local")
    assert record["finished"]
    assert record["steps"] > 0
    seeds = [read_saved(path) for path in BASELINES.glob(f"results/{preset}/{name}-seed*.npz")]
    assert len({saved.metadata["seed"] for saved in seeds}) >= (3 if preset == MAIN else 1)
    assert record == min((s.metadata for s in seeds), key=lambda one: one["validation_cost"])
    # This fails when a preset, the simulator or the features change under a policy.
    episodes, seed = record["settings"]["validation_episodes"], record["validation_seed"]
    result = cg.evaluate(scenario, name, episodes=episodes, seed=seed)[name]
    assert result.cost.mean == pytest.approx(record["validation_cost"], rel=5e-3)


def test_learning_beats_the_protocols_on_the_main_task():
    results = cg.evaluate(MAIN, ["static", "adaptive", "ppo", "sac"], episodes=32)
    for name in ("ppo", "sac"):
        assert results[name].cost.mean <= 0.9 * results["static"].cost.mean
        assert results[name].cost.mean <= 0.9 * results["adaptive"].cost.mean
        assert results[name].within_target == 1
        assert not results[name].certified
    assert cg.evaluate(MAIN, "ppo-shielded", episodes=1)["ppo-shielded"].certified


def test_names_follow_the_scenarios_name_to_another_graph():
    star = cg.load_scenario(MAIN).replace(graph=cg.Graph.generate("star", 12))
    assert shipped_policies(star) == ["tuned", "ppo", "sac", "ppo-shielded"]
    run = cg.simulate(star, "ppo")
    assert run.squared_error[-1] < 0.01 * run.squared_error[0]
    with pytest.raises(cg.UsageError, match=r"'sac' is shipped for.*only for: MassSpring-v0"):
        cg.evaluate("Platoon-v0", "sac")
    with pytest.raises(cg.UsageError, match="consensus-gym tune"):
        cg.evaluate(star.replace(name="mine"), "tuned")


def test_tuned_acts_in_an_environment_as_in_evaluate():
    task = cg.load_scenario(MAIN).replace(duration=1.0)
    env = cg.parallel_env(task, observation="full")
    policy, state, cost = cg.make_policy("tuned", env), None, 0.0
    seen, _ = env.reset(seed=0)
    while env.agents:
        actions, state = policy.predict(seen, state)
        seen, rewards, *_ = env.step(actions)
        cost -= sum(rewards.values())
    assert cost == pytest.approx(cg.evaluate(task, "tuned", episodes=1)["tuned"].cost.mean)
    assert cg.evaluate(task, "tuned", episodes=1, control="shielded")["tuned"].certified
    with pytest.raises(cg.UsageError, match="continuous time"):
        cg.make_policy("tuned", "Chua-v0")


def test_they_are_small_and_need_no_torch():
    assert np.sum([path.stat().st_size for path in PRETRAINED.glob("*/*")]) < 500_000
    code = f"import sys, consensus_gym as cg; cg.make_policy('ppo', '{MAIN}').predict([1, 1, 1, 2])"
    subprocess.run([sys.executable, "-c", f"{code}; sys.exit('torch' in sys.modules)"], check=True)
