"""Train one policy for all agents with RLlib's PPO, and score it beside the paper's protocols.

pip install ".[ray]"
python scripts/rllib_shared.py --steps 20000
"""

import argparse
import sys
from pathlib import Path

import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.tune.registry import register_env

import consensus_gym as cg
from consensus_gym.evaluation.cluster import connected

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--scenario", default="MassSpring-v0", help="a preset or a file")
parser.add_argument("--steps", type=int, default=20_000, help="steps of the whole network")
parser.add_argument("--runners", type=int, default=1, help="Ray actors that collect the steps")
parser.add_argument("--episodes", type=int, default=100, help="episodes to score on")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--ray-address", default="local", help="auto or HOST:PORT for a cluster")
parser.add_argument("--output", type=Path, default="rllib", help="a folder for what it saves")
args = parser.parse_args()
torch.set_num_threads(1)  # The networks are too small to gain from more.

scenario = cg.load_scenario(args.scenario)
# With P stated, a runner does not design the gains again.
designed = scenario.replace(protocol={"P": cg.certify(scenario).P})
# PPO's critic learns best from returns near 1, so measure the reward in open-loop costs.
unit = cg.evaluate(scenario, "open-loop", episodes=16)["open-loop"].cost.mean


class Team(ParallelPettingZooEnv):
    def __init__(self, config):
        super().__init__(cg.parallel_env(designed))

    def step(self, actions):
        observations, rewards, *rest = super().step(actions)
        return observations, {agent: 10 * r / unit for agent, r in rewards.items()}, *rest


config = (
    PPOConfig()
    .environment("team")
    .multi_agent(policies={"shared"}, policy_mapping_fn=lambda *_, **__: "shared")
    .env_runners(num_env_runners=args.runners)
    .rl_module(model_config=DefaultModelConfig(fcnet_hiddens=[64, 64], free_log_std=True))
    .training(train_batch_size_per_learner=800, minibatch_size=400, num_epochs=6)
    .training(lr=2e-3, gamma=0.97, lambda_=0.9, clip_param=0.2, grad_clip=1.0, use_kl_loss=False)
    # Training meets the episodes of seeds 1000 and up, and scoring those of seed 0.
    .debugging(seed=1000 + args.seed)
)

# A "local" Ray listens on 127.0.0.1 only, with no dashboard and no usage statistics.
with connected(args.ray_address, cpus=args.runners + 1):
    register_env("team", Team)
    algorithm, steps = config.build_algo(), 0
    while steps < args.steps:
        report = algorithm.train()["env_runners"]
        steps = int(report["num_env_steps_sampled_lifetime"])
        mean = report.get("episode_return_mean", float("nan"))
        print(f"{steps:>9,} steps: return {mean:.4g}", file=sys.stderr)
    module = algorithm.get_module("shared")
    algorithm.save_to_path((args.output / "checkpoint").resolve())
    algorithm.stop()


def policy(observations):
    """The mean action for each row of observations. The environment clips it."""
    outputs = module.forward_inference({"obs": torch.from_numpy(observations)})
    gaussian = module.get_inference_action_dist_cls().from_logits(outputs["action_dist_inputs"])
    return gaussian.to_deterministic().sample().detach().numpy()


learned = cg.Controller(policy, shared=True, batched=True)
policies = {"open-loop": "open-loop", "static": "static", "adaptive": "adaptive", "rllib": learned}
results = cg.evaluate(scenario, policies, episodes=args.episodes)
print(results)
results.save(args.output / "results.json")
