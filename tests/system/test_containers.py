"""Files from other programs' writers, by every way in."""

import datetime
import functools
import http.server
import io
import lzma
import re
import shutil
import subprocess
import threading
import zipfile
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import BINARY, eventually, s3_environment
from relay import ask_mock


def parquet(keys):
    out = io.BytesIO()
    pq.write_table(pa.table({"n": range(len(keys)), "key": keys}), out)
    return out.getvalue()


def write_xlsx(folder):
    book = openpyxl.Workbook()
    for row in [["Export"], [], ["when", "key"], [datetime.date(2024, 1, 2), "a"], [None, 7]]:
        book.active.append(row)
    book.active["B5"].number_format = "000"
    book.create_sheet("Empty")
    book.save(folder / "list")


def write_archive(kind, folder):
    (folder / "in").mkdir()
    (folder / "in/list.csv").write_text("n,key\n1,a\n2,007\n")
    shutil.move(shutil.make_archive(folder / "list", kind, folder / "in"), folder / "list")


WRITERS = {
    "xlsx": write_xlsx,
    "parquet": lambda folder: (folder / "list").write_bytes(parquet(["a", None, "007"])),
    **{kind: functools.partial(write_archive, kind) for kind in ["zip", "xztar", "bztar"]},
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_container_loads_from_a_file_a_url_s3_and_an_upload(processes, s3, tmp_path, kind):
    WRITERS[kind](tmp_path)
    content = (tmp_path / "list").read_bytes()
    ask_mock(s3, "PUT", "list", content)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as web:
        threading.Thread(target=web.serve_forever, daemon=True).start()
        sources = [tmp_path / "list", f"http://127.0.0.1:{web.server_port}/list", "s3://memberd/list"]
        options = ["--column", "key", "--strict"]
        servers = [processes.memberd(source, *options, env=s3_environment(s3.port)) for source in sources]
        web.shutdown()
    for temporary in [tmp_path, tmp_path / "missing"]:
        servers.append(processes.memberd(env={"TMPDIR": temporary}))
        servers[-1].post("/rebuild?column=key", content)
    for server in servers:
        assert sorted(server.send("GET", "/keys")[1].split()) == [b"007", b"a"]


def test_an_s3_prefix_is_read_only_while_its_marker_is_there(processes, s3):
    for name, content in [("part-0", parquet(["a"])), ("d=1/part-1", parquet(["b"])), ("_SUCCESS", b"")]:
        ask_mock(s3, "PUT", f"out/{name}", content)
    ask_mock(s3, "PUT", "outside", b"x")
    options = ["--column", "key", "--watch", "100ms"]
    server = processes.memberd("s3://memberd/out/", *options, env=s3_environment(s3.port))
    assert server.get("/stats")["keys"] == 2

    s3.send("DELETE", "/memberd/out/_SUCCESS", None, {"Authorization": "AWS dummy:dummy"})
    ask_mock(s3, "PUT", "out/part-0", parquet(["c"]))
    eventually(lambda: "_SUCCESS" in str(server.get("/stats")["sources"][0]["error"]))
    assert server.get("/contains/a")["member"]
    ask_mock(s3, "PUT", "out/_SUCCESS", b"")
    eventually(lambda: server.get("/contains/c")["member"])


def test_a_prefix_with_no_object_is_an_error(s3):
    command = [BINARY, "export", "s3://memberd/typo/"]
    ran = subprocess.run(command, env=s3_environment(s3.port), capture_output=True, text=True, check=False)
    assert ran.returncode == 2 and "no object has that prefix" in ran.stderr


def xz_with_a_large_dictionary():
    filters = [{"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": 128 << 20}]
    return lzma.compress(b"key\na\n", filters=filters)


def zip_of(files):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return out.getvalue()


def xlsx_with_many_strings():
    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in [["key"], ["a"]]:
        book.active.append(row)
    book.save(out)
    with zipfile.ZipFile(out) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    unused = b"<si><t>%s</t></si>" % (b"x" * 1000) * 100_000
    parts["xl/sharedStrings.xml"] = parts.get("xl/sharedStrings.xml", b"<sst></sst>").replace(
        b"</sst>", unused + b"</sst>"
    )
    return zip_of(parts)


def parquet_with_a_large_page():
    out, rows = io.BytesIO(), 10_000
    options = {"use_dictionary": False, "data_page_size": 1 << 30, "write_batch_size": rows}
    pq.write_table(pa.table({"key": ["a" * 10_000] * rows}), out, **options)
    return out.getvalue()


def zip_too_large_to_hold():
    return zip_of({"list.csv": "key\na\n", ".padding": bytes(100 << 20)})


@pytest.mark.parametrize(
    "write",
    [xz_with_a_large_dictionary, xlsx_with_many_strings, parquet_with_a_large_page, zip_too_large_to_hold],
)
def test_a_container_is_read_within_max_memory(processes, tmp_path, write):
    content = write()
    (tmp_path / "list").write_bytes(b"key\nold\n")
    # With no temporary directory, a zip archive is held in memory.
    env = {"TMPDIR": tmp_path / ("missing" if write is zip_too_large_to_hold else "")}
    small = processes.memberd(tmp_path / "list", "--column", "key", "--max-memory", "96MiB", env=env)
    assert "--max-memory" in small.post("/rebuild?column=key", content, 507)["detail"]
    assert small.get("/contains/old")["member"]
    peak = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{small.process.pid}/status").read_text())
    assert int(peak[1]) < 96 << 10

    large = processes.memberd("--max-memory", "1GiB", env=env)
    assert large.post("/rebuild?column=key", content)["keys"] == 1


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("use_dictionary", [False, True])
def test_a_parquet_page_that_fails_its_checksum_is_refused(processes, version, use_dictionary):
    out = io.BytesIO()
    options = {"compression": "none", "write_statistics": False, "write_page_checksum": True}
    table = pa.table({"key": ["first", "revoked", "last"]})
    pq.write_table(table, out, data_page_version=version, use_dictionary=use_dictionary, **options)
    server = processes.memberd()
    assert server.post("/rebuild", out.getvalue())["keys"] == 3
    detail = server.post("/rebuild", out.getvalue().replace(b"revoked", b"revokee"), 400)["detail"]
    assert "damaged" in detail and "checksum" in detail
    assert server.get("/contains/revoked")["member"]


@pytest.mark.parametrize(
    ("cells", "values", "coded"),
    [
        (["spam", "", None], ["spam", "", None], None),
        ([7, -1, None], ["7", "-1", None], None),
        ([b"spam", b"\xff", None], ["spam", None, None], [None, "/w==", None]),
    ],
)
def test_a_parquet_column_gives_values(processes, cells, values, coded):
    out = io.BytesIO()
    pq.write_table(pa.table({"kind": cells, "key": ["a", "b", "c"]}), out)
    server = processes.memberd()
    server.post("/rebuild?column=key&value=kind", out.getvalue())
    reply = server.post("/contains?values=true", '["a","b","c"]')
    assert (reply["members"], reply["values"], reply.get("values_base64")) == ([True] * 3, values, coded)
