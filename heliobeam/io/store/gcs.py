"""Google Cloud Storage, through google-cloud-storage, and plain HTTP for anonymous ranges and listings."""

import gzip
import http.client
import inspect
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any
from urllib.parse import urlencode

import google.auth
import requests
import urllib3
from google.api_core.exceptions import GoogleAPICallError
from google.auth.credentials import AnonymousCredentials
from google.auth.exceptions import DefaultCredentialsError, GoogleAuthError, TransportError
from google.cloud.storage import Blob, Client

from heliobeam.io.store.base import FileInfo, Opening, Page, RequestFailed
from heliobeam.io.store.plain_http import Answer, PlainHttp, quoted

try:
    from google.cloud.storage.exceptions import DataCorruption, InvalidResponse
except ImportError:  # before google-cloud-storage 3
    from google.resumable_media import DataCorruption, InvalidResponse

CONNECTIONS = 64
_ONCE: dict[str, Any] = {"retry": None, "timeout": (10, 60)}  # seconds to connect, and between bytes
_DOWNLOAD: dict[str, Any] = {"raw_download": True, **_ONCE}
if "single_shot_download" in inspect.signature(Blob.download_as_bytes).parameters:  # from version 3.2
    _DOWNLOAD["single_shot_download"] = True  # in one read, not in pieces of 8 kB
_PART = 1 << 25  # bytes
_FIELDS = "items(name,size,updated),prefixes,nextPageToken"
# Without these, an object that is stored gzipped would be inflated, and a listing would not be deflated.
_HEADERS = {"Accept-Encoding": "gzip", "User-Agent": "heliobeam (gzip)"}
_LOG_IN = "run `gcloud auth application-default login`"
_BROKEN = (
    requests.RequestException,
    urllib3.exceptions.HTTPError,
    http.client.HTTPException,
    ConnectionError,
    TransportError,
    DataCorruption,
)


class GcsBucket:
    def __init__(self, name: str) -> None:
        self._name = name
        credentials = _credentials(name)
        self._anonymous = isinstance(credentials, AnonymousCredentials)
        client = Client(project=None, credentials=credentials)
        for scheme in ("http://", "https://"):
            client._http.mount(scheme, requests.adapters.HTTPAdapter(pool_maxsize=CONNECTIONS))
        self._bucket = client.bucket(name)
        bundle = os.environ.get("REQUESTS_CA_BUNDLE") or os.environ.get("CURL_CA_BUNDLE")
        endpoint = client._connection.API_BASE_URL
        self._plain = PlainHttp(endpoint, "Cloud Storage", bundle or requests.utils.DEFAULT_CA_BUNDLE_PATH)
        self._tells_versions = True  # with a download; emulators may not

    def stat(self, key: str) -> tuple[FileInfo, str]:
        blob = self._bucket.blob(key)
        with self._translated():
            blob.reload(**_ONCE)
        return self._describe(blob), str(blob.generation)

    def read(self, key: str, span: tuple[int, int] | None, version: str | None) -> bytes:
        if span and (answer := self._get(self._media(key, version), span)):
            return answer.body
        part = {"start": span[0], "end": span[1] - 1, "checksum": None} if span else {}
        with self._translated():
            return self._bucket.blob(key).download_as_bytes(if_generation_match=version, **part, **_DOWNLOAD)

    def open(self, key: str, length: int) -> Opening | None:
        answer = self._get(self._media(key, None), (0, length)) if self._tells_versions else None
        if answer is None or answer.object_size is None:
            return None
        version = answer.header("x-goog-generation")
        self._tells_versions = bool(version)
        return Opening(answer.body, answer.object_size, version) if version else None

    def page(self, prefix: str, token: str | None, shallow: bool, hint: str | None) -> Page:
        options = {"pageToken": token, "delimiter": shallow and "/", "matchGlob": hint, "fields": _FIELDS}
        query = {"prefix": prefix, "prettyPrint": "false"} | {name: v for name, v in options.items() if v}
        if answer := self._get(f"/storage/v1/b/{self._name}/o?{urlencode(query)}"):
            return self._page_in(answer)
        with self._translated():
            listing = self._bucket.list_blobs(
                prefix=prefix,
                page_token=token,
                delimiter="/" if shallow else None,
                match_glob=hint,
                fields=_FIELDS,
                **_ONCE,
            )
            files = [self._describe(blob) for blob in next(listing.pages)]
        return Page(files, [f"gs://{self._name}/{key}" for key in listing.prefixes], listing.next_page_token)

    def write(self, key: str, data: bytes, version: str | None = None) -> str:
        blob = self._bucket.blob(key)
        with self._translated():
            blob.upload_from_string(
                data, "application/octet-stream", checksum="crc32c", if_generation_match=version, **_ONCE
            )
        return str(blob.generation)

    def upload(self, key: str, path: str) -> None:
        """The library retries each part by itself."""
        with self._translated():
            self._bucket.blob(key, chunk_size=_PART).upload_from_filename(path, checksum="crc32c")

    def delete(self, key: str, version: str | None = None) -> None:
        with self._translated():
            self._bucket.delete_blob(key, if_generation_match=version, **_ONCE)

    def _media(self, key: str, version: str | None) -> str:
        condition = f"ifGenerationMatch={version}&" if version else ""
        return f"/download/storage/v1/b/{self._name}/o/{quoted(key, '')}?{condition}alt=media"

    def _get(self, path: str, span: tuple[int, int] | None = None) -> Answer | None:
        answer = self._plain.get(path, span, **_HEADERS) if self._anonymous else None
        if answer and answer.status >= 400:
            raise self._failure(answer.status)
        return answer

    def _page_in(self, answer: Answer) -> Page:
        root, is_packed = f"gs://{self._name}/", answer.header("content-encoding") == "gzip"
        try:
            listing = json.loads(gzip.decompress(answer.body) if is_packed else answer.body)
            files = [
                FileInfo(root + i["name"], int(i["size"]), datetime.fromisoformat(i["updated"]).timestamp())
                for i in listing.get("items", ())
            ]
        except (ValueError, KeyError, EOFError, OSError) as error:
            raise RequestFailed(0, "Cloud Storage answers with something that is no listing") from error
        return Page(files, [root + key for key in listing.get("prefixes", ())], listing.get("nextPageToken"))

    def _describe(self, blob: Any) -> FileInfo:
        return FileInfo(f"gs://{self._name}/{blob.name}", blob.size, blob.updated.timestamp())

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except GoogleAPICallError as error:
            raise self._failure(int(error.code or 0)) from error
        except InvalidResponse as error:
            raise self._failure(error.response.status_code) from error
        except _BROKEN as error:
            raise RequestFailed(0, f"no whole answer from Cloud Storage ({type(error).__name__})") from error
        except GoogleAuthError as error:
            raise RequestFailed(401, f"Google refuses your credentials; {_LOG_IN}") from error

    def _failure(self, status: int) -> RequestFailed:
        if status in (401, 403):
            advice = f"no credentials were sent; {_LOG_IN}" if self._anonymous else "check your roles"
            return RequestFailed(status, f"access denied ({advice})")
        return RequestFailed(
            status, f"Cloud Storage answers {status} {http.client.responses.get(status, '')}"
        )


def _credentials(bucket: str) -> Any:
    if bucket.startswith("gcp-public-data-") or os.environ.get("STORAGE_EMULATOR_HOST"):
        return AnonymousCredentials()
    try:
        return google.auth.default(scopes=Client.SCOPE)[0]
    except DefaultCredentialsError:
        return AnonymousCredentials()  # the bucket may be public
