"""`evaluate` over real worker processes. Each start takes seconds, so runs are shared."""

import math
import multiprocessing
import os
import sys
from functools import partial
from types import SimpleNamespace

import pytest
from support import spreading

import consensus_gym as cg
from consensus_gym.errors import MissingExtraError


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    # Numba refuses a partial at once, which spares each worker a compilation.
    scenario = spreading.with_function(partial(lambda size, t: size * math.sin(t), 0.2))
    marker = tmp_path_factory.mktemp("workers") / "died"
    policies = {
        "adaptive": "adaptive",
        "ideal": "static-ideal",
        "lambda": spreading.damper(),
        "no solver": spreading.in_workers(spreading.refuse_solver),
        "killed": spreading.killed_once(marker),
    }
    options, shares = {"episodes": 70, "seed": 3}, []
    with pytest.warns(cg.SlowFunctionWarning) as caught:
        spread = cg.evaluate(scenario, policies, workers=2, progress=shares.append, **options)
    warned = [str(w.message) for w in caught if w.category is cg.SlowFunctionWarning]
    serial = cg.evaluate(scenario, policies, **options)
    return SimpleNamespace(
        serial=serial, spread=spread, marker=marker, shares=shares, warned=warned
    )


def test_numbers_are_the_serial_ones_though_a_worker_was_killed(run):
    assert run.marker.exists()
    assert len(set(run.serial["lambda"].episodes["cost"])) == 70
    spreading.assert_identical(run.spread, run.serial)


def test_progress_rises_to_one(run):
    assert run.shares == sorted(run.shares)
    assert len(set(run.shares)) > 10
    assert run.shares[-1] == 1.0


def test_a_warning_reaches_the_caller_once(run):
    assert len(run.warned) == 1
    assert run.warned[0] in run.spread["ideal"].notes


def test_a_worker_that_keeps_dying_is_reported():
    before = set(multiprocessing.active_children())
    crash = partial(
        lambda parent, t: 0.0 if os.getpid() == parent else spreading.die(), os.getpid()
    )
    with pytest.raises(cg.SimulationError, match=r"died 3 times .* 'static' on episodes 0 to 1"):
        cg.evaluate(spreading.with_function(crash), "static", episodes=2, workers=2)
    assert set(multiprocessing.active_children()) <= before


def test_an_exception_keeps_its_type_and_says_where_it_arose():
    policy = {"mine": spreading.in_workers(lambda: {}["gain"])}
    with pytest.raises(KeyError, match="gain") as caught:
        cg.evaluate(spreading.short(), policy, episodes=1, workers=2)
    assert caught.value.__notes__ == ["Raised while evaluating the policy 'mine' on episode 0."]
    assert "in <lambda>" in str(caught.value.__cause__)


@pytest.mark.parametrize("workers", [0, -1, 1.5, True, "2"])
def test_a_bad_count_is_refused(workers):
    with pytest.raises(cg.UsageError, match="workers must be a whole number, 1 or more"):
        cg.evaluate("MassSpring-v0", workers=workers)


def test_without_ray_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(MissingExtraError, match=r"consensus-gym\[ray\]"):
        cg.evaluate("MassSpring-v0", ray_address="local")


@pytest.mark.parametrize("address", ["", " ", 6379, True])
def test_a_bad_address_is_refused(monkeypatch, address):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(cg.UsageError, match="ray_address must be"):
        cg.evaluate("MassSpring-v0", ray_address=address)
