"""The rows on the JAX front, beside JAX that is written out for Example 1 alone."""

import numpy as np
import peers
from timing import Row, duration, race, rate

STEPS = 400


def jax_front():
    import jax

    from consensus_gym.jax import make

    jax.config.update("jax_enable_x64", True)
    env = make("MassSpring-v0")

    def cost(step, state, seen, gain):
        """The mean cost of whole episodes under a linear law, all in one compiled loop."""

        def one(carry, _):
            state, seen = carry
            state, seen, reward = step(state, seen.reshape(-1, 6, 4)[..., :2] @ gain)
            return (state, seen.astype(np.float32)), reward

        return -jax.lax.scan(one, (state, seen), length=STEPS)[1].sum(axis=0).mean()

    def contenders(episodes):
        keys = jax.random.split(jax.random.key(0), episodes)
        seen, start = jax.vmap(env.reset)(keys)
        seen, springs = seen.astype(np.float32), -start.drawn["uncertainty[0].gain"][..., 0, 0]

        def ours(state, action):
            seen, state, reward, *_ = jax.vmap(env.step_env)(keys, state, action)
            return state, seen, reward

        def tailored(state, action):
            return peers.tailored_step(jax.numpy, state, springs, action)

        apart = (start.x[..., 0], start.x[..., 1])
        return lambda gain: cost(ours, start, seen, gain), lambda g: cost(tailored, apart, seen, g)

    def timed(functions):
        gain, jitted = np.array([-0.05, -0.15]), [jax.jit(f) for f in functions]
        np.testing.assert_allclose(*(f(gain) for f in jitted), rtol=1e-3)
        return race(*(lambda f=f: f(gain).block_until_ready() for f in jitted))

    peer, steps = "JAX tailored to this plant", 1024 * STEPS
    ours, theirs = timed(contenders(1024))
    work = "JAX front, 1,024 episodes in one `scan`"
    yield Row(work, rate(steps, ours), peer, rate(steps, theirs), theirs / ours)
    ours, theirs = timed(map(jax.grad, contenders(64)))
    work = "JAX front, the gradient of 64 episodes' cost"
    yield Row(work, duration(ours), peer, duration(theirs), theirs / ours)
