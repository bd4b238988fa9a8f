"""TLS on both ports: kinds of certificate, their renewal, and clients that are slow or mistaken."""

import http.client
import json
import re
import shutil
import socket
import ssl
import subprocess
import time

import pytest
from harness import BINARY, ROOT, connect_with_buffer, eventually, keys

LIST = ROOT / "deploy/blocked.txt"
FAILING = "memberd_certificate_failing"
WARNING = "the certificate stays as it was"


@pytest.fixture
def certificate(make_certificate):
    return make_certificate()


@pytest.fixture
def server(start_server, certificate):
    return start_server(LIST, certificate=certificate)


def run(*command, **options):
    return subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, timeout=60, **options
    )


def ask_redis(connection, line):
    connection.sendall(line + b"\r\n")
    return connection.recv(1000)


def assert_both_ports_answer(server):
    assert server.get("/contains/spam.example")["member"]
    with server.connect(server.redis_port) as connection:
        assert ask_redis(connection, b"SISMEMBER default spam.example") == b":1\r\n"


def read_to_end(connection):
    return b"".join(iter(lambda: connection.recv(65536), b""))


def client_hello():
    outgoing = ssl.MemoryBIO()
    client = ssl.create_default_context().wrap_bio(ssl.MemoryBIO(), outgoing, server_hostname="localhost")
    with pytest.raises(ssl.SSLWantReadError):
        client.do_handshake()
    return outgoing.read()


@pytest.mark.parametrize(
    "algorithm",
    ["rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-256", "ec -pkeyopt ec_paramgen_curve:P-384", "ed25519"],
    ids=["rsa", "p256", "p384", "ed25519"],
)
def test_each_kind_of_key_serves_both_ports_in_both_versions(start_server, make_certificate, algorithm):
    server = start_server(LIST, certificate=make_certificate(algorithm))
    assert_both_ports_answer(server)
    for version in [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3]:
        context = ssl.create_default_context(cafile=server.trusted)
        context.minimum_version = context.maximum_version = version
        for port, request, reply in [
            (server.port, b"GET /healthz HTTP/1.0\r\n\r\n", b" 200 OK\r\n"),
            (server.redis_port, b"PING\r\nQUIT\r\n", b"+PONG\r\n"),
        ]:
            plain = socket.create_connection(("127.0.0.1", port), timeout=60)
            with context.wrap_socket(plain, server_hostname="localhost") as connection:
                connection.sendall(request)
                assert reply in read_to_end(connection)
    assert run(BINARY, "probe", "--listen", f"127.0.0.1:{server.port}").returncode == 0


@pytest.mark.parametrize("order", [1, -1], ids=["key last", "key first"])
def test_one_file_may_hold_the_certificate_and_its_key(start_server, certificate, tmp_path, order):
    both = tmp_path / "both.pem"
    both.write_text("".join(file.read_text() for file in certificate[::order]))
    server = start_server(LIST, "--tls-cert", both, "--tls-key", both, trusted=certificate.chain_file)
    assert_both_ports_answer(server)


def test_a_client_that_trusts_only_the_root_is_sent_the_chain(start_server, make_certificate):
    root = make_certificate()
    intermediate = make_certificate(issuer=root)
    own = make_certificate(issuer=intermediate)
    own.chain_file.write_text(own.chain_file.read_text() + intermediate.chain_file.read_text())
    assert_both_ports_answer(start_server(LIST, certificate=own, trusted=root.chain_file))


def test_alpn_chooses_the_version_of_http(server):
    for offered, chosen in [(["http/1.1", "h2"], "h2"), (["http/1.1"], "http/1.1"), ([], None)]:
        with server.connect(server.port, offered) as connection:
            assert connection.selected_alpn_protocol() == chosen
    for flag, version in [("--http2", "2"), ("--http1.1", "1.1"), ("--no-alpn", "1.1")]:
        url = f"{server.url}/contains/spam.example"
        result = run("curl", flag, "--cacert", server.trusted, "-w", "\n%{http_version}", url)
        assert json.loads(result.stdout.splitlines()[0])["member"]
        assert result.stdout.splitlines()[-1] == version


def test_the_manuals_example_runs(start_server, tmp_path):
    script = re.search(r"```sh\n(.*?)```", (ROOT / "docs/operations/tls.md").read_text(), re.DOTALL)[1]
    before, args, after = re.split(r"^memberd serve (.+) --redis-listen \S+ &\n", script, flags=re.MULTILINE)
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    run("sh", "-ec", before, cwd=tmp_path, check=True)
    server = start_server(*args.split(), trusted=tmp_path / "cert.pem", cwd=tmp_path)
    after = after.replace(":8080", f":{server.port}").replace(
        "redis-cli", f"redis-cli -p {server.redis_port}"
    )
    output = run("sh", "-ec", after, cwd=tmp_path, check=True).stdout
    assert re.fullmatch(r'\{"key":"spam.example","member":true,.*\}\n?1\n', output)
    origin = f"https://localhost:{server.port}/filter"
    edge = start_server(origin, env={"SSL_CERT_FILE": str(tmp_path / "cert.pem")})
    assert edge.is_ready()


def serves(server, certificate):
    """Whether new connections to both ports get this certificate. If they get an untrusted one, it raises."""
    expected = ssl.PEM_cert_to_DER_cert(certificate.chain_file.read_text())
    with server.connect(server.port) as first, server.connect(server.redis_port) as second:
        return first.getpeercert(binary_form=True) == second.getpeercert(binary_form=True) == expected


@pytest.fixture
def root(make_certificate):
    return make_certificate()


def overwrite(certificate, new):
    for source, target in zip(new, certificate, strict=True):
        shutil.copy(source, target)


def test_a_rewritten_certificate_is_picked_up(start_server, make_certificate, root):
    live = make_certificate(issuer=root)
    server = start_server(LIST, certificate=live, trusted=root.chain_file)
    with server.connect(server.redis_port) as earlier:
        for algorithm in ["rsa:2048", "ed25519"]:
            renewed = make_certificate(algorithm, issuer=root)
            assert not serves(server, renewed)
            overwrite(live, renewed)
            eventually(lambda renewed=renewed: serves(server, renewed))
            assert_both_ports_answer(server)
        assert ask_redis(earlier, b"PING") == b"+PONG\r\n"


def test_a_swapped_link_is_followed(start_server, make_certificate, root, tmp_path):
    """Kubernetes renews a mounted secret in this way."""
    old, renewed = [make_certificate(issuer=root) for _ in range(2)]
    link = tmp_path / "live"
    link.symlink_to(old.chain_file.parent)
    flags = ["--tls-cert", link / "cert.pem", "--tls-key", link / "key.pem"]
    server = start_server(LIST, *flags, trusted=root.chain_file)
    assert serves(server, old)
    (tmp_path / "next").symlink_to(renewed.chain_file.parent)
    (tmp_path / "next").replace(link)
    eventually(lambda: serves(server, renewed))
    assert_both_ports_answer(server)


def cut_short(file):
    file.write_bytes(file.read_bytes()[:150])


def add_passphrase(file):
    file.write_text(run("openssl", "pkey", "-in", file, "-aes128", "-passout", "pass:secret").stdout)


# Each is a way to spoil a certificate, given another, with what memberd must then say.
FAULTS = {
    "cut certificate": (lambda own, _: cut_short(own.chain_file), "cert.pem holds no whole certificate"),
    "missing key": (lambda own, _: own.key_file.unlink(), "key.pem cannot be read"),
    "mismatched": (lambda own, other: shutil.copy(other.chain_file, own.chain_file), "is not that of"),
    "cut key": (lambda own, _: cut_short(own.key_file), "key.pem holds no usable private key"),
    "missing certificate": (lambda own, _: own.chain_file.unlink(), "cert.pem cannot be read"),
    "empty certificate": (
        lambda own, _: own.chain_file.write_text(""),
        "cert.pem holds no whole certificate",
    ),
    "passphrase": (lambda own, _: add_passphrase(own.key_file), "with no passphrase"),
}


@pytest.mark.parametrize("fault", ["cut certificate", "missing key", "mismatched"])
def test_a_bad_renewal_leaves_the_old_certificate_in_use(start_server, make_certificate, root, fault):
    spoil, message = FAULTS[fault]
    live, old, renewed = [make_certificate(issuer=root) for _ in range(3)]
    overwrite(live, old)
    server = start_server(LIST, certificate=live, trusted=root.chain_file)
    assert server.metric(FAILING) == 0

    spoil(live, renewed)
    eventually(lambda: server.metric(FAILING) == 1)
    assert re.search(f"WARN.*{WARNING}.*{message}", server.log_file.read_text())
    assert serves(server, old)
    assert_both_ports_answer(server)
    assert server.is_ready()

    overwrite(live, renewed)
    eventually(lambda: server.metric(FAILING) == 0 and serves(server, renewed))


@pytest.mark.parametrize("flags", [[], ["--check-config"]], ids=["start", "check"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_certificate_is_an_error_at_the_start(certificate, make_certificate, fault, flags):
    spoil, message = FAULTS[fault]
    secret = certificate.key_file.read_text().splitlines()[1]
    spoil(certificate, make_certificate())
    result = run(BINARY, "serve", LIST, "--listen", "127.0.0.1:0", *certificate.flags(), *flags)
    assert result.returncode == 2
    assert message in result.stderr
    assert secret not in result.stdout + result.stderr


def test_the_check_takes_a_pair_and_not_half_of_one(certificate):
    check = [BINARY, "serve", LIST, "--check-config"]
    assert run(*check, *certificate.flags()).returncode == 0
    for given, missing in [(certificate.flags()[:2], "--tls-key"), (certificate.flags()[2:], "--tls-cert")]:
        result = run(*check, *given)
        assert result.returncode == 2
        assert missing in result.stderr


def test_the_probe_needs_only_the_address(start_server, certificate):
    flags = ["--shutdown-delay", "2m", "--shutdown-timeout", "3m"]
    server = start_server(LIST, *flags, certificate=certificate, env={"MEMBERD_READ_TOKEN": "reader"})
    probe = [BINARY, "probe", "--listen", f"127.0.0.1:{server.port}"]
    eventually(lambda: run(*probe, env={}).returncode == 0)
    server.process.terminate()
    eventually(lambda: not server.is_ready())
    result = run(*probe, env={})
    assert result.returncode == 1
    assert "TLS" not in result.stderr


def test_clear_text_to_a_tls_port_is_told_so(server):
    result = run("curl", "-w", "\n%{http_code}", "-X", "PUT", f"http://127.0.0.1:{server.port}/keys/a")
    assert json.loads(result.stdout.splitlines()[0])["detail"] == "this port speaks TLS: use https://"
    assert result.stdout.endswith("\n400")
    result = run("redis-cli", "-p", server.redis_port, "SADD", "default", "a")
    assert result.stdout.strip() == "ERR this port speaks TLS: use rediss://, or redis-cli --tls"
    assert not server.get("/contains/a")["member"]


def test_tls_to_the_clear_redis_port_is_told_so(start_server):
    server = start_server(LIST)
    with server.connect(server.redis_port) as connection:
        connection.sendall(client_hello())
        assert re.fullmatch(rb"-ERR this port does not speak TLS: .*--tls-cert\r\n", read_to_end(connection))
    assert_both_ports_answer(server)


def test_a_stalled_handshake_is_cut(start_server, certificate):
    server = start_server(LIST, "--header-timeout", "2s", certificate=certificate)
    hello = client_hello()
    stalled = []
    for port in [server.port, server.redis_port]:
        for length in [0, 1, len(hello) // 2, len(hello)]:
            # Shorter than the other timeouts, none of which must be the one that cuts it.
            stalled.append(socket.create_connection(("127.0.0.1", port), timeout=25))
            stalled[-1].sendall(hello[:length])
    assert_both_ports_answer(server)
    for connection in stalled:
        with connection:
            read_to_end(connection)
    eventually(lambda: server.metric("memberd_connections_cut_total") >= len(stalled))


def connect_with_a_small_buffer(server, port):
    plain = connect_with_buffer(port, 32 << 10)
    return ssl.create_default_context(cafile=server.trusted).wrap_socket(plain, server_hostname="localhost")


def read_slowly(source, limit=float("inf")):
    data = bytearray()
    while len(data) < limit and (piece := source.read(min(64 << 10, limit - len(data)))):
        data += piece
        time.sleep(0.005)
    return bytes(data)


@pytest.mark.parametrize("after", ["keep-alive", "close"])
def test_a_large_http_reply_to_a_slow_reader_arrives_whole(server, after):
    """It is more than the kernel buffers, so its end waits in the TLS layer for a flush."""
    members = keys(f"{number:0800}" for number in range(10_000))
    server.post("/rebuild", members)
    connection = http.client.HTTPConnection("localhost")
    with connect_with_a_small_buffer(server, server.port) as connection.sock:
        connection.request("GET", "/keys", headers={"Connection": after})
        assert sorted(read_slowly(connection.getresponse()).decode().split()) == members.split()


@pytest.mark.parametrize("after", [b"", b"QUIT\r\n"], ids=["keep-alive", "close"])
def test_a_large_redis_reply_to_a_slow_reader_arrives_whole(server, after):
    text = keys(range(800_000)).encode()
    bulk = b"$%d\r\n%s\r\n" % (len(text), text)
    with connect_with_a_small_buffer(server, server.redis_port) as connection:
        connection.sendall(b"*2\r\n$4\r\nECHO\r\n" + bulk + after)
        assert read_slowly(connection.makefile("rb"), len(bulk)) == bulk


def test_a_local_write_needs_no_token_unless_a_foreign_page_sends_it(server):
    assert server.send("PUT", "/keys/plain")[0] == 200
    assert server.send("PUT", "/keys/own", headers={"Origin": server.url})[0] == 200
    for origin in ["https://evil.example", "null", f"http://127.0.0.1:{server.port}", "https://127.0.0.1"]:
        status, reply = server.send("PUT", "/keys/foreign", headers={"Origin": origin})
        assert (status, json.loads(reply)["code"]) == (403, "writes_disabled"), origin
    with server.connect(server.redis_port) as connection:
        assert ask_redis(connection, b"SADD default redis") == b":1\r\n"
    found = server.post("/contains", '["plain","own","redis","foreign"]')["members"]
    assert found == [True, True, True, False]
