import matplotlib
import pytest


@pytest.fixture(autouse=True, scope="session")
def _no_windows():
    """On a desktop, the mode "human" would open windows and keep to real time."""
    matplotlib.use("agg")
