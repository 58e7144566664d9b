"""The bound that covers a recorded run. Unlike an environment, a run has measured its forces."""

import numpy as np

from consensus_gym.evaluation.guarantee import limit_met
from consensus_gym.evaluation.run import Run
from consensus_gym.pictures.bound import Bound, bound_of


def bound_of_run(run: Run) -> Bound | None:
    certificate = run.certificate
    if certificate is None or certificate.guaranteed is None:
        return None
    evidence = {"largest_force": np.array([run.largest_force or 0.0])}
    if limit_met(certificate, evidence) > certificate.guaranteed:
        return None  # Its forces may have passed those that the bounds assume.
    start = run.x[0] if run.leader is None else np.vstack([run.x[0], run.leader[0]])
    return bound_of(run.scenario, certificate, start, clipped=run.last_at_limit > 0)
