"""What an episode carries from one step to the next."""

from typing import NamedTuple

from jax import Array


class LinkMemory(NamedTuple):
    """Whether a message has come on each link, and the last difference that did, (links, n)."""

    known: Array
    gaps: Array


class ShieldState(NamedTuple):
    """Each agent's felt force f̂_i (N, p) and reserve E_i (N,), and the protocol's kept links."""

    felt: Array
    reserve: Array
    memory: LinkMemory | None


class State(NamedTuple):
    """An episode at one instant. It is a pytree, and `_replace` gives a changed copy.

    Attributes:
        time: the steps taken so far.
        x: the agents' states and then the leader's, shape (nodes, n).
        drawn: what the episode drew, by the names of `Scenario.ranges`. A fresh random graph is
            "adjacency", shape (N, N).
        earlier: x in each step of the links' delay, the oldest first.
        lost, noise: what befalls this step's message on each link; None without that fault.
        memory: what the links remember from earlier steps; None unless they keep lost messages.
        shield: the sampled shield's `felt` forces and `reserve`; None without it.

    Examples:
        >>> import jax
        >>> from consensus_gym.jax import make
        >>> _, state = make("Platoon-v0").reset(jax.random.key(0))
        >>> state.x.shape, state.drawn["leader.input[0].start"].shape
        ((6, 3), (1,))
    """

    time: Array
    x: Array
    drawn: dict[str, Array]
    earlier: Array
    lost: Array | None
    noise: Array | None
    memory: LinkMemory | None = None
    shield: ShieldState | None = None
