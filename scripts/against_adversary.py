"""Train one policy for all agents against an adversary that learns at the same time.

    python scripts/against_adversary.py --strength 0.25

Both sides learn by PPO in the PettingZoo environment. At the end the team and the paper's static
protocol each meet the trained adversary. That is one opponent, not the worst case: `cg.stress`
searches for that.
"""

import argparse

import numpy as np
import torch
from torch import nn

import consensus_gym as cg

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--scenario", default="MassSpring-v0")
parser.add_argument("--strength", type=float, default=0.25, help="a share of the action limit")
parser.add_argument("--rounds", type=int, default=100, help="updates of each side")
parser.add_argument("--episodes", type=int, default=8, help="episodes in a round, and to score on")
parser.add_argument("--output", default="against_adversary.pt", help="for both sides' weights")
args = parser.parse_args()
torch.set_num_threads(1)  # The networks are too small to gain from more.
torch.manual_seed(0)
DISCOUNT, TRACE = 0.95, 0.9
SHORT = 80  # steps in a training episode. In a long one, an untrained team only drifts apart.

scenario = cg.load_scenario(args.scenario)
envs = [
    cg.parallel_env(scenario, control="direct", adversary=args.strength, max_cycles=SHORT)
    for _ in range(args.episodes)
]
team = [name for name in envs[0].possible_agents if name != "adversary"]


class Side(nn.Module):
    """A Gaussian policy and its critic, shared by the agents with these names."""

    def __init__(self, names, noise):
        super().__init__()
        (inputs,) = envs[0].observation_space(names[0]).shape
        (outputs,) = envs[0].action_space(names[0]).shape
        self.names, self.log_std = names, nn.Parameter(torch.full((outputs,), noise).log())
        self.actor, self.critic = (
            nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, size))
            for size in (outputs, 1)
        )
        for weights in self.actor[-1].parameters():
            nn.init.zeros_(weights)
        self.optimiser = torch.optim.Adam(self.parameters(), 2e-3)

    @torch.no_grad()
    def act(self, seen, noise=0.0):
        mean = self.actor(torch.from_numpy(seen).asinh())  # asinh keeps large values in range.
        return (mean + noise * self.log_std.exp() * torch.randn_like(mean)).numpy()

    def log_chance(self, seen, actions):
        return torch.distributions.Normal(self.actor(seen), self.log_std.exp()).log_prob(actions)

    def learn(self, seen, actions, rewards):
        """Each argument starts with the axes (steps, episodes, agents)."""
        seen, actions = torch.from_numpy(seen).asinh(), torch.from_numpy(actions)
        rewards = torch.from_numpy(rewards / np.median(np.abs(rewards))).float().asinh()
        with torch.no_grad():
            # The last observation serves only to estimate what would have followed.
            values, before = self.critic(seen)[..., 0], self.log_chance(seen, actions).sum(-1)
            gains = (1 - DISCOUNT) * rewards[:-1] + DISCOUNT * values[1:] - values[:-1]
            for t in range(len(gains) - 1, 0, -1):
                gains[t - 1] += DISCOUNT * TRACE * gains[t]
        columns = seen[:-1], actions[:-1], before[:-1], gains + values[:-1], gains / gains.std()
        columns = [column.flatten(0, 2) for column in columns]
        for _ in range(4):
            for rows in torch.randperm(gains.numel()).chunk(8):
                seen, actions, before, returns, gain = (column[rows] for column in columns)
                ratio = (self.log_chance(seen, actions).sum(-1) - before).exp()
                gain = gain - gain.mean()
                loss = nn.functional.mse_loss(self.critic(seen)[:, 0], returns)
                loss -= torch.min(ratio * gain, ratio.clamp(0.8, 1.2) * gain).mean()
                self.optimiser.zero_grad()
                loss.backward()
                self.optimiser.step()


def play(steer, disturb, first_seed):
    """An episode in each environment. Returns each side's observations, actions and rewards."""
    observations = [env.reset(seed=first_seed + k)[0] for k, env in enumerate(envs)]
    sides, records = ((team, steer), (["adversary"], disturb)), ([], [])
    while all(env.agents for env in envs):  # A divergence ends the round early.
        seen = [np.array([[o[name] for name in names] for o in observations]) for names, _ in sides]
        actions = [act(own) for (_, act), own in zip(sides, seen, strict=True)]
        steps = [
            env.step(dict(zip(env.agents, [*ours, *theirs], strict=True)))
            for env, ours, theirs in zip(envs, *actions, strict=True)
        ]
        observations = [step[0] for step in steps]
        for k, (names, _) in enumerate(sides):
            records[k].append((seen[k], actions[k], [[s[1][n] for n in names] for s in steps]))
    return [[np.array(column) for column in zip(*record, strict=True)] for record in records]


def mean_cost(played):
    """What the adversary gains is the team's cost."""
    _, _, gained = played[1]
    return gained.sum() / len(envs)


agents, adversary = Side(team, noise=0.15), Side(["adversary"], noise=0.5)
for done in range(args.rounds):
    # Training meets the episodes of seeds 1000 and up, and scoring those from seed 0.
    exploring = (lambda seen: agents.act(seen, 1.0)), (lambda seen: adversary.act(seen, 1.0))
    played = play(*exploring, first_seed=1000 + done * len(envs))
    agents.learn(*played[0])
    adversary.learn(*played[1])
    print(f"round {done + 1} of {args.rounds}: cost {mean_cost(played):.4g}")
torch.save({"agents": agents.state_dict(), "adversary": adversary.state_dict()}, args.output)

for env in envs:
    env.max_cycles = scenario.steps
static, costs = cg.make_policy("static", envs[0]), {}
for name, steer in (("learned", agents.act), ("static", lambda seen: static.predict(seen)[0])):
    costs[name] = [
        mean_cost(play(steer, disturb, first_seed=0))
        for disturb in (lambda seen: 0.0 * adversary.act(seen), adversary.act)
    ]
    print(f"{name}: cost {costs[name][0]:.4g} if left alone, {costs[name][1]:.4g} against it")
