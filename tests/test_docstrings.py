"""Every name in the API reference has a whole docstring, and every example in the package runs."""

import ast
import doctest
import inspect
import re
import runpy
import textwrap
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import consensus_gym as cg

ROOT = Path(__file__).parents[1]
REFERENCE = runpy.run_path(str(ROOT / "docs" / "_site" / "public_names.py"))
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in (ROOT / "consensus_gym").rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


def documented():
    for public in REFERENCE["public_names"]():
        yield public.name, public.value
        for name, member in REFERENCE["members"](public.value).items():
            if not REFERENCE["is_property"](member):
                yield f"{public.name}.{name}", member


def section(text, *titles):
    found = re.findall(rf"^(?:{'|'.join(titles)}):\n((?: .*\n|\n)+)", text + "\n", re.MULTILINE)
    return "".join(found)


def gaps(value):
    """What a docstring lacks. A class of results describes attributes in place of arguments."""
    text, found = inspect.getdoc(value) or "", []
    if not text.partition("\n")[0].endswith("."):
        found.append("a purpose")
    if inspect.isclass(value) and issubclass(value, Exception):
        return found
    # A method has one only where it shows more than its class's does.
    if "." not in value.__qualname__.split(">.")[-1] and ">>> " not in section(text, "Examples"):
        found.append("an example")
    signature, arguments = inspect.signature(value), section(text, "Args")
    made_for_you = inspect.isclass(value) and not arguments
    names = inspect.get_annotations(value) if made_for_you else signature.parameters
    described = re.findall(r"^    \S[^:]*:", arguments + section(text, "Attributes"), re.MULTILINE)
    # `**unknown` only collects misspelt keywords.
    words = {"self", "unknown", *re.findall(r"\w+", " ".join(described))}
    found += [name for name in names if name not in words and name[0] != "_"]
    if inspect.isclass(value):
        raises = bool(arguments)
    else:
        if signature.return_annotation not in (None, "None") and not section(text, "Returns"):
            found.append("the result")
        code = ast.parse(textwrap.dedent(inspect.getsource(value)))
        raises = any(isinstance(node, ast.Raise) for node in ast.walk(code))
        raises |= bool(arguments) and "." not in value.__qualname__  # Functions check their input.
    if raises and not section(text, "Raises"):
        found.append("the errors")
    return found


def test_every_public_name_has_a_whole_docstring():
    assert {name: gaps(value) for name, value in documented() if gaps(value)} == {}


def test_gaps_are_found():
    def half(size, colour) -> int:
        """Halve it.

        Args:
            size: how large.
        """
        raise ValueError

    assert gaps(half) == ["an example", "colour", "the result", "the errors"]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    given = {"cg": cg, "np": np, "gym": gym}
    found = doctest.DocTestFinder().find(import_module(module), globs=given)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for test in found:
        (tmp_path / test.name).mkdir()
        monkeypatch.chdir(tmp_path / test.name)
        runner.run(test, out=report.append)
    assert not report, "".join(report)
    # None is out of doctest's sight. Only those that need `make test-gymnax` may be skipped.
    source = inspect.getsource(import_module(module))
    assert runner.tries == len(re.findall(r"^ *>>> (?!.*to_(gymnax|jaxmarl).*SKIP)", source, re.M))
