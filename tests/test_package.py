"""The package as a user installs it."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import consensus_gym as cg

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "consensus_gym"


def run(*command, cwd, env=None):
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_the_library_and_its_data_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    files = [path for path in SOURCE.rglob("*") if path.is_file()]
    kept = [path for path in files if "__pycache__" not in path.parts and path.name[0] != "."]
    assert names == {path.relative_to(ROOT).as_posix() for path in kept}
    assert {"consensus_gym/py.typed", "consensus_gym/presets/MassSpring-v0.toml"} <= names
    assert any(name.startswith("consensus_gym/pretrained/MassSpring-v0/") for name in names)


def lend_the_compiled_kernel(package):
    """Numba accepts its cache for a source with the same content; older ones, the same time."""
    for cached in SOURCE.rglob("__pycache__/*.nb[ic]"):
        copy = package / cached.relative_to(SOURCE)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(cached, copy)
    for source in SOURCE.rglob("*.py"):
        shutil.copystat(source, package / source.relative_to(SOURCE))


def test_the_installed_wheel_evaluates_outside_the_checkout(wheel, tmp_path):
    expected = cg.evaluate("MassSpring-v0")
    site = tmp_path / "site"
    options = ("--no-deps", "--no-index", "--no-compile", "--target", site)
    run(sys.executable, "-m", "pip", "install", *options, wheel, cwd=tmp_path)
    lend_the_compiled_kernel(site / "consensus_gym")

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = "import importlib.util as u; print(u.find_spec('consensus_gym').origin)"
    assert Path(run(sys.executable, "-c", where, **outside).strip()).is_relative_to(site)
    printed = run(site / "bin" / "consensus-gym", "evaluate", "MassSpring-v0", "--json", **outside)
    assert json.loads(printed) == expected.to_dict()


def test_making_every_preset_loads_no_heavy_library(tmp_path):
    program = """
import sys
import gymnasium as gym
import consensus_gym as cg

for name in cg.preset_names():
    env = gym.make(f"consensus_gym/{name}")
    env.reset(seed=0)
    env.step(env.action_space.sample())
print(*sys.modules)
"""
    loaded = set(run(sys.executable, "-c", program, cwd=tmp_path).split())
    assert "consensus_gym.envs.single" in loaded
    assert not loaded & {"torch", "cvxpy", "matplotlib"}


def test_every_public_name_loads():
    assert [name for name in cg.__all__ if not getattr(cg, name).__doc__] == []
