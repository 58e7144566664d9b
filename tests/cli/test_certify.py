import re
import tomllib
from pathlib import Path

import pytest

import consensus_gym as cg


def test_the_bounds_of_two_integrators(cli):
    # guaranteed = S·Nκ/(4a) and D1 = 2·λ_max(P)·Nκ/(αλ), with α = 2.
    data, text = cli("certify pair.toml --json").data, cli("certify pair.toml --details")
    assert (data["format"], data["scenario"], data["valid"]) == (1, "pair", True)
    assert data["K"] == [[-1.0]]
    assert (data["guaranteed"], data["paper"]["D1"]) == pytest.approx((0.125, 0.5))
    assert text.row("K") == "[[-1]]"
    assert text.row("guaranteed").startswith("‖err‖² ≤ 0.125 in the limit")
    assert text.row("the paper's D1").split()[0] == "0.5"


@pytest.mark.parametrize(
    "arguments",
    [
        "MassSpringLeader-v0",
        "Chua-v0 --protocol shielded-budget",
        "Spacecraft-v0 --held",
        "Convoy-v0 --held",
        "MassSpringLossy-v0 --protocol shielded-sampled",
        "Platoon-v0 --protocol sampled",
    ],
)
def test_the_default_view_is_short_and_says_what_a_limit_takes(cli, arguments):
    text = cli(f"certify {arguments}")
    assert len(text.out.splitlines()) <= 16
    assert not re.search(r"\bD\d|Lyapunov", text.out)
    if "nothing" not in text.row("guaranteed"):
        assert all(text.row(name) for name in ("time", "input", "sampling", "assumes"))


def test_what_was_done_to_the_graph_is_shown(cli):
    looped = Path("pair.toml").read_text().replace('"right"]', '"right"], ["right", "right"]')
    Path("looped.toml").write_text(looped)
    assert "self-loop" in cli("certify looped.toml").out.split("Graph: ", 1)[1].lower()


def test_a_set_whose_condition_fails_has_no_number(cli):
    text = cli("certify MassSpring-v0 --protocol adaptive --details")
    assert "the adaptive gains" in text.row("the paper's D2")
    assert text.row("the paper's D3").startswith("none")
    assert "needs ϱ < α" in text.row("the paper's D3")


def test_a_failed_assumption_is_named_and_nothing_is_guaranteed(cli):
    Path("weak.toml").write_text(Path("pair.toml").read_text() + "c = 0.1\n")
    text, data = cli("certify weak.toml"), cli("certify weak.toml --json").data
    assert "c = 0.1 is too small" in text.out
    assert "not a guarantee" in text.row("target")
    assert text.row("guaranteed").startswith("nothing")
    assert "D1" not in text.out
    assert (data["valid"], data["guaranteed"], data["paper"]) == (False, None, {})


def test_error_gives_the_kappa_of_the_closed_form(cli):
    data = cli("certify pair.toml --error 0.01 --protocol shielded --json").data
    assert data["kappa"] == pytest.approx(0.04)
    assert 0.00999 < data["guaranteed"] <= 0.01


def test_the_printed_line_keeps_the_guarantee_when_p_is_designed_again(cli):
    scenario = cg.load_scenario("MassSpringDisturbed-v0").replace(protocol={"gain_limit": 5.0})
    cg.save_scenario(scenario, "designed.toml")
    line = cli("certify designed.toml --error 7").out.splitlines()[-1]
    assert 6 < cg.certify(scenario.replace(protocol=tomllib.loads(line))).guaranteed <= 7


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("MassSpringSwitching-v0", "The graph switches"),
        ("MassSpringDisturbed-v0", "disturbances alone"),
        ("pair.toml --protocol adaptive", "for the static protocol"),
        ("pair.toml --protocol static-printed", "for the static protocol"),
    ],
)
def test_no_kappa_is_offered_without_a_proof(cli, arguments, cause):
    assert cause in cli(f"certify {arguments} --error 0.001").message


def test_held_error_gives_a_line_that_keeps_the_guarantee(cli):
    Path("pushed.toml").write_text(Path("pair.toml").read_text() + "d = 1.0\n")
    before = cli("certify pushed.toml --held --json").data
    assert (before["held"], before["dt"], before["d"], before["e"]) == (True, 0.5, [1, 1], [0, 0])
    line = cli("certify pushed.toml --held --error 0.2").out.splitlines()[-1]
    shorter = cg.load_scenario("pushed.toml").replace(**tomllib.loads(line))
    assert 0.19 < cg.certify(shorter, held=True).guaranteed <= 0.2 < before["guaranteed"]


def test_a_notebook_shows_the_bound_and_takes_names_as_text():
    certificate = cg.certify(cg.load_scenario("MassSpring-v0").replace(name="<b>mine"))
    assert "&lt;b&gt;mine" in certificate._repr_html_()
    for view in (certificate._repr_html_(), str(certificate), repr(certificate)):
        assert "2.22" in view
