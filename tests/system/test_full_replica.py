"""A replica that is at or near --max-memory goes on working."""

import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import connect_with_buffer, eventually

import redis

NONE_MADE = "so no edit was made"


def test_a_full_follower_reads_the_entry_that_frees_its_memory(start_server, tmp_path):
    flags = ["--store", tmp_path / "store", "--max-memory", "128MiB", "--poll", "100ms"]
    writer, follower = [start_server(*flags) for _ in range(2)]

    def upload(name, count):
        keys = "".join(f"{name}{number:0200}\n" for number in range(count))
        status = writer.send("POST", f"/sets/{name}/rebuild", keys)[0]
        if status == 200:
            eventually(lambda: follower.send("GET", f"/sets/{name}/contains/a")[0] == 200)
        return status

    upload("default", 1)
    # Nearly as many edits as a manifest ever carries.
    assert writer.send("POST", "/edits", json.dumps({"add": [f"{n:0100}" for n in range(26_000)]}))[0] == 200
    names = (f"list{number}" for number in range(40))
    for count in [40_000, 4000]:
        assert 507 in (upload(name, count) for name in names)
    assert writer.send("DELETE", "/sets/list0")[0] == 200
    eventually(lambda: follower.send("GET", "/sets/list0/contains/a")[0] == 404)


def batch(name, count):
    return [f"{name}-{number}-".ljust(36, "x") for number in range(count)]


def add_over_http(server, keys):
    """Returns how many were new, or None if it was refused. An edit that is stored must be served."""
    status, reply = server.send("POST", "/edits", json.dumps({"add": keys}))
    assert status in (200, 507) or NONE_MADE.encode() in reply, reply
    return json.loads(reply).get("changed")


def add_and_read_in_a_transaction(server, keys):
    """The read needs the set as it was before the commit, which the request holds while it waits."""
    with server.redis() as client:
        transaction = client.pipeline().sismember("default", keys[0]).sadd("default", *keys)
        try:
            found, added = transaction.execute(raise_on_error=False)
        except (redis.OutOfMemoryError, redis.BusyLoadingError) as error:
            assert isinstance(error, redis.OutOfMemoryError) or NONE_MADE in str(error)
            return None
    assert found == (added == 0) or isinstance(found, redis.OutOfMemoryError), found
    return added


def until_taken(add, server, keys):
    """A refusal near the limit must pass."""
    deadline = time.monotonic() + 60
    while (added := add(server, keys)) is None:
        assert time.monotonic() < deadline, "the edit is still refused"
    return added


def with_many_edits(server):
    for number in range(80):
        until_taken(add_over_http, server, batch(number, 5000))
    return server


@pytest.fixture
def writer(start_server, tmp_path):
    """It has about four fifths of the edits that it can hold."""
    flags = ["--start-empty", "--max-memory", "96MiB", "--body-timeout", "2m"]
    return with_many_edits(start_server("--store", tmp_path / "store", *flags))


@pytest.mark.parametrize("add", [add_over_http, add_and_read_in_a_transaction])
def test_a_nearly_full_writer_serves_each_edit_that_it_takes(writer, add):
    """Small batches scatter the edits, until a batch that was let in has no room for its copy."""

    def write(client):
        taken = set()
        for turn in range(40):
            keys = batch(f"{client}-{turn % 4}", 500)
            assert until_taken(add, writer, keys) == len(set(keys) - taken)
            taken.update(keys)
            time.sleep((client + turn) % 5 / 50)
        return taken

    with ThreadPoolExecutor(4) as pool:
        taken = [key for keys in pool.map(write, range(4)) for key in keys]
    assert json.loads(writer.send("POST", "/contains", json.dumps(taken))[1])["members"] == [True] * 8000


def stalled_download(server):
    client = connect_with_buffer(server.port, 4096)
    client.sendall(b"GET /edits HTTP/1.1\r\nHost: localhost\r\n\r\n")
    assert client.recv(12, socket.MSG_WAITALL).endswith(b"200")
    return client


def reserved(server):
    return server.metric("memberd_memory_reserved_bytes")


def test_a_download_that_held_up_nothing_leaves_the_next_one_spared(start_server):
    server = with_many_edits(start_server("--start-empty", "--body-timeout", "2m"))
    time.sleep(2)
    with stalled_download(server):
        time.sleep(1)
    with stalled_download(server):
        before = reserved(server)
        assert add_over_http(server, batch("few", 300)) == 300
        time.sleep(3)
        assert reserved(server) - before < 12 << 20


def test_edits_that_a_stalled_download_keeps_are_not_copied_in_the_background(writer):
    with stalled_download(writer):
        before = reserved(writer)
        # It changes about a seventh of the 24 MiB, which is enough for all of them to be due for packing.
        assert until_taken(add_over_http, writer, batch("few", 300)) == 300
        time.sleep(3)
        # A checkpoint holds a buffer for a moment. A copy would stay until the download ends.
        eventually(lambda: reserved(writer) - before < 12 << 20, 10)
        assert until_taken(add_over_http, writer, ["one more"]) == 1


def test_edits_that_expire_during_a_stalled_download_are_swept_after_it(start_server):
    server = with_many_edits(start_server("--start-empty", "--body-timeout", "2m"))
    assert server.send("POST", "/edits", json.dumps({"add": batch("brief", 5000), "ttl": 3}))[0] == 200
    with stalled_download(server):
        before = reserved(server)
        time.sleep(6)
        assert reserved(server) - before < 12 << 20
    eventually(lambda: server.get("/stats")["edits"]["added"] == 400_000)


def test_downloads_that_overlap_do_not_put_off_packing_for_ever(start_server):
    server = with_many_edits(start_server("--start-empty", "--body-timeout", "2m"))
    time.sleep(2)
    downloads = [stalled_download(server)]
    packed = reserved(server)
    assert add_over_http(server, batch("few", 400)) == 400
    time.sleep(2)
    assert reserved(server) > packed + (2 << 20)

    def is_packed_under_the_next_download():
        downloads.append(stalled_download(server))
        downloads.pop(0).close()
        time.sleep(0.5)
        return reserved(server) < packed + (2 << 20)

    eventually(is_packed_under_the_next_download)
    downloads.pop().close()
