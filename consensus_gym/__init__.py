"""Environments, reference protocols and certificates for robust multi-agent consensus.

Importing the package registers its Gymnasium and PettingZoo ids. The rest loads on first use.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium
import pettingzoo

if TYPE_CHECKING:
    from consensus_gym.certificates.certificate import Certificate, certify
    from consensus_gym.certificates.tolerance import dt_for, kappa_for
    from consensus_gym.envs.extras import sb3_vec_env
    from consensus_gym.envs.fields import observation_fields
    from consensus_gym.envs.multi import parallel_env
    from consensus_gym.envs.transition import Transition
    from consensus_gym.envs.turns import aec_env
    from consensus_gym.errors import (
        DesignError,
        MissingExtraError,
        ScenarioError,
        SimulationError,
        SlowFunctionWarning,
        UsageError,
    )
    from consensus_gym.evaluation.case import Case
    from consensus_gym.evaluation.evaluate import evaluate
    from consensus_gym.evaluation.names import Seeds
    from consensus_gym.evaluation.policy_result import PolicyResult
    from consensus_gym.evaluation.results import Results
    from consensus_gym.evaluation.run import Run, simulate
    from consensus_gym.pictures.comparison import plot_results
    from consensus_gym.pictures.gif import save_gif
    from consensus_gym.pictures.stress import plot_margins
    from consensus_gym.pictures.trajectory import plot_run
    from consensus_gym.policies.acting import make_policy
    from consensus_gym.policies.controller import Controller
    from consensus_gym.protocols.user import Law
    from consensus_gym.scenario.draws import Uniform
    from consensus_gym.scenario.file import load_scenario, preset_names, save_scenario
    from consensus_gym.scenario.graph import Graph
    from consensus_gym.scenario.model import Scenario
    from consensus_gym.scenario.parts import Leader, Links, Protocol, Sampled, Solver
    from consensus_gym.scenario.plant import Plant
    from consensus_gym.scenario.terms import Constant, Deadzone, Linear, Pulse, Saturation, Sine
    from consensus_gym.scenario.topology import RandomGraphs, Switching
    from consensus_gym.training.train import train
    from consensus_gym.tuning.search import Tuning, tune
    from consensus_gym.worst_case.margins import Margins, margins
    from consensus_gym.worst_case.result import WorstCase
    from consensus_gym.worst_case.worst import stress

_MODULES = {
    "certificates.certificate": "Certificate certify",
    "certificates.tolerance": "dt_for kappa_for",
    "envs.transition": "Transition",
    "envs.extras": "sb3_vec_env",
    "envs.multi": "parallel_env",
    "envs.turns": "aec_env",
    "envs.fields": "observation_fields",
    "evaluation.policy_result": "PolicyResult",
    "worst_case.worst": "stress",
    "worst_case.result": "WorstCase",
    "worst_case.margins": "Margins margins",
    "evaluation.case": "Case",
    "pictures.stress": "plot_margins",
    "errors": "DesignError MissingExtraError ScenarioError SimulationError SlowFunctionWarning "
    "UsageError",
    "evaluation.evaluate": "evaluate",
    "evaluation.names": "Seeds",
    "evaluation.results": "Results",
    "evaluation.run": "Run simulate",
    "pictures.comparison": "plot_results",
    "pictures.trajectory": "plot_run",
    "policies.acting": "make_policy",
    "policies.controller": "Controller",
    "protocols.user": "Law",
    "pictures.gif": "save_gif",
    "scenario.draws": "Uniform",
    "scenario.file": "load_scenario preset_names save_scenario",
    "scenario.graph": "Graph",
    "scenario.model": "Scenario",
    "scenario.parts": "Leader Links Protocol Sampled Solver",
    "scenario.plant": "Plant",
    "scenario.terms": "Constant Deadzone Linear Pulse Saturation Sine",
    "scenario.topology": "RandomGraphs Switching",
    "training.train": "train",
    "tuning.search": "Tuning tune",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = [
    "Case",
    "Certificate",
    "Constant",
    "Controller",
    "Deadzone",
    "DesignError",
    "Graph",
    "Law",
    "Leader",
    "Linear",
    "Links",
    "Margins",
    "MissingExtraError",
    "Plant",
    "PolicyResult",
    "Protocol",
    "Pulse",
    "RandomGraphs",
    "Results",
    "Run",
    "Sampled",
    "Saturation",
    "Scenario",
    "ScenarioError",
    "Seeds",
    "SimulationError",
    "Sine",
    "SlowFunctionWarning",
    "Solver",
    "Switching",
    "Transition",
    "Tuning",
    "Uniform",
    "UsageError",
    "WorstCase",
    "aec_env",
    "certify",
    "dt_for",
    "evaluate",
    "kappa_for",
    "load_scenario",
    "make_policy",
    "margins",
    "observation_fields",
    "parallel_env",
    "plot_margins",
    "plot_results",
    "plot_run",
    "preset_names",
    "save_gif",
    "save_scenario",
    "sb3_vec_env",
    "simulate",
    "stress",
    "train",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("consensus-gym")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)


def _register() -> None:
    presets = sorted(path.stem for path in (Path(__file__).parent / "presets").glob("*.toml"))
    for name in (*presets, "Custom-v0"):
        key, kwargs = f"consensus_gym/{name}", {"scenario": name} if name in presets else {}
        gymnasium.register(
            key,
            entry_point="consensus_gym.envs.single:ConsensusEnv",
            vector_entry_point="consensus_gym.envs.vector:ConsensusVectorEnv",
            kwargs=kwargs,
        )
        if hasattr(pettingzoo, "register"):  # Older versions have no registry.
            parallel = "consensus_gym.envs.multi:ConsensusParallelEnv"
            pettingzoo.register("parallel", key, parallel, kwargs=kwargs)
            pettingzoo.register(
                "aec", key, "consensus_gym.envs.turns:ConsensusAECEnv", kwargs=kwargs
            )


_register()
