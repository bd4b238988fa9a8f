import http.client
import itertools
import re
import shutil
import socket
import ssl
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest
from harness import BINARY, Client, Processes, eventually, free_port
from playwright.sync_api import expect, sync_playwright
from relay import Relay
from stores import start_store

import redis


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


@pytest.fixture
def store_env(request, processes, tmp_path):
    """The variables that reach the bucket `memberd`, in the kind of store that the test's parameter names."""
    if request.param == "directory":
        return {}
    if request.param == "moto":
        return request.getfixturevalue("relay").env
    (tmp_path / request.param).mkdir()
    return start_store(request.param, processes, tmp_path / request.param)


class Certificate(NamedTuple):
    chain_file: Path
    key_file: Path

    def flags(self):
        return ["--tls-cert", self.chain_file, "--tls-key", self.key_file]


@pytest.fixture
def make_certificate(tmp_path):
    """Makes a certificate for loopback, in a folder of its own. With no `issuer` it signs itself."""
    numbers = itertools.count()

    def make(algorithm="ec -pkeyopt ec_paramgen_curve:P-256", issuer=None):
        folder = tmp_path / f"certificate{next(numbers)}"
        folder.mkdir()
        made = Certificate(folder / "cert.pem", folder / "key.pem")
        command = f"openssl req -x509 -newkey {algorithm} -nodes -days 2 -subj /CN={folder.name}".split()
        command += ["-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1"]
        command += ["-out", made.chain_file, "-keyout", made.key_file]
        if issuer:
            command += ["-CA", issuer.chain_file, "-CAkey", issuer.key_file]
        subprocess.run(command, check=True, capture_output=True)
        return made

    return make


class Server(Client):
    """A client of both ports. It sends no token, and speaks TLS if it has a certificate to trust."""

    def __init__(self, trusted, log_file):
        super().__init__(free_port())
        self.redis_port = next(port for port in iter(free_port, None) if port != self.port)
        self.trusted = trusted
        self.log_file = log_file
        if trusted:
            self.url = f"https://127.0.0.1:{self.port}"

    def connect(self, port, alpn=()):
        connection = socket.create_connection(("127.0.0.1", port), timeout=60)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if not self.trusted:
            return connection
        context = ssl.create_default_context(cafile=self.trusted)
        if alpn:
            context.set_alpn_protocols(alpn)
        return context.wrap_socket(connection, server_hostname="localhost")

    def exchange(self, method, path, body=None, headers=()):
        """The status, headers and body of a reply in HTTP/1.1."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        with self.connect(self.port) as connection.sock:
            connection.request(method, path, body.encode() if isinstance(body, str) else body, dict(headers))
            reply = connection.getresponse()
            return reply.status, {name.lower(): value for name, value in reply.getheaders()}, reply.read()

    def send(self, method, path, body=None, headers=()):
        status, _, reply = self.exchange(method, path, body, headers)
        return status, reply

    def wait_for_start(self):
        eventually(lambda: self.process.poll() is not None or self.is_ready())
        assert self.process.poll() is None, self.log_file.read_text()

    def redis(self, **options):
        """A client that shows every error. By default redis-py retries some."""
        return redis.Redis("127.0.0.1", self.redis_port, socket_timeout=60, retry=None, **options)

    def metric(self, start):
        """The sum of the series whose name and labels start so."""
        text = self.send("GET", "/metrics")[1].decode()
        family = start.split("{")[0].removesuffix("_total").removesuffix("_count")
        assert f"# TYPE {family} " in text
        return sum(map(float, re.findall(rf"^{re.escape(start)}.* (\S+)$", text, re.MULTILINE)))


@pytest.fixture
def start_server(processes, tmp_path):
    """Starts memberd with a Redis port, and with no token unless `env` has one."""
    numbers = itertools.count()

    def start(*args, certificate=None, trusted=None, env=(), cwd=None, waits=True):
        if certificate:
            args = [*args, *certificate.flags()]
            trusted = trusted or certificate.chain_file
        server = Server(trusted, tmp_path / f"memberd{next(numbers)}.log")
        ports = ["--listen", f"127.0.0.1:{server.port}", "--redis-listen", f"127.0.0.1:{server.redis_port}"]
        with server.log_file.open("w") as log:
            command = [BINARY, "serve", *args, *ports]
            server.process = processes.start(command, env=dict(env), cwd=cwd, stderr=log)
        if waits:
            server.wait_for_start()
        return server

    return start


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page, trouble = browser.new_page(viewport={"width": 1000, "height": 720}), []
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("console", lambda line: "Content Security Policy" in line.text and trouble.append(line.text))
        page.on("request", lambda sent: sent.url.startswith("http://127.0.0.1:") or trouble.append(sent.url))
        expect.set_options(timeout=30_000)
        yield page
        browser.close()
        assert trouble == []
