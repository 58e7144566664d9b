"""Adam on the gradient of whole episodes' cost."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from consensus_gym.jax import Env
from consensus_gym.policies.actions import WHOLE_THRESHOLD, chooses_threshold
from consensus_gym.policies.archive import Arrays
from consensus_gym.policies.features import Features
from consensus_gym.policies.saved import Layers, Saved, network_output
from consensus_gym.training.episodes import Episodes, Sample, measure, sample
from consensus_gym.training.gradient.episode import EpisodeLoss
from consensus_gym.training.gradient.opponent import climbed
from consensus_gym.training.learner import FIT_RATE, FIT_SIZE, FITS, Learner, overflowed
from consensus_gym.values import Array

WARM_UP = 0.03  # the share of a run over which the learning rate rises
RETREAT = 0.8  # what is left of the output after a batch whose gradient overflowed
MOST_STRETCH = 30.0  # of a direction in which the features hardly vary
INPUT_SIZE, OUTPUT_SIZE = 1 / 3, 0.3  # so that the network starts nearly linear, and gentle
_ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


def whitening(features: Features, played: Sample) -> Array:
    """A matrix that gives the signed features one size and no correlation.

    Running averages are nearly alike, and what matters is in their small differences. Adam would
    take long to find those. The matrix is folded into the saved weights.
    """
    memory = features.first_memory(played.seen.shape[1])
    rows = []
    for seen, action in zip(played.seen, played.action, strict=True):
        rows.append(features.read(seen, memory))
        features.remember(action, memory)
    signed = np.flatnonzero(features.mirror < 0)
    columns = np.concatenate(rows)[:, signed]
    sizes = np.sqrt(np.mean(columns**2, axis=0))
    sizes = np.where(sizes > 1e-9, sizes, 1.0)
    variances, axes = np.linalg.eigh((columns / sizes).T @ (columns / sizes) / len(columns))
    stretches = np.maximum(variances, MOST_STRETCH**-2) ** -0.5
    matrix = np.eye(len(features.mirror))
    matrix[np.ix_(signed, signed)] = (axes * stretches) @ axes.T / sizes[:, None] * INPUT_SIZE
    return matrix


class GradientLearner(Learner):
    """A shared policy that follows the gradient of the cost of a batch of episodes."""

    packages = ("jax", "optax")

    def __init__(self, episodes: Episodes) -> None:
        super().__init__(episodes)
        settings = self.settings
        scenario = episodes.scenario
        if chooses_threshold(scenario):
            warnings.warn(
                "Sending a message has no gradient, so this policy keeps the whole threshold. To "
                "learn when to send, choose the algorithm 'ppo' or 'sac'.",
                stacklevel=1,
            )
        # A continuous shield has a stand-in, which the loss adds.
        control = "direct" if episodes.loop.feedback else settings.control
        self.loss = EpisodeLoss(
            Env(scenario, settings.observation, control), settings, episodes.loop
        )
        with self.seeded(0):
            self._played = played = sample(episodes, self.noise)
            self.features = measure(episodes, played).features
            self._whitening = whitening(self.features, played)
            self._weights = self._first_weights(scenario.plant.p)
            opponent = self.loss.opponent
            self._signals = opponent and opponent.first_signals(settings.networks, self._random)
        self._moments = _ADAM.init(self._weights)
        # These compile at their first call, by when `adopt` or `restore` has settled the features.
        self._descend = jax.jit(self._descended)
        self._fit = jax.jit(self._fitted)

    def _first_weights(self, actions: int) -> Any:
        sizes = [len(self.features.mirror), *self.settings.hidden]
        layers = [
            (self.noise((fan_in, out)) / math.sqrt(fan_in), 0.5 * self.noise((out,)))
            for fan_in, out in pairwise(sizes)
        ]
        layers.append((np.zeros((sizes[-1] + sizes[0], actions)), np.zeros(actions)))
        return jax.tree.map(jnp.asarray, layers)

    def adopt(self, saved: Saved) -> bool:
        settings = self.settings
        facts = saved.metadata
        form = saved.features.history, tuple(len(bias) for _, bias in saved.layers[:-1])
        same = all(facts[key] == getattr(settings, key) for key in ("shared", "odd", "observation"))
        if (
            not same
            or facts["output"] != self.output
            or form != (settings.history, settings.hidden)
        ):
            return False
        self.features = saved.features
        self._whitening = whitening(saved.features, self._played)
        (first, first_bias), *middle, (last, bias) = ((w.T, b) for w, b in saved.layers)
        inputs = saved.features.p
        last = last[:, :inputs]
        bias = bias[:inputs]
        undo = np.linalg.inv(self._whitening)
        hidden = settings.hidden[-1]
        last = np.concatenate([last[:hidden], undo @ last[hidden:]]) / OUTPUT_SIZE
        layers = [(undo @ first, first_bias), *middle, (last, bias)]
        self._weights = jax.tree.map(jnp.asarray, layers)
        return True

    @contextmanager
    def seeded(self, batch: int) -> Iterator[None]:
        self._random = np.random.default_rng([self.settings.seed, batch])
        yield

    def noise(self, shape: tuple[int, ...]) -> Any:
        return self._random.standard_normal(shape)

    def _folded(self, weights: Any, xp: Any = jnp) -> list[Any]:
        """The layers as they act on the features themselves, with weights (in, out)."""
        (first, first_bias), *middle, (last, bias) = weights
        hidden = self.settings.hidden[-1]
        last = xp.concatenate([last[:hidden], self._whitening @ last[hidden:]]) * OUTPUT_SIZE
        bias = bias * (not self.settings.odd)
        if chooses_threshold(self.episodes.scenario):
            last = xp.pad(last, [(0, 0), (0, 1)])
            bias = xp.append(bias, WHOLE_THRESHOLD)
        return [(self._whitening @ first, first_bias), *middle, (last, bias)]

    def _output(self, weights: Any, inputs: Any, xp: Any = jnp) -> Any:
        mirror = self.features.mirror if self.settings.odd else None
        return network_output(self._folded(weights, xp), inputs, mirror, xp)

    def act(self, inputs: Array) -> Any:
        return self._output(jax.device_get(self._weights), inputs, np)

    def fit(self, inputs: Array, wanted: Array) -> None:
        chosen = self._random.integers(len(inputs), size=(FITS, FIT_SIZE))
        self._weights = self._fit(self._weights, inputs[chosen], wanted[chosen])

    def _fitted(self, weights: Any, inputs: Any, wanted: Any) -> Any:
        adam = optax.adam(optax.linear_schedule(FIT_RATE, 0.0, FITS))

        def miss(weights: Any, rows: Any, target: Any) -> Any:
            output = self._output(weights, rows)
            # An output beyond the limit is clipped, and so is right where the teacher saturates.
            right = (jnp.abs(target) >= 1) & (output * target > 1)
            return jnp.mean(jnp.where(right, 0.0, output - target) ** 2)

        def update(carry: Any, batch: Any) -> tuple[Any, None]:
            updates, moments = adam.update(jax.grad(miss)(carry[0], *batch), carry[1])
            return (optax.apply_updates(carry[0], updates), moments), None

        return jax.lax.scan(update, (weights, adam.init(weights)), (inputs, wanted))[0][0]

    def learn(self, batch: int, done: float, idle: bool) -> None:
        key = jax.random.key(self._random.integers(2**31))
        schedule = min(0.1 + done / WARM_UP, 1.0) * (1 + math.cos(math.pi * done)) / 2
        rate = self.settings.learning_rate * schedule
        *parts, sound = self._descend(self._weights, self._moments, self._signals, key, rate)
        if not sound:
            raise overflowed()
        self._weights, self._moments, self._signals = parts

    def _descended(self, weights: Any, moments: Any, signals: Any, key: Any, rate: Any) -> Any:
        keys = jax.random.split(key, (2, self.settings.networks))

        def loss(weights: Any, signals: Any) -> Any:
            losses = jax.vmap(partial(self.loss, self.features, self._folded(weights)))
            total = losses(keys[0]).mean()
            if signals is not None:
                total += losses(keys[1], signals).mean()
            # The logarithm makes the gradient's size free of the task's units.
            return jnp.log(total + 1e-30)

        gradient, ascent = jax.grad(loss, (0, 1))(weights, signals)
        finite = jnp.isfinite(optax.tree.norm(gradient))
        gradient = jax.tree.map(lambda part: jnp.where(finite, part, 0.0), gradient)
        direction, moments = _ADAM.update(gradient, moments)
        weights = jax.tree.map(lambda part, change: part - rate * change, weights, direction)
        # An overflow shows that the loop chatters, and the cure is a lower gain. Behind a shield
        # it may be only the stand-in that does.
        if self.loss.shield is None:
            weights[-1] = tuple(jnp.where(finite, part, RETREAT * part) for part in weights[-1])
        sound = jnp.isfinite(optax.tree.norm(weights))
        return weights, moments, jax.tree.map(climbed, signals, ascent), sound

    def layers(self) -> Layers:
        folded = self._folded(jax.device_get(self._weights), np)
        return tuple((np.array(w.T, float), np.array(bias, float)) for w, bias in folded)

    def state(self) -> Arrays:
        leaves = jax.tree.leaves((self._weights, self._moments, self._signals))
        arrays = {f"gradient/{k}": np.asarray(leaf) for k, leaf in enumerate(leaves)}
        return arrays | {"whitening": self._whitening}

    def restore(self, features: Features, arrays: Arrays) -> None:
        self.features = features
        self._whitening = arrays["whitening"]
        leaves, tree = jax.tree.flatten((self._weights, self._moments, self._signals))
        stored = [
            jnp.asarray(arrays[f"gradient/{k}"].reshape(leaf.shape), leaf.dtype)
            for k, leaf in enumerate(leaves)
        ]
        self._weights, self._moments, self._signals = jax.tree.unflatten(tree, stored)
