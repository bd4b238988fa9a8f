"""The guide for a suppression list, with a real PostgreSQL: its script publishes all rows, or nothing."""

import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlencode

import pytest
from harness import eventually
from recipe import Recipe

PUBLISH = ". ./suppress.env && sh suppress.sh"
ROWS = 10_000
TOKEN = {"Authorization": "Bearer your-secret"}


class Postgres:
    """A server that listens only on a socket in `folder`."""

    def __init__(self, folder):
        self.service = f"[shop]\nhost={folder}\nuser=postgres\ndbname=postgres\n"
        self.psql = ["psql", "-XAtq", "-v", "ON_ERROR_STOP=1", "-h", folder, "-U", "postgres"]

    def run(self, sql):
        env = {"PATH": os.environ["PATH"], "PGCLIENTENCODING": "UTF8"}
        return subprocess.run(self.psql, input=sql, env=env, capture_output=True, text=True, timeout=60)

    def query(self, sql):
        done = self.run(sql)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def fill(self, emails):
        rows = ", ".join("(NULL)" if email is None else f"($text${email}$text$)" for email in emails)
        self.query(f"CREATE TABLE suppressions (email text); INSERT INTO suppressions VALUES {rows}")

    def generate(self, late_statement="NULL"):
        """Makes `suppressions` give ROWS rows, and run the statement after four fifths of them."""
        self.query(f"""
            CREATE OR REPLACE FUNCTION address(n int) RETURNS text STABLE LANGUAGE plpgsql AS $$ BEGIN
                IF n = {ROWS * 4 // 5} THEN {late_statement}; END IF;
                RETURN 'user' || n || '@example.org';
            END $$;
            CREATE OR REPLACE VIEW suppressions AS
                SELECT address(n) AS email FROM generate_series(1, {ROWS}) AS n
        """)


@pytest.fixture(scope="module")
def cluster():
    programs = max(Path("/usr/lib/postgresql").glob("*/bin/initdb")).parent
    # PostgreSQL refuses to run as root, and no other user may enter pytest's folders.
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": {}}
        if os.geteuid() == 0:
            shutil.chown(folder, "postgres")
            options |= {"user": "postgres", "group": "postgres", "extra_groups": []}
        initdb = [programs / "initdb", "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "-N"]
        subprocess.run(initdb, check=True, **options)
        command = [programs / "postgres", "-D", "data", "-k", folder, "-c", "listen_addresses=", "-F"]
        with subprocess.Popen(command, **options) as process:
            try:
                server = Postgres(folder)
                eventually(lambda: server.run("SELECT").returncode == 0)
                yield server
            finally:
                process.send_signal(signal.SIGINT)


@pytest.fixture
def postgres(cluster):
    cluster.query("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    return cluster


@pytest.fixture
def guide(processes, postgres, tmp_path):
    recipe = Recipe("docs/guides/suppress-from-postgres.md", processes, tmp_path)
    (tmp_path / ".pg_service.conf").write_text(postgres.service)
    (tmp_path / "tmp").mkdir()
    recipe.env |= {"MEMBERD_ADMIN_TOKEN": "your-secret", "TMPDIR": str(tmp_path / "tmp")}
    recipe.start_servers()
    yield recipe
    assert not list((tmp_path / "tmp").iterdir()), "the script left its export behind"


@pytest.fixture
def published(guide, postgres):
    """The version of a whole list of ROWS addresses."""
    postgres.generate()
    assert guide.run(PUBLISH).returncode == 0
    assert stats(guide)["keys"] == ROWS
    return stats(guide)["version"]


def get(guide, path):
    status, reply = guide.memberd.send("GET", f"/sets/suppressed/{path}", headers=TOKEN)
    assert status == 200, reply
    return reply.decode()


def stats(guide):
    return json.loads(get(guide, "stats"))


def is_suppressed(guide, address):
    return json.loads(get(guide, f"contains?{urlencode({'key': address})}"))["member"]


def as_a_pipe(guide):
    """The guide's own query and request, joined by gzip in place of the file."""
    script = (guide.folder / "suppress.sh").read_text()
    export, upload = re.search(r"^(psql .*\nSQL\n)\n(curl .*)", script, re.DOTALL | re.MULTILINE).groups()
    export, upload = export.replace('>"$list" ', ""), upload.replace('"$list"', "-")
    return f". ./suppress.env && {{ {export} }} | gzip | {upload}"


def test_the_guide_gives_the_replies_it_shows(guide, postgres):
    postgres.fill(["ann@example.org", "Ann@Example.org", "bob@example.org", "cy@example.org", "none", None])
    guide.check_output(4, guide.text.split("## Scrub a mailing")[0])
    # Neither edit is in the table, as if both were made during the export.
    postgres.query("INSERT INTO suppressions VALUES ('eve@example.org')")
    assert guide.run(PUBLISH).returncode == 0
    answers = [is_suppressed(guide, f"{name}@example.org") for name in ["eve", "dee+news", "ann"]]
    assert answers == [True, True, False]


def test_odd_rows_give_the_right_keys_or_none(guide, postgres):
    exact = ["#tag@a.example", "o'hara+x@a.example", "*a@a.example", "東京@a.example", '"a,\\"b"@a.example']
    respelled = {
        " \tpadded@a.example\r\n": "padded@a.example",
        '"Lee, Ann" <Ann@A.example>': "ann@a.example",
        "b@bücher.example": "b@xn--bcher-kva.example",
    }
    invalid = ["none", "\\N", "\\.", '"open@a.example', "x@a.example\ny@a.example", "c\x01\x02@a.example"]
    domains = ["@b.example", " *@b.example", "@.example", "[at]b.example", "[@]b.example"]
    postgres.fill([*invalid, None, "", " ", *domains, *exact, *respelled])
    guide.env["PGCLIENTENCODING"] = "LATIN1"
    done = guide.run(PUBLISH)
    assert done.returncode == 0, done
    assert json.loads(done.stdout)["invalid"] == len(invalid)
    assert sorted(get(guide, "keys").splitlines()) == sorted([*exact, *respelled.values()])
    assert not is_suppressed(guide, "anyone@b.example")


@pytest.mark.parametrize("death", ["killed", "late error"])
def test_a_query_that_dies_is_published_by_a_pipe_but_not_by_the_script(guide, postgres, published, death):
    killed = death == "killed"
    postgres.generate("PERFORM pg_sleep(60)" if killed else "RAISE 'a bad row'")
    kill = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'"

    def run(command):
        with ThreadPoolExecutor() as pool:
            running = pool.submit(guide.run, command)
            if killed:
                eventually(lambda: postgres.query(kill) == "t")
        assert ("terminating connection" if killed else "a bad row") in running.result().stderr
        return running.result().returncode

    assert run(PUBLISH) != 0
    assert stats(guide)["version"] == published and is_suppressed(guide, f"user{ROWS}@example.org")

    assert run(as_a_pipe(guide)) == 0
    assert ROWS / 2 < stats(guide)["keys"] < ROWS and not is_suppressed(guide, f"user{ROWS}@example.org")


def test_an_export_that_does_not_fit_on_the_disk_is_not_published(guide, published):
    # Writes fail after 200 KiB, which is most of the export.
    done = guide.run(f"trap '' XFSZ; ulimit -f 400; {PUBLISH}")
    assert done.returncode != 0 and "File too large" in done.stderr, done
    assert stats(guide)["version"] == published


def test_cron_is_silent_unless_the_list_is_refused(guide, postgres, published):
    command = re.search(r"```crontab\n(?:\S+ ){5}(.*)\n", guide.text)[1]
    assert "%" not in command, "cron would read it as a line end"
    done = guide.run(command)
    assert done.stdout + done.stderr == "" and published in (guide.folder / "suppress.log").read_text()

    postgres.query("DROP VIEW suppressions")
    postgres.fill(["ann@example.org"])
    assert guide.run(PUBLISH).returncode == 22
    assert "guard_refused" in guide.run(command).stdout
    assert stats(guide)["version"] == published


def test_a_mailing_is_scrubbed_of_the_list_and_of_todays_unsubscribes(guide, published):
    assert guide.memberd.send("PUT", "/sets/suppressed/keys/dee@example.org", headers=TOKEN)[0] == 200
    kept = 'name,email\r\n"Lee,\nAnn",ann@example.org\r\n'
    (guide.folder / "mailing.csv").write_bytes(
        f"{kept}Una,USER7@example.org\r\nDee,dee@example.org\r\n".encode()
    )
    scrub = re.search(r"^memberd scan .*", guide.text, re.MULTILINE)[0]
    assert guide.run(scrub).returncode == 0
    assert (guide.folder / "clean.csv").read_bytes() == kept.encode()
    (guide.folder / "mailing.csv").write_text("name,email\nNobody,\n")
    assert guide.run(scrub).returncode == 2
