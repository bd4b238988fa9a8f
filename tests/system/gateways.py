"""The gateways that have examples, a client of one, and the servers that stand behind it."""

import hashlib
import http.client
import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from typing import NamedTuple

BLOCKED = "127.0.0.9"
WELCOME = "127.0.0.2"


class Reply(NamedTuple):
    status: int
    headers: str
    body: bytes


class App(BaseHTTPRequestHandler):
    """Notes each request, and answers with the hash of its body."""

    def answer(self):
        body = self.read_body()
        self.server.seen.append((self.command, self.path))
        self.server.headers_seen.append(self.headers)
        self.send_response(200)
        self.send_header("Content-Length", "64")
        self.send_header("Connection", "close")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(hashlib.sha256(body).hexdigest().encode())

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = do_PATCH = do_OPTIONS = answer

    def read_body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size)
            self.rfile.readline()
        self.rfile.readline()
        return body

    def log_message(self, *_):
        pass


class Tap(socketserver.BaseRequestHandler):
    """Passes a connection on to memberd, and notes the bytes of each direction."""

    def handle(self):
        with socket.create_connection(("127.0.0.1", self.server.target)) as memberd, suppress(OSError):
            asked = bytearray()
            answered = bytearray()
            self.server.seen.append((asked, answered))
            ends = {self.request: (memberd, asked), memberd: (self.request, answered)}
            while True:
                source = select.select(list(ends), [], [])[0][0]
                if not (data := source.recv(65536)):
                    return
                destination, record = ends[source]
                record += data
                destination.sendall(data)


@contextmanager
def serving(handler):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        server.daemon_threads = True
        server.port = server.server_address[1]
        server.seen = []
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield server
        finally:
            server.shutdown()


class Gateway:
    def __init__(self, port, hides_errors):
        self.port = port
        self.hides_errors = hides_errors

    def send(self, source, method="GET", path="/", headers=(), body=b"", chunked=False):
        """Sends from the address `source`. `headers` are pairs, so that one can be repeated."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, 60, (source, 0))
        length = ("Transfer-Encoding", "chunked") if chunked else ("Content-Length", len(body))
        try:
            connection.putrequest(method, path)
            for header in [*headers, length]:
                connection.putheader(*header)
            connection.endheaders(body, encode_chunked=chunked)
            reply = connection.getresponse()
            return Reply(reply.status, str(reply.headers), reply.read())
        finally:
            connection.close()

    def statuses(self, **request):
        """What the blocked client gets, and then what the other does."""
        return [self.send(source, **request).status for source in [BLOCKED, WELCOME]]


class Example(NamedTuple):
    """One gateway's files in deploy/gateways/, and where its replies differ from the others'."""

    file: str
    command: str
    everywhere: str
    loopback: str
    sets: str = "memberd.toml"
    hides_errors: bool = True


EXAMPLES = {
    "nginx": Example(
        "nginx.conf",
        "nginx -e stderr -c {} -g 'daemon off; master_process off;'",
        "listen 8000",
        "listen 127.0.0.1:8000",
    ),
    "Caddy": Example("Caddyfile", "caddy run --config {}", ":8000 {", ":8000 {\n\tbind 127.0.0.1"),
    "Envoy": Example(
        "envoy.yaml", "envoy -c {} --disable-hot-restart --concurrency 1 -l warn", "0.0.0.0", "127.0.0.1"
    ),
    "Traefik": Example(
        "traefik/traefik.yaml",
        "traefik --configFile {}",
        "0.0.0.0",
        "127.0.0.1",
        sets="traefik/memberd.toml",
        hides_errors=False,
    ),
}
