"""The console in Chromium. Screenshots go to target/screenshots."""

import json
import signal
import socket
from urllib.parse import urlencode

import pytest
from harness import ROOT, eventually, keys
from playwright.sync_api import expect

HOSTILE = "<img src=x onerror=alert(1)>\"'&amp;\u202e"
TOKENS = {"ann": 'write = ["*"]', "fail2ban": 'edit = ["networks"]', "viewer": 'read = ["domains"]'}
OTHER_SETS = [
    "breached",
    "customers",
    "disposable",
    "malware",
    "nonces",
    "phishing",
    "revoked",
    "spam",
    "tor",
]
CONFIG = """
[sets.networks]
sources = [
    { source = "drop.txt", name = "drop", on_error = "keep" },
    { source = "scanners.txt", name = "scanners" },
]
except = ["partners.txt"]
key_type = "ip"
value = 2
track_sources = true
[sets.domains]
source = "domains.txt"
subdomains = true
"""
LISTS = {
    "drop.txt": "203.0.113.0/24\thijacked\n198.51.100.7/24\tspam\n",
    "scanners.txt": "203.0.113.9\tssh scans\n192.0.2.1\tssh scans\n",
    "partners.txt": "203.0.113.200\n",
    "domains.txt": "spam.example\njunk.example\n",
}


@pytest.fixture
def team(processes, tmp_path):
    """Eleven sets, and a token for each of `TOKENS`."""
    config = CONFIG + "".join(f"[sets.{name}]\nsource = '{name}.txt'\n" for name in OTHER_SETS)
    for name, rights in TOKENS.items():
        (tmp_path / f"{name}.token").write_text(f"{name}-secret")
        config += f"[tokens.{name}]\nfiles = ['{name}.token']\n{rights}\n"
    others = {f"{name}.txt": keys(range(len(name) ** 4)) for name in OTHER_SETS}
    for name, text in {**LISTS, **others, "memberd.toml": config}.items():
        (tmp_path / name).write_text(text)
    return processes.memberd("--config", tmp_path / "memberd.toml", "--store", tmp_path / "store")


def sign_in(page, url, name):
    page.goto(url)
    page.get_by_label("Token").fill(f"{name}-secret")
    page.keyboard.press("Enter")
    expect(page.locator("#holder")).to_have_text(f"Signed in as {name}")


def ask(page, key):
    page.get_by_label("Ask every set").fill(key)
    page.keyboard.press("Enter")
    expect(page.locator("#asked code")).to_have_text(key)


def answer(page, name):
    return page.get_by_role("group", name=f"Answer of {name}")


def confirm(page, reason, time=None):
    if time:
        page.locator("#dialog-time").select_option(label=time)
    page.locator("#dialog-reason").fill(reason)
    page.keyboard.press("Enter")
    expect(page.locator("#dialog")).to_be_hidden()


def ban(server, address, **query):
    headers = {"Authorization": "Bearer fail2ban-secret"}
    assert server.send("PUT", f"/sets/networks/keys/{address}?{urlencode(query)}", headers=headers)[0] == 200


def shoot(page, name):
    page.screenshot(path=ROOT / f"target/screenshots/{name}.png", full_page=True)


def tab_to(page, name):
    for _ in range(60):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.ariaLabel ?? document.activeElement.textContent") == name:
            return
    pytest.fail(f"the keyboard does not reach {name}")


def test_eleven_sets_fit_a_screen_and_each_has_a_view(team, page, tmp_path):
    sign_in(page, team.url, "ann")
    expect(page.locator("#sets tbody tr")).to_have_count(11)
    assert page.evaluate("document.documentElement.scrollHeight") <= 720
    expect(page.locator("#memory")).to_contain_text("MiB")

    (tmp_path / "drop.txt").unlink()
    team.process.send_signal(signal.SIGHUP)
    expect(page.get_by_role("row", name="networks")).to_contain_text("a feed is down")
    shoot(page, "sets")
    ban(team, "192.0.2.99", ttl="1h", reason="sshd")
    page.get_by_role("link", name="networks").click()
    feeds, allowlists = page.locator("#sources table").nth(0), page.locator("#sources table").nth(1)
    expect(feeds.get_by_role("row", name="drop")).to_contain_text("Its earlier entries are served")
    expect(feeds).not_to_contain_text("partners")
    expect(allowlists).to_contain_text("partners.txt")
    expect(page.locator("#edits")).to_contain_text("fail2ban")
    shoot(page, "set")
    expect(page.locator("#warning-list")).to_be_hidden()
    page.locator("#warning-count").click()
    expect(page.locator("#warning-list")).to_be_visible()

    page.goto(f"{team.url}/#spam")
    with socket.create_connection(("127.0.0.1", team.port)) as upload:
        head = "POST /sets/spam/rebuild HTTP/1.1\r\nAuthorization: Bearer admin\r\nContent-Length: 10"
        upload.sendall(f"{head}\r\n\r\nabc\n".encode())
        expect(page.locator("progress")).to_have_attribute("value", "4")


def test_one_box_says_why_in_words(team, page):
    ban(team, "192.0.2.99", ttl="1h", reason="sshd: 5 failures")
    sign_in(page, team.url, "ann")
    for key, sentences in {
        "192.0.2.99": ["An edit adds 192.0.2.99 until", "by fail2ban on", "“sshd: 5 failures”"],
        "203.0.113.200": ["Excepted", "The exception 203.0.113.200 of partners.txt"],
        "203.0.113.9": ['drop lists 203.0.113.0/24, with the value "hijacked"', "scanners lists 203.0.113.9"],
    }.items():
        ask(page, key)
        for sentence in sentences:
            expect(answer(page, "networks")).to_contain_text(sentence)
    expect(page.locator("#answers .good")).to_have_count(0)
    shoot(page, "answer")
    ask(page, "www.spam.example")
    expect(answer(page, "domains")).to_contain_text("The list has .spam.example, which matches it")
    expect(page.locator("#answers")).to_contain_text("It is not of the key type of networks")
    ask(page, "203.0.113.0/24")
    expect(page.locator("#answers")).to_contain_text("ask about an address or a name inside it")
    ask(page, "key1")
    expect(page.locator("#asked")).to_have_text("key1 is in 9 sets.")
    ask(page, "new.example")
    page.get_by_text("Add it to one of these").click()
    page.get_by_role("button", name="Add to spam").click()
    confirm(page, "reported")
    expect(page.locator("#asked")).to_have_text("new.example is in 1 set.")


def test_a_set_that_fails_is_no_answer(team, page):
    sign_in(page, team.url, "ann")
    page.route("**/sets/networks/contains*", lambda route: route.abort())
    ask(page, "192.0.2.1")
    expect(answer(page, "networks")).to_contain_text("No answer")
    expect(page.locator("#asked")).to_contain_text("is in no set that answered")


def test_an_incident_is_handled_by_keyboard(team, page):
    sign_in(page, team.url, "ann")
    expect(page.locator("#key")).to_be_focused()
    page.keyboard.type("203.0.113.9\n")
    expect(answer(page, "networks")).to_be_visible()
    tab_to(page, "Lift from networks")
    page.keyboard.press("Enter")
    page.keyboard.press("Escape")
    assert team.get("/sets/networks/edits")["remove"] == []
    page.keyboard.press("Enter")
    page.keyboard.type("7")
    page.keyboard.press("Tab")
    page.keyboard.type("ticket 4711\n")
    expect(answer(page, "networks")).to_contain_text("An edit lifts 203.0.113.9 until")
    [lifted] = team.get("/sets/networks/edits")["remove"]
    assert (lifted["by"], lifted["reason"]) == ("ann", "ticket 4711") and "expires_at" in lifted

    tab_to(page, "Undo the edit in networks")
    page.keyboard.press("Enter")
    team.json("DELETE", "/sets/networks/keys/203.0.113.9?reason=meanwhile")
    page.keyboard.type("solved\n")
    expect(page.locator("#notice .warn")).to_contain_text("meanwhile")
    expect(answer(page, "networks")).to_contain_text("The feed scanners lists")
    assert team.get("/sets/networks/edits")["remove"] == []


def test_a_rollback_is_confirmed_and_held(team, page):
    first = team.get("/sets/spam/stats")["version"]
    team.post("/sets/spam/rebuild", keys(range(300)))
    sign_in(page, f"{team.url}/#spam", "ann")
    page.get_by_role("button", name=f"Roll back to {first}").click()
    expect(page.locator("#dialog-text")).to_contain_text("with 300 keys")
    # Another list goes live while the dialog is open.
    third = team.post("/sets/spam/rebuild", keys(range(301)))["version"]
    page.locator("#dialog-reason").fill("too late")
    page.keyboard.press("Enter")
    expect(page.locator("#dialog-error")).to_contain_text("Another version has gone live")
    assert team.get("/sets/spam/stats")["version"] == third
    page.get_by_role("button", name="Cancel").click()

    expect(page.get_by_role("row", name=third)).to_contain_text("live")
    page.get_by_role("button", name=f"Roll back to {first}").click()
    confirm(page, "a bad feed")
    expect(page.locator("#summary")).to_contain_text("A rollback holds the list until")
    expect(page.get_by_role("row", name=first)).to_contain_text("by ann")
    stats = team.get("/sets/spam/stats")
    assert stats["version"] == first and "held_until" in stats
    page.get_by_role("button", name="End the hold of spam").click()
    confirm(page, "mended")
    assert "held_until" not in team.get("/sets/spam/stats")


def test_edits_are_searched_and_paged(team, page):
    team.post("/sets/revoked/edits", json.dumps({"add": [f"token{number}" for number in range(45)]}))
    sign_in(page, f"{team.url}/#revoked", "ann")
    seen = set()
    for text in ["1 to 20 of 45", "21 to 40 of 45", "41 to 45 of 45"]:
        if seen:
            page.get_by_role("button", name="Older edits").click()
        expect(page.locator("#edits")).to_contain_text(text)
        seen.update(page.locator("#edits .key code").all_inner_texts())
    assert len(seen) == 45
    page.get_by_label("Search the edits").fill("token4")
    expect(page.locator("#edits tbody tr")).to_have_count(6)
    page.get_by_role("button", name="Undo the edit of token44").click()
    confirm(page, "a mistake")
    expect(page.locator("#edits tbody tr")).to_have_count(5)


def test_a_token_sees_only_its_sets_and_what_it_may_do(team, page):
    page.goto(team.url)
    expect(page.locator("#login-note")).to_have_text("This server needs a token.")
    sign_in(page, team.url, "viewer")
    expect(page.locator("#sets a")).to_have_text(["domains"])
    ask(page, "spam.example")
    expect(page.locator("#answers button")).to_have_count(0)
    page.get_by_role("button", name="Sign out").click()
    expect(page.locator("#login")).to_be_visible()
    assert "domains" not in page.locator("main").text_content()

    sign_in(page, f"{team.url}/#networks", "fail2ban")
    expect(page.locator("#edits")).to_contain_text("takes a token with the right export")
    page.get_by_role("button", name="Add a key to networks").click()
    page.locator("#dialog-key").fill("192.0.2.77/24")
    confirm(page, "a scan", time="No end")
    expect(page.locator("#notice")).to_contain_text("192.0.2.0/24 is added to networks, with no end")
    expect(page.locator("#notice .warn")).to_have_count(1)


def test_hostile_text_stays_text(processes, page, tmp_path):
    (tmp_path / HOSTILE).write_text(f"listed\t{HOSTILE}\n")
    server = processes.memberd(
        tmp_path / HOSTILE, "--value", "2", "--track-sources", "--store", tmp_path / "s"
    )
    server.post(f"/rebuild?{urlencode({'reason': HOSTILE, 'delta': 0.001})}")
    made = {"value": HOSTILE, "by": HOSTILE, "reason": HOSTILE, "at": "2026-01-01T00:00:00Z"}
    server.post("/edits", json.dumps({"add": [{"key": HOSTILE, **made}]}))
    page.goto(f"{server.url}/#default")
    page.get_by_role("button", name="Use a token").click()
    page.get_by_label("Token").fill("admin")
    page.keyboard.press("Enter")
    for part in ["#sources", "#versions"]:
        expect(page.locator(part)).to_contain_text(HOSTILE[:-1])
    expect(page.locator("#edits")).to_contain_text(HOSTILE)
    assert page.locator("#edits").text_content().count("<img") == 4
    ask(page, "listed")
    assert answer(page, "default").text_content().count("<img") == 2
    ask(page, HOSTILE)
    assert answer(page, "default").text_content().count("<img") == 4
    page.get_by_role("button", name="Lift from default").click()
    confirm(page, HOSTILE)
    expect(page.locator("#notice")).to_contain_text(HOSTILE)
    assert server.get("/edits")["remove"][0]["reason"] == HOSTILE
    page.goto(f"{server.url}/#{HOSTILE}")
    expect(page.locator("#summary")).to_contain_text("no such set")
    assert page.locator("img").count() == 0


def test_the_policy_lets_no_text_become_markup(processes, page):
    reply = page.goto(processes.memberd(ROOT / "deploy/blocked.txt").url)
    policy = reply.headers["content-security-policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy
    assert policy != page.reload().headers["content-security-policy"]
    with pytest.raises(Exception, match="TrustedHTML"):
        page.evaluate("document.body.innerHTML = '<b>'")


def test_it_fits_a_phone_in_the_dark(team, page):
    ban(team, "2001:db8:1234:5678:9abc:def0:1234:5678", ttl="1h", reason="x" * 200)
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    sign_in(page, team.url, "ann")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(18, 21, 26)"

    def check(name):
        shoot(page, name)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360

    ask(page, "203.0.113.9")
    check("phone-sets")
    answer(page, "networks").get_by_role("link").click()
    expect(page.locator("#edits")).to_contain_text("fail2ban")
    check("phone-set")
    page.get_by_role("button", name="Lift from networks").click()
    check("phone-dialog")


def test_the_page_asks_for_the_read_token(processes, page):
    server = processes.memberd(ROOT / "deploy/blocked.txt", env={"MEMBERD_READ_TOKEN": "reader"})
    page.goto(server.url)
    expect(page.locator("#state")).to_have_text("unauthorized")
    page.get_by_label("Token").fill("reader")
    page.keyboard.press("Enter")
    ask(page, "spam.example")
    expect(answer(page, "default")).to_contain_text("It is on the list.")
    server.process.kill()
    eventually(lambda: page.locator("#state").inner_text() == "unreachable")
