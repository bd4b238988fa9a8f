"""Clients of Pwned Passwords work unchanged, given only memberd's address. The guide is followed as it is."""

import hashlib
import json
import re
import subprocess
import sys

import pytest
from harness import ROOT, eventually
from recipe import Recipe

# Each client must find the first, the last and a middle row of a range, and pass a range that is empty.
BREACHED = {"password": 52256179, "first in its range": 2, "last in its range": 300, "ünï 🔑": 1}
SAFE = ["beside breached ones", "alone in its range"]
HIBP = """
const { pwnedPassword, pwnedPasswordRange } = await import("hibp");
const [baseUrl, passwords] = [process.argv[1], JSON.parse(process.argv[2])];
const ask = (options) => Promise.all(passwords.map((word) => pwnedPassword(word, { baseUrl, ...options })));
const ntlm = await pwnedPasswordRange("8846F", { baseUrl, mode: "ntlm" });
console.log(JSON.stringify([await ask({}), await ask({ addPadding: true }), ntlm]));
"""
ZXCVBN = """
const { haveIBeenPwned } = require("@zxcvbn-ts/matcher-pwned");
const options = { universalFetch: fetch, url: `${process.argv[1]}/range/` };
const rows = await Promise.all(JSON.parse(process.argv[2]).map((word) => haveIBeenPwned(word, options)));
console.log(JSON.stringify(rows.map((row) => (row === undefined ? 0 : Number(row.split(":")[1])))));
"""
DJANGO = """
import json
from pwned_passwords_django import api
api.PwnedPasswords.api_endpoint = sys.argv[1] + "/range/"
print(json.dumps([api.check_password(word) for word in json.loads(sys.argv[2])]))
"""


def sha1(password):
    return hashlib.sha1(password.encode()).hexdigest().upper()


def node(code, *args):
    command = ["node", "-e", f"(async () => {{{code}}})()", *args]
    return subprocess.check_output(command, cwd=ROOT / "target/node-pwned", text=True, timeout=120)


def django(code, *args):
    start = "import sys, django.conf\ndjango.conf.settings.configure(PWNED_PASSWORDS={'API_TIMEOUT': 30})\n"
    return subprocess.check_output([sys.executable, "-c", start + code, *args], text=True, timeout=120)


def write_ranges(folder):
    folder.mkdir()
    for password in [*BREACHED, SAFE[0]]:
        prefix, own = sha1(password)[:5], sha1(password)[5:]
        others = [sha1(f"{password} {number}")[5:] for number in range(2000)]
        if password.endswith("its range"):
            others = [other for other in others if (other > own) == password.startswith("first")]
        rows = [f"{other}:{len(set(other))}" for other in others]
        rows += [f"{own}:{BREACHED[password]}"] if password in BREACHED else []
        (folder / f"{prefix}.txt").write_bytes("\r\n".join(sorted(rows)).encode())
    (folder / "sha1.index").write_text('5BAA6\t"0x8DB"\n')


@pytest.fixture
def guide(processes, tmp_path):
    recipe = Recipe("docs/guides/host-pwned-passwords.md", processes, tmp_path)
    write_ranges(tmp_path / "hashes")
    recipe.build = re.search(r"```sh\n(memberd build .*?)\n```", recipe.text, re.DOTALL)[1]
    refused = recipe.run(recipe.build)
    assert refused.returncode == 2 and "--allow-missing-ranges" in refused.stderr, refused
    assert recipe.run(recipe.build + " --allow-missing-ranges").returncode == 0
    return recipe


def test_the_guide_and_its_three_examples(guide):
    guide.start_servers()
    guide.check_output(2)
    examples = re.findall(r"```(js|python)\n(.*?)```", guide.text, re.DOTALL)
    assert len(examples) == 3 and all(guide.memberd.url in code for _, code in examples)
    for language, code in examples:
        run = node if language == "js" else django
        for password, verdict in [("password", "breached"), ("acme2027", "breached"), (SAFE[1], "not found")]:
            assert run(code.replace('"password"', f'"{password}"')).strip() == verdict, (code, password)


def test_each_client_gets_every_count(guide):
    (guide.folder / "ntlm.txt").write_text("8846F7EAEE8FB117AD06BDD830B7586C:9\r\n")
    build = re.search(r"```sh\n(memberd build ntlm .*?)\n```", guide.text, re.DOTALL)[1]
    assert guide.run(build.replace("build ntlm ", "build ntlm.txt ")).returncode == 0
    command = re.search(r"`(memberd serve --config .*?)`", guide.text)[1]
    guide.processes.start(command.split(), cwd=guide.folder, env=guide.env)
    eventually(guide.memberd.is_ready)
    args, counts = [guide.memberd.url, json.dumps([*BREACHED, *SAFE])], [*BREACHED.values(), 0, 0]
    assert json.loads(node(HIBP, *args)) == [counts, counts, {"7EAEE8FB117AD06BDD830B7586C": 9}]
    assert json.loads(node(ZXCVBN, *args)) == counts
    assert json.loads(django(DJANGO, *args)) == counts


def test_a_page_of_another_origin_reads_a_range_and_nothing_else(guide, processes, page):
    guide.start_servers()
    page.goto(processes.memberd("--start-empty").url + "/healthz")
    read = """url => fetch(url, { headers: { "Add-Padding": "true" } })
        .then(async (reply) => [reply.headers.get("etag"), await reply.text()], () => "blocked")"""
    tag, rows = page.evaluate(read, guide.memberd.url + "/range/5BAA6")
    assert tag and f"{sha1('password')[5:]}:52256179" in rows.split("\r\n")
    assert page.evaluate(read, guide.memberd.url + "/stats") == "blocked"
