"""Where a search for signals begins. No one family of attacks is worst for every policy."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.values import Array
from consensus_gym.worst_case.attacks import COMMON, FEATURES, OWN, RELATIVE, Attacks
from consensus_gym.worst_case.trials import Trial

FAMILIES = ("constant", "push", "wave", "centred")
# An amplitude at which a signal is nearly always at its bound.
FULL = 3.0


def starts(
    scenario: Scenario, attacks: Attacks, random: np.random.Generator, episode: int
) -> Iterator[Trial]:
    """Attacks of each family in turn, without end.

    "constant" and "wave" pull along the signs of H's slowest eigenvectors. "push" is the feedback
    α_i = −w_i/‖w_i‖, or a variation. "centred" also keeps the agents near the origin, where a
    protocol that relies on ρ_i(x_i) is softest.
    """
    n, K = scenario.plant.n, constants_of(scenario).design.K
    # From a signal in the input's space to the columns that act: f as it is, and ω along B.
    spread = np.vstack([np.eye(scenario.plant.p), _unit(scenario.plant.B)])[attacks.columns]
    for turn in count():
        family, plain = FAMILIES[turn % len(FAMILIES)], turn < len(FAMILIES)
        point = np.zeros(len(attacks.steps))
        part = attacks.parts(point)
        gains = part["feedback"].reshape(len(FEATURES), n, -1)
        pattern = _pattern(scenario, attacks, random, plain)
        direction = _unit(random.standard_normal(scenario.plant.p))
        pull, outward = np.outer(pattern, spread @ direction), -_unit(K).T @ spread.T
        if family == "constant":
            part["constant"][:] = FULL * pull
        elif family == "wave":
            phase = random.uniform(0, np.pi)
            part["wave"][:] = FULL * np.multiply.outer([np.cos(phase), np.sin(phase)], pull)
        elif family == "push":
            weights = 1.0 if plain else np.exp(1.5 * random.standard_normal((n, 1)))
            gains[RELATIVE if plain else random.choice([OWN, RELATIVE])] = FULL * weights * outward
        else:
            part["constant"][:] = random.uniform(0.7, 2.0) * pull
            gains[COMMON] = -random.uniform(1.0, 2.0) * FULL * outward
        part["log_frequency"][:] = random.uniform(0, np.log(max(scenario.steps / 4, 2)))
        # The agents begin apart along the pattern, or also far from the origin, where ρ is large.
        apart = -_unit(K.T @ direction) * (random.uniform(0.1, 1) if family == "centred" else 2.0)
        part["start"][:, :n] = np.outer(pattern, apart)
        part["start"][:, n:] = -attacks.modes.mean(axis=0)[:, None]  # The weakest actuators.
        far = family != "centred" and random.random() < 0.5
        yield Trial(point, family, episode, start=2.0 * np.sign(apart) if far else None)


def _pattern(
    scenario: Scenario, attacks: Attacks, random: np.random.Generator, plain: bool
) -> Array:
    """Weights of the modes: mostly the slowest that is not agreement, and the leader against it."""
    led = scenario.leader is not None
    pattern = np.zeros(attacks.modes.shape[1])
    own = pattern[:-1] if led else pattern[1:]
    if plain or random.random() < 0.75:
        own[:] = random.standard_normal(len(own)) * (np.arange(len(own)) < (1 if plain else 2))
    else:
        own[random.integers(len(own))] = 1.0
    own[:] = _unit(own)
    if led:
        pattern[-1] = -np.sign((attacks.modes @ pattern).sum()) / 2
    return pattern


def _unit(values: Array) -> Array:
    return values / (np.linalg.norm(values) or 1.0)
