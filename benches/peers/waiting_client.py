"""One client that waits for each reply. It prints how many requests it made.

Usage: waiting_client.py http|redis PORT SECONDS REQUESTS REPLY_BYTES
REQUESTS is a file, in which a NUL byte ends each request.
"""

import http.client
import itertools
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path


def over_http(port: int) -> Callable[[bytes], None]:
    """http.client sends a request's head and its body apart."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)

    def ask(body: bytes) -> None:
        connection.request("POST", "/contains", body, {"Content-Type": "application/json"})
        reply = connection.getresponse()
        assert reply.read().startswith(b'{"members":') and reply.status == 200

    return ask


def over_redis(port: int, reply_bytes: int) -> Callable[[bytes], None]:
    connection = socket.create_connection(("127.0.0.1", port), timeout=30)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    replies = connection.makefile("rb")

    def ask(command: bytes) -> None:
        connection.sendall(command)
        assert replies.read(reply_bytes).startswith(b"*")

    return ask


def main() -> None:
    protocol, port, seconds, path, reply_bytes = sys.argv[1:]
    requests = Path(path).read_bytes().split(b"\0")[:-1]
    ask = over_http(int(port)) if protocol == "http" else over_redis(int(port), int(reply_bytes))
    deadline = time.monotonic() + int(seconds)
    for count, request in enumerate(itertools.cycle(requests), 1):
        ask(request)
        if time.monotonic() > deadline:
            print(count)
            return


main()
