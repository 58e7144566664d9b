import pytest

from consensus_gym.notes import UNCODED
from consensus_gym.scenario.graph import Graph


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file, and read the graph in it."""

    def read(content, name="graph.txt", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        graph = Graph.read(path, **options)
        assert UNCODED not in [note.code for note in graph.notes]
        return graph

    return read
