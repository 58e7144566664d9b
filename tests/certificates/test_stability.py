"""The verdict on the paper's laws: "no" only with a cause that a check confirms."""

import math

import pytest
from support.cases import integrators

import consensus_gym as cg

PUSH = {"kind": "constant", "amplitude": 1.0}


def growing(rate=1.0, **changes):
    """x' = rate·x + u on one edge, with K = −2·rate. The difference grows at rate·(1 − 4c)."""
    protocol = {"P": [[0.5 / rate]], **changes.pop("protocol", {})}
    return integrators(plant={"A": [[rate]], "B": [[1.0]]}, protocol=protocol, **changes)


def first_line(certificate):
    return " ".join(str(certificate).split()).partition(" custom: ")[0]


def test_a_coupling_below_the_theorem_s_can_be_stable():
    certificate = cg.certify(growing(protocol={"c": 0.3}), "linear")
    assert (certificate.valid, certificate.stable, certificate.errors) == (False, True, None)


def test_too_weak_a_coupling_is_named_with_its_rate():
    table = growing(protocol={"c": 0.15})
    certificate = cg.certify(table, "linear")
    assert certificate.stable is False
    assert f"double every {math.log(2) / 0.4:.3g} s" in first_line(certificate)
    assert "stable with 2 times protocol.c" in first_line(certificate)
    assert cg.simulate(table, "linear").squared_error[-1] == pytest.approx(2 * math.exp(0.8), 1e-4)


def test_too_long_a_step_is_named_and_the_advised_one_is_stable():
    # Holding caps the gain at 1/dt, which x' = 30x outruns.
    certificate = cg.certify(growing(30.0), "linear", held=True)
    assert certificate.stable is False
    assert "stable with dt = 0.01" in first_line(certificate)
    assert "sign" not in str(certificate.details())
    assert cg.certify(growing(30.0, dt=0.01), "linear", held=True).stable


@pytest.mark.parametrize(("c", "stable"), [(0.49, False), (0.51, True)])
def test_a_long_directed_string_has_the_verdict_of_one_agent(c, stable):
    string = cg.Graph.generate("path", 600, directed=True)
    task = cg.Scenario(
        ([[1]], [[1]]), string, leader={"pinned": 0}, protocol={"P": [[0.5]], "c": c}
    )
    assert cg.certify(task, "linear").stable is stable


@pytest.mark.parametrize(
    ("protocol", "changes"),
    [
        ("static", {"uncertainty": PUSH}),  # The push holds small errors, and not large ones.
        ("linear", {"uncertainty": {"kind": "linear", "gain": -5.0}}),
        ("linear", {"links": {"loss": 0.1}}),
        ("shielded", {}),
    ],
)
def test_what_no_check_settles_is_not_known(protocol, changes):
    certificate = cg.certify(growing(protocol={"c": 0.15}, **changes), protocol)
    assert certificate.stable is None
    assert first_line(certificate) == "Stable: not known."


def test_a_weak_actuator_withholds_the_bound_and_not_the_verdict():
    apart = {"kind": "constant", "amplitude": [[5.0], [-5.0]]}
    certificate = cg.certify(integrators(uncertainty=apart, input_limit=1.0))
    assert (certificate.valid, certificate.stable) == (False, True)
    assert "only with a stronger actuator" in first_line(certificate)


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("section", [{"sensors": {"error": 0.1}}, {"messages": {"threshold": 0.1}}])
def test_the_paper_s_theorems_stand_aside_for_sensors_and_messages(section, held):
    table = integrators(**section)
    certificate = cg.certify(table, held=held)
    assert [problem.code for problem in certificate.problems] == ["unhandled-feature"]
    assert (certificate.stable, certificate.paper) == (None, {})
    with pytest.raises(cg.DesignError, match=next(iter(section))):
        (cg.dt_for if held else cg.kappa_for)(table, 1.0)


def test_a_law_of_one_s_own_is_told_what_can_be_certified():
    with pytest.raises(cg.UsageError, match="No theorem covers a law") as refusal:
        cg.certify(integrators(), cg.Law(lambda s, x, z, t: -s))
    assert "sampled.gain" in refusal.value.remedy
