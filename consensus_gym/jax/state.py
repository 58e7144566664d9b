"""What an episode carries from one step to the next."""

from typing import NamedTuple

from jax import Array


class LinkMemory(NamedTuple):
    """Whether a message has come on each link, and the last difference that did, (links, n)."""

    known: Array
    gaps: Array


class Inbox(NamedTuple):
    """Whether a message has come on each link, and the hearer's picture of the speaker."""

    known: Array
    pictures: Array


class Knowledge(NamedTuple):
    """What the nodes know, where the scenario has [sensors] or [messages], or the shield follows.

    A picture holds a state and then, if the shield follows, a push.
    """

    estimates: Array  # (nodes, n): x̂; without sensors, x
    forces: Array  # (N, p): the estimator's f̂; without sensors, 0
    pictures: Array  # a row for each node: its last message, carried forward to this sample
    sent: Array  # (delay + 1, nodes): who sent in each step of the delay, and last at this sample
    inbox: Inbox  # before this step's messages
    kept: LinkMemory | None  # `State.memory` as it is without all this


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
        earlier: what the nodes told in each step of the links' delay, the oldest first. By
            default that is x.
        lost, noise: what befalls this step's message on each link; None without that fault.
        memory: what the links remember from earlier steps; None unless they keep lost messages.
            With [sensors], [messages] or `follow`, it is all that the nodes know: `estimates`
            is like x, and `sent[-1]` says who sends at this instant.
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
    memory: LinkMemory | Knowledge | None = None
    shield: ShieldState | None = None

    @property
    def knowledge(self) -> Knowledge:
        """`memory`, where that is all that the nodes know."""
        assert isinstance(self.memory, Knowledge)
        return self.memory
