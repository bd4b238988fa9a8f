"""A set in this process: its files, its pickles and its threads."""

import multiprocessing
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import memberd
import pyarrow
import pytest
from harness import BINARY, ROOT


def test_a_built_set_is_the_one_that_the_command_builds(tmp_path):
    (tmp_path / "list.txt").write_text(".a.test\tads\nb.test\n")
    command = [BINARY, "build", "list.txt", "--key-type", "domain", "--value", "2", "-o", "built"]
    subprocess.run(command, cwd=tmp_path, check=True)
    built = memberd.Set.build([".a.test", "B.test", None], "domain", values=["ads", None, "lost"])
    assert (built.version, len(built), built.key_type) == (
        memberd.Set.open(tmp_path / "built").version,
        2,
        "domain",
    )
    built.save(tmp_path / "saved")
    assert subprocess.check_output([BINARY, "check", tmp_path / "saved", "x.a.test"]) == b"yes\tx.a.test\n"
    assert "STRASSE" in memberd.Set.open(ROOT / "tests/golden/v1/words.snapshot")
    rows = memberd.Set.build(range(3), "int", values=[5, b"\xff", None], layout="sorted").explain_many(
        [0, 1, 2]
    )
    assert [(row["value"], row["value_bytes"]) for row in rows] == [
        ("5", None),
        (None, b"\xff"),
        (None, None),
    ]


def test_each_mistake_has_its_own_exception(tmp_path):
    (tmp_path / "text").write_text("a\n")
    (tmp_path / "cut").write_bytes(memberd.Set.build(["a"]).to_bytes()[:-1])
    for mistake, kind, words in [
        (lambda: memberd.Set.open(tmp_path / "absent"), FileNotFoundError, "absent"),
        (lambda: memberd.Set.open(tmp_path / "text"), memberd.SnapshotError, "text"),
        (lambda: memberd.Set.open(tmp_path / "cut", mmap=True), memberd.SnapshotError, "truncated"),
        (lambda: memberd.Set.build(["::1", "x"], "ip"), memberd.InvalidKeyError, "position 1"),
        (lambda: memberd.Set.build(["a"], "mail"), ValueError, "email"),
        (lambda: memberd.Set.build(["a"], values=[]), ValueError, "as many"),
        (lambda: memberd.Set.build(["a"]).save(tmp_path / "no/folder"), FileNotFoundError, "written"),
        (lambda: memberd.Set(["a"]), TypeError, "Set.build"),
    ]:
        with pytest.raises(kind, match=words):
            mistake()


def test_a_mapped_set_is_pickled_as_its_path_and_never_as_another_version(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    memberd.Set.build(range(10_000)).save("set")
    mapped = memberd.Set.open("set", mmap=True)
    small, whole = pickle.dumps(mapped), pickle.dumps(memberd.Set.open("set"))
    monkeypatch.chdir("/")
    assert len(small) < 500 and "7" in pickle.loads(small)
    assert str(tmp_path / "set") in Path("/proc/self/maps").read_text()
    memberd.Set.build(["other"]).save(tmp_path / "set")
    assert "7" in mapped and "7" in pickle.loads(whole)
    with multiprocessing.get_context("spawn").Pool(1) as workers:
        with pytest.raises(memberd.SnapshotError, match="now holds the version"):
            workers.apply_async(mapped.contains, ["7"]).get(60)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_answer_after_their_parent_has_used_its_threads(tmp_path, start):
    memberd.Set.build(range(0, 50_000, 2)).save(tmp_path / "set")
    mapped, keys = memberd.Set.open(tmp_path / "set", mmap=True), range(50_000)
    assert sum(mapped.contains_many(keys)) == 25_000
    with multiprocessing.get_context(start).Pool(2) as workers:
        answers = workers.map_async(mapped.contains_many, [keys] * 2).get(60)
        explained = workers.apply_async(mapped.explain_many, [[2]]).get(60)
    assert answers == [[True, False] * 25_000] * 2 and explained[0]["entry"] == "2"


def test_an_arrow_column_is_read_without_the_gil():
    found, keys = memberd.Set.build(["a"]), pyarrow.repeat("a", 1_000_000)
    found.contains_many(keys[:1])
    is_inside, sightings, is_done = [False], [], threading.Event()

    def watch():
        while not is_done.wait(0.001):
            sightings.extend(filter(None, is_inside))

    # With so long an interval, the other thread runs only while this one has let go of the GIL.
    interval, watcher = sys.getswitchinterval(), threading.Thread(target=watch)
    sys.setswitchinterval(1000)
    try:
        watcher.start()
        column = memberd._native.Column.of_arrow(keys)
        for _ in range(20):
            is_inside[0] = True
            found._native.contains_many(column)
            is_inside[0] = False
            if sightings:
                break
    finally:
        sys.setswitchinterval(interval)
        is_done.set()
    assert sightings
