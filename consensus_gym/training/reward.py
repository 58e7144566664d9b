"""The reward that training uses. Scores never do."""

import numpy as np
from scipy.linalg import expm, solve_discrete_are

from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array


def sampled(scenario: Scenario) -> tuple[Array, Array]:
    """A (n, n) and B (n, p) of one step with the input held."""
    A, B = scenario.plant.A, scenario.plant.B
    n, p = B.shape
    held = expm(np.block([[A, B], [np.zeros((p, n + p))]]) * scenario.dt)
    return held[:n, :n], held[:n, n:]


def cost_to_go(scenario: Scenario) -> Array:
    """X (n, n), for which Σ err_iᵀ X err_i is about the least cost that the error still brings.

    It is that of LQR on each agent's own error, which no agent observes. Adding its fall to the
    reward changes an episode's sum only at the two ends, and charges a poor input at once.
    """
    (A, B), dt = sampled(scenario), scenario.dt
    n, p = B.shape
    # A free input is still a limited one.
    weights = np.full(p, scenario.effort_weight or scenario.action_limits**-2)
    try:
        X = solve_discrete_are(A, B, dt * np.eye(n), dt * np.diag(weights))
    except (np.linalg.LinAlgError, ValueError):  # Sampling has cost the plant its stabilisability.
        return np.zeros((n, n))
    return np.asarray(X / scenario.agents)


def team_rewards(rewards: Array, teamwork: float) -> Array:
    """Each agent's own reward plus `teamwork` times the others', both (networks, N)."""
    return rewards + teamwork * (rewards.sum(axis=1, keepdims=True) - rewards)
