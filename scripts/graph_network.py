"""Train a small graph network with PPO, on each neighbour's message as it arrived.

    python scripts/graph_network.py --output mine.py
    consensus-gym evaluate MassSpringLossy-v0 --policy mine=mine.py:policy --policy static

Training saves the weights as mine.pt, and a copy of this file as mine.py. Imported, the copy loads
the weights beside it. The network sums over its neighbours, so it runs on any graph.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
import torch
from torch import nn

import consensus_gym as cg

NETWORKS, ROLLOUT, EPOCHS, MINIBATCH = 32, 64, 4, 1024
DISCOUNT, TRACE, CLIP, LEARNING_RATE, WIDTH = 0.95, 0.9, 0.2, 3e-3, 32


class GraphNetwork(nn.Module):
    """One round of message passing: encode each message, sum by the links' weights, decode."""

    def __init__(self, n, outputs):
        super().__init__()
        self.n = n
        self.encode = nn.Sequential(nn.Linear(n, WIDTH), nn.Tanh())
        self.decode = nn.Sequential(
            nn.Linear(WIDTH + 2, WIDTH), nn.Tanh(), nn.Linear(WIDTH, outputs)
        )
        self.shortcut = nn.Linear(n, outputs)  # from s_i, so that a linear law is easy to find
        for weights in (*self.decode[-1].parameters(), *self.shortcut.parameters()):
            nn.init.zeros_(weights)

    def forward(self, observations):
        seen = cg.observation_fields(observations, self.n)
        # A lost message and a spare slot have weight 0. asinh keeps large values in range.
        messages = seen.link_weights[..., None] * self.encode(seen.link_differences.asinh())
        own = torch.stack([seen.state_norm, seen.degree], dim=-1).asinh()
        heard = torch.cat([messages.sum(dim=-2), own], dim=-1)
        return self.decode(heard) + self.shortcut(seen.disagreement.asinh())


def load(path):
    """The saved network, in the form that `evaluate` and the commands take."""
    saved = torch.load(path, weights_only=True)
    actor = GraphNetwork(saved["n"], saved["p"]).requires_grad_(False)
    actor.load_state_dict(saved["weights"])

    def act(observations):
        return actor(torch.from_numpy(observations)).numpy()

    return cg.Controller(act, control="direct", observation="links", shared=True, batched=True)


def train(scenario, steps, seed):
    torch.manual_seed(seed)
    # A row for each agent. Training meets seeds 1000 and up, and scoring meets seed 0.
    envs = cg.sb3_vec_env(
        scenario, NETWORKS, control="direct", observation="links", seed=1000 + seed
    )
    n, p = scenario.plant.B.shape
    actor, critic = GraphNetwork(n, p), GraphNetwork(n, 1)
    log_std = nn.Parameter(torch.full((p,), -2.0))  # Action 1 is the full force, so explore gently.
    parameters = [*actor.parameters(), *critic.parameters(), log_std]
    optimiser = torch.optim.Adam(parameters, LEARNING_RATE)
    # The critic learns best from returns near 1, so measure rewards in the protocol's cost.
    cost = cg.evaluate(scenario, "static", episodes=16, control="direct")["static"].cost.mean
    unit = 10 * cost / scenario.steps / scenario.agents

    def gaussian(observations):
        return torch.distributions.Normal(actor(observations), log_std.exp())

    def value(observations):
        return critic(torch.as_tensor(observations))[..., 0]

    now, rounds = torch.from_numpy(envs.reset()), -(-steps // (ROLLOUT * envs.num_envs))
    for done_rounds in range(rounds):
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - done_rounds / rounds)
        with torch.no_grad():
            # Play.
            record, costs = [], []
            for _ in range(ROLLOUT):
                action = gaussian(now).sample()
                after, reward, ended, infos = envs.step(action.numpy())
                reward = (1 - DISCOUNT) * torch.from_numpy(reward / unit).asinh()
                for row in np.flatnonzero(ended):
                    costs.append(-infos[row]["episode"]["r"] * scenario.agents)
                    if infos[row]["TimeLimit.truncated"]:  # The episode was only cut short.
                        reward[row] += DISCOUNT * value(infos[row]["terminal_observation"])
                record.append((now, action, reward, torch.from_numpy(~ended)))
                now = torch.from_numpy(after)
            seen, actions, rewards, goes_on = map(torch.stack, zip(*record, strict=True))

            # Estimate how much better than expected each action was.
            values = value(torch.cat([seen, now[None]]))
            gains = rewards + DISCOUNT * goes_on * values[1:] - values[:-1]
            for t in reversed(range(ROLLOUT - 1)):
                gains[t] += DISCOUNT * TRACE * goes_on[t] * gains[t + 1]
            returns = (gains + values[:-1]).flatten()
            gains = ((gains - gains.mean()) / (gains.std() + 1e-8)).flatten()
            seen, actions = seen.flatten(0, 1), actions.flatten(0, 1)
            before = gaussian(seen).log_prob(actions).sum(dim=-1)

        # Improve.
        for _ in range(EPOCHS):
            for k in torch.randperm(len(seen)).split(MINIBATCH):
                ratio = (gaussian(seen[k]).log_prob(actions[k]).sum(dim=-1) - before[k]).exp()
                gain = torch.min(ratio * gains[k], ratio.clamp(1 - CLIP, 1 + CLIP) * gains[k])
                optimiser.zero_grad()
                ((value(seen[k]) - returns[k]).square() - gain).mean().backward()
                nn.utils.clip_grad_norm_(parameters, 0.5)
                optimiser.step()
        if costs:
            print(f"round {done_rounds + 1} of {rounds}: cost {np.mean(costs):.4g}")
    return {"n": n, "p": p, "weights": actor.state_dict()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenario", default="MassSpringLossy-v0")
    parser.add_argument("--steps", type=int, default=600_000, help="steps of an agent, in all")
    parser.add_argument("--episodes", type=int, default=100, help="episodes to score on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default="graph_policy.py")
    args = parser.parse_args()
    weights = args.output.with_suffix(".pt")
    if args.output.suffix != ".py" or not args.output.parent.is_dir():
        parser.error("--output must be a .py file, in a folder that exists.")
    if args.output.exists() or weights.exists():
        parser.error(f"{args.output} or {weights} exists. Choose another --output.")
    torch.set_num_threads(1)  # The networks are too small to gain from more.

    scenario = cg.load_scenario(args.scenario)
    torch.save(train(scenario, args.steps, args.seed), weights)
    shutil.copyfile(__file__, args.output)
    policies = {"graph": load(weights), "static": "static", "open-loop": "open-loop"}
    results = cg.evaluate(scenario, policies, episodes=args.episodes)
    print(results)
else:
    policy = load(Path(__file__).with_suffix(".pt"))
