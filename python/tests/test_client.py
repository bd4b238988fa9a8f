"""What only a server's sets can do, and what the client does when requests fail."""

import gzip
import http.server
import multiprocessing
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import memberd
import pytest
from harness import BINARY, eventually, free_port


def test_a_server_explains_as_its_snapshot_does_and_adds_its_edits(processes, tmp_path):
    for name, text in [
        ("a.txt", ".a.test\tads\nb.test\n"),
        ("b.txt", "x.a.test\tx\n"),
        ("ok.txt", "ok.a.test\n"),
    ]:
        (tmp_path / name).write_text(text)
    flags = ["--key-type", "domain", "--value", "2", "--track-sources", "--except", tmp_path / "ok.txt"]
    remote = memberd.Client(
        processes.memberd(tmp_path / "a.txt", tmp_path / "b.txt", *flags).url, "admin"
    ).set()
    keys, copy = ["X.a.test", "y.a.test", "ok.a.test", "B.test.", "c.test", None], remote.snapshot()
    rows = remote.explain_many(keys).to_list()
    assert rows == copy.explain_many(keys).to_list()
    assert [(row["entry"], row["decided_by"], row["value"], row["sources"]) for row in rows[:3]] == [
        ("x.a.test", "list", "x", ["b.txt", "a.txt"]),
        (".a.test", "list", "ads", ["a.txt"]),
        ("ok.a.test", "exception", None, ["a.txt"]),
    ]
    assert remote.snapshot(known=copy) is copy

    remote.remove("b.test")
    removed = remote.explain_many(["b.test"])[0]
    assert (removed["member"], removed["decided_by"]) == (False, "edit")
    with pytest.raises(memberd.HasEditsError):
        remote.snapshot(known=copy)
    assert "b.test" in remote.snapshot(list_only=True)
    assert remote.forget("b.test").changed == 1 and "b.test" in remote


def test_edits_reach_another_replica_by_their_generation(processes, tmp_path):
    flags = ["--store", tmp_path / "store", "--poll", "1h", "--max-batch-keys", "1500"]
    writer = memberd.Client(processes.memberd(*flags, "--start-empty").url, "admin").set()
    reader = memberd.Client(processes.memberd(*flags).url)
    edit = writer.add("a +&é/..", ttl=timedelta(hours=1), value="v", reason="why")
    assert edit.durable and edit.changed == 1
    assert reader.set().explain_many(["a +&é/.."], min_generation=edit.generation)[0]["value"] == "v"
    keys = [str(number) for number in range(4000)]
    assert (
        writer.add_many([*keys, None, ""], expires_at=datetime.now(UTC) + timedelta(days=1)).changed == 4000
    )
    assert writer.remove_many(keys[1:], ttl=60).changed == 3999
    assert reader.set(min_generation="latest").contains_many(keys[:2]) == [True, False]
    assert writer.add_many([]).changed == 0
    built = memberd.Client(writer._transport.url, "admin").set("ids").rebuild([7], key_type="int")
    assert reader.set("ids").contains(7, min_generation=built["generation"])


def test_rebuilds_take_keys_files_and_sets_and_each_refusal_has_its_type(server, client, tmp_path):
    users, table = client.set("users"), tmp_path / "users.csv"
    table.write_text("id,email\n1,a@a.test\n")
    first = users.rebuild(file=table, column="email", key_type="email")["version"]
    assert users.rebuild(memberd.Set.build(["b@a.test"], "email"), if_version=first)["added"] == 1
    users.add("c@a.test", expires_at=time.time() + 600)
    (tmp_path / "names.csv.gz").write_bytes(gzip.compress(b'"Lee, Ann"\nbob\n'))
    assert client.set().rebuild(file=tmp_path / "names.csv.gz")["format"] == "csv"
    table.write_text("nobody\n" * 3_000_000)

    def dying():
        yield "d@a.test"
        raise ZeroDivisionError

    for mistake, kind in [
        (lambda: users.rebuild(dying()), ZeroDivisionError),
        (lambda: users.rebuild(None), TypeError),
        (lambda: users.rebuild("users.csv"), TypeError),
        (lambda: users.rebuild([]), memberd.ListRefusedError),
        (lambda: users.rebuild(file=table), memberd.ListRefusedError),
        (lambda: users.rebuild(["d@a.test"], if_version=first), memberd.ConditionFailedError),
        (lambda: users.rebuild(["d"], key_type="text"), memberd.HasEditsError),
        (lambda: users.add("c@a.test", condition="absent"), memberd.ConditionFailedError),
        (lambda: users.add("nobody"), memberd.InvalidKeyError),
        (lambda: users.add("d@a.test", expires_at=datetime.now()), ValueError),
        (lambda: memberd.Client(server.url).set("users").rebuild(file=table), memberd.AccessError),
        (lambda: memberd.Client(server.url).set("users").snapshot(), memberd.AccessError),
        (lambda: client.set("typo").contains_many([]), memberd.UnknownSetError),
        (lambda: client.set("a/b"), ValueError),
        (
            lambda: memberd.Client(f"http://127.0.0.1:{free_port()}", retries=1).set().rebuild(),
            memberd.UnavailableError,
        ),
    ]:
        with pytest.raises(kind):
            mistake()
    assert users.contains_many(["a@a.test", "b@a.test", "c@a.test", "d@a.test"]) == [False, True, True, False]


@pytest.fixture
def faulty(server):
    """A proxy that passes each request on. While it has `faults`, it sends the next in place of the reply."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, reply = server.send(self.command, self.path, body, dict(self.headers))
            proxy.requests += 1
            fault = proxy.faults.pop(0) if proxy.faults else (status, reply)
            if fault != "lost":
                self.send_response(fault[0])
                self.end_headers()
                self.wfile.write(fault[1])

        do_POST = do_PUT = relay

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        proxy.faults, proxy.requests = [], 0
        threading.Thread(target=proxy.serve_forever).start()
        yield proxy
        proxy.shutdown()


def test_only_what_is_safe_is_sent_again(client, faulty):
    client.set().rebuild(["a"])
    remote = memberd.Client(f"http://127.0.0.1:{faulty.server_port}", "admin", retries=2).set()

    def outcome(faults, request):
        faulty.faults, faulty.requests = list(faults), 0
        try:
            request()
        except memberd.Error as error:
            return type(error), faulty.requests
        return None, faulty.requests

    for fault in ["lost", (503, b"<html>")]:
        assert outcome([fault] * 2, lambda: remote.contains("a")) == (None, 3)
        assert outcome([fault] * 3, lambda: remote.contains("a")) == (memberd.UnavailableError, 3)
        assert outcome([fault], lambda: remote.add("b")) == (memberd.UnknownOutcomeError, 1)
        assert outcome([fault], lambda: remote.add("c", condition="absent")) == (
            memberd.UnknownOutcomeError,
            1,
        )
        assert outcome([fault], lambda: remote.rebuild(["a"])) == (memberd.UnknownOutcomeError, 1)
    for reply in [(200, b"<html>"), (200, b"{}"), (200, b'{"members":[false]}'), (404, b""), (302, b"")]:
        for ask in [remote.contains_many, remote.add_many]:
            assert outcome([reply], lambda ask=ask: ask(["a", "b"])) == (memberd.ServerError, 1)


def test_a_client_outlives_a_restart_and_is_shared_by_threads_and_processes(processes, server, client):
    remote, keys = client.set(), [[str(number)] * 50 for number in range(40)]
    remote.rebuild(["0"])
    server.process.kill()
    server.process.wait()
    processes.memberd(port=server.port)
    remote.rebuild([str(number) for number in range(0, 40, 2)])
    expected = [[True] * 50, [False] * 50] * 20
    with multiprocessing.get_context("fork").Pool(2) as workers, ThreadPoolExecutor(4) as threads:
        assert (
            list(threads.map(remote.contains_many, keys))
            == workers.map(remote.contains_many, keys)
            == expected
        )


def test_tls_is_verified_by_the_client_and_by_a_scan(processes, tmp_path):
    chain, key, listen = tmp_path / "cert.pem", tmp_path / "key.pem", f"127.0.0.1:{free_port()}"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test".split()
    extensions = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    subprocess.run([*make, *extensions, "-out", chain, "-keyout", key], check=True)
    processes.start([BINARY, "serve", "--listen", listen, "--tls-cert", chain, "--tls-key", key], env={})
    eventually(lambda: subprocess.run([BINARY, "probe", "--listen", listen]).returncode == 0)
    remote = memberd.Client(f"https://{listen}", ca_file=chain).set()
    remote.rebuild(["a"])
    assert "a" in remote
    with pytest.raises(memberd.ServerError, match="not trusted"):
        memberd.Client(f"https://{listen}").set().contains("a")
    scan = [BINARY, "scan", "--server", f"https://{listen}", "--field", "1"]
    assert subprocess.check_output(scan, input=b"a\nb\n", env={"SSL_CERT_FILE": chain}) == b"a\n"
    assert subprocess.run(scan, input=b"a\n", env={}).returncode == 2
