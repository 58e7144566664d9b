"""The one corner that knows Numba's internals. Each file is here for a measured reason.

    jit         translates each function once and optimises the whole once: a shorter first start
    cache       keeps the builds on disk, and compiles them side by side: a shorter first start
    frame       passes all the arrays behind one pointer: a shorter call
    lanes       advances 16 episodes in vector registers: a faster batch
    words       draws random numbers in those registers too: a faster radio
    callbacks   compiles a user's function, and `arithmetic` keeps Python's values in it
    checked     compiles plainly and checks every index: for CONSENSUS_GYM_CHECKED=1

They are tested up to the release of Numba that pyproject.toml allows.
"""
