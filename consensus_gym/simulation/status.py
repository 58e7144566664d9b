"""The life of an episode, as `Simulator.status` gives it.

Everything from DIVERGED on ends an episode early. OVERFLOWED is a divergence of the states,
whatever their error. The last two are failures of the solver, which `Simulator.step` raises.
"""

IDLE, PENDING, RUNNING, TIMED_OUT, DIVERGED, OVERFLOWED, OVER_BUDGET, STALLED = range(8)
