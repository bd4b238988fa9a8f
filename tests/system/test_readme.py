"""The examples in the README and the manual are true, and the manual's links lead somewhere."""

import json
import re
import subprocess

import pytest
from harness import BINARY, ROOT, Client, eventually, free_port

INDEX = ROOT / "docs/README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))


def test_the_readme_example_gives_the_replies_it_shows(processes, tmp_path):
    readme = (ROOT / "README.md").read_text()
    words = re.search(r"^cargo run --release -- serve (.+)$", readme, re.MULTILINE)[1].split()
    args = [word if word.startswith("-") else ROOT / word for word in words]
    check_exchanges(readme, {"8080": serve(processes, *args, cwd=tmp_path)})


@pytest.mark.parametrize(
    "page", ["matching.md", "urls.md", "edits.md", "conditions.md", "tracking.md", "values.md", "audit.md"]
)
def test_a_page_with_its_own_server_gives_the_replies_it_shows(processes, tmp_path, page):
    [path] = [path for path in PAGES if path.name == page]
    text = path.read_text().replace("/tmp/", f"{tmp_path}/")
    args = re.search(r"^memberd serve (.+)$", text, re.MULTILINE)[1].split()
    check_exchanges(text, {"8080": serve(processes, *args, cwd=ROOT)})


@pytest.mark.parametrize(
    "page", ["guides/concepts.md", "reference/api.md", "reference/rebuilds.md", "operations/replicas.md"]
)
def test_the_manual_gives_the_replies_it_shows(processes, tmp_path, page):
    first, second = [serve(processes, ROOT / "deploy/blocked.txt", "--store", tmp_path) for _ in range(2)]
    check_exchanges((ROOT / "docs" / page).read_text(), {"8080": first, "8081": first, "8082": second})


def test_the_revocation_service_gives_the_replies_it_shows(processes, tmp_path, monkeypatch):
    text = (ROOT / "docs/guides/revoke-tokens.md").read_text().replace("/tmp/revoked", str(tmp_path))
    monkeypatch.setenv("MEMBERD_EDIT_TOKEN", "edit")
    args = re.search(r"^memberd serve (.+)$", text, re.MULTILINE)[1].split()
    check_exchanges(text, {"8080": serve(processes, *args)})


def test_saved_edits_of_any_size_go_back(processes, tmp_path, monkeypatch):
    section = (ROOT / "docs/operations/backup.md").read_text().split("## Saving edits")[1].split("\n## ")[0]
    scripts = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    servers = [processes.memberd("--start-empty", "--max-batch-keys", "10000") for _ in scripts]
    for first in [0, 9000]:
        servers[0].post(
            "/edits?ttl=1h", json.dumps({"add": list(range(first, first + 9000)), "remove": ["a\\n'"]})
        )
    monkeypatch.setenv("MEMBERD_ADMIN_TOKEN", "admin")
    for script, server in zip(scripts, servers, strict=True):
        subprocess.run(["sh", "-ec", script.replace("8080", str(server.port))], cwd=tmp_path, check=True)
    saved, restored = [
        {field: sorted(map(str, edits)) for field, edits in s.get("/edits").items()} for s in servers
    ]
    assert restored == saved and len(saved["add"]) == 18000


def serve(processes, *args, cwd=None):
    """A server with no admin token, as in the examples."""
    server = Client(free_port())
    processes.start([BINARY, "serve", *args, "--listen", f"127.0.0.1:{server.port}"], cwd=cwd)
    eventually(server.is_ready)
    return server


def check_exchanges(text, servers):
    """Runs each curl command that is shown with a reply. `servers` stand in for the ports that it names."""
    text = re.sub(r"(?<=localhost:)808\d", lambda port: str(servers.get(port[0], Client(0)).port), text)
    exchanges = re.findall(r"^\$ (.*(?:curl|tail) .*)\n(\{.*\})$", text, re.MULTILINE)
    assert len(exchanges) == len(re.findall(r"^\$ .*(?:curl|tail) ", text, re.MULTILINE)) >= 2
    for command, shown in exchanges:
        reply = json.loads(subprocess.check_output(["sh", "-c", command]))
        assert json.loads(shown.replace(",…", "")).items() <= reply.items(), command


def anchors(page):
    """The anchors that GitHub gives the page's headings. A `#` line in a code block is no heading."""
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)$", prose, re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *PAGES]:
        for path, anchor in re.findall(r"\]\((?!https?://)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchors(target).count(anchor) == 1, f"{page.name}: {path}#{anchor}"


def test_the_index_lists_every_page_once():
    listed = [INDEX.parent / path for path in re.findall(r"^- \[.+?\]\((.+?)\)", INDEX.read_text(), re.M)]
    assert sorted([INDEX, *listed]) == PAGES and len(PAGES) > 20


def test_pages_that_the_code_names_exist():
    files = [ROOT / name for name in ["Dockerfile", "openapi.yaml", ".ci/run"]]
    for folder in ["src", "benches", "deploy", "tests/service", "tests/system"]:
        files += [file for file in (ROOT / folder).rglob("*") if file.is_file() and file.suffix != ".pyc"]
    named = {path for file in files for path in re.findall(r"\bdocs/[\w/-]+\.md", file.read_text())}
    assert named and not [path for path in named if not (ROOT / path).exists()]
