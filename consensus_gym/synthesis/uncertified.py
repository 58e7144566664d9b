"""A gain that stabilises the agents but has no verified P. It runs, and nothing is guaranteed."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from consensus_gym.errors import DesignError
from consensus_gym.synthesis import riccati, search
from consensus_gym.synthesis.verification import Design, Forcing, UnverifiedError
from consensus_gym.values import Array

METHOD = "none: no P was found for this K"
SCALINGS = [float(f"{10 ** (k / 4):.2g}") for k in range(1, 13)]  # 1.8, 3.2, 5.6, 10, ... 1000


class Coupling(NamedTuple):
    """c, κ and the graph's extreme eigenvalues: the loop of a mode λ is A + cλBK."""

    c: float
    kappa: float
    lam: float
    lam_max: float


def uncertified_design(
    A: Array, B: Array, K: Array | None, load: Forcing, coupling: Coupling, error: UnverifiedError
) -> Design:
    """The given K, or any stabilising gain, with a stand-in P. Raises `error` if there is none.

    The stand-in is the default design's P if there is one, and else the identity. It only gives
    the solver its scales and the task a target.
    """
    stand_in = Design(np.eye(len(A)), 0 * B.T, 0 * A, 1.0, 1.0, 1.0, 1.0, METHOD)
    if K is None:
        gains = (riccati.unverified_gain(A, B), 0 * B.T)
        K = next((K for K in gains if K is not None and _stable(A + B @ K)), None)
        if K is None:
            raise error
        fault = (
            "No P could be verified in double precision, so this runs without a certificate, on "
            f"{'an unverified Riccati gain' if K.any() else 'K = 0, as A is stable'}. Rescale "
            "the states to similar sizes, or give K."
        )
    else:
        c, _, lam, lam_max = coupling
        scalings = [c * lam, c * lam_max, 1.0, *SCALINGS, *(1 / s for s in SCALINGS)]
        if not any(_stable(A + s * B @ K) for s in scalings):
            raise error
        remedy = _rescaling(A, B, K, coupling) or error.remedy
        fault = f"{error.cause} So it runs without a certificate. {remedy}"
        with suppress(DesignError):
            stand_in = riccati.default_design(A, B, load, 0.0)
    return replace(stand_in, K=K, Gamma=K.T @ K, method=METHOD, fault=fault, note="")


def _stable(closed: Array) -> bool:
    """Whether every mode decays, by more than round-off."""
    if not np.isfinite(closed).all():
        return False
    modes = np.linalg.eigvals(closed)
    return bool(modes.real.max() < -1e-12 * abs(modes).max())


def _rescaling(A: Array, B: Array, K: Array, coupling: Coupling) -> str:
    """Name a multiple of K that fits a P. If sK does, so does every larger multiple."""
    c, kappa, lam, _ = coupling
    if not search.may_fit(A, B, K):
        return ""
    # Up to cλ, a smaller c makes up for the larger K and still meets the theorem.
    most = math.floor(c * lam * (1 + 1e-9) * 100) / 100
    ladder = sorted({*SCALINGS, most} if most > 1 else SCALINGS)
    s = next((s for s in ladder if search.fits(A, B, s * K)), None)
    if s is None:
        return ""
    if s <= most:
        return (
            f"{s:g} K with c = {c:g}/{s:g} fits a P, and with kappa = {s * kappa:g} it is the same "
            "static law. Give those to certify it."
        )
    return f"The stronger gain {s:g} K fits a P. Give that, and leave c out, to certify it."
