"""Every number that the sampled protocol and its shield read."""

import hashlib
import json
import math
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from consensus_gym.errors import DesignError
from consensus_gym.files import write_text
from consensus_gym.scenario.model import Scenario
from consensus_gym.scenario.topology import RandomGraphs
from consensus_gym.stored import check_format, open_json
from consensus_gym.synthesis.constants import constants_of
from consensus_gym.synthesis.progress import reporting
from consensus_gym.synthesis.sampled.bound import STABLE_BELOW
from consensus_gym.synthesis.sampled.loop import LoopData, too_large
from consensus_gym.synthesis.sampled.search import design_gain
from consensus_gym.synthesis.step import finite_step, left_inverse
from consensus_gym.values import Array, frozen

FORMAT = 1
SHIPPED = Path(__file__).parents[2] / "pretrained" / "sampled.json"
BAND = 0.05  # of the limit
RESERVE = 20  # steps at the limit


@dataclass(frozen=True)
class SampledDesign:
    """With y_i = x_i − offsets_i, and u_i the input that was applied:

        f̂_i = L (y_i(k) − Φ y_i(k−1) − G u_i(k−1)),  and 0 at k = 0
        a_i = u_i(k−1) + f̂_i,  the push that agent i tells its hearers
        b_i = gain · s_i − cancel · f̂_i + follow · Σ_j ā_ij a_j / Σ_j ā_ij,  clipped to ±limit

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
    follow: float = 0.0


_DESIGNS: WeakKeyDictionary[Scenario, SampledDesign] = WeakKeyDictionary()


def sampled_design(scenario: Scenario) -> SampledDesign:
    """The scenario's [sampled], with every default settled.

    Raises:
        DesignError: No gain is stated, and none can be designed.
    """
    if scenario in _DESIGNS:
        return _DESIGNS[scenario]
    stated = scenario.sampled
    limit = scenario.held_limits
    h = scenario.formation
    if stated.gain is None:
        gain, cancel = _designed(scenario)
    else:
        gain, cancel = stated.gain, stated.cancel or 0.0
    Phi, G = finite_step(scenario.plant.A, scenario.plant.B, scenario.dt)
    reserve = RESERVE * scenario.dt * float(limit.min())
    _DESIGNS[scenario] = SampledDesign(
        gain=frozen(gain),
        cancel=cancel,
        band=_band(scenario),
        reserve=reserve if stated.reserve is None else stated.reserve,
        fade=float(np.exp(-10 / scenario.steps)),
        limit=limit,
        Phi=Phi,
        G=G,
        L=frozen(left_inverse(G)),
        offsets=h if scenario.leader else h - h.mean(axis=0),
        follow=stated.follow,
    )
    return _DESIGNS[scenario]


def _band(scenario: Scenario) -> float:
    band = scenario.sampled.band
    return BAND * float(scenario.held_limits.min()) if band is None else band


def _problem(scenario: Scenario) -> tuple[LoopData, float, float, float | None]:
    """The arguments of `design_gain`. Where each episode draws a graph, they are an example's."""
    if reason := too_large(scenario):
        raise DesignError(
            f"{reason} So no gain is designed.",
            remedy="State sampled.gain to run without a certificate.",
        )
    if isinstance(scenario.graph, RandomGraphs):
        scenario = scenario.replace(graph=scenario.graphs[0])
    target = constants_of(scenario).target
    # A design reads only the long run, where a fading threshold is gone.
    data = replace(LoopData.of(scenario), fading=0.0, faded=0.0)
    if data.estimator is not None and data.estimator.growth() > STABLE_BELOW:
        # No gain makes up for that. The loop is still to run, and its verdict names the cause.
        data = replace(data, estimator=None)
    return data, target, _band(scenario), scenario.sampled.cancel


def _digest(data: LoopData, *numbers: float | None) -> str:
    """Of just what a design depends on, to six digits, so that round-off does not change it."""
    digest = hashlib.sha256()
    # Offsets at rest have a drift of 0, or of round-off.
    data = replace(data, drift=data.drift.round(12), drift_upsilon=data.drift_upsilon.round(12))
    # What a loop does not use leaves its digest as it is.
    optional = ("follow", "estimator", "threshold", "fading", "faded", "spaced")
    values = [getattr(data, field.name) for field in fields(data) if field.name not in optional]
    values += numbers
    if data.follow or data.sends_when_needed or data.estimator is not None:
        values += [data.follow, data.threshold, *data.spaced]
    if (estimator := data.estimator) is not None:
        values += [estimator.C, estimator.error, estimator.noise, estimator.gain]
    for value in values:
        array = np.asarray(-1.0 if value is None else value, dtype=float)
        array = np.where(abs(array) > 1e-12 * abs(array).max(), array, 0.0)
        entries = (f"{k}:{array.flat[k]:.5e}" for k in np.flatnonzero(array))
        digest.update(f"{array.shape}{' '.join(entries)};".encode())
    return digest.hexdigest()[:16]


@cache
def _known() -> dict[str, tuple[Array, float]]:
    """The shipped designs by their digests. Those that this process makes are added."""
    with open_json(SHIPPED, "Install consensus-gym again.") as table:
        check_format(table["format"], FORMAT, "The file")
        return {
            entry["digest"]: (np.array(entry["gain"]), entry["cancel"])
            for entry in table["designs"].values()
        }


def _designed(scenario: Scenario) -> tuple[Array, float]:
    problem = _problem(scenario)
    digest = _digest(*problem)
    known = _known()
    if digest not in known:
        data = problem[0]
        with reporting(int(data.count_states() * math.sqrt(data.period))):
            known[digest] = design_gain(*problem)
    return known[digest]


def ship_design(scenario: Scenario) -> None:
    """Design a preset anew, and keep the result among the shipped ones."""
    problem = _problem(scenario)
    gain, cancel = design_gain(*problem)
    table = json.loads(SHIPPED.read_text("utf-8"))
    entry = {"digest": _digest(*problem), "gain": gain.tolist(), "cancel": cancel}
    table["designs"][scenario.name] = entry
    write_text(SHIPPED, json.dumps(table, indent=1) + "\n")
    _known.cache_clear()
