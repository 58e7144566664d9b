"""The interval of a quantity that cannot be negative."""

import json

import numpy as np
import pytest
from scipy import stats

import consensus_gym as cg
from consensus_gym.evaluation.intervals import mean_interval, positive
from consensus_gym.reports import with_interval


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_penalties_get_the_exact_interval_of_their_count(count):
    values = np.zeros(100_000)
    values[:count] = len(values)
    exact = stats.chi2.ppf([0.025, 0.975], [2 * count, 2 * count + 2]) / 2
    assert positive(mean_interval(values)) == pytest.approx((count, *exact), rel=1e-3)


@pytest.mark.parametrize(("sigma", "size"), [(0.5, 2), (1.0, 3), (1.5, 5), (2.0, 20)])
def test_it_stays_positive_and_covers_skewed_means_more_often_than_students(sigma, size):
    truth = np.exp(sigma**2 / 2)
    students = list(map(mean_interval, np.random.default_rng(0).lognormal(0, sigma, (1000, size))))
    ours = list(map(positive, students))
    assert min(own.low for own in students) < 0 <= min(own.low for own in ours)
    assert all(new == old for new, old in zip(ours, students, strict=True) if old.low >= 0)
    hits = [sum(own.low <= truth <= own.high for own in kind) for kind in (students, ours)]
    assert hits[0] <= hits[1]


@pytest.mark.parametrize(
    ("estimate", "text"),
    [
        ((6.0, 5.5, 6.5), "6.00 ± 0.50"),
        ((-1.0, -3.0, 1.0), "-1.00 ± 2.0"),
        ((6.0, 0.81, 21.0), "6.00 (0.81 to 21)"),
        ((1.06, 0.004, 2.116), "1.06 (0.0040 to 2.1)"),  # ± 1.1 would reach below zero.
    ],
)
def test_a_table_prints_both_ends_where_a_half_width_would_mislead(estimate, text):
    assert with_interval(estimate) == text


def test_an_earlier_releases_file_keeps_its_intervals(tmp_path):
    task = cg.load_scenario("MassSpring-v0").replace(duration=0.5)
    results = cg.evaluate(task, "open-loop", episodes=2)
    costs = results["open-loop"].episodes["cost"]
    low, high = stats.ttest_1samp(costs, 0).confidence_interval()
    assert low < 0 < results["open-loop"].cost.low
    data = results.to_dict()
    del data["policies"]["open-loop"]["skewed_intervals"]
    (tmp_path / "old.json").write_text(json.dumps(data))
    assert cg.Results.load(tmp_path / "old.json")["open-loop"].cost[1:] == pytest.approx((0, high))
