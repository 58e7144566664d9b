"""`evaluate` and the RLlib script on a real Ray. A start is slow, so there are only two."""

import ipaddress
import json
import math
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import ray
from support import spreading

import consensus_gym as cg
from consensus_gym.workers.cluster import connected

pytestmark = pytest.mark.usefixtures("loopback_only")
SCRIPT = Path(__file__).parents[2] / "scripts" / "rllib_shared.py"
INTEGRATORS = """
format = 1
duration = 2.0
dt = 0.1
action_limit = 2.0
plant = { A = [[0]], B = [[1]] }
graph = { kind = "ring", agents = 4 }
"""


def descendants():
    import psutil  # Ray brings it.

    return psutil.Process().children(recursive=True)


def listeners():
    """The addresses on which anything in this network namespace listens."""
    import psutil

    found = psutil.net_connections("tcp")
    addresses = [ipaddress.ip_address(c.laddr.ip) for c in found if c.status == "LISTEN"]
    return {str(getattr(address, "ipv4_mapped", None) or address) for address in addresses}


class TestWithoutRay:
    def test_a_local_ray_is_private_gives_the_serial_numbers_and_is_stopped(self):
        scenario, shares, seen = spreading.with_function(lambda t: 0.2 * math.sin(t)), [], {}
        policies = {
            "adaptive": "adaptive",
            "lambda": spreading.damper(),
            "no solver": spreading.in_workers(spreading.refuse_solver),
        }

        def look(share):
            shares.append(share)
            if share > 0.5 and not seen:
                seen["listeners"], seen["nodes"] = listeners(), ray.nodes()
                seen["commands"] = " ".join(" ".join(p.cmdline()) for p in descendants())
                raylet = next(p for p in descendants() if p.name() == "raylet")
                seen["usage"] = raylet.environ()["RAY_USAGE_STATS_ENABLED"]

        options = {"episodes": 70, "seed": 3}
        handlers = signal.getsignal(signal.SIGTERM), sys.excepthook
        spread = cg.evaluate(
            scenario, policies, workers=2, ray_address="local", progress=look, **options
        )
        spreading.assert_identical(spread, cg.evaluate(scenario, policies, **options))
        assert shares == sorted(shares)
        assert shares[-1] == 1.0
        assert seen["listeners"] == {"127.0.0.1"}
        assert [node["NodeManagerAddress"] for node in seen["nodes"]] == ["127.0.0.1"]
        assert "gcs_server" in seen["commands"]
        assert "dashboard.py" not in seen["commands"]
        assert seen["usage"] == "0"
        assert not ray.is_initialized()
        assert not {p.name() for p in descendants()} & {"raylet", "gcs_server"}
        assert "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER" not in os.environ
        assert (signal.getsignal(signal.SIGTERM), sys.excepthook) == handlers

    def test_an_address_with_no_cluster_is_refused(self):
        with socket.socket() as unused:
            unused.bind(("127.0.0.1", 0))
            for address in (f"127.0.0.1:{unused.getsockname()[1]}", "127.0.0.1", "127.0.0.1:x"):
                with pytest.raises(cg.UsageError, match="Cannot join a Ray cluster"):
                    cg.evaluate(spreading.short(), "static", ray_address=address)
        assert not ray.is_initialized()


class TestOnARunningRay:
    @pytest.fixture(scope="class")
    @classmethod
    def address(cls, loopback_only):
        with connected("local", cpus=2):
            yield ray.get_runtime_context().gcs_address

    def test_a_killed_worker_changes_no_number_and_ray_keeps_running(self, address, tmp_path):
        scenario = spreading.short()
        policies = {"ideal": "adaptive-ideal", "killed": spreading.killed_once(tmp_path / "died")}
        spread = cg.evaluate(scenario, policies, episodes=130, ray_address=address)
        assert (tmp_path / "died").exists()
        spreading.assert_identical(spread, cg.evaluate(scenario, policies, episodes=130))
        assert ray.get_runtime_context().gcs_address == address

    def test_an_exception_keeps_its_type(self, address):
        policy = {"mine": spreading.in_workers(lambda: {}["gain"])}
        with pytest.raises(KeyError, match="evaluating the policy 'mine'"):
            cg.evaluate(spreading.short(), policy, episodes=1, workers=1, ray_address="local")
        assert ray.get_runtime_context().gcs_address == address

    def test_a_worker_that_keeps_dying_is_reported(self, address):
        policy = {"crash": spreading.in_workers(spreading.die)}
        with pytest.raises(cg.SimulationError, match=r"died 3 times .* 'crash'"):
            cg.evaluate(spreading.short(), policy, episodes=1, workers=1, ray_address=address)

    def test_rllib_learns_to_agree_from_another_process(self, address, tmp_path):
        (tmp_path / "integrators.toml").write_text(INTEGRATORS)
        options = ["--steps", "3200", "--ray-address", address, "--output", "out"]
        command = [sys.executable, SCRIPT, "--scenario", "integrators.toml", *options]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr
        scores = json.loads((tmp_path / "out" / "results.json").read_text())["policies"]
        # Left alone, four states uniform on [−1, 1] keep a variance of 1/4, for 2 s.
        assert scores["open-loop"]["cost"]["mean"] == pytest.approx(0.5, rel=0.2)
        assert scores["rllib"]["cost"]["high"] < 0.5 / 2
        assert "rllib" in done.stdout
        assert any((tmp_path / "out" / "checkpoint").iterdir())
        assert all(node["Alive"] for node in ray.nodes())

    def test_rllib_takes_sensors_and_a_chosen_threshold(self, address, tmp_path):
        sections = "sensors = { error = 0.01 }\nmessages = { threshold = 0.2, chosen = true }\n"
        (tmp_path / "quiet.toml").write_text(INTEGRATORS + sections)
        options = ["--steps", "800", "--episodes", "4", "--ray-address", address, "--output", "out"]
        command = [sys.executable, SCRIPT, "--scenario", "quiet.toml", *options]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr
        results = cg.Results.load(tmp_path / "out" / "results.json")
        # Left alone, nobody drifts by the threshold, so only the first of 20 steps has messages.
        assert results["open-loop"].episodes["messages"] == pytest.approx(1 / 20)
        assert results["rllib"].episodes["messages"].min() >= 1 / 20
