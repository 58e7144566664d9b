"""Measure the library beside its peers, in one run, and print a Markdown table.

pip install ".[bench]"
python scripts/benchmark_speed [--only single vector ...] [--graph FILE] [--release FOLDER]
python scripts/benchmark_speed --release FOLDER --compare
"""

import argparse
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import controllers
import pure
import release
import rows
from timing import CannotMeasureError, keep_to_one_core

ALONE = (
    *(rows.single, rows.pettingzoo, rows.vector, rows.sampled_shield, rows.knowledge),
    *(pure.jax_front, rows.simulate, controllers.shields, controllers.laws, rows.ppo, rows.threads),
    *(rows.startup, rows.large, rows.million, rows.large_knowledge),
)
AGAINST_RELEASE = (release.first_evaluate, release.learned, release.stiff)
COMPARISON = (release.main_rows, release.first_evaluate, release.first_script)
ON_ALL_CORES = (rows.threads, release.first_evaluate, release.first_script)
BY_NAME = {function.__name__: function for function in (*ALONE, *AGAINST_RELEASE, *COMPARISON)}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--only", nargs="*", choices=BY_NAME, help="take these measurements alone")
parser.add_argument("--graph", help="also certify and simulate Example 1 on this graph file")
parser.add_argument("--release", type=Path, help="a checkout of an earlier release, as a peer")
parser.add_argument("--compare", action="store_true", help="set the main rows beside that release")
arguments = parser.parse_args()
if arguments.compare and arguments.release is None:
    parser.error("--compare needs --release.")
if arguments.release and not (arguments.release / "consensus_gym").is_dir():
    parser.error(f"{arguments.release} has no folder consensus_gym.")

chosen = COMPARISON if arguments.compare else (*ALONE, *AGAINST_RELEASE)
if arguments.only is not None:
    chosen = [BY_NAME[name] for name in arguments.only]
measurements = [(f, f if f in ALONE else partial(f, arguments.release)) for f in chosen]
if arguments.graph:
    measurements.append((rows.own_graph, partial(rows.own_graph, arguments.graph)))

print("| work | consensus-gym | peer | its figure | times faster |\n|---|---|---|---|---|")
# What stands outside the table comes last, and on standard error.
remarks, failed, start = [], False, time.perf_counter()
for function, measure in measurements:
    if not keep_to_one_core(function not in ON_ALL_CORES) and not remarks:
        remarks.append("This system cannot keep a process to one core, so JAX may use several.")
    try:
        for row in measure():
            ratio = "" if row.ratio is None else f"{row.ratio:.3g}"
            print(f"| {row.work} | {row.ours} | {row.peer} | {row.theirs} | {ratio} |", flush=True)
            if function in COMPARISON and row.ratio < 1 / 1.1:
                remarks.append(f"Over 10% slower than the release: {row.work}.")
                failed = True
    except (ImportError, CannotMeasureError, subprocess.CalledProcessError) as error:
        why = "its process failed" if isinstance(error, subprocess.CalledProcessError) else error
        remarks.append(f"Left out {function.__name__}: {why}.")
        failed |= function in COMPARISON
print(*remarks, f"It took {time.perf_counter() - start:.0f} s.", sep="\n", file=sys.stderr)
sys.exit(failed)
