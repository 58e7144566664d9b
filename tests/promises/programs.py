"""Small programs whose result a release gave. They run on every release, in the current folder.

A release's record holds those that it could run. Add to the lists freely, but change no entry.
"""

import csv
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
from promises import surface
from promises.surface import SECOND, SHORT
from scipy.io import loadmat

import consensus_gym as cg

# Each command line, with the keys of its JSON that show which value counted.
REPEATED_FLAGS = {
    "list --json --json": ["format"],
    "evaluate SHORT --policy static --episodes 100 --episodes 2 --json": ["episodes"],
    "evaluate SHORT --policy static --episodes 2 --seed 1 --seed 1 --json": ["seed"],
    "simulate SHORT --seed 1 --seed 2 --json": ["seed"],
    "simulate SHORT --policy static --policy adaptive --json": ["policy"],
    "simulate SHORT --held --held --json": ["policy", "control"],
    "certify SHORT --protocol adaptive --protocol static --json": ["protocol"],
    "stress SHORT --budget 999 --budget 16 --seed 3 --seed 4 --json": ["seed"],
}
# Each is given "-o file.csv", and "-o file.mat" if it takes that.
WRITING = (
    "evaluate SHORT --policy static --policy adaptive-ideal --episodes 2",
    "simulate SHORT",
    "simulate SHORT --policy adaptive",
    "simulate SHORT --policy adaptive --held",
    "simulate SHORT --policy adaptive --control shielded",
    "simulate SHORT --policy adaptive --control shielded-budget",
    "simulate SHORT --policy open-loop --control residual-adaptive",
    "simulate SHORT --policy sampled",
    "simulate SHORT --policy adaptive --control shielded-sampled",
    "simulate Platoon-v0 --policy static --held",
    "export SHORT",
    "export SHORT --policy adaptive --control shielded-budget",
    "export SHORT --policy static --control shielded-sampled",
    "export MassSpringLossy-v0",
    "export Platoon-v0 --policy ppo",
)


def last_of_repeated(line):
    printed = json.loads(surface.run_command(line))
    return {key: printed[key] for key in REPEATED_FLAGS[line]}


def csv_header(line):
    surface.run_command(f"{line} -o file.csv")
    return next(csv.reader(Path("file.csv").read_text("utf-8").splitlines()))


def mat_file(line):
    """Its format's version, and the shape of each variable and field."""
    surface.run_command(f"{line} -o file.mat")
    variables = {name: value for name, value in loadmat("file.mat").items() if name[0] != "_"}
    version = variables.get("format", variables.get("format_version"))
    shapes = {}
    for name, value in variables.items():
        shapes |= shapes_within(name, value)
    return {"format": int(version.item()), "shapes": shapes}


def shapes_within(name, value):
    """Text and cell arrays may change their length, so only numbers have a shape."""
    if value.dtype.names is None:
        return {name: list(value.shape) if value.dtype.kind in "fiub" and value.size else None}
    shapes = {name: None}
    for field in value.dtype.names:
        shapes |= shapes_within(f"{name}.{field}", value[field].item())
    return shapes


def gust(x, t, i):
    return np.array([0.0, 0.1 * np.sin(t + i)])


def _short(**changes):
    return lambda: cg.load_scenario(SHORT).replace(**changes)


def _shortened(preset):
    return lambda: cg.load_scenario(preset).replace(duration=1.0)


PICKLED = {
    "plain": _short(),
    "function": _short(disturbance=gust),
    "drawn-graphs": lambda: _short(graph=cg.RandomGraphs(6, probability=0.5))(),
    "own-plants": lambda: cg.load_scenario(SECOND / "own-plants.toml"),
    "sampled": _short(sampled={"gain": [[-4.0, -5.0]]}, links={"delay": 0.1, "stamped": True}),
    "lossy": _shortened("MassSpringLossy-v0"),
    "switching": _shortened("MassSpringSwitching-v0"),
    "formation": _shortened("Platoon-v0"),
}


def first_cost(scenario, policy="static"):
    return cg.evaluate(scenario, {"it": policy}, episodes=1)["it"].cost.mean


class Damper:
    """A model of another library, with an action space of its own."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,))

    def __init__(self, low, high):
        self.action_space = gym.spaces.Box(low, high, (1,))

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        wish = -0.1 * (observation[..., :1] + observation[..., 1:2])
        return np.clip(wish, self.action_space.low, self.action_space.high), state


ACTION_RANGES = {
    "±1": (-1.0, 1.0),
    "±10": (-10.0, 10.0),
    "±0.5": (-0.5, 0.5),
    "unbounded": (-np.inf, np.inf),
    "one end": (0.0, np.inf),
}


def cost_with_action_range(name):
    return first_cost(SHORT, Damper(*ACTION_RANGES[name]))
