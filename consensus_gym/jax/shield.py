"""The sampled shield. `SampledDesign` states its law, and gives its numbers."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from consensus_gym.errors import ScenarioError
from consensus_gym.jax.network import LinkTable
from consensus_gym.jax.state import LinkMemory, ShieldState, State
from consensus_gym.jax.vectors import Vectors, mix, times
from consensus_gym.protocols.sampled import wanted
from consensus_gym.synthesis.estimator import estimator_of
from consensus_gym.synthesis.sampled.design import sampled_design


class ReserveShield:
    """It keeps a policy's input near the sampled protocol's."""

    def __init__(self, network: LinkTable) -> None:
        self.network = network
        self.scenario = network.scenario
        self.design = design = sampled_design(self.scenario)
        estimator = estimator_of(self.scenario)
        to_force = design.L
        if estimator is not None:
            to_force = estimator.gain[self.scenario.plant.n :] @ estimator.C
        single = jnp.zeros(()).dtype == np.float32
        noise = np.finfo(np.float32).eps * self.scenario.scale * np.abs(to_force).sum(axis=1)
        if single and np.any(max(design.cancel, design.follow) * noise > 1e-3 * design.limit):
            raise ScenarioError(
                "In one dt the input moves the states too little for 32-bit numbers to tell the "
                "force that an agent felt.",
                remedy="Turn on JAX's option jax_enable_x64.",
            )

    def first(self) -> ShieldState:
        N = self.scenario.agents
        p = self.scenario.plant.p
        reserve = jnp.full(N, self.design.reserve, float)
        return ShieldState(jnp.zeros((N, p)), reserve, self.network.first_memory())

    def applied(self, state: State, v: Array) -> Array:
        """u_i: the point nearest to v_i within band + E_i/dt of b_i."""
        assert state.shield is not None
        design = self.design
        b, _ = self._protocol(state)
        away = Vectors.of(jnp.clip(v, -design.limit, design.limit)) - b
        distance = away.length()
        room = design.band + state.shield.reserve / self.scenario.dt
        inside = distance < room
        # Even the branch that is not taken must not divide by zero, or the gradient is NaN.
        shortened = room / jnp.where(inside | (distance == 0), 1.0, distance)
        return (b + away * jnp.where(inside, 1.0, shortened)).array

    def felt(self, state: State, x: Array, u: Array) -> Array:
        """f̂_i of agents that know their states, once the inputs u have brought the nodes to x."""
        design = self.design
        before, now = (Vectors.of(z[: len(u)] - design.offsets) for z in (state.x, x))
        # Φ − I and the change of state are both small, which spares 32-bit numbers.
        expected = times(design.Phi - np.eye(len(design.Phi)), before, design.G, Vectors.of(u))
        return times(design.L, now - before - expected).array

    def pushes(self, state: State, x: Array, u: Array, felt: Array) -> Array:
        """a_j of that step, for every node."""
        design = self.design
        before = state.x[len(u) :]
        now = x[len(u) :]
        expected = mix(design.Phi - np.eye(len(design.Phi)), before)
        return jnp.concatenate([u + felt, mix(design.L, now - before - expected)])

    def after(self, state: State, u: Array, felt: Array) -> ShieldState:
        """What it remembers after a step with the inputs u, in which these forces were felt."""
        assert state.shield is not None
        design = self.design
        b, memory = self._protocol(state)
        spent = self.scenario.dt * jnp.maximum((Vectors.of(u) - b).length() - design.band, 0.0)
        reserve = design.fade * jnp.maximum(state.shield.reserve - spent, 0.0)
        return ShieldState(felt, reserve, memory)

    def _protocol(self, state: State) -> tuple[Vectors, LinkMemory | None]:
        """The clipped b_i, and what its links keep for the next step."""
        assert state.shield is not None
        design = self.design
        heard = self.network.listen(state, True, state.shield.memory)
        feedback = times(design.gain, heard.s).array
        followed = self.network.mean_pushes(state) if design.follow else 0.0
        b = wanted(feedback, state.shield.felt, followed, design.cancel, design.follow)
        return Vectors.of(jnp.clip(b, -design.limit, design.limit)), heard.memory
