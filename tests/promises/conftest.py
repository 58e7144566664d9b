import json

import pytest
from promises.surface import RELEASES


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    """The folder of what a release wrote; see record.py."""
    return RELEASES[request.param]


@pytest.fixture(scope="session")
def recorded(release):
    return lambda name: json.loads((release / f"{name}.json").read_text("utf-8"))


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
