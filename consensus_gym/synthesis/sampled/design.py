"""Every number that the sampled protocol and its shield read."""

from dataclasses import dataclass

import numpy as np

from consensus_gym.errors import DesignError
from consensus_gym.scenario.model import Scenario
from consensus_gym.values import Array


@dataclass(frozen=True)
class SampledDesign:
    """With y_i = x_i − offsets_i, and u_i the input that was applied:

        f̂_i = L (y_i(k) − Φ y_i(k−1) − G u_i(k−1)),  and 0 at k = 0
        b_i = gain · s_i − cancel · f̂_i,  clipped to ±limit

    The shield takes the point nearest to a policy's v_i within band + E_i/dt of b_i. E_i starts
    at `reserve`, and E_i⁺ = fade · (E_i − dt · max(‖u_i − b_i‖ − band, 0)).
    """

    gain: Array  # (p, n)
    cancel: float
    band: float
    reserve: float
    fade: float
    limit: Array  # (p,)
    Phi: Array  # (n, n)
    G: Array  # (n, p)
    L: Array  # (p, n)
    offsets: Array  # (N, n); without a leader, less their mean


def sampled_design(scenario: Scenario) -> SampledDesign:
    """The scenario's [sampled], with every default settled."""
    from scipy.linalg import expm

    stated, plant = scenario.sampled, scenario.plant
    if stated.gain is None:
        raise DesignError("The sampled protocol needs a gain. State sampled.gain.")
    rates = np.block([[plant.A, plant.B], [np.zeros((plant.p, plant.n + plant.p))]])
    Phi, G = np.hsplit(expm(rates * scenario.dt)[: plant.n], [plant.n])
    limit, h = np.minimum(scenario.action_limits, scenario.input_limits), scenario.formation
    return SampledDesign(
        gain=stated.gain,
        cancel=stated.cancel or 0.0,
        band=0.05 * float(limit.min()) if stated.band is None else stated.band,
        reserve=float(limit.min()) if stated.reserve is None else stated.reserve,
        fade=float(np.exp(-10 / scenario.steps)),
        limit=limit,
        Phi=Phi,
        G=G,
        L=np.linalg.pinv(G),
        offsets=h if scenario.leader else h - h.mean(axis=0),
    )
