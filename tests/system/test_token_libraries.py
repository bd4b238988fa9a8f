"""Libraries that keep a Redis key for each token work unchanged, given only memberd's address."""

import os
import subprocess
from datetime import timedelta

import django.conf
import flask
import flask_jwt_extended as jwt
import pytest
from harness import ROOT

import redis

JWT_REDIS = """
const assert = require("node:assert");
const JWTR = require("jwt-redis").default;
(async () => {
  const client = require("redis").createClient({ url: process.argv[1] });
  await client.connect();
  const jwtr = new JWTR(client);
  const brief = await jwtr.sign({ jti: "brief" }, "secret", { expiresIn: "1h" });
  const lasting = await jwtr.sign({ jti: "lasting" }, "secret");
  assert.equal((await jwtr.verify(brief, "secret")).jti, "brief");
  await jwtr.destroy("brief");
  await assert.rejects(jwtr.verify(brief, "secret"), { name: "TokenDestroyedError" });
  assert.equal((await jwtr.verify(lasting, "secret")).jti, "lasting");
  await client.quit();
})();
"""


def edits(server):
    listed = server.get("/edits")
    return [edit["key"] for edit in listed["add"]], listed["remove"]


def test_the_recipe_of_flask_jwt_extended(start_server, tmp_path):
    """The calls to Redis are those of the library's page on revoking tokens."""
    flags = ["--start-empty", "--key-type", "uuid", "--redis-prefix", "", "--store", tmp_path / "store"]
    server = start_server(*flags)
    app, lifetime = flask.Flask(__name__), timedelta(hours=1)
    app.config.update(JWT_SECRET_KEY="s" * 32, JWT_ACCESS_TOKEN_EXPIRES=lifetime)
    blocklist = redis.StrictRedis(host="127.0.0.1", port=server.redis_port, db=0, decode_responses=True)
    jwt.JWTManager(app).token_in_blocklist_loader(lambda _, claims: blocklist.get(claims["jti"]) is not None)

    @app.get("/account")
    @jwt.jwt_required()
    def account():
        return {"user": jwt.get_jwt_identity()}

    @app.delete("/logout")
    @jwt.jwt_required()
    def logout():
        blocklist.set(jwt.get_jwt()["jti"], "", ex=lifetime)
        return {}

    with app.app_context():
        tokens = [jwt.create_access_token(user) for user in ["ann", "bob"]]
        jti = jwt.get_jti(tokens[0])
    ann, bob = [{"Authorization": f"Bearer {token}"} for token in tokens]
    client = app.test_client()
    assert client.get("/account", headers=ann).json == {"user": "ann"}
    assert client.delete("/logout", headers=ann).status_code == 200
    assert client.get("/account", headers=ann).json == {"msg": "Token has been revoked"}
    assert client.get("/account", headers=bob).json == {"user": "bob"}
    assert 3500 < blocklist.ttl(jti) <= 3600 and edits(server) == ([jti], [])

    server.process.kill()
    server.process.wait()
    restarted = start_server(*flags).redis()
    assert (restarted.get(jti), restarted.exists(jti)) == (b"", 1)


def test_jwt_redis(start_server):
    server = start_server("--start-empty", "--redis-prefix", "jwt_label:")
    env = {"PATH": os.environ["PATH"], "NODE_PATH": str(ROOT / "target/node-jwt/node_modules")}
    command = ["node", "-e", JWT_REDIS, f"redis://127.0.0.1:{server.redis_port}"]
    subprocess.run(command, env=env, check=True, timeout=120)
    assert edits(server) == (["lasting"], [])


def test_the_redis_cache_of_django(start_server):
    server = start_server("--start-empty", "--redis-prefix", ":1:")
    location = f"redis://127.0.0.1:{server.redis_port}"
    backend = {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": location}
    django.conf.settings.configure(CACHES={"default": backend, "other": {**backend, "KEY_PREFIX": "typo"}})
    from django.core.cache import cache, caches

    assert cache.get("nonce") is None
    assert (cache.add("nonce", True, 60), cache.add("nonce", False, 60)) == (True, False)
    cache.set("session", {"user": "ann", "since": 1.5}, timeout=None)
    cache.set("count", 7)
    assert [cache.get(key) for key in ["nonce", "session", "count"]] == [
        True,
        {"user": "ann", "since": 1.5},
        7,
    ]
    assert cache.get_many(["count", "absent"]) == {"count": 7} and cache.has_key("count")
    assert (cache.delete("session"), cache.delete("session"), cache.get("session")) == (True, False, None)
    cache.set("count", 8, timeout=0)
    assert edits(server) == (["nonce"], [])

    for beyond, words in [
        (lambda: caches["other"].get("nonce"), "under no prefix"),
        (lambda: cache.set("page", "x" * 2000), "too_large"),
        (cache.clear, "unknown command"),
    ]:
        with pytest.raises(redis.ResponseError, match=words):
            beyond()
