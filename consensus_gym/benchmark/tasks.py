"""The tasks of the leaderboard: the presets, and changes to one that no policy was made for."""

from typing import Any, NamedTuple

from consensus_gym.scenario.draws import Uniform
from consensus_gym.scenario.file import load_scenario
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.terms import Constant, Linear
from consensus_gym.scenario.topology import RandomGraphs

HOME = "MassSpring-v0"


class BenchmarkTask(NamedTuple):
    """What one board of the leaderboard scores its policies on.

    `change` says how `scenario` differs from its preset, and is empty if it does not.
    """

    scenario: Scenario
    episodes: int
    change: str = ""


def tasks_of(presets: list[str], episodes: int, unseen: bool = True) -> list[BenchmarkTask]:
    tasks = [BenchmarkTask(load_scenario(name), episodes) for name in presets]
    return tasks + (_unseen(episodes) if unseen and HOME in presets else [])


def _unseen(episodes: int) -> list[BenchmarkTask]:
    home = load_scenario(HOME)

    def task(change: str, fewer: int = 1, **changes: Any) -> BenchmarkTask:
        # The name stays, and with it the shipped policies.
        count = max(episodes // fewer, min(episodes, 2))
        return BenchmarkTask(home.replace(**changes), count, change)

    # Every controller keeps the bounds that it was made for, so no certificate holds.
    believed = {"d": 0.0, "e": 5.0}
    stiff = Linear(Uniform([[-10.0, 0.0]], [[-5.0, 0.0]]))
    pushed = [*home.uncertainty, Constant(Uniform(-3.0, 3.0))]
    return [
        task("a path of 6", graph=Graph.generate("path", 6)),
        task("a star of 6", graph=Graph.generate("star", 6)),
        task("a new random graph of 6 in each episode", graph=RandomGraphs(6, degree=3)),
        task("a ring of 60", 5, graph=Graph.generate("ring", 60)),
        task("60 agents, random, mean degree 4", 5, graph=Graph.generate("random", 60, degree=4)),
        task(
            "600 agents, random, mean degree 4", 20, graph=Graph.generate("random", 600, degree=4)
        ),
        task("springs of 5 to 10 N/m, not 0.5 to 5", uncertainty=stiff, protocol=believed),
        task("unknown constant forces of up to 3 N", uncertainty=pushed, protocol=believed),
    ]
