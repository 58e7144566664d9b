"""`stress`: from a policy to its worst case, written out and replayed."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from consensus_gym.certificates.certificate import Certificate
from consensus_gym.certificates.covering import certificate_for
from consensus_gym.errors import SimulationError, UsageError, unknown
from consensus_gym.evaluation.case import (
    WITHIN,
    Case,
    adversary_of,
    built_in_name,
    fingerprint,
    one_policy,
    outside_assumptions,
)
from consensus_gym.evaluation.chunks import repeat_trials, run_chunks
from consensus_gym.evaluation.guarantee import judge
from consensus_gym.evaluation.rollout import play
from consensus_gym.evaluation.run import run_case
from consensus_gym.evaluation.scores import episode_evidence, episode_scores
from consensus_gym.notes import Note
from consensus_gym.policies.resolve import policy_name, resolve
from consensus_gym.reports import counted
from consensus_gym.scenario import features
from consensus_gym.scenario.file import ScenarioLike, load_scenario, title_of
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.adversary import Adversary
from consensus_gym.simulation.simulator import Simulator
from consensus_gym.simulation.status import DIVERGED, OVERFLOWED
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Progress, as_seed, check_memory, whole_number
from consensus_gym.workers.jobs import Job
from consensus_gym.workers.pool import is_serial, open_pool
from consensus_gym.worst_case.result import Baseline, Ordinary, WorstCase
from consensus_gym.worst_case.search import ScoredTrial, Search
from consensus_gym.worst_case.trials import CaseSpace, begin

# The search only proposes cases, which the simulator plays.
HANDLES = features.CORE | features.LINKS | features.FOLLOW | features.SENSORS | features.MESSAGES
DEFAULT_STRENGTH = 0.25
# The signals of one case, in bytes.
LARGEST_CASE = 5e8
# The scenario's own episodes that are shown beside a search: as many as it plays, up to these.
MOST_ORDINARY = 100


def stress(
    scenario: ScenarioLike,
    policy: Any = "static",
    *,
    strength: float | None = DEFAULT_STRENGTH,
    within: str = "bounds",
    budget: int | None = None,
    seed: int = 0,
    control: str | None = None,
    observation: str | None = None,
    workers: int | None = None,
    ray_address: str | None = None,
    progress: Progress | None = None,
) -> WorstCase:
    """Search for the case in which a policy has its largest tail error.

    An adversary chooses the initial states and input gains within their ranges, and replaces the
    scenario's terms by f_i = min(ρ_i(x_i), F) α_i, ω_i = υ_i σ_i and u_0 = γ μ. The signals α_i,
    σ_i and μ have length at most 1, and are held for dt. A search proves only what it found: a
    worse case may exist. Ctrl-C ends it early, and returns the worst case so far.

    The scenario's own forces may pass the cap F. So some ordinary episodes are played too, beyond
    the budget, and the verdict covers them.

    Args:
        scenario: a `Scenario`, a preset's name or a path.
        policy: one policy, as in `evaluate`: "static" is held for dt, and "static-ideal" is not.
            Give it a name with a dict of one entry.
        strength: F over the smallest action limit; or None, for the scenario's bounds alone.
        within: "bounds" for that adversary; or "ranges" for the worst episode that the scenario
            itself can draw, which has no strength.
        budget: the most episodes to play. The default is up to 2,000; fewer if they are costly.
            The search ends sooner if one diverges.
        seed: of the search, and of the lost messages, noise and random graphs that it meets.
        control: the control mode of a policy that brings none, as in `evaluate`.
        observation: what such a policy reads, likewise.
        workers: how many processes share the episodes. The numbers are those of a serial search.
        ray_address: a Ray cluster, as in `evaluate`.
        progress: called with the share of the work that is done.

    Returns:
        The worst case found, with the `Run` that replays it.

    Raises:
        UsageError: The strength is negative, the policy cannot run here, or the scenario has a
            function with no stated bound.

    Examples:
        >>> worst = cg.stress("MassSpring-v0", "static", strength=0.25, budget=50)
        >>> worst.tail_error > worst.target
        True
        >>> cg.stress("MassSpring-v0", "static", within="ranges", budget=50).beyond_target
        False
    """
    scenario = load_scenario(scenario)
    name, policy = one_policy(policy, "`stress` takes one policy.", "For several, use `margins`.")
    strength = check_request(scenario, within, strength)
    budget = None if budget is None else whole_number(budget, "budget", 1)
    key = as_seed(seed)
    loop = resolve(policy, scenario, control, observation)
    with open_pool(scenario, {name: loop}, workers, ray_address) as pool:
        if not is_serial(workers, ray_address):
            pool.map(repeat_trials({name: loop}, key))
        search = Search(scenario, name, loop, pool, key, budget, progress)
        worst = find_worst(search, policy, int(seed), within, strength)
    if progress is not None and not worst.interrupted:
        progress(1.0)
    return worst


def check_request(
    scenario: Scenario, within: str, strength: float | None, cases: int = 1
) -> float | None:
    """Refuse what cannot be searched, before any work. Returns the strength that applies."""
    features.refuse_unhandled(scenario, HANDLES, "The search for a worst case")
    if not isinstance(within, str) or within not in WITHIN:
        raise UsageError(unknown("value of `within`", within, WITHIN))
    adversary = adversary_of(scenario, within, strength)
    default = strength is None or np.array_equal(strength, DEFAULT_STRENGTH)
    if adversary is None and not default:
        raise UsageError(
            "Within its ranges the scenario's own terms act, so there is no strength.",
            remedy="Leave it out, or search within 'bounds'.",
        )
    size = 8.0 * scenario.steps * scenario.agents * (scenario.plant.n + scenario.plant.p)
    remedy = "Search a shorter episode, or fewer agents."
    if adversary is not None:
        check_memory(size, LARGEST_CASE, remedy)
    # Each case is kept with its run, and its signals take twenty times their size to write as JSON.
    check_memory(size * (2 * cases + 10 * (adversary is not None)), math.inf, remedy)
    return None if adversary is None else adversary.strength


def find_worst(
    search: Search,
    policy: Any,
    seed: int,
    within: str,
    strength: float | None,
    known: Sequence[ScoredTrial] = (),
    baseline: Baseline | None = None,
) -> WorstCase:
    """Run a search to its end or to Ctrl-C, and replay it. It can reuse another's findings."""
    try:
        if within == "ranges":  # It starts from the worst of them, and so finds no less.
            baseline = _baseline(search)
            search.run_draws(baseline.worst.episode if baseline else 0)
        else:
            search.run_attacks(strength, known)
            baseline = baseline or _baseline(search)
        worst = _replayed(search, policy, seed, baseline, interrupted=False)
    except KeyboardInterrupt:
        if not search.best:
            raise
        worst = _replayed(search, policy, seed, baseline, interrupted=True)
        warnings.warn(_interruption(search), RuntimeWarning, stacklevel=3)
    if worst.exceeds_envelope:
        warnings.warn(worst.alarm(), RuntimeWarning, stacklevel=3)
    return worst


def _baseline(search: Search) -> Baseline | None:
    """Play the scenario's own first episodes."""
    numbers = range(min(search.limit, MOST_ORDINARY))
    work = partial(run_chunks, name=search.name, seed=search.seed, numbers=numbers)
    try:
        (chunk,) = search.pool.map([Job(search.name, work, "playing ordinary episodes")])
    except SimulationError as error:
        warnings.warn(f"The scenario's own episodes are not shown. {error}", stacklevel=4)
        return None
    tails = chunk.scores["tail_error"]
    diverged = bool(chunk.scores["diverged"].any())
    return Baseline(
        worst=Ordinary(len(numbers), int(tails.argmax()), float(tails.max()), diverged),
        missed=not chunk.scores["within_target"].all(),
        clipped=float(np.mean(chunk.evidence["time_at_limit"] > 0)),
        breached=bool(chunk.breaches),
    )


def _interruption(search: Search) -> Note:
    text = (
        f"The search was interrupted after {search.played:,} of {search.limit:,} episodes. "
        "This is the worst case so far."
    )
    return Note(text, code="interrupted", severity="alarm")


def _weaker_than_own(scenario: Scenario, strength: float | None) -> list[str]:
    """A note if the scenario's own terms can do what the adversary may not."""
    adversary = Adversary(scenario, strength)
    own = scenario.given_uncertainty
    faults = constants_of(scenario).bounds.faults
    causes: list[str] = [faults[key] for key in ("f", "gamma", "upsilon") if key in faults]
    remedy = "--within ranges" if causes else "--strength none"
    d, e, cap, _ = adversary.reach
    above = scenario.protocol.rho is not None or e.any() or (d > cap).any()
    if (own.terms or own.functions) and above and strength is not None:
        causes.append(
            f"The bound on the scenario's own f_i reaches above the cap of {adversary.cap:.3g}. "
            "`stress` with strength=None lifts the cap."
        )
    if not causes:
        return []
    fact = "The scenario's own forces can be larger than the attack's."
    return [Note(" ".join([fact, *causes]), f"{fact} Try {remedy}.", code="attack-too-weak")]


def _search_notes(search: Search, space: CaseSpace) -> list[str]:
    scenario = search.scenario
    notes: list[str] = []
    if (space.strength or 0.0) * scenario.action_limits.min() > scenario.input_limits.min():
        text = "The attack's force is above input_limit, so no policy can hold. Lower --strength."
        notes.append(Note(text, code="attack-above-input-limit"))
    if space.within == "bounds":
        notes += _weaker_than_own(scenario, space.strength)
    if search.unresolved:
        text = (
            f"The search left out {counted(search.unresolved, 'episode')}: the agents ran away "
            "together, or the loop became too stiff to solve."
        )
        grows = space.within == "bounds" and constants_of(scenario).bounds.e.any()
        remedy = "Lower --strength." if grows else "Raise solver.budget."
        notes.append(Note(f"{text} {remedy}", code="episodes-left-out"))
    return notes


def _replayed(
    search: Search, policy: Any, seed: int, baseline: Baseline | None, interrupted: bool
) -> WorstCase:
    leaders = search.leaders(2)
    notes = _search_notes(search, leaders[0].space)
    if interrupted:
        notes.insert(0, _interruption(search))
    # Alone, a trial meets other round-off than in its batch, and an unstable loop amplifies that.
    close = [found for found in leaders if found.tail_error >= 0.9 * leaders[0].tail_error]
    cases = [_written_out(search, found, policy, seed) for found in close or leaders[:1]]
    case, simulator = max(
        cases, key=lambda own: (own[1].status[0] != OVERFLOWED, own[0].tail_error)
    )
    run = run_case(search.scenario, search.loop, search.name, case)
    if run.scores["tail_error"] != case.tail_error:
        text = (
            "The policy acted differently in two replays of the case, so neither the search nor "
            "a replay will repeat. It draws random numbers, or remembers earlier episodes."
        )
        brief = "The policy acted differently in two replays of one case. Make it deterministic."
        notes.append(Note(text, brief, code="policy-not-repeatable", severity="alarm"))
        case = replace(case, tail_error=run.scores["tail_error"])
        run = replace(run, case=case)
    breached = simulator.breach() or (baseline is not None and baseline.breached)
    void = breached or outside_assumptions(case, search.loop)
    return WorstCase(
        case,
        run,
        search.played,
        interrupted,
        tuple(notes),
        ordinary=None if baseline is None else baseline.worst,
        _withheld=_withheld(simulator, case),
        _baseline=baseline,
        _certificate=None if void else certificate_for(search.scenario, search.loop)[0],
    )


def _withheld(simulator: Simulator, case: Case) -> Certificate | None:
    """The certificate whose every condition this episode met, if it diverged all the same."""
    loop = simulator.loop
    graph = simulator.graph() if simulator.fresh_graphs else None
    if simulator.status[0] != DIVERGED or simulator.breach() or outside_assumptions(case, loop):
        return None
    scores = episode_scores(simulator) | episode_evidence(simulator) | {"diverged": np.zeros(1)}
    return judge(simulator.task, loop, scores, [], graph)[0]


def _written_out(
    search: Search, found: ScoredTrial, policy: Any, seed: int
) -> tuple[Case, Simulator]:
    """Play the trial alone, and keep the signals that its feedback gave."""
    scenario = search.scenario
    loop = search.loop
    _, space, trial = found
    simulator = begin(scenario, loop, space, search.seed, [trial])
    move = space.mover(scenario, [trial])
    signals = {}
    if move is not None:
        live = {"alpha": simulator.alpha, "sigma": simulator.sigma, "mu": simulator.mu}
        shapes = {key: now.shape[1:] for key, now in live.items() if now is not None}
        signals = {key: np.zeros((scenario.steps, *shape)) for key, shape in shapes.items()}

    def move_and_keep(simulator: Simulator, step: int) -> None:
        move(simulator, step)  # type: ignore[misc]
        for key, kept in signals.items():
            kept[step] = getattr(simulator, key)[0]

    play(simulator, loop, before_step=move_and_keep if signals else None)
    case = Case(
        scenario=title_of(scenario),
        fingerprint=fingerprint(scenario),
        within=space.within,
        strength=space.strength,
        seed=seed,
        episode=trial.episode,
        drawn={name: value[0] for name, value in space.drawn(scenario, [trial]).items()},
        uncertainty=signals.get("alpha"),
        disturbance=signals.get("sigma"),
        leader_input=signals.get("mu"),
        policy=search.name,
        source=policy_name(policy),
        built_in=built_in_name(policy) is not None,
        control=loop.control,
        observation=loop.observation,
        tail_error=float(simulator.scores["tail_error"][0]),
    )
    return case, simulator
