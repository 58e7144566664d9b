"""Measure the library beside its peers, in one run, and print a Markdown table. Linux only.

pip install ".[bench]"
python scripts/benchmark_speed [--only single vector ...] [--graph FILE]
"""

import argparse
import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import controllers
import pure
import rows

MEASUREMENTS = {
    function.__name__: function
    for function in (
        *(rows.single, rows.pettingzoo, rows.vector, pure.jax_front, rows.simulate),
        *(controllers.shields, controllers.laws, rows.ppo, rows.threads, rows.startup, rows.large),
    )
}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--only", nargs="*", choices=MEASUREMENTS, default=MEASUREMENTS)
parser.add_argument("--graph", help="also certify and simulate Example 1 on this graph file")
arguments = parser.parse_args()

cores = os.sched_getaffinity(0)
measurements = [MEASUREMENTS[name]() for name in arguments.only]
if arguments.graph:
    measurements.append(rows.own_graph(arguments.graph))

print("| work | consensus-gym | peer | its figure | times faster |\n|---|---|---|---|---|")
for measurement in measurements:
    # Threads inherit this, so that a peer with a pool of its own also gets one core.
    os.sched_setaffinity(0, cores if measurement.__name__ == "threads" else {max(cores)})
    for row in measurement:
        ratio = "" if row.ratio is None else f"{row.ratio:.3g}"
        print(f"| {row.work} | {row.ours} | {row.peer} | {row.theirs} | {ratio} |", flush=True)
