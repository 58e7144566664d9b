"""The sampled shield. `SampledDesign` states its law, and gives its numbers."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from consensus_gym.errors import ScenarioError
from consensus_gym.jax.network import LinkTable
from consensus_gym.jax.state import LinkMemory, ShieldState, State
from consensus_gym.jax.vectors import Vectors, times
from consensus_gym.synthesis.sampled.design import sampled_design


class ReserveShield:
    """It keeps a policy's input near the sampled protocol's."""

    def __init__(self, network: LinkTable) -> None:
        self.network, self.scenario = network, network.scenario
        self.design = design = sampled_design(self.scenario)
        single = jnp.zeros(()).dtype == np.float32
        noise = np.finfo(np.float32).eps * self.scenario.scale * np.abs(design.L).sum(axis=1)
        if single and np.any(design.cancel * noise > 1e-3 * design.limit):
            raise ScenarioError(
                "In one dt the input moves the states too little for 32-bit numbers to tell the "
                "force that an agent felt.",
                remedy="Turn on JAX's option jax_enable_x64.",
            )

    def first(self) -> ShieldState:
        N, p = self.scenario.agents, self.scenario.plant.p
        reserve = jnp.full(N, self.design.reserve, float)
        return ShieldState(jnp.zeros((N, p)), reserve, self.network.first_memory())

    def applied(self, state: State, v: Array) -> Array:
        """u_i: the point nearest to v_i within band + E_i/dt of b_i."""
        assert state.shield is not None
        design, (b, _) = self.design, self._protocol(state)
        away = Vectors.of(jnp.clip(v, -design.limit, design.limit)) - b
        distance, room = away.length(), design.band + state.shield.reserve / self.scenario.dt
        inside = distance < room
        # Even the branch that is not taken must not divide by zero, or the gradient is NaN.
        shortened = room / jnp.where(inside | (distance == 0), 1.0, distance)
        return (b + away * jnp.where(inside, 1.0, shortened)).array

    def after(self, state: State, x: Array, u: Array) -> ShieldState:
        """What it remembers once the inputs u have brought the nodes to x."""
        assert state.shield is not None
        design, (b, memory), applied = self.design, self._protocol(state), Vectors.of(u)
        before, now = (Vectors.of(z[: len(u)] - design.offsets) for z in (state.x, x))
        # Φ − I and the change of state are both small, which spares 32-bit numbers.
        expected = times(design.Phi - np.eye(len(design.Phi)), before, design.G, applied)
        felt = times(design.L, now - before - expected)
        spent = self.scenario.dt * jnp.maximum((applied - b).length() - design.band, 0.0)
        reserve = design.fade * jnp.maximum(state.shield.reserve - spent, 0.0)
        return ShieldState(felt.array, reserve, memory)

    def _protocol(self, state: State) -> tuple[Vectors, LinkMemory | None]:
        """The clipped b_i, and what its links keep for the next step."""
        assert state.shield is not None
        design, heard = self.design, self.network.listen(state, True, state.shield.memory)
        b = times(design.gain, heard.s).array - design.cancel * state.shield.felt
        return Vectors.of(jnp.clip(b, -design.limit, design.limit)), heard.memory
