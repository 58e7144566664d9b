"""The unit of an evaluation: some episodes of one policy, side by side."""

from dataclasses import dataclass

import numpy as np

from consensus_gym.errors import SimulationError
from consensus_gym.evaluation.notes import run_notes
from consensus_gym.evaluation.rollout import Progress, play, simulator_for
from consensus_gym.evaluation.scores import episode_evidence, episode_scores
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array


@dataclass(frozen=True)
class Chunk:
    """The outcome of some episodes of one policy."""

    scores: dict[str, Array]
    evidence: dict[str, Array]
    breaches: list[str]
    notes: list[str]


def chunk_ranges(scenario: Scenario, loop: ClosedLoop, episodes: int) -> list[range]:
    """The episodes that run side by side.

    A network's round-off can depend on the size of its batch, so this depends on nothing else.
    """
    size = min(max(2048 // scenario.agents, 1), 64) if loop.batched else 1
    return [range(first, min(first + size, episodes)) for first in range(0, episodes, size)]


def run_chunk(
    scenario: Scenario,
    loop: ClosedLoop,
    seed: int,
    numbers: range,
    progress: Progress | None = None,
) -> Chunk:
    simulator = simulator_for(scenario, loop, len(numbers))
    simulator.reset(np.arange(len(numbers)), seed, np.array(numbers))
    play(simulator, loop, progress)
    breached = np.flatnonzero(simulator.breaches["node"] >= 0).tolist()
    breaches = [f"Episode {numbers[row]}: {simulator.breach(row)}" for row in breached]
    return Chunk(
        episode_scores(simulator), episode_evidence(simulator), breaches, run_notes(simulator, loop)
    )


def run_named(
    name: str,
    scenario: Scenario,
    loop: ClosedLoop,
    seed: int,
    numbers: range,
    progress: Progress | None = None,
) -> Chunk:
    """`run_chunk`, with errors that say where they arose. They keep their type."""
    try:
        return run_chunk(scenario, loop, seed, numbers, progress)
    except SimulationError as error:
        raise SimulationError(f"With the policy {name!r}: {error} Or leave it out.") from None
    except Exception as error:
        error.add_note(f"Raised while evaluating {where(name, numbers)}.")
        raise


def where(name: str, numbers: range) -> str:
    span = f"episodes {numbers[0]} to" if len(numbers) > 1 else "episode"
    return f"the policy {name!r} on {span} {numbers[-1]}"
