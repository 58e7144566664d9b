"""The compiled core. It advances blocks of episodes, whose layout `block.Block` describes.

    entry → episode (reset, step, score) → integrate → steppers, implicit → dynamics → terms
               ↓                                            ↓                   ↘ laws, user_law
            observing → sensors, sending,         low_rank, user_newton
                        receiving → channel

Held linear agents skip the solver: by `exact` for a short dt, and `exponential` for a long one.

Sizes are known only at run time, so one compilation serves every scenario. The arrays put
agents and episodes on their last axis, which lets the loops use vector instructions anyway.
"""
