"""What a worker does with a parcel, run in this process."""

import dataclasses
import re
import threading
import tracemalloc
from functools import partial

import numpy as np
import pytest
from support import spreading

import consensus_gym as cg
from consensus_gym.evaluation.chunks import plan_jobs, run_chunk, run_chunks
from consensus_gym.policies.resolve import resolve
from consensus_gym.synthesis import constants
from consensus_gym.workers.jobs import Job, pack, perform


def parcel_of(scenario, policy):
    return pack(scenario, {"mine": resolve(policy, scenario)})["mine"]


def as_a_worker(scenario, policy, work):
    reply = perform(parcel_of(scenario, policy), Job("mine", work, "testing"))
    if error := reply.error():
        raise error
    return reply.value


def assert_travels(scenario, policy):
    here = run_chunk(scenario, resolve(policy, scenario), 1, range(2, 5))
    there = as_a_worker(scenario, policy, partial(run_chunk, seed=1, numbers=range(2, 5)))
    np.testing.assert_equal(dataclasses.asdict(there), dataclasses.asdict(here))


def first_job(policy):
    scenario = spreading.short()
    job, _ = plan_jobs(scenario, {"mine": resolve(policy, scenario)}, 0, 1, 2)[0]
    as_a_worker(scenario, policy, job.work)


@pytest.mark.parametrize("name", cg.preset_names())
def test_every_preset_travels_unchanged(name):
    scenario = cg.load_scenario(name)
    assert_travels(scenario.replace(duration=20 * scenario.dt), "adaptive")


def test_the_design_travels_and_is_not_made_again(monkeypatch):
    scenario, other = spreading.short(), spreading.short().replace(protocol={"kappa": 0.1})
    parcel = parcel_of(scenario, cg.make_policy("static", other))
    monkeypatch.setattr(constants, "_build", lambda _: pytest.fail("Designed again."))
    copy, plan = parcel.open()
    assert copy is not scenario
    for sent, kept in ((copy, scenario), (plan.policy.scenario, other)):
        assert np.array_equal(
            constants.constants_of(sent).design.P, constants.constants_of(kept).design.P
        )
        assert constants.constants_of(sent).target == constants.constants_of(kept).target
    assert parcel.open()[0] is copy


def test_an_sb3_model_travels_without_its_environment():
    sb3 = pytest.importorskip("stable_baselines3")
    scenario = spreading.short()
    model = sb3.SAC("MlpPolicy", cg.sb3_vec_env(scenario), policy_kwargs={"net_arch": [8]}, seed=0)
    model.env.lock = threading.Lock()
    assert_travels(scenario, model)
    assert_travels(
        scenario, cg.Controller(lambda x: model.predict(x, None, None, True)[0], shared=True)
    )
    assert len(parcel_of(scenario, model).content) < model.replay_buffer.observations.nbytes / 100
    assert model.env is not None


def test_what_cannot_be_pickled_is_named():
    lock = threading.Lock()
    policies = {"fine": "static", "locked": lambda seen: np.full(6, lock.locked() * 1.0)}
    with pytest.raises(cg.UsageError, match=r"policy 'locked' cannot be pickled.*lock"):
        cg.evaluate(spreading.short(), policies, workers=2)
    scenario = spreading.short().replace(uncertainty=lambda t: lock.locked() * 1.0)
    scenario = scenario.replace(protocol={"d": 1.0, "e": 0.0})
    with pytest.raises(cg.UsageError, match=r"The scenario.* cannot be pickled"):
        cg.evaluate(scenario, "open-loop", workers=2)


def test_a_parcel_that_cannot_be_opened_says_why():
    parcel = parcel_of(spreading.short(), "static")
    with pytest.raises(cg.UsageError, match=r"this process has 0\.0\.1"):
        dataclasses.replace(parcel, release="0.0.1").open()
    with pytest.raises(cg.UsageError, match=r"cannot load the policy 'mine'.*my_module"):
        dataclasses.replace(parcel, content=b"cmy_module\npolicy\n.").open()


def test_a_worker_with_another_kernel_is_refused(monkeypatch):
    parcel = parcel_of(spreading.short(), "static")
    assert re.search(r"kernel [0-9a-f]{12}", parcel.release)
    monkeypatch.setattr("consensus_gym.simulation.simulator.source_digest", lambda: "edited")
    with pytest.raises(cg.UsageError, match=r"kernel edited.*numbers could differ"):
        parcel.open()


def test_a_policy_that_does_not_repeat_itself_is_refused():
    generator, total = np.random.default_rng(0), np.zeros(6)

    def integrator(seen):
        total[:] += seen[::4]
        return -1e-3 * total

    for policy in (integrator, lambda seen: generator.uniform(-1, 1, 6)):
        with pytest.raises(cg.UsageError, match="same episode twice with different results"):
            first_job(policy)


def test_an_exception_that_cannot_travel_keeps_its_text():
    class Picky(Exception):
        def __init__(self, what, why):
            super().__init__(f"{what} because {why}")

    def cannot_be_rebuilt(seen):
        raise Picky("stuck", "cold")

    def cannot_be_pickled(seen):
        raise ValueError("stuck because cold", threading.Lock())

    for policy in (cannot_be_rebuilt, cannot_be_pickled):
        with pytest.raises(RuntimeError, match="stuck because cold"):
            first_job(policy)


@pytest.mark.parametrize("workers", [1, 2, 7])
def test_jobs_hold_the_serial_chunks_in_order(workers):
    scenario = spreading.short()
    plans = {"a": resolve("static", scenario), "b": resolve(spreading.damper(), scenario)}
    planned = plan_jobs(scenario, plans, 0, 333, workers)
    for name, batch in (("a", 64), ("b", 1)):
        spans = [numbers for job, numbers in planned if job.policy == name]
        assert all(span.start % batch == 0 for span in spans)
        assert [number for span in spans for number in span] == list(range(333))


def _serially(scenario, episodes):
    cg.evaluate(scenario, ["static", "static-ideal"], episodes=episodes)


def _as_a_worker(scenario, episodes):
    work = partial(run_chunks, name="mine", seed=0, numbers=range(episodes))
    as_a_worker(scenario, "static", work)


@pytest.mark.parametrize("work", [_serially, _as_a_worker])
def test_memory_does_not_grow_with_episodes_times_steps(work):
    def peak(episodes, steps):
        scenario = spreading.short().replace(duration=steps * 0.05)
        tracemalloc.start()
        try:
            work(scenario, episodes)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(64, 4)  # Loads the kernel.
    # One float32 for each step of even one chunk's episodes would be 100 kB.
    assert peak(64, 400) - peak(64, 4) < 50_000
    # An episode leaves its scores, and no part of its simulator.
    assert peak(64 * 21, 4) - peak(64, 4) < 64 * 20 * 600
