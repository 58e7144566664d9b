"""One side of `release`: work that any release can do, timed on request.

For each name on standard input it prints the seconds of one run, and a cost that both sides must
agree on. Each function prepares its work, and returns what is timed.
"""

import json
import runpy
import sys
import time
from functools import cache, partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from scipy.linalg import block_diag

import consensus_gym as cg

TASK = "consensus_gym/MassSpring-v0"
LOSSY = "consensus_gym/MassSpringLossy-v0"


def stepper(env, steps, autoreset=False):
    """A function that takes `steps` steps with random actions, resets included."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(min(steps, 20))]

    def run():
        for step in range(steps):
            _, reward, terminated, truncated, _ = env.step(actions[step % len(actions)])
            if not autoreset and (terminated or truncated):
                env.reset()
        return np.mean(reward)

    return run


def parallel_stepper(env, steps):
    env.reset(seed=0)
    actions = [{a: env.action_space(a).sample() for a in env.agents} for _ in range(20)]

    def run():
        for step in range(steps):
            env.step(actions[step % 20])
            if not env.agents:
                env.reset()
        return 0.0

    return run


def _simulate(scenario, policy, **options):
    scenario = cg.load_scenario(scenario)
    return lambda: cg.simulate(scenario, policy, **options).scores["cost"]


def _evaluate(policy, **options):
    return lambda: cg.evaluate("MassSpring-v0", policy, **options)[policy].cost.mean


def _network(agents, **changes):
    graph = cg.Graph.generate("random", agents, degree=4)
    return cg.load_scenario("MassSpring-v0").replace(graph=graph, **changes)


def _modes(count):
    """Modes from 2 to 40,000 rad/s with 2% damping, on a ring of six."""
    A = block_diag(*([[0, 1], [-w * w, -0.04 * w]] for w in np.geomspace(2, 4e4, count)))
    plant = A, np.tile([[0.0], [1.0]], (count, 1))
    return cg.Scenario(plant=plant, graph=cg.Graph.generate("ring", 6), dt=0.05, duration=20.0)


def _law():
    return runpy.run_path(str(Path(__file__).parents[1] / "law_adaptive.py"))["law"]


WORKLOADS = {
    "single": lambda: stepper(gym.make(TASK), 4000),
    "pettingzoo": lambda: parallel_stepper(cg.parallel_env("MassSpring-v0"), 2000),
    "vector": lambda: stepper(gym.make_vec(TASK, 1024), 401, True),
    "vector_disturbed": lambda: stepper(
        gym.make_vec("consensus_gym/MassSpringDisturbed-v0", 1024), 401, True
    ),
    "vector_lossy": lambda: stepper(gym.make_vec(LOSSY, 1024), 401, True),
    "single_lossy": lambda: stepper(gym.make(LOSSY), 4000),
    "example_1": partial(_simulate, "MassSpring-v0", "adaptive"),
    "example_2": partial(_simulate, "Chua-v0", "adaptive"),
    "shielded": partial(_simulate, "MassSpring-v0", "ppo", control="shielded"),
    "budgeted": partial(_evaluate, "ppo", control="shielded-budget", episodes=20),
    "law": lambda: _simulate("MassSpring-v0", _law()),
    "large": lambda: stepper(gym.make("consensus_gym/Custom-v0", scenario=_network(10_000)), 20),
    "large_closed": lambda: _simulate(_network(500, duration=1.0), "static"),
    "learned": partial(_evaluate, "gradient", episodes=1000),
    "stiff": lambda: _simulate(_modes(20), "open-loop"),
}


@cache
def _prepared(name):
    """The work, after a first run that loads or compiles what it needs; and that run's cost."""
    work = WORKLOADS[name]()
    return work, float(work())


if __name__ == "__main__":
    for line in sys.stdin:
        (work, cost), runs = _prepared(line.strip()), 0
        start = time.process_time()
        while (seconds := time.process_time() - start) < 0.2:
            work()
            runs += 1
        print(json.dumps([seconds / runs, cost]), flush=True)
