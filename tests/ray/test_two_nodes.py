"""A cluster of two nodes, joined in each way, of which one is lost in mid-run."""

import os
import socket
import time

import pytest
import ray
from ray.cluster_utils import Cluster
from support import spreading

import consensus_gym as cg
from consensus_gym.workers.cluster import _private_settings

LAW = """
import consensus_gym as cg
from gains import K

def agent(m, x, z, t):
    w = K @ m
    return 3 * w + z, 2 * w

law = cg.Law(agent, states=1)
"""
# Ray takes half a minute by default to give up on a node.
QUICK_TO_NOTICE = {
    "health_check_initial_delay_ms": 0,
    "health_check_period_ms": 1000,
    "health_check_failure_threshold": 3,
}


@pytest.fixture(scope="module")
def client_port():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        return unused.getsockname()[1]


@pytest.fixture(scope="module")
def cluster(loopback_only, client_port):
    """Each node has one CPU. Like a `local` Ray, neither looks for an outside address."""
    node = {"num_cpus": 1, "node_ip_address": "127.0.0.1"}
    with _private_settings(), pytest.MonkeyPatch.context() as patch:
        # Ray Client's proxy forks a server for each client, and gRPC's fork handlers can crash it.
        patch.setenv("GRPC_ENABLE_FORK_SUPPORT", "0")
        cluster = Cluster()
        try:
            cluster.add_node(
                **node,
                include_dashboard=False,
                ray_client_server_port=client_port,
                _system_config=QUICK_TO_NOTICE,
            )
            cluster.add_node(**node)
            yield cluster
        finally:
            cluster.shutdown()


def test_a_law_from_a_file_runs_through_ray_client(cluster, client_port, tmp_path):
    (tmp_path / "gains.py").write_text("import numpy as np\nK = np.array([[-0.67, -2.46]])")
    (tmp_path / "mine.py").write_text(LAW)
    policies = {"law": f"{tmp_path}/mine.py:law", "paper": "static"}
    serial = cg.evaluate(spreading.short(), policies, episodes=3)
    address = f"ray://127.0.0.1:{client_port}"
    spread = cg.evaluate(spreading.short(), policies, episodes=3, ray_address=address)
    spreading.assert_identical(spread, serial)
    assert not ray.is_initialized()


def test_the_worst_case_is_the_serial_one(cluster):
    serial = cg.stress(spreading.short(), "static", budget=200)
    spread = cg.stress(spreading.short(), "static", budget=200, ray_address=cluster.address)
    assert spread.to_dict() == serial.to_dict()
    assert (spread.run.x == serial.run.x).all()


def test_a_lost_node_changes_no_number(cluster, tmp_path):
    (second,) = cluster.worker_nodes
    doomed, lost = second.node_id, []

    def wait_for_the_loss():
        node = ray.get_runtime_context().get_node_id()
        (tmp_path / node).touch()
        # The second node keeps its job until it is killed, and the first waits for that job.
        deadline = time.monotonic() + 300
        while (node == doomed or not (tmp_path / doomed).exists()) and time.monotonic() < deadline:
            time.sleep(0.1)

    def kill_the_second_node(share):
        if not lost:
            lost.append(share)
            cluster.remove_node(second, allow_graceful=False)

    scenario, policy = spreading.short(), {"mine": spreading.in_workers(wait_for_the_loss)}
    serial = cg.evaluate(scenario, policy, episodes=200)
    spread = cg.evaluate(
        scenario, policy, episodes=200, ray_address="auto", progress=kill_the_second_node
    )
    spreading.assert_identical(spread, serial)
    assert spread.failed == {}
    assert lost[0] < 1
    assert set(os.listdir(tmp_path)) == {cluster.head_node.node_id, doomed}
    assert not ray.is_initialized()
