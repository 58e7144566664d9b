"""The measurements. Each yields rows of the table."""

import os
import tempfile
import time
from functools import partial
from importlib.util import find_spec

import gymnasium as gym
import numpy as np
import peers
from timing import Row, in_new_process, race, rate

import consensus_gym as cg

TASK = "consensus_gym/MassSpring-v0"


def _stepper(env, steps, autoreset=False):
    """A function that takes `steps` steps with random actions, resets included."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(min(steps, 20))]

    def run():
        for step in range(steps):
            _, _, terminated, truncated, _ = env.step(actions[step % len(actions)])
            if not autoreset and (terminated or truncated):
                env.reset()

    return run


def single():
    steps = 20_000
    ours, theirs = race(_stepper(gym.make(TASK), steps), _stepper(gym.make("Pendulum-v1"), steps))
    yield Row(
        "`gym.make` step", rate(steps, ours), "Pendulum-v1", rate(steps, theirs), theirs / ours
    )


def pettingzoo():
    from mpe2.simple_spread import simple_spread

    def stepper(env, steps):
        env.reset(seed=0)
        actions = [{a: env.action_space(a).sample() for a in env.agents} for _ in range(20)]

        def run():
            for step in range(steps):
                env.step(actions[step % 20])
                if not env.agents:
                    env.reset()

        return run

    spread = simple_spread.parallel_env(N=6, continuous_actions=True, max_cycles=400)
    ours, theirs = race(stepper(cg.parallel_env("MassSpring-v0"), 8000), stepper(spread, 200))
    ratio = (theirs / 200) / (ours / 8000)
    peer = "mpe2 simple_spread, six agents"
    yield Row("PettingZoo step, six agents", rate(8000, ours), peer, rate(200, theirs), ratio)


def vector():
    envs, steps, rng = 1024, 401, np.random.default_rng(0)
    _check_numpy_peer(rng)
    start = (*rng.uniform(-3, 3, (2, envs, 6)), rng.uniform(0.5, 5, (envs, 6)))
    actions = rng.uniform(-1, 1, (20, envs, 6)).astype(np.float32)

    def peer(step_function, convert):
        def run():
            position, velocity, springs = map(convert, start)
            for step in range(steps):
                position, velocity, *out = step_function(
                    position, velocity, springs, held[step % 20]
                )
                _ = [np.asarray(array) for array in out]

        held = [convert(action) for action in actions]
        return run

    rivals = {"batched NumPy RK4": peer(partial(peers.mass_spring_step, np), np.array)}
    if find_spec("jax"):
        import jax

        jax.config.update("jax_enable_x64", True)
        jitted = jax.jit(partial(peers.mass_spring_step, jax.numpy))
        rivals["the same in jitted JAX"] = peer(jitted, jax.numpy.array)
    ours, *others = race(_stepper(gym.make_vec(TASK, envs), steps, True), *rivals.values())
    for name, theirs in zip(rivals, others, strict=True):
        work, total = "`make_vec`, 1,024 environments", envs * steps
        yield Row(work, rate(total, ours), name, rate(total, theirs), theirs / ours)


def _check_numpy_peer(rng):
    """The peer must do the same task: the same observations and rewards over an episode."""
    x, springs = rng.uniform(-3, 3, (6, 2)), rng.uniform(0.5, 5, 6)
    terms = cg.Linear(np.outer(-springs, [1, 0]))
    scenario = cg.load_scenario("MassSpring-v0").replace(initial=x, uncertainty=terms)
    env, state = gym.make("consensus_gym/Custom-v0", scenario=scenario), x.T[:, None]
    env.reset()
    for action in rng.uniform(-1, 1, (400, 6)):
        *state, seen, reward = peers.mass_spring_step(np, *state, springs, action[None])
        own_seen, own_reward, *_ = env.step(action)
        np.testing.assert_allclose(own_seen, seen[0], atol=1e-3)
        np.testing.assert_allclose(own_reward, reward[0], rtol=1e-3)


def simulate():
    for number, preset in ((1, "MassSpring-v0"), (2, "Chua-v0")):
        examples = [peers.Example(preset, seed) for seed in range(3)]
        truths = [example.odeint(rtol=1e-11) for example in examples]

        def timed(solve, truths=truths, examples=examples, rounds=5):
            """Mean time and worst error, relative to the largest state, over the episodes."""
            states = []
            (seconds,) = race(lambda: states.append(list(map(solve, examples))), rounds=rounds)
            error = max(
                np.abs(x - X).max() / np.abs(X).max()
                for x, X in zip(states[0], truths, strict=True)
            )
            seconds /= len(examples)
            return seconds, error, f"{float(f'{seconds * 1e3:.3g}'):,g} ms, error {error:.0e}"

        lsoda, odeint = timed(peers.Example.lsoda, rounds=1), timed(peers.Example.odeint)
        work = f"`simulate`, Example {number}, adaptive"
        for tolerance in (cg.Solver().tolerance, 3e-7, 1e-7, 3e-8, 1e-8, 3e-9, 1e-9):
            scenarios = {e: e.scenario.replace(solver={"tolerance": tolerance}) for e in examples}
            seconds, error, text = timed(lambda e, s=scenarios: cg.simulate(s[e], "adaptive").x)
            default, matched = tolerance == cg.Solver().tolerance, error <= lsoda[1]
            name = work if default else f"the same at LSODA's accuracy (tolerance {tolerance:g})"
            if default or matched:
                yield Row(name, text, "`solve_ivp` LSODA, rtol 1e-6", lsoda[2], lsoda[0] / seconds)
            if matched:
                yield Row(
                    name, text, "`odeint` with Numba, rtol 1e-6", odeint[2], odeint[0] / seconds
                )
                break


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
    model.learn(100_000)
    share = sum(inside) / (time.perf_counter() - start)
    yield Row("PPO's time in `sb3_vec_env`, 96 rows, batches of 1,024", f"{share:.1%}")


def threads():
    cases = ((TASK, 1024, 100), (TASK, 16_384, 20), ("consensus_gym/Chua-v0", 64, 10))
    for task, envs, steps in cases:
        runs = [_stepper(gym.make_vec(task, envs, threads=n), steps, True) for n in (2, 1)]
        two, one = race(*runs, rounds=9)
        work = f"two threads, {envs:,} environments of {task.split('/')[1]}"
        yield Row(work, rate(envs * steps, two), "one thread", rate(envs * steps, one), one / two)


def startup():
    code = (
        f"import gymnasium, consensus_gym; env = gymnasium.make({TASK!r}); env.reset(); "
        "env.step(env.action_space.sample())"
    )
    with tempfile.TemporaryDirectory() as cache:
        seconds = [in_new_process(code, NUMBA_CACHE_DIR=cache)[0] for _ in range(4)]
    yield Row("import, make and first step, compiling", f"{seconds[0]:.1f} s")
    yield Row("import, make and first step, cached", f"{min(seconds[1:]):.2f} s")


LARGE = """
import json, time
import gymnasium as gym, consensus_gym as cg
start = time.perf_counter()
graph = cg.Graph.generate("random", {agents}, degree=4)
scenario = cg.load_scenario("MassSpring-v0").replace(graph=graph)
env = gym.make("consensus_gym/Custom-v0", scenario=scenario)
env.reset(seed=0)
made, action, times = time.perf_counter() - start, env.action_space.sample(), []
for _ in range(50):
    start = time.perf_counter()
    env.step(action)
    times.append(time.perf_counter() - start)
peak = [line for line in open("/proc/self/status") if "VmHWM" in line][0].split()[1]
print(json.dumps([made, sorted(times)[25], int(peak) / 1e3]))
"""


def large():
    for agents in (1000, 10_000, 100_000):
        _, (made, step, memory) = in_new_process(LARGE.format(agents=agents))
        text = f"{step / agents * 1e9:.0f} ns an agent; made in {made:.1f} s; {memory:.0f} MB"
        yield Row(f"step, {agents:,} agents on a random graph", text)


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
