"""The code of each recipe in docs/guides, with only its ports and URLs changed, gives the output shown."""

import hashlib
import json
import re
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
from harness import BINARY, ROOT, Client, eventually, free_port
from recipe import Recipe

import redis

AWKWARD_MEMBERS = [
    "#tag",
    "# not a comment",
    " spaces around ",
    "a,b",
    '"quoted"',
    "it's",
    '"],["',
    "a]",
    "back\\slash\\n",
    "100%s",
    "$(x) *",
    "two\nlines",
    "return\r",
    "tab\tand\0nul",
    "\ufeffmark",
    "東京",
    "é",
    "e\u0301",
    "🙂",
    "007",
    "null",
]


@pytest.fixture
def move(processes, tmp_path):
    recipe = Recipe("docs/guides/move-from-redis.md", processes, tmp_path)
    recipe.start_servers()
    return recipe


@pytest.fixture
def old(processes, move):
    """The Redis that the set leaves."""
    options = ["--bind", "127.0.0.1", "--port", move.ports[6379], "--save", ""]
    processes.start(["redis-server", *options], cwd=move.folder, stdout=subprocess.DEVNULL)
    move.wait_for(6379)
    with redis.Redis("127.0.0.1", move.ports[6379]) as client:
        yield client


def moved_members(move):
    status, body = move.memberd.send("GET", "/keys", headers={"Accept": "application/json"})
    assert status == 200, body
    return set(json.loads(body))


def test_a_set_moves_from_redis_exactly(move, old):
    members = {*AWKWARD_MEMBERS, *(f"user:{n}" for n in range(20_000 - len(AWKWARD_MEMBERS)))}
    old.sadd("app:blocked", *members)
    move.check_output(commands=2)
    assert moved_members(move) == members
    commands = old.info("commandstats")
    assert commands["cmdstat_sscan"]["calls"] > 1 and "cmdstat_smembers" not in commands


@pytest.mark.parametrize("members", [["007"], ["1", "-2", "30"], ["#a", "b,c"]], ids=str)
def test_a_small_set_moves_too(move, old, members):
    old.sadd("app:blocked", *members)
    assert move.run("sh move.sh").returncode == 0
    assert moved_members(move) == set(members)


@pytest.mark.parametrize(
    ("member", "code"),
    [(b"", "guard_refused"), (b"\xff\xfe", "invalid_list"), (b"x" * 20_000, "too_large")],
    ids=["empty", "binary", "long"],
)
def test_a_member_that_cannot_move_stops_the_move(move, old, member, code):
    old.sadd("app:blocked", "a", member)
    done = move.run("sh move.sh")
    assert done.returncode != 0 and json.loads(done.stdout)["code"] == code
    assert moved_members(move) == set()


def test_an_error_from_redis_stops_the_move(move, old):
    old.set("app:blocked", "not a set")
    done = move.run("sh move.sh")
    assert done.returncode != 0 and "WRONGTYPE" in done.stderr
    assert moved_members(move) == set()


def test_writes_to_both_servers_overrule_the_copy(move, old):
    old.sadd("app:blocked", "stays", "leaves")
    script, upload = (move.folder / "move.sh").read_text().split("count=", 1)
    assert move.run(script).returncode == 0
    with redis.Redis("127.0.0.1", move.ports[6380]) as new:
        for server in [old, new]:
            server.sadd("app:blocked", "comes", "comes too")
            server.srem("app:blocked", "leaves")
    assert "guard_refused" in move.run(f"count={upload}").stdout
    assert move.run(f"count={upload}".replace("&expect_keys=$count", "")).returncode == 0
    assert moved_members(move) == {"stays", "comes", "comes too"}


def test_networks_are_blocked_at_a_gateway(processes, tmp_path):
    recipe = Recipe("docs/guides/block-networks.md", processes, tmp_path)
    caddyfile = shutil.copytree(ROOT / "deploy/gateways", tmp_path / "deploy/gateways") / "Caddyfile"
    assert ":8000 {" in caddyfile.read_text()
    caddyfile.write_text(
        recipe.with_ports(caddyfile.read_text().replace(":8000 {", ":8000 {\nbind 127.0.0.1"))
    )
    recipe.start_servers()
    recipe.wait_for(3000)
    recipe.wait_for(8000)
    recipe.check_output(commands=6)

    # nft refuses intervals that overlap, as these do before memberd has merged them.
    nested = ["10.0.0.0/8", "10.1.0.0/16", "2001:db8::/32", "2001:db8:1::/48"]
    edits = {"add": nested, "remove": ["10.1.2.3", "2001:db8:1::7"]}
    recipe.memberd.post("/sets/networks/edits", json.dumps(edits))
    assert recipe.run("sh blocked.sh && nft -c -f blocked.nft").returncode == 0
    assert (tmp_path / "blocked.nft").read_text().count("v6 { 2001:db8") == 128 - 32
    overlap = "echo 'add element inet blocked v4 { 10.0.0.0/15 }' >> blocked.nft; nft -c -f blocked.nft"
    assert "overlaps" in recipe.run(overlap).stderr


def test_disposable_domains_are_refused(processes, tmp_path):
    recipe = Recipe("docs/guides/refuse-disposable-email.md", processes, tmp_path)
    feed = tmp_path / "feed/disposable_email_blocklist.conf"
    feed.parent.mkdir()
    feed.write_text("burner.example\nmailinator.com\n")
    host = Client(free_port())
    processes.start([sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", feed.parent, host.port])
    eventually(lambda: host.send("GET", f"/{feed.name}")[0] == 200)
    recipe.text = re.sub(r"https://\S+/", f"{host.url}/", recipe.text)
    recipe.start_servers()
    recipe.check_output(commands=3)

    feed.write_text("burner.example\nmailinator.com\nnew.example\n")
    recipe.memberd.post("/rebuild")
    feed.write_text("gmail.com\n")
    recipe.memberd.post("/rebuild", status=422)
    verdicts = recipe.run("""python3 signup.py '"a@b"@new.example' a@mailinator.com a@gmail.com""").stdout
    assert verdicts.split()[1::2] == ["refused", "accepted", "accepted"]
    assert "HTTP Error 400" in recipe.run("python3 signup.py 'a@not a domain'").stderr


def test_hashes_are_checked_in_batches(processes, tmp_path):
    recipe = Recipe("docs/guides/check-hashes.md", processes, tmp_path)
    hashes = [hashlib.sha256(content).hexdigest() for content in [b"bad", b"worse"]]
    (tmp_path / "known.sha256").write_text(f"{hashes[0]}  bad.exe\n{hashes[1].upper()} *worse.exe\n")
    (tmp_path / "downloads").mkdir()
    (tmp_path / "downloads/invoice.exe").write_text("bad")
    (tmp_path / "downloads/notes.txt").write_text("good")
    recipe.start_servers()
    recipe.check_output(commands=1)

    # More files than one batch holds.
    (tmp_path / "many/deep").mkdir(parents=True)
    for number in range(10_500):
        (tmp_path / f"many/deep/{number}").write_text("good" if number % 3 else "worse")
    found = recipe.run("python3 scan.py many").stdout.split()
    assert sorted(found) == sorted(f"many/deep/{number}" for number in range(0, 10_500, 3))


def test_no_retry_lowers_the_time_before_which_tokens_are_revoked(processes, tmp_path, monkeypatch):
    recipe = Recipe("docs/guides/revoke-tokens.md", processes, tmp_path)
    monkeypatch.setenv("MEMBERD_EDIT_TOKEN", "edit")
    processes.start([BINARY, "serve", "--start-empty"], env={**recipe.env, "MEMBERD_EDIT_TOKEN": "edit"})
    eventually(recipe.memberd.is_ready)
    app = {}
    exec((tmp_path / "sessions.py").read_text(), app)
    clock = app["time"] = SimpleNamespace(now=int(time.time()), time=lambda: clock.now)
    revoke_all, post, start = app["revoke_all"], app["post"], clock.now

    def revoked_until():
        answers = [app["is_revoked"]({"jti": "a", "sub": "ann", "iat": start + n}) for n in range(40)]
        assert answers == sorted(answers, reverse=True)
        return sum(answers)

    assert revoked_until() == 0
    assert revoke_all("ann") == start + 1 and revoked_until() == 1
    assert not app["is_revoked"]({"jti": "a", "sub": "bob", "iat": start})

    def overtaken(path, body):
        """Ten seconds pass, and another revocation lands, before this write does."""
        if path.startswith("/edits"):
            app["post"] = post
            clock.now += 10
            assert revoke_all("ann") == start + 11
        return post(path, body)

    app["post"] = overtaken
    assert revoke_all("ann") == start + 11 and revoked_until() == 11
    # This is also what a proxy does that delivers an abandoned request late.
    clock.now -= 5
    assert revoke_all("ann") == start + 11 and revoked_until() == 11
    post("/edits", {"remove": ["user:eve"]})
    with pytest.raises(RuntimeError, match="in the way"):
        revoke_all("eve")
    post("/edits", {"add": ["b"]})
    assert app["is_revoked"]({"jti": "b", "sub": "bob", "iat": start})
