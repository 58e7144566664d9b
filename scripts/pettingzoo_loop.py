"""Run one episode through PettingZoo, with a policy and a memory for each agent.

python scripts/pettingzoo_loop.py --watch
"""

import argparse

import consensus_gym as cg

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--scenario", default="MassSpring-v0")
parser.add_argument("--policy", default="adaptive")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--watch", action="store_true", help="show the episode in a window")
args = parser.parse_args()

env = cg.parallel_env(args.scenario, render_mode="human" if args.watch else None)
policies = {agent: cg.make_policy(args.policy, env, agent=agent) for agent in env.possible_agents}
memories = dict.fromkeys(env.possible_agents)  # the adaptive gains
returns = dict.fromkeys(env.possible_agents, 0.0)

observations, infos = env.reset(seed=args.seed)
while env.agents:
    actions = {}
    for agent in env.agents:
        # Put your own policy here. A centralised critic can also read env.state().
        actions[agent], memories[agent] = policies[agent].predict(
            observations[agent], memories[agent]
        )
    observations, rewards, terminations, truncations, infos = env.step(actions)
    for agent, reward in rewards.items():
        returns[agent] += reward
env.close()

for agent, total in returns.items():
    print(f"{agent}: return {total:.4g}")
info = infos["agent_0"]
print(f"cost {-sum(returns.values()):.4g}")
print(f"final squared error {info['squared_error']:.4g}, target {info['target']:.4g}")
