import copy

import pytest

from consensus_gym.benchmark.boards import Benchmark


@pytest.fixture(scope="session")
def measured():
    """MassSpring-v0 with a poor policy, and a plain function, which reads the whole network."""
    own = {"linear": "linear", "central": lambda seen: -0.2 * seen.reshape(6, -1)[:, 1]}
    return Benchmark(["MassSpring-v0"], own, episodes=4, budget=6, unseen=False).run()


@pytest.fixture
def leaderboard(measured):
    return copy.deepcopy(measured)
