"""Draw cost against messages, for three ways of deciding when to send.

python scripts/cost_and_messages.py

The inputs are always the sampled protocol's, and all meet the same episodes. Only the sending
differs: every few steps, past a fixed threshold, or past a threshold that PPO learned to set.
"""

import argparse
import sys
import tempfile
from functools import cache
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter
from scipy.optimize import brentq
from scipy.stats import ttest_rel

import consensus_gym as cg
from consensus_gym.synthesis.sampled.design import sampled_design

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--scenario", default="MassSpring-v0", help="one without a leader")
parser.add_argument("--threshold", type=float, default=0.4, help="the largest that is tried")
parser.add_argument("--periods", type=int, nargs="+", default=[1, 2, 3, 4, 5], help="in steps")
parser.add_argument(
    "--prices", type=float, nargs="+", default=[0.001, 0.004, 0.016], help="PPO trains at each"
)
parser.add_argument("--steps", type=int, default=1_200_000, help="agent steps for each price")
parser.add_argument("--episodes", type=int, default=100, help="episodes to score on")
parser.add_argument("--output", default="cost-and-messages.png")
args = parser.parse_args()

plain = cg.load_scenario(args.scenario)
if plain.leader is not None:
    parser.error("No policy says when a leader sends. Choose a scenario without one.")
# With no band and no reserve, the shield gives the protocol's input whatever a policy asks for.
design = sampled_design(plain)
law = {"gain": design.gain, "cancel": design.cancel, "band": 0.0, "reserve": 0.0}
task = plain.replace(sampled=law, control="shielded-sampled")


class Point(NamedTuple):
    label: str
    messages: float  # the share of those that could have been sent
    costs: np.ndarray  # of each episode, without any price


def scored(label, policy, messages):
    scenario = task.replace(messages=messages)
    episodes = cg.evaluate(scenario, {"it": policy}, episodes=args.episodes)["it"].episodes
    return Point(label, episodes["messages"].mean(), episodes["cost"])


class Periodic:
    """Drops its threshold to zero once in each period, and else leaves it out of reach."""

    def __init__(self, period):
        self.period = period

    def predict(self, seen, state=None):
        next_step = (state or 0) + 1
        actions = np.zeros((len(seen), task.plant.p + 1))
        actions[:, -1] = -1.0 if next_step % self.period == 0 else 1.0
        return actions, next_step


def periodic(period):
    policy = cg.Controller(Periodic(period), shared=True, batched=True)
    return scored(f"every {period}", policy, cg.Messages(threshold=1e9, chosen=True))


@cache
def fixed(threshold):
    return scored(f"{threshold:.2g}", "sampled", cg.Messages(threshold=threshold))


def learned(price):
    print(f"Training PPO at a price of {price:g} a message", file=sys.stderr)
    priced = cg.Messages(threshold=args.threshold, price=price, chosen=True)
    with tempfile.TemporaryDirectory() as folder:
        policy = cg.train(task.replace(messages=priced), folder, steps=args.steps)
    return scored(f"price {price:g}", policy, cg.Messages(threshold=args.threshold, chosen=True))


def against_fixed(point):
    """Its cost less that of the fixed threshold which sends as often, with a 95% interval."""

    def surplus(threshold):
        return fixed(threshold).messages - point.messages

    if surplus(0.0) * surplus(10 * args.threshold) >= 0:
        return "no fixed threshold to compare"
    rival = fixed(brentq(surplus, 0.0, 10 * args.threshold, rtol=0.002))
    low, high = ttest_rel(point.costs, rival.costs).confidence_interval()
    verdict = "cheaper" if high < 0 else "dearer" if low > 0 else "no clear difference"
    return f"{np.mean(point.costs - rival.costs):+.3g} ({low:+.2g} to {high:+.2g}): {verdict}"


def with_price(point, price):
    return point.costs.mean() + price * task.steps * point.messages


FIXED = "fixed threshold"
LEARNED = "threshold learned with PPO"
curves = {
    "periodic": [periodic(period) for period in args.periods],
    FIXED: [fixed(args.threshold / 2**k) for k in range(7)],
    LEARNED: [learned(price) for price in args.prices],
}

print(f"{plain.name}, {args.episodes} episodes. The cost leaves out the messages' price.")
for name, points in curves.items():
    beside = "" if name == FIXED else "  beside a fixed one that sends as often"
    print(f"\n{name:<27}messages    cost{beside}")
    for point in points:
        beside = "" if name == FIXED else f"  {against_fixed(point)}"
        print(f"  {point.label:<25}{point.messages:>8.1%}{point.costs.mean():>8.3g}{beside}")

print("\nWith the price, which is what PPO was to minimise:")
for price, point in zip(args.prices, curves[LEARNED], strict=True):
    ours = with_price(point, price)
    theirs, label = min((with_price(rival, price), rival.label) for rival in curves[FIXED])
    print(f"  {point.label}: learned {ours:.3g}; the best fixed one ({label}) {theirs:.3g}")

figure = Figure(figsize=(6.4, 4.0), layout="constrained")
axes = figure.subplots()
for (name, points), style in zip(curves.items(), ("s--", "o-", "D"), strict=True):
    shares = [point.messages for point in points]
    axes.plot(shares, [point.costs.mean() for point in points], style, label=name)
# Too long a period is unstable, and would flatten all the rest.
least = min(point.costs.mean() for points in curves.values() for point in points)
most = max(point.costs.mean() for name in (FIXED, LEARNED) for point in curves[name])
axes.set_ylim(0.98 * least, 1.1 * most)
axes.set(xscale="log", xlabel="messages sent", ylabel="mean cost", title=plain.name)
axes.set_xticks([0.05, 0.1, 0.2, 0.5, 1.0])
axes.xaxis.set(major_formatter=PercentFormatter(1.0, decimals=0), minor_formatter=NullFormatter())
axes.legend(frameon=False)
figure.savefig(args.output, dpi=150)
print(f"Wrote {args.output}", file=sys.stderr)
