"""The store on S3, and on a disk that is full."""

import http.client
import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import ROOT, eventually, keys, s3_environment
from relay import STORE
from stores import REAL_STORES


@pytest.mark.parametrize("store_env", ["moto", *REAL_STORES], indirect=True)
def test_the_store_suite_passes_on_s3(request, store_env):
    command = ["cargo", "test", "--lib", "s3_conforms", "--", "--ignored"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    environment |= store_env
    if request.node.callspec.params["store_env"] == "seaweedfs":
        environment["MEMBERD_QUEUED_RACES"] = "1"
    ran = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert ran.returncode == 0 and "1 passed" in ran.stdout, ran.stdout + ran.stderr


@pytest.mark.parametrize("store_env", REAL_STORES, indirect=True)
def test_a_healthy_store_refuses_no_edit_of_three_writers(processes, store_env):
    servers = [processes.memberd(*STORE, env=store_env) for _ in range(3)]
    servers[0].post("/rebuild", "a\n")
    added = [[f"key-{side}-{number}" for number in range(300)] for side in range(3)]

    def write(server, own):
        return max(server.json("PUT", f"/keys/{key}")["generation"] for key in own)

    with ThreadPoolExecutor() as pool:
        generation = max(pool.map(write, servers, added))
    for server in servers:
        answers = server.post(f"/contains?min_generation={generation}", json.dumps(sum(added, [])))
        assert answers["members"] == [True] * 900


def test_an_s3_source_is_watched(processes, s3):
    def put(body):
        headers = {"Content-Type": "text/csv", "Authorization": "AWS dummy:dummy"}
        assert s3.send("PUT", "/memberd/list.csv", body, headers)[0] == 200

    put("id,name\n1,a\n")
    args = ["s3://memberd/list.csv", "--column", "name", "--watch", "100ms"]
    server = processes.memberd(*args, env=s3_environment(s3.port))
    assert server.get("/contains/a")["member"]
    put("id,name\n1,b\n")
    eventually(lambda: server.get("/contains/b")["member"])


def test_simultaneous_pushes_leave_one_history(processes, relay):
    servers = [processes.memberd(*STORE, "--keep", "50", env=relay.env) for _ in range(2)]

    def push(side):
        return [servers[side].post("/rebuild", keys(range(1 + 2 * turn + side))) for turn in range(10)]

    with ThreadPoolExecutor() as pool:
        pushes = sorted(sum(pool.map(push, [0, 1]), []), key=lambda push: -push["generation"])
    assert [push["generation"] for push in pushes] == list(range(20, 0, -1))
    for server in servers:
        kept = server.get("/versions?min_generation=20")["versions"]
        assert [version["version"] for version in kept] == [push["version"] for push in pushes]


def test_kill_9_at_every_step_of_a_publish(processes, relay):
    def start():
        return processes.memberd(*STORE, "--keep", "1", "--poll", "1h", env=relay.env)

    server, live, outcomes = start(), 0, []
    server.post("/rebuild", keys(range(1000)))
    for fatal in range(1, 100):
        steps = []

        def hook(*step, fatal=fatal, steps=steps, victim=server.process):
            steps.append(step)
            if len(steps) == fatal:
                victim.kill()
                victim.wait()
            return len(steps) < fatal

        relay.hook = hook
        try:
            acknowledged = server.post("/rebuild", keys(range(fatal, fatal + 1000)))["changed"]
        except (OSError, http.client.HTTPException):
            acknowledged = False
        server.process.kill()
        with relay.lock:
            relay.hook = lambda *_: True
        server = start()
        logged = any(step[:2] == ("after", "PUT") and "/log/" in step[2] for step in steps)
        live = fatal if logged else live
        truth = [live <= key < live + 1000 for key in range(1100)]
        assert server.post("/contains", keys(range(1100)))["members"] == truth, steps
        outcomes.append((logged, acknowledged))
        if acknowledged:
            break
    assert list(dict.fromkeys(outcomes)) == [(False, False), (True, False), (True, True)]


def test_a_write_whose_reply_is_lost_counts_once(processes, relay):
    server = processes.memberd(*STORE, env=relay.env)
    relay.hook = lambda when, method, path: not (when == "after" and method == "PUT" and "/log/" in path)
    assert server.post("/rebuild", "a\n")["generation"] == 1
    assert server.get("/stats")["store"]["generation"] == 1


@pytest.mark.parametrize("outage", [signal.SIGKILL, signal.SIGSTOP], ids=["gone", "hung"])
def test_with_s3_down_reads_go_on(processes, s3, tmp_path, outage):
    def start():
        return processes.memberd(*STORE, "--cache", tmp_path, "--mmap", env=s3_environment(s3.port))

    first = start()
    first.post("/rebuild", "a\n")
    s3.process.send_signal(outage)
    for server in [first, start()]:
        assert server.post("/rebuild", "b\n", status=503)["code"] == "store_unavailable"
        assert server.get("/contains/a")["member"] and server.get("/stats")["stale"]


def test_with_the_disk_full_reads_go_on(processes, tmp_path):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=256k", "tmpfs", tmp_path], check=True)
    try:
        server = processes.memberd("--store", tmp_path)
        server.post("/rebuild", "a\n")
        assert "No space" in server.post("/rebuild", keys(range(100_000)), status=503)["detail"]
        # Room for a snapshot of one page, and none for its log entry.
        disk = os.statvfs(tmp_path)
        (tmp_path / "ballast").write_bytes(b"x" * (disk.f_bavail - 1) * disk.f_frsize)
        assert "No space" in server.post("/rebuild", "b\n", status=503)["detail"]
        for replica in [server, processes.memberd("--store", tmp_path)]:
            assert replica.get("/contains/a")["member"]
        (tmp_path / "ballast").unlink()
        assert server.post("/rebuild", "b\n")["generation"] == 2
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
