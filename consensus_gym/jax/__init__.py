"""The task under direct control as pure JAX functions. It needs the extra `jax`."""

from consensus_gym.errors import require

require("jax", "jax")

from consensus_gym.jax.env import Env, State, make  # noqa: E402
from consensus_gym.jax.forms import to_gymnax, to_jaxmarl  # noqa: E402

__all__ = ["Env", "State", "make", "to_gymnax", "to_jaxmarl"]
