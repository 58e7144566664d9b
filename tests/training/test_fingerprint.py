"""A checkpoint's digest of its scenario."""

import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.training.fingerprint import fingerprint, matches

TASK = cg.load_scenario("MassSpring-v0")


def from_source(source):
    scope = {"np": np, "size": 0.5}
    exec(source, scope)
    return TASK.replace(uncertainty=scope["f"])


def test_other_bytecode_for_the_same_function_has_the_same_digest():
    """As under another Python, which for one inlines comprehensions."""
    inner = from_source("def f(x, t):\n    return sum([size * y for y in x]) - 0.25\n")
    inline = from_source("def f(x, t):\r\n    return size * x[0] + size * x[1] - 0.25\r\n")
    assert fingerprint(inner) == fingerprint(inline)
    assert matches(fingerprint(inner), inline)


@pytest.mark.parametrize("task", [TASK, from_source("f = lambda x, t: x[0]")])
def test_every_key_of_sensors_and_messages_shows(task):
    sensors = [{}, {"measured": [0]}, {"C": [[1, 1]]}, {"error": 0.1}, {"noise": 0.1}]
    sensors.append({"gain": np.eye(2)})
    messages = [{key: 0.5} for key in ("threshold", "fading", "rate", "relative", "price")]
    messages += [{}, {"predict": False}, {"chosen": True}]
    tasks = [task, task.replace(sampled={"follow": 0.5})]
    tasks += [task.replace(sensors=section) for section in sensors]
    tasks += [task.replace(messages=section) for section in messages]
    assert len(set(map(fingerprint, tasks))) == len(tasks)


def test_a_change_far_away_or_in_a_brief_event_shows():
    sources = [
        "f = lambda x, t: x[0]",
        "f = lambda x, t: min(x[0], 50)",
        "f = lambda x, t: x[0] + (3.001 < t < 3.002)",
        "f = lambda x, t: x[0] + (3.001 < t < 3.003)",
        "f = lambda x, t: x[0] * [1, 1, 1, 1, 1][int(x[0])]",
    ]
    assert len({fingerprint(from_source(source)) for source in sources}) == len(sources)
