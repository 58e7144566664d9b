"""The stored cases, from SciPy's LSODA at rtol 1e-9."""

import json

import numpy as np
import pytest
from support.cases import REFERENCE

import consensus_gym as cg

CASES = {
    f"{path.stem}-{protocol}": (path.with_suffix(".toml"), protocol, expected)
    for path in sorted(REFERENCE.glob("*.json"))
    for protocol, expected in json.loads(path.read_text()).items()
}
each_case = pytest.mark.parametrize(("path", "protocol", "expected"), CASES.values(), ids=CASES)


@each_case
def test_states_match_to_a_thousandth_of_the_largest(path, protocol, expected):
    run, x = cg.simulate(path, protocol), np.array(expected["x"])
    samples = np.round(np.array(expected["t"]) / run.scenario.dt).astype(int)
    assert run.t[samples] == pytest.approx(expected["t"])
    assert np.abs(run.x[samples] - x).max() <= 1e-3 * np.abs(x).max()
    assert (run.squared_error <= run.envelope).all()


@each_case
def test_bounds_match(path, protocol, expected):
    certificate = cg.certify(path, protocol)
    assert certificate.paper == pytest.approx(expected["paper"], rel=1e-8)
    assert certificate.guaranteed == pytest.approx(expected["guaranteed"], rel=1e-8)
    assert certificate.guaranteed_mean == pytest.approx(expected["guaranteed_mean"], rel=1e-8)


def test_a_returning_pulse_leaves_d3_which_bounds_only_the_mean():
    run = cg.simulate(REFERENCE / "burst.toml", "adaptive")
    D3 = run.certificate.paper["D3"]
    for pulse in (10_000, 20_000):
        assert run.squared_error[(run.t > pulse - 5000) & (run.t <= pulse)].max() < D3
        assert 0.3 < run.squared_error[(run.t > pulse) & (run.t < pulse + 10)].max() < 0.36
    assert run.scores["tail_error"] > 400 * D3
    assert run.squared_error.mean() < run.certificate.guaranteed_mean <= D3
