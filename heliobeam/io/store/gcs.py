"""Google Cloud Storage, through google-cloud-storage."""

import http.client
import inspect
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import google.auth
import requests
import urllib3
from google.api_core.exceptions import GoogleAPICallError
from google.auth.credentials import AnonymousCredentials
from google.auth.exceptions import DefaultCredentialsError, GoogleAuthError, TransportError
from google.cloud.storage import Blob, Client

from heliobeam.io.store.base import FileInfo, Page, RequestFailed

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

    def stat(self, key: str) -> tuple[FileInfo, str]:
        blob = self._bucket.blob(key)
        with self._translated():
            blob.reload(**_ONCE)
        return self._describe(blob), str(blob.generation)

    def read(self, key: str, span: tuple[int, int] | None, version: str | None) -> bytes:
        part = {"start": span[0], "end": span[1] - 1, "checksum": None} if span else {}
        with self._translated():
            return self._bucket.blob(key).download_as_bytes(if_generation_match=version, **part, **_DOWNLOAD)

    def page(self, prefix: str, token: str | None, shallow: bool, hint: str | None) -> Page:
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
