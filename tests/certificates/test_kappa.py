import pytest
from support.cases import integrators, random_case, with_protocol

import consensus_gym as cg


def guaranteed_with(scenario, kappa):
    return cg.certify(scenario.replace(protocol={"kappa": kappa})).guaranteed


def test_two_integrators():
    # guaranteed = κ/4
    assert cg.kappa_for(integrators(), 0.01) == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("name", "error"),
    [("MassSpring-v0", 1e-6), ("Chua-v0", 0.1), ("Platoon-v0", 3), ("MassSpringDisturbed-v0", 9)],
)
def test_it_is_the_largest_kappa_for_a_given_P(name, error):
    scenario = cg.load_scenario(name)
    kappa = cg.kappa_for(name, error)
    assert guaranteed_with(scenario, kappa) <= error < guaranteed_with(scenario, kappa * 1.0001)


@pytest.mark.parametrize("disturbed", [False, True])
@pytest.mark.parametrize("seed", [0, 1])
def test_it_holds_after_P_is_designed_anew(seed, disturbed):
    scenario = cg.load_scenario(with_protocol(random_case(seed, disturbed=disturbed), P=None))
    error = 5 * cg.certify(scenario).guaranteed
    assert 0.5 * error < guaranteed_with(scenario, cg.kappa_for(scenario, error)) <= error


def test_a_redesign_that_is_worse_lowers_it(monkeypatch):
    from consensus_gym.synthesis import constants

    def worse_for_large_kappa(A, B, load, **_):
        return design_gains(A, B, load=load, P=[[1.0 if load.C < 1 else 2.0]])

    design_gains = constants.design_gains
    monkeypatch.setattr(constants, "design_gains", worse_for_large_kappa)
    shake = {"kind": "constant", "amplitude": 0.01}
    scenario = cg.load_scenario(with_protocol(integrators(disturbance=shake), P=None))
    assert 0.9 < guaranteed_with(scenario, cg.kappa_for(scenario, 4.0)) <= 4.0


def test_the_disturbance_sets_a_floor():
    # W = 2, so S·V∞ = 4W/a² = 2 at κ = 0.
    table = integrators(disturbance={"kind": "constant", "amplitude": 1.0})
    assert cg.kappa_for(table, 2.001) > 0
    with pytest.raises(cg.DesignError, match=r"alone allow 2\."):
        cg.kappa_for(table, 1.999)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ("MassSpringLossy-v0", "faulty"),
        ("MassSpringSwitching-v0", "switches"),
        (integrators(protocol={"c": 0.1}), "too small"),
    ],
)
def test_no_kappa_where_no_theorem_applies(scenario, words):
    with pytest.raises(cg.DesignError, match=words):
        cg.kappa_for(scenario, 1.0)


@pytest.mark.parametrize("error", [0.0, -1.0, float("nan"), "0.1"])
def test_the_error_must_be_a_positive_number(error):
    with pytest.raises(cg.UsageError, match="The error"):
        cg.kappa_for(integrators(), error)
