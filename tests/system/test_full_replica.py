"""A replica that is at or near --max-memory goes on working."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import eventually

import redis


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
    # Nearly as many edits as a whole entry ever carries.
    assert writer.send("POST", "/edits", json.dumps({"add": [f"{n:0100}" for n in range(26_000)]}))[0] == 200
    names = (f"list{number}" for number in range(40))
    for count in [40_000, 4000]:
        assert 507 in (upload(name, count) for name in names)
    assert writer.send("DELETE", "/sets/list0")[0] == 200
    eventually(lambda: follower.send("GET", "/sets/list0/contains/a")[0] == 404)


def add_over_http(server, keys):
    status, reply = server.send("POST", "/edits", json.dumps({"add": keys}))
    assert status in (200, 507), reply
    return status == 200


def add_and_read_in_a_transaction(server, keys):
    """The read needs the set as it was at the commit, which the request holds while it waits."""
    with server.redis() as client:
        transaction = client.pipeline().sismember("default", "absent").sadd("default", *keys)
        try:
            found, added = transaction.execute(raise_on_error=False)
        except redis.OutOfMemoryError:
            return False
    assert found == 0 or isinstance(found, redis.OutOfMemoryError), found
    assert added in (0, len(keys))
    return True


@pytest.mark.parametrize("add", [add_over_http, add_and_read_in_a_transaction])
def test_a_nearly_full_writer_serves_each_edit_that_it_takes(start_server, tmp_path, add):
    """Small batches scatter the edits, until a batch that was let in has no room for its copy."""
    server = start_server("--store", tmp_path / "store", "--start-empty", "--max-memory", "96MiB")

    def batch(name, count):
        return [f"{name}-{number}-".ljust(36, "x") for number in range(count)]

    for number in range(80):
        eventually(lambda number=number: add_over_http(server, batch(number, 5000)))

    def write(client):
        taken = []
        for turn in range(40):
            keys = batch(f"{client}-{turn % 4}", 500)
            if add(server, keys):
                taken += keys
            time.sleep((client + turn) % 5 / 50)
        return taken

    with ThreadPoolExecutor(4) as pool:
        taken = sorted({key for keys in pool.map(write, range(4)) for key in keys})
    assert json.loads(server.send("POST", "/contains", json.dumps(taken))[1])["members"] == [True] * 8000
