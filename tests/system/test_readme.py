"""The README's opening example is true, and the manual's links lead somewhere."""

import json
import re
import subprocess

from harness import BINARY, ROOT, Client, eventually, free_port


def test_the_readme_example_gives_the_replies_it_shows(processes, tmp_path):
    readme, server = (ROOT / "README.md").read_text(), Client(free_port())
    source = re.search(r"^cargo run --release -- serve (\S+)$", readme, re.MULTILINE)[1]
    processes.start([BINARY, "serve", ROOT / source, "--listen", f"127.0.0.1:{server.port}"], cwd=tmp_path)
    eventually(server.is_ready)
    exchanges = re.findall(r"^\$ (.*curl .*)\n(\{.*\})$", readme, re.MULTILINE)
    assert len(exchanges) >= 4
    for command, shown in exchanges:
        reply = subprocess.check_output(["sh", "-c", command.replace("8080", str(server.port))], cwd=tmp_path)
        assert json.loads(shown.replace(",…", "")).items() <= json.loads(reply).items(), command


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)$", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (
                    anchor
                )
