"""The search spaces: points of Rᵏ as parameters that meet a theorem and the target.

For the paper's protocols, every P with AP + PAᵀ − 2BBᵀ ≺ 0 is X⁻¹ for a solution of

    XA + AᵀX − 2XBBᵀX + σX + Q = 0,    σ ≥ 0,    Q ≻ 0,

so the search moves σ and Q, and never has to find its way back inside the LMI.
"""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm, solve_continuous_are

from consensus_gym.certificates.certificate import Certificate, certify
from consensus_gym.certificates.conditions import network_faults
from consensus_gym.certificates.continuous import faults
from consensus_gym.errors import ScenarioError, UsageError
from consensus_gym.policies.tuned import Parameters
from consensus_gym.protocols.names import PROTOCOLS
from consensus_gym.protocols.sampled import SAMPLED, SAMPLED_SHIELD
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.parts import Links
from consensus_gym.scenario.topology import union
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.synthesis.sampled.bound import LoopBound, UnprovedError
from consensus_gym.synthesis.sampled.design import sampled_design
from consensus_gym.synthesis.sampled.loop import LoopData, too_large
from consensus_gym.values import Array

# With more states than this, only the diagonal of log Q is searched.
FULL_UP_TO = 8
# In continuous time, how far ‖KB‖/κ may exceed the scenario's own. The solver's work grows with it.
STIFFER = 4.0


class Candidate(NamedTuple):
    """`parameters` is None where the guarantee cannot be kept. `excess` says by how far."""

    parameters: Parameters | None
    excess: float


def ideal_network(task: Scenario) -> Scenario:
    """The task with exact states, and every link up and two-way: where its target comes from."""
    if task.sensors is not None or task.messages is not None:
        task = task.replace(sensors=None, messages=None)
    if not network_faults(task):
        return task
    links = union(task.graphs)
    graph = Graph.from_adjacency(links.maximum(links.T))
    leader = {"leader": {"pinned": {i: task.pinning[i] for i in task.pins}}} if task.leader else {}
    return task.replace(graph=graph, links=Links(), **leader)


class PaperSpace:
    """Coordinates of the order of 1. The origin is near the scenario's own parameters."""

    def __init__(self, task: Scenario, protocol: str) -> None:
        self.task = task
        self.protocol = protocol
        self.law = PROTOCOLS[protocol.removesuffix("-ideal")]
        self.ideal = ideal_network(task)
        self.constants = constants_of(task)
        # The search chooses c and P itself. A stand-in P may meet no LMI.
        design = self.constants.design
        free = self.ideal.replace(protocol={"c": None, "P": None if design.fault else design.P})
        if problems := faults(free, constants_of(free), self.law):
            raise UsageError(f"No parameters can meet the theorem. {' '.join(problems)}")
        n = task.plant.n
        self._entries = np.triu_indices(n) if n <= FULL_UP_TO else np.diag_indices(n)
        self.known: list[Parameters] = []
        self._gains = 7 if self.law.states else 4
        self.size = 1 + len(self._entries[0]) + self._gains

    def certificate(self, parameters: Parameters | None) -> Certificate:
        """What these, or the task's own, guarantee in continuous time on the ideal network."""
        return certify(parameters.apply(self.ideal) if parameters else self.ideal, self.law.name)

    def allows(self, parameters: Parameters | None) -> bool:
        """Whether these, or the task's own, guarantee the target."""
        found = self.certificate(parameters)
        return found.guaranteed is not None and found.guaranteed <= found.target * (1 + 1e-12)

    def candidate(self, point: Array) -> Candidate:
        """The parameters at `point`, with κ and the leaks lowered as far as the target needs."""
        gains = point[-self._gains :]
        narrowing = 0.0
        try:
            with warnings.catch_warnings(action="ignore"):
                P = self._matrix(point[: -self._gains]).tolist()
            for attempt in range(6):
                values = {"P": P, **self._values(gains, math.exp(-narrowing))}
                parameters = Parameters(self.protocol, values)
                changed = parameters.apply(self.ideal)
                found = certify(changed, self.law.name)
                slow = constants_of(changed).design.a < (changed.protocol.decay or 0.0)
                if found.guaranteed is None or slow:
                    break
                excess = math.log(found.guaranteed / self.constants.target)
                if excess <= 0:
                    stiff = self._too_stiff(changed) if parameters.continuous else 0.0
                    return Candidate(None, stiff) if stiff else Candidate(parameters, narrowing)
                # Without disturbances the bound is proportional to κ, and one attempt is enough.
                narrowing = min(narrowing + excess * 3**attempt + 1e-9, 20.0)
            else:
                return Candidate(None, excess)
        except (np.linalg.LinAlgError, ScenarioError, ValueError):
            pass
        return Candidate(None, 1e3 + float(np.linalg.norm(point)))

    def _matrix(self, point: Array) -> Array:
        """P, from σ and log Q in the units that the scenario's own P sets."""
        A = self.task.plant.A
        B = self.task.plant.B
        design = self.constants.design
        n = len(A)
        least = self.task.protocol.decay or 0.0
        rate = least + max(0.9 * design.a - least, 0.1 * design.a) * math.exp(point[0] / 2)
        shape = np.zeros((n, n))
        shape[self._entries] = point[1:]
        root = np.linalg.cholesky(np.linalg.inv(design.P))
        Q = 0.2 * design.a * root @ expm(0.75 * (shape + shape.T)) @ root.T
        X = solve_continuous_are(A + rate / 2 * np.eye(n), B, (Q + Q.T) / 2, np.eye(B.shape[1]) / 2)
        P = np.linalg.inv(X)
        return (P + P.T) / 2

    def _values(self, point: Array, narrow: float) -> dict[str, Any]:
        """All but P. `narrow` scales everything that adds to C, and keeps the leaks' rates."""
        task = self.task
        point = point.tolist()
        values = {"kappa": self.constants.kappa * math.exp(point[0]) * narrow}
        # A typical input, and the same for each unit of the state.
        force = float(task.held_limits.max()) / 20
        slope = force / task.scale
        if not self.law.states:
            # The estimator is designed from d and e, so a margin would change it after the search.
            keeps_bounds = task.protocol.rho is not None or task.sensors is not None
            return values | {
                "c_factor": math.cosh(1.5 * point[1]),
                "d_margin": 0.0 if keeps_bounds else force * point[2] ** 2,
                "e_margin": 0.0 if keeps_bounds else slope * point[3] ** 2,
            }
        for k, (speed, leak) in enumerate((("tau", "phi"), ("epsilon", "psi"))):
            values[leak] = task.parameter(leak).mean() * math.exp(point[1 + k]) * narrow
            # A leak that is slower than a would loosen the envelope.
            values[speed] = self.constants.design.a * math.exp(point[3 + k]) / values[leak]
        values |= {"d0": force * point[5] ** 2, "e0": slope * point[6] ** 2}
        return {key: float(value) for key, value in values.items()}

    def _too_stiff(self, changed: Scenario) -> float:
        own = self.constants.loop_norm / self.constants.kappa or math.inf
        stiffness = constants_of(changed).loop_norm / changed.protocol.kappa
        return math.log(max(stiffness / (STIFFER * own), 1.0))


class SampledSpace:
    """A factor on the gain for each state and each input, an angle for `cancel`, and one for
    `follow` where the task has that.

    The bound is the real network's. It must meet the target, and the settled input the limit;
    where the designed gain does not, neither may be worse than with that.

    A certificate that has no conditions must gain none. If it would with the designed gain, the
    task's own gain takes that one's place above.
    """

    def __init__(self, task: Scenario) -> None:
        self.task = task
        self._follows = task.sampled.follow > 0
        self.size = 1 + task.plant.n + task.plant.p + self._follows
        if reason := too_large(task):
            raise UsageError(f"There is no bound for the search to keep. {reason}")
        self._unconditional = unconditional_law(task)
        reference = task.replace(sampled={"gain": None, "cancel": None})
        if self._saturation(reference):
            reference = task
        found = certify(reference, "sampled")
        if found.guaranteed is None or found.settled_input is None:
            raise UsageError(f"No gain can meet the theorem. {' '.join(found.problems)}")
        self.data = LoopData.of(task)
        self.most = np.maximum([found.target, *self.data.limit], _asked(found))
        own = self.allows(None)
        self.origin = sampled_design(task if own else reference)
        # Near the least bound the search may find nothing else.
        origin = _sampled(self.origin.gain, self.origin.cancel, self.origin.follow)
        self.known = [] if own else [origin]

    def certificate(self, parameters: Parameters | None) -> Certificate:
        """What these, or the task's own, guarantee."""
        return certify(parameters.apply(self.task) if parameters else self.task, "sampled")

    def allows(self, parameters: Parameters | None) -> bool:
        """Whether these, or the task's own, guarantee all that is asked."""
        found = self.certificate(parameters)
        if not (found.valid and (_asked(found) <= self.most).all()):
            return False
        return parameters is None or not self._saturation(parameters.apply(self.task))

    def _saturation(self, changed: Scenario) -> float:
        """How far the input may pass its limit, as a logarithm, where the task's own never does."""
        if self._unconditional is None:
            return 0.0
        found = certify(changed, self._unconditional)
        if found.peak_input is None or not found.valid:
            return 1e3
        if not found.conditions:
            return 0.0
        return max(math.log((found.peak_input / changed.held_limits).max()), 1e-9)

    def candidate(self, point: Array) -> Candidate:
        n, p = self.task.plant.B.shape
        by_state, by_input = np.split(np.exp(point[1 : 1 + n + p] / 5), [n])
        gain = self.origin.gain * by_state * by_input[:, None]
        cancel = _turned(self.origin.cancel, point[0] / 5)
        follow = _turned(self.origin.follow, point[-1] / 5) if self._follows else 0.0
        data = replace(self.data, follow=follow) if self._follows else self.data
        try:
            with np.errstate(all="ignore"):
                (found,) = LoopBound(data, gain, cancel).settled([0.0])
        except UnprovedError as error:
            return Candidate(None, 1e3 + min(error.growth, 1e3))
        excess = float((np.array([found.error**2, *found.input]) / self.most).max())
        if excess > 1:
            return Candidate(None, math.log(excess))
        parameters = _sampled(gain, cancel, follow)
        saturation = self._saturation(parameters.apply(self.task))
        return Candidate(None, saturation) if saturation else Candidate(parameters, 0.0)


def unconditional_law(task: Scenario) -> str | None:
    """The sampled shield, or else its protocol, if its certificate here has no conditions."""
    for law in (SAMPLED_SHIELD, SAMPLED):
        found = certify(task, law.name)
        if found.valid and not found.conditions:
            return law.name
    return None


def _turned(share: float, angle: float) -> float:
    """A share, as sin² of an angle, moved by this angle. So it stays between 0 and 1."""
    return math.sin(math.asin(math.sqrt(share)) + angle) ** 2


def _sampled(gain: Array, cancel: float, follow: float) -> Parameters:
    return Parameters("sampled", {"gain": gain.tolist(), "cancel": cancel, "follow": follow})


def _asked(found: Certificate) -> Array:
    return np.r_[found.guaranteed, found.settled_input]
