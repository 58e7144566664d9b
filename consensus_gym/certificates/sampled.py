"""The theorem of the sampled protocol and its shield, on any network: docs/theory/sampled.md."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from consensus_gym.certificates.proof import (
    FORCE,
    UNSATURATED,
    Proof,
    Start,
    Weights,
    initial_errors,
)
from consensus_gym.notes import Note, detail
from consensus_gym.protocols.base import BuiltInLaw
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.plant import AgentPlants
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.synthesis.constants import LoopConstants
from consensus_gym.synthesis.sampled import loop as theory
from consensus_gym.synthesis.sampled.bound import LoopBound, UnprovedError
from consensus_gym.synthesis.sampled.design import sampled_design
from consensus_gym.synthesis.sampled.echo import Echo
from consensus_gym.synthesis.sampled.loop import LoopData, assumed_force, force_ceiling, too_large
from consensus_gym.synthesis.sampled.reach import Reach, setting_of
from consensus_gym.synthesis.sampled.slopes import own_slopes
from consensus_gym.synthesis.sampled.unseen import first_misses, own_sizes, unseen_sizes
from consensus_gym.synthesis.sampled.verdict import (
    BLUR,
    outside_theory,
    unstable_under_own_forces,
    verdict_of,
)
from consensus_gym.values import Array, frozen

HANDLES = theory.HANDLES
MOST_KEPT = 64  # results for other forces than the assumed one


def prove(
    scenario: Scenario, constants: LoopConstants, law: BuiltInLaw, held: bool
) -> Proof | list[str]:
    if not law.sampled:
        return []
    design = sampled_design(scenario)
    drawn = constants.H if isinstance(scenario.graph, RandomGraphs) else None
    reasons = [
        outside_theory(scenario, drawn),
        constants.bounds.faults.get("gamma"),
        constants.bounds.faults.get("upsilon"),
        too_large(scenario),
    ]
    if problems := [reason for reason in reasons if reason]:
        return problems
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            bound = LoopBound(LoopData.of(scenario, drawn), design.gain, design.cancel)
        except UnprovedError:
            return [verdict_of(scenario, drawn).cause or _no_bound(scenario)]
        slopes = own_slopes(scenario)
        unstable = unstable_under_own_forces(scenario, drawn, slopes or [])
        # A slower growth leaves the bound, with its condition on the force, of use for an episode.
        doubles_in_an_episode = 2 ** (1 / scenario.steps)
        if unstable and unstable.cause and (unstable.growth or 0.0) > doubles_in_an_episode:
            return [unstable.cause]
        proof = SampledProof(scenario, bound, law.guards, constants.target)
    if unstable and unstable.cause:
        proof.notes = (unstable.cause, *proof.notes)
    if slopes is None:
        proof.notes = (_UNCHECKED_FORCES, *proof.notes)
    return proof


_UNCHECKED_FORCES = Note(
    "Your function may grow with the state, but not in proportion to it, so the verdict leaves it "
    "out. It may make the loop unstable: look for episodes that diverge in `evaluate`.",
    "Your function may grow with the state, and make the loop unstable. Run `evaluate`.",
    code="own-forces-unchecked",
)
_SATURATES_FOR_GOOD = Note(
    "The mean that is bounded is that of the loop without a limit on its input. With the limit, "
    "bad luck can always cause a clip, and this plant is unstable, so such a run may diverge. "
    "Raise action_limit, or lower the loss and noise, to make that rarer.",
    "Bad luck can saturate this unstable plant for good. Raise action_limit.",
    code="may-saturate-for-good",
)


def _no_bound(scenario: Scenario) -> Note:
    """For a loop that is stable."""
    remedy = "Try fewer agents, or more links to a leader."
    if scenario.links.loss:
        remedy = "Try fewer agents, or a lower links.loss."
    return Note(
        "The loop is stable, but it magnifies errors too much, or is too near to instability, "
        f"for a bound. {remedy}",
        f"It is stable, but magnifies errors too much for a bound. {remedy}",
        code="stable-without-bound",
    )


class SampledProof(Proof):
    """‖err‖ ≤ settled + (start + reserve + fading threshold) · fade^k, by linearity."""

    def __init__(self, scenario: Scenario, bound: LoopBound, shield: bool, target: float) -> None:
        super().__init__(scenario)
        data = bound.data
        self.bound = bound
        self.design = sampled_design(scenario)
        self.band = self.design.band if shield else 0.0
        self.reserve = self.design.reserve if shield else 0.0
        (self.settled,) = bound.settled([self.band])
        self._limits = {data.force.tobytes(): self.settled.error}
        self._responses: dict[bytes, float] = {}
        self.sense = "mean square" if data.random else "samples"
        self.limit = self.mean = self.settled.error**2
        self.force = assumed_force(scenario)
        self.settled_input = frozen(self.settled.input)
        self.rate = -math.log(self._fading.fade) / data.dt
        self.numbers = {"spectral_radius": bound.radius}
        self.force_can_pass = bool((self._ceiling > data.force * (1 + 1e-9)).any())
        self.notes = tuple(self._notes(target))

    def _notes(self, target: float) -> Iterator[Note]:
        scenario = self.scenario
        if self.force_can_pass:
            yield detail(
                f"The scenario's own forces can pass {self.force:.3g}. A run's bound allows for "
                "those that it meets, and sampled.force states another.",
                code="force-can-pass",
            )
        if self.bound.data.random and abs(np.linalg.eigvals(self.design.Phi)).max() > 1 + BLUR:
            yield _SATURATES_FOR_GOOD
        if (self.settled.input + self.band > self.design.limit).any():
            text = "The attained error is that of a loop whose input is not clipped."
            yield detail(text, code="attained-unclipped")
        if scenario.sensors is None and (self.design.cancel or self.design.follow):
            text = "This assumes that each agent knows its own state exactly. Else add [sensors]."
            yield detail(text, code="exact-state")
        if isinstance(scenario.plant, AgentPlants) and scenario.plant.split.matched.any():
            text = "What an agent's own A adds to the mean plant's counts as a part of its force."
            yield detail(text, code="own-plant-as-force")
        if self.bound.by_limit:
            yield Note(
                "The range of input_gain is too wide for a bound that follows the inputs. The "
                "loop is stable at both ends, and the bound counts on the input's limit.",
                "The bound is loose, since input_gain's range is wide. Narrow it if you can.",
                code="wide-input-gain",
            )
        if scenario.sampled.gain is None and self.limit > target:
            text = f"The design found no gain that guarantees the target of {target:.3g} here."
            yield detail(text, code="target-missed")
        if any(scenario.channels[name].functions for name in ("disturbance", "leader.input")):
            yield Note("This rests on the stated bounds of your functions.", code="stated-bounds")

    @cached_property
    def attained(self) -> float:  # type: ignore[override]
        return self.bound.attained(self.band, self.settled.phase)

    @cached_property
    def _reach(self) -> Reach:
        setting = setting_of(self.scenario, self.design, self.bound.loop, self.band, self.reserve)
        return Reach(self.bound, self.settled, setting)

    def reach(self, weights: Weights, directions: Array, peak: bool = False) -> Array:
        err = self.bound.loop.err
        most = self._reach.peak if peak else self._reach.settled
        by_agent = sparse.csr_array(weights)
        at_once = max(2 * self.bound.loop.size, 128)
        found = [np.zeros(0)]
        for first in range(0, len(directions), at_once):
            some = slice(first, first + at_once)
            rows = by_agent[some].toarray()[:, :, None] * directions[some, None, :]
            found.append(most(rows.reshape(len(rows), -1) @ err))
        return np.concatenate(found)

    @cached_property
    def peak_input_parts(self) -> dict[str, Array]:
        return {name: frozen(part) for name, part in self._reach.peak_input_parts().items()}

    @cached_property
    def conditions(self) -> tuple[str, ...]:
        # Only a run can check the bound that is stated for a function.
        trusted = any(channel.functions for channel in self.scenario.channels.values())
        names = [FORCE] if self.force_can_pass or trusted else []
        if not self._never_clips():
            names.append(UNSATURATED)
        return tuple(names)

    def _never_clips(self) -> bool:
        """If no b_i of the linear loop passes the limit, then by induction nothing is clipped."""
        limit = self.design.limit
        if self.bound.data.random or (self._reach.first_input() > limit).any():
            return False
        peak = np.sum(list(self.peak_input_parts.values()), axis=0)
        return bool((peak <= limit).all())

    @cached_property
    def _fading(self) -> Echo:
        of_reserve = self.design.fade if self.reserve else 0.0
        return self.bound.fading(max(of_reserve, self.bound.data.faded))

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
            if len(self._limits) > MOST_KEPT:
                self._limits.clear()
            self._limits[key] = self.bound.settled([self.band], forces)[0].error
        return self._limits[key] ** 2

    # Each `_from_…` is what something adds to ‖err‖, before it fades.

    @cached_property
    def _from_reserve(self) -> float:
        """A reserve of 1, which acts as one impulse of 1/dt for each agent."""
        if not self.reserve:
            return 0.0
        echo = self._fading
        m, N, _ = self.bound.loop.inputs.shape
        ways = [self.bound.loop.inputs.reshape(m, -1) / echo.fade]
        if echo.drawn.sizes.any():
            ways.append(echo.drawn.columns[..., 0] * echo.drawn.sizes)
        return sum(sum(echo.impulse(columns, N)) for columns in ways) / self.scenario.dt

    @cached_property
    def _from_threshold(self) -> float:
        """The part of the messages' threshold that fades."""
        fading = self.bound.data.fading
        return self._fading.lasting(self.bound.stale_messages(fading)) if fading else 0.0

    @cached_property
    def _from_error(self) -> float:
        """Errors of length 1, now and in every message under way."""
        loop = self.bound.loop
        delay = self.bound.data.delay
        now = np.kron(loop.centre, np.eye(self.scenario.plant.n))
        late = np.kron(np.eye(delay), np.kron(loop.centre, loop.gain))
        columns = np.hstack([loop.err.T @ now, loop.late.T @ late])
        return math.sqrt(delay + 1) * sum(self._fading.impulse(columns))

    @cached_property
    def _from_felt(self) -> float:
        """Felt forces of length 1."""
        return sum(self._fading.impulse(self.bound.loop.felt.T))

    def _from_box(self, columns: Array, sizes: Array) -> float:
        """ξ = columns·z with each |z_k| ≤ sizes_k, so that z/sizes is at most √count long."""
        if not np.isfinite(sizes).all():
            return math.inf
        edges = (columns * sizes)[:, sizes > 0]
        if not edges.size:
            return 0.0
        if (key := sizes.tobytes()) not in self._responses:
            if len(self._responses) > MOST_KEPT:
                self._responses.clear()
            self._responses[key] = math.sqrt(edges.shape[1]) * sum(self._fading.impulse(edges))
        return self._responses[key]

    def _from_first_estimates(self, off_middle: Array) -> float:
        """The ε_i(0), of agents that start within this of the middle of their range."""
        if self.bound.data.estimator is None:
            return 0.0
        misses = first_misses(self.bound.data, off_middle)
        return self._from_box(self.bound.loop.first_misses(), misses.ravel())

    def _from_unseen(self, misses: Array, felt: Array) -> float:
        """The estimates, stale messages and pushes after a clip."""
        loop = self.bound.loop
        return self._from_box(np.eye(loop.size), unseen_sizes(loop, misses, felt))

    @cached_property
    def _half_range(self) -> Array:
        low, high = self.scenario.initial_range
        return np.asarray(high - low) / 2

    def _steps(self, t: Array | float) -> Array:
        return np.floor(np.asarray(t) / self.scenario.dt + 1e-6)

    def envelope(self, t: Array, start: Start) -> Array:
        loop = self.bound.loop
        data = self.bound.data
        own = start.own or {}
        recent = slice(-1 - data.delay, None)
        leader = None if start.leader is None else start.leader[recent]
        errors = self.scenario.consensus_error(start.x[recent], leader)
        state = loop.state(errors, own.get("felt_force", np.zeros(len(loop.felt))))

        off_middle = start.x[0] - np.mean(self.scenario.initial_range, axis=0)
        if len(start.u):
            unseen = self._from_unseen(*own_sizes(data, self._forces(start.force), abs(off_middle)))
        else:
            # Of the first estimates' errors, only the readings' part is not known.
            unseen = self._from_first_estimates(np.zeros_like(off_middle))
            if data.estimator is not None:
                state += loop.first_misses() @ (off_middle @ data.estimator.unread.T).ravel()

        steps = self._steps(t)
        faded = self._fading.fade**steps
        peak, echoed = self._fading.impulse(state[:, None])
        free = np.array(peak * faded)
        # Within an episode the free response is followed step by step.
        followed = steps <= self.scenario.steps
        exact = self._free_errors(state, len(start.u), int(steps[followed].max(initial=0)))
        free[followed] = exact[steps[followed].astype(int)]

        reserve = max(float(np.max(own.get("reserve", self.reserve))), 0.0)
        fading = echoed + unseen + reserve * self._from_reserve + self._from_threshold
        settled = math.sqrt(self.limit_under(start.force))
        return np.asarray((settled + free + fading * faded) ** 2)

    def _free_errors(self, state: Array, first: int, steps: int) -> Array:
        """‖err‖ of the loop without sources, from this ξ at the step `first` to `steps` later."""
        loop = self.bound.loop
        errors = []
        for k in range(first, first + steps + 1):
            errors.append(np.linalg.norm(state[: len(loop.err)]))
            state = loop.A[k % len(loop.A)] @ state
        return np.array(errors)

    def _after(self, t: float, error: float, force: float, own: float) -> float:
        """From errors of this length, where the rest of ξ adds `own`."""
        fading = error * self._from_error + self.reserve * self._from_reserve
        fading += own + self._from_threshold
        left = fading * self._fading.fade ** float(self._steps(t))
        return float(np.square(math.sqrt(self.limit_under(force)) + left))

    def from_any_start(self, t: float, force: float = 0.0) -> float:
        error = sum(float(np.linalg.norm(part)) for part in initial_errors(self.scenario))
        return self._after(t, error, force, self._from_first_estimates(self._half_range))

    def after(self, t: float, error: float, force: float = 0.0) -> float:
        # Which clip was the last depends on the faults that follow it, and so biases their mean.
        if self.sense == "mean square" or math.isinf(self.limit_under(force)):
            return math.inf
        misses, felt = own_sizes(self.bound.data, self._forces(force), self._half_range)
        own = float(np.linalg.norm(felt)) * self._from_felt + self._from_unseen(misses, felt)
        return self._after(t, math.sqrt(error), force, own)
