"""The guides for a team give the output that they show, with the real fail2ban and logrotate."""

import json
import re
import shutil
import subprocess
import threading
import time

import pytest
from harness import ROOT, eventually
from recipe import Recipe

import redis


@pytest.fixture
def fail2ban(processes, tmp_path):
    """The guide, beside a fail2ban with no jail, which keeps all its files in the test's folder."""
    home = tmp_path / "etc/fail2ban"
    shutil.copytree("/etc/fail2ban", home, ignore=shutil.ignore_patterns("jail.d", "*.local"))
    files = f"socket = {tmp_path}/socket\npidfile = {tmp_path}/pid\nlogtarget = {tmp_path}/fail2ban.log"
    (home / "fail2ban.local").write_text(f"[Definition]\n{files}\ndbfile = None\nallowipv6 = yes\n")
    (home / "jail.local").write_text("[DEFAULT]\nignoreself = false\nusedns = no\nbackend = polling\n")
    processes.start(["fail2ban-server", "-c", home, "-f", "start"], stdout=subprocess.DEVNULL)
    client = [shutil.which("fail2ban-client"), "-c", str(home)]
    eventually(lambda: subprocess.run([*client, "ping"], capture_output=True).returncode == 0)

    recipe = Recipe("docs/guides/ban-with-fail2ban.md", processes, tmp_path)
    (tmp_path / "bin/fail2ban-client").write_text(f'#!/bin/sh\nexec {" ".join(client)} "$@"\n')
    (tmp_path / "bin/fail2ban-client").chmod(0o755)
    (tmp_path / "var/log/nginx").mkdir(parents=True)
    (tmp_path / "var/log/nginx/error.log").touch()
    return recipe


def bearer(folder, name):
    return {"Authorization": "Bearer " + (folder / f"{name}.token").read_text().strip()}


def test_fail2ban_bans_without_overruling_people(fail2ban, tmp_path):
    fail2ban.check_output(9, fail2ban.prepare_and_start(2))

    def answer(address):
        path = f"/sets/networks/contains/{address}"
        return json.loads(fail2ban.memberd.send("GET", path, headers=bearer(tmp_path, "ann"))[1])

    def attack(address):
        failure = f'user "root": password mismatch, client: {address}, server: a.example'
        line = f'[error] 1#1: *1 {failure}, request: "GET / HTTP/1.1", host: "a.example"\n'
        with (tmp_path / "var/log/nginx/error.log").open("a") as log:
            log.write(3 * f"{time.strftime('%Y/%m/%d %H:%M:%S')} {line}")

    def audited():
        lines = map(json.loads, (tmp_path / "audit.jsonl").read_text().splitlines())
        return [
            (line["action"], *line["entries"], line["error"]) for line in lines if line["token"] == "fail2ban"
        ]

    attack("2001:db8::7")
    eventually(lambda: answer("2001:db8::7").get("by") == "fail2ban")
    fail2ban.run("fail2ban-client unban 2001:db8::7")
    eventually(lambda: "edit" not in answer("2001:db8::7"))

    lift = "/sets/networks/keys/198.51.100.5?ttl=1d"
    assert fail2ban.memberd.send("DELETE", lift, headers=bearer(tmp_path, "ann"))[0] == 200
    attack("198.51.100.5")
    eventually(lambda: ("add", "198.51.100.5", "condition_failed") in audited())
    assert not answer("198.51.100.5")["member"]
    assert ("forget", "198.51.100.1", "condition_failed") in audited()

    fail2ban.run("fail2ban-client set nginx-http-auth bantime -1")
    attack("198.51.100.2")
    eventually(lambda: answer("198.51.100.2")["member"])
    assert answer("198.51.100.2")["expires_at"] > str(time.gmtime().tm_year + 9)
    # Ann has banned this address for good.
    fail2ban.run("fail2ban-client set nginx-http-auth banip 198.51.100.1")
    eventually(lambda: ("add", "198.51.100.1", "condition_failed") in audited())
    assert "ERROR" not in (tmp_path / "fail2ban.log").read_text()
    (tmp_path / "etc/fail2ban/memberd.token").write_text("wrong")
    attack("198.51.100.3")
    eventually(lambda: "memberd answered 401" in (tmp_path / "fail2ban.log").read_text())


def test_a_token_is_rotated_with_no_failed_request(processes, tmp_path):
    recipe = Recipe("docs/guides/rotate-a-token.md", processes, tmp_path)
    adding, withdrawing = recipe.prepare_and_start(1).split("## 3. Move the clients")
    secret = old = (tmp_path / "app.token").read_text().strip()
    statuses, stop = [], threading.Event()

    def ask():
        while not stop.wait(0.005):
            headers = {"Authorization": f"Bearer {secret}"}
            statuses.append(recipe.memberd.send("GET", "/sets/revoked/contains/a", headers=headers)[0])

    client = threading.Thread(target=ask)
    client.start()
    options = {"password": old, "retry": None, "single_connection_client": True}
    with redis.Redis("127.0.0.1", recipe.ports[6379], **options) as left_behind:
        try:
            recipe.check_output(4, adding)
            assert left_behind.sadd("revoked", "a") == 1
            secret = (tmp_path / "app.token").read_text().strip()
            recipe.check_output(1, withdrawing)
        finally:
            stop.set()
            client.join()
        with pytest.raises(redis.AuthenticationError):
            left_behind.sismember("revoked", "a")
    assert secret != old and len(statuses) > 50 and set(statuses) == {200}


def test_a_wrongly_blocked_customer_is_let_in(processes, tmp_path):
    recipe = Recipe("docs/guides/unblock-a-customer.md", processes, tmp_path)
    recipe.check_output(11, recipe.prepare_and_start(2))


def test_logrotate_loses_no_line_of_the_audit_log(processes, tmp_path):
    page = (ROOT / "docs/operations/audit.md").read_text()
    rule = re.search(r"```text\n(.*?)```", page, re.DOTALL)[1].replace("/var/log/memberd", str(tmp_path))
    (tmp_path / "rule").write_text(rule)
    server = processes.memberd("--start-empty", "--audit-log", tmp_path / "audit.jsonl")
    for key in ["first", "second", "third"]:
        subprocess.run(["logrotate", "--force", "--state", tmp_path / "state", tmp_path / "rule"], check=True)
        server.json("PUT", f"/keys/{key}")
    names = [tmp_path / f"audit.jsonl{suffix}" for suffix in [".2.gz", ".1", ""]]
    lines = subprocess.check_output(["zcat", "--force", *names]).splitlines()
    assert [json.loads(line)["entries"] for line in lines] == [["first"], ["second"], ["third"]]
    assert all(name.stat().st_mode & 0o077 == 0 for name in names)
