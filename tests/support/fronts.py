"""Every front behind one interface, so that a test can put the same question to each."""

from functools import cache
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import consensus_gym as cg
from consensus_gym.policies.resolve import has_continuous_time

CUSTOM = "consensus_gym/Custom-v0"
CONTROLS = ("direct", "residual-static", "residual-adaptive", "shielded")
INFO_KEYS = ("squared_error", "target", "cost", "shield_intervention", "certified")
ALL_INFO_KEYS = (*INFO_KEYS, "messages")


@cache
def short(name="MassSpring-v0", steps=8):
    """A preset whose episodes last `steps` steps."""
    scenario = cg.load_scenario(name)
    return scenario.replace(duration=steps * scenario.dt)


@cache
def integrators(graph=None, pole=0.0, leader=False, duration=1.0):
    """x_i' = pole·x_i + u_i with u_i = 2·action and dt = 0.1, by default three on a path."""
    return cg.Scenario(
        ([[pole]], [[1.0]]),
        graph or cg.Graph.generate("path", 3),
        leader={"pinned": [0], "state": [1.0]} if leader else None,
        protocol={"P": [[1 / (1 + 2 * pole)]]},
        duration=duration,
        dt=0.1,
        action_limit=2.0,
    )


def presets_and_controls():
    """Every pair that exists: faulty links, sensors and messages allow no continuous mode."""
    return [
        (name, control)
        for name in cg.preset_names()
        for control in CONTROLS
        if control == "direct" or has_continuous_time(cg.load_scenario(name))
    ]


def random_actions(scenario, steps, *rows, seed=0):
    """Shape (steps, *rows, N, action_size). Some lie beyond the limit."""
    shape = (steps, *rows, scenario.agents, scenario.action_size)
    return np.random.default_rng(seed).uniform(-1.2, 1.2, shape).astype(np.float32)


class Step(NamedTuple):
    observation: np.ndarray  # (N, features), before any automatic reset
    reward: float
    terminated: bool
    truncated: bool
    info: dict


class Driver:
    """One network. `raw` turns actions (N, p) into what the front takes, and `send` steps it."""

    def __init__(self, scenario, **options):
        self.env = self.make(scenario, **options)
        self.N = self.env.unwrapped.scenario.agents
        self.names = [f"agent_{i}" for i in range(self.N)]

    def step(self, actions):
        return self.send(self.raw(np.asarray(actions)))

    def play(self, actions):
        """Take the actions, or as many of them as the episode lasts."""
        steps = []
        for action in actions:
            steps.append(self.step(action))
            if steps[-1].terminated or steps[-1].truncated:
                break
        return steps

    def stack(self, by_agent):
        return np.array([by_agent[name] for name in self.names])

    def picture(self):
        return self.env.render()


class Single(Driver):
    def make(self, scenario, **options):
        return gym.make(CUSTOM, scenario=scenario, **options).unwrapped

    def reset(self, seed=None, options=None):
        return self.env.reset(seed=seed, options=options)[0].reshape(self.N, -1)

    def raw(self, actions):
        return actions.ravel()

    def send(self, raw):
        observation, *rest = self.env.step(raw)
        return Step(observation.reshape(self.N, -1), *rest)


class Vector(Single):
    def make(self, scenario, **options):
        return gym.make_vec(CUSTOM, 1, scenario=scenario, autoreset_mode="disabled", **options)

    def raw(self, actions):
        return actions.reshape(1, -1)

    def send(self, raw):
        observation, *rest, infos = self.env.step(raw)
        info = {key: infos[key].item() for key in ALL_INFO_KEYS if key in infos}
        return Step(observation.reshape(self.N, -1), *(part.item() for part in rest), info)

    def picture(self):
        return self.env.render()[0]


class Parallel(Driver):
    make = staticmethod(cg.parallel_env)

    def reset(self, seed=None, options=None):
        return self.stack(self.env.reset(seed=seed, options=options)[0])

    def raw(self, actions):
        # Backwards, since a trainer may order the agents as it likes.
        return dict(reversed(list(zip(self.names, actions, strict=True))))

    def send(self, raw):
        observations, rewards, *rest = self.env.step(raw)
        return Step(self.stack(observations), sum(rewards.values()), *(r["agent_0"] for r in rest))


class Turns(Driver):
    make = staticmethod(cg.aec_env)

    def observe(self):
        return np.array([self.env.observe(name) for name in self.names])

    def reset(self, seed=None, options=None):
        self.env.reset(seed=seed, options=options)
        return self.observe()

    def raw(self, actions):
        return actions

    def send(self, raw):
        for action in raw:
            self.env.step(action)
        return Step(self.observe(), sum(self.env.rewards.values()), *self.env.last()[2:])


class Shared(Driver):
    make = staticmethod(cg.sb3_vec_env)

    def reset(self, seed=None, options=None):
        self.env.set_options(options)
        if seed is not None:
            self.env.seed(seed)
        return self.env.reset().reshape(self.N, -1)

    def raw(self, actions):
        return actions.reshape(self.env.num_envs, -1)

    def send(self, raw):
        observation, rewards, dones, infos = self.env.step(raw)
        if dones[0]:
            observation = np.array([info["terminal_observation"] for info in infos])
        truncated = infos[0]["TimeLimit.truncated"]
        flags = bool(dones[0]) and not truncated, truncated
        info = {key: infos[0][key] for key in ALL_INFO_KEYS if key in infos[0]}
        return Step(observation.reshape(self.N, -1), float(rewards.sum()), *flags, info)


class Centralised(Shared):
    def make(self, scenario, **options):
        return cg.sb3_vec_env(scenario, shared=False, **options)


FRONTS = [Single, Vector, Parallel, Turns, Shared, Centralised]


def assert_same(steps, expected):
    """Bit for bit, but for the rewards, which stable-baselines3 takes in float32."""
    for step, other in zip(steps, expected, strict=True):
        np.testing.assert_array_equal(step.observation, other.observation, strict=True)
        np.testing.assert_allclose(step.reward, other.reward, rtol=1e-6)
        assert step[2:] == other[2:]
