"""What a training run needs of a learning algorithm."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

from consensus_gym.errors import UsageError
from consensus_gym.policies.archive import Arrays
from consensus_gym.policies.features import Features
from consensus_gym.policies.saved import Layers, Saved
from consensus_gym.training.episodes import Episodes
from consensus_gym.values import Array

# The updates of `Learner.fit`, their rows, and Adam's rate.
FITS = 200
FIT_SIZE = 512
FIT_RATE = 2e-2


def overflowed() -> UsageError:
    return UsageError(
        "The learner's weights overflowed.", remedy="Start a run with a lower learning_rate."
    )


class Learner(ABC):
    """A policy's weights and the means to improve them. It measures its features as it is made.

    Attributes:
        packages: those whose versions decide the result.
        output: how the network's output becomes an action: "clip" or "tanh".
    """

    packages: ClassVar[tuple[str, ...]]
    output: str = "clip"
    features: Features

    def __init__(self, episodes: Episodes) -> None:
        self.episodes = episodes
        self.settings = episodes.settings

    def seeded(self, batch: int) -> AbstractContextManager[None]:
        """A context for the work of one batch, in which no random number depends on the past."""
        return nullcontext()

    def idle_batches(self, batches: int) -> int:
        """How many of a run's first batches leave the policy as it is."""
        return 0

    def adopt(self, saved: Saved) -> bool:
        """Start as an exact copy of a saved policy, if it can. Returns whether it did."""
        return False

    @abstractmethod
    def noise(self, shape: tuple[int, ...]) -> Any:
        """Standard normal numbers."""

    @abstractmethod
    def act(self, inputs: Array) -> Any:
        """The output for rows of features, before it is clipped."""

    @abstractmethod
    def fit(self, inputs: Array, wanted: Array) -> None:
        """Bring the actions for these rows of features nearer to those wanted."""

    @abstractmethod
    def learn(self, batch: int, done: float, idle: bool) -> None:
        """Learn from one episode in every network, with the share `done` of the run behind."""

    @abstractmethod
    def layers(self) -> Layers:
        """The policy's weights and biases, as its file holds them."""

    @abstractmethod
    def state(self) -> Arrays:
        """All that the rest of the run depends on, but for the features."""

    @abstractmethod
    def restore(self, features: Features, arrays: Arrays) -> None:
        """Go on from an earlier `state`."""
