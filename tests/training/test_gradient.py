"""Learning by gradients: what it differentiates is what the simulator runs."""

import subprocess
import sys

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.evaluation.rollout import play
from consensus_gym.policies.resolve import resolve
from consensus_gym.policies.saved import read_saved
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.training.imitation import teacher_for
from consensus_gym.training.settings import VALIDATION_SEED, settle
from consensus_gym.training.trainer import Trainer

jax = pytest.importorskip("jax")
pytest.importorskip("optax")
from consensus_gym.jax import make  # noqa: E402
from consensus_gym.training.gradient import opponent, shield  # noqa: E402
from consensus_gym.training.gradient.episode import EpisodeLoss  # noqa: E402

KEY = jax.random.key(1)
LEADER = cg.load_scenario("MassSpringLeader-v0").replace(duration=2.0)


def in_both(scenario, signals=None, **given):
    """The shipped `ppo` in one episode: the learner's loss, and the simulator that played it."""
    settings = settle(scenario, {"algorithm": "gradient"} | given)
    loop = resolve("ppo", scenario, settings.control)
    env = make(scenario, control="direct" if loop.feedback else loop.control)
    saved, episode = (
        loop.policy.saved,
        EpisodeLoss(env, settings, ClosedLoop.of(scenario, loop.control)),
    )
    layers = [(weights.T, bias) for weights, bias in saved.layers]
    loss = jax.jit(lambda: episode(saved.features, layers, KEY, signals))()
    drawn = env.reset(jax.random.split(KEY, 1 + scenario.steps)[0])[1].drawn
    adversary = signals and Adversary(scenario, settings.adversary)
    simulator = Simulator(scenario, 1, loop, adversary=adversary, record=True)
    simulator.reset(
        0, 0, 0, drawn={name: np.array(drawn[name], float)[None] for name in simulator.drawn()}
    )

    def move(simulator, step):
        simulator.alpha[0] = signals["uncertainty"][step]
        simulator.sigma[0] = signals["disturbance"][step]
        simulator.mu[0] = signals["leader.input"][step, 0]

    play(simulator, loop, before_step=signals and move)
    return float(loss), simulator


@pytest.mark.parametrize("control", ["shielded", "shielded-budget"])
def test_the_stand_in_shield_tends_to_the_real_one(monkeypatch, control):
    monkeypatch.setattr(shield, "LEAST_SUBSTEPS", 1000)
    scenario = LEADER.replace(input_gain=cg.Uniform(0.8, 1.3), protocol={"credit": 1.0})
    loss, simulator = in_both(scenario, control=control)
    assert simulator.scores["intervention"][0] > 0.5
    assert loss == pytest.approx(simulator.scores["cost"][0], rel=0.01)


def test_the_sampled_shield_is_the_real_one():
    scenario = LEADER.replace(sampled={"gain": [[-10, -9]], "cancel": 0.8, "reserve": 2.0})
    loss, simulator = in_both(scenario, control="shielded-sampled")
    assert simulator.scores["intervention"][0] > 0.5
    assert loss == pytest.approx(simulator.scores["cost"][0], rel=1e-3)


def test_the_adversary_is_the_simulators():
    plants = [([[0, 1], [-0.2 * k, 0]], [0, 0.4 / (1 + k / 4)]) for k in range(6)]
    scenario = LEADER.replace(plant=plants, disturbance=cg.Constant([0.1, 0.0]))
    first = opponent.Opponent(scenario, 0.25, 40).first_signals(2, np.random.default_rng(0))
    signals = {name: value[1] for name, value in first.items()}
    loss, simulator = in_both(scenario, signals, adversary=0.25)
    late = simulator.trajectory().squared_error[21:]
    assert loss == pytest.approx(0.05 * late.sum() / 6, rel=1e-3)


def test_the_adversary_climbs_and_stays_in_its_ball():
    signals, gradient = np.array([[0.0, 0.0], [0.6, 0.8]]), np.array([[0.0, -7.0], [3.0, 4.0]])
    expected = np.array([[0.0, -opponent.CLIMB], [0.6, 0.8]])
    assert np.asarray(opponent.climbed(signals, gradient)) == pytest.approx(expected)


_RUNS = """
import sys
import jax, consensus_gym as cg

jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_compilation_cache_dir", "compiled")  # The three runs share one program.

def stop(share):
    if share > 0.6:
        raise KeyboardInterrupt

pair = cg.Scenario(([[0.0]], [[1.0]]), cg.Graph.generate("path", 2), duration=1.0, action_limit=20)
cg.save_scenario(pair, "pair.toml")
settings = dict(algorithm="gradient", steps=60_000, networks=8, history=[], hidden=[4])
settings |= dict(checkpoints=2, learning_rate=0.03)
try:
    cg.train(pair, "parts", progress=stop, **settings)
except KeyboardInterrupt:
    cg.train(pair, "parts", resume=True)
cg.train(pair, "whole", **settings)
assert not {"torch", "stable_baselines3"} & set(sys.modules)
"""


def test_without_torch_it_finds_the_optimum_and_resumes_bit_for_bit(tmp_path):
    subprocess.run([sys.executable, "-c", _RUNS], check=True, cwd=tmp_path)
    whole, parts = (read_saved(tmp_path / name) for name in ("whole", "parts"))
    assert whole.metadata == parts.metadata
    assert np.array_equal(whole.layers[-1][0], parts.layers[-1][0])
    # Two integrators: err_i' = u_i. The sampled Riccati equation gives the least cost, X·err_i².
    h, X = 0.05, 0.0
    for _ in range(20):
        X = h + X - (h**2 / 2 + h * X) ** 2 / (h**3 / 3 + 0.01 * h + h**2 * X)
    run = cg.simulate(tmp_path / "pair.toml", tmp_path / "whole")
    cost = cg.evaluate(tmp_path / "pair.toml", {"": tmp_path / "whole"}, episodes=1)[""].cost.mean
    assert cost == pytest.approx(X * run.squared_error[0] / 2, rel=0.02)


def test_a_warm_start_of_the_same_shape_is_copied_exactly():
    given = {"algorithm": "gradient", "warm_start": "ppo", "history": [1, 6], "networks": 2}
    settings = settle(LEADER, given | {"validation_episodes": 1})
    trainer = Trainer(LEADER, settings, teacher_for(LEADER, settings))
    trainer.start()
    taught = cg.evaluate(LEADER, "ppo", episodes=1, seed=VALIDATION_SEED)["ppo"]
    assert trainer.learner.layers()[-1][1].shape == (1,)  # and not a scalar, on any NumPy
    assert trainer.curve[0]["cost"] == pytest.approx(taught.cost.mean, rel=1e-5)
