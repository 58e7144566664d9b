"""Environments, reference protocols and certificates for robust multi-agent consensus.

Importing the package registers its Gymnasium and PettingZoo ids. The rest loads on first use.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium
import pettingzoo

# Type checkers take `name as name` for an export.
if TYPE_CHECKING:
    from consensus_gym.certificates.certificate import Certificate as Certificate
    from consensus_gym.certificates.certificate import certify as certify
    from consensus_gym.certificates.tolerance import dt_for as dt_for
    from consensus_gym.certificates.tolerance import kappa_for as kappa_for
    from consensus_gym.envs.extras import sb3_vec_env as sb3_vec_env
    from consensus_gym.envs.fields import observation_fields as observation_fields
    from consensus_gym.envs.multi import parallel_env as parallel_env
    from consensus_gym.envs.transition import Transition as Transition
    from consensus_gym.envs.turns import aec_env as aec_env
    from consensus_gym.errors import DesignError as DesignError
    from consensus_gym.errors import MissingExtraError as MissingExtraError
    from consensus_gym.errors import ScenarioError as ScenarioError
    from consensus_gym.errors import SimulationError as SimulationError
    from consensus_gym.errors import SlowFunctionWarning as SlowFunctionWarning
    from consensus_gym.errors import UsageError as UsageError
    from consensus_gym.evaluation.case import Case as Case
    from consensus_gym.evaluation.evaluate import evaluate as evaluate
    from consensus_gym.evaluation.names import Seeds as Seeds
    from consensus_gym.evaluation.policy_result import PolicyResult as PolicyResult
    from consensus_gym.evaluation.results import Results as Results
    from consensus_gym.evaluation.run import Run as Run
    from consensus_gym.evaluation.run import simulate as simulate
    from consensus_gym.pictures.comparison import plot_margins as plot_margins
    from consensus_gym.pictures.comparison import plot_results as plot_results
    from consensus_gym.pictures.gif import save_gif as save_gif
    from consensus_gym.pictures.learning import plot_learning as plot_learning
    from consensus_gym.pictures.trajectory import plot_run as plot_run
    from consensus_gym.policies.acting import make_policy as make_policy
    from consensus_gym.policies.controller import Controller as Controller
    from consensus_gym.protocols.user import Law as Law
    from consensus_gym.scenario.draws import Uniform as Uniform
    from consensus_gym.scenario.file import load_scenario as load_scenario
    from consensus_gym.scenario.file import preset_names as preset_names
    from consensus_gym.scenario.file import save_scenario as save_scenario
    from consensus_gym.scenario.graph import Graph as Graph
    from consensus_gym.scenario.model import Scenario as Scenario
    from consensus_gym.scenario.parts import Leader as Leader
    from consensus_gym.scenario.parts import Links as Links
    from consensus_gym.scenario.parts import Protocol as Protocol
    from consensus_gym.scenario.parts import Sampled as Sampled
    from consensus_gym.scenario.parts import Solver as Solver
    from consensus_gym.scenario.plant import Plant as Plant
    from consensus_gym.scenario.sensing import Messages as Messages
    from consensus_gym.scenario.sensing import Sensors as Sensors
    from consensus_gym.scenario.states import Scene as Scene
    from consensus_gym.scenario.terms import Constant as Constant
    from consensus_gym.scenario.terms import Deadzone as Deadzone
    from consensus_gym.scenario.terms import Linear as Linear
    from consensus_gym.scenario.terms import Pulse as Pulse
    from consensus_gym.scenario.terms import Saturation as Saturation
    from consensus_gym.scenario.terms import Sine as Sine
    from consensus_gym.scenario.topology import RandomGraphs as RandomGraphs
    from consensus_gym.scenario.topology import Switching as Switching
    from consensus_gym.training.train import train as train
    from consensus_gym.tuning.search import Tuning as Tuning
    from consensus_gym.tuning.search import tune as tune
    from consensus_gym.worst_case.margins import Margins as Margins
    from consensus_gym.worst_case.margins import margins as margins
    from consensus_gym.worst_case.result import WorstCase as WorstCase
    from consensus_gym.worst_case.worst import stress as stress

_MODULES = {
    "certificates.certificate": "Certificate certify",
    "certificates.tolerance": "dt_for kappa_for",
    "envs.extras": "sb3_vec_env",
    "envs.fields": "observation_fields",
    "envs.multi": "parallel_env",
    "envs.transition": "Transition",
    "envs.turns": "aec_env",
    "errors": "DesignError MissingExtraError ScenarioError SimulationError SlowFunctionWarning "
    "UsageError",
    "evaluation.case": "Case",
    "evaluation.evaluate": "evaluate",
    "evaluation.names": "Seeds",
    "evaluation.policy_result": "PolicyResult",
    "evaluation.results": "Results",
    "evaluation.run": "Run simulate",
    "pictures.comparison": "plot_margins plot_results",
    "pictures.gif": "save_gif",
    "pictures.learning": "plot_learning",
    "pictures.trajectory": "plot_run",
    "policies.acting": "make_policy",
    "policies.controller": "Controller",
    "protocols.user": "Law",
    "scenario.draws": "Uniform",
    "scenario.file": "load_scenario preset_names save_scenario",
    "scenario.graph": "Graph",
    "scenario.model": "Scenario",
    "scenario.parts": "Leader Links Protocol Sampled Solver",
    "scenario.plant": "Plant",
    "scenario.sensing": "Messages Sensors",
    "scenario.states": "Scene",
    "scenario.terms": "Constant Deadzone Linear Pulse Saturation Sine",
    "scenario.topology": "RandomGraphs Switching",
    "training.train": "train",
    "tuning.search": "Tuning tune",
    "worst_case.margins": "Margins margins",
    "worst_case.result": "WorstCase",
    "worst_case.worst": "stress",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
if not TYPE_CHECKING:  # A type checker would take a computed list for an empty one.
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("consensus-gym")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(_HOMES)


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
