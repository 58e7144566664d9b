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
WITH_PPO = [preset for preset in cg.preset_names() if preset not in ("Convoy-v0", "Drones-v0")]
LEARNED = [(preset, "ppo") for preset in WITH_PPO]
LEARNED += [(MAIN, "sac"), (MAIN, "ppo-shielded")]
WITH_GRADIENT = [preset for preset in cg.preset_names() if preset != "Chua-v0"]
WITH_THEOREM = [p for p in WITH_PPO if "Lossy" not in p and "Switching" not in p]
LEARNED += [(preset, "gradient") for preset in WITH_GRADIENT]
LEARNED += [(preset, "certified") for preset in WITH_THEOREM]


@pytest.mark.parametrize(("preset", "name"), LEARNED)
def test_each_is_its_recipes_best_seed_and_has_its_recorded_cost(preset, name):
    scenario = cg.load_scenario(preset)
    record = cg.make_policy(name, scenario).metadata
    recipe = read_recipe(BASELINES / "learned" / preset / f"{name}.toml")
    assert settle(scenario, record["settings"]) == settle(
        scenario, recipe | {"seed": record["seed"]}
    )
    reads_state = (preset, name) == ("Chua-v0", "certified")
    assert record["observation"] == ("full" if reads_state else "local")
    assert name == "certified" or name.startswith(record["algorithm"])
    assert record["finished"]
    assert record["steps"] > 0
    seeds = [read_saved(path) for path in BASELINES.glob(f"results/{preset}/{name}-seed*.npz")]
    several = preset == MAIN or (preset == "Platoon-v0" and name != "ppo")
    assert len({saved.metadata["seed"] for saved in seeds}) >= (3 if several else 1)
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


@pytest.mark.parametrize("preset", WITH_GRADIENT)
def test_gradient_is_no_worse_than_ppo_or_else_the_tuned_protocol(preset):
    rival = "ppo" if preset in WITH_PPO else "tuned"
    results = cg.evaluate(preset, [rival, "gradient"], episodes=32)
    assert results["gradient"].cost.mean <= results[rival].cost.mean


@pytest.mark.parametrize("preset", WITH_THEOREM)
def test_certified_guarantees_the_target_and_beats_the_protocol(preset):
    results = cg.evaluate(preset, ["static-ideal", "certified"], episodes=8)
    ours, theirs = results["certified"], results["static-ideal"]
    assert ours.certified
    assert ours.within_target == 1
    assert ours.bounds["guaranteed"] == pytest.approx(results.target)
    assert ours.cost.mean < theirs.cost.mean
    assert cg.make_policy("certified", preset).credit <= 16


def test_names_follow_the_scenarios_name_to_another_graph():
    star = cg.load_scenario(MAIN).replace(graph=cg.Graph.generate("star", 12))
    assert shipped_policies(star) == [
        "tuned",
        "ppo",
        "sac",
        "ppo-shielded",
        "gradient",
        "certified",
    ]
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


def test_they_are_small_and_need_neither_torch_nor_jax():
    assert np.sum([path.stat().st_size for path in PRETRAINED.glob("*/*")]) < 500_000
    code = f"import sys, consensus_gym as cg; cg.make_policy('gradient', '{MAIN}').predict([1] * 4)"
    code += "; sys.exit('torch' in sys.modules or 'jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
