"""A proxy before the mock S3, through which a test watches requests and changes their answers."""

import http.client
import http.server
import socket
import ssl
import struct
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from email.message import Message
from urllib.parse import parse_qsl, unquote, urlsplit

from harness import s3_environment

STORE = ("--store", "s3://memberd/fleet")


@dataclass
class Request:
    method: str
    target: str
    headers: Message
    body: bytes

    @property
    def key(self):
        """Empty in a request to the bucket itself."""
        return unquote(urlsplit(self.target).path).removeprefix("/memberd").removeprefix("/")

    @property
    def query(self):
        return dict(parse_qsl(urlsplit(self.target).query, keep_blank_values=True))

    @property
    def is_read(self):
        return self.method in ("GET", "HEAD")

    @property
    def is_listing(self):
        return self.method == "GET" and not self.key

    @property
    def is_log_write(self):
        return self.method == "PUT" and "/log/" in self.key


@dataclass
class Reply:
    """A body that comes in pieces needs a Content-Length among the headers."""

    status: int
    body: bytes | Iterator[bytes] = b""
    headers: dict[str, str] = field(default_factory=dict)


# In place of a reply: the connection is reset.
RESET = Reply(0)


class Relay(http.server.ThreadingHTTPServer):
    """Notes each request in `requests`, and replies with what `answer` returns, or hangs up on None.

    `answer` is `forward` until a test replaces it, and runs under no lock. Given the `ssl.SSLContext`
    `tls`, the relay speaks HTTPS.
    """

    # A replica that catches up opens 32 connections at once. Any that overflow this wait for a second.
    request_queue_size = 512

    def __init__(self, s3, tls=None):
        super().__init__(("127.0.0.1", 0), RelayHandler)
        self.s3 = s3
        self.lock = threading.Lock()
        self.hook = lambda *_: True
        self.answer = self.forward
        self.requests = []
        self.env = s3_environment(self.server_port)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
            self.env["AWS_ENDPOINT"] = f"https://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        super().__exit__(*error)

    def forward(self, request):
        """The mock's reply, or None if `hook` returns false before or after the mock is asked.

        It passes one request at a time: S3's create-if-absent is atomic, and the mock's is not.
        """
        with self.lock:
            if not self.hook("before", request.method, request.target):
                return None
            connection = http.client.HTTPConnection("127.0.0.1", self.s3.port, timeout=30)
            connection.request(request.method, request.target, request.body, dict(request.headers))
            response = connection.getresponse()
            reply = Reply(response.status, response.read(), dict(response.getheaders()))
            return reply if self.hook("after", request.method, request.target) else None

    def handle_error(self, request, client_address):
        # Replicas are killed, and abandon downloads, in the middle of a reply.
        if not isinstance(sys.exc_info()[1], ConnectionError | ssl.SSLError):
            super().handle_error(request, client_address)


class RelayHandler(http.server.BaseHTTPRequestHandler):
    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.command, self.path, self.headers, body)
        self.server.requests.append(request)
        reply = self.server.answer(request)
        if reply is RESET:
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()
        if reply is None or reply is RESET:
            return
        self.send_response_only(reply.status)
        for header in reply.headers.items():
            self.send_header(*header)
        if not any(name.lower() == "content-length" for name in reply.headers):
            self.send_header("Content-Length", len(reply.body))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.writelines([reply.body] if isinstance(reply.body, bytes) else reply.body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


def ask_mock(s3, method, key, body=None):
    """The body of the mock's reply to a request that bypasses the relay."""
    headers = {"Content-Type": "text/plain", "Authorization": "AWS dummy:dummy"}
    status, reply = s3.send(method, f"/memberd/{key}", body, headers)
    assert status == 200, reply
    return reply
