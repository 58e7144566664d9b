"""Remake the leaderboard and every figure quoted from it:  python baselines/leaderboard.py

A Markdown page quotes a table by holding the lines <!-- NAME --> and <!-- /NAME -->, for a NAME
in `tables`. With --pages-only, the pages are drawn again from the stored leaderboard.json.
"""

import argparse
import json
import re
import time
from pathlib import Path

from consensus_gym.benchmark.boards import run_benchmark
from consensus_gym.benchmark.pages import write_pages
from consensus_gym.benchmark.text import seed_groups, split, summary
from consensus_gym.cli.common import progress
from consensus_gym.evaluation.table import figure, share
from consensus_gym.files import write_text

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "baselines" / "results"
FILES = [RESULTS / f"leaderboard.{suffix}" for suffix in ("json", "md", "html")]


def seeds(board):
    rows = board["policies"]
    lines = ["| learner | cost of each training seed | mean | ratio | least share within target |"]
    lines.append("| --- | --- | --- | --- | --- |")
    for learner, names in seed_groups(board).items():
        costs = [rows[name]["cost"]["mean"] for name in names]
        mean = sum(costs) / len(costs)
        ratio = mean / rows[board["best_protocol"]]["cost"]["mean"]
        within = share(min(rows[name]["within_target"] for name in names))
        cells = [learner, ", ".join(map(figure, costs)), figure(mean), figure(ratio), within]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def tables(leaderboard):
    presets, unseen = split(leaderboard)
    return {
        "leaderboard-headline": summary(presets[:1]),
        "leaderboard-presets": summary(presets),
        "leaderboard-seeds": seeds(presets[0]),
        "leaderboard-unseen": summary(unseen),
    }


def quote(page, blocks):
    old = text = page.read_text(encoding="utf-8")
    for name, table in blocks.items():
        marked = rf"(<!-- {name} -->).*?(<!-- /{name} -->)"
        text = re.sub(marked, lambda m, t=table: f"{m[1]}\n\n{t}\n\n{m[2]}", text, flags=re.S)
    if text != old:
        write_text(page, text)
        print(f"Updated {page.relative_to(ROOT)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pages-only", action="store_true")
    if parser.parse_args().pages_only:
        leaderboard = json.loads(FILES[0].read_text(encoding="utf-8"))
    else:
        with progress("Benchmark") as report:
            runs = RESULTS if any(RESULTS.glob("*/*-seed*.npz")) else None
            leaderboard = run_benchmark(runs=runs, progress=report)
    write_pages(leaderboard, *FILES)
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))):
        quote(page, tables(leaderboard))
    print(f"Wrote the leaderboard in {time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
