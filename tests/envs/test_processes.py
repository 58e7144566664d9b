"""Threads, forks, and a machine with nowhere to keep compiled code."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from support.fronts import CUSTOM, random_actions, short

import consensus_gym as cg

METHODS = [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()]
# Forking with threads about is the very thing under test.
pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")

FIRST_STEP = """
import json, sys
import gymnasium as gym, numpy as np, consensus_gym

env = gym.make("consensus_gym/MassSpring-v0")
env.reset(seed=0)
observation = env.step(np.ones(6, dtype=np.float32))[0]
heavy = sorted({"torch", "cvxpy", "matplotlib", "PIL"} & set(sys.modules))
print(json.dumps([consensus_gym.__file__, observation.tolist(), heavy]))
"""


def threaded_batch():
    envs = gym.make_vec(CUSTOM, 40, scenario=short(), threads=2)
    envs.reset(seed=0)
    return envs


def test_a_step_leaves_torchs_threads_alone():
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        threaded_batch().step(np.zeros((40, 6)))
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("method", METHODS)
def test_async_after_the_parent_has_stepped(method):
    threaded_batch().step(np.zeros((40, 6)))
    size = 2 if method == "fork" else 1  # A fresh interpreter takes seconds.
    ours = gym.make_vec(CUSTOM, size, scenario=short())
    theirs = gym.make_vec(CUSTOM, size, "async", {"context": method}, scenario=short())
    try:
        np.testing.assert_equal(theirs.reset(seed=0), ours.reset(seed=0))
        for actions in random_actions(short(), 10, size).reshape(10, size, 6):
            theirs.step_async(actions)
            np.testing.assert_equal(theirs.step_wait(timeout=300), ours.step(actions))
        assert cg.make_policy("static", theirs).control == "direct"
    finally:
        theirs.close(terminate=True)


@pytest.mark.skipif("fork" not in METHODS, reason="this system cannot fork")
def test_threads_work_after_a_fork():
    envs, actions = threaded_batch(), np.ones((40, 6))
    envs.step(actions)
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(envs.step(actions)))
    child.start()
    try:
        assert receiver.poll(300), "the child waits for threads that it does not have"
        np.testing.assert_equal(receiver.recv(), envs.step(actions))
    finally:
        child.kill()
        child.join()


def test_import_and_step_with_no_writable_cache(tmp_path):
    # Permissions do not stop root, but nobody can make a folder where there is a file.
    package, blocked = tmp_path / "consensus_gym", tmp_path / "blocked"
    shutil.copytree(Path(cg.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for path in [
        blocked,
        *(init.with_name("__pycache__") for init in package.rglob("__init__.py")),
    ]:
        path.touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "cache"))
    before = set(tmp_path.rglob("*"))
    done = subprocess.run(
        [sys.executable, "-c", FIRST_STEP],
        cwd=tmp_path,
        # Optimising is much of the wait, and has no bearing on where the code is kept.
        env=os.environ | homes | {"PYTHONPATH": str(tmp_path), "NUMBA_OPT": "0"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    source, observation, heavy = json.loads(done.stdout)
    assert Path(source).parent.samefile(package)
    assert set(tmp_path.rglob("*")) == before
    assert heavy == []
    env = gym.make("consensus_gym/MassSpring-v0")
    env.reset(seed=0)
    np.testing.assert_allclose(observation, env.step(np.ones(6, dtype=np.float32))[0], rtol=1e-6)
