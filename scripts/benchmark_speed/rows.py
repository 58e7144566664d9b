"""The measurements. Each yields rows of the table."""

import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from operator import call

import gymnasium as gym
import numpy as np
import peers
from release import FIRST_STEP
from timing import CORES, CannotMeasureError, Row, duration, in_new_process, race, rate
from workloads import TASK, parallel_stepper, stepper

import consensus_gym as cg


def single():
    steps = 20_000
    ours, theirs = race(stepper(gym.make(TASK), steps), stepper(gym.make("Pendulum-v1"), steps))
    yield Row(
        "`gym.make` step", rate(steps, ours), "Pendulum-v1", rate(steps, theirs), theirs / ours
    )


def pettingzoo():
    from mpe2.simple_spread import simple_spread

    own = cg.parallel_env("MassSpring-v0")
    spread = simple_spread.parallel_env(N=6, continuous_actions=True, max_cycles=400)
    ours, theirs = race(parallel_stepper(own, 8000), parallel_stepper(spread, 200))
    ratio = (theirs / 200) / (ours / 8000)
    peer = "mpe2 simple_spread, six agents"
    yield Row("PettingZoo step, six agents", rate(8000, ours), peer, rate(200, theirs), ratio)


def vector():
    envs, steps, rng = 1024, 401, np.random.default_rng(0)
    x, springs = rng.uniform(-3, 3, (envs, 6, 2)), rng.uniform(0.5, 5, (envs, 6))
    actions = rng.uniform(-1, 1, (20, envs, 6)).astype(np.float32)

    def peer(step_function, start, convert=np.array):
        _check_peer(step_function, start, x[0], springs[0], actions[:, 0])
        fixed, held = convert(springs), [convert(action) for action in actions]

        def run():
            state = start
            for step in range(steps):
                state, *outputs = step_function(state, fixed, held[step % 20])
                _ = [np.asarray(array) for array in outputs]

        return run

    apart = (x[..., 0].copy(), x[..., 1].copy())
    rivals = {
        "batched NumPy RK4": peer(partial(peers.matrix_step, np), x),
        "NumPy RK4 tailored to this plant": peer(partial(peers.tailored_step, np), apart),
    }
    if find_spec("jax"):
        import jax

        jax.config.update("jax_enable_x64", True)
        jitted = jax.jit(partial(peers.tailored_step, jax.numpy))
        rivals["the tailored one in jitted JAX"] = peer(jitted, apart, jax.numpy.array)
    ours, *others = race(stepper(gym.make_vec(TASK, envs), steps, True), *rivals.values())
    for name, theirs in zip(rivals, others, strict=True):
        work, total = "`make_vec`, 1,024 environments", envs * steps
        yield Row(work, rate(total, ours), name, rate(total, theirs), theirs / ours)


def sampled_shield():
    makers = {"`gym.make` step": gym.make, "`make_vec`, 1,024 environments": gym.make_vec}
    for (work, make), envs, steps in zip(makers.items(), (1, 1024), (10_000, 401), strict=True):
        options = {"num_envs": envs} if envs > 1 else {}
        both = [make(TASK, control=mode, **options) for mode in ("shielded-sampled", "direct")]
        ours, direct = race(*(stepper(env, steps, envs > 1) for env in both))
        rates = [rate(envs * steps, seconds) for seconds in (ours, direct)]
        yield Row(f"{work}, `shielded-sampled`", rates[0], "`direct`", rates[1], direct / ours)


FAULTY = {"links": {"loss": 0.3, "delay": 0.1, "noise": 0.05}}
SENSING = {"sensors": {"measured": [0], "noise": 0.01}, "messages": {"threshold": 0.1}}
KNOWLEDGE = {"faulty links": FAULTY, "sensors and messages": SENSING}


def knowledge():
    plain = cg.load_scenario("MassSpring-v0")
    scenarios = [plain, *(plain.replace(**changes) for changes in KNOWLEDGE.values())]
    task = "consensus_gym/Custom-v0"
    singles = [stepper(gym.make(task, scenario=each), 10_000) for each in scenarios]
    batches = [stepper(gym.make_vec(task, 1024, scenario=each), 401, True) for each in scenarios]
    for work, runs, steps in (
        ("`gym.make` step", singles, 10_000),
        ("`make_vec`, 1,024 environments", batches, 1024 * 401),
    ):
        without, *times = race(*runs)
        for name, ours in zip(KNOWLEDGE, times, strict=True):
            peer = rate(steps, without)
            yield Row(f"{work}, {name}", rate(steps, ours), "without", peer, without / ours)


def _check_peer(step_function, state, x, springs, actions):
    """A peer must do the same task: its row 0 gives our observations and rewards."""
    terms = cg.Linear(np.outer(-springs, [1, 0]))
    scenario = cg.load_scenario("MassSpring-v0").replace(initial=x, uncertainty=terms)
    env = gym.make("consensus_gym/Custom-v0", scenario=scenario)
    env.reset()
    for action in actions:
        state, seen, reward = step_function(state, springs, np.tile(action, (1024, 1)))
        own_seen, own_reward, *_ = env.step(action)
        np.testing.assert_allclose(own_seen, seen[0], atol=1e-4)
        np.testing.assert_allclose(own_reward, reward[0], rtol=1e-4)


def simulate():
    for number, preset, count in ((1, "MassSpring-v0", 6), (2, "Chua-v0", 2)):
        examples = [peers.Example(preset, seed) for seed in range(count)]
        yield from _simulate(f"`simulate`, Example {number}, adaptive", examples)


def _simulate(work, examples):
    truths = [example.odeint(rtol=1e-11) for example in examples]

    def error_of(solve):
        """The worst error in any episode, relative to its largest state."""
        pairs = zip(map(solve, examples), truths, strict=True)
        return max(np.abs(x - truth).max() / np.abs(truth).max() for x, truth in pairs)

    def ours(tolerance):
        scenarios = {e: e.scenario.replace(solver={"tolerance": tolerance}) for e in examples}
        return lambda example: cg.simulate(scenarios[example], "adaptive").x

    # Start from the default tolerance, and tighten it until we are as accurate as LSODA.
    lsoda_error, tolerance = error_of(peers.Example.lsoda), cg.Solver().tolerance
    while error_of(ours(tolerance)) > lsoda_error:
        tolerance /= 2
    solvers = (ours(tolerance), peers.Example.odeint, peers.Example.lsoda)
    errors = (*map(error_of, solvers[:2]), lsoda_error)
    # Repeat the quick ones, so that no contender's time is one lucky moment.
    batches = [examples * repeats for repeats in (20, 4, 1)]
    runs = [partial(_solve_all, *pair) for pair in zip(solvers, batches, strict=True)]
    times = [t / len(b) for t, b in zip(race(*runs, rounds=2, warm=True), batches, strict=True)]
    texts = [
        f"{duration(seconds)}, error {error:.1e}"
        for seconds, error in zip(times, errors, strict=True)
    ]
    work += "" if tolerance == cg.Solver().tolerance else f", tolerance {tolerance:.2g}"
    for k, peer in ((2, "`solve_ivp` LSODA, rtol 1e-6"), (1, "`odeint` with Numba, rtol 1e-6")):
        yield Row(work, texts[0], peer, texts[k], times[k] / times[0])


def _solve_all(solve, examples):
    for example in examples:
        solve(example)


def ppo():
    import torch
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    env, inside = cg.sb3_vec_env("MassSpring-v0", 16), []
    step = env.step

    def timed_step(actions):
        start = time.perf_counter()
        result = step(actions)
        inside.append(time.perf_counter() - start)
        return result

    env.step = timed_step
    model = PPO("MlpPolicy", env, n_steps=128, batch_size=1024, seed=0, device="cpu")
    model.learn(1)
    inside.clear()
    start = time.perf_counter()
    model.learn(50_000)
    share = sum(inside) / (time.perf_counter() - start)
    yield Row("PPO's time in `sb3_vec_env`, 96 rows, batches of 1,024", f"{share:.1%}")


def threads():
    if len(CORES) < 2:
        raise CannotMeasureError("it needs two cores")
    cases = ((TASK, 1024, 100), (TASK, 16_384, 20), ("consensus_gym/Chua-v0", 64, 10))
    for task, envs, steps in cases:
        runs = [stepper(gym.make_vec(task, envs, threads=n), steps, True) for n in (2, 1)]
        two, one = race(*runs, rounds=5)
        work = f"two threads, {envs:,} environments of {task.split('/')[1]}"
        yield Row(work, rate(envs * steps, two), "one thread", rate(envs * steps, one), one / two)
    # What this machine's two cores can give at best: two batches that never meet.
    runs = [partial(_run_alone, gym.make_vec(TASK, 1024)) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        two, one = race(lambda: list(pool.map(call, runs)), lambda: list(map(call, runs)), rounds=9)
    work, steps = "two unrelated batches, in compiled code throughout", 2 * 1024 * 400
    yield Row(work, rate(steps, two), "one after the other", rate(steps, one), one / two)


def _run_alone(env):
    env.reset(seed=0)
    env.unwrapped.batch.step(400)


def startup():
    with tempfile.TemporaryDirectory() as cache:
        seconds = [in_new_process(FIRST_STEP, NUMBA_CACHE_DIR=cache)[0] for _ in range(4)]
    yield Row("import, make and first step, compiling", f"{seconds[0]:.1f} s")
    yield Row("import, make and first step, cached", f"{min(seconds[1:]):.2f} s")


LARGE = """
import json, os, time
import gymnasium as gym, consensus_gym as cg
start = time.perf_counter()
graph = cg.Graph.generate("random", {agents}, degree=4)
scenario = cg.load_scenario("MassSpring-v0").replace(graph=graph, **{changes})
env = gym.make("consensus_gym/Custom-v0", scenario=scenario)
env.reset(seed=0)
made, action, times = time.perf_counter() - start, env.action_space.sample(), []
for _ in range(21):
    start = time.perf_counter()
    env.step(action)
    times.append(time.perf_counter() - start)
peak = None
if os.path.exists("/proc/self/status"):
    peak = [int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line][0]
print(json.dumps([made, sorted(times)[10], peak]))
"""


def large(sizes=(1000, 10_000, 100_000)):
    for agents in sizes:
        yield Row(f"step, {agents:,} agents on a random graph", _large_step(agents, {}))


def large_knowledge():
    for name, changes in KNOWLEDGE.items():
        for agents in (10_000, 100_000):
            yield Row(f"step, {agents:,} agents, {name}", _large_step(agents, changes))


def _large_step(agents, changes):
    _, (made, step, kilobytes) = in_new_process(LARGE.format(agents=agents, changes=changes))
    text = f"{step / agents * 1e9:.0f} ns an agent; made in {made:.1f} s"
    return f"{text}; {kilobytes / 1e3:,.0f} MB" if kilobytes else text


def million():
    yield from large([1_000_000])


def own_graph(path):
    start = time.perf_counter()
    scenario = cg.load_scenario("MassSpring-v0").replace(graph=path)
    cg.certify(scenario, "static")
    name = f"{os.path.basename(path)}, {scenario.agents:,} agents"
    yield Row(f"read and certify {name}", f"{time.perf_counter() - start:.1f} s")
    for protocol in ("static", "adaptive"):
        start = time.perf_counter()
        cg.simulate(scenario, protocol)
        yield Row(f"`simulate` 20 s on it, {protocol}", f"{time.perf_counter() - start:.1f} s")
