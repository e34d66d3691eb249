"""The light client, against a server that sends given bytes, and beside the standard library's client."""

import datetime
import socketserver
import ssl
import threading
import urllib.request
from contextlib import contextmanager

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from heliobeam.io.store.base import RequestFailed
from heliobeam.io.store.plain_http import PlainHttp

BODY = bytes(range(256)) * 200 + b"\r\n\r\n"
SIZED = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(BODY), BODY)
CHUNKS = b"".join(b"%x;x=1\r\n%s\r\n" % (len(part), part) for part in (BODY[:9], BODY[9:]))
CHUNKED = b"HTTP/1.1 200 OK\r\nTRANSFER-ENCODING: Chunked\r\n\r\n" + CHUNKS + b"0\r\nA-Trailer: 1\r\n\r\n"
UNTIL_CLOSED = b"HTTP/1.0 200 OK\r\n\r\n" + BODY
LONG_HEAD = SIZED.replace(b"OK\r\n", b"OK\r\n" + b"X-Filler: %s\r\n" % (b"x" * 500) * 80, 1)


@contextmanager
def answering(answer, closes=False, tls=None):
    """The server has the `url`, and the `requests` of each connection."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            server.requests.append(requests := [])
            while request := b"".join(iter(lambda: self.rfile.readline().rstrip() + b"\n", b"\n")):
                requests.append(request.decode())
                self.wfile.write(answer)
                if closes:
                    return

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads, server.requests = True, []
        server.url = f"http{'s' * bool(tls)}://localhost:{server.server_address[1]}"
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("answer", [SIZED, CHUNKED, UNTIL_CLOSED, LONG_HEAD], ids=range(4))
def test_each_framing_gives_the_body_that_urllib_gives(answer):
    closes = answer is UNTIL_CLOSED
    with answering(answer, closes) as server:
        client = PlainHttp(f"{server.url}/root/", "the server", "")
        bodies = [client.get("/key", (3, 10)).body for _ in range(3)]
        assert [len(requests) for requests in server.requests] == ([1, 1, 1] if closes else [3])
        assert server.requests[0][0].startswith("GET /root/key HTTP/1.1\n")
        assert "\nRange: bytes=3-9\n" in server.requests[0][0]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(server.url) as theirs:
            assert bodies == [theirs.read()] * 3 == [BODY] * 3


@pytest.mark.parametrize(
    "answer", [SIZED[:-1], CHUNKED[:-40], SIZED[:20], b"", b"<html>\r\n\r\n"], ids=range(5)
)
def test_an_answer_that_is_not_whole_is_a_failure_to_try_again(answer):
    with answering(answer, closes=True) as server, pytest.raises(RequestFailed) as raised:
        PlainHttp(server.url, "the server", "").get("/key")
    assert raised.value.status == 0 and "no whole answer from the server" in raised.value.reason


@pytest.mark.parametrize(("status", "requests"), [(302, 1), (403, 2)])
def test_redirects_and_refusals_are_left_to_the_library(status, requests):
    with answering(b"HTTP/1.1 %d -\r\nContent-Length: 0\r\n\r\n" % status) as server:
        client = PlainHttp(server.url, "the server", "")
        assert [client.get("/key"), client.get("/key")] == [None, None]
        assert sum(map(len, server.requests)) == requests


def test_a_proxy_is_not_gone_around(monkeypatch):
    with answering(SIZED) as server:
        monkeypatch.setenv("http_proxy", server.url)
        monkeypatch.setenv("no_proxy", "")
        assert PlainHttp(server.url, "the server", "").get("/key") is None and not server.requests


def certificate(path, host):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN={host}")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    unsigned = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    signed = unsigned.add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), False)
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    private = key.private_bytes(pem, form, serialization.NoEncryption())
    path.write_bytes(signed.sign(key, hashes.SHA256()).public_bytes(pem) + private)
    return str(path)


@pytest.mark.parametrize(
    ("host", "is_trusted", "is_read"),
    [("localhost", True, True), ("localhost", False, False), ("other.example", True, False)],
)
def test_https_needs_a_trusted_certificate_of_that_host(tmp_path, host, is_trusted, is_read):
    tls, own = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), certificate(tmp_path / "own.pem", host)
    tls.load_cert_chain(own)
    trusted = own if is_trusted else certificate(tmp_path / "other.pem", host)
    with answering(SIZED, tls=tls) as server:
        answer = PlainHttp(server.url, "the server", trusted).get("/key")
    assert (answer and answer.body) == (BODY if is_read else None)
