"""Random commands get the same replies from memberd as from a real Redis, byte for byte.

Left out is what docs/reference/redis.md lists as different: unknown sets, members that are invalid, long
client names, and the text of the replies to HELLO and to unknown commands. Times to live are compared to the
nearest hour, since the two servers are not asked at the same moment.
"""

import json
import random
import re
import socket
import subprocess
import time
from collections import Counter

import pytest
from harness import ROOT, eventually, free_port

PIPELINES = 400
MAX_NAME_BYTES = 1024
MEMBERS = [
    *["a", "A", "b", "0", "1", "01", "-1", "1.0", "9223372036854775808", "x" * 3000],
    *["a b", " a", "a ", " ", "\t", "a\r\nb", "\r\n", "\n", "a\r", "a\0b", "\a\b", "a\fb", "\v"],
    *['"', "'", '"a"', "it's", "\\", "a\\", "\\x41", "\\n"],
    *["\u00e9", "e\u0301", "日本語", "🦀", "\ufeffa", "a\u00a0b", "\u2028"],
    *["*1", "$1", "+OK", "*1\r\n$4\r\nPING\r\n", "MULTI", "POST", "#a", ".a.example", "192.0.2.0/24"],
]
# The members that commands name. A set with few of them is often empty.
CANDIDATES = {"listed": MEMBERS, "unlisted": MEMBERS, "app:short": ["a", "\r\n", "🦀"], "tiny": ["a", "b"]}
LISTS = {"listed": MEMBERS[::2], "app:short": ["a", "🦀"]}
CONFIG = """
sets.listed = { source = "listed.json" }
sets.short = { source = "app:short.json", redis_key = "app:short" }
sets.unlisted = { start_empty = true }
sets.tiny = { start_empty = true }
"""
PREFIXES = """
sets.tokens = { source = "tokens.json", redis_prefix = "t:" }
sets.refresh = { start_empty = true, redis_prefix = "t:r:" }
"""
LISTED_STRINGS = ["a", "🦀"]
STRINGS = [prefix + member for prefix in ["t:", "t:r:"] for member in ["a", "b", "r", "a\r\nb", "🦀", "tiny"]]
HOUR = 3600
WRONG_STRING_COMMANDS = [
    *["GET", "GET t:a t:b", "MGET", "SET t:a", "SETEX t:a 1", "PSETEX t:a 1", "SETNX t:a", "DEL", "UNLINK"],
    *["TTL", "PTTL t:a t:b", "SET t:a v EX", "SET t:a v EX 0", "SET t:a v PX -1", "SET t:a v EX a"],
    *["SET t:a v EX 3600 PX 3600", "SET t:a v NOSUCH", "SET t:a v EXAT 0", "SETEX t:a 0 v", "PSETEX t:a a v"],
    *["SET t:a v EX 9223372036854775807", "SETEX t:a 1.5 v"],
]
WRONG_ARITIES = [
    *["SISMEMBER", "SISMEMBER tiny", "SISMEMBER tiny a b", "SMISMEMBER tiny", "SADD tiny", "SREM tiny"],
    *["SCARD", "SCARD tiny tiny", "EXISTS", "TYPE", "TYPE tiny tiny", "PING a b", "ECHO", "ECHO a b"],
    *["SELECT", "SELECT 0 0", "MULTI a", "EXEC a", "DISCARD a", "RESET a", "AUTH", "CLIENT"],
    *["CLIENT SETNAME", "CLIENT SETNAME a b", "CLIENT GETNAME a", "CLIENT ID a"],
]
ESCAPES = {
    ord(byte): b"\\" + letter.encode() for byte, letter in zip('\n\r\t\a\b"\\', 'nrtab"\\', strict=True)
}


class Connection:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.input = self.socket.makefile("rb")

    def reply(self):
        """The bytes of one whole reply."""
        line = self.input.readline()
        assert line.endswith(b"\r\n"), "the connection was closed"
        kind = line[:1]
        if kind == b"$" and int(line[1:]) >= 0:
            return line + self.input.read(int(line[1:]) + 2)
        if kind in b"*%":
            return line + b"".join(self.reply() for _ in range(int(line[1:]) * (2 if kind == b"%" else 1)))
        return line

    def exchange(self, pieces, replies):
        for number, piece in enumerate(pieces):
            if number:
                # So that the pieces tend to be read one by one.
                time.sleep(0.0005)
            self.socket.sendall(piece)
        return [comparable(self.reply()) for _ in range(replies)]

    def ask(self, *words):
        return self.exchange([multibulk(encoded(words))], 1)[0]


def comparable(reply):
    reply = re.sub(rb"\$6\r\nserver\r\n.*?(?=\$5\r\nproto\r\n)", b"(server and version)", reply, flags=re.S)
    reply = re.sub(rb"(?<=\$2\r\nid\r\n):\d+", b"(id)", reply)
    reply = re.sub(rb"(?<=\n:)\d{4,}|(?<=^:)\d{4,}", lambda time: in_hours(int(time[0])), reply)
    return re.sub(rb"^(-ERR unknown (sub)?command '\w+').*", rb"\1", reply)


def in_hours(time):
    """No count in these tests has four digits, and no time is longer than ten hours."""
    return b"%d h in ms" % round(time / HOUR / 1000) if time > 11 * HOUR else b"%d h" % round(time / HOUR)


def encoded(words):
    return [word.encode() if isinstance(word, str) else word for word in words]


def multibulk(words):
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)


def inline(rng, words):
    line = rng.choice([b" ", b" ", b"  ", b"\t"]).join(spelling(rng, word) for word in words)
    return rng.choice([b"", b"", b" ", b"\r\n"]) + line + rng.choice([b"\r\n", b"\n", b" \r\n"])


def spelling(rng, word):
    """One of the ways to write `word` in an inline command."""
    escaped = b"".join(ESCAPES.get(byte, bytes([byte]) if byte else b"\\x00") for byte in word)
    choices = [b'"%s"' % escaped, b'"%s"' % b"".join(b"\\x%02x" % byte for byte in word)]
    if not re.search(rb"[\n\0]|\\\Z", word):
        choices.append(b"'%s'" % word.replace(b"'", b"\\'"))
    if re.fullmatch(rb"[^\s\0\"']+", word):
        choices += [word] * 4
    return rng.choice(choices)


def random_string_command(rng):
    key, keys = rng.choice(STRINGS), rng.choices(STRINGS, k=rng.choice([1, 1, 2, 6]))
    value = rng.choice([*(member[:1024] for member in MEMBERS), "", rng.randbytes(8)])
    seconds = rng.randint(1, 10) * HOUR
    # Once an edit has expired the list decides again, so a time in the past does not delete a listed key.
    is_past = key[2:] not in LISTED_STRINGS and rng.random() < 0.3
    end = int(time.time()) + (-seconds if is_past else seconds)
    expiries = [["EX", seconds], ["PX", seconds * 1000], ["EXAT", end], ["PXAT", end * 1000], [], []]
    options = rng.sample([rng.choice(expiries), rng.choice([[], ["NX"]])], k=2)
    weighted = [
        (10, ["GET", key]),
        (5, ["MGET", *keys, *rng.choice([[], ["t:"], ["tiny"]])]),
        (5, ["EXISTS", *keys, *rng.choice([[], list(CANDIDATES)])]),
        (6, [rng.choice(["TTL", "PTTL"]), rng.choice([*keys, *keys, "tiny"])]),
        (12, ["SET", key, value, *(mixed_case(rng, str(word)) for option in options for word in option)]),
        (2, ["SETEX", key, str(seconds), value]),
        (2, ["PSETEX", key, str(seconds * 1000), value]),
        (3, ["SETNX", key, value]),
        (8, [rng.choice(["DEL", "UNLINK"]), *keys]),
    ]
    [(_, words)] = rng.choices(weighted, [weight for weight, _ in weighted])
    return words


def random_command(rng, protocol, has_strings):
    if has_strings and rng.random() < 0.5:
        return random_string_command(rng)
    # On a server with a prefix, a key that names no set is an error.
    named = [*CANDIDATES, *([] if has_strings else ["absent"])]
    key = rng.choice(list(CANDIDATES))
    members = rng.choices(CANDIDATES[key], k=rng.choice([1, 1, 2, 3, 12]))
    text = rng.choice([*MEMBERS, "", rng.randbytes(8)])
    weighted = [
        (20, ["SISMEMBER", key, rng.choice([*members * 9, ""])]),
        (10, ["SMISMEMBER", key, *members, *rng.choice([[], [""], ["absent"]])]),
        (14, ["SADD", key, *members]),
        (16, ["SREM", key, *members]),
        (8, ["SCARD", key]),
        (4, ["EXISTS", *rng.choices(named, k=rng.randint(1, 4))]),
        (4, ["TYPE", rng.choice(named)]),
        (5, ["MULTI"]),
        (7, ["EXEC"]),
        (1, ["DISCARD"]),
        (0.5, ["RESET"]),
        (2, ["PING", *rng.choice([[], [text]])]),
        (2, ["ECHO", text]),
        (1, ["SELECT", rng.choice(["0", "0", "1", "-1", "00", "a", ""])]),
        (1, ["CLIENT", mixed_case(rng, "SETNAME"), text[:MAX_NAME_BYTES]]),
        (2, ["CLIENT", mixed_case(rng, "GETNAME")]),
        (1, ["HELLO", *rng.choice([[], [protocol], [protocol, "SETNAME", "a"], ["4"], ["a"]])]),
        (2, rng.choice(WRONG_ARITIES).split()),
        (0.3, ["NOSUCH", key]),
    ]
    [(_, words)] = rng.choices(weighted, [weight for weight, _ in weighted])
    return words


def mixed_case(rng, name):
    return rng.choice([name, name.lower(), "".join(rng.choice([letter, letter.lower()]) for letter in name)])


def random_pipeline(rng, protocol, has_strings):
    commands = []
    for _ in range(rng.choice([1, 1, 2, 5, 20, rng.randint(1, 80)])):
        words = random_command(rng, protocol, has_strings)
        commands.append(words)
        if words == ["RESET"]:
            commands += [["CLIENT", "GETNAME"], ["HELLO", protocol]]
        elif words[0] == "SISMEMBER" and len(words) == 3 and rng.random() < 0.2:
            # memberd looks such a run up as a batch.
            commands += [[*words[:2], member] for member in rng.choices(MEMBERS, k=rng.randint(1, 8))]
    return [encoded([mixed_case(rng, name), *arguments]) for name, *arguments in commands]


def split(rng, data):
    cuts = sorted(rng.choices(range(1, len(data)), k=rng.choice([0, 0, 1, 3, 8])))
    return [data[start:end] for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True)]


@pytest.fixture
def redis_port(processes, tmp_path):
    """That of a real Redis, which holds `LISTS`, and like memberd has only the database 0."""
    port = free_port()
    command = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--databases", 1, "--save", ""]
    processes.start(command, cwd=tmp_path, stdout=subprocess.DEVNULL)
    eventually(lambda: Connection(port).ask("PING") == b"+PONG\r\n")
    for key, members in LISTS.items():
        assert Connection(port).ask("SADD", key, *members) == b":%d\r\n" % len(members)
    return port


@pytest.fixture
def config(tmp_path):
    for key, members in LISTS.items():
        (tmp_path / f"{key}.json").write_text(json.dumps(members))
    (tmp_path / "memberd.toml").write_text(CONFIG)
    return tmp_path / "memberd.toml"


def add_strings(config, redis_port):
    config.write_text(CONFIG + PREFIXES)
    (config.parent / "tokens.json").write_text(json.dumps(LISTED_STRINGS))
    for member in LISTED_STRINGS:
        assert Connection(redis_port).ask("SET", f"t:{member}", "1") == b"+OK\r\n"


def contents(port, has_strings):
    commands = [words for key in CANDIDATES for words in [["SCARD", key], ["SMISMEMBER", key, *MEMBERS]]]
    commands += [[name, key] for key in STRINGS for name in ["GET", "TTL"] if has_strings]
    connection = Connection(port)
    return [connection.ask(*words) for words in commands]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("protocol", ["2", "3"])
@pytest.mark.parametrize("has_store", [False, True], ids=["memory", "store"])
@pytest.mark.parametrize("has_strings", [False, True], ids=["sets", "strings"])
def test_random_commands_get_the_replies_of_redis(
    start_server, redis_port, config, tmp_path, has_strings, has_store, protocol, seed
):
    if has_strings:
        add_strings(config, redis_port)
    rng = random.Random(f"{has_store} {protocol} {seed}")
    flags = ["--config", config, *(["--store", tmp_path / "store"] if has_store else [])]
    server = start_server(*flags)
    # Two clients take turns, so that one edits while the other has a transaction open.
    clients = [(Connection(server.redis_port), Connection(redis_port)) for _ in range(2)]
    if protocol == "3":
        for ours, theirs in clients:
            assert ours.ask("HELLO", "3") == theirs.ask("HELLO", "3")
    seen = Counter()
    for number in range(PIPELINES):
        ours, theirs = rng.choice(clients)
        commands = random_pipeline(rng, protocol, has_strings)
        share_inline = rng.choice([0, 0.5, 1])
        sent = [inline(rng, words) if rng.random() < share_inline else multibulk(words) for words in commands]
        expected = theirs.exchange([b"".join(sent)], len(sent))
        found = ours.exchange(split(rng, b"".join(sent)), len(sent))
        for position, reply in enumerate(found):
            assert reply == expected[position], f"pipeline {number}, at the end of {sent[: position + 1]}"
        seen.update(expected)

    null = b"_\r\n" if protocol == "3" else b"$-1\r\n"
    for start in [null, b"+none", b"+set", b"+QUEUED", b"+RESET", b"-EXECABORT", b"-ERR MULTI calls"]:
        assert any(reply.startswith(start) for reply in seen), f"no reply was {start}"
    for end in [b":-1\r\n", b":-2\r\n", b" h\r\n", b" h in ms\r\n"] if has_strings else []:
        assert any(reply.endswith(end) for reply in seen), f"no reply was {end}"
    expected = contents(redis_port, has_strings)
    assert contents(server.redis_port, has_strings) == expected
    if has_store:
        server.process.kill()
        server.process.wait()
        assert contents(start_server(*flags).redis_port, has_strings) == expected


@pytest.mark.parametrize("command", [*WRONG_ARITIES, "NOSUCH", "CLIENT NOSUCH", "MULTI", "SELECT 1"])
def test_a_mistake_aborts_a_transaction_only_if_it_does_in_redis(start_server, redis_port, config, command):
    lines = [command, "RESET", "MULTI", "SADD tiny a", command, "EXEC", "SCARD tiny"]
    sent = [multibulk(encoded(line.split())) for line in lines]
    ours = Connection(start_server("--config", config).redis_port)
    assert ours.exchange(sent, len(sent)) == Connection(redis_port).exchange(sent, len(sent))


def test_a_mistaken_string_command_gets_the_error_of_redis(start_server, redis_port, config):
    add_strings(config, redis_port)
    ours, theirs = Connection(start_server("--config", config).redis_port), Connection(redis_port)
    for command in WRONG_STRING_COMMANDS:
        expected = theirs.ask(*command.split())
        assert expected.startswith(b"-ERR") and ours.ask(*command.split()) == expected, command


def test_a_client_name_has_a_limit_that_the_manual_states(start_server):
    connection = Connection(start_server().redis_port)
    assert connection.ask("CLIENT", "SETNAME", "x" * MAX_NAME_BYTES) == b"+OK\r\n"
    assert connection.ask("CLIENT", "SETNAME", "x" * (MAX_NAME_BYTES + 1)).startswith(b"-ERR too_large")
    lines = (ROOT / "docs/reference/redis.md").read_text().splitlines()
    assert any("name" in line.lower() and re.search(r"1,?024 bytes|\b1 KiB", line) for line in lines)


@pytest.mark.parametrize("page", ["redis.md", "redis-strings.md"])
def test_the_manuals_example_gives_the_replies_it_shows(start_server, page):
    text = (ROOT / "docs/reference" / page).read_text()
    args = re.search(r"^memberd serve (.+)$", text, re.MULTILINE)[1]
    assert "--redis-listen 127.0.0.1:6379" in args
    server = start_server(*args.replace("--redis-listen 127.0.0.1:6379", "").split(), cwd=ROOT)
    console = re.search(r"```console\n(.*?)```", text, re.DOTALL)[1]
    exchanges = re.findall(r"^\$ redis-cli (.*)\n((?:[^$].*\n)+)", console, re.MULTILINE)
    assert len(exchanges) == console.count("$ ") >= 3
    for words, shown in exchanges:
        # With --no-raw it prints what it would on a terminal.
        command = f"redis-cli -p {server.redis_port} --no-raw {words}"
        assert subprocess.check_output(command, shell=True, text=True, timeout=60) == shown
