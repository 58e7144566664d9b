"""Scenarios and policies for the tests of local workers and of Ray."""

import os
import signal
import sys

import numpy as np

import consensus_gym as cg


def short():
    return cg.load_scenario("MassSpring-v0").replace(duration=0.5)


def with_function(function):
    """A scenario whose uncertainty is a function of at most 0.2, and whose P needs an LMI."""
    return cg.Scenario(
        ([[0, 1], [0, 0]], [[0], [1]]),
        [[0, 1, 0], [1, 0, 1], [0, 1, 0]],
        uncertainty=function,
        protocol={"gain_limit": 3.0, "d": 0.2, "e": 0.0},
        duration=0.2,
    )


def damper():
    """One agent's policy as a lambda. It meets one episode after another."""
    gain = np.array([-0.05, -0.1])
    return cg.Controller(lambda seen: seen[:2] @ gain, shared=True)


def in_workers(effect):
    """A policy that acts alike everywhere, and in a worker first calls `effect`."""
    parent = os.getpid()

    def policy(seen):
        if os.getpid() != parent:
            effect()
        return -0.1 * seen[:, 1]

    return cg.Controller(policy, shared=True, batched=True)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def killed_once(marker):
    """A policy that kills one worker, part-way through a batch of scored episodes."""
    parent, calls = os.getpid(), []

    def policy(seen):
        if os.getpid() != parent and len(seen) > 100:
            calls.append(None)
            if len(calls) == 3 and not marker.exists():
                marker.touch()
                die()
        return -0.1 * seen[:, 1]

    return cg.Controller(policy, shared=True, batched=True)


def refuse_solver():
    assert "cvxpy" not in sys.modules, "A worker solved the design again."


def assert_identical(spread, serial):
    assert list(spread) == list(serial)
    assert (spread.target, spread.notes) == (serial.target, serial.notes)
    for name in serial:
        assert spread[name].to_dict() == serial[name].to_dict(), name
