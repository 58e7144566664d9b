"""The short scripts, and real learning through one of them."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import consensus_gym as cg

SCRIPTS = Path(__file__).parents[2] / "scripts"


def run(script, *arguments):
    """The variables that the script leaves behind."""
    threads = torch.get_num_threads()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [script, *map(str, arguments)])
        try:
            return runpy.run_path(str(SCRIPTS / script), run_name="__main__")
        finally:
            torch.set_num_threads(threads)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    path = tmp_path_factory.mktemp("trained") / "shared.zip"
    return run("sb3_shared.py", "--steps", 60_000, "--episodes", 20, "--output", path)


def test_ppo_learns(trained):
    results = trained["results"]
    assert results.scenario == "MassSpring-v0"
    assert results["shared"].cost.mean < results["open-loop"].cost.mean / 4


def test_the_shared_policy_runs_on_another_graph_and_size(trained):
    grid = cg.load_scenario("MassSpring-v0").replace(graph=cg.Graph.generate("grid", 12))
    results = cg.evaluate(grid, {"shared": trained["model"], "idle": "open-loop"}, episodes=10)
    assert results["shared"].cost.mean < results["idle"].cost.mean / 4

    env, cost = cg.parallel_env(grid), 0.0
    observations, _ = env.reset(seed=0)
    assert env.observation_space("agent_11") == trained["model"].observation_space
    while env.agents:
        actions, _ = trained["model"].predict(
            np.array([*observations.values()]), deterministic=True
        )
        observations, rewards, *_ = env.step(dict(zip(env.agents, actions, strict=True)))
        cost -= sum(rewards.values())
    assert cost == pytest.approx(results["shared"].episodes["cost"][0], rel=1e-4)


def test_the_comparison(trained, capsys):
    results = run("compare_policies.py", trained["args"].output, "--episodes", 3)["results"]
    np.testing.assert_allclose(
        results["learned"].episodes["cost"], trained["results"]["shared"].episodes["cost"][:3], 1e-4
    )
    certified = {name for name, result in results.items() if result.certified}
    assert certified == {"learned, shielded", "static-ideal", "adaptive-ideal"}
    gap = results["learned"].cost.mean - results["static"].cost.mean
    assert f"learned less static: {gap:+.3g}" in capsys.readouterr().out


def test_behind_the_shield_even_an_untrained_policy_reaches_the_target(tmp_path):
    options = "--steps", 1, "--episodes", 3, "--output", tmp_path / "model.zip"
    script = run("sb3_shared.py", "--shield", *options)
    result = script["results"]["shared"]
    assert script["venv"].control == result.control == "shielded"
    assert (result.certified, result.within_target) == (True, 1.0)
    assert result.shield_intervention.mean > 0


def test_centralised_training(tmp_path):
    path = tmp_path / "model.zip"
    script = run("sb3_centralised.py", "--steps", 1, "--episodes", 3, "--output", path)
    model = PPO.load(path)
    assert (model.observation_space.shape, model.action_space.shape) == ((24,), (6,))
    assert model.num_timesteps == 64 * 64
    again = cg.evaluate("MassSpring-v0", {"centralised": model}, episodes=3)
    assert again["centralised"].cost == script["results"]["centralised"].cost


def test_the_graph_network_enters_evaluate_as_a_file_and_on_another_graph(tmp_path):
    path = tmp_path / "mine.py"
    script = run("graph_network.py", "--steps", 1, "--episodes", 2, "--output", path)
    trained = script["results"]["graph"]
    assert trained.cost != script["results"]["open-loop"].cost
    again = cg.evaluate("MassSpringLossy-v0", {"mine": f"{path}:policy"}, episodes=2)["mine"]
    assert (again.cost, again.observation, again.centralised) == (trained.cost, "links", False)

    # A spare slot, and the order of the slots, mean nothing to it.
    env = cg.parallel_env(
        script["scenario"].replace(graph=cg.Graph.generate("star", 5)), observation="links"
    )
    seen = np.array([*env.reset(seed=0)[0].values()])
    swapped = seen.copy()
    for field in env.fields(swapped)[-2:]:
        field[:] = field[:, ::-1].copy()
    act = script["policies"]["graph"].policy
    assert (swapped != seen).any()
    np.testing.assert_allclose(act(swapped), act(seen), atol=1e-6)


def test_training_against_the_adversary(tmp_path):
    cg.save_scenario(
        cg.load_scenario("MassSpringLeader-v0").replace(duration=1.0), tmp_path / "s.toml"
    )
    options = "--rounds", 2, "--episodes", 2, "--output", tmp_path / "sides.pt"
    script = run("against_adversary.py", "--scenario", tmp_path / "s.toml", *options)
    alone, against = script["costs"]["static"]
    assert against != alone
    for weights in torch.load(tmp_path / "sides.pt").values():
        assert weights["actor.2.weight"].any()


def test_cost_against_messages(tmp_path):
    cg.save_scenario(cg.load_scenario("MassSpring-v0").replace(duration=1.0), tmp_path / "s.toml")
    options = "--periods", 1, 4, "--prices", 0.01, "--steps", 1, "--episodes", 3
    files = "--scenario", tmp_path / "s.toml", "--output", tmp_path / "figure.png"
    script = run("cost_and_messages.py", *options, *files)
    always, seldom = script["curves"]["periodic"]
    assert (always.messages, seldom.messages) == pytest.approx((1, 1 / 4))
    plain = cg.evaluate(tmp_path / "s.toml", "sampled", episodes=3)["sampled"]
    assert always.costs == pytest.approx(plain.episodes["cost"])
    assert (tmp_path / "figure.png").stat().st_size
    priced = cg.load_scenario(tmp_path / "s.toml").replace(
        sampled=script["law"], messages={"threshold": 0.1, "price": 0.01}
    )
    charged = cg.evaluate(priced, "sampled", episodes=3)["sampled"].episodes["cost"]
    assert script["fixed"](0.1).with_price(0.01) == pytest.approx(charged)


def test_the_pettingzoo_loop(capsys):
    run("pettingzoo_loop.py", "--seed", 3, "--watch")
    expected = cg.simulate("MassSpring-v0", "adaptive", seed=3, held=True)
    printed = capsys.readouterr().out
    assert f"cost {expected.scores['cost']:.4g}\n" in printed
    assert f"final squared error {expected.squared_error[-1]:.4g}," in printed
