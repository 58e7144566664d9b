import re
import tomllib
from pathlib import Path

import pytest

import consensus_gym as cg

PRESETS = sorted(path.stem for path in (Path(cg.__file__).parent / "presets").glob("*.toml"))


def test_the_bounds_of_two_integrators(cli):
    # guaranteed = S·Nκ/(4a) and D1 = 2·λ_max(P)·Nκ/(αλ), with α = 2.
    data, text = cli("certify pair.toml --json").data, cli("certify pair.toml --details")
    assert (data["format"], data["scenario"], data["valid"]) == (1, "pair", True)
    assert data["K"] == [[-1.0]]
    assert (data["guaranteed"], data["paper"]["D1"]) == pytest.approx((0.125, 0.5))
    assert text.row("K") == "[[-1]]"
    assert text.row("guaranteed") == "‖err‖² settles below 0.125"
    assert text.row("the paper's D1").split()[0] == "0.5"


@pytest.mark.parametrize(
    "arguments",
    [
        *PRESETS,
        "Chua-v0 --protocol shielded-budget",
        "Spacecraft-v0 --held",
        "Convoy-v0 --held",
        "MassSpringLossy-v0 --protocol shielded-sampled",
        "Platoon-v0 --policy sampled",
        "MassSpring-v0 --policy gradient",
        "Platoon-v0 --error 0.1",
    ],
)
def test_the_default_view_gives_the_verdict_first_and_fits_a_screen(cli, arguments):
    text = cli(f"certify {arguments}")
    lines = text.out.splitlines()
    assert text.status == 0
    assert re.match(r"Stable: (yes|no|not known)\b", lines[0])
    assert len(lines) <= 16
    assert max(map(len, lines)) <= 80
    assert not re.search(r"\bD\d|Lyapunov|‖|in the limit|attained|held", text.out)


def test_a_stated_gain_is_the_one_that_is_reported(cli):
    # The difference is multiplied by 1 − 2·3·dt = −2 in each step.
    Path("mine.toml").write_text(Path("pair.toml").read_text() + "[sampled]\ngain = [[-3.0]]\n")
    text, data = cli("certify mine.toml"), cli("certify mine.toml --json").data
    assert text.out.startswith("Stable: no.")
    assert "--policy static" in text.out
    assert (data["protocol"], data["stable"]) == ("static", True)
    assert (data["sampled"]["K"], data["sampled"]["stable"]) == ([[-3.0]], False)
    assert cli("certify mine.toml --protocol static").out.startswith("Stable: yes.")


def test_policy_takes_names_and_files_like_the_other_commands(cli):
    by_protocol = cli("certify pair.toml --protocol adaptive --json").data
    assert cli("certify pair.toml --policy mine=adaptive --json").data == by_protocol
    assert cli("certify MassSpring-v0 --policy certified --json").data["protocol"] == (
        "shielded-budget"
    )
    bare = cli("certify MassSpring-v0 --policy gradient --json").data
    assert (bare["valid"], bare["stable"]) == (False, None)
    assert "Keep one" in cli("certify pair.toml --policy static --protocol static").message


def test_what_was_done_to_the_graph_is_shown(cli):
    looped = Path("pair.toml").read_text().replace('"right"]', '"right"], ["right", "right"]')
    Path("looped.toml").write_text(looped)
    assert "self-loop" in cli("certify looped.toml --details").out.split("Graph: ", 1)[1].lower()


def test_a_set_whose_condition_fails_has_no_number(cli):
    text = cli("certify MassSpring-v0 --protocol adaptive --details")
    assert "the adaptive gains" in text.row("the paper's D2")
    assert text.row("the paper's D3").startswith("none")
    assert "needs ϱ < α" in text.row("the paper's D3")


def test_a_failed_assumption_is_named_and_nothing_is_guaranteed(cli):
    Path("weak.toml").write_text(Path("pair.toml").read_text() + "c = 0.1\n")
    text, data = cli("certify weak.toml"), cli("certify weak.toml --json").data
    assert "c = 0.1 is too small" in text.out
    assert "No bound" in text.out
    assert "not a guarantee" in cli("certify weak.toml --details").row("target")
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
