"""The task as pure JAX functions. It needs the extra `jax`."""

from typing import Any

from consensus_gym.errors import require

require("jax", "jax")

from consensus_gym.jax.env import Env, make  # noqa: E402
from consensus_gym.jax.state import State  # noqa: E402

__all__ = ["Env", "State", "make", "to_gymnax", "to_jaxmarl"]


def to_gymnax(env: Env) -> Any:
    """The task for gymnax's wrappers and learners.

    Args:
        env: from `make`.

    Returns:
        A gymnax `Environment`.

    Raises:
        MissingExtraError: The extra `gymnax` is not installed.

    Examples:
        >>> from consensus_gym.jax import make, to_gymnax
        >>> to_gymnax(make("MassSpring-v0")).num_actions  # doctest: +SKIP
        6
    """
    require("gymnax", "gymnax")
    from consensus_gym.jax.gymnax import GymnaxEnv

    return GymnaxEnv(env)


def to_jaxmarl(env: Env) -> Any:
    """The task for JaxMARL's wrappers and learners.

    Args:
        env: from `make`.

    Returns:
        A JaxMARL `MultiAgentEnv`, in which each agent acts on its own observation.

    Raises:
        MissingExtraError: The extra `gymnax` is not installed.

    Examples:
        >>> from consensus_gym.jax import make, to_jaxmarl
        >>> to_jaxmarl(make("MassSpring-v0")).num_agents  # doctest: +SKIP
        6
    """
    require("jaxmarl", "gymnax")
    from consensus_gym.jax.jaxmarl import JaxMarlEnv

    return JaxMarlEnv(env)
