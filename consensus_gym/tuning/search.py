"""Tuning a protocol with CMA-ES."""

import math
from dataclasses import dataclass, field

import numpy as np

from consensus_gym.certificates.certificate import Certificate
from consensus_gym.errors import DesignError, SimulationError, UsageError, unknown
from consensus_gym.evaluation.optimiser import cma_strategy
from consensus_gym.evaluation.rollout import play, simulator_for
from consensus_gym.policies.resolve import has_continuous_time, resolve
from consensus_gym.policies.tuned import TUNABLE, Parameters, check_one_target
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.file import ScenarioLike, load_scenario
from consensus_gym.scenario.model import Scenario
from consensus_gym.tuning.space import PaperSpace, SampledSpace
from consensus_gym.values import Progress, as_seed, whole_number

FINALISTS = 4
MOST = 10**6  # generations, and episodes in each
SELECTION = 4  # times the episodes of a generation


@dataclass(frozen=True, eq=False)
class Tuning:
    """The outcome of `tune`.

    Attributes:
        scenario: the task with the parameters found, and its former target stated.
        protocol: the policy that they were tuned for.
        certificate: their guarantee. For "sampled" it is of the loop that runs. For the paper's
            protocols it is in continuous time on the ideal network, and does not cover a held or
            saturated input, sensors, [messages], or faulty, switching or directed links.
        improved: whether they beat the scenario's own parameters on the selection episodes.
            If not, `scenario` keeps its own, provided that those guarantee the target.

    Examples:
        >>> task = cg.load_scenario("MassSpring-v0").replace(duration=1.0)
        >>> found = cg.tune(task, generations=1, episodes=1)
        >>> found.protocol, found.certificate.valid
        ('static', True)
    """

    scenario: Scenario
    protocol: str
    certificate: Certificate = field(repr=False)
    improved: bool
    _parameters: Parameters | None = field(repr=False)
    _selection_cost: float = field(repr=False)


def tune(
    scenario: ScenarioLike,
    protocol: str | None = None,
    *,
    generations: int = 40,
    episodes: int = 16,
    seed: int = 0,
    progress: Progress | None = None,
) -> Tuning:
    """Search for the protocol's cheapest parameters among those that guarantee the target.

    Where the certificate of "sampled" or of its shield has no conditions, it gains none.

    Args:
        scenario: a `Scenario`, a preset's name, a file's path or a dict.
        protocol: "static" or "adaptive", held for dt; either with "-ideal"; or "sampled". The
            default is static: ideal where the scenario has a guard and allows continuous time.
        generations: of the optimiser CMA-ES, each of about ten candidates.
        episodes: how many fresh episodes each generation meets.
        seed: of the search. Its episodes are none of those that `evaluate` gives this seed.
        progress: called with the share of the work that is done.

    Returns:
        The scenario with the parameters found, and their certificate.

    Raises:
        UsageError: The protocol is unknown, or the scenario breaks an assumption of its theorem
            that no parameter can mend.
        DesignError: The search found nothing that guarantees the target.

    Examples:
        >>> task = cg.load_scenario("MassSpring-v0").replace(duration=1.0)
        >>> found = cg.tune(task, generations=2, episodes=2)  # the defaults search far longer
        >>> found.certificate.guaranteed <= 1.001 * cg.certify(task).target
        True
    """
    task = load_scenario(scenario)
    if protocol is None:
        held = ClosedLoop.of(task).direct or not has_continuous_time(task)
        protocol = "static" if held else "static-ideal"
    if protocol not in (names := (*TUNABLE, "sampled")):
        raise UsageError(unknown("protocol to tune", protocol, names))
    generations = whole_number(generations, "generations", 1, MOST)
    episodes = whole_number(episodes, "episodes", 1, MOST)
    check_one_target(task)
    own = resolve(protocol, task, "direct")
    space = SampledSpace(task) if protocol == "sampled" else PaperSpace(task, protocol)
    moves, tuning, selection = seeds_of(seed)
    before = space.certificate(None)

    finalists: list[Parameters | None] = [None] if space.allows(None) else []
    leaders = space.known + _search(space, generations, episodes, moves, tuning, progress)
    finalists += [leader for leader in leaders if space.allows(leader)]
    numbers = range(SELECTION * episodes)
    costs = [_cost(task, p.loop(task) if p else own, selection, numbers) for p in finalists]
    if not costs or math.isinf(min(costs)):
        raise DesignError(
            f"The search found no parameters of {protocol!r} that guarantee the target of "
            f"{before.target:.4g} and can be simulated.",
            remedy="Raise `generations` or the `target`.",
        )
    best = finalists[int(np.argmin(costs))]
    if progress is not None:
        progress(1.0)
    if best is None:
        return Tuning(task.replace(target=before.target), protocol, before, False, None, min(costs))
    improved = finalists[0] is None or min(costs) < _cost(task, own, selection, numbers)
    # Under the old name, its results would pass for those of the original protocol.
    found = best.apply(task).replace(name=f"{task.name}-tuned")
    return Tuning(found, protocol, space.certificate(best), improved, best, min(costs))


def seeds_of(seed: int) -> list[int]:
    """The 64-bit seeds of the optimiser, the tuning episodes and the selection episodes."""
    return np.random.SeedSequence([as_seed(seed), *b"tune"]).generate_state(3, "u8").tolist()


def _search(
    space: PaperSpace | SampledSpace,
    generations: int,
    episodes: int,
    moves: int,
    seed: int,
    progress: Progress | None,
) -> list[Parameters]:
    """The best candidate and the mean of each of the last generations."""
    strategy = cma_strategy(np.zeros(space.size), 1.0, moves, bounds=[-8.0, 8.0])
    task = space.task
    leaders: list[Parameters | None] = []
    for generation in range(generations):
        numbers = range(generation * episodes, (generation + 1) * episodes)
        points = strategy.ask()
        ranks = []
        candidates = [space.candidate(np.asarray(point)) for point in points]
        for parameters, excess in candidates:
            cost = _cost(task, parameters.loop(task), seed, numbers) if parameters else math.inf
            # Narrowing maps many points to one candidate; the small charge keeps a slope there.
            feasible = math.isfinite(cost)
            ranks.append(math.log(cost + 1e-300) + 1e-3 * excess if feasible else 1e4 + excess)
        strategy.tell(points, ranks)
        leaders.append(candidates[int(np.argmin(ranks))].parameters)
        leaders.append(space.candidate(np.asarray(strategy.result.xfavorite)).parameters)
        if progress is not None:
            progress((generation + 1) / (generations + 2))
    return [parameters for parameters in leaders if parameters][-FINALISTS:]


def _cost(task: Scenario, loop: ClosedLoop, seed: int, numbers: range) -> float:
    """The mean cost of these episodes, or infinity for a loop that the solver cannot resolve."""
    total = 0.0
    size = max(4096 // task.agents, 1)
    for first in range(0, len(numbers), size):
        part = np.array(numbers[first : first + size])
        simulator = simulator_for(task, loop, len(part))
        simulator.reset(np.arange(len(part)), seed, part)
        try:
            play(simulator, loop)
        except SimulationError:
            return math.inf
        total += float(simulator.scores["cost"].sum())
    return total / len(numbers)
