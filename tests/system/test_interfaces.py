"""What other programs make of memberd: Schemathesis, promtool, and the Python filter reader."""

import ipaddress
import json
import random
import re
import runpy
import subprocess
import sys

import pytest
from harness import BINARY, ROOT, keys

READER = ROOT / "deploy/read_filter.py"


@pytest.mark.parametrize("mode", ["positive", "negative"])
def test_schemathesis_finds_nothing(processes, tmp_path, mode):
    server = processes.memberd(ROOT / "deploy/blocked.txt", "--store", tmp_path / "store")
    # Asking for a generation that does not exist is a 503 by contract.
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"query.min_generation" = 1\n')
    server.post("/sets/retired/rebuild", "a\n")
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    checks += ",response_headers_conformance,response_schema_conformance"
    command = ["schemathesis", "run", ROOT / "openapi.yaml", "--url", server.url, "--checks", checks]
    command += [
        "--header",
        "Authorization: Bearer admin",
        "--mode",
        mode,
        "--seed",
        "1",
        "--max-examples",
        "50",
    ]
    command += [
        "--phases",
        "examples,coverage,fuzzing",
        "--suppress-health-check",
        "filter_too_much,too_slow",
    ]
    # Deleting comes last, so that the other routes have sets to answer from.
    for selection in ["--exclude-method", "--include-method"]:
        subprocess.run([*command, selection, "DELETE"], cwd=tmp_path, check=True)


def test_prometheus_reads_the_metrics_that_the_alerts_use(processes, tmp_path):
    flags = ["--track-sources", "--store", tmp_path / "store", "--audit-log", tmp_path / "audit"]
    server = processes.memberd(ROOT / "deploy/blocked.txt", *flags)
    text = server.send("GET", "/metrics")[1].decode()
    timed = "".join(line + ("\n" if line.startswith("#") else " 1700000000\n") for line in text.splitlines())
    (tmp_path / "metrics").write_text(timed)
    subprocess.run(
        ["promtool", "tsdb", "create-blocks-from", "openmetrics", "metrics"], cwd=tmp_path, check=True
    )
    served = set(re.findall(r"^\w+", text, re.MULTILINE))
    for file in ["deploy/alerts.yaml", "docs/operations/monitoring.md"]:
        named = set(re.findall(r"memberd_\w+", (ROOT / file).read_text()))
        assert named and all(name in served or f"{name}_count" in served for name in named), named - served


def test_the_metrics_come_in_the_format_that_is_asked_for(start_server, tmp_path):
    server = start_server(ROOT / "deploy/blocked.txt", "--store", tmp_path / "store")
    command = re.search(
        r"^curl .* promtool check metrics$", (ROOT / "docs/operations/monitoring.md").read_text(), re.M
    )[0]
    subprocess.run(["bash", "-o", "pipefail", "-c", command.replace("8080", str(server.port))], check=True)

    series = []
    for accept, media_type in [
        ("*/*", "application/openmetrics-text"),
        (
            "application/openmetrics-text;version=1.0.0,text/plain;version=0.0.4;q=0.5,*/*;q=0.1",
            "application/openmetrics-text",
        ),
        ("text/plain;version=0.0.4;q=1,*/*;q=0.1", "text/plain"),
        ("application/openmetrics-text;q=0.2, text/plain;q=0.3", "text/plain"),
    ]:
        _, headers, body = server.exchange("GET", "/metrics", headers={"Accept": accept})
        assert headers["content-type"].startswith(f"{media_type};"), accept
        assert body.endswith(b"# EOF\n") == (media_type != "text/plain")
        series.append(re.findall(rb"^\w\S+", body, re.MULTILINE))
    assert len(series[0]) > 50 and series == [series[0]] * 4


SPELLINGS = {
    "text": "Key {}",
    "nfc": "cafe\u0301{}",
    "nocase": "STRAẞE-É{}",
    "hex": "0x{:040X}",
    "uuid": "123E4567-E89B-12D3-A456-{:012X}",
    "domain": "Host{}.Example.",
    "ip": "::ffff:c000:{:x}",
    "int": "-0{}.0",
    "email": "Ann <mailto:STRAẞEİΣ%2B{}@A.Example.>",
    "url": "HTTP://u@0xC0.513:80\\a/./b%2F..//%2541 é?{}#top",
}


@pytest.mark.parametrize("key_type", SPELLINGS)
def test_origin_edge_check_and_python_agree(processes, tmp_path, key_type):
    probes = [SPELLINGS[key_type].format(number) + "\n" for number in range(20_000)] + ["\n"]
    check_filters(processes, tmp_path, key_type, probes[:2000], probes)


def test_they_agree_on_subdomains(processes, tmp_path):
    entries = [
        [".h{}.example\n", "*.a.h{}.example\n", "b.a.h{}.example\n"][n % 3].format(n) for n in range(2000)
    ]
    probes = [f"b.a.h{n}.example\n" for n in range(15_000)] + [f"a.h{n}.example\n" for n in range(15_000)]
    check_filters(processes, tmp_path, "domain", entries, probes)


def test_they_agree_on_the_domains_of_addresses(processes, tmp_path):
    forms = ["@.h{}.example\n", "@*.h{}.example\n", "@a.h{}.example\n", "ann@a.h{}.example\n"]
    entries = [forms[n % 4].format(n) for n in range(2000)]
    probes = [f"ann@a.h{n}.example\n" for n in range(15_000)] + [f"bob@h{n}.example\n" for n in range(15_000)]
    check_filters(processes, tmp_path, "email", entries, probes)


def test_they_agree_on_urls(processes, tmp_path):
    hosts, paths = [".h{}.example", "*.h{}.example", "a.h{}.example"], ["/", "/x/", "/x/y/p", "/x/y/p?q"]
    entries = [hosts[n % 3].format(n) + paths[n % 4] + "\n" for n in range(2000)]
    probes = [f"https://a.h{n}.example/x/y/p?q\n" for n in range(15_000)]
    probes += [f"h{n}.example{paths[n % 4]}\n" for n in range(15_000)]
    check_filters(processes, tmp_path, "url", entries, probes)


def test_they_agree_on_networks(processes, tmp_path):
    rng = random.Random(1)
    addresses = [ipaddress.ip_address(rng.randbytes([4, 16][n % 2])) for n in range(30_000)]
    networks = [
        ipaddress.ip_network((a, a.max_prefixlen - rng.randrange(9)), False) for a in addresses[:2000]
    ]
    check_filters(processes, tmp_path, "ip", [f"{n}\n" for n in networks], [f"{a}\n" for a in addresses])


def check_filters(processes, tmp_path, key_type, entries, probes):
    """The first 2,000 probes are members."""
    origin = processes.memberd("--key-type", key_type, "--delta", "0.02")
    origin.post("/rebuild", "".join(entries))
    edge = processes.memberd(f"{origin.url}/filter")
    (tmp_path / "filter").write_bytes(origin.send("GET", "/filter")[1])

    answers = origin.post("/bloom", "".join(probes))["maybe"]
    assert all(answers[:2000]) and sum(answers[2000:]) > 100
    assert edge.post("/bloom", "".join(probes))["maybe"] == answers
    for program in [[BINARY, "check"], [sys.executable, READER]]:
        out = subprocess.check_output(
            [*program, tmp_path / "filter"], input="".join(probes), encoding="utf-8"
        )
        assert [line.startswith("maybe\t") for line in out.splitlines()] == answers


def test_the_python_reader_checks_a_filter_of_several_blocks(processes):
    origin = processes.memberd("--delta", "1e-12")
    origin.post("/rebuild", keys(range(200_000)))
    file, reader = origin.send("GET", "/filter")[1], runpy.run_path(str(READER))["Filter"]
    assert len(file) > 2**20 and "key199999" in reader(file) and "key200000" not in reader(file)
    with pytest.raises(ValueError, match="checksum"):
        reader(file[:-1] + bytes([file[-1] ^ 1]))


def test_the_python_reader_makes_urls_canonical_as_memberd_does():
    rng = random.Random(1)
    starts = ["http://", "HTTPS:\\\\", "//u:p@", "ftp://a@b@"]
    hosts = ["A..example.", "%61.example:80", "0x7f.1", "010.0.0.256", "[::FFFF:1.2.3.4]", "[0::1]:8"]
    hosts += ["1.0x"]
    pieces = ["..", "%2e", "%2F", "%25", "%3F", "%5c", "41", *"/\\.?#%aé\t "]
    urls = [
        rng.choice(starts) + rng.choice(hosts) + "/" + "".join(rng.choices(pieces, k=rng.randrange(9)))
        for _ in range(20_000)
    ]
    command = [BINARY, "export", "-", "--key-type", "url", "--format", "json"]
    exported = subprocess.check_output(command, input=json.dumps(urls).encode())
    assert set(exported.splitlines()) == set(map(runpy.run_path(str(READER))["url_bytes"], urls))


def test_the_documented_vectors_are_true():
    bloom = runpy.run_path(str(READER))["Filter"]((ROOT / "tests/golden/v1/words.filter").read_bytes())
    manual = (ROOT / "docs/reference/formats.md").read_text()
    vectors = re.findall(r"^\| `(.+)` \| ([\d, ]+) \| (maybe|no) \|$", manual, re.MULTILINE)
    assert len(vectors) >= 3 and f"{bloom.seed:016x}" in manual
    for key, positions, answer in vectors:
        assert (", ".join(map(str, bloom.positions(key))), key in bloom) == (positions, answer == "maybe")
