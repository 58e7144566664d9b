"""The leaderboard's numbers, ranks and verdicts."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from promises.surface import RELEASE
from scipy import stats

import consensus_gym as cg
from consensus_gym.benchmark import boards, tables
from consensus_gym.benchmark.boards import HOME, Benchmark, Entry, entries_of, tasks_of
from consensus_gym.benchmark.data import add_ranks, seed_groups, upgraded
from consensus_gym.benchmark.pages import digest, document, html, paper_tables
from consensus_gym.evaluation.intervals import Estimate
from consensus_gym.policies.resolve import resolve
from consensus_gym.policies.shipped import PRETRAINED
from consensus_gym.reports import Report
from consensus_gym.reports.latex import latex
from consensus_gym.reports.markup import markdown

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
        assert ("gradient+sampled" in names) == ({"sampled", "gradient"} <= names)


def test_under_loss_the_worst_case_has_a_bound_in_mean_square():
    benchmark = Benchmark([LOSSY], episodes=1, budget=2)
    entry = next(
        e for e in entries_of(benchmark.tasks[0], {}, None, None)[0] if e.name == "sampled"
    )
    row = benchmark.row(benchmark.tasks[0], entry)
    assert row["worst_case"]["bound"] is None  # The case starts so far out that it is clipped.
    proved = tables.proved(row)
    assert proved.value == pytest.approx(cg.certify(LOSSY, "sampled").guaranteed_tail)
    assert proved.remark == "in mean square, if never clipped"
    assert tables.limit(row).remark == "in mean square"


def test_a_users_policy_keeps_a_name_that_the_board_took_later():
    entries, _ = entries_of(tasks_of([HOME], 1)[0], {"sampled": "linear"}, None, None)
    kinds = {entry.name: entry.kind for entry in entries}
    assert (kinds["sampled"], kinds["sampled (2)"]) == ("yours", "sampled")


def test_a_number_never_stands_without_what_it_takes(leaderboard):
    row = leaderboard["boards"][0]["policies"]["certified"]
    row |= {"kind": "yours", "sense": "mean square", "peak_ratio": 10.2, "cost_ratio": 0.98}
    row["against_best_protocol"]["verdict"] = "wins"
    row["worst_case"] |= {"sense": "mean square", "bound": 3012.0}
    for text in (*texts(leaderboard), html(leaderboard), latex(paper_tables(leaderboard))):
        words = " ".join(re.sub(r"</?small>|\\+scriptsize|\$\\times\$|×", " ", text).split())
        for expected in ("3012 in mean square", "2.22 in mean square", "0.980 at 10 action limit"):
            assert expected in words
    table = tables.by_worst_case(leaderboard["boards"][0])
    line = next(line for line in table.rows if line[0].text == "certified")
    assert not line[table.headings.index("found ÷ proved")].text


def test_every_policy_gets_the_search_that_stress_gives(leaderboard):
    (board,) = leaderboard["boards"]
    assert board["search"] == {"budget": 6, "strength": 0.25}
    for name, row in board["policies"].items():
        assert (row["worst_case"] is None) == (row["kind"] == "floor"), name
    for name in ("static", "static-ideal"):
        found, worst = board["policies"][name]["worst_case"], cg.stress(HOME, name, budget=6)
        assert (found["tail_error"], found["bound"]) == (worst.tail_error, worst.bound)
    assert all("a worse case may exist" in " ".join(t.split()) for t in texts(leaderboard))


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
    for text in texts(leaderboard):
        assert "1.25 (loses)" in text
        assert f"{tables.ALARM}: on {HOME}, the worst case of static-ideal" in text


def test_the_short_table_shows_the_winners_and_names_what_it_leaves_out(leaderboard):
    (board,) = leaderboard["boards"]
    rows = board["policies"]
    rows["sac"]["cost"]["mean"], rows["open-loop"]["worst_case"]["tail_error"] = 0.1, 1e-9
    del rows["linear"], rows["central"]
    add_ranks(rows)
    (table,) = digest(leaderboard)
    kept = {row[0].text for row in table.rows}
    left = table.caption.partition("Only in --details: ")[2].removesuffix(".").split(", ")
    assert kept >= {"sac", "open-loop", board["best_protocol"]}
    assert set(left) == {"floors", *(n for n in rows if n not in kept and "clairvoyant" not in n)}
    assert len(Report([table]).splitlines()) <= 16
    (summary,) = digest(leaderboard | {"boards": [board, board]})
    assert (summary.headings[-1], summary.rows[0][-1].text) == ("cheapest", "sac")


def test_a_limit_says_if_it_takes_more_than_the_actuator_has():
    benchmark = Benchmark(["Convoy-v0"], episodes=1, budget=0)
    (task,), name = benchmark.tasks, "gradient+sampled"
    row = benchmark.row(
        task, next(e for e in entries_of(task, {}, None, None)[0] if e.name == name)
    )
    asked = cg.certify("Convoy-v0", "shielded-sampled").settled_input[0] / 6
    assert row["settled_ratio"] == pytest.approx(asked)
    assert "may need 1.25×" in tables.limit_and_input(row | {"settled_ratio": 1.25}).remark
    assert "may need" not in tables.limit_and_input(row | {"settled_ratio": 1.0}).remark


def test_nothing_is_proved_of_seeds_of_which_one_has_no_certificate():
    task = tasks_of([HOME], 1)[0]
    gentle = task.scenario.replace(sampled={"gain": [[-2, -2]]})
    loops = [resolve("sampled", gentle), resolve("gradient", gentle)]
    benchmark, task = Benchmark([HOME], budget=2, unseen=False), task._replace(scenario=gentle)
    alone, both = (benchmark.row(task, Entry("mine", "yours", own)) for own in (loops[:1], loops))
    assert alone["worst_case"]["tail_error"] == both["worst_case"]["tail_error"]
    assert alone["worst_case"]["bound"] is not None
    assert tables.proved(both).text == "none"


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
    assert "static failed, and might have been the best protocol." in board["notes"]


def test_an_interrupted_search_is_never_published(monkeypatch):
    monkeypatch.setattr(
        boards, "stress", lambda *a, **k: replace(cg.stress(*a, **k), interrupted=True)
    )
    with pytest.raises(KeyboardInterrupt):
        Benchmark([LOSSY], episodes=1).run()
