"""Replicas are killed under concurrent edits and rebuilds, and no acknowledged edit may be lost."""

import functools
import http.client
import itertools
import json
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import Client, eventually, free_port, keys
from relay import STORE
from stores import REAL_STORES

KILLS = int(os.environ.get("MEMBERD_KILLS", "30"))
LISTED = 40


class Writer:
    """Edits keys of its own, one request at a time, and knows what each of them may be."""

    def __init__(self, number):
        self.number = number
        self.random = random.Random(number)
        self.fresh = (f"token-{number}-{serial}" for serial in itertools.count())
        # Each key's edit, which is True for an add. None is one whose request got no reply.
        self.edits = {}
        self.unanswered_batches = []
        self.acknowledged = 0
        self.generation = 0

    def edit(self, replica):
        known = [key for key in itertools.islice(reversed(self.edits), 20) if self.edits[key] is not None]
        listed = f"key{self.random.randrange(self.number, LISTED, 4)}"
        draw = self.random.random()
        if draw < 0.5:
            self.send(replica, "PUT", [next(self.fresh)], True)
        elif draw < 0.7 and known:
            key = self.random.choice(known)
            self.send(replica, "DELETE" if self.edits[key] else "PUT", [key], not self.edits[key])
        elif draw < 0.75 and listed not in self.edits:
            self.send(replica, "DELETE", [listed], False)
        else:
            batch = [next(self.fresh) for _ in range(self.random.choice([2, 10, 60]))]
            self.send(replica, "POST", batch, True)
            if self.edits.get(batch[0], True) is None:
                self.unanswered_batches.append(batch)

    def send(self, replica, method, edited, is_add):
        path, body = (
            ("/edits", json.dumps({"add": edited})) if method == "POST" else (f"/keys/{edited[0]}", None)
        )
        try:
            status, reply = replica.send(method, f"{path}?ttl=1d", body)
        except ConnectionRefusedError:
            return time.sleep(0.02)
        except (OSError, http.client.HTTPException):
            status = 503
        assert status in (200, 503), reply
        self.edits.update(dict.fromkeys(edited, is_add if status == 200 else None))
        if status == 200:
            self.acknowledged += 1
            self.generation = json.loads(reply)["generation"]

    def check(self, replica):
        expected = {key: edit for key, edit in self.edits.items() if edit is not None}
        answers = self.ask(replica, list(expected))
        assert [key for key, answer in zip(expected, answers, strict=True) if answer != expected[key]] == []

    def check_batches_are_whole(self, replica):
        for batch in self.unanswered_batches:
            assert len(set(self.ask(replica, batch))) == 1

    def ask(self, replica, asked):
        path = f"/contains?min_generation={self.generation}"
        parts = (json.dumps(asked[at : at + 50_000]) for at in range(0, len(asked), 50_000))
        return [answer for part in parts for answer in replica.post(path, part)["members"]]


@pytest.mark.parametrize("store_env", ["directory", "moto", *REAL_STORES], indirect=True)
def test_no_acknowledged_edit_is_lost(processes, request, tmp_path, store_env):
    relay = request.getfixturevalue("relay") if "moto" in request.node.name else None
    store = STORE if store_env else ("--store", tmp_path / "store")
    env = {"RUST_LOG": "error", **store_env}
    ports = [free_port() for _ in range(3)]

    def start(index):
        cache = ("--cache", tmp_path / f"cache{index}") if index > 0 else ()
        return processes.memberd(*store, *cache, "--poll", "500ms", env=env, port=ports[index])

    replicas = [start(index) for index in range(3)]
    replicas[0].post("/rebuild", keys(range(LISTED)))
    writers = [Writer(number) for number in range(4)]
    done = threading.Event()
    rebuilds = []

    def write(writer):
        while not done.wait(0.01):
            writer.edit(Client(writer.random.choice(ports)))

    def rebuild():
        for serial in itertools.takewhile(lambda _: not done.wait(0.5), itertools.count(LISTED + 1)):
            try:
                route = "/rollback" if serial % 5 == 0 else "/rebuild"
                rebuilds.append(
                    Client(ports[serial % 3]).send("POST", route, keys(range(LISTED + serial % 50)))[0]
                )
            except (OSError, http.client.HTTPException):
                continue

    def acknowledged():
        return sum(writer.acknowledged for writer in writers)

    def has_worked(edits_before, kills):
        """However fast the restarts are, there must be work between them that could be lost."""
        has_edits = acknowledged() >= edits_before + 5
        return (has_edits and rebuilds.count(200) > kills // 10) or any(task.done() for task in load)

    chance = random.Random(1)
    with ThreadPoolExecutor(8) as pool:
        load = [pool.submit(write, writer) for writer in writers] + [pool.submit(rebuild)]
        try:
            kills = 0
            while kills < KILLS and not any(task.done() for task in load):
                eventually(functools.partial(has_worked, acknowledged(), kills))
                time.sleep(chance.uniform(0.05, 0.6))
                victims = chance.sample(range(3), min(chance.choice([1, 2, 3]), KILLS - kills))
                for index in victims:
                    replicas[index].process.kill()
                    replicas[index].process.wait()
                for index, replica in zip(victims, pool.map(start, victims), strict=True):
                    replicas[index] = replica
                kills += len(victims)
                if relay:
                    relay.requests.clear()
        finally:
            done.set()
        for task in load:
            task.result()

    newcomer = processes.memberd(*store, env=env)
    for replica, writer in itertools.product([*replicas, newcomer], writers):
        writer.check(replica)
    for writer in writers:
        writer.check_batches_are_whole(newcomer)
    print(f"{kills} kills, {acknowledged()} edit requests and {rebuilds.count(200)} rebuilds acknowledged")
    assert kills == KILLS
