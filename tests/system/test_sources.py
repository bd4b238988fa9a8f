"""Sources that need a certificate or a terminal."""

import functools
import http.server
import os
import pty
import ssl
import subprocess
import threading
import time

from harness import BINARY


def test_https_needs_a_trusted_certificate(tmp_path):
    command = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    command += " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "list.txt").write_text("a\n")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as origin:
        origin.socket = context.wrap_socket(origin.socket, server_side=True)
        threading.Thread(target=origin.serve_forever, daemon=True).start()
        check = [BINARY, "check", f"https://127.0.0.1:{origin.server_port}/list.txt", "a"]
        untrusted = subprocess.run(check, env={}, capture_output=True, text=True)
        trusted = subprocess.run(check, env={"SSL_CERT_FILE": tmp_path / "cert.pem"}, capture_output=True)
        origin.shutdown()
    assert untrusted.returncode == 2 and "certificate" in untrusted.stderr
    assert trusted.stdout == b"yes\ta\n"


def test_a_long_load_shows_progress_only_on_a_terminal():
    screen, terminal = pty.openpty()
    loads = [
        subprocess.Popen(
            [BINARY, "check", "-", "a"], stdin=subprocess.PIPE, stderr=stderr, env={"TERM": "xterm"}
        )
        for stderr in [terminal, subprocess.PIPE]
    ]
    time.sleep(3)
    assert [load.communicate(b"a\n")[1] for load in loads] == [None, b""]
    os.set_blocking(screen, False)
    assert b"reading" in os.read(screen, 65536)
