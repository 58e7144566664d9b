"""The leaderboard's numbers, ranks and verdicts."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from promises.surface import RELEASE
from scipy import stats
from scipy.spatial.distance import pdist

import consensus_gym as cg
from consensus_gym.benchmark import boards, headline, tables
from consensus_gym.benchmark.boards import HOME, Benchmark, Entry, entries_of, tasks_of
from consensus_gym.benchmark.data import add_ranks, read_leaderboard, seed_groups, split, upgraded
from consensus_gym.benchmark.pages import data_tables, digest, document, html, paper_tables
from consensus_gym.evaluation.intervals import Estimate
from consensus_gym.policies.resolve import resolve
from consensus_gym.policies.shipped import PRETRAINED
from consensus_gym.reports import Report
from consensus_gym.reports.latex import latex
from consensus_gym.reports.markup import markdown
from consensus_gym.reports.report import compact_csv

PROTOCOLS = ["static", "adaptive", "static-ideal", "adaptive-ideal"]
LOSSY = "MassSpringLossy-v0"


def texts(leaderboard):
    return markdown(document(leaderboard)), Report(digest(leaderboard))


def test_rows_hold_what_evaluate_gives(leaderboard):
    (board,) = leaderboard["boards"]
    results = cg.evaluate(HOME, [*PROTOCOLS, "tuned"], episodes=4)
    costs = {name: result.episodes["cost"] for name, result in results.items()}
    best, row = min(PROTOCOLS, key=lambda name: costs[name].mean()), board["policies"]["tuned"]
    paired = stats.ttest_rel(costs["tuned"], costs[best]).confidence_interval()
    assert board["best_protocol"] == best
    assert row["cost_ratio"] == pytest.approx(costs["tuned"].mean() / costs[best].mean())
    assert [row["against_best_protocol"][end] for end in ("low", "high")] == pytest.approx(paired)


def test_the_budget_row_is_ppo_behind_that_shield(leaderboard):
    row = leaderboard["boards"][0]["policies"]["ppo+budget"]
    result = cg.evaluate(HOME, "ppo", control="shielded-budget", episodes=4)["ppo"]
    assert row["cost"]["mean"] == result.cost.mean
    assert row["time_corrected"]["mean"] == result.time_corrected.mean
    assert "| shielded-budget, credit 4 |" in texts(leaderboard)[0]


def test_the_sampled_rows_are_ours_and_never_the_baseline(leaderboard):
    (board,) = leaderboard["boards"]
    row = board["policies"]["gradient+sampled"]
    result = cg.evaluate(HOME, "gradient", control="shielded-sampled", episodes=4)["gradient"]
    assert (row["cost"]["mean"], row["bounds"]) == (result.cost.mean, result.bounds)
    assert row["tail_error"]["mean"] < row["tail_bound"]
    assert board["policies"]["sampled"]["kind"] == "sampled"
    for task in tasks_of([], 1, unseen=False):
        names = {entry.name for entry in entries_of(task, {}, None, None)[0]}
        assert ("sampled" in names) == (task.scenario.control == "direct")
        drones = task.name == "Drones-v0"  # Its gradient was trained behind the shield.
        assert ("gradient+sampled" in names) == ({"sampled", "gradient"} <= names and not drones)
        assert "hostile" in names or not drones


def test_under_loss_the_worst_case_has_a_bound_in_mean_square():
    benchmark = Benchmark([LOSSY], episodes=1, budget=2)
    entry = next(
        e for e in entries_of(benchmark.tasks[0], {}, None, None)[0] if e.name == "sampled"
    )
    row = benchmark.row(benchmark.tasks[0], entry)
    assert row["worst_case"]["bound"] is None  # The case starts so far out that it is clipped.
    proof = cg.certify(LOSSY, "sampled")
    assert row["worst_case"]["bound_if_unclipped"] == pytest.approx(proof.guaranteed_tail)
    assert re.fullmatch(r"averages below [\d.]+ \*", str(tables.proved(row)))
    assert tables.proved(row).value == proof.guaranteed


def test_a_users_policy_keeps_a_name_that_the_board_took_later():
    entries, _ = entries_of(tasks_of([HOME], 1)[0], {"sampled": "linear"}, None, None)
    kinds = {entry.name: entry.kind for entry in entries}
    assert (kinds["sampled"], kinds["sampled (2)"]) == ("yours", "sampled")


def test_proved_is_the_tasks_bound_whatever_the_search_met_and_is_marked_by_one_rule(leaderboard):
    (board,) = leaderboard["boards"]
    board["policies"]["gradient+sampled"]["worst_case"]["bound"] = 3012.0
    expected = {}
    for name, law in (("static-ideal", "static"), ("gradient+sampled", "shielded-sampled")):
        proof = cg.certify(HOME, law)
        expected[name] = f"settles below {proof.guaranteed:.3g}{' *' if proof.conditions else ''}"
    assert [text[-1] == "*" for text in expected.values()] == [False, True]
    for table in (next(tables.by_cost(board)), tables.by_worst_case(board)):
        cells = {row[0].text: str(row[table.headings.index("proved")]) for row in table.rows}
        assert cells.items() >= expected.items()
        assert table.legend[-1].startswith("* Only if")
    for text in (*texts(leaderboard), latex(paper_tables(leaderboard))):
        assert "3012" not in text
        assert "proved at most" not in text


def test_the_compact_csv_keeps_its_released_columns_in_their_places(leaderboard):
    headings = compact_csv(data_tables(leaderboard)).splitlines()[0].split(",")
    released = "policy,cost,cost low,cost high,ratio,ratio remark,within target,within target low,"
    released += "within target high,found at least,proved at most,proved at most remark,"
    released += "in the limit,best in,group,notes"
    assert headings == [*released.split(","), "only if"]


def test_no_ordinary_episode_is_worse_than_the_worst_error_found(leaderboard):
    (board,) = leaderboard["boards"]
    row = board["policies"]["ppo"]
    row["episodes"]["tail_error"][1] = 51.2
    assert tables.found(row).value == tables.worst_error(board)(row).value == 51.2
    row["worst_case"]["tail_error"] = 0.0
    add_ranks(board["policies"])
    assert row["rank_by_worst_case"] == 1
    table = tables.by_worst_case(board)
    ranks, errors = (
        [line[table.headings.index(heading)].value for line in table.groups[""]]
        for heading in ("rank", tables.FOUND)
    )
    assert 51.2 in errors
    assert ranks == sorted(ranks) == list(stats.rankdata(errors, "min"))


def test_a_papers_table_does_not_promise_of_each_run_what_is_proved_of_their_mean(leaderboard):
    assert "settles below" in latex(paper_tables(leaderboard))
    for row in leaderboard["boards"][0]["policies"].values():
        row["sense"] = "mean square"
    words = latex(paper_tables(leaderboard))
    assert "averages below" in words
    assert "settles below" not in words


def test_every_policy_gets_the_search_that_stress_gives(leaderboard):
    (board,) = leaderboard["boards"]
    assert board["search"] == {"budget": 6, "strength": 0.25}
    for name, row in board["policies"].items():
        assert (row["worst_case"] is None) == (row["kind"] == "floor"), name
    for name in ("static", "static-ideal"):
        found, worst = board["policies"][name]["worst_case"], cg.stress(HOME, name, budget=6)
        assert (found["tail_error"], found["bound"]) == (worst.tail_error, worst.bound)
    assert "a worse case may exist" in texts(leaderboard)[0]


def test_centralised_rows_say_so_and_are_not_ranked(leaderboard):
    (board,) = leaderboard["boards"]
    apart = {"central", "clairvoyant", "clairvoyant-limited"}
    assert {name for name, row in board["policies"].items() if row["centralised"]} == apart
    ranked = [row for name, row in board["policies"].items() if name not in apart]
    for key, scores in (
        ("rank_by_cost", [row["cost"]["mean"] for row in ranked]),
        ("rank_by_worst_case", [row["worst_case"]["tail_error"] for row in ranked]),
    ):
        assert [row[key] for row in ranked] == list(stats.rankdata(scores, "min"))
        assert all(board["policies"][name][key] is None for name in apart)
    for table in (*tables.by_cost(board), tables.by_worst_case(board)):
        assert "central" in [row[0].text for row in table.groups["centralised, not ranked"]]
    for table in (tables.cost_summary([board]), tables.worst_summary([board])):
        assert "central (centralised)" in table.headings


@pytest.mark.parametrize("control", [None, "direct", "shielded-budget", "residual-static"])
@pytest.mark.parametrize("preset", [HOME, "Chua-v0"])
def test_a_name_means_what_it_does_in_evaluate_and_no_baseline_is_lost(preset, control):
    task = tasks_of([preset], 1)[0]
    entries, misfits = entries_of(task, {}, None, control)
    assert not misfits
    for entry in entries:
        if entry.name in PROTOCOLS:
            meant = resolve(entry.name, task.scenario, control)
            assert replace(entry.loops[0], policy=None) == replace(meant, policy=None)
    baselines = {(e.loops[0].law.name, e.loops[0].control) for e in entries if e.kind == "protocol"}
    assert baselines == {(law, c) for law in PROTOCOLS[:2] for c in ("direct", "continuous")}


def test_only_a_covered_run_has_an_envelope(leaderboard):
    policies = leaderboard["boards"][0]["policies"]
    assert policies["static-ideal"]["trace"]
    assert not policies["ppo"]["trace"]
    for row in policies.values():
        assert bool(row["trace"]) == row["certified"]
        if row["trace"]:
            envelope = np.array(row["trace"]["envelope"], float)
            assert not np.greater(row["trace"]["squared_error"], envelope).any()


def test_an_envelope_that_starts_late_is_stored_and_drawn(leaderboard):
    task = tasks_of([HOME], 1)[0]
    task = task._replace(scenario=task.scenario.replace(input_limit=10.0))
    entry = next(e for e in entries_of(task, {}, None, None)[0] if e.name == "static-ideal")
    trace = Benchmark([HOME], budget=0, unseen=False).row(task, entry)["trace"]
    assert trace["envelope"][0] is None
    assert trace["envelope"][-1] > trace["squared_error"][-1]
    leaderboard["boards"][0]["policies"]["static-ideal"]["trace"] = trace
    assert "<img" in html(json.loads(json.dumps(leaderboard, allow_nan=False)))


@pytest.mark.parametrize(
    ("low", "high", "verdict"),
    [(-2, -1, "wins"), (1, 2, "loses"), (-2, 1, "unclear"), (None, None, "unclear")],
)
def test_a_verdict_needs_the_whole_interval(low, high, verdict):
    assert boards.compare(Estimate(-0.5, low, high))["verdict"] == verdict


def test_a_loss_and_a_passed_envelope_are_spelled_out(leaderboard):
    policies = leaderboard["boards"][0]["policies"]
    assert not any(tables.ALARM in text for text in texts(leaderboard))
    policies["gradient"] |= {"kind": "yours", "cost_ratio": 1.25}
    policies["gradient"]["against_best_protocol"]["verdict"] = "loses"
    policies["static-ideal"]["worst_case"]["exceeds_envelope"] = True
    page, screen = (" ".join(text.split()) for text in texts(leaderboard))
    assert "1.25 (loses)" in page
    assert "gradient costs 25% more than the paper's best protocol" in screen
    for text in (page, screen):
        assert f"{tables.ALARM}: on {HOME}, the worst case of static-ideal" in text


def test_the_short_report_fits_a_screen_and_ends_in_what_its_numbers_say(leaderboard):
    (board,) = leaderboard["boards"]
    rows = board["policies"]
    del rows["linear"], rows["central"]
    lines = Report(digest(leaderboard, page=Path("out/leaderboard.html"))).splitlines()
    assert len(lines) <= 16
    assert max(map(len, lines)) <= 80
    costs = {name: row["cost"]["mean"] for name, row in rows.items()}
    best = min(costs[name] for name in PROTOCOLS)
    saving = 1 - min(costs[name] for name in ("ppo", "sac", "gradient")) / best
    words = " ".join(lines)
    assert f"Learning costs {saving:.0%} less than the paper's best protocol." in words
    assert "Behind a shield it keeps the paper's bound" in words

    rows["sac"]["cost"]["mean"] = 0.1
    rows["sac"]["against_best_protocol"]["verdict"] = "unclear"
    add_ranks(rows)
    table, conclusion = digest(leaderboard)
    assert table.title == f"{HOME}: sac costs least"
    assert {"(sac)", f"({board['best_protocol']})"} <= {row[0].remark for row in table.rows}
    assert "(perhaps by chance) than the paper's best protocol" in conclusion.text
    (summary,) = digest(leaderboard | {"boards": [board, board]})
    assert (summary.headings[-1], summary.rows[0][-1].text) == ("cheapest", "sac")


def test_every_published_task_fits_a_screen():
    published = read_leaderboard(Path(__file__).parents[2] / "baselines/results/leaderboard.json")
    for board in split(published)[0]:
        alone = published | {"boards": [board]}
        lines = Report(digest(alone, page=Path("leaderboard/leaderboard.html"))).splitlines()
        assert len(lines) <= 16, board["preset"]
        assert max(map(len, lines)) <= 80, board["preset"]


@pytest.mark.parametrize(("bound", "explained"), [(1e-9, True), (1e9, False)])
def test_an_error_above_its_bound_is_explained(bound, explained):
    published = read_leaderboard(Path(__file__).parents[2] / "baselines/results/leaderboard.json")
    board = published["boards"][0]
    board["policies"]["certified"]["bounds"]["guaranteed"] = bound
    screen = " ".join(Report(digest(published | {"boards": [board]})).splitlines())
    assert ("before it has settled" in screen) == explained


def test_a_hostile_policy_stands_beside_what_is_proved_of_the_drones():
    task = cg.load_scenario("Drones-v0")
    leaderboard = Benchmark(["Drones-v0"], episodes=2, budget=0).run()
    (board,) = leaderboard["boards"]
    assert not board["not_run"]
    row = board["policies"]["hostile"]
    met, proved = row["distances"]["met"], row["distances"]["proved"]
    runs = [cg.simulate(task, "hostile", control="shielded-sampled", episode=k) for k in range(2)]
    errors = [run.x - task.formation - run.leader[:, None] for run in runs]
    assert met["largest_error"] == pytest.approx(np.abs(errors)[..., :2].max())
    gaps = [pdist(places).min() for run in runs for places in run.x[..., :2]]
    assert met["least_gap"] == pytest.approx(min(gaps))
    assert met["largest_error"] < proved["largest_error"]
    assert met["least_gap"] > proved["least_gap"] > 0
    assert board["policies"]["open-loop"]["distances"]["proved"]["least_gap"] is None
    table = headline.headline_table(board, headline.leading_rows(board))
    assert {"(hostile)", "(sampled)"} <= {line[0].remark for line in table.rows}
    assert "messages" in table.headings
    for word in ("wins", "unclear"):  # The second makes the conclusion a line longer.
        board["policies"]["gradient"]["against_best_protocol"]["verdict"] = word
        screen = Report(digest(leaderboard, page=Path("leaderboard/leaderboard.html")))
        assert "(tuned)" in screen
        assert len(screen.splitlines()) <= 16
    board["search"] = {"budget": 4, "strength": 0.25}  # which gives the table its widest columns
    for_paper = latex(paper_tables(leaderboard))
    assert r"\begin{table}" in for_paper
    assert "Behind a shield" in for_paper
    floor = board["policies"]["clairvoyant-limited"]["episodes"]["cost"]
    assert np.less(floor, board["policies"]["sampled"]["episodes"]["cost"]).all()


def test_a_bound_that_takes_more_than_the_actuator_has_is_marked():
    benchmark = Benchmark(["Convoy-v0"], episodes=1, budget=0)
    (task,), name = benchmark.tasks, "gradient+sampled"
    row = benchmark.row(
        task, next(e for e in entries_of(task, {}, None, None)[0] if e.name == name)
    )
    asked = cg.certify("Convoy-v0", "shielded-sampled").settled_input[0] / 6
    assert row["settled_ratio"] == pytest.approx(asked)
    assert tables.proved(row).mark == "*"


def test_nothing_is_proved_of_seeds_of_which_one_has_no_certificate():
    task = tasks_of([HOME], 1)[0]
    gentle = task.scenario.replace(sampled={"gain": [[-2, -2]]})
    loops = [resolve("sampled", gentle), resolve("gradient", gentle)]
    benchmark, task = Benchmark([HOME], budget=2, unseen=False), task._replace(scenario=gentle)
    alone, both = (benchmark.row(task, Entry("mine", "yours", own)) for own in (loops[:1], loops))
    assert alone["worst_case"]["tail_error"] == both["worst_case"]["tail_error"]
    assert alone["worst_case"]["bound"] is not None
    assert tables.proved(both).text == "nothing"


def test_a_pipe_gets_whole_names(leaderboard):
    (board,) = leaderboard["boards"]
    names = [task.change or task.scenario.name for task in tasks_of(cg.preset_names(), 1)]
    leaderboard["boards"] = [board | {"preset": name} for name in names]
    assert all(name in texts(leaderboard)[1] for name in names)


def test_a_leaderboard_of_format_1_is_ranked_and_a_later_one_refused():
    old = json.loads((RELEASE / "leaderboard.json").read_text(encoding="utf-8"))
    (board,) = upgraded(old)["boards"]
    assert board["policies"]["clairvoyant"]["rank_by_cost"] is None
    assert board["policies"][board["best_protocol"]]["rank_by_cost"] == 1
    with pytest.raises(cg.UsageError, match="format 4"):
        html(old | {"format": 4})


def test_unseen_tasks_reach_600_agents_and_break_the_stated_bounds():
    tasks = tasks_of([HOME], 100)[1:]
    assert {task.scenario.agents: task.episodes for task in tasks} == {6: 100, 60: 20, 600: 5}
    beyond = [task.scenario for task in tasks if task.scenario.protocol.e is not None]
    assert len(beyond) == 2
    assert all("understated" in cg.certify(scenario).problems[0] for scenario in beyond)


def test_every_training_seed_is_reported(tmp_path):
    (tmp_path / LOSSY).mkdir()
    for seed in (10, 2):
        shutil.copy(PRETRAINED / LOSSY / "ppo.npz", tmp_path / LOSSY / f"ppo-seed{seed}.npz")
    data = Benchmark([LOSSY], episodes=2, budget=0, runs=tmp_path).run()
    policies = data["boards"][0]["policies"]
    assert seed_groups(data["boards"][0]) == {"ppo": ["ppo seed 2", "ppo seed 10"]}
    assert policies["ppo seed 2"]["cost"] == policies["ppo"]["cost"]
    assert policies["ppo"]["training"]["curve"]["steps"]
    assert "| ppo seed 10 |" in markdown(document(data))


def test_a_failure_costs_only_its_own_row():
    def source(task, name, measure):
        if name in ("static", "clairvoyant-limited"):
            raise cg.SimulationError("No luck.")
        return measure()

    own = {"broken": lambda seen: 1 / 0}
    (board,) = Benchmark([LOSSY], own, episodes=1, budget=0).run(source=source)["boards"]
    assert set(board["not_run"]) == {"static", "broken", "clairvoyant-limited"}
    assert "ZeroDivisionError" in board["not_run"]["broken"]
    assert {"adaptive", "ppo", "clairvoyant"} <= set(board["policies"])
    assert board["note_codes"][0]["code"] == "baseline-failed"


def test_an_interrupted_search_is_never_published(monkeypatch):
    monkeypatch.setattr(
        boards, "stress", lambda *a, **k: replace(cg.stress(*a, **k), interrupted=True)
    )
    with pytest.raises(KeyboardInterrupt):
        Benchmark([LOSSY], episodes=1).run()
