"""Real Redis clients work with their default settings, given only an address and perhaps a password."""

import json
import os
import subprocess

import pytest
from harness import ROOT

import redis

LIST = ROOT / "deploy/blocked.txt"
TOKENS = {"MEMBERD_READ_TOKEN": "reader", "MEMBERD_EDIT_TOKEN": "editor"}
AWKWARD = 'a "b"\r\n🦀'


@pytest.fixture
def server(start_server):
    return start_server(LIST)


@pytest.fixture
def guarded(start_server):
    return start_server(LIST, env=TOKENS)


def run(*command, stdin="", env=()):
    options = {"capture_output": True, "text": True, "timeout": 120}
    environment = {"PATH": os.environ["PATH"], **dict(env)}
    result = subprocess.run([str(word) for word in command], input=stdin, env=environment, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def cli(server, *args, stdin=""):
    return run("redis-cli", "-h", "127.0.0.1", "-p", server.redis_port, *args, stdin=stdin).stdout


@pytest.mark.parametrize("flags", [[], ["-3"]], ids=["resp2", "resp3"])
def test_redis_cli(server, flags):
    assert cli(server, *flags, "PING") == "PONG\n"
    assert cli(server, *flags, "SADD", "default", AWKWARD, "spam.example") == "1\n"
    assert cli(server, *flags, "SMISMEMBER", "default", AWKWARD, "ham.example") == "1\n0\n"
    assert cli(server, *flags, "BF.EXISTS", "default", "spam.example") == ("(true)\n" if flags else "1\n")
    assert "redis_version:7.0.0" in cli(server, *flags, "INFO").splitlines()
    assert cli(server, *flags, "SISMEMBER", "absent", "a").startswith("ERR unknown_set")
    script = "MULTI\nSREM default spam.example\nSCARD default\nEXEC\n"
    assert cli(server, *flags, stdin=script).split() == ["OK", "QUEUED", "QUEUED", "1", "8"]


def test_redis_cli_pipes_in_many_edits(server):
    commands = "".join(f"SADD default key{number}\r\n" for number in range(20_000))
    assert cli(server, "--pipe", stdin=commands).endswith("errors: 0, replies: 20000\n")
    assert cli(server, "SCARD", "default") == "20008\n"


@pytest.mark.parametrize("flags", [[], ["-3"]], ids=["resp2", "resp3"])
def test_redis_cli_with_a_password(guarded, flags):
    assert cli(guarded, "SCARD", "default").startswith("NOAUTH")
    assert cli(guarded, "-a", "wrong", "SCARD", "default").startswith("NOAUTH")
    assert cli(guarded, *flags, "-a", "reader", "SCARD", "default") == "8\n"
    assert cli(guarded, *flags, "-a", "reader", "SADD", "default", "a").startswith("NOPERM")
    assert cli(guarded, *flags, "--user", "anyone", "-a", "editor", "SADD", "default", "a") == "1\n"


@pytest.mark.parametrize(
    ("args", "counter", "count"),
    [
        ("-t ping", 'memberd_request_duration_seconds_count{kind="other"', 8000),
        ("-t sadd -r 100000", 'memberd_request_duration_seconds_count{kind="edit"', 4000),
        ("SISMEMBER myset spam.example", "memberd_lookups_total", 4000),
        ("-P 16 -r 1000 SISMEMBER myset key__rand_int__", "memberd_lookups_total", 4000),
        ("-3 SMISMEMBER myset spam.example a b", "memberd_lookups_total", 12_000),
    ],
)
def test_redis_benchmark_meets_no_error(start_server, args, counter, count):
    server = start_server(LIST, "--redis-key", "myset")
    # Asking /readyz too early counts as an error.
    before = server.metric("memberd_errors_total")
    result = run("redis-benchmark", "-h", "127.0.0.1", "-p", server.redis_port, "-n", 4000, *args.split())
    assert "4000 requests completed" in result.stdout
    assert server.metric(counter) >= count
    # It first asks for two settings with CONFIG GET, and does without them.
    unknown_commands = server.metric('memberd_errors_total{code="not_found"')
    assert server.metric("memberd_errors_total") - before == unknown_commands <= 2


def python_client(server, **options):
    return redis.Redis(host="127.0.0.1", port=server.redis_port, **options)


def test_redis_py(server):
    with python_client(server) as client:
        assert client.ping()
        assert client.info()["server_name"] == "memberd"
        assert client.sismember("default", "spam.example") == 1
        assert client.sadd("default", AWKWARD, "spam.example") == 1
        assert client.smismember("default", [AWKWARD, "ham.example"]) == [1, 0]
        assert client.bf().mexists("default", "spam.example", AWKWARD) == [1, 1]
        assert [client.scard("default"), client.exists("default"), client.type("default")] == [9, 1, b"set"]
        with pytest.raises(redis.ResponseError, match="unknown_set"):
            client.sismember("absent", "a")
        assert client.srem("default", AWKWARD) == 1


def test_redis_py_adds_with_an_expiry(server):
    with python_client(server) as client:
        for key, options in enumerate(
            [{"ex": 60}, {"px": 60_000}, {"exat": 2208988800}, {"pxat": 2208988800000}]
        ):
            assert client.saddex("default", key, AWKWARD, **options) == 1
            answer = server.get(f"/contains/{key}")
            assert answer["member"] and answer["expires_at"]


@pytest.mark.parametrize("options", [{}, {"transaction": False}], ids=["transaction", "pipeline"])
def test_redis_py_pipelines(server, options):
    with python_client(server) as client:
        pipeline = client.pipeline(**options)
        for number in range(1000):
            pipeline.sismember("default", number).sadd("default", number).sismember("default", number)
        assert pipeline.execute() == [0, 1, 1] * 1000
        pipeline.sismember("absent", "a").scard("default")
        error, count = pipeline.execute(raise_on_error=False)
        assert isinstance(error, redis.ResponseError) and "unknown_set" in str(error)
        assert count == 1008


def test_redis_py_with_a_password(guarded):
    # It tries again for some seconds before it gives up.
    with pytest.raises(redis.AuthenticationError), python_client(guarded, password="wrong") as client:
        client.scard("default")
    with python_client(guarded, password="reader") as client:
        assert client.scard("default") == 8
        with pytest.raises(redis.exceptions.NoPermissionError):
            client.sadd("default", "a")
    with python_client(guarded, password="editor") as client:
        assert client.sadd("default", "a") == 1


def node(server, body, password=None):
    """What the asynchronous function with this body returns."""
    script = f"""
        const address = {{ host: "127.0.0.1", port: {server.redis_port} }};
        const password = {json.dumps(password)} ?? undefined;
        const awkward = {json.dumps(AWKWARD)};
        const code = ({{ message }}) => message.match(/unknown_set|NOAUTH|NOPERM|WRONGPASS/)?.[0] ?? message;
        (async () => {{ {body} }})().catch(code).then(result => {{
            console.log(JSON.stringify(result));
            process.exit();
        }});
    """
    return json.loads(run("node", "-e", script, env={"NODE_PATH": ROOT / "target/node/node_modules"}).stdout)


NODE_REDIS = 'const client = await require("redis").createClient({ socket: address, password }).connect();'
IOREDIS = 'const client = new (require("ioredis"))({ ...address, password });'


def test_node_redis(server):
    body = """
        const edits = () => client.multi().sAdd("default", "a").sCard("default").sRem("default", "a");
        return [
            await client.ping(),
            await client.sAdd("default", [awkward, "spam.example"]),
            await client.smIsMember("default", [awkward, "ham.example"]),
            await client.bf.mExists("default", [awkward, "spam.example"]),
            await Promise.all(["spam.example", "a"].map(key => client.sIsMember("default", key))),
            await edits().exec(),
            await edits().execAsPipeline(),
            await client.sIsMember("absent", "a").catch(code),
            await client.quit(),
        ];
    """
    edits = [1, 10, 1]
    expected = ["PONG", 1, [1, 0], [True, True], [1, 0], edits, edits, "unknown_set", "OK"]
    assert node(server, NODE_REDIS + body) == expected


def test_node_redis_adds_with_an_expiry(server):
    body = """
        return client.sAddEx("default", ["a", "b"], { expiration: { type: "EXAT", value: 2208988800 } });
    """
    assert node(server, NODE_REDIS + body) == 1
    assert server.get("/contains/b")["expires_at"] == "2040-01-01T00:00:00Z"


def test_ioredis(server):
    body = """
        const edit = batch => batch.sadd("default", "a").scard("default").srem("default", "a").exec();
        return [
            await client.ping(),
            await client.sadd("default", awkward, "spam.example"),
            await client.smismember("default", awkward, "ham.example"),
            await Promise.all(["spam.example", "a"].map(key => client.sismember("default", key))),
            await edit(client.multi()),
            await edit(client.pipeline()),
            await client.sismember("absent", "a").catch(code),
            await client.quit(),
        ];
    """
    edits = [[None, 1], [None, 10], [None, 1]]
    assert node(server, IOREDIS + body) == ["PONG", 1, [1, 0], [1, 0], edits, edits, "unknown_set", "OK"]


@pytest.mark.parametrize("connect", [NODE_REDIS, IOREDIS], ids=["node-redis", "ioredis"])
def test_a_node_client_with_a_password(guarded, connect):
    body = """
        const add = (client.sAdd ?? client.sadd).bind(client);
        return [await client.exists("default"), await add("default", "a").catch(code)];
    """
    found = [node(guarded, connect + body, password) for password in [None, "wrong", "reader", "editor"]]
    assert found == ["NOAUTH", "WRONGPASS", [1, "NOPERM"], [1, 1]]


def php(server, *expressions):
    """The value of each expression on a connection of its own, or the message of what it throws."""
    script = f"$awkward = hex2bin('{AWKWARD.encode().hex()}'); $results = [];"
    for expression in expressions:
        script += f"""
            $redis = new Redis();
            $redis->connect("127.0.0.1", {server.redis_port}, 20, null, 0, 5);
            try {{ $results[] = {expression}; }}
            catch (RedisException $e) {{ $results[] = $e->getMessage(); }}
        """
    return json.loads(run("php", "-r", script + "echo json_encode($results);").stdout)


STRICT = {"MEMBERD_REDIS_STRICT_ERRORS": "true"}


def test_phpredis(start_server):
    calls = {
        "$redis->ping()": True,
        "$redis->sAdd('default', $awkward, 'spam.example')": 1,
        "$redis->sIsMember('default', $awkward)": True,
        "$redis->sIsMember('default', 'ham.example')": False,
        "$redis->multi()->sAdd('default', 'a')->sCard('default')->sRem('default', 'a')->exec()": [1, 10, 1],
        "$redis->pipeline()->sAdd('default', 'a')->sIsMember('default', 'a')->exec()": [1, True],
    }
    assert php(start_server(LIST, env=STRICT), *calls) == list(calls.values())


def test_phpredis_throws_only_for_strict_errors(start_server):
    calls = {
        "$redis->sIsMember('absent', 'a')": "FAILED unknown_set: ",
        "$redis->sIsMember('default', 'not a domain')": "FAILED invalid_key: ",
        "$redis->sCard('absent')": "FAILED unknown_set: ",
        "$redis->sAdd('absent', 'a')": "FAILED unknown_set: ",
        "$redis->sRem('default', 'not a domain')": "FAILED invalid_key: ",
        "$redis->rawCommand('SADDEX', 'default', 0, 'a')": "FAILED invalid_request: ",
        "$redis->del('default')": "FAILED unknown command",
        "$redis->pipeline()->sIsMember('absent', 'a')->exec()[0]": "FAILED unknown_set: ",
        "$redis->multi()->sIsMember('absent', 'a')->exec()[0]": "FAILED unknown_set: ",
    }
    assert php(start_server(LIST, "--key-type", "domain"), *calls) == [False] * len(calls)
    # After EXECABORT, phpredis waits for more until its read timeout.
    calls["$redis->multi()->sAdd('absent', 'a')->exec()"] = "read error"
    results = php(start_server(LIST, "--key-type", "domain", env=STRICT), *calls)
    for (call, start), result in zip(calls.items(), results, strict=True):
        assert str(result).startswith(start), call


def test_other_clients_take_a_strict_error_as_they_take_any(start_server):
    server = start_server(LIST, env=STRICT)
    with python_client(server) as client, pytest.raises(redis.ResponseError, match="FAILED unknown_set"):
        client.sismember("absent", "a")
    assert node(server, NODE_REDIS + 'return client.sIsMember("absent", "a");') == "unknown_set"
    assert node(server, IOREDIS + 'return client.sismember("absent", "a");') == "unknown_set"
