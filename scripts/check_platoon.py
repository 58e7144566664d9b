"""Check a platoon's gain: is it stable, do cars touch, and do errors grow along the string?

python scripts/check_platoon.py --cars 10 --gain -1 -2 -0.5 --delay 0.1 --loss 0.2

The limits of the commands, of the drag and of the leader's braking are those of Convoy-v0.
"""

import argparse
import math
import shlex
import textwrap
from typing import Any

import numpy as np

import consensus_gym as cg
from consensus_gym.certificates.amounts import at_least, at_most
from consensus_gym.certificates.summary import WIDTH, still_rising, verdict
from consensus_gym.synthesis.sampled.string import string_gaps
from consensus_gym.synthesis.sampled.verdict import verdict_of

FRONT = 16  # cars that are certified one by one
SECONDS = 20.0
BRAKING = 3.0  # m/s²
BRAKING_SECONDS = 3.0
DRAG = 0.4  # m/s²
GROWN = 1.2  # times the first car's error, which lost messages alone seldom cause
COLUMNS = 7

parser = argparse.ArgumentParser(
    description=__doc__.splitlines()[0], formatter_class=argparse.ArgumentDefaultsHelpFormatter
)
parser.add_argument("--cars", type=int, default=10, help="how many follow the leader")
parser.add_argument(
    "--gain",
    type=float,
    nargs=3,
    default=[-1.0, -2.0, -0.5],
    metavar=("POSITION", "SPEED", "ACCELERATION"),
    help="the command for each unit by which a car is ahead, so usually negative. A car applies it "
    "to both of its links, to the car ahead and to the leader, and adds the two",
)
parser.add_argument("--lag", type=float, default=0.5, help="a car's lag behind its command, in s")
parser.add_argument("--spacing", type=float, default=15.0, help="from front to front, in m")
parser.add_argument(
    "--spread", type=float, default=0.0, help="0.1 gives each car 90%% to 110%% of its command"
)
parser.add_argument("--cancel", type=float, default=0.0, help="the share of the drag to cancel")
parser.add_argument(
    "--follow",
    type=float,
    default=0.0,
    help="feed-forward: the share of its neighbours' commands that a car adds to its own",
)
parser.add_argument("--delay", type=float, default=0.1, help="a message's age in seconds")
parser.add_argument("--loss", type=float, default=0.1, help="the share of messages that is lost")
parser.add_argument("--dt", type=float, default=0.05, help="the seconds between messages")
parser.add_argument(
    "--ahead-only", action="store_true", help="a car hears the one ahead, and not the leader too"
)
parser.add_argument("--save", metavar="FILE", help="write the scenario as TOML, for gif and others")
parser.add_argument("--details", action="store_true", help="add more cars, and the certificate")
args = parser.parse_args()


def platoon(**changes: Any) -> cg.Scenario:
    """The flags' platoon. It starts in its places, so that a run shows only the braking."""
    flags = argparse.Namespace(**vars(args) | changes)
    cars = flags.cars
    places = np.outer(-flags.spacing * np.arange(1, cars + 1), [1, 0, 0])
    # The first car's one link weighs as much as the two of each other car.
    pinned = {0: 1.0} if flags.ahead_only else dict.fromkeys(range(cars), 1.0) | {0: 2.0}
    rate = 1 / flags.lag
    return cg.load_scenario("Convoy-v0").replace(
        name=f"A platoon of {cars}" if cars == args.cars else f"The first {cars} of {args.cars}",
        description="Cars follow a leader that brakes once",
        plant=cg.Plant([[0, 1, 0], [0, 0, 1], [0, 0, -rate]], [[0], [0], [rate]]),
        protocol={"P": None},
        input_gain=cg.Uniform(1 - flags.spread, 1 + flags.spread),
        uncertainty=cg.Constant(-DRAG),
        graph=cg.Graph.generate("path", cars, directed=True),
        leader={
            "pinned": pinned,
            "input": cg.Pulse(-BRAKING, period=1000.0, width=BRAKING_SECONDS, start=4.0),
        },
        offsets=places,
        initial=places,
        dt=flags.dt,
        duration=np.ceil(SECONDS / flags.dt) * flags.dt,
        links={"delay": flags.delay, "loss": flags.loss},
        sampled={"gain": [flags.gain], "cancel": flags.cancel, "follow": flags.follow},
    )


def stable_with(**changes: Any) -> bool:
    """Two cars have the verdict of any number."""
    return bool(verdict_of(platoon(cars=min(args.cars, 2), **changes)).stable)


def longest_delay() -> float:
    """By bisection, for a loop that is stable without a delay."""
    stable = 0
    unstable = round(args.delay / args.dt)
    while unstable - stable > 1:
        middle = (stable + unstable) // 2
        if stable_with(delay=middle * args.dt):
            stable = middle
        else:
            unstable = middle
    return stable * args.dt


def remedy() -> str:
    """Flags with which an unstable loop is stable."""
    present = [name for name in ("delay", "loss", "follow", "cancel", "spread") if vars(args)[name]]
    alone = {name: f"--{name} 0" for name in present if stable_with(**{name: 0.0})}
    if "delay" in alone:
        alone["delay"] = f"--delay {longest_delay():g} (the longest found)"
    if alone:
        return f"It would be stable with {', or with '.join(alone.values())}."
    for factor in (-1, 0.5, 0.1):
        gain = [factor * entry for entry in args.gain]
        if stable_with(gain=gain):
            return f"It would be stable with --gain {' '.join(f'{entry:g}' for entry in gain)}."
    if stable_with(dt=args.dt / 2):
        return f"It would be stable with --dt {args.dt / 2:g}."
    if len(present) > 1 and stable_with(**dict.fromkeys(present, 0.0)):
        return f"It would be stable with {' '.join(f'--{name} 0' for name in present)} together."
    return "No simple change makes it stable. Try another --gain."


def ahead_of_each(by_link: dict) -> list[float]:
    """The error in position on each car's link to the one ahead. The leader is numbered last."""
    return [by_link[car, car - 1 if car else args.cars][0] for car in range(args.cars)]


def holds_always(certificate: cg.Certificate) -> bool:
    return args.cars <= FRONT and certificate.valid and not certificate.conditions


def touching(certificate: cg.Certificate, run: cg.Run) -> str:
    if not run.least_gap:
        return "Touching: yes, in the braking below, however short the cars are."
    if holds_always(certificate) and certificate.peak_least_gap:
        length = at_least(certificate.peak_least_gap, "m")
        return (
            f"Touching: no, if cars are shorter than {length}. That is proved at every step, for "
            f"any leader within ±{BRAKING:g} m/s², drag up to {DRAG:g} m/s², and cars that start "
            "in their places."
        )
    length = at_least(run.least_gap, "m")
    return f"Touching: not in the braking below, if cars are shorter than {length}."


def growth(bounds: list[float], met: list[float], clipped: bool) -> str:
    """The bounds cover every leader, so only they can say no. Only a run can say yes."""
    front = bounds[:FRONT]
    proved = len(bounds) == args.cars
    worst = int(np.argmax(met))
    grew = worst >= min(args.cars, FRONT) // 2 and met[worst] > GROWN * met[0]
    # The bounds do not cover a run in which a command was clipped.
    if proved and not still_rising(front) and not (grew and clipped):
        if front[-1] < front[0]:
            course = f"fall from {at_most(front[0])} to {at_most(front[-1], 'm')}"
        else:
            course = f"level off near {at_most(front[-1], 'm')}"
        if args.cars > FRONT:
            course += f" by car {FRONT}, and none behind it is above {at_most(bounds[-1], 'm')}"
        return f"Errors grow along the string: no. Their bounds* {course}."
    if grew:
        course = f"from {peak(met[0])} m to {peak(met[worst])} m at car {worst + 1}"
        return f"Errors grow along the string: yes, {course}."
    reason = "their bounds rise" if proved else "not every gap has a bound"
    text = (
        f"Errors grow along the string: not known. The braking shows no clear growth, but {reason}."
    )
    return f"{text} Bounds are cautious with --spread: try 0." if args.spread else text


def peak(error: float) -> str:
    """Round-off is all that is left far behind, so millimetres are enough."""
    return at_most(math.ceil(1000 * error) / 1000)


def braking(run: cg.Run) -> str:
    command = at_most(abs(run.u).max(), "m/s²")
    return (
        f"In {run.t[-1]:.3g} s with one braking of {BRAKING:g} m/s² for {BRAKING_SECONDS:g} s, the "
        f"least gap was {at_least(run.least_gap, 'm')} and the peak command {command} (the limit "
        f"is {run.scenario.action_limits[0]:g}). Gaps ignore a car's length."
    )


def print_table(cars: list[int], bounds: list[float], met: list[float]) -> None:
    rows = {
        "gap error (m) of car": [str(car + 1) for car in cars],
        "settles below *": [at_most(bounds[car]) if car < len(bounds) else "-" for car in cars],
        "peak in the braking": [peak(met[car]) for car in cars],
    }
    for label, cells in rows.items():
        print(f"{label:<20}", *(f"{cell:>7}" for cell in cells))


def print_tables(bounds: list[float], met: list[float]) -> None:
    """The worst cars and the last are always among those shown."""
    cars = {0, args.cars - 1, int(np.argmax(met)), int(np.argmax(bounds or [0]))}
    most = FRONT + len(cars) if args.details else COLUMNS
    for car in range(args.cars):
        if len(cars) < most:
            cars.add(car)
    in_order = sorted(cars)
    for first in range(0, len(cars), COLUMNS):
        print()
        print_table(in_order[first : first + COLUMNS], bounds, met)


def footnote(certificate: cg.Certificate, bounds: list[float], run: cg.Run) -> str:
    if not bounds:
        return "* No bound is proved. --details says why."
    text = f"* For any leader within ±{BRAKING:g} and drag up to {DRAG:g} m/s²"
    if holds_always(certificate):
        return f"{text}. No command ever reaches its limit."
    text += ", only if no command reaches its limit."
    settled = certificate.settled_input
    if run.time_at_limit:
        text += " In this braking one did."
    elif args.cars <= FRONT and settled is not None and settled[0] > run.scenario.action_limits[0]:
        text += f" None did here, but commands are proved only below {at_most(settled[0], 'm/s²')}."
    if args.loss:
        text += " Bounds are root mean squares over lost messages: one run can pass them."
    if len(bounds) < args.cars:
        text += f" None is proved behind car {len(bounds)}."
    return text


def cars_checked() -> str:
    kind = f"Cars differ by ±{100 * args.spread:g}%" if args.spread else "Equal cars"
    links = "its link to the car ahead" if args.ahead_only else "both links, ahead and leader"
    return (
        f"{kind} (--spread), {args.spacing:g} m apart, with a lag of {args.lag:g} s. "
        f"Each applies the gain to {links}."
    )


def say(text: str) -> None:
    print(textwrap.fill(text, WIDTH, break_on_hyphens=False))


for name in ("cars", "dt", "lag", "spacing"):
    if not 0 < vars(args)[name] < math.inf:
        parser.error(f"--{name} must be a number above 0.")
if not 0 <= args.spread < 1:
    parser.error("--spread must be at least 0 and below 1.")
try:
    task = platoon()
    # No car hears one behind it, and those behind the first are alike. So the front has the
    # verdict of the whole string, and bounds that no later car changes.
    certificate = cg.certify(platoon(cars=min(args.cars, FRONT)), "sampled")
    run = None if certificate.stable is False else cg.simulate(task, "sampled")
    if args.save:
        cg.save_scenario(task, args.save)
except cg.UsageError as error:
    parser.error(str(error))

if run is None:
    say(f"Stable: no. {remedy()}")
else:
    if args.cars <= FRONT and certificate.link_errors is not None:
        bounds = ahead_of_each(certificate.link_errors)
    else:
        bounds = list(string_gaps(task)[:, 0])
    met = ahead_of_each(run.peak_link_errors)

    say(verdict(certificate))
    say(touching(certificate, run))
    if args.cars > 1:
        say(growth(bounds, met, clipped=run.time_at_limit > 0))
    say(braking(run))
    print_tables(bounds, met)
    say(footnote(certificate, bounds, run))
say(cars_checked())
if args.save:
    print(f"Watch it: consensus-gym gif {shlex.quote(args.save)} --policy sampled")
if args.details:
    print(f"\n{certificate.details()}")
