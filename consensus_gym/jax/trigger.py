"""When a node sends, by the rule that `Messages` states."""

import jax
import jax.numpy as jnp
from jax import Array

from consensus_gym.jax.network import LinkTable
from consensus_gym.jax.state import State
from consensus_gym.jax.vectors import Vectors, mix
from consensus_gym.scenario.sensing import Messages


class Trigger:
    """Each node compares what it would send with its hearers' picture of it."""

    def __init__(self, network: LinkTable, rule: Messages) -> None:
        self.network = network
        self.scenario = network.scenario
        self.rule = rule

    def after(self, state: State, news: Array, action: Array | None) -> tuple[Array, Array]:
        """The pictures and who sends, one step after `state`. `news` is what each would send."""
        carried = mix(self.network.carry, state.knowledge.pictures)
        drift = Vectors.of(news - carried).length()
        sends = (drift > self._thresholds(state, action)) | self._newly_heard(state)
        return jnp.where(sends[:, None], news, carried), sends

    def costs(self, state: State) -> Array:
        """What this sample's messages add to each agent's cost, (N,)."""
        N = self.scenario.agents
        return self.rule.price / N * state.knowledge.sent[-1, :N]

    def _thresholds(self, state: State, action: Array | None) -> Array:
        rule = self.rule
        t = (state.time + 1) * self.scenario.dt
        leaders = len(state.x) - self.scenario.agents
        allowed = rule.threshold + rule.fading * jnp.exp(-rule.rate * t)
        if rule.relative:
            s = self.network.listen(state, True, None).s
            allowed += rule.relative * jnp.pad(s.length(), (0, leaders))
        if rule.chosen and action is not None:
            scales = (1 + jnp.clip(action[:, -1], -1.0, 1.0)) / 2
            allowed *= jnp.pad(scales, (0, leaders), constant_values=1.0)
        return allowed

    def _newly_heard(self, state: State) -> Array | bool:
        """Whether a link on which the node is heard comes up just as its next message is due."""
        network = self.network
        if len(self.scenario.graphs) == 1:
            return False
        due = state.time + 1 + self.scenario.delay_steps
        up = network.weights(state.drawn, due) > 0
        was_up = network.weights(state.drawn, due - 1) > 0
        return jax.ops.segment_sum((up & ~was_up).astype(int), network.speakers, len(state.x)) > 0
