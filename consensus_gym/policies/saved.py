"""Learned policies as small arrays, which run without torch."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consensus_gym.errors import UsageError
from consensus_gym.files import PathLike
from consensus_gym.notes import Note
from consensus_gym.policies.actions import chooses_threshold, parity
from consensus_gym.policies.archive import FORMAT, Arrays, damaged, read_archive, write_archive
from consensus_gym.policies.base import AgentPolicy
from consensus_gym.policies.features import Features
from consensus_gym.scenario.model import CONTROLS, Scenario
from consensus_gym.values import Array

KIND = "saved policy"
CHOOSING_FORMAT = 2  # of a policy whose action ends in a threshold
POLICY_FILE = "policy.npz"  # in a training run's folder
MEASURED = ("scale", "low", "high")  # the arrays of `Features`
Layers = tuple[tuple[Array, Array], ...]


@dataclass(frozen=True, eq=False)
class Saved:
    """The content of a policy's file. docs/how-to/train.md lists the keys of `metadata`.

    Attributes:
        layers: the weights (out, in) and bias (out,) of each tanh layer, then of the output,
            which reads the last tanh layer and the inputs.
    """

    metadata: dict[str, Any]
    features: Features
    layers: Layers

    @property
    def curve(self) -> tuple[list[int], list[float]]:
        """Agent steps, and the mean cost of the validation episodes after them."""
        points = self.metadata["curve"]
        return [point["steps"] for point in points], [point["cost"] for point in points]

    @property
    def chosen(self) -> bool:
        """Whether each agent's action ends in its choice of threshold."""
        return bool(self.metadata.get("chosen"))

    @property
    def parity(self) -> Array:
        """For each output of an odd network, the sign that it takes in the mirror image."""
        team = 1 if self.metadata["shared"] else self.metadata["agents"]
        return np.tile(parity(self.features.p, self.features.p + self.chosen), team)

    def write(self, path: PathLike) -> None:
        arrays: Arrays = {name: getattr(self.features, name) for name in MEASURED}
        for k, (weights, bias) in enumerate(self.layers):
            arrays |= {f"weights_{k}": weights.astype("f4"), f"bias_{k}": bias.astype("f4")}
        write_archive(path, KIND, self.metadata, arrays, CHOOSING_FORMAT if self.chosen else FORMAT)


def read_saved(path: PathLike) -> Saved:
    """Read a saved policy from its file, or from a training run's folder."""
    file = Path(path) / POLICY_FILE if Path(path).is_dir() else Path(path)
    if file != Path(path) and not file.exists():
        raise UsageError(
            f"{path} holds no {POLICY_FILE}.",
            remedy="Give the folder of a training run that has passed its first checkpoint.",
        )
    metadata, stored = read_archive(file, KIND, CHOOSING_FORMAT)
    try:
        arrays = {name: array.astype(np.float64) for name, array in stored.items()}
        count = sum(name.startswith("weights_") for name in arrays)
        layers = tuple((arrays[f"weights_{k}"], arrays[f"bias_{k}"]) for k in range(count))
        sizes = metadata["states"], metadata["inputs"], tuple(metadata["history"])
        features = Features(*sizes, *(arrays[name] for name in MEASURED))
        saved = Saved(metadata, features, layers)
        sound = all(np.isfinite(array).all() for array in arrays.values()) and _consistent(saved)
    except (KeyError, TypeError, ValueError, IndexError):
        sound = False
    if not sound:
        raise damaged(file, KIND)
    return saved


def _consistent(saved: Saved) -> bool:
    facts, features = saved.metadata, saved.features
    team = 1 if facts["shared"] else facts["agents"]
    inputs = team * len(features.mirror)
    hidden = [len(bias) for _, bias in saved.layers[:-1]]
    shapes = [*zip(hidden, [inputs, *hidden], strict=False)]
    shapes.append((team * (features.p + saved.chosen), hidden[-1] + inputs))
    return (
        [(w.shape, b.shape) for w, b in saved.layers] == [(s, s[:1]) for s in shapes]
        and features.scale.shape == (features.n * {"local": 1, "full": 2}[facts["observation"]],)
        and features.low.shape == features.high.shape == (2,)
        and min(*features.scale, *features.history, facts["dt"], *np.ravel(facts["action_limit"]))
        > 0
        and np.shape(facts["action_limit"]) in ((), (features.p,))
        and (facts.get("credit") is None or 0 <= facts["credit"] < np.inf)
        and facts["control"] in CONTROLS
        and facts["output"] in ("clip", "tanh")
        and isinstance(facts["odd"], bool)
    )


def check_sizes(n: int, p: int, scenario: Scenario) -> None:
    """Refuse a scenario whose agents do not have n states and p inputs."""
    if (n, p) != (scenario.plant.n, scenario.plant.p):
        raise UsageError(
            f"The policy is for agents with {n} states and {p} inputs, and this "
            f"scenario's have {scenario.plant.n} and {scenario.plant.p}."
        )


def _other_action(policy_chooses: bool) -> UsageError:
    if policy_chooses:
        return UsageError(
            "The policy's action ends in a threshold for its messages, which this scenario lacks.",
            remedy="Set messages.chosen to true, or train it again on this scenario.",
        )
    return UsageError(
        "The policy's action lacks the entry that messages.chosen adds, for its threshold.",
        remedy="Set messages.chosen to false, or train it again on this scenario.",
    )


def _shown(numbers: Any) -> str:
    return ", ".join(f"{number:g}" for number in np.ravel(numbers))


class SavedPolicy(AgentPolicy):
    """A learned policy: one network for every agent, or if centralised one for them all.

    `train` returns one, and `make_policy` loads one. It runs on NumPy alone.

    Attributes:
        metadata: how to run it and how it was trained. docs/how-to/train.md lists the keys.
        credit: the θ with which it runs under "shielded-budget", or None if it has none of its own.

    Examples:
        >>> policy = cg.make_policy("ppo", "MassSpring-v0")
        >>> policy.metadata["algorithm"], policy.control, policy.credit
        ('ppo', 'direct', None)
    """

    def __init__(self, saved: Saved, scenario: Scenario) -> None:
        facts = saved.metadata
        super().__init__(scenario, facts["control"], facts["observation"])
        self.saved: Saved = saved
        self.metadata: dict[str, Any] = facts
        self.credit: float | None = facts.get("credit")
        self._team = 1 if facts["shared"] else facts["agents"]
        self._network = Perceptron(saved, self._team)
        self.check_fit(scenario)

    def check_fit(self, scenario: Scenario) -> None:
        facts = self.metadata
        if not facts["shared"] and scenario.agents != self._team:
            raise UsageError(
                f"The policy is centralised, for {self._team} agents, and this scenario has "
                f"{scenario.agents}.",
                remedy="Train a shared policy, which fits any number.",
            )
        check_sizes(facts["states"], facts["inputs"], scenario)
        if self.saved.chosen != chooses_threshold(scenario):
            raise _other_action(self.saved.chosen)
        for note in self._misfit_notes(scenario):
            warnings.warn(str(note), stacklevel=1)

    def _misfit_notes(self, scenario: Scenario) -> list[Note]:
        """Where the scenario differs from that of its training, though the policy can run."""
        facts = self.metadata
        return [
            Note(
                f"The policy was trained with {key} = {_shown(facts[key])}, and this scenario "
                f"has {_shown(getattr(scenario, key))}, so its actions have another effect. "
                "Train it again on this one.",
                code="trained-on-another-task",
            )
            for key in ("dt", "action_limit")
            if np.any(np.not_equal(getattr(scenario, key), facts[key]))
        ]

    def first_memory(self, rows: int) -> Array:
        return self.saved.features.first_memory(rows)

    def act(self, seen: Array, memory: Array) -> Array:
        if len(seen) % self._team:
            raise UsageError(
                "The policy is centralised.",
                remedy=f"Give it the observations of all {self._team} agents together.",
            )
        features = self.saved.features
        calls = len(seen) // self._team
        inputs = self._network.blank(calls)
        if self._team == 1:
            features.fill(inputs[:-1, :calls], seen, memory)
        else:
            inputs[:-1, :calls] = features.read(seen, memory).reshape(calls, -1).T
        actions = self._network(inputs)[:calls].reshape(len(seen), -1)
        features.remember(actions, memory)
        return actions

    def network(self, inputs: Array) -> Array:
        """Actions from features, a row for each agent or, if centralised, for each network."""
        columns = self._network.blank(len(inputs))
        columns[:-1, : len(inputs)] = inputs.T
        return self._network(columns)[: len(inputs)]


class PlainPolicy(AgentPolicy):
    """A saved policy by its pure functions: slower, and rounding as cases of format 1 met it.

    A case can balance on an unstable motion, which then magnifies the last bit of an action.
    """

    def __init__(self, policy: SavedPolicy) -> None:
        super().__init__(policy.scenario, policy.control, policy.observation)
        self.saved = policy.saved
        self._team = policy._team

    def first_memory(self, rows: int) -> Array:
        return np.ascontiguousarray(self.saved.features.first_memory(rows))

    def act(self, seen: Array, memory: Array) -> Array:
        features, facts = self.saved.features, self.saved.metadata
        layers = [(w.T.astype("f4", order="C"), b.astype("f4")) for w, b in self.saved.layers]
        mirror = np.tile(features.mirror, self._team).astype("f4") if facts["odd"] else None
        inputs, seeing = features.after_seeing(seen, memory)
        inputs = inputs.reshape(len(seen) // self._team, -1).astype("f4")
        output = network_output(layers, inputs, mirror).astype(np.float64).reshape(len(seen), -1)
        actions: Array = np.tanh(output) if facts["output"] == "tanh" else output.clip(-1.0, 1.0)
        memory[:] = features.after_acting(actions, seeing)
        return actions


class Perceptron:
    """`network_output` and its squashing, made quick in NumPy. Single precision, as in training.

    Each call of the network is a column, and the columns go through BLAS in tiles of one width.
    So a column's round-off is the same however many others there are.
    """

    TILE = 64

    def __init__(self, saved: Saved, team: int) -> None:
        self.squashes = saved.metadata["output"] == "tanh"
        # Each bias is a last column, which meets a row of ones.
        first, *middle, last = (np.column_stack(layer).astype("f4") for layer in saved.layers)
        mirror = np.append(np.tile(saved.features.mirror, team), 1.0).astype("f4")
        # An odd network is half the difference of two sides, the second with mirrored weights.
        # A threshold is the same in the mirror image, and so is half their sum.
        self.parity = saved.parity.astype("f4")[:, None]
        sides = [first, first * mirror] if saved.metadata["odd"] else [first]
        self.hidden = [np.array(sides)[:, None], *middle]
        self.ends = [0, *accumulate(len(weights) + 1 for weights in (first, *middle))]
        last, self.direct = np.hsplit(last, [last.shape[1] - len(mirror)])
        self.last = last / np.float32(len(sides))
        if len(sides) == 2:
            self.direct[:, :-1] *= mirror[:-1] == self.parity

    def blank(self, calls: int) -> NDArray[np.float32]:
        """Room for so many calls' features, (features + 1, calls or more)."""
        inputs = np.empty((self.direct.shape[1], -(-calls // self.TILE) * self.TILE), "f4")
        inputs[:-1, calls:] = 0.0
        inputs[-1] = 1.0
        return inputs

    def __call__(self, inputs: NDArray[np.float32]) -> Array:
        """The actions, a row for each column of `inputs`."""
        values = tiles = inputs.reshape(len(inputs), -1, self.TILE).swapaxes(0, 1)
        # One allocation for all layers. Given several, glibc hands the pages back in each call.
        room = np.empty((len(self.hidden[0]), self.ends[-1], len(tiles), self.TILE), "f4")
        for weights, start, end in zip(self.hidden, self.ends, self.ends[1:], strict=False):
            layer = room[:, start:end]
            np.matmul(weights, values, out=layer[:, :-1].swapaxes(1, 2))
            np.tanh(layer[:, :-1], out=layer[:, :-1])
            layer[:, -1], values = 1.0, layer.swapaxes(1, 2)
        sides = self.last @ values[:, :, :-1]
        hidden = sides[0] + self.parity * sides[1] if len(sides) == 2 else sides[0]
        output = hidden + self.direct @ tiles
        output = output.swapaxes(1, 2).reshape(inputs.shape[1], -1).astype(np.float64)
        return np.tanh(output) if self.squashes else output.clip(-1.0, 1.0)


def network_output(layers: Sequence[Any], inputs: Any, mirror: Any, xp: Any = np) -> Any:
    """The last layer's output, in NumPy or JAX, with weights (in, out). A `mirror` makes it odd.

    So with a mirror it serves inputs, and only a constant threshold.
    """

    def latent(inputs: Any) -> Any:
        values = inputs
        for weights, bias in layers[:-1]:
            values = xp.tanh(values @ weights + bias)
        return xp.concatenate([values, inputs], axis=1)

    values = latent(inputs) if mirror is None else (latent(inputs) - latent(inputs * mirror)) / 2
    return values @ layers[-1][0] + layers[-1][1]
