"""Train one PPO policy that every agent runs on its own observation.

python scripts/sb3_shared.py
python scripts/sb3_shared.py --shield    # the static certificate holds from the first step
"""

import argparse

import torch
from stable_baselines3 import PPO

import consensus_gym as cg

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--scenario", default="MassSpring-v0")
parser.add_argument("--shield", action="store_true", help="train and score behind the shield")
parser.add_argument("--steps", type=int, default=100_000, help="steps of an agent, in all")
parser.add_argument("--episodes", type=int, default=100, help="episodes to score on")
parser.add_argument("--output", default="shared.zip")
args = parser.parse_args()
torch.set_num_threads(1)  # The networks are too small to gain from more.

# A row for each agent of each network: 96 rows for six agents.
control = "shielded" if args.shield else None
venv = cg.sb3_vec_env(args.scenario, num_envs=16, control=control)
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

# The model does not know which control mode it was trained in, so a Controller says.
policies = {"shared": cg.Controller(model, control=control), "open-loop": "open-loop"}
results = cg.evaluate(args.scenario, policies, episodes=args.episodes)
print(results)
