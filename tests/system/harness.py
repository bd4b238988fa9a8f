"""Processes on loopback, and a client that sends paths exactly as written."""

import http.client
import json
import os
import socket
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
BINARY = os.environ.get("MEMBERD_BINARY", str(ROOT / "target/debug/memberd"))
ADMIN = {"Authorization": "Bearer admin"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def connect_with_buffer(port, size):
    """The server can send little more than `size` bytes beyond what this client has read."""
    client = socket.socket()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
    client.settimeout(60)
    client.connect(("127.0.0.1", port))
    return client


def eventually(holds, seconds=60):
    deadline = time.monotonic() + seconds
    while True:
        try:
            if holds():
                return
        except (OSError, http.client.HTTPException):
            pass
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def keys(numbers):
    return "".join(f"key{number}\n" for number in numbers)


class Client:
    def __init__(self, port):
        self.port = port
        self.url = f"http://127.0.0.1:{port}"

    def send(self, method, path, body=None, headers=ADMIN):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request(method, path, body.encode() if isinstance(body, str) else body, headers)
            reply = connection.getresponse()
            return reply.status, reply.read()
        finally:
            connection.close()

    def json(self, method, path, body=None, status=200):
        found, reply = self.send(method, path, body)
        assert found == status, reply
        return json.loads(reply)

    def is_ready(self):
        return self.send("GET", "/readyz")[0] == 200

    def get(self, path):
        return self.json("GET", path)

    def post(self, path, body=None, status=200):
        return self.json("POST", path, body, status)


class Processes:
    """Starts processes, and at the end kills those that it started."""

    def __init__(self):
        self.started = []

    def start(self, command, **options):
        self.started.append(subprocess.Popen([str(word) for word in command], **options))
        return self.started[-1]

    def memberd(self, *args, env=(), port=None):
        client = Client(port or free_port())
        command = [BINARY, "serve", "--listen", f"127.0.0.1:{client.port}", *args]
        client.process = self.start(command, env={"MEMBERD_ADMIN_TOKEN": "admin", **dict(env)})
        eventually(client.is_ready)
        return client

    def stop(self):
        for process in self.started:
            process.kill()
            process.wait()


def s3_environment(port):
    return {
        "AWS_ENDPOINT": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
    }


def with_addresses(name, replicas, listen, replacement):
    """A file of deploy/, with only its addresses changed."""
    config = (ROOT / "deploy" / name).read_text()
    changes = {f"memberd{n}:8080": f"127.0.0.1:{replica.port}" for n, replica in enumerate(replicas, 1)}
    for old, new in {**changes, listen: replacement}.items():
        assert old in config, old
        config = config.replace(old, new)
    return config
