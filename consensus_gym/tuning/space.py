"""The search space: points of Rᵏ as parameters that meet the theorem and the target.

Every P with AP + PAᵀ − 2BBᵀ ≺ 0 is X⁻¹ for a solution of

    XA + AᵀX − 2XBBᵀX + σX + Q = 0,    σ ≥ 0,    Q ≻ 0,

so the search moves σ and Q, and never has to find its way back inside the LMI.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm, solve_continuous_are

from consensus_gym.certificates.certificate import Certificate, certify
from consensus_gym.certificates.conditions import failed_assumptions, network_faults
from consensus_gym.errors import ScenarioError, UsageError
from consensus_gym.policies.tuned import Parameters
from consensus_gym.protocols.names import PROTOCOLS
from consensus_gym.scenario.graph import Graph
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.parts import Links
from consensus_gym.scenario.topology import union
from consensus_gym.synthesis.constants import constants_of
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
    """The task with every link up, both ways and exact: where its target comes from."""
    if not network_faults(task):
        return task
    links = union(task.graphs)
    graph = Graph.from_adjacency(links.maximum(links.T))
    leader = {"leader": {"pinned": {i: task.pinning[i] for i in task.pins}}} if task.leader else {}
    return task.replace(graph=graph, links=Links(), **leader)


class Space:
    """Coordinates of the order of 1. The origin is near the scenario's own parameters."""

    def __init__(self, task: Scenario, protocol: str) -> None:
        self.task, self.protocol = task, protocol
        self.law = PROTOCOLS[protocol.removesuffix("-ideal")]
        self.ideal, self.constants = ideal_network(task), constants_of(task)
        # The search chooses c and P itself. A stand-in P may meet no LMI.
        design = self.constants.design
        free = self.ideal.replace(protocol={"c": None, "P": None if design.fault else design.P})
        if faults := failed_assumptions(free, constants_of(free), self.law):
            raise UsageError(f"No parameters can meet the theorem. {' '.join(faults)}")
        n = task.plant.n
        self._entries = np.triu_indices(n) if n <= FULL_UP_TO else np.diag_indices(n)
        self._gains = 7 if self.law.states else 4
        self.size = 1 + len(self._entries[0]) + self._gains

    def certificate(self, parameters: Parameters) -> Certificate:
        """What the parameters guarantee in continuous time, on the ideal network."""
        return certify(parameters.apply(self.ideal), self.law.name)

    def candidate(self, point: Array) -> Candidate:
        """The parameters at `point`, with κ and the leaks lowered as far as the target needs."""
        gains, narrowing = point[-self._gains :], 0.0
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
        A, B, design = self.task.plant.A, self.task.plant.B, self.constants.design
        n, least = len(A), self.task.protocol.decay or 0.0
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
        task, point = self.task, point.tolist()
        values = {"kappa": self.constants.kappa * math.exp(point[0]) * narrow}
        # A typical input, and the same for each unit of the state.
        force = float(np.minimum(task.action_limits, task.input_limits).max()) / 20
        slope = force / task.scale
        if not self.law.states:
            own_rho = task.protocol.rho is not None
            return values | {
                "c_factor": math.cosh(1.5 * point[1]),
                "d_margin": 0.0 if own_rho else force * point[2] ** 2,
                "e_margin": 0.0 if own_rho else slope * point[3] ** 2,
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
