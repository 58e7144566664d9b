"""The interval of a quantity that cannot be negative."""

import pytest
from scipy import stats

import consensus_gym as cg
from consensus_gym.reports import with_interval


@pytest.mark.parametrize(
    ("estimate", "text"),
    [
        ((6.0, 5.5, 6.5), "6.00 ± 0.50"),
        ((-1.0, -3.0, 1.0), "-1.00 ± 2.0"),
        ((6.0, 0.0, 21.0), "6.00 (0 to 21)"),
        ((1.06, 0.004, 2.116), "1.06 (0.0040 to 2.1)"),  # ± 1.1 would reach below zero.
    ],
)
def test_a_table_prints_both_ends_where_a_half_width_would_mislead(estimate, text):
    assert with_interval(estimate) == text


def test_students_interval_is_cut_at_zero_in_results_and_in_a_paper(tmp_path):
    task = cg.load_scenario("MassSpring-v0").replace(duration=0.5)
    results = cg.evaluate(task, "open-loop", episodes=2)
    low, high = stats.ttest_1samp(results["open-loop"].episodes["cost"], 0).confidence_interval()
    assert low < 0
    assert results["open-loop"].cost[1:] == pytest.approx((0, high))
    results.save(tmp_path / "table.tex")
    assert f"(0 to {high:.2g})" in (tmp_path / "table.tex").read_text()
