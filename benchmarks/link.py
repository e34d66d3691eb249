"""A bucket on loopback, behind a simulated link with an 80 ms round trip and 100 Mbit/s.

It answers the listings and downloads of Cloud Storage and S3 from an `Archive`, in a process of its own. All
connections share the bandwidth. A new one waits two more round trips, as for TCP and TLS; TCP's slow start
and the work of encryption are not simulated.
"""

import asyncio
import json
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit
from urllib.request import ProxyHandler, build_opener

from benchmarks.archive import Archive

ROUND_TRIP = 0.08  # seconds
BYTES_A_SECOND = 100e6 / 8
_PIECE = 1 << 16  # connections take turns after this many bytes
_UPDATED = "2024-01-01T00:00:00.000Z"
# A real answer has many headers, which cost bytes to send and time to parse.
_HEADERS = 'x-goog-generation: 1\r\nETag: "1"\r\nLast-Modified: Mon, 01 Jan 2024 00:00:00 GMT\r\n' + "".join(
    f"x-filler-{number}: {'x' * 24}\r\n" for number in range(14)
)


class Link:
    def __init__(self, url: str) -> None:
        self.url = url
        self.environment = {
            "STORAGE_EMULATOR_HOST": url,
            "AWS_ENDPOINT_URL": url,
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def traffic(self) -> dict[str, int]:
        """The `bytes` and `requests` since the last call, and the `files` that were read from."""
        with build_opener(ProxyHandler({})).open(f"{self.url}/traffic") as answer:
            return json.load(answer)


@contextmanager
def serving(folder: Path, slow: bool = True) -> Iterator[Link]:
    command = [sys.executable, "-m", "benchmarks.link", str(folder), *["slow"] * slow]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield Link(server.stdout.readline().strip())
        finally:
            server.kill()


class _Server:
    def __init__(self, archive: Archive, slow: bool) -> None:
        self._archive, self._slow = archive, slow
        self._free_at = 0.0  # when the link will have sent all that it has been given
        self._bytes, self._requests, self._files = 0, 0, set()

    async def serve(self) -> None:
        server = await asyncio.start_server(self._talk, "127.0.0.1", 0, backlog=1024)
        print(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", flush=True)
        await server.serve_forever()

    async def _talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        loop, trips = asyncio.get_running_loop(), 3
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                answer = self._answer((await reader.readuntil(b"\r\n\r\n")).decode())
                if not self._slow:
                    writer.write(answer)
                    continue
                await asyncio.sleep(ROUND_TRIP * trips)
                trips = 1
                for at in range(0, len(answer), _PIECE):
                    piece = answer[at : at + _PIECE]
                    self._free_at = max(self._free_at, loop.time()) + len(piece) / BYTES_A_SECOND
                    await asyncio.sleep(self._free_at - loop.time())
                    writer.write(piece)
                    await writer.drain()
        writer.close()

    def _answer(self, request: str) -> bytes:
        method, target, _ = request.split(" ", 2)
        if target == "/traffic":
            counts = {"bytes": self._bytes, "requests": self._requests, "files": len(self._files)}
            self._bytes, self._requests, self._files = 0, 0, set()
            return _response(200, json.dumps(counts).encode())
        url = urlsplit(target)
        path, query = unquote(url.path), dict(parse_qsl(url.query))
        if "prefix" in query:
            answer = _response(200, self._listing(query))
        else:
            answer = self._object(method, path[path.find("ABI-") :], path.startswith("/storage/"), request)
        self._bytes, self._requests = self._bytes + len(answer), self._requests + 1
        return answer

    def _object(self, method: str, key: str, is_stat: bool, request: str) -> bytes:
        if not (size := self._archive.size(key)):
            return _response(404, b"")
        if is_stat:
            facts = {"name": key, "size": str(size), "generation": "1", "updated": _UPDATED}
            return _response(200, json.dumps(facts).encode())
        if method == "HEAD":
            return _response(200, b"", length=size)
        self._files.add(key)
        first, last = map(int, re.search(r"(?i)range: bytes=(\d+)-(\d+)", request).groups())
        data = self._archive.read(key, first, last + 1)
        return _response(206, data, f"Content-Range: bytes {first}-{first + len(data) - 1}/{size}\r\n")

    def _listing(self, query: dict[str, str]) -> bytes:
        files, folders = self._archive.listing(query["prefix"])
        if "list-type" in query:
            rest = f'<LastModified>{_UPDATED}</LastModified><ETag>"{"0" * 32}"</ETag>'
            rest += "<StorageClass>INTELLIGENT_TIERING</StorageClass>"
            items = [f"<Contents><Key>{key}</Key>{rest}<Size>{size}</Size></Contents>" for key, size in files]
            items += [f"<CommonPrefixes><Prefix>{folder}</Prefix></CommonPrefixes>" for folder in folders]
            space = "http://s3.amazonaws.com/doc/2006-03-01/"
            return f'<ListBucketResult xmlns="{space}">{"".join(items)}</ListBucketResult>'.encode()
        if glob := query.get("matchGlob"):
            pattern = re.compile(glob.strip("*").translate(str.maketrans("{,}", "(|)")))
            files = [file for file in files if pattern.search(file[0])]
        items = [{"name": key, "size": str(size), "updated": _UPDATED} for key, size in files]
        return json.dumps({"items": items, "prefixes": folders}, indent=2).encode()


def _response(status: int, body: bytes, headers: str = "", length: int | None = None) -> bytes:
    head = f"HTTP/1.1 {status} -\r\nContent-Length: {length or len(body)}\r\n{headers}{_HEADERS}\r\n"
    return head.encode() + body


if __name__ == "__main__":
    asyncio.run(_Server(Archive(Path(sys.argv[1])), "slow" in sys.argv[2:]).serve())
