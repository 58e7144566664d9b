"""When a node sends, by the rule that `Messages` states."""

import jax.numpy as jnp
from jax import Array

from consensus_gym.jax.network import LinkTable
from consensus_gym.jax.state import State
from consensus_gym.jax.vectors import Vectors, mix, moving_with
from consensus_gym.protocols.messages import allowed_drift, newly_heard, threshold_scale
from consensus_gym.scenario.sensing import Messages


class Trigger:
    """Each node compares what it would send with its hearers' picture of it.

    Gradients take a picture for the truth plus a disturbance, as the certificate does. The exact
    derivative keeps the times of sending fixed, and at fixed times rare messages make the loop
    unstable: it then grows without bound, and says nothing of any finite change.
    """

    def __init__(self, network: LinkTable, rule: Messages) -> None:
        self.network = network
        self.scenario = network.scenario
        self.rule = rule

    def after(self, state: State, news: Array, action: Array | None) -> tuple[Array, Array]:
        """The pictures and who sends, one step after `state`. `news` is what each would send."""
        carried = mix(self.network.carry, state.knowledge.pictures)
        drift = Vectors.of(news - carried).length()
        sends = (drift > self._thresholds(state, action)) | self._newly_heard(state)
        return moving_with(jnp.where(sends[:, None], news, carried), news), sends

    def costs(self, state: State) -> Array:
        """What this sample's messages add to each agent's cost, (N,)."""
        N = self.scenario.agents
        return self.rule.price / N * state.knowledge.sent[-1, :N]

    def _thresholds(self, state: State, action: Array | None) -> Array:
        rule = self.rule
        leaders = len(state.x) - self.scenario.agents
        faded = jnp.exp(-rule.rate * (state.time + 1) * self.scenario.dt)
        s_norm: Array | float = 0.0
        if rule.relative:
            s_norm = jnp.pad(self.network.listen(state, True, None).s.length(), (0, leaders))
        scale: Array | float = 1.0
        if rule.chosen and action is not None:
            chosen = threshold_scale(jnp.clip(action[:, -1], -1.0, 1.0))
            scale = jnp.pad(chosen, (0, leaders), constant_values=1.0)
        return allowed_drift(scale, rule.threshold, rule.fading, faded, rule.relative, s_norm)

    def _newly_heard(self, state: State) -> Array | bool:
        """Whether a link on which the node is heard comes up just as its next message is due."""
        scenario = self.scenario
        if len(scenario.graphs) == 1:
            return False
        due = state.time + 1 + scenario.delay_steps
        turn, since_switch = jnp.divmod(due, scenario.dwell_steps)
        return (since_switch == 0) & jnp.asarray(newly_heard(scenario))[turn % len(scenario.graphs)]
