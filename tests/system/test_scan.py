"""`memberd scan` as its guide has it, and on a terminal."""

import json
import os
import pty
import re
import signal
import subprocess

from harness import BINARY
from recipe import Recipe


def test_the_guide_enriches_a_log_and_follows_it_through_an_edit(processes, tmp_path):
    guide = Recipe("docs/guides/enrich-a-log.md", processes, tmp_path)
    rest = guide.prepare_and_start(10)
    guide.check_output(1, rest)
    command = re.search(r"^tail -F .*", rest, re.MULTILINE)[0]
    options = {"cwd": tmp_path, "env": guide.env, "stdout": subprocess.PIPE, "start_new_session": True}
    follower = processes.start(["sh", "-c", command], **options)
    try:
        assert [len(json.loads(follower.stdout.readline())["memberd"]) for _ in range(2)] == [1, 0]
        assert guide.memberd.send("PUT", "/sets/networks/keys/198.51.100.0/24", headers={})[0] == 200
        with (tmp_path / "dns.jsonl").open("a") as log:
            log.write('{"client":"198.51.100.4"}\n')
        assert json.loads(follower.stdout.readline())["memberd"][0]["entry"] == "198.51.100.0/24"
    finally:
        os.killpg(follower.pid, signal.SIGKILL)


def test_a_long_scan_shows_its_progress_on_a_terminal(processes, tmp_path):
    (tmp_path / "list.txt").write_text("a\n")
    screen, terminal = pty.openpty()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": terminal}
    scan = processes.start([BINARY, "scan", tmp_path / "list.txt", "-f", "1"], env={"TERM": "xterm"}, **pipes)
    os.close(terminal)
    scan.stdin.write(b"a\nb\n")
    scan.stdin.flush()
    shown = b""
    while b"4 B" not in shown:
        shown += os.read(screen, 1000)
    assert scan.communicate()[0] == b"a\n"
    os.close(screen)
