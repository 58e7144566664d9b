"""The rows beside an earlier release. The two sides take turns, each in a process of its own."""

import json
import math
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from timing import CannotMeasureError, Row, duration, in_new_process

import consensus_gym as cg

PEER = "the earlier release"
MAIN_ROWS = {
    "single": "`gym.make`, 4,000 steps",
    "pettingzoo": "PettingZoo, 2,000 steps",
    "vector": "`make_vec`, 401 steps of 1,024 environments",
    "vector_disturbed": "the same on MassSpringDisturbed-v0",
    "vector_lossy": "the same on MassSpringLossy-v0",
    "single_lossy": "`gym.make`, 4,000 steps of MassSpringLossy-v0",
    "example_1": "`simulate`, Example 1, adaptive",
    "example_2": "`simulate`, Example 2, adaptive",
    "shielded": "`simulate`, `ppo` under `shielded`",
    "budgeted": "`evaluate`, 20 episodes of `ppo` under `shielded-budget`",
    "law": "`simulate`, the `Law` of `law_adaptive.py`",
    "large": "20 steps of 10,000 agents",
    "large_closed": "`simulate` 1 s of 500 agents, static",
}
FIRST_STEP = """
import gymnasium as gym, consensus_gym as cg
env = gym.make("consensus_gym/MassSpring-v0")
env.reset(seed=0)
env.step(env.action_space.sample())
"""
SCRIPT = """
cg.evaluate("MassSpring-v0", ["static", "ppo"], episodes=20)
cg.stress("MassSpring-v0", "ppo", budget=32)
cg.certify("MassSpring-v0", "shielded-budget")
"""


def _trees(release):
    if release is None:
        raise CannotMeasureError("it needs --release")
    return str(Path(cg.__file__).parents[1]), str(release.resolve())


def _in_turns(release, works, rounds):
    """For each workload, the least processor time that each side took."""
    command = [sys.executable, str(Path(__file__).with_name("workloads.py"))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        sides = [
            stack.enter_context(
                subprocess.Popen(command, env=os.environ | {"PYTHONPATH": tree}, **pipes)
            )
            for tree in _trees(release)
        ]
        for name, work in works.items():
            turns = [[_ask(side, name) for side in sides] for _ in range(rounds)]
            (_, ours), (_, theirs) = turns[0]
            assert math.isclose(ours, theirs, rel_tol=1e-4), f"{work}: {ours} is not {theirs}."
            ours, theirs = (min(turn[k][0] for turn in turns) for k in range(2))
            yield Row(work, duration(ours), PEER, duration(theirs), theirs / ours)


def _ask(side, name):
    print(name, file=side.stdin, flush=True)
    if not (answer := side.stdout.readline()):
        raise CannotMeasureError(f"a process failed at {name}")
    return json.loads(answer)


def main_rows(release):
    yield from _in_turns(release, MAIN_ROWS, 7)
    trees = _trees(release)
    turns = [[in_new_process(FIRST_STEP, PYTHONPATH=tree)[0] for tree in trees] for _ in range(5)]
    yield _seconds("import, make and first step, cached", *map(min, zip(*turns, strict=True)))


def learned(release):
    yield from _in_turns(release, {"learned": "`evaluate`, 1,000 episodes of `gradient`"}, 3)


def stiff(release):
    yield from _in_turns(release, {"stiff": "`simulate`, held, 20 modes up to 40,000 rad/s"}, 1)


def first_evaluate(release):
    code = "import consensus_gym as cg; cg.evaluate('MassSpring-v0')"
    yield _with_empty_cache("a first default `evaluate`, compiling", code, release)


def first_script(release):
    work = "a first step, `evaluate`, `stress` and `certify`, compiling"
    yield _with_empty_cache(work, FIRST_STEP + SCRIPT, release)


def _with_empty_cache(work, code, release):
    def once(tree):
        with tempfile.TemporaryDirectory() as cache:
            return in_new_process(code, PYTHONPATH=tree, NUMBA_CACHE_DIR=cache)[0]

    # One compile's time varies by more than the 10% that --compare allows.
    rounds = [[once(tree) for tree in _trees(release)] for _ in range(3)]
    return _seconds(work, *map(min, zip(*rounds, strict=True)))


def _seconds(work, ours, theirs):
    return Row(work, f"{ours:.3g} s", PEER, f"{theirs:.3g} s", theirs / ours)
