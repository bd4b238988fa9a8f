"""Builds on disk, where the disk is full, the store is S3, or the table's pages are cold."""

import os
import pty
import subprocess
from pathlib import Path

from harness import BINARY, s3_environment

LIMIT = 64 << 20


def hashes(numbers):
    return "".join(f"{number * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**256:0128x}\n" for number in numbers)


def spilling(folder):
    return ["--key-type", "hex", "--spill-dir", folder, "--max-memory", str(LIMIT)]


def field(server, file, name):
    lines = Path(f"/proc/{server.process.pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name))


def test_with_the_disk_full_the_old_version_serves(processes, tmp_path):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=60m", "tmpfs", tmp_path], check=True)
    try:
        server = processes.memberd("--mmap", *spilling(tmp_path))
        server.post("/rebuild", "00\n")
        # The first fills the disk as it is read, and the second as it is placed.
        for count in [1_200_000, 600_000]:
            problem = server.post("/rebuild", hashes(range(count)), status=507)
            assert problem["code"] == "spill_failed" and "No space" in problem["detail"]
            assert server.get("/contains/00")["member"]
            disk = os.statvfs(tmp_path)
            assert disk.f_bfree == disk.f_blocks
        assert server.post("/rebuild", hashes(range(400_000)))["keys"] == 400_000
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_build_on_disk_reaches_other_replicas_through_s3(processes, s3, tmp_path):
    def replica(name):
        store = ["--store", "s3://memberd/fleet", "--cache", tmp_path / name, "--mmap"]
        return processes.memberd(*store, *spilling(tmp_path / "spill"), env=s3_environment(s3.port))

    writer = replica("writer")
    writer.post("/rebuild", hashes(range(1_200_000)))
    for server in [writer, replica("reader")]:
        assert field(server, "status", "VmHWM") * 1024 < LIMIT
        answers = server.post("/contains", hashes(range(1_199_000, 1_201_000)))["members"]
        assert answers == [True] * 1000 + [False] * 1000


def test_a_cold_batch_has_its_reads_in_flight_together(processes, tmp_path):
    snapshot = tmp_path / "set.snapshot"
    build = [BINARY, "build", "-", "--key-type", "hex", "-o", snapshot]
    subprocess.run(build, input=hashes(range(1_000_000)), text=True, check=True)
    server = processes.memberd(snapshot, "--mmap")
    with snapshot.open() as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def major_faults():
        return int(Path(f"/proc/{server.process.pid}/stat").read_text().split()[11])

    read, faults = field(server, "io", "read_bytes"), major_faults()
    assert server.post("/contains", hashes(range(1000)))["members"] == [True] * 1000
    pages = (field(server, "io", "read_bytes") - read) // 4096
    assert 1000 < pages < 3000, "TMPDIR must be on a disk"
    # One at a time, every page would be a fault that waits.
    assert major_faults() - faults < pages / 4


def test_the_bar_names_the_phases(tmp_path):
    (tmp_path / "list.txt").write_text(hashes(range(2_000_000)))
    ours, theirs = pty.openpty()
    command = [BINARY, "build", tmp_path / "list.txt", "-o", tmp_path / "built", *spilling(tmp_path)]
    with subprocess.Popen(command, stderr=theirs, env={"TERM": "xterm"}) as build:
        os.close(theirs)
        shown = b""
        try:
            while chunk := os.read(ours, 4096):
                shown += chunk
        except OSError:
            os.close(ours)
    assert build.returncode == 0 and b"placing" in shown and b"%" in shown, shown
