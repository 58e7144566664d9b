"""A policy that is an object in a user's Python file, named as `file.py:object`."""

import os
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from consensus_gym.errors import UsageError, unknown
from consensus_gym.files import PathLike
from consensus_gym.policies.controller import Controller
from consensus_gym.protocols.user import Law

_FORM = re.compile(r"(.+\.py)(?::([^:/\\]*))?", re.IGNORECASE | re.DOTALL)
_MODULE = "_consensus_gym_policy_file"


class PythonObject(NamedTuple):
    """A file, and the name of an object in it, which may be missing."""

    file: Path
    name: str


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
        raise UsageError(_not_found(file, name, module)) from None
    controller = found if isinstance(found, Controller) else Controller(found)
    policy = controller.policy
    if isinstance(policy, type):
        raise UsageError(
            f"{file}:{name} is a class. Make an instance in the file, as in `policy = "
            f"{policy.__name__}(...)`, and give {file}:policy."
        )
    if isinstance(policy, str | os.PathLike):
        if python_object(policy):
            raise UsageError(f"{file}:{name} only names another Python file. Give that one.")
    elif not _is_policy(policy):
        raise UsageError(
            f"{file}:{name} is {policy!r:.60}. It must be a Law, a Controller, an object with "
            "`predict`, or a function."
        )
    return controller


def _is_policy(value: Any) -> bool:
    return isinstance(value, Law | Controller) or hasattr(value, "predict") or callable(value)


def _not_found(file: Path, name: str, module: ModuleType) -> str:
    offered = [
        key
        for key, value in vars(module).items()
        if not key.startswith("_") and not isinstance(value, type | ModuleType)
        if _is_policy(value)
    ]
    if not offered:
        return f"{file} defines no policy. Make one at its top level, outside any `__main__` guard."
    if not name:
        return f"Say which object of {file} is the policy, as in {file}:{offered[-1]}."
    return f"In {file}: {unknown('object', name, offered)}"


def _run(file: Path) -> ModuleType:
    module, place = ModuleType(_MODULE), file.absolute()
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
        raise UsageError(f"{file} does not import{at}: {cause}. {remedy}") from error
    return module


@contextmanager
def _as_a_script(module: ModuleType, file: Path) -> Iterator[None]:
    """Let the file import the modules beside it, and afterwards forget them all.

    What cannot be imported is pickled by value, so it reaches workers that lack the files. And
    two policies in different folders can each have a `network.py` of their own.
    """
    folder, before, arguments = file.resolve().parent, set(sys.modules), sys.argv
    sys.path.insert(0, str(folder))
    sys.modules[_MODULE], sys.argv = module, [str(file)]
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
