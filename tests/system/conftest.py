import subprocess

import pytest
from harness import Client, Processes, eventually, free_port
from relay import Relay


@pytest.fixture
def processes():
    started = Processes()
    yield started
    started.stop()


@pytest.fixture
def s3(processes):
    """A mock S3 with the bucket `memberd`."""
    client = Client(free_port())
    command = ["moto_server", "--host", "127.0.0.1", "--port", client.port]
    client.process = processes.start(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    eventually(lambda: client.send("PUT", "/memberd", headers={})[0] == 200)
    return client


@pytest.fixture
def relay(s3):
    with Relay(s3) as server:
        yield server
