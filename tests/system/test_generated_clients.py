"""Clients that are generated from openapi.yaml pass their type checkers, and work as their guide shows."""

import json
import re
import shutil
import time
from datetime import datetime

import pytest
import yaml
from harness import ROOT
from jsonschema import Draft202012Validator
from recipe import Recipe

DOCUMENT = yaml.safe_load((ROOT / "openapi.yaml").read_text())
OPERATIONS = {
    (method, path): operation
    for path, item in DOCUMENT["paths"].items()
    for method, operation in item.items()
    if method != "parameters"
}

# What the guide does not show: the other bodies, replies that are not JSON, nulls and refusals.
MORE_PYTHON = """
from example import *
from memberd_client.api.downloads import get_filter, list_keys
from memberd_client.api.edits import apply_edits, list_edits
from memberd_client.api.lookups import lookup_across_sets
from memberd_client.api.server import get_metrics, get_openapi
from memberd_client.api.sets import delete_set, list_sets
from memberd_client.models import *

lines = File(io.BytesIO(b"ham.example\\nspam.example\\n"))
hits = expect(HitList, contains_batch.sync(client=client, body=lines, hits_only=True)).hits
assert [(hit.position, hit.key) for hit in hits] == [(1, "spam.example")]
answers = expect(AnswersBySet, lookup_across_sets.sync(client=client, body=["192.0.2.7"], sets="*"))
assert expect(MemberBatch, answers["ips"]).members == [True]

edits = Edits(add=["a", EditItem("b", expires_at=2208988800)], remove=["junk.example"])
assert expect(Edited, apply_edits.sync(client=client, body=edits)).changed == 3
assert expect(Edit, expect(Edited, add_key.sync(client=client, key="b", ttl=60)).replaced).key == "b"
assert expect(Edited, add_key.sync(client=client, key="c")).replaced is None
assert expect(EditPage, list_edits.sync(client=client, limit=1)).total == 5

assert "spam.example" in expect(str, list_keys.sync(client=client)).splitlines()
assert expect(File, get_filter.sync(client=client)).payload.read()
assert "memberd_" in expect(str, get_metrics.sync(client=client))
assert get_openapi.sync_detailed(client=client).content.startswith(b"openapi: ")
assert [stats.set_ for stats in expect(SetList, list_sets.sync(client=client)).sets] == ["default", "ips"]

assert expect(Deleted, delete_set.sync("ips", client=client)).deleted
assert expect(Problem, contains_in_set.sync("ips", client=client, key="a")).code == Code.UNKNOWN_SET
assert expect(Accepted, rebuild.sync(client=client, body=KeyBatch(["a"]), wait=False)).accepted
"""

# tsc fails if a line under @ts-expect-error compiles, as it would if a type had decayed to `any`.
MORE_TYPESCRIPT = """
import createClient from "openapi-fetch";
import type { paths } from "./memberd.js";

const client = createClient<paths>();
const { data } = await client.GET("/contains/{key}", { params: { path: { key: "a" } } });
if (data) data.member satisfies boolean;
// @ts-expect-error
if (data) data.member satisfies string;
await client.POST("/edits", { body: { add: ["a", { key: "b", expires_at: 2208988800 }], ttl: 60 } });
// @ts-expect-error
await client.POST("/contains", { body: { key: ["a"] } });
// @ts-expect-error
await client.PUT("/keys", { params: { query: { key: "a", expires_at: true } } });
"""


@pytest.fixture
def guide(processes, tmp_path):
    recipe = Recipe("docs/guides/generate-a-client.md", processes, tmp_path)
    recipe.env |= {
        "MEMBERD_ADMIN_TOKEN": "admin",
        "NO_COLOR": "1",
        "REDOCLY_TELEMETRY": "off",
        "npm_config_offline": "true",
        "npm_config_update_notifier": "false",
    }
    shutil.copy(ROOT / "openapi.yaml", tmp_path)
    recipe.start_servers()
    return recipe


def section(guide, heading):
    return guide.text.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def succeeds(guide, command):
    done = guide.run(command)
    assert done.returncode == 0, done.stdout + done.stderr


def seconds_left(guide, key):
    expiry = guide.memberd.get(f"/contains/{key}")["expires_at"]
    return datetime.fromisoformat(expiry).timestamp() - time.time()


def test_each_operation_has_a_name_of_its_own_and_a_tag():
    assert len({operation["operationId"] for operation in OPERATIONS.values()}) == len(OPERATIONS)
    tags = {tuple(operation["tags"]) for operation in OPERATIONS.values()}
    assert tags == {(tag["name"],) for tag in DOCUMENT["tags"]}


def test_an_operation_on_a_named_set_differs_only_in_its_name():
    named = [(method, path) for method, path in OPERATIONS if path.startswith("/sets/{name}/")]
    assert len(named) > 20
    for method, path in named:
        default = OPERATIONS[method, path.removeprefix("/sets/{name}")]
        assert OPERATIONS[method, path] == default | {"operationId": default["operationId"] + "InSet"}


def test_the_schema_of_a_batch_takes_what_the_server_takes(guide):
    schema = {"$ref": "#/components/schemas/KeyBatch", "components": DOCUMENT["components"]}
    guide.memberd.post("/rebuild", "a\n")
    good = [[], ["a", 1, None, True], {"keys": []}, {"keys": ["a", 1.5]}]
    bad = ["a", 1, None, True, {}, {"keys": "a"}, {"keys": [], "more": 1}, [["a"]], {"keys": [{}]}]
    for body in good + bad:
        headers = {"Content-Type": "application/json"}
        status, _ = guide.memberd.send("POST", "/contains?invalid=null", json.dumps(body), headers)
        assert Draft202012Validator(schema).is_valid(body) == (status == 200) == (body in good), body


def test_the_guide_installs_the_versions_that_are_tested(guide):
    python, node = re.findall(r"^(?:pip|npm) install (.*)$", guide.text, re.MULTILINE)
    assert python.split()[0] in (ROOT / ".ci/requirements.txt").read_text().split()
    assert set(node.split()) <= set((ROOT / ".ci/run").read_text().split())


def test_the_python_client(guide, tmp_path):
    guide.check_output(3, section(guide, "Python"))
    assert 3400 < seconds_left(guide, "new.example") < 3601
    assert len(list(tmp_path.glob("memberd_client/api/*/[a-z]*.py"))) == len(OPERATIONS)
    (tmp_path / "more.py").write_text(MORE_PYTHON)
    succeeds(guide, "python3 more.py")


def test_the_typescript_client(guide, tmp_path):
    (tmp_path / "node_modules").symlink_to(ROOT / "target/node-openapi/node_modules")
    code, name = re.search(r"```ts\n(// (\S+)\n.*?)```", guide.text, re.DOTALL).groups()
    (tmp_path / name).write_text(code)
    guide.check_output(3, section(guide, "TypeScript"))
    assert 3400 < seconds_left(guide, "brief.example") < 3601
    (tmp_path / "more.mts").write_text(MORE_TYPESCRIPT)
    succeeds(guide, "npx tsc --strict --module nodenext --target es2022 --noEmit --skipLibCheck more.mts")
