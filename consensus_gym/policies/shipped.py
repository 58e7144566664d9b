"""Finding and loading the policies that are files: the package's own, and a user's.

A user's may be an object in a Python file, named as `file.py:object`.
"""

import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from consensus_gym.errors import UsageError, unknown
from consensus_gym.files import PathLike
from consensus_gym.policies.controller import Controller
from consensus_gym.policies.saved import POLICY_FILE, SavedPolicy, check_sizes, read_saved
from consensus_gym.policies.sb3_file import is_sb3_file, load_sb3
from consensus_gym.policies.tuned import load_tuned
from consensus_gym.protocols.loop import ClosedLoop
from consensus_gym.protocols.sampled import SAMPLED
from consensus_gym.protocols.user import Law
from consensus_gym.scenario.file import ScenarioLike, load_scenario, preset_names
from consensus_gym.scenario.model import Scenario
from consensus_gym.synthesis.sampled.design import sampled_design

PRETRAINED = Path(__file__).parents[1] / "pretrained"
SHIPPED = ("tuned", "ppo", "sac", "ppo-shielded", "gradient", "certified")
# In release 0.1.0 these could only be paths, so a path of that name still comes first.
_YIELD_TO_PATHS = ("gradient", "certified")
_FORM = re.compile(r"(.+\.py)(?::([^:/\\]*))?", re.IGNORECASE | re.DOTALL)
_MODULE = "_consensus_gym_policy_file"


class PythonObject(NamedTuple):
    """A file, and the name of an object in it, which may be missing."""

    file: Path
    name: str


# A scenario stands for its own design of the sampled protocol.
Source = Path | PythonObject | Scenario


def _file(preset: str, name: str) -> Path:
    return PRETRAINED / preset / f"{name}.{'json' if name == 'tuned' else 'npz'}"


def _presets_with(name: str) -> list[str]:
    return sorted(path.parent.name for path in PRETRAINED.glob(f"*/{_file('', name).name}"))


def shipped_policies(scenario: ScenarioLike) -> list[str]:
    """The names of the tuned and learned policies that the package has for a scenario's name."""
    preset = load_scenario(scenario).name
    return [name for name in SHIPPED if preset in _presets_with(name)]


def file_named(source: PathLike) -> Path | PythonObject | None:
    """The file, folder or object in a Python file that a path stands for, if it is there."""
    path = Path(os.path.expanduser(source))
    in_python = python_object(source)
    if in_python and os.path.isfile(in_python.file) and not is_sb3_file(path):
        return in_python
    if source and os.path.exists(path):
        return path
    if path.suffix != ".zip" and os.path.isfile(f"{path}.zip"):  # model.save("name") adds it
        return Path(f"{path}.zip")
    return None


def holds_policy(name: str) -> bool:
    """Whether this path is a file, or a training run's folder."""
    found = file_named(name)
    return isinstance(found, Path) and (found.is_file() or (found / POLICY_FILE).exists())


def locate(source: PathLike, scenario: Scenario, built_in: list[str]) -> Source:
    """Where the policy with a shipped name, a PRESET/NAME or a path is kept."""
    found = file_named(source)
    if isinstance(source, str) and source in SHIPPED:
        if found is None or source not in _YIELD_TO_PATHS:
            return _shipped_file(source, scenario.name)
        if source in shipped_policies(scenario):
            warnings.warn(
                f"{source!r} is taken as the path {found}, not as the shipped policy of that "
                f"name. Write ./{source} to say so, or rename it to get the shipped one.",
                stacklevel=2,
            )
    if found is not None:
        return found
    preset, _, name = os.fspath(source).replace("\\", "/").partition("/")
    shipped = name in (*SHIPPED, SAMPLED.name) or not os.path.exists(preset)
    if name and shipped and re.fullmatch(r"\w+-v\d+", preset):
        return _of_preset(preset, name)
    if in_python := python_object(source):
        raise UsageError(f"There is no file {in_python.file}.", remedy="Check the path.")
    if not isinstance(source, str) or Path(source).suffix or len(Path(source).parts) > 1:
        raise UsageError(f"There is no policy at {source}.", remedy="Check the path.")
    names = [*built_in, *shipped_policies(scenario)]
    raise UsageError(
        unknown("policy", source, names), remedy="Or give a saved policy's path, or file.py:object."
    )


def _of_preset(preset: str, name: str) -> Source:
    if preset not in preset_names():
        raise UsageError(unknown("preset", preset, preset_names()))
    if name == SAMPLED.name:
        return load_scenario(preset)
    if name not in SHIPPED:
        names = [*shipped_policies(preset), SAMPLED.name]
        raise UsageError(unknown(f"policy of {preset}", name, names))
    return _shipped_file(name, preset)


def _shipped_file(name: str, preset: str) -> Path:
    if preset in (having := _presets_with(name)):
        return _file(preset, name)
    remedy = (
        "`consensus-gym tune` writes a scenario file with tuned parameters: evaluate that."
        if name == "tuned"
        else "Make one with `consensus-gym train`, and give its folder."
    )
    raise UsageError(
        f"No policy {name!r} is shipped for the scenario {preset!r}, only for: "
        f"{', '.join(having)}.",
        remedy=f"Write PRESET/{name} for one of those that fits. {remedy}",
    )


def load_file(path: Source, scenario: Scenario) -> Any:
    """A tuned protocol's closed loop, a model, a `SavedPolicy`, or a Python file's `Controller`."""
    if isinstance(path, PythonObject):
        return load_object(*path)
    if isinstance(path, Scenario):
        check_sizes(path.plant.n, path.plant.p, scenario)
        design = sampled_design(path)
        law = replace(
            scenario.sampled, gain=design.gain, cancel=design.cancel, follow=design.follow
        )
        return ClosedLoop(law=SAMPLED, tuned=scenario.replace(sampled=law))
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix == ".zip" or is_sb3_file(path):
        return load_sb3(path)
    if suffix == ".json":
        return load_tuned(path, scenario)
    if suffix == ".toml":
        raise UsageError(
            f"{path} is no policy.",
            remedy="If `tune` wrote it, give it as the scenario, with the tuned protocol's name "
            "as the policy.",
        )
    return SavedPolicy(read_saved(path), scenario)


def python_object(source: PathLike) -> PythonObject | None:
    """The two parts of `file.py:object`, if the source has that form."""
    found = _FORM.fullmatch(os.fspath(source))
    return PythonObject(Path(os.path.expanduser(found[1])), found[2] or "") if found else None


def load_object(file: Path, name: str) -> Controller:
    """Run the file, and take a policy from it."""
    module = _run(file)
    try:
        found = attrgetter(name)(module)
    except AttributeError:
        raise _not_found(file, name, module) from None
    controller = found if isinstance(found, Controller) else Controller(found)
    policy = controller.policy
    if isinstance(policy, type):
        raise UsageError(
            f"{file}:{name} is a class.",
            remedy=f"Make an instance in the file, as in `policy = {policy.__name__}(...)`, and "
            f"give {file}:policy.",
        )
    if isinstance(policy, str | os.PathLike):
        if python_object(policy):
            raise UsageError(
                f"{file}:{name} only names another Python file.", remedy="Give that one."
            )
    elif not _is_policy(policy):
        raise UsageError(
            f"{file}:{name} is {policy!r:.60}.",
            remedy="It must be a Law, a Controller, an object with `predict`, or a function.",
        )
    return controller


def _is_policy(value: Any) -> bool:
    return isinstance(value, Law | Controller) or hasattr(value, "predict") or callable(value)


def _not_found(file: Path, name: str, module: ModuleType) -> UsageError:
    offered = [
        key
        for key, value in vars(module).items()
        if not key.startswith("_") and not isinstance(value, type | ModuleType)
        if _is_policy(value)
    ]
    if not offered:
        return UsageError(
            f"{file} defines no policy.",
            remedy="Make one at its top level, outside any `__main__` guard.",
        )
    if not name:
        return UsageError(f"Say which object of {file} is the policy, as in {file}:{offered[-1]}.")
    return UsageError(f"In {file}: {unknown('object', name, offered)}")


def _run(file: Path) -> ModuleType:
    module = ModuleType(_MODULE)
    place = file.absolute()
    module.__file__ = str(place)
    try:
        code = compile(place.read_bytes(), place, "exec")
        # Standard output may be a command's JSON.
        with _as_a_script(module, place), redirect_stdout(sys.stderr):
            exec(code, vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(place)]
        at = f" at line {lines[-1]}" if lines else ""
        remedy = (
            "Put what ends the program under `if __name__ == '__main__':`."
            if isinstance(error, SystemExit)
            else f"Check that `python {file}` runs."
        )
        cause = f"{type(error).__name__}: {error}".rstrip(". ")
        raise UsageError(f"{file} does not import{at}: {cause}.", remedy=remedy) from error
    return module


@contextmanager
def _as_a_script(module: ModuleType, file: Path) -> Iterator[None]:
    """Let the file import the modules beside it, and afterwards forget them all.

    What cannot be imported is pickled by value, so it reaches workers that lack the files. And
    two policies in different folders can each have a `network.py` of their own.
    """
    folder = file.resolve().parent
    before = set(sys.modules)
    arguments = sys.argv
    sys.path.insert(0, str(folder))
    sys.modules[_MODULE] = module
    sys.argv = [str(file)]
    try:
        yield
    finally:
        new = set(sys.modules) - before
        beside = {name for name in new if "." not in name and _lies_in(folder, name)}
        for name in new:
            if name == _MODULE or name.partition(".")[0] in beside:
                del sys.modules[name]
        sys.argv = arguments
        if str(folder) in sys.path:
            sys.path.remove(str(folder))


def _lies_in(folder: Path, name: str) -> bool:
    """Whether this top-level module or package was imported from the folder."""
    spec = getattr(sys.modules[name], "__spec__", None)
    places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
    return str(folder / f"{name}.py") in places or str(folder / name) in places
