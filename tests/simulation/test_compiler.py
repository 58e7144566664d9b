"""A user's function gives what it gives in Python, and a bad cache costs only time."""

import importlib
import os
import select
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import ModuleType

import numba
import numpy as np
import pytest

import consensus_gym as cg
from consensus_gym.simulation.compiler import cache, jit
from consensus_gym.simulation.kernel import entry
from consensus_gym.simulation.kernel.block import LAYOUT

pytestmark = pytest.mark.filterwarnings("ignore::consensus_gym.SlowFunctionWarning")
AGENTS = 24


def drift(function):
    """Integrators x' = f at rest, whose states show the integral of f."""
    graph = cg.Graph.generate("ring", AGENTS)
    return cg.Scenario(
        ([[0.0]], [[1.0]]), graph, initial=0.0, uncertainty=function, duration=4.0, dt=1.0
    )


@pytest.mark.parametrize(
    ("function", "compiles"),
    [
        (lambda x, t, i: 3.0 * 2**-i + (-1) ** i, True),
        (lambda x, t, i: (i * 6364136223846793005 * 7 % 1000) / 1000 + (1 << 3 * i) % 7, True),
        (lambda x, t, i: 2 ** (2 - int(t + 1e-9)) if i == 5 else 10**i / 1e23, True),
        (lambda x, t, i: pow(2, -i), False),
        (lambda x, t, i: (x[0] > -1) + (x[0] > -2), False),
    ],
)
def test_integers_behave_as_in_python(function, compiles):
    run = cg.simulate(drift(function), "open-loop")
    each = [[float(function(np.zeros(1), t + 0.5, i)) for t in range(4)] for i in range(AGENTS)]
    assert run.x[-1, :, 0] == pytest.approx(np.sum(each, axis=1), abs=2e-3)
    assert ("slow-function" not in [note.code for note in run.notes]) == compiles


def test_a_value_outside_the_function_is_not_frozen(caplog):
    push = np.zeros(1)
    scenario = drift(lambda t: push[0])
    for value in (1.0, 1.0, 2.0, 3.0, 4.0):
        push[0] = value
        assert cg.simulate(scenario, "open-loop").x[-1, 0, 0] == pytest.approx(4 * value)
    assert caplog.messages.count("Compiling the function <lambda>.") == 3


def test_nor_is_a_default_or_a_modules_value():
    default, package = np.ones(1), ModuleType("package")
    package.settings = ModuleType("settings")
    package.settings.push = 0.0
    scenario = drift(lambda t, own=default: own[0] + package.settings.push)
    for default[0], package.settings.push in ((1.0, 0.0), (5.0, 0.0), (5.0, 2.0)):
        expected = 4 * (default[0] + package.settings.push)
        assert cg.simulate(scenario, "open-loop").x[-1, 0, 0] == pytest.approx(expected)


def test_a_wave_in_step_with_the_stages_is_seen():
    # Six periods in each dt: at 0, 1/3, 1/2 and 1 of it, this is always 1.
    run = cg.simulate(drift(lambda t: np.cos(12 * np.pi * t)), "open-loop")
    assert np.abs(run.x).max() < 1e-6


def test_an_error_in_one_run_does_not_reach_the_next():
    limits = {"x": 1.5}

    def rho(x, t):
        if x[0] > limits["x"]:
            raise ValueError("too far")
        return 1.0

    pushed = drift(cg.Constant(np.r_[1.0, np.zeros(AGENTS - 1)])).replace(protocol={"rho": rho})
    first = cg.simulate(pushed, "static")
    assert cg.simulate(pushed, "open-loop").x.max() > 1.5
    assert cg.simulate(pushed, "static").scores == first.scores


def test_an_error_is_pythons():
    with pytest.raises(ZeroDivisionError):
        cg.simulate(drift(lambda x, t, i: min(1 / (i - 5), 1.0)), "open-loop")


def advance_by_one(value):
    return value + 1


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Calls the function as a new process would, and says whether the cache served."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def call():
        advance_by_one.__qualname__ = "advance_by_one"
        dispatcher = jit.build("a test")(advance_by_one)
        assert dispatcher(1) == 2
        return bool(dispatcher.stats.cache_hits)

    return call


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
@pytest.mark.parametrize("content", [b"", b"\x80\x04stale"])
def test_a_damaged_cache_is_a_miss_and_is_mended(fresh, tmp_path, caplog, suffix, content):
    assert (fresh(), fresh()) == (False, True)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(content)
    assert (fresh(), fresh()) == (False, True)
    assert [text.split(".")[0] for text in caplog.messages] == [f"{cache.COMPILING} for a test"] * 2


def test_a_full_disk_is_survived(fresh, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full)
        assert not fresh()
    assert (fresh(), fresh()) == (False, True)


BUILDS = """
from consensus_gym.simulation.compiler.jit import build

@build("sums")
def add(a, b):
    return a + b

@build("products")
def multiply(a, b):
    return a * b
"""


@pytest.fixture
def builds(fresh, tmp_path, monkeypatch):
    """Loads a module with two builds, on a machine with a core to spare."""
    (tmp_path / "two_builds.py").write_text(BUILDS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cache, "_most_processes", lambda: 2)
    yield lambda: importlib.import_module("two_builds")
    del sys.modules["two_builds"]


@pytest.fixture
def started(monkeypatch):
    """The processes that are started."""
    processes, start = [], cache._start
    monkeypatch.setattr(cache, "_start", lambda b: processes.append(start(b)) or processes[-1])
    return processes


def together(module):
    cache.compile_together([module.add, module.multiply])
    assert (module.add(2, 3), module.multiply(2, 3)) == (5, 6)


def test_a_second_process_compiles_a_second_build_once(builds, started, caplog, capfd):
    together(builds())
    assert builds().multiply.stats.cache_hits
    together(importlib.reload(builds()))
    (message,) = caplog.messages
    assert "for sums, and meanwhile for products" in message
    assert (len(started), capfd.readouterr().out) == (1, "")


def test_nothing_is_compiled_that_was_not_asked_for(builds, started):
    assert builds().add(2, 3) == 5
    cache.compile_together([builds().add])
    assert not started
    assert builds().multiply._cache.is_empty()


@pytest.mark.parametrize("fault", [(cache, "_PROGRAM", "1 / 0"), (sys, "executable", "no-python")])
def test_a_second_process_that_fails_costs_only_time(builds, caplog, monkeypatch, fault):
    monkeypatch.setattr(*fault)
    together(builds())
    assert caplog.messages[1].startswith(f"{cache.COMPILING} for products.")


def test_an_interrupt_ends_the_second_process(builds, started, monkeypatch):
    def interrupt(signature):
        raise KeyboardInterrupt

    monkeypatch.setattr(cache, "_PROGRAM", "import time; time.sleep(60)")
    monkeypatch.setattr(builds().add, "compile", interrupt)
    with pytest.raises(KeyboardInterrupt):
        together(builds())
    assert started[0].returncode not in (None, 0)


def test_the_second_process_imports_nothing_from_the_working_folder(
    builds, started, tmp_path, monkeypatch
):
    module, folder = builds(), tmp_path / "work"
    folder.mkdir()
    for name in ("importlib", "threading", "numpy", "sitecustomize"):
        (folder / f"{name}.py").write_text("open('imported', 'w')")
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", ["", str(folder), *sys.path])
    monkeypatch.setenv("PYTHONPATH", ".")
    together(module)
    assert started[0].returncode == 0
    assert not (folder / "imported").exists()


PARENT = """
import os, time

def endless():
    pass

class Build:
    py_func = endless

if __name__ == "__main__":
    from consensus_gym.simulation.compiler import cache

    endless.__module__ = "parent"
    child = cache._start(Build)
else:
    # The second process. The pipe stays open for as long as it lives.
    alive = open(os.environ["ALIVE"], "w")
    print(os.path.samestat(os.fstat(0), os.stat(os.devnull)), file=alive, flush=True)
time.sleep(60)
"""


@pytest.mark.skipif(os.name != "posix", reason="It watches through a named pipe.")
def test_the_second_process_ends_with_its_parent(tmp_path):
    (tmp_path / "parent.py").write_text(PARENT)
    os.mkfifo(tmp_path / "alive")
    environment = os.environ | {"ALIVE": str(tmp_path / "alive")}
    parent = subprocess.Popen([sys.executable, tmp_path / "parent.py"], env=environment)
    with parent, open(tmp_path / "alive") as alive:
        input_is_free = alive.readline()
        parent.terminate()
        closed, _, _ = select.select([alive], [], [], 20)
    assert closed
    assert input_is_free == "True\n"  # Else its imports would hang on Windows.


def test_a_frozen_program_does_not_start_itself(monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    assert cache._most_processes() == 1


def test_without_a_writable_folder_each_build_says_so(builds, started, caplog, monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    together(builds())
    assert ["NUMBA_CACHE_DIR" in text for text in caplog.messages] == [True, True]
    assert not started


@pytest.mark.parametrize("workers", [None, 2])
def test_evaluate_asks_for_the_builds_that_it_runs(monkeypatch, workers):
    def stop(builds):
        raise LookupError(builds)

    monkeypatch.setattr("consensus_gym.simulation.simulator.compile_together", stop)
    with pytest.raises(LookupError) as asked:
        cg.evaluate("MassSpring-v0", workers=workers)
    assert asked.value.args[0] == [entry.advance_closed, entry.advance_lanes]


def test_the_digest_ignores_line_endings(monkeypatch):
    digest, read = jit.source_digest(), Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path).replace(b"\n", b"\r\n"))
    assert jit.source_digest.__wrapped__() == digest


def test_addresses_past_two_gigabytes_do_not_wrap(monkeypatch):
    monkeypatch.setattr(np, "arange", partial(np.arange, dtype=np.int32))  # NumPy 1 on Windows
    far = np.lib.stride_tricks.as_strided(np.zeros(1), (3, 1), (2**30 + 8, 8))
    table = np.zeros((3, len(LAYOUT.fields)), dtype=np.int64)
    LAYOUT.point(table, {"y": far})
    assert table[2, LAYOUT.fields["y"].position] == far.ctypes.data + 2**31 + 16


def test_a_disabled_jit_is_named():
    command = [sys.executable, "-m", "consensus_gym", "evaluate", "MassSpring-v0"]
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("Error: NUMBA_DISABLE_JIT is set")
