"""HTTP/2, by prior knowledge and over TLS: HTTP/1.1's answers, and the limits of docs/operations/tls.md."""

import gzip
import json
import ssl
import subprocess
import time
from dataclasses import dataclass, field

import h2.config
import h2.connection
import h2.events
import pytest
from h2.errors import ErrorCodes
from harness import ROOT, eventually, keys

LIST = ROOT / "deploy/blocked.txt"
MAX_STREAMS = 128
IN_FLIGHT = "memberd_in_flight_bytes"
# Its reply is many times a stream's first window.
LARGE_BATCH = b"a\n" * 100_000
GOAWAY = 7
VARYING_FIELDS = {"request_id", "seconds"}


@dataclass
class Reply:
    status: int | None = None
    headers: dict = field(default_factory=dict)
    body: bytes = b""
    is_complete: bool = False
    reset: int | None = None
    # A stalled stream's window is not opened again.
    is_stalled: bool = False


@dataclass
class GoAway:
    last_stream: int
    error: int


class Connection:
    """A client that does nothing but what it is told to."""

    def __init__(self, server):
        self.socket = server.connect(server.port, ["h2"])
        self.input = self.socket.makefile("rb")
        self.scheme, self.authority = server.url.split("://")
        self.h2 = h2.connection.H2Connection(h2.config.H2Configuration(header_encoding="utf-8"))
        self.replies = {}
        self.goaways = []
        self.is_closed = False
        self.h2.initiate_connection()
        # A server's first frame is its settings.
        self.receive()

    def flush(self):
        if data := self.h2.data_to_send():
            try:
                self.socket.sendall(data)
            except (ConnectionError, ssl.SSLEOFError):
                # What the server sent before it closed is still to be read.
                pass

    def receive(self):
        """Sends what is waiting, and takes one frame."""
        self.flush()
        try:
            head = self.input.read(9)
            payload = self.input.read(int.from_bytes(head[:3]))
        except ConnectionResetError:
            head = b""
        if not head:
            self.is_closed = True
        elif head[3] == GOAWAY:
            # The library would take it for the end, though earlier streams go on.
            self.goaways.append(GoAway(int.from_bytes(payload[:4]), int.from_bytes(payload[4:8])))
        else:
            for event in self.h2.receive_data(head + payload):
                self.note(event)

    def note(self, event):
        reply = self.replies.get(getattr(event, "stream_id", None))
        match event:
            case h2.events.ResponseReceived():
                reply.headers = dict(event.headers)
                reply.status = int(reply.headers.pop(":status"))
            case h2.events.DataReceived(flow_controlled_length=length):
                reply.body += event.data
                if length:
                    self.h2.increment_flow_control_window(length)
                    if not reply.is_stalled:
                        self.open_window(event.stream_id, length)
            case h2.events.StreamEnded():
                reply.is_complete = True
            case h2.events.StreamReset():
                reply.reset = event.error_code

    def open_window(self, stream, length):
        if stream in self.h2.streams and self.h2.streams[stream].open:
            self.h2.increment_flow_control_window(length, stream)

    def wait(self, holds):
        while not holds():
            assert not self.is_closed, f"the connection was closed, after {self.goaways}"
            self.receive()

    def begin(self, method, path, headers=(), has_body=False, authority=None):
        stream = self.h2.get_next_available_stream_id()
        target = {":scheme": self.scheme, ":authority": authority or self.authority, ":path": path}
        self.h2.send_headers(stream, {":method": method, **target, **dict(headers)}.items(), not has_body)
        self.replies[stream] = Reply()
        return stream

    def send_body(self, stream, body, is_whole=True):
        while body:
            self.wait(lambda: self.h2.local_flow_control_window(stream) > 0)
            length = min(self.h2.local_flow_control_window(stream), self.h2.max_outbound_frame_size)
            self.h2.send_data(stream, body[:length], end_stream=is_whole and length >= len(body))
            body = body[length:]

    def finish(self, stream):
        reply = self.replies[stream]
        self.wait(lambda: reply.is_complete or reply.reset is not None)
        return reply

    def request(self, method, path, body=b"", headers=(), authority=None):
        stream = self.begin(method, path, headers, bool(body), authority)
        self.send_body(stream, body)
        reply = self.finish(stream)
        assert reply.is_complete, reply
        return reply

    def is_member(self, key):
        return json.loads(self.request("GET", f"/contains/{key}").body)["member"]

    def stall(self, method, path, body=b""):
        """A stream whose reply has used up its window."""
        stream = self.begin(method, path, has_body=bool(body))
        reply = self.replies[stream]
        reply.is_stalled = True
        self.send_body(stream, body)
        self.wait(lambda: len(reply.body) == self.h2.local_settings.initial_window_size or reply.reset)
        assert reply.status == 200
        return stream

    def resume(self, stream):
        self.open_window(stream, 1 << 30)
        return self.finish(stream)


@pytest.fixture(params=["clear", "tls"])
def serve(request, start_server, make_certificate):
    certificate = make_certificate() if request.param == "tls" else None
    return lambda *args, **options: start_server(LIST, *args, certificate=certificate, **options)


MANY = keys(range(100_000)).encode()
SPAM = {"memberd-key": "spam.example"}
# In order, since some change the set: the status, and then the request.
REQUESTS = [
    (200, "GET", "/contains/spam.example"),
    (200, "GET", "/contains/ham.example"),
    (200, "GET", "/contains/a/../b%2F%F0%9F%A6%80+"),
    (200, "GET", "/contains?key=a+b"),
    (200, "GET", "/contains/" + "%C3%A9" * 8000),
    (200, "GET", "/sets/default/bloom/spam.example"),
    (200, "HEAD", "/contains/spam.example"),
    (200, "POST", "/contains", b'{"keys":["spam.example","ham.example"]}'),
    (200, "POST", "/contains", b"spam.example\na\n", {"accept": "text/plain"}),
    (200, "POST", "/contains", gzip.compress(b"spam.example\n"), {"content-encoding": "gzip"}),
    (200, "POST", "/lookup?invalid=null", b'{"default":["spam.example",null]}'),
    (403, "GET", "/deny", b"", SPAM),
    (403, "POST", "/deny/any/path?and=query", b"", SPAM),
    (403, "HEAD", "/deny", b"", SPAM),
    (200, "GET", "/deny", b"", {"memberd-key": "ham.example"}),
    (200, "GET", "/allow", b"", SPAM),
    (400, "GET", "/deny"),
    (400, "GET", "/contains/%FF"),
    (404, "GET", "/sets/absent/contains/a"),
    (404, "HEAD", "/sets/absent/contains/a"),
    (405, "PATCH", "/contains/a"),
    (413, "POST", "/contains", LARGE_BATCH + b"a\n"),
    (200, "POST", "/rebuild", MANY),
    (200, "POST", "/contains", keys(range(50_000, 150_000)).encode()),
    (200, "PUT", "/keys/added"),
    (200, "DELETE", "/keys/key1"),
    (200, "POST", "/edits", b'{"add":["a","b"],"remove":["key2"]}'),
    (200, "POST", "/contains?explain=true", b'["added","key1","a","key2","key3"]'),
    (200, "GET", "/keys"),
    (200, "HEAD", "/keys"),
    (200, "GET", "/filter"),
    (200, "HEAD", "/filter"),
    (304, "GET", "/filter", b"", {"if-none-match": "*"}),
    (200, "GET", "/openapi.yaml"),
    (200, "HEAD", "/openapi.yaml"),
    (422, "POST", "/rebuild"),
    (200, "POST", "/rebuild?force=true"),
    (200, "GET", "/contains/spam.example"),
]


def comparable(path, status, headers, body):
    """A reply, without what belongs to one version of HTTP, or differs from one request to the next."""
    ignored = {"date", "x-request-id", "connection", "transfer-encoding"}
    if headers.get("content-length") == "0":
        ignored.add("content-length")
    if path == "/keys":
        body = sorted(body.split())
    elif body and (path.startswith("/rebuild") or headers.get("content-type") == "application/problem+json"):
        body = {name: value for name, value in json.loads(body).items() if name not in VARYING_FIELDS}
        ignored.add("content-length")
    return status, {name: value for name, value in headers.items() if name not in ignored}, body


def test_the_answers_are_those_of_http1(serve):
    old = serve()
    connection = Connection(serve())
    for status, method, path, *rest in REQUESTS:
        expected = comparable(path, *old.exchange(method, path, *rest))
        reply = connection.request(method, path, *rest)
        assert reply.status == status, (method, path)
        assert comparable(path, reply.status, reply.headers, reply.body) == expected, (method, path)


def test_curl_speaks_it_by_prior_knowledge_and_is_not_upgraded(start_server):
    url = start_server(LIST).url + "/contains/spam.example"
    for flag, version in [("--http2-prior-knowledge", "2"), ("--http2", "1.1")]:
        lines = subprocess.check_output(
            ["curl", "-s", flag, "-w", "\n%{http_version}", url], text=True
        ).split()
        assert json.loads(lines[0])["member"]
        assert lines[-1] == version


def test_only_a_plainly_local_write_needs_no_token(serve):
    server = serve()
    connection = Connection(server)
    assert connection.request("PUT", "/keys/local").status == 200
    assert connection.request("PUT", "/keys/own", headers={"origin": server.url}).status == 200
    for options in [
        {"authority": f"evil.example:{server.port}"},
        {"headers": {"origin": "https://evil.example"}},
        {"headers": {"x-forwarded-for": "192.0.2.1"}},
    ]:
        assert connection.request("PUT", "/keys/foreign", **options).status == 403, options
    assert [connection.is_member(key) for key in ["local", "own", "foreign"]] == [True, True, False]


def test_each_stream_needs_its_own_token(serve):
    connection = Connection(serve(env={"MEMBERD_ADMIN_TOKEN": "admin"}))
    assert connection.request("PUT", "/keys/a", headers={"authorization": "Bearer admin"}).status == 200
    assert connection.request("PUT", "/keys/b").status == 401


def test_the_stream_limit_is_advertised_and_enforced(serve):
    connection = Connection(serve())
    settings = connection.h2.remote_settings
    assert settings.max_concurrent_streams == MAX_STREAMS
    assert settings.max_header_list_size == 128 << 10
    # Or the library would keep to the limit.
    settings.max_concurrent_streams = 1000
    settings.acknowledge()
    streams = [connection.begin("POST", "/contains", has_body=True) for _ in range(MAX_STREAMS + 5)]
    for stream in streams[MAX_STREAMS:]:
        assert connection.finish(stream).reset == ErrorCodes.REFUSED_STREAM
    for stream in streams[:MAX_STREAMS]:
        connection.send_body(stream, b"spam.example\n")
    for stream in streams[:MAX_STREAMS]:
        assert json.loads(connection.finish(stream).body)["members"] == [True]
    assert connection.is_member("spam.example")


def test_a_flood_of_resets_ends_only_its_own_connection(serve):
    server = serve()
    bystander = Connection(server)
    flooder = Connection(server)
    # They leave in one write, so that most are reset before they are read.
    for _ in range(2000):
        flooder.h2.reset_stream(flooder.begin("GET", "/contains/a"), ErrorCodes.CANCEL)
    flooder.flush()
    assert bystander.is_member("spam.example")
    flooder.wait(lambda: flooder.is_closed)
    assert flooder.goaways[-1].error == ErrorCodes.ENHANCE_YOUR_CALM
    assert bystander.is_member("spam.example")
    assert Connection(server).is_member("spam.example")


def test_a_stalled_stream_is_in_flight_and_holds_up_no_other(serve):
    server = serve("--body-timeout", "10m")
    connection = Connection(server)
    stream = connection.stall("POST", "/contains", LARGE_BATCH)
    held = server.metric(IN_FLIGHT)
    assert connection.is_member("spam.example")
    other = connection.request("POST", "/contains", LARGE_BATCH)
    assert json.loads(other.body)["members"] == [False] * 100_000
    assert held >= len(other.body)
    reply = connection.resume(stream)
    assert reply.is_complete and reply.body == other.body
    eventually(lambda: server.metric(IN_FLIGHT) == 0)


def test_a_cancelled_stream_is_no_longer_in_flight(serve):
    server = serve("--body-timeout", "10m")
    connection = Connection(server)
    stream = connection.stall("POST", "/contains", LARGE_BATCH)
    assert server.metric(IN_FLIGHT) > 0
    connection.h2.reset_stream(stream, ErrorCodes.CANCEL)
    assert connection.is_member("spam.example")
    eventually(lambda: server.metric(IN_FLIGHT) == 0)


def test_a_stream_that_stays_stalled_is_dropped(serve):
    server = serve("--body-timeout", "2s")
    server.post("/sets/many/rebuild", MANY)
    connection = Connection(server)
    # The first has no Content-Length, so only the way it ends tells the client that keys are missing.
    export = connection.stall("GET", "/sets/many/keys")
    batch = connection.stall("POST", "/contains", LARGE_BATCH)
    # The lookups keep the connection busy, so that no deadline of its own is what frees the replies.
    eventually(lambda: connection.is_member("spam.example") and server.metric(IN_FLIGHT) == 0, seconds=25)
    for stream in [export, batch]:
        reply = connection.resume(stream)
        assert not reply.is_complete
        assert reply.reset not in [None, ErrorCodes.NO_ERROR]
    assert connection.is_member("spam.example")


def test_an_upload_that_is_reset_changes_nothing(serve):
    server = serve()
    connection = Connection(server)
    for code in [ErrorCodes.CANCEL, ErrorCodes.NO_ERROR]:
        stream = connection.begin("POST", "/rebuild", has_body=True)
        # It is more than the stream's window, so the server has begun to read it.
        connection.send_body(stream, MANY, is_whole=False)
        connection.h2.reset_stream(stream, code)
        connection.flush()
        # Until the upload has ended, another change is refused.
        eventually(lambda: server.send("POST", "/rebuild?dry_run=true")[0] == 200)
        assert connection.is_member("spam.example") and not connection.is_member("key0"), code


def test_a_rebuild_that_ends_with_an_empty_frame_has_no_body(serve):
    connection = Connection(serve())
    stream = connection.begin("POST", "/rebuild?force=true", has_body=True)
    connection.h2.send_data(stream, b"")
    connection.h2.end_stream(stream)
    assert json.loads(connection.finish(stream).body)["keys"] == 8


def test_only_requests_keep_a_connection_from_being_idle(serve):
    server = serve("--idle-timeout", "3s")
    busy = Connection(server)
    silent = Connection(server)
    pinging = Connection(server)
    assert pinging.is_member("spam.example")

    def ping_is_cut():
        assert busy.is_member("spam.example")
        pinging.h2.ping(bytes(8))
        pinging.receive()
        return pinging.is_closed

    eventually(ping_is_cut, seconds=25)
    assert busy.is_member("spam.example")
    silent.wait(lambda: silent.is_closed)


@pytest.mark.parametrize("cause", ["timeout", "shutdown", "room"])
def test_an_idle_connection_gets_goaway_before_it_is_closed(serve, cause):
    flags = {
        "timeout": ["--idle-timeout", "1s"],
        "shutdown": ["--shutdown-delay", "0s"],
        "room": ["--max-connections", "1"],
    }
    server = serve(*flags[cause])
    connection = Connection(server)
    assert connection.is_member("spam.example")
    if cause == "shutdown":
        server.process.terminate()
    elif cause == "room":
        assert server.is_ready()
    connection.wait(lambda: connection.is_closed)
    assert connection.goaways and all(goaway.error == ErrorCodes.NO_ERROR for goaway in connection.goaways)


def test_a_request_that_crosses_the_goaway_is_answered(serve):
    connection = Connection(serve("--idle-timeout", "1s"))
    connection.wait(lambda: connection.goaways)
    assert connection.is_member("spam.example")
    connection.wait(lambda: connection.is_closed)
    assert connection.goaways[-1] == GoAway(max(connection.replies), ErrorCodes.NO_ERROR)


def test_after_sigterm_the_next_request_brings_goaway_and_earlier_ones_finish(serve):
    server = serve("--shutdown-delay", "2m", "--shutdown-timeout", "3m")
    connection = Connection(server)
    download = connection.stall("POST", "/contains", LARGE_BATCH)
    upload = connection.begin("POST", "/contains", has_body=True)
    assert connection.is_member("spam.example")
    server.process.terminate()
    eventually(lambda: not server.is_ready())

    assert connection.is_member("spam.example")
    # The first is a notice, and the second names the last stream that will be answered.
    connection.wait(lambda: len(connection.goaways) == 2)
    assert connection.goaways[-1] == GoAway(max(connection.replies), ErrorCodes.NO_ERROR)
    connection.send_body(upload, b"spam.example\n")
    assert json.loads(connection.finish(upload).body)["members"] == [True]
    assert len(json.loads(connection.resume(download).body)["members"]) == 100_000
    connection.wait(lambda: connection.is_closed)


def test_a_busy_connection_loses_no_request_to_sigterm(serve):
    server = serve()
    connection = Connection(server)
    deadline = time.monotonic() + 60
    while not connection.goaways:
        assert time.monotonic() < deadline and not connection.is_closed
        while connection.h2.open_outbound_streams < 32:
            if connection.begin("GET", "/contains/spam.example") == 1001:
                server.process.terminate()
        connection.receive()
    connection.wait(lambda: connection.is_closed)
    assert connection.goaways[-1] == GoAway(max(connection.replies), ErrorCodes.NO_ERROR)
    assert all(
        reply.is_complete and json.loads(reply.body)["member"] for reply in connection.replies.values()
    )
    connection.input.close()
    connection.socket.close()
    assert server.process.wait(60) == 0


@pytest.mark.parametrize(("requests", "batch"), [(10_000, 0), (200, 5000)], ids=["lookups", "batches"])
def test_h2load_meets_no_failure(serve, tmp_path, requests, batch):
    server = serve()
    target = [f"{server.url}/contains/spam.example"]
    if batch:
        (tmp_path / "batch").write_text(keys(range(batch)))
        target = ["--data", tmp_path / "batch", f"{server.url}/contains"]
    command = ["h2load", f"--requests={requests}", "--clients=4", "--max-concurrent-streams=32", *target]
    report = subprocess.check_output(command, text=True, timeout=120)
    assert "Application protocol: h2" in report
    assert f"{requests} succeeded, 0 failed, 0 errored, 0 timeout" in report
    assert f"status codes: {requests} 2xx" in report
    assert server.metric("memberd_lookups_total") == requests * max(batch, 1)
    eventually(lambda: server.metric(IN_FLIGHT) == 0)
