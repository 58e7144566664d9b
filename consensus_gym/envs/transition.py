"""What a user's reward function is given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from consensus_gym.values import Array


@dataclass(frozen=True)
class Transition:
    """One step of one network, as a reward function sees it. States are those after the step.

    The function returns one number for each agent, or one for the team, which is split evenly.

    Attributes:
        t: the time in seconds.
        states, error: x_i and its distance from the mean or the leader, both (N, n).
        leader: x_0, shape (n,), or None.
        observation: (N, features).
        action: the clipped action, (N, p); with `messages.chosen`, (N, p + 1).
        input: the input being applied at time t, (N, p).
        reward: each agent's default reward, (N,), with the penalty for divergence.
        target: the level that ‖err‖² is to reach.
        diverged: whether the episode has ended by diverging.
        budget: each agent's budget under "shielded-budget", (N,), or None.

    Examples:
        >>> def frugal(step: cg.Transition):
        ...     return -np.abs(step.action).sum(axis=1)
        >>> env = gym.make("consensus_gym/MassSpring-v0", reward=frugal)
        >>> _ = env.reset(seed=0)
        >>> env.step(np.full(6, 0.5, dtype=np.float32))[1]
        -3.0
    """

    t: float
    states: Array
    error: Array
    leader: Array | None
    observation: NDArray[np.float32]
    action: Array
    input: Array
    reward: Array
    target: float
    diverged: bool
    budget: Array | None = None


RewardFunction = Callable[[Transition], ArrayLike]
