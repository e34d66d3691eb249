"""Anonymous GET requests with little overhead, for the many small reads of a public bucket.

A site takes a dozen requests from each file, and at that rate every general client is too slow
(docs/performance.md has the figures). The clouds' libraries still choose the endpoint, and they make every
request that needs credentials, a proxy or a redirect.
"""

import http.client
import io
import os
import ssl
import threading
import time
import urllib.request
import weakref
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from heliobeam.io.store.base import TRANSIENT, RequestFailed

CONNECTIONS = 128  # to one host; macOS lets a process open 256 files
_CONNECT_TIMEOUT, _READ_TIMEOUT = 10, 60  # seconds; the second is between bytes
_LONGEST_IDLE = 15  # seconds, after which the other end may have dropped a connection
_BUFFER, _LONGEST_HEAD = 1 << 14, 1 << 17  # bytes
_BLANK_LINE = b"\r\n\r\n"
_UNDERSTOOD = (200, 206, 404, 412, *TRANSIENT)


class Answer(NamedTuple):
    status: int
    head: str  # the status line and the headers
    body: bytes

    def header(self, name: str) -> str:
        """Empty if there is none of that name, which is in lower case."""
        start = self.head.lower().find(f"\n{name}:")
        return "" if start < 0 else self.head[start + len(name) + 2 : self.head.index("\r", start)].strip()

    @property
    def object_size(self) -> int | None:
        """Of the object that the body is a range of."""
        total = self.header("content-range").rpartition("/")[2]
        return int(total) if self.status == 206 and total.isdigit() else None


class PlainHttp:
    """Requests below one URL, to a `service` that messages name. `ca_bundle` is a file or a folder."""

    def __init__(self, url: str, service: str, ca_bundle: str) -> None:
        parts = urlsplit(url)
        self._root, self._service = parts.path.rstrip("/"), service
        proxies = urllib.request.getproxies().keys() & {parts.scheme, "all"}
        is_direct = not proxies or urllib.request.proxy_bypass(parts.netloc)
        self._is_usable = is_direct and parts.scheme in ("http", "https") and "@" not in parts.netloc
        self._pool = _pool_for(parts.netloc, ca_bundle if parts.scheme == "https" else None, os.getpid())

    def get(self, path: str, span: tuple[int, int] | None = None, **headers: str) -> Answer | None:
        """One attempt at a quoted path. None if it is for the library to make, and to explain a refusal."""
        if not self._is_usable:
            return None
        if span:
            headers["Range"] = f"bytes={span[0]}-{span[1] - 1}"
        try:
            answer = self._pool.get("/" + (self._root + path).removeprefix("/"), headers)
        except (ssl.SSLCertVerificationError, http.client.InvalidURL, FileNotFoundError):
            self._is_usable = False
            return None
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise RequestFailed(
                0, f"no whole answer from {self._service} ({type(error).__name__})"
            ) from error
        if 300 <= answer.status < 400:
            self._is_usable = False
        return answer if answer.status in _UNDERSTOOD else None


@lru_cache(maxsize=2 * CONNECTIONS)
def quoted(key: str, safe: str) -> str:
    """A key as part of a URL. That takes as long as the rest of a request, and a key is asked for often."""
    return quote(key, safe)


class _Connection:
    """HTTP/1.1, as far as a GET needs it. `http.client` connects, and checks the certificate."""

    def __init__(self, host: str, context: ssl.SSLContext | None) -> None:
        client = (
            http.client.HTTPSConnection(host, timeout=_CONNECT_TIMEOUT, context=context)
            if context
            else http.client.HTTPConnection(host, timeout=_CONNECT_TIMEOUT)
        )
        try:
            client.connect()
        except BaseException:
            client.close()
            raise
        self._socket = client.sock
        self._socket.settimeout(_READ_TIMEOUT)
        self._reader = io.BufferedReader(self._socket.makefile("rb", 0), _BUFFER)
        self.reusable_until = 0.0

    def ask(self, request: bytes) -> Answer:
        self._socket.sendall(request)
        head = self._head()
        answer = Answer(int(head[9:12]), head, b"")
        stays_open = head.startswith("HTTP/1.1") and answer.header("connection").lower() != "close"
        if "chunked" in answer.header("transfer-encoding").lower():
            body = b"".join(iter(self._chunk, b""))
        elif length := answer.header("content-length"):
            body = self._exactly(int(length))
        else:
            body, stays_open = self._reader.read() if answer.status in (200, 206) else b"", False
        self.reusable_until = time.monotonic() + _LONGEST_IDLE if stays_open else 0
        return Answer(answer.status, head, body)

    def close(self) -> None:
        self._reader.close()
        self._socket.close()

    def _head(self) -> str:
        head = b""
        while not head.endswith(_BLANK_LINE):
            if not (ahead := self._reader.peek(1)) or len(head) > _LONGEST_HEAD:
                raise ConnectionResetError
            end = (head + ahead).find(_BLANK_LINE)
            head += self._reader.read(len(ahead) if end < 0 else end + len(_BLANK_LINE) - len(head))
        return head.decode("latin-1")

    def _exactly(self, length: int) -> bytes:
        if len(data := self._reader.read(length)) != length:
            raise http.client.IncompleteRead(b"")
        return data

    def _chunk(self) -> bytes:
        data = self._exactly(int(self._reader.readline(_BUFFER).partition(b";")[0], 16))
        while self._reader.readline(_BUFFER).strip():  # trailers, after the last
            pass
        return data


class _Pool:
    """The connections to one host, which are kept open."""

    def __init__(self, host: str, ca_bundle: str | None) -> None:
        self._host, self._ca_bundle = host, ca_bundle
        self._idle: list[_Connection] = []  # the latest to be used is last
        self._free, self._lock = threading.Semaphore(CONNECTIONS), threading.Lock()
        weakref.finalize(self, _close, self._idle)

    def get(self, path: str, headers: dict[str, str]) -> Answer:
        fields = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        request = f"GET {path} HTTP/1.1\r\nHost: {self._host}\r\n{fields}\r\n".encode("latin-1")
        with self._free:
            connection = self._take()
            try:
                answer = connection.ask(request)
            except BaseException:
                connection.close()
                with self._lock:  # they are likely to be broken too, and each would cost an attempt
                    _close(self._idle)
                raise
            if not connection.reusable_until:
                connection.close()
                return answer
            with self._lock:
                self._idle.append(connection)
            return answer

    def _take(self) -> _Connection:
        with self._lock:
            if self._idle and time.monotonic() < self._idle[-1].reusable_until:
                return self._idle.pop()
            _close(self._idle)
            context = _tls(self._ca_bundle) if self._ca_bundle else None
        return _Connection(self._host, context)


def _close(idle: list[_Connection]) -> None:
    while idle:
        idle.pop().close()


@lru_cache(maxsize=8)
def _pool_for(host: str, ca_bundle: str | None, process: int) -> _Pool:
    return _Pool(host, ca_bundle)


@lru_cache(maxsize=4)
def _tls(ca_bundle: str) -> ssl.SSLContext:
    if os.path.isdir(ca_bundle):
        return ssl.create_default_context(capath=ca_bundle)
    return ssl.create_default_context(cafile=ca_bundle)
