"""Draw cost against messages, for three ways of deciding when to send.

python scripts/cost_and_messages.py

The inputs are always the sampled protocol's, and all meet the same episodes. Only the sending
differs: every few steps, past a fixed threshold, or past a threshold that PPO learned to set.
Between messages, all three carry the last one forward by the plant's model. The gain is the one
designed for a message in every step; a softer one would bear a longer period.
"""

import argparse
import sys
import tempfile
from collections import Counter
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
    shares: np.ndarray  # in each episode, of the messages that could have been sent
    costs: np.ndarray  # of each episode, without any price

    @property
    def messages(self):
        return self.shares.mean()

    def with_price(self, price):
        return self.costs + price * task.steps * self.shares


def scored(label, policy, messages):
    scenario = task.replace(messages=messages)
    episodes = cg.evaluate(scenario, {"it": policy}, episodes=args.episodes)["it"].episodes
    return Point(label, episodes["messages"], episodes["cost"])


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
    rule = cg.Messages(threshold=args.threshold, price=price, chosen=True)
    with tempfile.TemporaryDirectory() as folder:
        policy = cg.train(task.replace(messages=rule), folder, steps=args.steps)
    return scored(f"price {price:g}", policy, cg.Messages(threshold=args.threshold, chosen=True))


class Difference(NamedTuple):
    verdict: str
    figures: str  # the mean, and its 95% interval

    def __str__(self):
        return f"{self.figures}: {self.verdict}"


def paired(ours, theirs):
    low, high = ttest_rel(ours, theirs).confidence_interval()
    verdict = "cheaper" if high < 0 else "dearer" if low > 0 else "not clearly different"
    return Difference(verdict, f"{np.mean(ours - theirs):+.3g} ({low:+.2g} to {high:+.2g})")


@cache
def sending(share):
    """The fixed threshold that sends this share of the messages, if there is one."""

    def surplus(threshold):
        return fixed(threshold).messages - share

    if surplus(0.0) * surplus(10 * args.threshold) >= 0:
        return None
    return fixed(brentq(surplus, 0.0, 10 * args.threshold, rtol=0.002))


def against_fixed(point):
    """Its cost less that of the fixed threshold which sends as often, if there is one."""
    rival = sending(point.messages)
    return None if rival is None else paired(point.costs, rival.costs)


def best_fixed(price):
    """The cheapest at this price. A coarse choice of thresholds would flatter the learner."""
    rivals = [fixed(args.threshold / 2 ** (k / 4)) for k in range(25)]
    return min(rivals, key=lambda rival: rival.with_price(price).mean())


def tally(differences):
    """Such as "cheaper in 2 of 3 cases, and dearer in 1"."""
    verdicts = Counter(found.verdict for found in differences if found is not None)
    if not verdicts:
        return "not compared"
    (usual, count), *others = verdicts.most_common()
    first = f"{usual} in {count} of {verdicts.total()} cases"
    return ", and ".join([first, *(f"{verdict} in {count}" for verdict, count in others)])


PERIODIC = "periodic"
FIXED = "fixed threshold"
LEARNED = "threshold learned with PPO"
curves = {
    PERIODIC: [periodic(period) for period in args.periods],
    FIXED: [fixed(args.threshold / 2**k) for k in range(7)],
    LEARNED: [learned(price) for price in args.prices],
}
priced = [
    paired(point.with_price(price), best_fixed(price).with_price(price))
    for price, point in zip(args.prices, curves[LEARNED], strict=True)
]

print(f"{plain.name}, {args.episodes} episodes. Beside a fixed threshold that sends as often,")
print(f"  periodic sending is {tally(map(against_fixed, curves[PERIODIC]))};")
print(f"  the learned threshold is {tally(map(against_fixed, curves[LEARNED]))}.")
print("With the messages' price, and beside the best fixed threshold for that price,")
print(f"  the learned threshold is {tally(priced)}.")

print("\nCosts without the price. Differences are paired, with 95% intervals.")
for name, points in curves.items():
    beside = "" if name == FIXED else "  beside a fixed one that sends as often"
    print(f"\n{name:<27}messages    cost{beside}")
    for point in points:
        beside = "" if name == FIXED else f"  {against_fixed(point) or 'there is none'}"
        print(f"  {point.label:<25}{point.messages:>8.1%}{point.costs.mean():>8.3g}{beside}")

print("\nCosts with the price, which PPO was to minimise.")
print("price     learned  best fixed     difference")
for price, point, difference in zip(args.prices, curves[LEARNED], priced, strict=True):
    rival = best_fixed(price)
    theirs = f"{rival.with_price(price).mean():.3g} at {rival.label}"
    print(f"{price:<10g}{point.with_price(price).mean():<9.3g}{theirs:<15}{difference}")

figure = Figure(figsize=(6.4, 4.0), layout="constrained")
axes = figure.subplots()
for (name, points), style in zip(curves.items(), ("s--", "o-", "D"), strict=True):
    shares = [point.messages for point in points]
    axes.plot(shares, [point.costs.mean() for point in points], style, label=name)
# Too long a period is unstable, and would flatten all the rest.
least = min(point.costs.mean() for points in curves.values() for point in points)
most = max(point.costs.mean() for name in (FIXED, LEARNED) for point in curves[name])
axes.set_ylim(0.98 * least, 1.1 * most)
axes.set(xscale="log", xlabel="messages sent", title=plain.name)
axes.set_ylabel("mean cost, without the messages' price")
axes.set_xticks([0.05, 0.1, 0.2, 0.5, 1.0])
axes.xaxis.set(major_formatter=PercentFormatter(1.0, decimals=0), minor_formatter=NullFormatter())
axes.legend(frameon=False)
figure.savefig(args.output, dpi=150)
print(f"Wrote {args.output}", file=sys.stderr)
