"""The PettingZoo parallel environment, with one policy for each agent."""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray
from pettingzoo import ParallelEnv

from consensus_gym.envs.arguments import checked_action, refuse_unknown
from consensus_gym.envs.batch import NEEDS_RESET, Batch, observable
from consensus_gym.envs.front import Front, make_batch
from consensus_gym.envs.single import Observation
from consensus_gym.envs.transition import RewardFunction
from consensus_gym.errors import UsageError, unknown
from consensus_gym.policies.base import ADVERSARY
from consensus_gym.scenario.file import ScenarioLike
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.observation import OBSERVATION_LIMIT
from consensus_gym.simulation.status import DIVERGED, RUNNING, TIMED_OUT
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import finite_array, whole_number

Infos = dict[str, dict[str, Any]]


def _signal_shapes(scenario: Scenario) -> dict[str, tuple[int, ...]]:
    """The parts of the adversary's action, in order. A part bound by zero would only be noise."""
    N = scenario.agents
    n, p = scenario.plant.B.shape
    bounds = constants_of(scenario).bounds
    shapes: dict[str, tuple[int, ...]] = {"uncertainty": (N, p)}
    if np.any(bounds.own_upsilon):
        shapes["disturbance"] = (N, n)
    if scenario.leader and bounds.gamma:
        shapes["leader_input"] = (p,)
    return shapes


class AdversaryAgent:
    """Sees every err_i, then the states, then the share of the episode that has passed."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.shapes = _signal_shapes(batch.task)
        errors = batch.scenario.agents * batch.scenario.plant.n
        seen = errors + batch.state_space().shape[0] + 1
        self.observation_space: Box = Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (seen,))
        self.action_space: Box = Box(-1.0, 1.0, (sum(map(math.prod, self.shapes.values())),))

    def observe(self) -> NDArray[np.float32]:
        scenario = self.batch.scenario
        nodes = self.batch.node_states[0]
        leader = nodes[-1] if scenario.leader else None
        errors = scenario.consensus_error(nodes[: scenario.agents], leader)
        passed = self.batch.episodes["step"][0] / scenario.steps
        return observable(np.concatenate([errors.ravel(), nodes.ravel(), [passed]]))

    def load(self, action: NDArray[Any]) -> None:
        """Hand the signals to the simulator, which shortens each to its unit ball."""
        batch = self.batch
        start = 0
        signals = {"uncertainty": batch.alpha, "disturbance": batch.sigma, "leader_input": batch.mu}
        for name, shape in self.shapes.items():
            signal = signals[name]
            stop = start + math.prod(shape)
            assert signal is not None
            signal[0] = action[start:stop].reshape(shape)
            start = stop

    def action(self, given: dict[str, ArrayLike | None]) -> NDArray[np.float32]:
        """The action that carries these signals. One that is not given is zero."""
        parts = []
        for name, shape in self.shapes.items():
            signal = np.zeros(()) if given[name] is None else finite_array(given[name], name)
            if signal.shape not in ((), shape):
                raise UsageError(f"{name} has shape {signal.shape}. It must have shape {shape}.")
            parts.append(np.broadcast_to(signal, shape).ravel())
        return np.concatenate(parts).astype(np.float32)


class ConsensusParallelEnv(Front, ParallelEnv[str, Observation, NDArray[Any]]):
    """`ConsensusEnv`, agent by agent: each has its own observation, action and reward.

    The agents are "agent_0", "agent_1", ... in the order of the graph's labels. The leader is
    not one of them. `parallel_env` makes one.

    Args:
        scenario, control, observation, reward, render_mode, max_cycles, adversary: as for
            `parallel_env`.

    Raises:
        UsageError: An option is unknown or has a bad value, or the scenario cannot be used.

    Examples:
        >>> env = cg.parallel_env("Platoon-v0")
        >>> observations, infos = env.reset(seed=0)
        >>> env.agents[0], observations["agent_0"].shape
        ('agent_0', (5,))
    """

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        *,
        control: str | None = None,
        observation: str = "local",
        reward: RewardFunction | None = None,
        render_mode: str | None = None,
        max_cycles: int | None = None,
        adversary: float | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, ConsensusParallelEnv)
        self.batch = make_batch(
            scenario, 1, control, observation, reward, render_mode, strength=adversary
        )
        self._adversary = None if adversary is None else AdversaryAgent(self.batch)
        self.metadata = {"name": "consensus_gym", "is_parallelizable": True}
        self.metadata |= self._render_metadata()
        self.render_mode = render_mode
        self._team = [f"agent_{i}" for i in range(self.scenario.agents)]
        self.possible_agents = [*self._team] if adversary is None else [*self._team, ADVERSARY]
        self.agents: list[str] = []
        self.max_cycles = self.scenario.steps
        if max_cycles is not None:
            self.max_cycles = whole_number(max_cycles, "max_cycles", 1)
        self._names = frozenset(self.possible_agents)
        self._spaces: dict[str, tuple[Box, Box]] = {}
        if self._adversary is not None:
            self._spaces[ADVERSARY] = (
                self._adversary.observation_space,
                self._adversary.action_space,
            )
        self._steps = 0

    def _spaces_of(self, agent: str) -> tuple[Box, Box]:
        """Built on demand, since a large network's would take seconds."""
        if agent not in self._spaces:
            if agent not in self._names:
                raise UsageError(unknown("agent", agent, self.possible_agents))
            self._spaces[agent] = self.batch.spaces(1)
        return self._spaces[agent]

    def observation_space(self, agent: str) -> Box:
        """The space of what this agent sees."""
        return self._spaces_of(agent)[0]

    def action_space(self, agent: str) -> Box:
        """The space of this agent's action."""
        return self._spaces_of(agent)[1]

    @property
    def observation_spaces(self) -> dict[str, Box]:  # type: ignore[override]
        return {agent: self.observation_space(agent) for agent in self.possible_agents}

    @property
    def action_spaces(self) -> dict[str, Box]:  # type: ignore[override]
        return {agent: self.action_space(agent) for agent in self.possible_agents}

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observation], Infos]:
        """Start an episode, as `ConsensusEnv.reset` does. Returns observations and infos."""
        self.batch.begin(0, [seed], options)
        self.agents = list(self.possible_agents)
        self._steps = 0
        info = self.batch.outcome()[2]
        return self._observations(), {agent: info.copy() for agent in self.agents}

    def step(
        self, actions: dict[str, NDArray[Any]]
    ) -> tuple[dict[str, Observation], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Hold every agent's action for dt. All agents finish in the same step."""
        batch, names = self.batch, self.possible_agents
        if batch.status.item(0) != RUNNING:
            raise gym.error.ResetNeeded(NEEDS_RESET)
        batch.actions[0] = self._stack(actions)
        if self._adversary is not None:
            shape = self._adversary.action_space.shape
            self._adversary.load(
                checked_action(actions[ADVERSARY], shape, "The adversary's action")
            )
        batch.step()
        self._steps += 1
        _, status, info = batch.outcome()
        if status == RUNNING and self._steps >= self.max_cycles:
            status = batch.status[0] = TIMED_OUT
        if status != RUNNING:
            self.agents = []
        rewards = batch.agent_rewards()[0].tolist()
        if self._adversary is not None:
            rewards.append(-sum(rewards))
        return (
            self._observations(),
            dict(zip(names, rewards, strict=True)),
            dict.fromkeys(names, status >= DIVERGED),
            dict.fromkeys(names, status == TIMED_OUT),
            {agent: info.copy() for agent in names},
        )

    def _stack(self, actions: Any) -> NDArray[Any]:
        """The team's actions as (N, action_size), or an error that names the agent at fault."""
        names = self._team
        shape = self.batch.actions.shape[1:]
        if not isinstance(actions, dict | Mapping):
            raise UsageError(f"The actions must be a dict by agent, not {actions!r:.60}.")
        if actions.keys() != self._names:
            for agent in actions.keys() - self._names:
                raise UsageError(unknown("agent", agent, self.possible_agents))
            missing = next(agent for agent in self.possible_agents if agent not in actions)
            raise UsageError(
                f"There is no action for {missing}.", remedy="Every agent acts in every step."
            )
        try:
            return checked_action([actions[agent] for agent in names], shape, "The actions")
        except UsageError:
            for agent in names:
                name = f"The action of {agent}"
                checked_action(actions[agent], shape[1:], name, self.batch.action_remedy)
            raise

    def _observations(self) -> dict[str, Observation]:
        seen = dict(zip(self._team, self.batch.observations[0].copy(), strict=True))
        if self._adversary is not None:
            seen[ADVERSARY] = self._adversary.observe()
        return seen

    def adversary_action(
        self,
        uncertainty: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        leader_input: ArrayLike | None = None,
    ) -> NDArray[np.float32]:
        """The adversary's action for these signals, each a share of what its bound allows.

        A signal that is left out is zero. One whose bound is zero has no effect.

        Args:
            uncertainty: α, shape (N, p), or one number for all its entries.
            disturbance: σ, (N, n).
            leader_input: μ, (p,).

        Returns:
            What to give `step` as the action of "adversary".

        Raises:
            UsageError: A signal has another shape, or there is no adversary.

        Examples:
            >>> env = cg.parallel_env("MassSpringLeader-v0", adversary=0.25)
            >>> env.adversary_action(leader_input=[-1]).tolist()
            [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, -1.0]
        """
        if self._adversary is None:
            raise UsageError(
                "There is no adversary.", remedy="Make the environment with adversary=0.25."
            )
        return self._adversary.action(
            {"uncertainty": uncertainty, "disturbance": disturbance, "leader_input": leader_input}
        )


def parallel_env(scenario: ScenarioLike, **options: Any) -> ConsensusParallelEnv:
    """A PettingZoo environment in which all agents act at once.

    Args:
        scenario: a preset's name, a path, or a `Scenario`.
        **options: `control`, `observation`, `reward` and `render_mode`, as for `gym.make`.
            `max_cycles` truncates after that many steps, if that is before the duration.
            `adversary` adds an agent of that name, who chooses the uncertainty, the disturbance
            and the leader's input within their bounds, and gains what the team loses. Its value
            is the strength: the largest uncertainty as a share of `action_limit`, or `math.inf`.

    Returns:
        An environment whose agents are "agent_0", "agent_1", ... and then any "adversary".

    Raises:
        UsageError: An option is unknown or has a bad value, or the scenario cannot be used.

    Examples:
        >>> env = cg.parallel_env("MassSpring-v0", adversary=0.25)
        >>> observations, infos = env.reset(seed=0)
        >>> actions = {agent: env.action_space(agent).sample() for agent in env.agents}
        >>> rewards = env.step(actions)[1]
        >>> env.agents[-2:], rewards["adversary"] > 0
        (['agent_5', 'adversary'], True)
    """
    return ConsensusParallelEnv(scenario, **options)
