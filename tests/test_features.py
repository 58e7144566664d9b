"""Nothing is ignored by default: no part of the package lets an unknown feature pass."""

import ast
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import pytest

import consensus_gym as cg
import consensus_gym.jax
from consensus_gym.benchmark.floors import has_floors
from consensus_gym.evaluation import case
from consensus_gym.export.controller import describe
from consensus_gym.protocols.names import GUARDS, PROTOCOLS
from consensus_gym.training import fingerprint


@dataclass(frozen=True, eq=False, kw_only=True)
class JitteryLinks(cg.Links):
    jitter: float = 0.0


def with_jitter(jitter, preset="MassSpring-v0"):
    return cg.load_scenario(preset).replace(links=JitteryLinks(jitter=jitter))


REFUSERS = {
    "gymnasium": lambda task: gym.make("consensus_gym/Custom-v0", scenario=task),
    "vector": lambda task: gym.make_vec("consensus_gym/Custom-v0", 2, scenario=task),
    "parallel": cg.parallel_env,
    "turns": cg.aec_env,
    "stable-baselines3": cg.sb3_vec_env,
    "jax": consensus_gym.jax.make,
    "simulate": lambda task: cg.simulate(task, "static"),
    "evaluate": lambda task: cg.evaluate(task, "static", episodes=1),
    "stress": lambda task: cg.stress(task, "static", budget=8),
    "tune": lambda task: cg.tune(task, "static", generations=1, episodes=1),
    "export": lambda task: describe(task, "static"),
    "case's fingerprint": case.fingerprint,
    "checkpoint's fingerprint": fingerprint.fingerprint,
}


def test_a_new_key_is_a_feature_once_it_is_set():
    assert with_jitter(0.01).features - with_jitter(0.0).features == {"links.jitter"}


@pytest.mark.parametrize("name", REFUSERS)
def test_each_front_exporter_and_fingerprint_refuses_it(name):
    with pytest.raises(cg.UsageError, match=r"links\.jitter"):
        REFUSERS[name](with_jitter(0.01))


@pytest.mark.parametrize("name", [*PROTOCOLS, *GUARDS])
def test_no_theorem_speaks_of_it(name):
    certificate = cg.certify(with_jitter(0.01), name)
    assert (certificate.valid, certificate.stable) == (False, None)
    assert certificate.guaranteed is None
    assert certificate.errors is None
    assert not certificate.paper


def test_the_held_theorem_and_the_floors_stand_aside():
    assert cg.certify(with_jitter(0.0, "Spacecraft-v0"), held=True).valid
    assert not cg.certify(with_jitter(0.01, "Spacecraft-v0"), held=True).valid
    assert has_floors(with_jitter(0.0))
    assert not has_floors(with_jitter(0.01))


def test_every_note_is_made_with_a_code():
    package = Path(cg.__file__).parent
    uncoded = [
        f"{path.relative_to(package)}:{call.lineno}"
        for path in package.rglob("*.py")
        if path != package / "notes.py"
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(call, ast.Call)
        and getattr(call.func, "id", "") in ("Note", "detail")
        and "code" not in [keyword.arg for keyword in call.keywords]
    ]
    assert uncoded == []
