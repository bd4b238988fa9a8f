"""The configurations in deploy/gateways/, run by nginx, Caddy, Envoy and Traefik before an app."""

import hashlib
import os
import random
import re
import shlex
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from gateways import BLOCKED, EXAMPLES, WELCOME, App, Gateway, Tap, serving
from harness import ROOT, eventually, free_port

FOLDER = ROOT / "deploy/gateways"
MANUAL = ROOT / "docs/guides/ask-from-a-gateway.md"
TOKEN = {"MEMBERD_READ_TOKEN": "change-me"}
BLOCKED_NETWORK = "127.0.0.8/29"
BALANCER = "127.0.0.3"
METHODS = ["GET", "HEAD", "POST", "PUT", "DELETE", "PATCH", "OPTIONS"]


def replace_once(file, old, new):
    text = file.read_text()
    assert text.count(old) == 1, (file.name, old)
    file.write_text(text.replace(old, new))


@pytest.fixture
def app():
    with serving(App) as server:
        server.headers_seen = []
        yield server


@pytest.fixture(params=EXAMPLES)
def example(request):
    return EXAMPLES[request.param]


@pytest.fixture
def folder(tmp_path):
    """A copy of deploy/gateways/."""
    return shutil.copytree(FOLDER, tmp_path / "gateways")


@pytest.fixture
def start_gateway(example, folder, processes, app, tmp_path):
    """Starts the example, with only its addresses changed."""

    def start(memberd_port, env=TOKEN, caller=BLOCKED):
        gateway = Gateway(free_port(), example.hides_errors)
        file = folder / example.file
        replace_once(file, example.everywhere, example.loopback)
        file.write_text(file.read_text().replace("/tmp/memberd-gateway-blocked", f"{tmp_path}/blocked"))
        ports = {"8000": gateway.port, "8080": memberd_port, "3000": app.port}
        for each in filter(Path.is_file, file.parent.iterdir()):
            each.write_text(re.sub(r"\b(8000|8080|3000)\b", lambda old: str(ports[old[0]]), each.read_text()))
        command = [word.format(file) for word in shlex.split(example.command)]
        env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), **env}
        process = processes.start(command, cwd=file.parent, env=env)
        # Traefik answers 404 until it has read its routes.
        eventually(lambda: process.poll() is not None or gateway.send(caller).status != 404)
        assert process.poll() is None
        return gateway

    return start


def start_memberd(processes, sets, env=TOKEN, port=None):
    memberd = processes.memberd("--config", sets, env=env, port=port)
    memberd.json("PUT", f"/sets/networks/keys/{BLOCKED_NETWORK}")
    return memberd


@pytest.fixture
def sets(example, folder):
    return folder / example.sets


@pytest.fixture
def memberd(processes, sets):
    return start_memberd(processes, sets)


@pytest.fixture
def tap(memberd):
    with serving(Tap) as server:
        server.target = memberd.port
        yield server


def assert_tells_nothing(reply):
    shown = (reply.headers + reply.body.decode()).lower()
    assert not any(word in shown for word in ["memberd", "networks", "detail", "token"]), shown


def assert_fails_closed(gateway, app, passed_on, statuses=(503,)):
    """`passed_on` is the status from a gateway that does not hide errors."""
    before = len(app.seen)
    with ThreadPoolExecutor() as pool:
        replies = list(pool.map(gateway.send, [BLOCKED, WELCOME], ["GET", "POST"]))
    for reply in replies:
        if gateway.hides_errors:
            assert reply.status in statuses
            assert_tells_nothing(reply)
        else:
            assert reply.status == passed_on
    assert len(app.seen) == before


def test_only_members_are_blocked(start_gateway, memberd, app):
    gateway = start_gateway(memberd.port)
    for method in METHODS:
        assert gateway.statuses(method=method, path="/a/b?c=d") == [403, 200]
    assert app.seen == [(method, "/a/b?c=d") for method in METHODS]
    if gateway.hides_errors:
        assert_tells_nothing(gateway.send(BLOCKED))
    assert_tells_nothing(gateway.send(WELCOME))

    memberd.post("/sets/networks/rebuild?clear_edits=true", f"{WELCOME}\n")
    assert gateway.statuses() == [200, 403]


def test_the_reason_reaches_the_gateway_and_not_the_client(start_gateway, memberd, tap, example, tmp_path):
    memberd.post("/sets/networks/rebuild?clear_edits=true", f"{BLOCKED_NETWORK}\n")
    reply = start_gateway(tap.port).send(BLOCKED)
    assert any(b"memberd-source: upload" in answered for _, answered in tap.seen)
    shown = (reply.headers + reply.body.decode()).lower()
    assert reply.status == 403
    assert not any(word in shown for word in ["memberd-match", "memberd-source", "upload", BLOCKED_NETWORK])
    if example.file == "nginx.conf":
        logged = f"{BLOCKED} match={BLOCKED_NETWORK} source=upload"
        eventually(lambda: logged in (tmp_path / "blocked.log").read_text())


def test_no_read_token_is_needed_if_memberd_has_none(start_gateway, processes, sets):
    gateway = start_gateway(start_memberd(processes, sets, env={}).port, env={})
    assert gateway.statuses() == [403, 200]


def test_a_body_reaches_the_app_whole_and_memberd_not_at_all(start_gateway, tap):
    gateway = start_gateway(tap.port)
    for size in [10, 900_000]:
        body = b"private" + random.Random(size).randbytes(size)
        for chunked in [False, True]:
            reply = gateway.send(WELCOME, "POST", body=body, chunked=chunked)
            assert (reply.status, reply.body.decode()) == (200, hashlib.sha256(body).hexdigest())
    assert not any(b"private" in asked for asked, _ in tap.seen)


def claims_to_be(address):
    return [
        [("Memberd-Key", address)],
        [("Memberd-Key", address), ("memberd-key", address)],
        [("Memberd-Key", "")],
        [("Memberd_Key", address)],
        [("Connection", "Memberd-Key")],
        [("Connection", "keep-alive, Memberd-Key, Authorization"), ("Memberd-Key", address)],
        [("X-Forwarded-For", address)],
        [("X-Forwarded-For", f"{address}, {address}"), ("X-Forwarded-For", address)],
        [("X-Real-IP", address), ("Forwarded", f"for={address}"), ("X-Envoy-External-Address", address)],
        [("Authorization", "Bearer for-the-app")],
        [("Memberd-Token", "forged")],
    ]


def test_the_headers_of_a_client_change_nothing(start_gateway, memberd):
    gateway = start_gateway(memberd.port)
    for headers in claims_to_be(WELCOME) + claims_to_be(BLOCKED):
        assert gateway.statuses(headers=headers) == [403, 200], headers


def test_the_app_gets_the_credentials_of_the_client_and_not_the_token(start_gateway, memberd, app):
    gateway = start_gateway(memberd.port)
    assert gateway.statuses(headers=[("Authorization", "Bearer for-the-app")]) == [403, 200]
    [headers] = app.headers_seen
    assert headers["Authorization"] == "Bearer for-the-app" and "change-me" not in str(headers)


PATHS = [
    "/rebuild",
    "/../rebuild",
    "/a/../../rebuild?force=true",
    "/%2e%2e/rebuild",
    "/..%2frebuild",
    "//rebuild",
    "/../allow",
    "/../../../healthz",
    "//healthz",
    "/../keys/127.0.0.9",
    "/..",
    "/?key=127.0.0.2&min_generation=999",
    "/%ff?%zz",
    "/_memberd",
    "http://127.0.0.1/healthz",
]


def test_a_request_reaches_no_other_route(start_gateway, processes, sets, app):
    # The gateway's token is the admin token here, so that a write which got through would be made.
    memberd = processes.memberd("--config", sets, env={"MEMBERD_ADMIN_TOKEN": "change-me"})
    admin = {"Authorization": "Bearer change-me"}
    assert memberd.send("POST", "/sets/networks/rebuild", f"{BLOCKED_NETWORK}\n", admin)[0] == 200
    with serving(Tap) as tap:
        tap.target = memberd.port
        gateway = start_gateway(tap.port)
        for path in PATHS:
            for method in ["GET", "POST", "DELETE"]:
                # A gateway may itself refuse an odd path.
                status = gateway.send(BLOCKED, method, path, body=b"203.0.113.1\n").status
                assert status in [400, 403, 404], (method, path)
        assert app.seen == []
        asked = b"".join(asked for asked, _ in tap.seen)
        answered = b"".join(answered for _, answered in tap.seen)
        targets = re.findall(rb"^[A-Z]+ (\S+) HTTP/1.1\r$", asked, re.MULTILINE)
        assert len(targets) > len(PATHS)
        assert all(re.fullmatch(rb"/sets/networks/deny([/?].*)?", target) for target in targets)
        assert re.findall(rb"HTTP/1.1 (\d+)", answered) == [b"403"] * len(targets)
        assert gateway.statuses() == [403, 200]


def test_connections_to_memberd_are_reused(start_gateway, tap):
    gateway = start_gateway(tap.port)
    for method in METHODS * 3:
        assert gateway.statuses(method=method, body=b"a body" if method == "POST" else b"") == [403, 200]
    # A gateway may open another before it has put the last one back.
    assert 1 <= len(tap.seen) <= 3


def test_nobody_passes_while_memberd_is_frozen_or_down(start_gateway, processes, sets, memberd, app):
    gateway = start_gateway(memberd.port)
    memberd.process.send_signal(signal.SIGSTOP)
    os.waitpid(memberd.process.pid, os.WUNTRACED)
    assert_fails_closed(gateway, app, 500, [503, 504])
    memberd.process.kill()
    memberd.process.wait()
    assert_fails_closed(gateway, app, 500, [502, 503])
    start_memberd(processes, sets, port=memberd.port)
    assert gateway.statuses() == [403, 200]


def test_nobody_passes_while_the_set_cannot_answer(start_gateway, processes, sets, app):
    sets.write_text(re.sub(r"(?m)^(source|watch|key_type) .*\n", "", sets.read_text()))
    memberd = processes.memberd("--config", sets)
    gateway = start_gateway(memberd.port)

    def assert_closed_by(code):
        headers = {"Memberd-Key": WELCOME, "X-Forwarded-For": WELCOME}
        status, problem = memberd.send("GET", "/sets/networks/deny", headers=headers)
        assert code in problem
        assert_fails_closed(gateway, app, status)

    assert_closed_by(b"not_ready")
    memberd.post("/sets/networks/rebuild?key_type=hex", "00ff\n")
    assert_closed_by(b"invalid_key")
    memberd.send("DELETE", "/sets/networks")
    assert_closed_by(b"unknown_set")
    memberd.post("/sets/networks/rebuild?key_type=ip", f"{BLOCKED_NETWORK}\n")
    assert gateway.statuses() == [403, 200]


def test_nobody_passes_with_a_wrong_token(start_gateway, processes, sets, app):
    memberd = start_memberd(processes, sets, env={"MEMBERD_READ_TOKEN": "another"})
    assert_fails_closed(start_gateway(memberd.port), app, 401)


def follow_the_advice_for_a_balancer(folder):
    """Applies the manual's diffs."""
    diffs = "".join(re.findall(r"```diff\n(.*?)```", MANUAL.read_text(), re.DOTALL))
    for hunk in diffs.replace("10.0.0.5", BALANCER).split("--- ")[1:]:
        name, *lines = hunk.splitlines(keepends=True)
        old, new = ["".join(line[1:] for line in lines if line[0] != other) for other in "+-"]
        replace_once(folder / name.strip(), old, new)


@pytest.fixture
def start_balancer(processes, tmp_path):
    """Starts HAProxy before a gateway, which it calls from the address BALANCER."""

    def start(gateway):
        balancer = Gateway(free_port(), gateway.hides_errors)
        (tmp_path / "haproxy.cfg").write_text(f"""
            listen balancer
                mode http
                bind 127.0.0.1:{balancer.port}
                timeout connect 20s
                timeout client 20s
                timeout server 20s
                option forwardfor
                server gateway 127.0.0.1:{gateway.port} source {BALANCER}\n""")
        processes.start(["haproxy", "-db", "-f", tmp_path / "haproxy.cfg"])
        eventually(lambda: balancer.send(BLOCKED))
        return balancer

    return start


def test_the_advice_for_a_gateway_behind_another_proxy(
    example, folder, sets, processes, start_gateway, start_balancer
):
    follow_the_advice_for_a_balancer(folder)
    gateway = start_gateway(start_memberd(processes, sets).port, caller=BALANCER)
    balancer = start_balancer(gateway)
    around_the_balancer = [400, 400] if example is EXAMPLES["Traefik"] else [403, 200]
    odd_lists = ["", ",", "unknown", f"{WELCOME},", f"{WELCOME}, {BALANCER}", f"{WELCOME}, " * 50 + WELCOME]
    claims = [[], *claims_to_be(WELCOME), *claims_to_be(BLOCKED), *claims_to_be(BALANCER)]
    for headers in claims + [[("X-Forwarded-For", odd)] for odd in odd_lists]:
        assert balancer.statuses(headers=headers) == [403, 200], headers
        if example is EXAMPLES["Envoy"]:
            with pytest.raises(ConnectionError):
                gateway.send(BLOCKED, headers=headers)
        else:
            assert gateway.statuses(headers=headers) == around_the_balancer, headers
    # This asks the gateway to drop the balancer's header. Envoy refuses such a request.
    assert balancer.send(BLOCKED, headers=[("Connection", "X-Forwarded-For")]).status in [400, 403]


@pytest.mark.parametrize(
    ("example", "line", "forged"),
    [
        ("nginx", "real_ip_header X-Forwarded-For;", "X-Real-IP"),
        ("Caddy", "trusted_proxies_strict", "X-Forwarded-For"),
    ],
    indirect=["example"],
)
def test_half_of_that_advice_lets_a_blocked_client_in(
    example, folder, memberd, start_gateway, start_balancer, line, forged
):
    follow_the_advice_for_a_balancer(folder)
    replace_once(folder / example.file, line, "")
    balancer = start_balancer(start_gateway(memberd.port))
    assert balancer.send(BLOCKED, headers=[(forged, WELCOME)]).status == 200
    assert balancer.send(WELCOME, headers=[(forged, BLOCKED)]).status == 403


def test_the_manual_gives_the_statuses_it_shows(processes):
    memberd = start_memberd(processes, FOLDER / "memberd.toml", env={})
    exchanges = re.findall(r"^\$ (.*)\n(.*\n)", MANUAL.read_text(), re.MULTILINE)
    assert len(exchanges) == 3
    for command, shown in exchanges:
        command = command.replace("8080", str(memberd.port))
        assert subprocess.check_output(["sh", "-c", command], text=True) == shown


def test_the_manual_names_another_header(processes, tmp_path):
    page = (ROOT / "docs/reference/gateway-routes.md").read_text()
    (tmp_path / "memberd.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    (tmp_path / "networks.txt").write_text(f"{BLOCKED_NETWORK}\n")
    memberd = processes.memberd("--config", tmp_path / "memberd.toml")
    for headers, status in [
        ({"X-Real-IP": BLOCKED, "Memberd-Key": WELCOME}, 403),
        ({"X-Real-IP": WELCOME, "Memberd-Key": BLOCKED}, 200),
        ({"X-Real-IP": f"{WELCOME}, {BLOCKED}"}, 400),
        ({"Memberd-Key": WELCOME}, 400),
    ]:
        assert memberd.send("GET", "/sets/networks/deny", headers=headers)[0] == status, headers
