import json

import pytest
from promises.surface import RELEASE


@pytest.fixture(scope="session")
def recorded():
    """What release 24a989e wrote to a JSON file; see record.py."""
    return lambda name: json.loads((RELEASE / f"{name}.json").read_text())


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
