"""Under each hard load, and under all at once, anonymous resident memory stays within --max-memory."""

import contextlib
import gzip
import itertools
import json
import re
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import ADMIN, connect_with_buffer, eventually
from stores import start_store

import redis

MIB = 1 << 20
BATCH = 50_000
DOMAIN = ".".join(["n" * 30] * 2)
LOOKUPS = json.dumps([f"{number:036}" for number in range(100_000)])


class Fleet:
    """A writer, and a follower with a cache, whose memory is watched."""

    def __init__(self, start_server, folder, limit, store_flags, env=()):
        flags = [*store_flags, "--max-memory", f"{limit}MiB", "--poll", "200ms"]
        flags += ["--body-timeout", "2m", "--header-timeout", "2m"]
        env = {"MEMBERD_ADMIN_TOKEN": "admin", **dict(env)}
        self.start_server = lambda *more: start_server(*flags, *more, env=env, waits=False)
        self.limit = limit
        self.servers = {}
        self.writer = self.start("writer")
        self.start("follower", "--cache", folder / "cache")
        self.peaks = {}
        self.sockets = contextlib.ExitStack()
        self.batches = itertools.count()
        self.has_ended = threading.Event()
        self.watcher = threading.Thread(target=self.watch)
        self.watcher.start()

    def start(self, name, *flags):
        """It is watched while it loads, which is when it takes most."""
        self.servers[name] = self.start_server(*flags)
        self.servers[name].wait_for_start()
        return self.servers[name]

    def watch(self):
        while not self.has_ended.wait(0.002):
            for name, server in list(self.servers.items()):
                status = Path(f"/proc/{server.process.pid}/status").read_text()
                if found := re.search(r"RssAnon:\s*(\d+) kB", status):
                    self.peaks[name] = max(self.peaks.get(name, 0), int(found[1]) >> 10)

    def write(self, path, body):
        status, reply = self.writer.send("POST", path, body, ADMIN)
        assert status in (200, 503, 507), reply
        return status

    def rebuild(self, name, count, seed=0):
        return self.write(f"/sets/{name}/rebuild", "".join(f"{seed}-{n:020}\n" for n in range(count)))

    def look_up(self, server):
        status, reply = self.servers[server].send("POST", "/contains", LOOKUPS)
        assert status in (200, 503), reply
        return status

    def edit(self, name, batch=None, size=BATCH):
        first = (next(self.batches) if batch is None else batch) * BATCH
        added = [f"{number:036}" for number in range(first, first + size)]
        return self.write(f"/sets/{name}/edits", json.dumps({"add": added}))

    def send_and_stall(self, request, port=None):
        """Sends `request` from a client that takes almost none of the reply, and returns its socket."""
        client = self.sockets.enter_context(connect_with_buffer(port or self.writer.port, 4096))
        with contextlib.suppress(ConnectionError):
            client.sendall(request)
        return client

    def download(self, path):
        return self.writer.send("GET", path, None, ADMIN)[0]

    def download_slowly(self, path):
        head = f"GET {path} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer admin\r\n\r\n"
        return status_of(self.send_and_stall(head.encode()))


def status_of(client):
    status = int(client.recv(12, socket.MSG_WAITALL)[-3:])
    assert status in (200, 503, 507)
    return status


def at_once(*jobs):
    with ThreadPoolExecutor(len(jobs)) as pool:
        return [task.result() for task in [pool.submit(job) for job in jobs]]


def turns_for(seconds):
    deadline = time.monotonic() + seconds
    return itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count())


def edits_until_full(fleet):
    def post():
        statuses = (fleet.edit("default") for _ in range(200))
        return list(itertools.takewhile(lambda status: status != 507, statuses)).count(200)

    return BATCH * sum(at_once(post, post, post))


def small_and_large_edits(fleet):
    """Small batches replace the leaves one by one, and a large one then copies all."""
    statuses = [fleet.edit("default") for _ in range(22)]
    for size in [300, 3000]:
        statuses += [fleet.edit("default", size=size) for _ in turns_for(5)]
        statuses.append(fleet.edit("default", 0))
    return statuses.count(200)


def edits_rebuilds_exports_and_batches(fleet):
    def repeat(job):
        return lambda: [job(turn) for turn in turns_for(20)].count(200)

    return min(
        at_once(
            repeat(lambda turn: fleet.edit("default", turn % 20)),
            repeat(lambda turn: fleet.rebuild("large", 2_000_000, turn)),
            repeat(lambda turn: fleet.download(["/keys", "/edits", "/filter"][turn % 3])),
            repeat(lambda _: fleet.look_up("writer")),
        )
    )


def slow_downloads_of_edits(fleet):
    for batch in range(12):
        fleet.edit("default", batch)
    statuses = []
    for _ in range(10):
        statuses.append(fleet.download_slowly("/edits"))
        fleet.edit("default", 0)
    return statuses.count(200)


def slow_downloads_of_filters(fleet):
    statuses = []
    for turn in range(16):
        fleet.write("/sets/filtered/edits", json.dumps({"add": [f"added{turn}"]}))
        statuses.append(fleet.download_slowly("/sets/filtered/filter"))
    return statuses.count(200)


def explained_batches_that_nobody_reads(fleet):
    body = gzip.compress(f"a.{DOMAIN}\n".encode() * 100_000)
    head = (
        f"POST /sets/names/contains?explain=true HTTP/1.1\r\nHost: a\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    clients = []
    for _ in range(40):
        clients.append(fleet.send_and_stall(head.encode() + body))
        time.sleep(0.15)
    return [status_of(client) for client in clients].count(200)


def transactions_of_one_letter_words(fleet):
    commands = b"MULTI\r\n" + (b"INFO" + b" a" * 30_000 + b"\r\n") * 139

    def send():
        client = fleet.send_and_stall(commands, fleet.writer.redis_port)
        with contextlib.suppress(ConnectionError):
            return client.recv(3) == b"+OK"

    sent = at_once(send, send, send)
    time.sleep(1)
    return sent.count(True) + send()


def edits_of_many_sizes_on_many_threads(fleet):
    """An allocator may keep freed blocks for each size and thread, and large commands use many threads."""

    def fill(client):
        count = 0
        with fleet.writer.redis(password="admin") as sender:
            for turn in range(100):
                batch = next(fleet.batches)
                added = [f"{batch}-{number:0200}" for number in range(400 + (client + 7 * turn) % 16 * 100)]
                try:
                    sender.sadd("default", *added)
                    count += 1
                except redis.OutOfMemoryError:
                    return count
                except redis.BusyLoadingError as error:
                    assert "so no edit was made" in str(error)
        raise AssertionError(f"the writer served {count} batches of 100, and never said that it was full")

    served = 0
    for _ in range(10):
        served += sum(at_once(*(lambda client=client: fill(client) for client in range(6))))
        assert fleet.writer.send("DELETE", "/edits", None, ADMIN)[0] == 200
    return served


def batches_on_the_follower(fleet):
    """Four such batches at once nearly fill --max-in-flight-bytes."""

    def ask():
        return [fleet.look_up("follower") for _ in turns_for(30)].count(200)

    return sum(at_once(ask, ask, ask, ask))


LOADS = {
    edits_until_full: 256,
    small_and_large_edits: 256,
    edits_rebuilds_exports_and_batches: 256,
    slow_downloads_of_edits: 200,
    slow_downloads_of_filters: 160,
    explained_batches_that_nobody_reads: 128,
    transactions_of_one_letter_words: 128,
}


def create_sets(fleet, loads):
    """Runs before any load, since a load may leave no room for an upload."""
    assert fleet.rebuild("default", 10) == 200
    if slow_downloads_of_filters in loads:
        numbers = "".join(f"{n}\n" for n in range(3_000_000))
        assert fleet.write("/sets/filtered/rebuild?delta=1e-9", numbers) == 200
    if explained_batches_that_nobody_reads in loads:
        assert fleet.write("/sets/names/rebuild?key_type=domain", f".{DOMAIN}\n") == 200


def on_disk(folder):
    return ["--store", folder / "store", "--mmap", "--spill-dir", folder]


@pytest.mark.parametrize(("load", "limit"), [*LOADS.items(), (edits_of_many_sizes_on_many_threads, 64)])
def test_the_limit_holds(start_server, tmp_path, load, limit):
    check(Fleet(start_server, tmp_path, limit, on_disk(tmp_path)), [load])


def test_the_limit_holds_under_all_loads_at_once(start_server, tmp_path):
    served = check(Fleet(start_server, tmp_path, 256, on_disk(tmp_path)), LOADS)
    assert served[edits_until_full] + served[small_and_large_edits] > 0


def test_the_limit_holds_on_a_follower_that_answers_batches_as_it_loads_edits(start_server, tmp_path):
    fleet = Fleet(start_server, tmp_path, 256, on_disk(tmp_path))
    assert all(check(fleet, [small_and_large_edits, batches_on_the_follower]).values())


def test_the_limit_holds_with_lists_in_memory_and_a_store_on_s3(start_server, processes, tmp_path):
    env = start_store("minio", processes, tmp_path)
    served = check(Fleet(start_server, tmp_path, 256, ["--store", "s3://memberd/fleet"], env), LOADS)
    assert served[edits_until_full] + served[small_and_large_edits] > 0


def check(fleet, loads):
    """Each load returns how much of it was served, since refusing everything would be no feat."""
    limit = fleet.limit
    try:
        with fleet.sockets:
            create_sets(fleet, loads)
            eventually(lambda: fleet.servers["follower"].send("GET", "/contains/a")[0] == 200)
            counts = at_once(*(lambda load=load: load(fleet) for load in loads))
        # Every replica with the same limit can follow, and can start.
        fleet.start("newcomer")
        generation = json.loads(fleet.writer.send("GET", "/stats")[1])["store"]["generation"]
        path = f"/contains/a?min_generation={generation}"
        eventually(lambda: all(server.send("GET", path)[0] == 200 for server in fleet.servers.values()))
    finally:
        fleet.has_ended.set()
        fleet.watcher.join()
        print(f"\nlimit {limit} MiB, peaks {fleet.peaks}")
    served = dict(zip(loads, counts, strict=True))
    for load, count in served.items():
        print(f"{load.__name__}: served {count}")
    assert max(fleet.peaks.values()) <= limit and sum(counts) > 0
    return served
