import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parents[2] / "tests/system"))

import memberd  # noqa: E402
from harness import Processes  # noqa: E402


@pytest.fixture
def processes():
    started = Processes()
    yield started
    started.stop()


@pytest.fixture
def server(processes):
    """Its batches are so small that every test's keys must be split."""
    return processes.memberd("--max-batch-keys", "1500")


@pytest.fixture
def client(server):
    with memberd.Client(server.url, token="admin") as connected:
        yield connected


@pytest.fixture(params=["in process", "on a server"])
def build(request):
    """Makes a set of either kind, since both have the same lookups."""
    if request.param == "in process":
        return memberd.Set.build

    def upload(keys, key_type="text"):
        remote = request.getfixturevalue("client").set(key_type)
        remote.rebuild(keys, key_type=key_type, force=True)
        return remote

    return upload
