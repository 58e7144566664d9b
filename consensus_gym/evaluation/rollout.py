"""Running a policy through a batch of episodes."""

import inspect
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.errors import UsageError
from consensus_gym.policies.actions import threshold_remedy
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.policies.sb3_file import predict_keywords
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import RUNNING
from consensus_gym.values import Progress


def simulator_for(
    scenario: Scenario,
    loop: ClosedLoop,
    size: int,
    record: bool = False,
    adversary: Adversary | None = None,
) -> Simulator:
    return Simulator(scenario, size, loop, adversary=adversary, scoring=True, record=record)


def play(
    simulator: Simulator,
    loop: ClosedLoop,
    progress: Progress | None = None,
    before_step: Callable[[Simulator, int], object] | None = None,
    actor: "Actor | None" = None,
) -> None:
    """Run every row, already reset, to its end. `before_step` is told each step's number."""
    if actor is None and loop.policy is not None:
        actor = Actor(simulator, loop)
    total = simulator.scenario.steps
    done = 0
    stride = 1
    while done < total:
        if actor is not None:
            actor.act()
        if before_step is not None:
            before_step(simulator, done)
        started = time.perf_counter()
        ended = simulator.step(stride)
        done += stride
        # With no policy to ask, stay in compiled code, yet come back for progress and Ctrl-C.
        if actor is None and before_step is None and time.perf_counter() - started < 0.02:
            stride *= 4
        if progress is not None:
            progress(min(done / total, 1.0))
        if ended and not (simulator.status == RUNNING).any():
            break


class Actor:
    """Asks a policy for the simulator's actions, in the form that it expects."""

    def __init__(self, simulator: Simulator, loop: ClosedLoop) -> None:
        self.simulator = simulator
        self.loop = loop
        self.calls = simulator.size * (simulator.scenario.agents if loop.shared else 1)
        self.states: list[Any] = [None] * self.calls
        self.first = True
        self.keywords = predict_keywords(loop.policy)
        _check_takes_one_observation(loop.policy)
        if isinstance(loop.policy, AgentPolicy):
            self.states = [loop.policy.first_memory(self.calls)]

    def act(self) -> None:
        simulator = self.simulator
        policy = self.loop.policy
        seen = simulator.observations.reshape(self.calls, -1)
        actions = simulator.actions.reshape(self.calls, -1)
        if isinstance(policy, AgentPolicy):
            self._write(policy.act(seen.astype(np.float64), self.states[0]).astype(np.float32))
        elif self.loop.batched:
            actions[:] = self._ask(0, seen.copy(), actions.shape)
        else:
            for call in range(self.calls):
                actions[call] = self._ask(call, seen[call].copy(), actions.shape[1:])
        # What a policy makes of a finished episode's last observation must not stop the others.
        simulator.actions[simulator.status != RUNNING] = 0.0
        self.first = False

    def _write(self, chosen: NDArray[Any]) -> None:
        """Hand over a built-in policy's actions. A protocol has no entry for the threshold."""
        actions = self.simulator.actions
        given = chosen.reshape(*actions.shape[:2], -1)
        if given.shape != actions.shape and self.loop.law is None:
            raise self._lacks_threshold()
        actions[..., : given.shape[-1]] = given

    def _lacks_threshold(self) -> UsageError:
        return UsageError(
            "The policy's action lacks the entry for its threshold.",
            remedy=threshold_remedy(self.simulator.task),
        )

    def _ask(self, call: int, seen: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
        policy = self.loop.policy
        if hasattr(policy, "predict"):
            starts = np.full(len(seen) if self.loop.batched else 1, self.first)
            offered = {"state": self.states[call], "episode_start": starts, "deterministic": True}
            result = policy.predict(seen, **{key: offered[key] for key in self.keywords})
            if isinstance(result, tuple) and len(result) == 2:
                result, self.states[call] = result
        else:
            result = policy(seen)
        try:
            action = np.asarray(result)
        except ValueError:  # Parts of unequal length, such as (action, state) from a function.
            action = np.asarray(None)
        # The right size is not enough: a transposed action would reach the wrong agents.
        task = self.simulator.task
        agents = shape[-1] // task.action_size
        forms = _long_axes(shape), _long_axes((*shape[:-1], agents, task.action_size))
        numeric = action.dtype.kind in "fiu"
        if not numeric or _long_axes(action.shape) not in forms:
            inputs = math.prod(shape[:-1]) * agents * task.plant.p
            if numeric and action.size == inputs < math.prod(shape):
                raise self._lacks_threshold()
            raise UsageError(
                f"The policy returned {result!r:.60} for an observation of shape {seen.shape}. It "
                f"must return an action of shape {shape}.",
                remedy="If it steers one agent and not the whole network, pass Controller(policy, "
                "shared=True).",
            )
        return action.reshape(shape)


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _check_takes_one_observation(policy: Any) -> None:
    if not inspect.isfunction(policy) or hasattr(policy, "predict"):
        return
    signature = inspect.signature(policy, follow_wrapped=False)
    try:
        signature.bind(None)
    except TypeError:
        raise UsageError(
            f"A policy takes one observation, and this function takes {signature}.",
            remedy=f"If it is a control law, pass cg.Law({policy.__name__}).",
        ) from None
