"""Remake the published leaderboard, and every table quoted from it.

    python baselines/leaderboard.py                    # every preset
    python baselines/leaderboard.py Chua-v0 --resume   # one, and only its new or changed rows
    python baselines/leaderboard.py --page site/leaderboard.html

Several processes may run at once, each with presets of its own. Each row is kept as soon as it is
measured, so a last run with --resume measures only what the others left.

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

from filelock import FileLock

import consensus_gym as cg
from consensus_gym.benchmark import tables
from consensus_gym.benchmark.boards import Benchmark, seed_files
from consensus_gym.benchmark.data import (
    cost_of,
    read_leaderboard,
    seed_groups,
    split,
    task_name,
)
from consensus_gym.benchmark.pages import html, write_data
from consensus_gym.evaluation.case import fingerprint
from consensus_gym.files import write_text
from consensus_gym.policies.shipped import PRETRAINED
from consensus_gym.reports import Cell, Table, number_cell, share, three_digits
from consensus_gym.reports.markup import markdown_table

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "baselines" / "results"
DATA, ROWS = RESULTS / "leaderboard.json", ROOT / "runs" / "leaderboard"
PRESETS = sorted(cg.preset_names(), key=lambda name: "MassSpring" not in name)
EPISODES = 100
# The episodes of each policy's search. An episode of Chua-v0 is stiff, and so costly.
BUDGETS = dict.fromkeys(PRESETS, 200) | {"MassSpring-v0": 1000, "Chua-v0": 100}
# The README's table: a task, and its rows in words for someone who has not met their names.
README_TASK = "Drones-v0"
README_ROWS = {
    "tuned": "The paper's static, tuned",
    "sampled": "The shield's own protocol",
    "gradient": "Learned, behind the shield",
    "hostile": "Hostile, behind the shield",
}


def cached_row(benchmark, resume, task, name, measure):
    """Measure a row and keep it, under a digest of its task, its search and its policy's files."""
    preset = task.scenario.name
    files = {path.stem: path for path in PRETRAINED.glob(f"{preset}/*")}
    files |= {"sampled": PRETRAINED / "sampled.json"} | dict(seed_files(RESULTS, preset))
    asked = (cg.__version__, fingerprint(task.scenario), task.change, task.episodes, name)
    content = repr((asked, benchmark.search(task))).encode()
    content += b"".join(files[part].read_bytes() for part in name.split("+") if part in files)
    path = ROWS / preset / f"{hashlib.sha256(content).hexdigest():.16}.json"
    if not (resume and path.exists()):
        start = time.process_time()
        write_data(measure(), path)
        print(f"{task.change or preset}, {name}: {time.process_time() - start:.1f} s", flush=True)
    return json.loads(path.read_text(encoding="utf-8"))


def in_turn():
    """A lock on the stored leaderboard and the pages, which other processes change too."""
    ROWS.mkdir(parents=True, exist_ok=True)
    return FileLock(ROWS / "lock")


def remake(preset, resume):
    """Put a preset's new boards in place of its stored ones."""
    runs = RESULTS if seed_files(RESULTS, preset) else None
    benchmark = Benchmark([preset], episodes=EPISODES, budget=BUDGETS[preset], runs=runs)
    leaderboard = benchmark.run(source=partial(cached_row, benchmark, resume))
    for board in leaderboard["boards"]:
        for name, why in board["not_run"].items():
            print(f"{task_name(board)}, {name} DID NOT RUN. {why}")
        for name, row in board["policies"].items():
            if board["search"] and row["rank_by_cost"] and not row["worst_case"]:
                print(f"{preset}, {name} WAS NOT SEARCHED. {row['notes'][-1]}")
    with in_turn():
        old = read_leaderboard(DATA)["boards"] if DATA.exists() else []
        boards = [*(board for board in old if board["preset"] != preset), *leaderboard["boards"]]
        boards.sort(key=lambda board: (bool(board["change"]), PRESETS.index(board["preset"])))
        write_data(leaderboard | {"boards": boards}, DATA)


def readme_table(board):
    """Does learning beat the protocols, and does the guarantee hold? No cell has a remark."""
    best = board["best_protocol"]
    labels = {best: f"The paper's best protocol, {best}", **README_ROWS}
    columns = {
        "cost": lambda row: number_cell(cost_of(row)),
        "messages sent": tables.MESSAGES["messages"],
        "largest error met (m)": tables.DISTANCES["error met"],
        "proved at most": tables.DISTANCES["error proved"],
        "least gap met (m)": tables.DISTANCES["gap met"],
        "proved at least": tables.DISTANCES["gap proved"],
    }
    lines = [
        [Cell(label), *(cell(board["policies"][name]) for cell in columns.values())]
        for name, label in labels.items()
    ]
    if any(cell.mark for line in lines for cell in line):
        raise SystemExit(
            f"A bound on {README_TASK} has conditions, which the README must not hide."
        )
    return Table("", ["controller", *columns], {"": lines})


def seeds_table(boards):
    lines = []
    for board in boards:
        for learner, names in seed_groups(board).items():
            rows = [board["policies"][name] for name in names]
            if len(rows) > 1:
                costs = ", ".join(three_digits(cost_of(row)) for row in rows)
                ratio = number_cell(sum(row["cost_ratio"] for row in rows) / len(rows))
                least = min(row["within_target"] for row in rows)
                words = map(Cell, (board["preset"], learner, costs))
                lines.append([*words, ratio, Cell(share(least), least)])
    headings = ["task", "learner", "cost of each seed", "mean ratio", "least within target"]
    return Table("", headings, {"": lines})


def quoted_tables(leaderboard):
    presets, _ = split(leaderboard)
    quoted = {
        "leaderboard-presets": tables.cost_summary(presets),
        "leaderboard-seeds": seeds_table(presets),
    }
    for board in presets:
        if board["preset"] == README_TASK:
            quoted["leaderboard-readme"] = readme_table(board)
    return quoted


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
        write_text(options.page, html(read_leaderboard(DATA)))
        return
    for preset in () if options.pages_only else options.presets:
        remake(preset, options.resume)
    with in_turn():
        quoted = quoted_tables(read_leaderboard(DATA))
        for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))):
            quote(page, quoted)
    print(f"Done in {time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
