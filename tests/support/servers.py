"""Cloud Storage (gcp-storage-emulator) and S3 (moto) on loopback, each behind a Proxy.

The fixtures `gcs` and `s3` give a test an empty server, and point the environment at it, for the processes
that the test starts too. `put` and `get` go round the proxy, so they are neither counted nor spoiled.
"""

import json
import logging
import os
import threading
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock
from urllib.parse import parse_qs, quote, unquote, urlsplit

import pytest

from tests.support.proxy import Proxy, relay


class _Server:
    def put_folder(self, folder, uri):
        for path in sorted(Path(folder).rglob("*")):
            if path.is_file():
                self.put(f"{uri}/{path.relative_to(folder)}", path.read_bytes())

    def get_folder(self, uri, folder):
        for found in self.uris(f"{uri}/"):
            path = Path(folder, found.removeprefix(f"{uri}/"))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(self.get(found))
        return folder


class Gcs(_Server):
    """The emulator lacks paged listings and generations in conditions and downloads; they are added here."""

    def __init__(self):
        from gcp_storage_emulator.server import create_server

        logging.getLogger("gcp_storage_emulator").setLevel(logging.CRITICAL)
        self._server = create_server("127.0.0.1", 0, in_memory=True)
        self._storage = self._server._storage
        self._storage._write_config_to_file = lambda: None  # or every upload rewrites the whole index
        self._server.start()
        self._relay = partial(relay, self._server._api._httpd.server_port)
        self._turn = threading.Lock()
        self.tells_versions = True
        self.page_size = 1000
        self.proxy = Proxy(self._forward)

    def bucket(self, name):
        """Make sure of a bucket, and return its URI."""
        if name not in self._storage.buckets:
            body = json.dumps({"name": name, "softDeletePolicy": {"retentionDurationSeconds": "0"}})
            self._relay("POST", "/storage/v1/b", {"Content-Type": "application/json"}, body)
        return f"gs://{name}"

    def put(self, uri, data):
        bucket, key = uri[5:].split("/", 1)
        path = f"/upload/storage/v1/b/{bucket}/o?uploadType=media&name={quote(key, safe='')}"
        with self._turn:
            self.bucket(bucket)
            assert self._relay("POST", path, {"Content-Type": "application/octet-stream"}, data)[0] == 200
        return uri

    def get(self, uri):
        return self._storage.get_file(*uri[5:].split("/", 1))

    def uris(self, prefix):
        """All that starts with a prefix, hidden or not."""
        bucket = prefix[5:].split("/")[0]
        every = [f"gs://{bucket}/{key}" for key in list(self._storage.objects.get(bucket, ()))]
        return sorted(uri for uri in every if uri.startswith(prefix))

    def close(self):
        self.proxy.close()
        threading.Thread(target=self._server.stop, daemon=True).start()  # it takes half a second

    def _forward(self, method, path, headers, body):
        url = urlsplit(path)
        query = {name: values[0] for name, values in parse_qs(url.query).items()}
        with self._turn:
            if (wanted := query.get("ifGenerationMatch")) and wanted != self._generation(
                url.path, query, body
            ):
                return 412, {"content-type": "application/json"}, b'{"error": {"code": 412}}'
            status, answer_headers, answer = self._relay(method, path, headers, body)
            if status == 206 and self.tells_versions:
                answer_headers["x-goog-generation"] = self._generation(url.path, query, body)
        if method == "GET" and url.path.endswith("/o") and status == 200:
            answer = self._page(json.loads(answer), query.get("pageToken", ""))
        return status, answer_headers, answer

    def _generation(self, path, query, body):
        bucket, _, key = path.split("/b/", 1)[1].partition("/o")
        name = unquote(key[1:]) or query.get("name") or json.loads(body.split(b"\r\n")[3])["name"]
        return self._storage.objects.get(bucket, {}).get(name, {}).get("generation", "0")

    def _page(self, listing, after):
        items = {item["name"]: item for item in listing["items"]}
        names = sorted(name for name in [*items, *listing["prefixes"]] if name > after)
        shown = names[: self.page_size]
        page = {
            "items": [{k: items[n][k] for k in ("name", "size", "updated")} for n in shown if n in items],
            "prefixes": [name for name in shown if name not in items],
        }
        return json.dumps(page | ({"nextPageToken": shown[-1]} if shown != names else {})).encode()


class S3(_Server):
    """Everything in it may be read by anyone, as in NOAA's buckets."""

    def __init__(self):
        import boto3
        from moto.server import ThreadedMotoServer

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        self._server.start()
        port = self._server.get_host_and_port()[1]
        self._relay = partial(relay, port)
        keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
        self._client = boto3.client("s3", "us-east-1", endpoint_url=f"http://127.0.0.1:{port}", **keys)
        self._buckets = set()
        self.page_size = 1000
        self.proxy = Proxy(self._forward)

    def bucket(self, name):
        if name not in self._buckets:
            self._client.create_bucket(Bucket=name, ACL="public-read")
            self._buckets.add(name)
        return f"s3://{name}"

    def put(self, uri, data):
        bucket, key = uri[5:].split("/", 1)
        self.bucket(bucket)
        self._client.put_object(Bucket=bucket, Key=key, Body=data, ACL="public-read")
        return uri

    def get(self, uri):
        bucket, key = uri[5:].split("/", 1)
        return self._client.get_object(Bucket=bucket, Key=key)["Body"].read()

    def uris(self, prefix):
        bucket, key = prefix[5:].split("/", 1)
        pages = self._client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=key)
        return [f"s3://{bucket}/{item['Key']}" for page in pages for item in page.get("Contents", ())]

    def close(self):
        self.proxy.close()
        self._relay("POST", "/moto-api/reset", {}, b"")  # its buckets outlive a server
        threading.Thread(target=self._server.stop, daemon=True).start()

    def _forward(self, method, path, headers, body):
        limit = f"&max-keys={self.page_size}" if "list-type=2" in path else ""
        return self._relay(method, path + limit, headers, body)


@contextmanager
def serving(kind):
    """A Gcs or an S3 that the client libraries of this process, and of its children, talk to."""
    server = kind()
    variable = "STORAGE_EMULATOR_HOST" if kind is Gcs else "AWS_ENDPOINT_URL"
    try:
        with (
            mock.patch.dict(os.environ, {variable: server.proxy.url}),
            mock.patch("heliobeam.io.store.base.FIRST_PAUSE", 0.001),
        ):
            yield server
    finally:
        server.close()


@pytest.fixture
def gcs():
    with serving(Gcs) as server:
        yield server


@pytest.fixture
def s3():
    with serving(S3) as server:
        yield server


@pytest.fixture
def writable_s3(s3, monkeypatch):
    """With made-up keys, since what is written there is private."""
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "test")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "test")
    return s3
