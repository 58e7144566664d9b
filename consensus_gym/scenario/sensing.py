"""The sections that say what an agent knows: its sensors, and when it sends a message."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from consensus_gym.errors import ScenarioError
from consensus_gym.scenario.draws import Frozen
from consensus_gym.scenario.plant import Plant
from consensus_gym.scenario.states import as_states, state_positions
from consensus_gym.scenario.visibility import hidden_states
from consensus_gym.values import Array, bounded_array, check_flag, check_sign, number


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensors(Frozen):
    """What each agent reads of its own state, once in each step: y_i = C x_i + v_i.

    An estimator turns the readings into a state and a force. Every protocol, `Law` and policy
    then works from those estimates. Scores use the true state.

    Args:
        measured: the states that are read, by position or name. By default all are.
        C: the output matrix, with a column for each state, in place of `measured`.
        error: a reading is off by at most this, drawn uniformly. One number, or one for each
            output.
        noise: the standard deviation of Gaussian noise on a reading, likewise.
        gain: the estimator's gain, with a column for each output. With n + p rows it also
            estimates the force, and with n it does not. By default it is a steady Kalman gain.

    Raises:
        ScenarioError: A value is negative, or both `measured` and `C` are given. The scenario
            refuses a wrong shape, and outputs from which the state cannot be estimated.

    Examples:
        >>> positions = cg.Sensors(measured=[0], error=0.01)
        >>> cg.load_scenario("MassSpring-v0").replace(sensors=positions).sensors.measured
        (0,)
    """

    measured: tuple[int | str, ...] | None = None
    C: Array | None = None
    error: float | Array = 0.0
    noise: float | Array = 0.0
    gain: Array | None = None

    if TYPE_CHECKING:  # The constructor takes more than the attributes hold.

        def __init__(
            self,
            *,
            measured: Sequence[int | str] | None = None,
            C: ArrayLike | None = None,
            error: ArrayLike = 0.0,
            noise: ArrayLike = 0.0,
            gain: ArrayLike | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        if self.measured is not None and self.C is not None:
            raise ScenarioError(
                "sensors.measured and sensors.C both say what is read.", remedy="Keep only one."
            )
        if self.measured is not None:
            self._set(measured=as_states(self.measured, "sensors.measured"))
        for key in ("C", "gain"):
            if getattr(self, key) is not None:
                self._set(**{key: bounded_array(getattr(self, key), f"sensors.{key}")})
        for key in ("error", "noise"):
            size = bounded_array(getattr(self, key), f"sensors.{key}")
            check_sign(size, f"sensors.{key}", positive=False)
            self._set(**{key: size if size.ndim else float(size)})


@dataclass(frozen=True, eq=False, kw_only=True)
class Messages(Frozen):
    """Agents send only when their neighbours' picture of them has drifted too far.

    With m_j as that picture, agent j sends when
    ‖x_j − m_j‖ > threshold + fading·e^(−rate·t) + relative·‖s_j‖. Everyone sends in the first
    step, and when one of its links comes up.

    Args:
        threshold: the drift that is always allowed, in the states' units.
        fading: more of it at the start.
        rate: how fast `fading` dies away, in 1/s.
        relative: more of it, in proportion to the agent's disagreement. Nothing is then proved.
        predict: carry a message forward by the plant's model. If false, it stays unchanged.
        price: each message adds price/N to the cost, in its sender's part. The leader's are free.
        chosen: an agent's action has one more entry, last. From −1 to 1, it scales the agent's
            next threshold from 0 to the whole. A protocol keeps the whole.

    Raises:
        ScenarioError: A value is negative.

    Examples:
        >>> quiet = cg.load_scenario("MassSpring-v0").replace(messages=cg.Messages(threshold=0.1))
        >>> quiet.messages.threshold
        0.1
    """

    threshold: float = 0.0
    fading: float = 0.0
    rate: float = 1.0
    relative: float = 0.0
    predict: bool = True
    price: float = 0.0
    chosen: bool = False

    def __post_init__(self) -> None:
        for key in ("threshold", "fading", "rate", "relative", "price"):
            self._set(**{key: number(getattr(self, key), f"messages.{key}", positive=False)})
        for key in ("predict", "chosen"):
            self._set(**{key: check_flag(getattr(self, key), f"messages.{key}")})

    def _stated(self) -> dict[str, Any]:
        # `predict` is true by default, so a file must say when it is false.
        return super()._stated() | {"predict": self.predict}


def output_matrix(sensors: Sensors, n: int) -> Array:
    """C, shape (outputs, n), of a scenario's sensors."""
    if sensors.C is not None:
        return sensors.C
    if sensors.measured is None:
        return np.eye(n)
    return np.eye(n)[np.array(sensors.measured, dtype=int)]


def fitted_sensors(sensors: Sensors, plant: Plant, labels: Sequence[str], dt: float) -> Sensors:
    """The same, checked against the plant, with states by position and whole matrices."""
    if sensors.measured is not None:
        positions = state_positions(sensors.measured, labels, "sensors.measured")
        sensors = dataclasses.replace(sensors, measured=positions)
    if sensors.C is not None:
        sensors = dataclasses.replace(sensors, C=_checked_outputs(sensors.C, plant.n))
    C = output_matrix(sensors, plant.n)
    for key in ("error", "noise"):
        shape = np.shape(getattr(sensors, key))
        if shape not in ((), (len(C),)):
            raise ScenarioError(
                f"sensors.{key} has shape {shape}, and there are {len(C)} output(s).",
                remedy="Give one number, or one for each output.",
            )
    if sensors.gain is not None:
        sensors = dataclasses.replace(sensors, gain=_checked_gain(sensors.gain, plant, len(C)))
    if hidden := hidden_states(plant.A, C, dt):
        names = ", ".join(labels[k] for k in hidden)
        raise ScenarioError(
            f"The state cannot be estimated from these sensors: a motion of {names} never shows "
            "in the readings, and does not die away.",
            remedy="Add an output that shows it to sensors.measured or sensors.C.",
        )
    return sensors


def _checked_outputs(C: Array, n: int) -> Array:
    rows = np.atleast_2d(C)
    if rows.ndim != 2 or rows.shape[1] != n or not len(rows):
        raise ScenarioError(
            f"sensors.C has shape {C.shape}, and the plant has {n} state(s).",
            remedy="Give a row for each output, and a column for each state.",
        )
    return rows


def _checked_gain(gain: Array, plant: Plant, outputs: int) -> Array:
    shapes = [(plant.n, outputs), (plant.n + plant.p, outputs)]
    matrix = gain.reshape(-1, 1) if gain.ndim < 2 and outputs == 1 else gain
    if matrix.shape not in shapes:
        raise ScenarioError(
            f"sensors.gain has shape {gain.shape}, and these sensors need {shapes[0]}, or "
            f"{shapes[1]} to estimate the force too.",
            remedy="Give a row for each estimate, and a column for each output.",
        )
    return matrix
