"""The store on an S3 that is lax, strict, busy, old or slow."""

import json
import re
import threading
import time
from collections import Counter

import pytest
from harness import BINARY, Client, eventually, free_port, keys, s3_environment
from relay import RESET, STORE, Reply, ask_mock

FOLLOWER = (*STORE, "--poll", "100ms")
DENIED = Reply(403, b"<Error><Code>AccessDenied</Code></Error>")
CONFLICT = Reply(409, b"<Error><Code>ConditionalRequestConflict</Code></Error>")


def entry_key(number):
    return f"fleet/log/{number:020}.json"


def keys_named(xml):
    return re.findall("<Key>(.*?)</Key>", xml.decode())


def serves(server, key, name="default"):
    status, reply = server.send("GET", f"/sets/{name}/contains/{key}")
    return status == 200 and json.loads(reply)["member"]


@pytest.fixture
def writer(processes, s3):
    """A replica that bypasses the relay."""
    return processes.memberd(*STORE, env=s3_environment(s3.port))


def ignoring_conditions(forward):
    def answer(request):
        if request.method == "PUT":
            del request.headers["If-None-Match"]
        return forward(request)

    return answer


def with_conflicts(forward, times):
    """Answers 409 to the first `times` attempts to create each log entry."""
    attempts = Counter()

    def answer(request):
        if request.is_log_write and "If-None-Match" in request.headers:
            attempts[request.key] += 1
            if attempts[request.key] <= times:
                return CONFLICT
        return forward(request)

    return answer


def stays_under_prefix(request):
    return (request.query.get("prefix", "") if request.is_listing else request.key).startswith("fleet/")


def with_least_privilege(forward):
    """Without the right to list the whole bucket, a missing key is a 403."""

    def answer(request):
        if not stays_under_prefix(request):
            return DENIED
        reply = forward(request)
        return DENIED if request.is_read and reply.status == 404 else reply

    return answer


def test_a_store_that_ignores_if_none_match_takes_no_writes(processes, s3, relay):
    # The first sweep waits for one poll. Its scratch object would show in the listings.
    flags = (*STORE, "--poll", "1h")
    writer = processes.memberd(*flags, env=s3_environment(s3.port))
    writer.post("/rebuild", "a\n")
    writer.post("/rebuild", "b\n")
    stored = keys_named(ask_mock(s3, "GET", "?list-type=2"))
    relay.answer = ignoring_conditions(relay.forward)
    server = processes.memberd(*flags, env=relay.env)
    for write in [
        ("POST", "/rebuild", "c\n"),
        ("POST", "/sets/new/rebuild", "c\n"),
        ("POST", "/rollback"),
        ("DELETE", "/sets/default"),
    ]:
        problem = server.json(*write, status=503)
        assert problem["code"] == "store_unavailable" and "If-None-Match" in problem["detail"]
    assert not any(request.is_log_write for request in relay.requests)
    assert keys_named(ask_mock(s3, "GET", "?list-type=2")) == stored
    assert serves(server, "b")


@pytest.mark.parametrize("has_source", [False, True], ids=["no source", "another source"])
def test_a_replica_with_read_only_credentials_follows(processes, relay, writer, tmp_path, has_source):
    writer.post("/rebuild", "a\n")
    (tmp_path / "list.txt").write_text("local\n")
    source = [tmp_path / "list.txt"] if has_source else []
    relay.answer = lambda request: relay.forward(request) if request.is_read else DENIED
    reader = processes.memberd(*source, *FOLLOWER, env=relay.env)
    assert serves(reader, "a") and not serves(reader, "local")
    assert reader.post("/rebuild", "b\n", status=503)["code"] == "store_unavailable"
    writer.post("/rebuild", "c\n")
    eventually(lambda: serves(reader, "c"))


def test_a_conflict_on_a_log_entry_is_retried(processes, relay, writer):
    relay.answer = with_conflicts(relay.forward, 2)
    server = processes.memberd(*STORE, env=relay.env)
    assert server.post("/rebuild", "a\n")["generation"] == 1
    assert [request.key for request in relay.requests if request.is_log_write] == [entry_key(1)] * 3
    assert writer.get("/contains/a?min_generation=1")["member"]
    assert writer.post("/rebuild", "b\n")["generation"] == 2


@pytest.mark.parametrize("conflicts", [0, 2])
def test_rights_to_the_prefix_alone_are_enough(processes, relay, conflicts):
    relay.answer = with_least_privilege(with_conflicts(relay.forward, conflicts))
    first, second = [processes.memberd(*FOLLOWER, env=relay.env) for _ in range(2)]
    first.post("/rebuild", "a\n")
    eventually(lambda: serves(second, "a"))
    second.post("/rebuild", "b\n")
    eventually(lambda: serves(first, "b"))
    first.post("/rollback")
    eventually(lambda: serves(second, "a"))
    second.post("/sets/other/rebuild", "c\n")
    eventually(lambda: serves(first, "c", "other"))
    assert first.send("DELETE", "/sets/other")[0] == 200
    eventually(lambda: second.send("GET", "/sets/other/stats")[0] == 404)

    second.process.kill()
    second = processes.memberd(*FOLLOWER, env=relay.env)
    assert serves(second, "a")
    # Let both replicas make some polls that find no news.
    seen = len(relay.requests)
    eventually(lambda: len(relay.requests) > seen + 30)
    for server in [first, second]:
        stats = server.get("/stats")
        assert not stats["stale"] and stats["store"]["generation"] == 5
    assert all(map(stays_under_prefix, relay.requests))


@pytest.mark.parametrize("has_edits", [False, True])
def test_an_idle_poll_makes_few_reads_and_no_listing(processes, relay, writer, has_edits):
    """The cost in docs/guides/revoke-tokens.md rests on this.

    With the policy in docs/operations/s3.md, a missing key is a 404.
    """
    writer.post("/rebuild", "a\n")
    if has_edits:
        writer.json("PUT", "/keys/b")
    processes.memberd(*FOLLOWER, "--read-only", env=relay.env)
    relay.requests.clear()
    eventually(lambda: len(relay.requests) >= 30)
    requests = relay.requests[:30]
    assert all(request.is_read and not request.is_listing for request in requests)
    assert len({request.key for request in requests}) == (3 if has_edits else 2)


def test_a_store_that_says_slow_down_is_given_seconds(processes, relay, writer):
    writer.post("/rebuild", "a\n")
    server = processes.memberd(*STORE, "--poll", "1h", env=relay.env)
    server.json("PUT", "/keys/b")
    relay.requests.clear()
    busy_until = time.monotonic() + 2
    slow_down = Reply(503, b"<Error><Code>SlowDown</Code></Error>")
    relay.answer = lambda request: slow_down if time.monotonic() < busy_until else relay.forward(request)
    assert server.json("PUT", "/keys/c")["durable"]
    assert sum(request.method == "PUT" for request in relay.requests) <= 12


def test_a_create_on_a_connection_that_is_reset_is_sent_again(processes, relay, writer):
    writer.post("/rebuild", "a\n")
    server = processes.memberd(*STORE, env=relay.env)
    resets = [RESET] * 3
    relay.answer = lambda request: resets.pop() if request.is_log_write and resets else relay.forward(request)
    assert server.post("/rebuild", "b\n")["generation"] == 2 and not resets


@pytest.mark.parametrize("kind", ["snapshot", "source"])
def test_a_download_that_is_cut_late_goes_on_from_there(processes, s3, relay, writer, kind):
    writer.post("/rebuild", keys(range(10_000)))
    ask_mock(s3, "PUT", "list.txt", keys(range(10_000)))
    ranges = []

    def first_part(body):
        for byte in range(11):
            yield body[byte : byte + 1]
            time.sleep(1)
        yield body[11:5000]

    def cut_the_first(request):
        reply = relay.forward(request)
        if request.method == "GET" and request.key.endswith((".snapshot", ".txt")):
            ranges.append(request.headers["Range"])
            if len(ranges) == 1:
                reply.body = first_part(reply.body)
        return reply

    relay.answer = cut_the_first
    server = processes.memberd(*(STORE if kind == "snapshot" else ["s3://memberd/list.txt"]), env=relay.env)
    assert ranges == [None, "bytes=5000-"] and server.get("/stats")["keys"] == 10_000


def test_old_entries_are_deleted_about_once_and_not_listed_again(processes, relay):
    servers = [processes.memberd(*STORE, "--poll", "1s", env=relay.env) for _ in range(3)]
    servers[0].post("/rebuild", "a\n")
    for number in range(60):
        servers[0].json("PUT", f"/keys/{number}")
    base = servers[0].post("/rebuild", "b\n")["generation"]
    began = time.monotonic()
    # Each replica looks at the first manifest within 41 seconds, and at this one within as many again.
    eventually(
        lambda: any(request.key.endswith("start.json") and not request.is_read for request in relay.requests),
        120,
    )
    time.sleep(max(0, began + 85 - time.monotonic()))
    deleted = [
        request.key for request in relay.requests if request.method == "DELETE" and "/log2/" in request.key
    ]
    # Two replicas that wake at the same moment both delete them.
    assert len(set(deleted)) == base - 3 and len(deleted) < 2.5 * len(set(deleted))
    assert not any(request.method == "POST" for request in relay.requests)

    answered = len(relay.requests)
    assert serves(processes.memberd(*STORE, env=relay.env), "59")
    starts = [request.query.get("start-after", "") for request in relay.requests[answered:]]
    assert [int(start[-25:-5]) for start in starts if "/log2/" in start] == [base - 3]


def test_a_log_entry_that_is_denied_makes_a_follower_stale(processes, relay, writer):
    writer.post("/rebuild", "a\n")
    relay.answer = lambda request: DENIED if request.key == entry_key(2) else relay.forward(request)
    follower = processes.memberd(*FOLLOWER, env=relay.env)
    writer.post("/rebuild", "b\n")
    eventually(lambda: follower.get("/stats")["stale"])
    assert serves(follower, "a")
    relay.answer = relay.forward
    eventually(lambda: serves(follower, "b") and not follower.get("/stats")["stale"])


def test_an_entry_that_appears_just_after_its_403_is_read(processes, relay, writer):
    writer.post("/rebuild", "a\n")
    denials = [DENIED]
    relay.answer = lambda request: (
        denials.pop() if denials and request.key == entry_key(1) else relay.forward(request)
    )
    assert serves(processes.memberd(*STORE, env=relay.env), "a") and not denials


class LongLog:
    """Copies entry 1 to the number `length`, and pretends that all before it are there, emptied."""

    def __init__(self, relay, length):
        entry = json.loads(ask_mock(relay.s3, "GET", entry_key(1)))
        del entry["checksum"]
        newest = json.dumps(entry | {"generation": length})
        ask_mock(relay.s3, "PUT", entry_key(length), newest)
        self.forward = relay.forward
        self.length = length
        self.sizes = {length: len(newest)}

    def __call__(self, request):
        if request.is_listing and request.query.get("prefix") == "fleet/log/":
            return self.page(request.query.get("continuation-token") or request.query.get("start-after", ""))
        if request.is_read and 0 < self.number(request.key) < self.length:
            return Reply(200, b"", {"ETag": '"empty"', "Last-Modified": "Wed, 01 Jan 2025 00:00:00 GMT"})
        if request.is_log_write:
            self.sizes[self.number(request.key)] = len(request.body)
        return self.forward(request)

    @staticmethod
    def number(key):
        found = re.fullmatch(r"fleet/log/(\d{20})\.json", key)
        return int(found[1]) if found else 0

    def page(self, after):
        numbers = range(self.number(after) + 1, max(self.sizes) + 1)
        xml = "".join(
            f"<Contents><Key>{entry_key(number)}</Key><Size>{self.sizes.get(number, 0)}</Size>"
            "<LastModified>2025-01-01T00:00:00Z</LastModified></Contents>"
            for number in numbers[:1000]
        )
        if len(numbers) > 1000:
            xml += "<IsTruncated>true</IsTruncated>"
            xml += f"<NextContinuationToken>{entry_key(numbers[999])}</NextContinuationToken>"
        return Reply(200, f"<ListBucketResult>{xml}</ListBucketResult>".encode())


def start_on_long_log(processes, relay, length):
    """A replica that is ready, and the requests that it has made."""
    relay.answer = LongLog(relay, length)
    relay.requests.clear()
    server = processes.memberd(*STORE, "--poll", "1h", env=relay.env)
    requests = list(relay.requests)
    assert serves(server, "a") and server.get("/stats")["store"]["generation"] == length
    return server, requests


def test_a_start_does_not_list_the_whole_log(processes, relay, writer):
    writer.post("/rebuild", "a\n")
    server, requests = start_on_long_log(processes, relay, 60_000)
    assert server.post("/rebuild", "b\n")["generation"] == 60_001
    assert sum(request.is_listing for request in requests) <= 20


def test_a_log_100_times_as_long_takes_at_most_twice_the_requests(processes, relay, writer):
    writer.post("/rebuild", "a\n")
    short, long = [len(start_on_long_log(processes, relay, length)[1]) for length in [60_000, 6_000_000]]
    assert long <= 2 * short


class SlowDownload:
    """Trickles the first snapshot of the set `large` that is asked for, until `released` is set."""

    def __init__(self, forward):
        self.forward = forward
        self.key = None
        self.released = threading.Event()

    def __call__(self, request):
        reply = self.forward(request)
        if request.method == "GET" and request.key.startswith("fleet/snapshots/large/"):
            self.key = self.key or request.key
            if request.key == self.key:
                reply.body = self.trickle(reply.body)
        return reply

    def trickle(self, body):
        """Never silent for long enough to time out, and outlasts a test's waits, but not by much."""
        sent = 0
        while sent < 1000 and not self.released.wait(0.2):
            yield body[sent : sent + 1]
            sent += 1
        yield body[sent:]


@pytest.fixture
def slow(relay):
    relay.answer = download = SlowDownload(relay.forward)
    yield download
    download.released.set()


@pytest.fixture
def busy_follower(processes, relay, writer, slow):
    """A replica that serves the set `small`, and is in the middle of downloading `large`."""
    writer.post("/sets/small/rebuild", "a\n")
    follower = processes.memberd(*FOLLOWER, env=relay.env)
    writer.post("/sets/large/rebuild", keys(range(1000)))
    eventually(lambda: slow.key)
    return follower


def test_a_slow_download_does_not_delay_news_of_another_set(writer, slow, busy_follower):
    writer.post("/sets/small/rebuild", "b\n")
    eventually(lambda: serves(busy_follower, "b", "small"))
    assert not serves(busy_follower, "key0", "large")
    slow.released.set()
    eventually(lambda: serves(busy_follower, "key0", "large"))


def test_a_slow_download_does_not_delay_writes_to_another_set(busy_follower):
    assert busy_follower.post("/sets/small/rebuild", "b\n")["generation"] == 3
    assert serves(busy_follower, "b", "small") and not serves(busy_follower, "key0", "large")


def test_a_slow_download_does_not_delay_a_newer_version_of_its_set(writer, busy_follower):
    writer.post("/sets/large/rebuild", keys(range(1001)))
    eventually(lambda: serves(busy_follower, "key1000", "large"))


def test_a_slow_download_does_not_delay_another_set_at_the_start(processes, relay, writer, slow):
    writer.post("/sets/large/rebuild", keys(range(1000)))
    writer.post("/sets/small/rebuild", "a\n")
    server = Client(free_port())
    processes.start([BINARY, "serve", "--listen", f"127.0.0.1:{server.port}", *FOLLOWER], env=relay.env)
    eventually(lambda: slow.key and serves(server, "a", "small"))
    assert not server.is_ready()
    slow.released.set()
    eventually(server.is_ready)
    assert serves(server, "key0", "large")
