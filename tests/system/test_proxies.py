"""Three replicas behind the configurations in deploy/."""

import http.client
import json
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote

import pytest
from harness import Client, eventually, free_port, keys, s3_environment, with_addresses

AWKWARD_KEYS = [
    "a/b",
    "a%2Fb",
    "/v9/",
    "a//b",
    "a/../b",
    "x.json",
    "a+b",
    "a b",
    "100%",
    "a?b",
    "東京",
    "é" * 8192,
]


@pytest.fixture
def start_replica(processes, s3):
    return lambda port=None: processes.memberd(
        "--store", "s3://memberd/fleet", env=s3_environment(s3.port), port=port
    )


@pytest.fixture
def replicas(start_replica):
    return [start_replica() for _ in range(3)]


def start_haproxy(processes, replicas, folder):
    proxy = Client(free_port())
    config = with_addresses("haproxy.cfg", replicas, "bind :8080", f"bind 127.0.0.1:{proxy.port}")
    (folder / "haproxy.cfg").write_text(config)
    processes.start(["haproxy", "-db", "-f", folder / "haproxy.cfg"])
    eventually(proxy.is_ready)
    return proxy


def start_nginx(processes, replicas, folder):
    proxy = Client(free_port())
    config = with_addresses("nginx.conf", replicas, "listen 8080", f"listen 127.0.0.1:{proxy.port}")
    (folder / "nginx.conf").write_text(config)
    processes.start(
        ["nginx", "-e", "stderr", "-c", folder / "nginx.conf", "-g", "daemon off; master_process off;"]
    )
    eventually(proxy.is_ready)
    return proxy


@pytest.fixture
def haproxy(processes, replicas, tmp_path):
    return start_haproxy(processes, replicas, tmp_path)


@pytest.fixture(params=[start_haproxy, start_nginx], ids=["haproxy", "nginx"])
def start_proxy(request, processes, tmp_path):
    return lambda replicas: request.param(processes, replicas, tmp_path)


@pytest.fixture
def storeless(processes):
    """Three replicas that share nothing, so that each can be given its own state."""
    return [processes.memberd() for _ in range(3)]


@contextmanager
def load(proxy):
    """Checks lookups of a set of the even keys until the block ends, and lists their statuses."""
    done, statuses = threading.Event(), []

    def read():
        connection = http.client.HTTPConnection("127.0.0.1", proxy.port, timeout=30)
        deadline = time.monotonic() + 120
        while not done.is_set() and time.monotonic() < deadline:
            key = len(statuses) % 1000
            single = (("GET", f"/contains/key{key}"), "member", key % 2 == 0)
            batch = (("POST", "/contains", keys(range(100))), "members", [True, False] * 50)
            for request, field, truth in [single, batch]:
                connection.request(*request)
                reply = connection.getresponse()
                body = reply.read()
                statuses.append(reply.status)
                assert reply.status != 200 or json.loads(body)[field] == truth

    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(read) for _ in range(4)]
        try:
            yield statuses
        finally:
            done.set()
        for reader in readers:
            reader.result()


def publish_even_keys(proxy, replicas):
    generation = proxy.post("/rebuild", keys(range(0, 1000, 2)))["generation"]
    for replica in replicas:
        replica.get(f"/stats?min_generation={generation}")


def test_one_push_reaches_all_within_three_seconds(haproxy, replicas):
    for turn in range(1, 4):
        version = haproxy.post("/rebuild?delta=0.1", keys(range(turn * 1000)))["version"]
        # A fixed wait and one look, since the promise is about polling and not about speed.
        time.sleep(3)
        answers = [replica.post("/bloom", keys(range(10_000))) for replica in replicas]
        assert answers[0]["version"] == version and answers[0] == answers[1] == answers[2]
        assert sum(answers[0]["maybe"]) > turn * 1000 + 300, "false positives were among them"


def test_with_min_generation_no_answer_is_stale(haproxy):
    for turn in range(30):
        pushed = haproxy.post("/rebuild", f"key{turn}\n")
        for _ in range(4):
            answer = haproxy.get(f"/contains/key{turn}?min_generation={pushed['generation']}")
            assert answer["member"] and answer["version"] == pushed["version"]


def test_haproxy_routes_a_set_to_machines_of_its_own(processes, tmp_path):
    def group(sets, count):
        return [processes.memberd("--store", tmp_path / "store", "--only-sets", sets) for _ in range(count)]

    proxy = Client(free_port())
    config = with_addresses(
        "haproxy.cfg", group("default,hashes-old", 3), "bind :8080", f"bind 127.0.0.1:{proxy.port}"
    )
    for number, replica in enumerate(group("hashes", 2), 1):
        config = config.replace(f"hashes{number}:8080", f"127.0.0.1:{replica.port}")
    (tmp_path / "haproxy.cfg").write_text(config.replace("#> ", ""))
    processes.start(["haproxy", "-db", "-f", tmp_path / "haproxy.cfg"])
    eventually(proxy.is_ready)
    for prefix in ["", "/sets/hashes", "/sets/hashes-old"]:
        generation = proxy.post(f"{prefix}/rebuild", f"in{len(prefix)}\n")["generation"]
        for _ in range(6):
            assert proxy.get(f"{prefix}/contains/in{len(prefix)}?min_generation={generation}")["member"]
    assert proxy.json("DELETE", "/sets/hashes")


def test_a_rolling_restart_fails_no_request(haproxy, replicas, start_replica):
    publish_even_keys(haproxy, replicas)
    with load(haproxy) as statuses:
        for old in replicas:
            old.process.terminate()
            assert old.process.wait(30) == 0
            new = start_replica(old.port)
            eventually(
                lambda new=new: b'result="yes"} 0\n' not in new.send("GET", "/metrics")[1].split(b"bloom")[0]
            )
    print(f"{len(statuses)} requests")
    assert set(statuses) == {200} and len(statuses) > 1000


def test_killing_a_replica_gives_no_wrong_answer(haproxy, replicas):
    publish_even_keys(haproxy, replicas)
    with load(haproxy) as statuses:
        eventually(lambda: len(statuses) > 500)
        replicas[0].process.kill()
        time.sleep(3)
    print(f"{len(statuses)} requests, {len(statuses) - statuses.count(200)} failed")
    assert set(statuses) <= {200, 502, 503} and set(statuses[-200:]) == {200}


def assert_awkward_keys_are_members(proxy, parameters=""):
    for key in AWKWARD_KEYS:
        for path in [f"/{quote(key, safe='')}?", f"/{quote(key, safe='/+')}?", f"?key={quote(key)}&"]:
            answer = proxy.get(f"/contains{path}{parameters}".rstrip("?&"))
            assert (answer["key"], answer["member"]) == (key, True)


def test_keys_pass_through_unchanged(start_proxy, replicas):
    proxy = start_proxy(replicas)
    generation = proxy.post("/rebuild", json.dumps(AWKWARD_KEYS + ["x" * 9] * 200_000))["generation"]
    assert_awkward_keys_are_members(proxy, f"min_generation={generation}")


def test_a_set_without_a_version_takes_no_replica_out(start_proxy, storeless):
    for replica in storeless:
        replica.post("/sets/loaded/rebuild", "key0\n")
    proxy = start_proxy(storeless)
    for _ in range(6):
        assert proxy.json("GET", "/contains/key0", status=503)["code"] == "not_ready"
        assert proxy.json("GET", "/filter", status=503)["code"] == "not_ready"
        assert proxy.get("/sets/loaded/contains/key0")["member"]


def test_a_503_is_retried_on_another_replica(start_proxy, storeless):
    storeless[2].post("/rebuild", json.dumps(AWKWARD_KEYS))
    proxy = start_proxy(storeless)
    assert_awkward_keys_are_members(proxy)
    for _ in range(3):
        assert proxy.post("/contains", '["a/b", "b"]')["members"] == [True, False]
    for _ in range(3):
        assert proxy.send("GET", "/filter")[0] == 200


@contextmanager
def frozen(replicas):
    """The replicas accept connections until the block ends, and answer nothing."""
    for replica in replicas:
        replica.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        for replica in replicas:
            replica.process.send_signal(signal.SIGCONT)


def timed(request):
    started = time.monotonic()
    return request(), time.monotonic() - started


def post_with_a_late_body(proxy, path, body, delay):
    def late():
        time.sleep(delay)
        yield body.encode()

    status, reply = proxy.send("POST", path, late(), {"Content-Length": len(body.encode())})
    assert status == 200, reply
    return json.loads(reply)


@pytest.mark.parametrize(
    ("method", "route", "field"),
    [
        ("GET", "/contains", "member"),
        ("GET", "/sets/named/bloom", "maybe"),
        ("POST", "/sets/named/contains", "members"),
        ("POST", "/bloom", "maybe"),
    ],
)
def test_a_lookup_leaves_a_frozen_replica(start_proxy, storeless, method, route, field):
    key = "a//b/../%2F"
    for replica in storeless:
        replica.post("/rebuild", json.dumps([key]))
        replica.post("/sets/named/rebuild", json.dumps([key]))
    proxy = start_proxy(storeless)

    def look_up():
        if method == "GET":
            answer = proxy.get(f"{route}/{quote(key)}")
            assert (answer["key"], answer[field]) == (key, True)
        else:
            # 60,000 bytes, which is near the most that HAProxy retries.
            answer = post_with_a_late_body(proxy, route, json.dumps([key] * 4000), delay=0.1)
            assert answer[field] == [True] * 4000

    with ThreadPoolExecutor(6) as pool, frozen(storeless[:1]):
        # All at once, so that some reach the frozen replica before a health check notices it.
        lookups = [pool.submit(timed, look_up) for _ in range(6)]
        assert 4.5 < max(lookup.result(timeout=9)[1] for lookup in lookups)
        assert max(timed(look_up)[1] for _ in range(6)) < 4, "the frozen replica is now avoided"


def test_nginx_retries_the_largest_batch(processes, storeless, tmp_path):
    key = "x" * 1023
    for replica in storeless[1:]:
        replica.post("/rebuild", key)
    proxy = start_nginx(processes, storeless, tmp_path)
    batch = f"{key}\n" * 32 * 1024
    with ThreadPoolExecutor() as pool, frozen(storeless[:1]):
        lookups = pool.map(lambda _: timed(lambda: proxy.post("/contains", batch)), range(3), timeout=30)
        answers, seconds = zip(*lookups, strict=True)
    assert max(seconds) > 4.5 and all(answer["members"] == [True] * 32 * 1024 for answer in answers)
    assert proxy.send("POST", "/contains", headers={"Content-Length": len(batch) + 1})[0] == 413


def test_lookups_resume_as_soon_as_all_replicas_thaw(start_proxy, storeless):
    for replica in storeless:
        replica.post("/rebuild", "key0\n")
    proxy = start_proxy(storeless)
    with ThreadPoolExecutor() as pool, frozen(storeless):
        for _ in range(3):
            pool.submit(proxy.send, "GET", "/contains/key0")
        time.sleep(6)
    eventually(lambda: proxy.send("GET", "/contains/key0")[0] == 200, seconds=3)


def test_a_slow_client_does_not_use_up_the_time_of_its_batch(start_proxy, storeless):
    for replica in storeless:
        replica.post("/rebuild", "key0\n")
    proxy = start_proxy(storeless)
    assert post_with_a_late_body(proxy, "/contains", "key0\n", delay=6)["members"] == [True]


def test_a_slow_rebuild_succeeds_on_one_replica(start_proxy, storeless):
    proxy = start_proxy(storeless)
    with ThreadPoolExecutor() as pool, frozen(storeless):
        # The set is named like a lookup route, which must not shorten the timeout.
        rebuild = pool.submit(timed, lambda: proxy.post("/sets/contains/rebuild", "key0\n"))
        time.sleep(7)
    answer, seconds = rebuild.result()
    assert answer["changed"] and seconds > 6
    statuses = [replica.send("GET", "/sets/contains/stats")[0] for replica in storeless]
    assert sorted(statuses) == [200, 404, 404]


def test_an_upload_is_streamed(start_proxy, storeless):
    proxy = start_proxy(storeless)

    def upload():
        yield keys(range(50_000)).encode()
        eventually(lambda: any(replica.get("/sets")["sets"] for replica in storeless), seconds=10)
        yield b"last\n"

    assert proxy.post("/sets/streamed/rebuild", upload())["keys"] == 50_001


@pytest.fixture
def failing_replica():
    """A mock that is ready, lists the writes that it gets, and fails each as its query says."""
    writes = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()

        def do_POST(self):
            writes.append((self.command, self.path))
            if self.path.endswith("?503"):
                self.send_error(503)

        do_DELETE = do_POST

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        replica = Client(server.server_port)
        replica.writes = writes
        yield replica
        server.shutdown()


@pytest.mark.parametrize("failure", ["503", "hang-up"])
def test_a_write_is_never_sent_twice(start_proxy, failing_replica, failure):
    proxy = start_proxy([failing_replica] * 3)
    writes = [
        ("POST", f"/rebuild?{failure}"),
        ("POST", f"/rollback?{failure}"),
        ("POST", f"/sets/bloom/rollback?{failure}"),
        ("DELETE", f"/sets/named?{failure}"),
        ("DELETE", f"/sets/contains?{failure}"),
    ]
    for write in writes:
        assert proxy.send(*write)[0] == (503 if failure == "503" else 502)
    assert failing_replica.writes == writes
