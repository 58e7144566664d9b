"""These tests start a real Ray, and only in a network that has nothing but loopback."""

import os
import socket
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def loopback_only(tmp_path_factory):
    interfaces = [name for _, name in socket.if_nameindex()]
    if interfaces != ["lo"]:
        pytest.fail(f"Ray is not started beside the interfaces {interfaces}. Run `make test-ray`.")
    with pytest.MonkeyPatch.context() as patch:
        # Ray and RLlib write into the home folder. Workers import the tests' policies.
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
        patch.delenv("RAY_ADDRESS", raising=False)
        yield
