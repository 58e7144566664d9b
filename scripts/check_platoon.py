"""Check a platoon's gain: is it stable, how far can each gap move, and do errors grow along it?

python scripts/check_platoon.py --cars 10 --gain -1 -2 -0.5 --delay 0.1 --loss 0.2

The cars, their drag and the leader's braking are those of Convoy-v0.
"""

import argparse

import numpy as np

import consensus_gym as cg
from consensus_gym.synthesis.sampled.string import string_gaps

SPACING = 15.0  # m
FRONT = 16  # cars that are certified one by one
SECONDS = 20.0
START = np.array([2.0, 1.0, 0.0])  # how far a car may start from its place, in m, m/s and m/s²

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cars", type=int, default=10, help="how many follow the leader")
parser.add_argument(
    "--gain",
    type=float,
    nargs=3,
    default=[-1.0, -2.0, -0.5],
    metavar=("POSITION", "SPEED", "ACCELERATION"),
    help="the command for each unit by which a car is ahead, so usually negative",
)
parser.add_argument("--cancel", type=float, default=0.0, help="the share of the drag to cancel")
parser.add_argument("--follow", type=float, default=0.0, help="the share of commands to copy")
parser.add_argument("--delay", type=float, default=0.1, help="a message's age in seconds")
parser.add_argument("--loss", type=float, default=0.1, help="the share of messages that is lost")
parser.add_argument("--dt", type=float, default=0.05, help="the seconds between messages")
parser.add_argument(
    "--ahead-only", action="store_true", help="a car hears the one ahead, and not the leader too"
)
parser.add_argument("--details", action="store_true", help="print the whole certificate")
args = parser.parse_args()


def platoon(cars: int) -> cg.Scenario:
    places = np.outer(-SPACING * np.arange(1, cars + 1), [1, 0, 0])
    # The first car's one link weighs as much as the two of each other car.
    pinned = {0: 1.0} if args.ahead_only else dict.fromkeys(range(cars), 1.0) | {0: 2.0}
    return cg.load_scenario("Convoy-v0").replace(
        name=f"A platoon of {cars}" if cars == args.cars else f"The first {cars} of {args.cars}",
        graph=cg.Graph.generate("path", cars, directed=True),
        leader={"pinned": pinned},
        offsets=places,
        initial=cg.Uniform(places - START, places + START),
        dt=args.dt,
        duration=np.ceil(SECONDS / args.dt) * args.dt,
        links={"delay": args.delay, "loss": args.loss},
        sampled={"gain": [args.gain], "cancel": args.cancel, "follow": args.follow},
    )


def ahead_of_each(by_link: dict, cars: int) -> list[float]:
    """The error in position on each car's link to the one ahead. The leader is numbered last."""
    return [by_link[car, car - 1 if car else cars][0] for car in range(cars)]


def print_row(car: str, bound: float | None, peak: float) -> None:
    rounded_up = "not proved" if bound is None else f"{np.ceil(1000 * bound) / 1000:.3f}"
    print(f"{car:>5}   {rounded_up:>13}   {peak:19.3f}")


if args.cars < 1 or not args.dt > 0:
    parser.error("--cars and --dt must be above 0.")
try:
    task = platoon(args.cars)
    # No car hears one behind it, and those behind the first are alike. So the front has the
    # verdict of the whole string, and bounds that no later car changes.
    certificate = cg.certify(platoon(min(args.cars, FRONT)), "sampled")
except cg.UsageError as error:
    parser.error(str(error))
print(certificate.details() if args.details else certificate)

if certificate.stable is not False:
    if args.cars <= FRONT and certificate.link_errors is not None:
        bounds = ahead_of_each(certificate.link_errors, args.cars)
    else:
        bounds = list(string_gaps(task)[:, 0])

    # The cars start in their places, so that the run shows only how the braking is passed on.
    run = cg.simulate(task, "sampled", states=task.offsets)
    met = ahead_of_each(run.peak_link_errors, args.cars)

    print("\nThe error of each car's gap, in m:\n\n  car   settles below   peak in one braking")
    for car in range(min(args.cars, FRONT)):
        print_row(str(car + 1), bounds[car] if car < len(bounds) else None, met[car])
    if args.cars > FRONT:
        later = max(bounds[FRONT:]) if len(bounds) == args.cars else None
        print_row("later", later, max(met[FRONT:]))
    if bounds and not certificate.valid:
        print("Only if no command reaches its limit. Under loss, bounds are root mean squares.")
    if args.cars > 1:
        course = "grew" if max(met[1:]) > met[0] else "shrank"
        print(f"\nIn that braking, errors {course} behind the first car.")
