"""Damaged files, a failing disk, a mount with a long memory and a wrong clock lose no edit."""

import json
import os
import re
import subprocess
import time
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime, parsedate_to_datetime

import pytest
from harness import BINARY, Client, eventually, free_port, s3_environment
from relay import STORE, Reply, ask_mock

EDITED = [f"edit{number}" for number in range(5)]


def has_all_edits(server):
    return server.post("/contains", json.dumps(EDITED))["members"] == [True] * len(EDITED)


def stop(server):
    server.process.kill()
    server.process.wait()


def launch(processes, *args, **options):
    """A replica that may never be ready."""
    server = Client(free_port())
    command = [BINARY, "serve", "--listen", f"127.0.0.1:{server.port}", *args]
    server.process = processes.start(command, env={}, **options)
    eventually(lambda: server.send("GET", "/healthz")[0] == 200)
    return server


def change_digit_of_parent(text):
    return re.sub(r'("parent":\d*)(\d)', lambda found: f"{found[1]}{int(found[2]) ^ 1}", text, count=1)


def change_letter_of_edits(text):
    return text.replace('"edits"', '"edips"')


def without_checksum(text):
    """As a release without checksums wrote it."""
    return re.sub(r',"checksum":"\w+"\}$', "}", text)


def damage(file, *changes):
    text = file.read_text()
    for change in changes:
        text = change(text)
    assert text != file.read_text()
    file.write_text(text)


@pytest.fixture
def edited(processes, tmp_path):
    """The flags of a replica that has made five edits, and has stopped."""
    flags = ("--store", tmp_path / "store", "--cache", tmp_path / "cache", "--poll", "100ms")
    server = processes.memberd(*flags)
    server.post("/rebuild", "a\n")
    for key in EDITED:
        server.json("PUT", f"/keys/{key}")
    stop(server)
    return flags


@pytest.mark.parametrize("age", [str, without_checksum], ids=["with a checksum", "from an earlier release"])
@pytest.mark.parametrize(("place", "change"), [(2, change_digit_of_parent), (0, change_letter_of_edits)])
def test_a_damaged_entry_is_an_error_that_names_its_file(edited, tmp_path, age, place, change):
    file = sorted((tmp_path / "store/log2").glob("*/0*.json"))[place]
    damage(file, age, change)
    command = [BINARY, "serve", "--listen", "127.0.0.1:0", "--store", tmp_path / "store"]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=20)
    assert ran.returncode == 2 and "is damaged" in ran.stderr
    assert str(file.relative_to(tmp_path / "store")) in ran.stderr


def test_a_cache_that_lacks_edits_never_reaches_the_store(processes, edited, tmp_path):
    """The damage is of a kind that nothing shows, in a file with no checksum."""
    tail = max((tmp_path / "cache").glob("*/after-*.json"))
    damage(tail, without_checksum, lambda text: re.sub(r'"batches":\[.*\]', '"batches":[]', text))
    server = processes.memberd(*edited)
    server.post("/sets/other/rebuild", "b\n")
    assert has_all_edits(server) and has_all_edits(processes.memberd(*edited[:2]))


@pytest.mark.parametrize("place", [0, -1], ids=["first tail", "last tail"])
@pytest.mark.parametrize("change", [change_letter_of_edits, lambda text: text[:40]], ids=["changed", "cut"])
def test_a_damaged_cache_serves_nothing_until_the_store_is_back(processes, edited, tmp_path, place, change):
    tail = sorted((tmp_path / "cache").glob("*/after-*.json"))[place]
    damage(tail, change)
    (tmp_path / "store").rename(tmp_path / "away")
    for _ in range(2):
        with (tmp_path / "log").open("w") as log:
            server = launch(processes, *edited, stderr=log)
        eventually(lambda server=server: server.get("/sets")["sets"])
        time.sleep(0.5)
        assert server.send("GET", f"/contains/{EDITED[-1]}")[0] == 503 and not server.is_ready()
        assert tail.name in (tmp_path / "log").read_text()
    # It replaces the empty folder that the server has made, so no poll sees half of the store.
    (tmp_path / "away").rename(tmp_path / "store")
    eventually(server.is_ready)
    assert has_all_edits(server)


def test_a_write_whose_folder_cannot_be_synced_is_not_acknowledged(processes, edited, tmp_path):
    [folder] = (tmp_path / "store/log2").iterdir()
    server = processes.memberd(*edited[:2])
    fault = ["-e", "trace=fsync", "-e", "inject=fsync:error=EIO", "-P", folder, "-o", os.devnull]
    command = ["strace", "-f", "-p", server.process.pid, *fault]
    tracer = processes.start(command, stderr=subprocess.PIPE, text=True)
    assert "attached" in tracer.stderr.readline()
    # A second try finds the first one's file, and must not take that for proof.
    for request in [("PUT", "/keys/new"), ("PUT", "/keys/new"), ("POST", "/rebuild", "a\n")]:
        assert "Input/output error" in server.json(*request, status=503)["detail"]
    assert has_all_edits(server)
    tracer.terminate()
    tracer.wait()
    assert server.json("PUT", "/keys/new")["durable"]


@pytest.fixture
def mount(tmp_path):
    """Shows the folder `store` at `mount`, which remembers a missing name for a minute, as NFS does."""
    folders = [tmp_path / "store", tmp_path / "mount"]
    for folder in folders:
        folder.mkdir()
    yield lambda: subprocess.run(["bindfs", "-o", "negative_timeout=60", *folders], check=True)
    subprocess.run(["umount", "--lazy", tmp_path / "mount"], check=True)


@pytest.mark.parametrize("is_late", [False, True], ids=["mounted first", "mounted after the start"])
def test_a_mount_that_remembers_missing_files_hides_no_news(processes, tmp_path, mount, is_late):
    if not is_late:
        mount()
    poll = "2s" if is_late else "100ms"
    follower = processes.memberd("--store", tmp_path / "mount", "--poll", poll, "--max-stale", "5s")
    if is_late:
        # The mount comes before the first poll, and not in the middle of one. That poll finds nothing.
        mount()
        time.sleep(3)
    writer = processes.memberd("--store", tmp_path / "store")
    for change in [
        ("POST", "/rebuild", "a\n"),
        ("POST", "/rebuild", "a\nb\n"),
        ("PUT", "/keys/c"),
        ("PUT", "/keys/d"),
    ]:
        # Time for polls that find nothing.
        time.sleep(0.5)
        generation = writer.json(*change)["generation"]
        assert follower.get(f"/contains/a?min_generation={generation}")["member"]
    generation = follower.json("DELETE", "/keys/a")["generation"]
    assert not writer.get(f"/contains/a?min_generation={generation}")["member"]


def test_a_file_that_the_mount_hides_is_not_taken_for_missing(processes, tmp_path, mount):
    writer = processes.memberd("--store", tmp_path / "store")
    writer.post("/rebuild", "a\n")
    mount()
    follower = processes.memberd("--store", tmp_path / "mount", "--poll", "100ms", "--max-stale", "1s")
    assert not (tmp_path / f"mount/log/{2:020}.json").exists()
    writer.post("/rebuild", "a\nb\n")
    time.sleep(2)
    status, reply = follower.send("GET", "/contains/b")
    assert status == 503 or json.loads(reply)["member"]


ORPHAN = f"fleet/snapshots/default/{0:016}-{0:016}-{0:08}.edits"


def with_times_moved(forward, in_listings, in_replies):
    """Moves the times of objects back by so many hours."""

    def answer(request):
        reply = forward(request)
        if request.is_listing:
            then = f"{datetime.now(UTC) - timedelta(hours=in_listings):%Y-%m-%dT%H:%M:%S}.000Z"
            body = re.sub(rb"(?<=<LastModified>)[^<]*", then.encode(), reply.body)
            return Reply(reply.status, body)
        for name in [name for name in reply.headers if name.lower() == "last-modified"]:
            then = parsedate_to_datetime(reply.headers[name]) - timedelta(hours=in_replies)
            reply.headers[name] = format_datetime(then, usegmt=True)
        return reply

    return answer


@pytest.mark.parametrize(
    ("flags", "clock_hours", "is_swept"),
    [((), 0, True), ((), 25, False), (("--read-only",), 0, False)],
    ids=["abandoned", "our clock is fast", "read-only"],
)
def test_only_a_writer_sweeps_and_by_the_stores_clock(processes, s3, relay, flags, clock_hours, is_swept):
    processes.memberd(*STORE, "--poll", "1h", env=s3_environment(s3.port)).post("/rebuild", "a\n")
    ask_mock(s3, "PUT", ORPHAN, "edits")
    relay.answer = with_times_moved(relay.forward, 25, clock_hours)
    processes.memberd(*STORE, *flags, "--poll", "100ms", env=relay.env)
    seen = len(relay.requests)
    eventually(lambda: len(relay.requests) > seen + 50)
    assert (ORPHAN.encode() not in ask_mock(s3, "GET", "?list-type=2")) == is_swept
    assert "--read-only" not in flags or all(request.is_read for request in relay.requests)


def test_segments_outlast_a_checkpoint_that_has_gone(processes, s3, relay):
    uploads = []

    def lose_all_but_the_segment(request):
        if request.method == "PUT" and request.key.endswith(".edits"):
            uploads.append(request.key)
            if len(uploads) > 1:
                return Reply(200, b"", {"ETag": '"lost"'})
        return relay.forward(request)

    relay.answer = lose_all_but_the_segment
    writer = processes.memberd(*STORE, "--poll", "1h", env=relay.env)
    writer.post("/rebuild", "a\n")
    writer.post("/edits", json.dumps({"add": EDITED + [f"{number:0100}" for number in range(40_000)]}))
    eventually(lambda: len(uploads) > 1, 150)
    # The checkpoint is committed, or given up, 5 seconds after its upload.
    time.sleep(7)
    assert has_all_edits(processes.memberd(*STORE, env=s3_environment(s3.port)))


def test_a_full_replica_that_started_from_its_cache_follows_the_store_again(processes, tmp_path):
    flags = ["--store", tmp_path / "store", "--cache", tmp_path / "cache", "--poll", "100ms"]
    writer = processes.memberd(*flags)
    writer.post("/rebuild", "a\n")
    for batch in range(4):
        writer.post("/edits", json.dumps({"add": [f"{batch}-{n:01000}" for n in range(8000)]}))
    eventually(lambda: len(list((tmp_path / "cache").glob("*/*.edits"))) > 0)
    time.sleep(3)
    writer.process.terminate()
    writer.process.wait()
    (tmp_path / "store").rename(tmp_path / "away")
    # There is room for the edits once, and not twice.
    replica = processes.memberd(*flags, "--max-memory", "85MiB")
    (tmp_path / "store").rmdir()
    (tmp_path / "away").rename(tmp_path / "store")
    processes.memberd("--store", tmp_path / "store").post("/rebuild", "a\nb\n")
    eventually(lambda: b'"member":true' in replica.send("GET", "/contains/b")[1])
    assert replica.get(f"/contains/3-{7999:01000}")["member"]
