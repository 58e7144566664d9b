"""Remake the published leaderboard, and every table quoted from it.

    python baselines/leaderboard.py                    # every preset
    python baselines/leaderboard.py Chua-v0 --resume   # one, and only its new or changed rows
    python baselines/leaderboard.py --page site/leaderboard.html

A Markdown page quotes a table by holding the lines <!-- NAME --> and <!-- /NAME -->, for a NAME
in `quoted_tables`.
"""

import argparse
import hashlib
import json
import re
import time
from functools import partial
from pathlib import Path

import consensus_gym as cg
from consensus_gym.benchmark import cells, tables
from consensus_gym.benchmark.blocks import Cell, Table
from consensus_gym.benchmark.boards import Benchmark
from consensus_gym.benchmark.entries import PPO_WITH_BUDGET, seed_files
from consensus_gym.benchmark.pages import html, write_data
from consensus_gym.benchmark.stored import cost_of, current, seed_groups, split
from consensus_gym.benchmark.text import markdown_table
from consensus_gym.evaluation.table import share, three_digits
from consensus_gym.files import write_text
from consensus_gym.policies.shipped import PRETRAINED

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "baselines" / "results"
DATA, ROWS = RESULTS / "leaderboard.json", ROOT / "runs" / "leaderboard"
PRESETS = sorted(cg.preset_names(), key=lambda name: "MassSpring" not in name)
# The episodes of each policy's search. An episode of Chua-v0 is stiff, and so costly.
BUDGETS = dict.fromkeys(PRESETS, 200) | {"MassSpring-v0": 1000, "Chua-v0": 100}


def kept_row(benchmark, resume, task, name, measure):
    """Measure a row and keep it, under a digest of its task, its search and its policy's file."""
    preset = task.scenario.name
    files = {path.stem: path for path in (PRETRAINED / preset).iterdir()}
    files |= {PPO_WITH_BUDGET: files.get("ppo")} | dict(seed_files(RESULTS, preset))
    asked = (task.change, task.episodes, name, benchmark.conditions.search(task))
    content = files[name].read_bytes() if name in files else b""
    path = ROWS / preset / f"{hashlib.sha256(repr(asked).encode() + content).hexdigest():.16}.json"
    if not (resume and path.exists()):
        start = time.process_time()
        write_data(measure(), path)
        print(f"{task.change or preset}, {name}: {time.process_time() - start:.1f} s", flush=True)
    return json.loads(path.read_text(encoding="utf-8"))


def remake(preset, resume):
    """Put a preset's new boards in place of its stored ones."""
    runs = RESULTS if seed_files(RESULTS, preset) else None
    benchmark = Benchmark([preset], budget=BUDGETS[preset], runs=runs)
    leaderboard = benchmark.run(source=partial(kept_row, benchmark, resume))
    for board in leaderboard["boards"]:
        for name, why in board["not_run"].items():
            print(f"{tables.task_name(board)}, {name} DID NOT RUN. {why}")
    others = [board for board in stored()["boards"] if board["preset"] != preset]
    boards = [*others, *leaderboard["boards"]]
    boards.sort(key=lambda board: (bool(board["change"]), PRESETS.index(board["preset"])))
    write_data(leaderboard | {"boards": boards}, DATA)


def stored():
    return (
        current(json.loads(DATA.read_text(encoding="utf-8"))) if DATA.exists() else {"boards": []}
    )


def readme_table(boards):
    """Does learning beat the protocol, and what is guaranteed?"""

    def ratio(row):
        if row is None:
            return Cell("–")
        loses = ", loses" * (cells.verdict(row) == "loses")
        # Two decimals would show a narrow win or loss as a tie.
        places = 3 if round(row["cost_ratio"], 2) == 1 else 2
        return Cell(f"{row['cost_ratio']:.{places}f}{loses}", row["cost_ratio"])

    lines = []
    for board in boards:
        rows = board["policies"]
        certified = rows["certified"] if rows.get("certified", {}).get("certified") else None
        ratios = map(ratio, (rows["tuned"], rows.get("gradient", rows["ppo"]), certified))
        bound = cells.guarantee(certified) if certified else Cell("–")
        lines.append([Cell(board["preset"]), *ratios, bound])
    headings = ["task", "tuned", "learned", "learned and certified", "guaranteed error"]
    return Table("", headings, {"": lines})


def seeds_table(boards):
    lines = []
    for board in boards:
        for learner, names in seed_groups(board).items():
            rows = [board["policies"][name] for name in names]
            if len(rows) > 1:
                costs = ", ".join(three_digits(cost_of(row)) for row in rows)
                ratio = cells.number(sum(row["cost_ratio"] for row in rows) / len(rows))
                least = min(row["within_target"] for row in rows)
                words = map(Cell, (board["preset"], learner, costs))
                lines.append([*words, ratio, Cell(share(least), least)])
    headings = ["task", "learner", "cost of each seed", "mean ratio", "least within target"]
    return Table("", headings, {"": lines})


def quoted_tables(leaderboard):
    presets, unseen = split(leaderboard)
    searched = [board for board in presets if board["search"]]
    detail = ("cost", "Δ best protocol", "Δ tuned", "tail error", "within target", "sees")
    return {
        "leaderboard-readme": readme_table(presets),
        "leaderboard-presets": tables.cost_summary(presets),
        "leaderboard-worst": tables.worst_summary(searched),
        "leaderboard-home-cost": tables.by_cost(presets[0]).without(*detail),
        "leaderboard-home-worst": tables.by_worst_case(searched[0]).without("control"),
        "leaderboard-seeds": seeds_table(presets),
        "leaderboard-unseen": tables.cost_summary(unseen),
    }


def quote(page, quoted):
    old = text = page.read_text(encoding="utf-8")
    for name, table in quoted.items():
        marked = rf"(<!-- {name} -->).*?(<!-- /{name} -->)"
        drawn = markdown_table(table, links=False)
        text = re.sub(marked, lambda m, t=drawn: f"{m[1]}\n\n{t}\n\n{m[2]}", text, flags=re.S)
    if text != old:
        write_text(page, text)
        print(f"Updated {page.relative_to(ROOT)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("presets", nargs="*", metavar="PRESET", default=PRESETS)
    parser.add_argument(
        "--resume",
        action="store_true",
        help="keep the rows of earlier runs, if the code is as then",
    )
    parser.add_argument("--pages-only", action="store_true", help="only quote the stored tables")
    parser.add_argument("--page", type=Path, metavar="FILE", help="only draw them as an HTML page")
    options = parser.parse_args()
    if unknown := set(options.presets) - set(PRESETS):
        parser.error(f"no preset {unknown.pop()}; choose from {', '.join(PRESETS)}")
    if options.page:
        write_text(options.page, html(stored()))
        return
    for preset in () if options.pages_only else options.presets:
        remake(preset, options.resume)
    quoted = quoted_tables(stored())
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))):
        quote(page, quoted)
    print(f"Done in {time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
