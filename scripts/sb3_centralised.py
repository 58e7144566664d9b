"""Train one PPO policy that sees and steers the whole network.

python scripts/sb3_centralised.py --steps 200000
"""

import argparse

import torch
from stable_baselines3 import PPO

import consensus_gym as cg

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--scenario", default="MassSpring-v0")
parser.add_argument("--steps", type=int, default=200_000, help="steps of a network, in all")
parser.add_argument("--episodes", type=int, default=100, help="episodes to score on")
parser.add_argument("--output", default="centralised.zip")
args = parser.parse_args()
torch.set_num_threads(1)  # The networks are too small to gain from more.

# A row for each network. `gym.make("consensus_gym/MassSpring-v0")` serves too, more slowly.
venv = cg.sb3_vec_env(args.scenario, num_envs=64, shared=False)
model = PPO(
    "MlpPolicy",
    venv,
    n_steps=64,
    batch_size=512,
    learning_rate=1e-3,
    policy_kwargs={"log_std_init": -2},  # Action 1 is the full force, so explore gently.
    seed=1000,  # Training meets the episodes of seeds 1000 and up, and scoring those of seed 0.
)
model.learn(args.steps)
model.save(args.output)

results = cg.evaluate(
    args.scenario, {"centralised": model, "open-loop": "open-loop"}, episodes=args.episodes
)
print(results)
