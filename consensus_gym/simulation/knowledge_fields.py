"""The fields of `kernel.knowledge_block`: the sensors, the packets, and what the links keep."""

from typing import Any

import numpy as np

from consensus_gym.errors import ScenarioError
from consensus_gym.protocols.messages import newly_heard
from consensus_gym.scenario.model import Scenario
from consensus_gym.simulation.kernel import random
from consensus_gym.simulation.plan import BatchPlan
from consensus_gym.synthesis.estimator import estimator_of
from consensus_gym.synthesis.step import held_step
from consensus_gym.values import Array


def knowledge_fields(plan: BatchPlan) -> dict[str, Any]:
    """All but those of the graphs."""
    scenario = plan.scenario
    predicts = scenario.sensors is not None or scenario.messages is not None
    values = {
        "estimate_rows": scenario.plant.n + scenario.plant.p,
        "predicted_columns": plan.nodes * plan.lanes if predicts else 0,
    }
    values |= _sensor_fields(plan) | _radio_fields(plan)
    return values | _message_fields(plan) | _streams(plan)


def _sensor_fields(plan: BatchPlan) -> dict[str, Any]:
    estimator = estimator_of(plan.scenario)
    if estimator is None:
        return {}
    force_rows, leader = (0, plan.scenario.plant.p), (0, plan.nodes - plan.scenario.agents)
    first_estimates = np.pad(estimator.middle.T, (force_rows, leader))
    arrays = {
        "C": estimator.C,
        "minus_C": -estimator.C,
        "sensor_error": estimator.error,
        "sensor_noise": estimator.noise,
        "transition": estimator.transition,
        "estimator_drive": estimator.drive,
        "estimator_gain": estimator.gain,
        "first_gain": np.pad(estimator.inverse, (force_rows, (0, 0))),
        "first_estimates": np.repeat(first_estimates, plan.lanes, axis=1),
    }
    return {name: np.array(array, dtype=float, order="C") for name, array in arrays.items()} | {
        "sensed": True,
        "outputs": len(estimator.C),
        "sensed_columns": plan.nodes * plan.lanes,
        "sensed_samples": plan.samples,
    }


def _radio_fields(plan: BatchPlan) -> dict[str, Any]:
    scenario, links, (n, p) = plan.scenario, plan.scenario.links, plan.scenario.plant.B.shape
    triggered = scenario.messages is not None
    stamped = links.stamped or triggered
    push_at = n + plan.z_size
    flag_at = push_at + p * plan.follows
    two_ages = scenario.delay_steps > 0 and not stamped
    same_age_too = two_ages and plan.sampled is not None
    difference_size = push_at + n * same_age_too
    kept_size = difference_size if plan.keeps or plan.pictured else 0
    packet_size = flag_at + triggered if plan.uses_radio else 0
    return {
        "by_link": any((links.loss, links.noise, two_ages, plan.follows, plan.spec.slots)),
        "cycle": len(scenario.graphs),
        "dwell": scenario.dwell_steps,
        "loss": links.loss,
        "noise": links.noise,
        "delay": scenario.delay_steps,
        "stamped": stamped,
        "follows": plan.follows,
        "push_rows": p * plan.follows,
        "push_at": push_at,
        "flag_at": flag_at,
        "packet_size": packet_size,
        "late_size": packet_size if scenario.delay_steps else 0,
        "same_age_at": push_at * same_age_too,
        "difference_size": difference_size,
        "keeps": plan.keeps,
        "pictured": plan.pictured,
        "kept_size": kept_size,
        "link_memory_rows": kept_size + p * plan.follows + bool(kept_size),
    }


def _message_fields(plan: BatchPlan) -> dict[str, Any]:
    scenario, messages = plan.scenario, plan.scenario.messages
    if messages is None:
        return {}
    values = {
        "triggered": True,
        "threshold": messages.threshold,
        "fading": messages.fading,
        "fading_rate": messages.rate,
        "relative": messages.relative,
        "price": messages.price,
        "predicts": messages.predict,
        "chooses": messages.chosen and not plan.runs_law,
        "newly_heard": newly_heard(scenario),
        "triggered_columns": plan.nodes * plan.lanes,
        "triggered_samples": plan.samples,
    }
    if messages.predict:
        values["Phi"] = _free_step(scenario)
    return values


def _free_step(scenario: Scenario) -> Array:
    with np.errstate(all="ignore"):
        Phi, _ = held_step(scenario.plant.A, scenario.plant.B, scenario.dt)
    if not np.isfinite(Phi).all():
        raise ScenarioError(
            f"No message can be predicted: the plant overflows in dt = {scenario.dt:g} s.",
            remedy="Shorten dt.",
        )
    return np.ascontiguousarray(Phi)


def _streams(plan: BatchPlan) -> dict[str, Any]:
    """Those from which this loop draws in each step."""
    links, sensors = plan.scenario.links, plan.scenario.sensors
    used = {
        random.LOSS_STREAM: links.loss,
        random.NOISE_STREAM: links.noise,
        random.LAW_NOISE_STREAM: links.noise and plan.z_size,
        random.PUSH_NOISE_STREAM: links.noise and plan.follows,
        random.SENSOR_ERROR_STREAM: sensors is not None and np.any(sensors.error),
        random.SENSOR_NOISE_STREAM: sensors is not None and np.any(sensors.noise),
    }
    names = np.array([name for name, draws in used.items() if draws], dtype=np.uint32)
    return {"stream_names": names, "stream_count": len(names), "stream_room": int(max(used)) + 1}
