import pytest


@pytest.fixture(autouse=True)
def _compile_quickly():
    """These tests run each function only briefly, so optimising it would take most of the time."""
    config = pytest.importorskip("jax").config
    before = config.read("jax_disable_most_optimizations")
    config.update("jax_disable_most_optimizations", True)
    yield
    config.update("jax_disable_most_optimizations", before)
