"""The bounds that are derived from the terms really bound them."""

import numpy as np
import pytest
from support.cases import integrators
from support.model import norms, term_value

import consensus_gym as cg
from consensus_gym.scenario.bounds import derive_bounds

PLANT = (-np.eye(3), np.eye(3, 2))


def bounds_of(**parts):
    return derive_bounds(cg.Scenario(PLANT, cg.Graph.generate("path", 4), **parts))


def ranged(kind, rng, shape, drawn):
    """A term whose size is fixed or `drawn`, and a function that gives a corner of its range."""
    key, shape = ("amplitude", shape[:2]) if kind in ("constant", "sine") else ("gain", shape)
    low = rng.normal(size=shape) * (rng.random(shape) < 0.8)
    high = low + drawn * rng.random(shape)
    term = {"kind": kind, key: {"low": low, "high": high}}
    timing = {"frequency": 1.0} if kind == "sine" else {}
    return term, lambda: term | timing | {key: np.where(rng.random(shape) < 0.5, low, high)}


@pytest.mark.parametrize("drawn", [False, True])
@pytest.mark.parametrize("kind", ["linear", "deadzone", "saturation", "constant", "sine"])
def test_no_draw_or_state_exceeds_the_bound_and_some_come_near(kind, drawn):
    rng = np.random.default_rng(0)
    term, corner = ranged(kind, rng, (4, 2, 3), drawn)
    bounds, shares = bounds_of(uncertainty=term), []
    for size in np.geomspace(0.1, 1e3, 500):
        x = size * rng.normal(size=(4, 3))
        shares.append(norms(term_value(corner(), x, size, 2)) / (bounds.d + bounds.e * norms(x)))
    assert np.max(shares) <= 1 + 1e-12
    assert np.max(shares, axis=0).min() > 0.7
    assert bounds.faults == {}


def test_terms_add_up_in_each_channel():
    pulse, wave = cg.Pulse([3.0, 4.0], period=1, width=0.5), cg.Sine(cg.Uniform(-2.0, [0.0, 1.0]))
    bounds = bounds_of(
        uncertainty=[pulse, wave, cg.Linear(2 * np.eye(2, 3)), cg.Deadzone(np.eye(2, 3))],
        disturbance=[cg.Constant([1.0, 2.0, 2.0]), cg.Saturation(np.diag([1.0, 0.0, 0.0]))],
        leader=cg.Leader([0], input=[pulse, pulse]),
    )
    assert (bounds.d[0], bounds.e[0]) == pytest.approx((5 + 8**0.5, 3))
    assert (bounds.upsilon[0], bounds.gamma) == pytest.approx((4, 10))


@pytest.mark.parametrize(
    ("d", "e", "enough"),
    [(5, 1, True), (0, 6, True), (2, 4, True), (1.9, 4, False), (0, 5.9, False), (99, 0.9, False)],
)
def test_a_stated_slope_may_cover_a_saturation(d, e, enough):
    # |f| = |x| + 5 min(|x|, 1) is furthest above the bound at x = 1, or at infinity.
    terms = [cg.Saturation(2.0), cg.Linear(1.0), cg.Saturation(3.0)]
    assert cg.certify(integrators(uncertainty=terms, protocol={"d": d, "e": e})).valid == enough


def test_holding_a_formation_counts_as_a_term():
    offsets = np.outer([3, 1, 1, -1], [3.0, 4.0, 1.0])
    led = bounds_of(offsets=offsets, leader=cg.Leader([0]))
    assert led.d == pytest.approx([15, 5, 5, 5])
    assert led.upsilon == pytest.approx([3, 1, 1, 1])
    # Without a leader, only the offsets' distance from their mean matters.
    assert bounds_of(offsets=offsets).d == pytest.approx([10, 0, 0, 10])


def test_a_leader_whose_input_grows_needs_a_stated_gamma():
    with pytest.raises(cg.ScenarioError, match=r"no bound γ.*protocol\.gamma"):
        cg.certify(integrators(leader={"pinned": 0, "input": cg.Linear(-1.0)}))
