"""The status page in Chromium. Screenshots go to target/screenshots."""

import json
import shutil
import socket
import subprocess

import pytest
from harness import ROOT, keys
from playwright.sync_api import expect, sync_playwright

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page, trouble = browser.new_page(viewport={"width": 1000, "height": 800}), []
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", lambda sent: sent.url.startswith("http://127.0.0.1:") or trouble.append(sent.url))
        expect.set_options(timeout=30_000)
        yield page
        browser.close()
        assert trouble == []


def look_up(page, key):
    page.get_by_label("Key", exact=True).fill(key)
    page.get_by_role("button", name="Look up").click()
    expect(page.locator("#asked")).to_have_text(key)
    return [page.locator(f"#{method} strong").inner_text() for method in ["exact", "bloom"]]


def test_the_page_shows_the_sets_and_tries_keys(processes, page, tmp_path):
    source = tmp_path / f"{MARKUP}.txt"
    source.write_text("first\n")
    server = processes.memberd(source, "--store", tmp_path / "store", "--delta", "1e-6")
    version = server.post("/rebuild", f"{MARKUP}\nit's $HOME & more\n10.0.0.0/8\n{keys(range(5000))}")[
        "version"
    ]
    server.post("/sets/revoked/rebuild?key_type=hex", "AB\n")
    server.post("/sets/revoked/rebuild", "<html>", status=400)
    page.goto(server.url)
    for text in ["5,003", version, "Warning: CIDR ranges", "HTML or XML page", MARKUP]:
        expect(page.locator("#sets")).to_contain_text(text)
    expect(page.locator("#memory")).to_contain_text("MiB")

    assert look_up(page, "absent") == ["No", "No"]
    assert look_up(page, "it's $HOME & more") == ["Yes", "Maybe"]
    curl = page.locator("#curl").inner_text().splitlines()[0]
    assert json.loads(subprocess.check_output(["sh", "-c", curl]))["member"]
    assert look_up(page, MARKUP) == ["Yes", "Maybe"]
    assert page.locator("img").count() == 0

    with socket.create_connection(("127.0.0.1", server.port)) as upload:
        upload.sendall(
            b"POST /rebuild HTTP/1.1\r\nAuthorization: Bearer admin\r\nContent-Length: 10\r\n\r\nabc\n"
        )
        expect(page.locator("progress")).to_have_attribute("value", "4")
        page.screenshot(path=ROOT / "target/screenshots/desktop.png", full_page=True)
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.screenshot(path=ROOT / "target/screenshots/phone.png", full_page=True)

    page.get_by_label("Set").select_option("revoked")
    assert look_up(page, "ab") == ["Yes", "Maybe"]
    assert look_up(page, "not hex") == ["No answer", "No answer"]


def test_the_page_says_why(processes, page):
    page.goto(
        processes.memberd(
            ROOT / "deploy/blocked.txt", "--subdomains", "--except", ROOT / "deploy/allowed.txt"
        ).url
    )
    assert look_up(page, "www.spam.example") == ["Yes", "Maybe"]
    expect(page.locator("#exact")).to_contain_text("matched by .spam.example")
    assert look_up(page, "help.spam.example") == ["No", "Maybe"]
    expect(page.locator("#exact")).to_contain_text("exception .help.spam.example")


def test_the_page_shows_sources_and_values_as_text(processes, page, tmp_path):
    (tmp_path / MARKUP).write_text(f"a.example\t{MARKUP}\n")
    page.goto(processes.memberd(tmp_path / MARKUP, "--value", "2", "--track-sources").url)
    assert look_up(page, "a.example") == ["Yes", "Maybe"] and page.locator("img").count() == 0
    expect(page.locator("#exact")).to_contain_text(f"Value: {json.dumps(MARKUP)}")
    expect(page.locator("#exact")).to_contain_text(f"{MARKUP} lists a.example")


def test_the_page_shows_edits(processes, page):
    server = processes.memberd(ROOT / "deploy/blocked.txt")
    server.post("/edits", json.dumps({"add": [MARKUP], "remove": [{"key": "spam.example", "ttl": "1h"}]}))
    page.goto(server.url)
    expect(page.locator("#sets")).to_contain_text("1 added, 1 removed")
    assert look_up(page, MARKUP) == ["Yes", "Maybe"] and page.locator("img").count() == 0
    assert look_up(page, "spam.example") == ["No", "No"]
    expect(page.locator("#exact")).to_contain_text("removed by the edit of spam.example, until")


def test_the_page_asks_for_the_read_token(processes, page):
    server = processes.memberd(ROOT / "deploy/blocked.txt", env={"MEMBERD_READ_TOKEN": "reader"})
    page.goto(server.url)
    expect(page.locator("#state")).to_have_text("unauthorized")
    page.get_by_label("Read token").fill("reader")
    assert look_up(page, "spam.example") == ["Yes", "Maybe"]
    assert "reader" not in page.locator("#curl").inner_text()
