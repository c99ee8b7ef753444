import ssl
import subprocess
import sys
from pathlib import Path

import pytest
from harness import Client, cli, free_port, pairs


def test_auth_and_hello(start):
    client = start("--requirepass", "secret").client()
    assert client("GET", "a") == "NOAUTH Authentication required."
    assert client("HELLO", 3).startswith("NOAUTH")
    for attempt in [("secre",), ("secret\0",), ("secrets",), ("",), ("other", "secret")]:
        assert client("AUTH", *attempt).startswith("WRONGPASS")
    assert pairs(client("HELLO", 3, "AUTH", "default", "secret"))[b"proto"] == 3
    assert client.pipeline([("RESET",), ("PING",)]) == ["RESET", "NOAUTH Authentication required."]
    assert client.pipeline([("AUTH", "secret"), ("MSET", *range(20)), ("SET", "a", "x" * 99999)]) == ["OK"] * 3


def test_the_password_comes_from_the_environment(start, make_server, tmp_path):
    (tmp_path / "password").write_bytes(b"secret\r\n")
    for env in ({"FIRN_PASSWORD": "secret"}, {"FIRN_PASSWORD_FILE": str(tmp_path / "password")}):
        assert start(env=env).client()("AUTH", "secret") == "OK"
    assert "FIRN_PASSWORD_FILE" in make_server(env={"FIRN_PASSWORD_FILE": str(tmp_path / "none")}).refusal()


def test_the_password_shows_nowhere(start):
    server = start("--requirepass", "secret", "--slowlog-log-slower-than", 0, "--loglevel", "debug")
    monitor, client = server.client(), server.client()
    monitor.pipeline([("AUTH", "secret"), ("MONITOR",)])
    client.pipeline([("AUTH", "secret"), ("HELLO", 2, "AUTH", "default", "secret"),
                     ("CONFIG", "SET", "timeout", 0, "requirepass", "secret"),
                     ("CONFIG", "SET", "requirepas", "secret"), ("ECHO", "done")])
    shown = [monitor.read() for _ in range(3)] + client("SLOWLOG", "GET", -1)
    assert "done" in shown[2] and "(redacted)" in str(shown)
    assert "secret" not in str(shown) + server.log + Path(f"/proc/{server.process.pid}/cmdline").read_text()


def test_before_auth_requests_are_small_and_replies_do_not_pile_up(start):
    server = start("--requirepass", "secret")
    for request, words in [(b"*11\r\n", "multibulk"), (b"*1\r\n$16385\r\n", "bulk")]:
        client = server.client()
        client.write(request)
        assert client.read() == f"ERR Protocol error: unauthenticated {words} length"
    with pytest.raises(ConnectionError):
        flood = server.client()
        for _ in range(2000):
            flood.write(b"PING\r\n" * 10000)


def test_removing_the_password_lifts_those_limits(start):
    server = start("--requirepass", "secret")
    early = server.client()
    early("PING")
    server.client().pipeline([("AUTH", "secret"), ("CONFIG", "SET", "requirepass", "")])
    assert early("SET", "a", "x" * 3000000) == "OK"


@pytest.mark.parametrize("head", [b"POST / HTTP/1.1\r\nHost: a", b"GET / HTTP/1.1\r\nHost: a", b"PUT / HTTP/1.0"])
def test_an_http_request_runs_nothing(server, client, head):
    browser = server.client()
    browser.write(head + b"\r\n\r\nSET planted 1\r\n")
    assert browser.is_closed() and client("DBSIZE") == 0


INSIDE_NAMESPACE = """
import socket, subprocess, sys
from harness import Server
subprocess.run("ip link set lo up && ip address add 192.0.2.1/32 dev lo", shell=True, check=True)
server = Server(sys.argv[1], "--bind", "127.0.0.1", "192.0.2.1").start()
try:
    for change in (["timeout", 0], ["protected-mode", "no"], ["protected-mode", "yes", "requirepass", "secret"]):
        server.client()("CONFIG", "SET", *change)
        with socket.create_connection(("192.0.2.1", server.port)) as outsider:
            outsider.sendall(b"PING\\r\\n")
            print(outsider.recv(999).decode().strip())
finally:
    server.stop()
"""


def test_protected_mode(tmp_path):
    """In a network namespace of its own, where an address other than loopback can be had."""
    unshare = ["unshare", "--map-root-user", "--net"]
    if subprocess.run([*unshare, "true"]).returncode != 0:
        pytest.skip("network namespaces are not allowed here")
    output = subprocess.check_output([*unshare, sys.executable, "-c", INSIDE_NAMESPACE, tmp_path / "data"],
                                     cwd=Path(__file__).parent, text=True)
    denied, opened, asked = output.splitlines()
    assert denied.startswith("-DENIED") and "--requirepass" in denied
    assert (opened, asked) == ("+PONG", "-NOAUTH Authentication required.")


def make_certificate(folder, passphrase=None):
    cert, key = folder / "cert.pem", folder / "key.pem"
    protection = ["-passout", f"pass:{passphrase}"] if passphrase else ["-nodes"]
    subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", *protection,
                    "-subj", "/CN=localhost", "-keyout", key, "-out", cert], check=True, capture_output=True)
    return cert, key


def tls_flags(port, cert, key):
    return "--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-auth-clients", "no"


def tls_client(port, cert, newest=ssl.TLSVersion.TLSv1_3):
    context = ssl.create_default_context(cafile=cert)
    context.maximum_version = newest
    return Client(port, lambda plain: context.wrap_socket(plain, server_hostname="localhost"))


def test_tls_protocols_and_ciphers(start, tmp_path):
    (cert, key), port = make_certificate(tmp_path), free_port()
    old, new = "ECDHE-ECDSA-CHACHA20-POLY1305", "TLS_AES_128_GCM_SHA256"
    client = start(*tls_flags(port, cert, key), "--tls-ciphers", old, "--tls-ciphersuites", new).client()
    assert tls_client(port, cert, ssl.TLSVersion.TLSv1_2).socket.cipher()[0] == old
    assert tls_client(port, cert).socket.cipher()[0] == new
    assert client("CONFIG", "SET", "tls-protocols", "TLSv1.2") == "OK"
    assert tls_client(port, cert).socket.version() == "TLSv1.2"
    assert client("CONFIG", "SET", "tls-protocols", "tlsv1.3") == "OK"
    with pytest.raises(OSError):
        tls_client(port, cert, ssl.TLSVersion.TLSv1_2)
    for name in ("tls-protocols", "tls-ciphers", "tls-ciphersuites"):
        assert name in client("CONFIG", "SET", name, "nonsense").split(" - ")[1]


def test_an_encrypted_tls_key(start, make_server, tmp_path):
    (cert, key), port = make_certificate(tmp_path, "open sesame"), free_port()
    assert "tls-key-file-pass" in make_server(*tls_flags(port, cert, key)).refusal()
    start(*tls_flags(port, cert, key), "--tls-key-file-pass", "open sesame")
    assert tls_client(port, cert)("PING") == "PONG"


def test_a_directory_of_authorities(start, tmp_path):
    (cert, key), port = make_certificate(tmp_path), free_port()
    digest = subprocess.check_output(["openssl", "x509", "-hash", "-noout", "-in", cert], text=True).strip()
    (tmp_path / f"{digest}.0").symlink_to(cert)
    start(*tls_flags(port, cert, key), "--tls-auth-clients", "yes", "--tls-ca-cert-dir", tmp_path)
    assert cli(port, "--tls", "--cacert", cert, "--cert", cert, "--key", key, "PING").stdout == b"PONG\n"


def test_a_renewed_certificate_needs_no_restart_and_a_bad_one_changes_nothing(start, tmp_path):
    (cert, key), port = make_certificate(tmp_path), free_port()
    start(*tls_flags(port, cert, key))
    client = tls_client(port, cert)
    make_certificate(tmp_path)
    with pytest.raises(ssl.SSLCertVerificationError):
        tls_client(port, cert)
    assert client("CONFIG", "SET", "tls-cert-file", cert) == "OK" and tls_client(port, cert)("PING") == "PONG"
    assert "cannot load tls-key-file" in client("CONFIG", "SET", "timeout", 9, "tls-key-file", cert)
    assert "No such file" in client("CONFIG", "SET", "tls-ca-cert-dir", tmp_path / "absent")
    assert "names no protocol" in client("CONFIG", "SET", "tls-protocols", " ")
    assert client("CONFIG", "GET", "tls-key-file")[1] == bytes(key) and client("CONFIG", "GET", "timeout")[1] == b"0"
    assert tls_client(port, cert)("PING") == "PONG"


@pytest.mark.parametrize("policy", ["yes", "optional", "no"])
def test_tls(start, tmp_path, policy):
    (cert, key), port = make_certificate(tmp_path), free_port()
    server = start("--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert,
                   "--tls-auth-clients", policy)
    assert cli(port, "--tls", "--cacert", cert, "--cert", cert, "--key", key, "PING").stdout == b"PONG\n"
    assert (cli(port, "--tls", "--cacert", cert, "PING").stdout == b"PONG\n") == (policy != "yes")
    assert cli(port, "PING").stdout == b""

    context = ssl.create_default_context(cafile=cert)
    context.load_cert_chain(cert, key)
    client = Client(port, lambda plain: context.wrap_socket(plain, server_hostname="localhost"))
    value = bytes(range(256)) * 8000
    assert client.pipeline([("SET", "a", value), ("GET", "a")] * 8) == ["OK", value] * 8
    assert server.client()("STRLEN", "a") == len(value)
