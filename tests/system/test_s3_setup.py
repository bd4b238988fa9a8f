"""The AWS_* variables, as secret files and private endpoints leave them."""

import hashlib
import hmac
import re
import ssl
import subprocess

import pytest
from harness import BINARY
from relay import STORE, Relay, ask_mock

SETTINGS = {
    "AWS_ACCESS_KEY_ID": "dummy-id",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_SESSION_TOKEN": "dummy-token",
    "AWS_REGION": "eu-west-1",
}


def refusal(*args, env):
    """The message of a start that must end with exit status 2."""
    command = [BINARY, "serve", "--listen", "127.0.0.1:0", *args]
    ran = subprocess.run(command, env=env, capture_output=True, text=True, timeout=60)
    assert ran.returncode == 2 and "panicked" not in ran.stderr, ran.stderr
    return ran.stderr


def authorization(request):
    """The header that `SETTINGS` give a request with no query. The mock checks no signatures."""
    signed = re.search("SignedHeaders=([^,]+)", request.headers["Authorization"])[1]
    headers = "".join(f"{name}:{request.headers[name]}\n" for name in signed.split(";"))
    canonical = [request.method, request.target, "", headers, signed, request.headers["X-Amz-Content-SHA256"]]
    digest = hashlib.sha256("\n".join(canonical).encode()).hexdigest()
    time = request.headers["X-Amz-Date"]
    scope = f"{time[:8]}/{SETTINGS['AWS_REGION']}/s3/aws4_request"
    signature = f"AWS4{SETTINGS['AWS_SECRET_ACCESS_KEY']}".encode()
    for part in [*scope.split("/"), f"AWS4-HMAC-SHA256\n{time}\n{scope}\n{digest}"]:
        signature = hmac.digest(signature, part.encode(), "sha256")
    credential = f"{SETTINGS['AWS_ACCESS_KEY_ID']}/{scope}"
    return f"AWS4-HMAC-SHA256 Credential={credential}, SignedHeaders={signed}, Signature={signature.hex()}"


@pytest.mark.parametrize(("name", "end"), [*((name, "\n") for name in SETTINGS), ("AWS_ENDPOINT", " ")])
def test_white_space_after_a_value_is_trimmed(processes, relay, name, end):
    env = relay.env | SETTINGS
    env[name] += end
    assert processes.memberd(*STORE, env=env).post("/rebuild", "a\n")["generation"] == 1
    [write] = [request for request in relay.requests if request.is_log_write]
    assert write.headers["X-Amz-Security-Token"] == SETTINGS["AWS_SESSION_TOKEN"]
    assert write.headers["Authorization"] == authorization(write)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("AWS_ACCESS_KEY_ID", "dummy-id\ndummy-rest"),
        ("AWS_SESSION_TOKEN", "dummy-token\ndummy-rest"),
        ("AWS_REGION", "eu west-1"),
        ("AWS_ENDPOINT", "127.0.0.1:{port}"),
        ("AWS_ENDPOINT", "http://127.0.0.1:{port}/a b"),
    ],
)
def test_a_malformed_value_is_refused_by_name(relay, name, value):
    message = refusal(*STORE, env=relay.env | SETTINGS | {name: value.format(port=relay.server_port)})
    assert name in message and "dummy" not in message


@pytest.fixture
def tls_relay(s3, tmp_path):
    """A relay whose self-signed certificate is cert.pem in `tmp_path`."""
    command = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    command += " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    with Relay(s3, context) as server:
        yield server


def test_a_store_trusts_the_ca_bundle(processes, tls_relay, tmp_path):
    refusal(*STORE, env=tls_relay.env)
    assert not tls_relay.requests
    server = processes.memberd(*STORE, env=tls_relay.env | {"AWS_CA_BUNDLE": tmp_path / "cert.pem"})
    assert server.post("/rebuild", "a\n")["durable"]


def test_a_source_trusts_the_ca_bundle(processes, s3, tls_relay, tmp_path):
    ask_mock(s3, "PUT", "list.txt", "a\n")
    source = "s3://memberd/list.txt"
    refusal(source, env=tls_relay.env)
    assert not tls_relay.requests
    server = processes.memberd(source, env=tls_relay.env | {"AWS_CA_BUNDLE": tmp_path / "cert.pem"})
    assert server.get("/contains/a")["member"]


@pytest.mark.parametrize("file", ["missing.pem", "text.pem"])
def test_an_unusable_ca_bundle_is_refused_by_name(tls_relay, tmp_path, file):
    (tmp_path / "text.pem").write_text("not a certificate\n")
    assert "AWS_CA_BUNDLE" in refusal(*STORE, env=tls_relay.env | {"AWS_CA_BUNDLE": tmp_path / file})
