"""The theorem of the sampled protocol and its shield, on any network: docs/theory/sampled.md."""

import math
from functools import cached_property

import numpy as np

from consensus_gym.certificates.proof import Proof, Start, initial_errors
from consensus_gym.notes import Note, detail
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.plant import AgentPlants
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.synthesis.sampled.bound import Echo, LoopBound, UnprovedError, unstable
from consensus_gym.synthesis.sampled.design import sampled_design
from consensus_gym.synthesis.sampled.loop import (
    LinearLoop,
    LoopData,
    assumed_force,
    force_ceiling,
    too_large,
)
from consensus_gym.values import Array, frozen

FRESH_GRAPH = (
    "Each episode draws its own graph, and the sampled loop's bound is for one graph. Fix the "
    "scenario's graph, or pass certify the one that an episode drew as `graph`."
)
REDESIGN = "The input is +gain·s, so check its sign; or leave sampled.gain out for a design."


def prove(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, held: bool
) -> Proof | list[str]:
    if not law.sampled:
        return []
    design, drawn = sampled_design(scenario), isinstance(scenario.graph, RandomGraphs)
    if constants.H is None:
        return [FRESH_GRAPH]
    faults = [constants.bounds.faults.get(key) for key in ("plant", "gamma", "upsilon")]
    if problems := list(filter(None, [*faults, too_large(scenario)])):
        return problems
    data = LoopData.of(scenario, constants.H if drawn else None)
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            bound = LoopBound(data, design.gain, design.cancel)
            return SampledProof(scenario, bound, law.guards, constants.target)
        except UnprovedError as error:
            reason = str(error)
        # Losses can unsettle a loop whose mean is stable, and they add to one whose mean is not.
        if data.loss:
            growth = LinearLoop(data, design.gain, design.cancel).mean_square_growth()
            reason = unstable(growth, data.dt, " in mean square") if growth > 1.0001 else reason
    return [reason if scenario.sampled.gain is None or drawn else f"{reason} {REDESIGN}"]


class SampledProof(Proof):
    """‖err‖ is at most the settled error, plus what the start and the reserve leave."""

    def __init__(self, scenario: Scenario, bound: LoopBound, shield: bool, target: float) -> None:
        super().__init__(scenario)
        self.bound, self.design, data = bound, sampled_design(scenario), bound.data
        self.band, self.reserve = (self.design.band, self.design.reserve) if shield else (0.0, 0.0)
        (self.settled,) = bound.settled([self.band])
        self._limits = {data.force.tobytes(): self.settled.error}
        self.sense = "mean square" if data.loss or data.noise else "samples"
        self.limit = self.mean = self.settled.error**2
        self.force, self.settled_input = assumed_force(scenario), frozen(self.settled.input)
        self.rate = -math.log(self._fading.fade) / data.dt
        self.numbers = {"spectral_radius": bound.radius}
        self.force_can_pass = bool((self._ceiling > data.force * (1 + 1e-9)).any())
        self.notes = self._notes(target)

    def _notes(self, target: float) -> tuple[str, ...]:
        scenario = self.scenario
        notes: list[str] = []
        if self.force_can_pass:
            text = (
                f"The scenario's own forces can pass {self.force:.3g}. A run's bound allows for "
                "those that it meets, and sampled.force states another."
            )
            notes.append(detail(text))
        if (growth := self._growth_under_own_forces()) > 2 ** (1 / scenario.steps):
            where = " under the forces that the agents' own states can cause"
            text = (
                f"{unstable(growth, scenario.dt, where)} Those may then pass any that is assumed."
            )
            notes.append(Note(text, "Its own forces may make it unstable, voiding the bound."))
        if (self.settled.input + self.band > self.design.limit).any():
            notes.append(detail("The attained error is that of a loop whose input is not clipped."))
        if self.design.cancel:
            notes.append(detail("This assumes that each agent measures its own state exactly."))
        if isinstance(scenario.plant, AgentPlants) and scenario.plant.split.matched.any():
            text = "What an agent's own A adds to the mean plant's counts as a part of its force."
            notes.append(detail(text))
        if self.bound.by_limit:
            text = (
                "The range of input_gain is too wide to prove the loop stable for every draw. "
                "It is stable at both ends, and the bound counts on the input's limit."
            )
            notes.append(Note(text, "Stability is not proved for every input gain in the range."))
        if scenario.sampled.gain is None and self.limit > target:
            text = f"The design found no gain that guarantees the target of {target:.3g} here."
            notes.append(detail(text))
        if (
            scenario.channels["disturbance"].functions
            or scenario.channels["leader.input"].functions
        ):
            notes.append("This rests on the stated bounds of your functions.")
        return tuple(notes)

    def _growth_under_own_forces(self) -> float:
        """With each force that grows with the state at an end of its range, own plants included."""
        terms = self.scenario.channels["uncertainty"].terms
        gains = [ranges["gain"] for term, ranges in terms if term.kind in ("linear", "deadzone")]
        if not gains:
            return 0.0
        ends: Array = np.unique(np.sum(gains, axis=0), axis=0)
        return max(self.bound.loop.growth_under(slopes) for slopes in ends)

    @cached_property
    def attained(self) -> float:  # type: ignore[override]
        return self.bound.attained(self.band, self.settled.phase)

    @cached_property
    def _fading(self) -> Echo:
        return self.bound.fading(self.design.fade if self.reserve else 0.0)

    def _forces(self, force: float) -> Array:
        return np.maximum(self.bound.data.force, np.minimum(force, self._ceiling))

    @cached_property
    def _ceiling(self) -> Array:
        return force_ceiling(self.scenario)

    def limit_under(self, force: float) -> float:
        forces = self._forces(force)
        if not forces.max() < 1e100:
            return math.inf
        if (key := forces.tobytes()) not in self._limits:
            if len(self._limits) > 64:
                self._limits.clear()
            self._limits[key] = self.bound.settled([self.band], forces)[0].error
        return self._limits[key] ** 2

    @cached_property
    def _from_reserve(self) -> float:
        """What a reserve of 1 adds to ‖err‖, before it fades."""
        if not self.reserve:
            return 0.0
        echo, (m, N, _) = self._fading, self.bound.loop.inputs.shape
        ways = [self.bound.loop.inputs.reshape(m, -1) / echo.fade]
        if echo.drawn.sizes.any():
            ways.append(echo.drawn.columns[..., 0] * echo.drawn.sizes)
        return sum(sum(echo.impulse(columns, N)) for columns in ways) / self.scenario.dt

    @cached_property
    def _from_error(self) -> float:
        """The same for errors of length 1, now and in every message under way."""
        loop, delay = self.bound.loop, self.bound.data.delay
        now = np.kron(loop.centre, np.eye(self.scenario.plant.n))
        late = np.kron(np.eye(delay), np.kron(loop.centre, loop.gain))
        columns = np.hstack([loop.err.T @ now, loop.late.T @ late])
        return math.sqrt(delay + 1) * sum(self._fading.impulse(columns))

    @cached_property
    def _from_felt(self) -> float:
        """The same for felt forces of length 1."""
        return sum(self._fading.impulse(self.bound.loop.felt.T))

    def _steps(self, t: Array | float) -> Array:
        return np.floor(np.asarray(t) / self.scenario.dt + 1e-6)

    def envelope(self, t: Array, start: Start) -> Array:
        loop, steps, own = self.bound.loop, self._steps(t), start.own or {}
        recent = slice(-1 - self.bound.data.delay, None)
        leader = None if start.leader is None else start.leader[recent]
        errors = self.scenario.consensus_error(start.x[recent], leader)
        state = loop.state(errors, own.get("felt_force", np.zeros(len(loop.felt))))
        peak, echoed = self._fading.impulse(state[:, None])
        fade = self._fading.fade**steps
        # Within an episode the free response is followed step by step.
        free, exact = np.array(peak * fade), []
        for k in range(int(min(steps.max(initial=0), self.scenario.steps)) + 1):
            exact.append(np.linalg.norm(state[: len(loop.err)]))
            state = loop.A[(len(start.u) + k) % len(loop.A)] @ state
        free[steps < len(exact)] = np.array(exact)[steps[steps < len(exact)].astype(int)]
        reserve = max(float(np.max(own.get("reserve", self.reserve))), 0.0)
        rest = (echoed + reserve * self._from_reserve) * fade
        return np.asarray((math.sqrt(self.limit_under(start.force)) + free + rest) ** 2)

    def _after(self, t: float, error: float, force: float, felt: float) -> float:
        start = error * self._from_error + self.reserve * self._from_reserve + felt
        left = start * self._fading.fade ** float(self._steps(t))
        return float(np.square(math.sqrt(self.limit_under(force)) + left))

    def from_any_start(self, t: float, force: float = 0.0) -> float:
        error = sum(float(np.linalg.norm(part)) for part in initial_errors(self.scenario))
        return self._after(t, error, force, 0.0)

    def after(self, t: float, error: float, force: float = 0.0) -> float:
        # Which clip was the last depends on the faults that follow it, and so biases their mean.
        if self.sense == "mean square" or math.isinf(self.limit_under(force)):
            return math.inf
        data = self.bound.data
        pushed, shaken = (np.linalg.norm(data.step[2] @ reach, 2) for reach in data.reach)
        felt = (
            pushed * (self._forces(force) + data.drift)
            + shaken * (data.upsilon + data.drift_upsilon)
            + (abs(data.g - 1) + data.spread) * np.linalg.norm(data.limit)
        )
        return self._after(t, math.sqrt(error), force, np.linalg.norm(felt) * self._from_felt)
