"""Amazon S3, and stores that speak its protocol, through boto3, and plain HTTP for anonymous reads."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from http.client import responses
from typing import Any
from urllib.parse import quote, unquote_plus, urlencode
from xml.etree import ElementTree

import boto3
import urllib3
from boto3.s3.transfer import TransferConfig, create_transfer_manager
from botocore import UNSIGNED, exceptions
from botocore.config import Config
from botocore.httpsession import get_cert_path

from heliobeam.io.store.base import ABSENT, FileInfo, Opening, Page, RequestFailed
from heliobeam.io.store.plain_http import Answer, PlainHttp, quoted

CONNECTIONS = 64
NOAA_REGION = "us-east-1"
_LOST_RACE = ("NoSuchKey", "ConditionalRequestConflict")  # other answers to a condition that did not hold
_BROKEN = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    exceptions.FlexibleChecksumError,
    urllib3.exceptions.HTTPError,
)


class S3Bucket:
    def __init__(self, name: str) -> None:
        self._name = name
        with _translated():
            session = boto3.Session()
            config = Config(
                signature_version=UNSIGNED if _is_anonymous(name, session) else None,
                region_name=NOAA_REGION if _is_noaa(name) else session.region_name or NOAA_REGION,
                retries={"total_max_attempts": 1},
                max_pool_connections=CONNECTIONS,
                connect_timeout=10,
            )
            self._client = session.client("s3", config=config)
            self._plain = self._plain_http(session) if config.signature_version is UNSIGNED else None

    def stat(self, key: str) -> tuple[FileInfo, str]:
        with _translated():
            head = self._client.head_object(Bucket=self._name, Key=key)
        return FileInfo(self._uri(key), head["ContentLength"], head["LastModified"].timestamp()), head["ETag"]

    def read(self, key: str, span: tuple[int, int] | None, version: str | None) -> bytes:
        if span and (answer := self._get(quoted(f"/{key}", "/"), span, **_given(**{"If-Match": version}))):
            return answer.body
        options = _given(Range=span and f"bytes={span[0]}-{span[1] - 1}", IfMatch=version)
        with _translated():
            return self._client.get_object(Bucket=self._name, Key=key, **options)["Body"].read()

    def open(self, key: str, length: int) -> Opening | None:
        answer = self._get(quoted(f"/{key}", "/"), (0, length))
        if answer is None or answer.object_size is None or not answer.header("etag"):
            return None
        return Opening(answer.body, answer.object_size, answer.header("etag"))

    def page(self, prefix: str, token: str | None, shallow: bool, hint: str | None) -> Page:
        query = {"list-type": 2, "prefix": prefix, "encoding-type": "url"}
        query |= _given(delimiter=shallow and "/", **{"continuation-token": token})
        if answer := self._get(f"?{urlencode(query, quote_via=quote)}"):
            return self._page_in(answer)
        options = _given(ContinuationToken=token, Delimiter=shallow and "/")
        with _translated():
            answer = self._client.list_objects_v2(Bucket=self._name, Prefix=prefix, **options)
        items, folders = answer.get("Contents", []), answer.get("CommonPrefixes", [])
        return Page(
            [FileInfo(self._uri(i["Key"]), i["Size"], i["LastModified"].timestamp()) for i in items],
            [self._uri(folder["Prefix"]) for folder in folders],
            answer.get("NextContinuationToken"),
        )

    def write(self, key: str, data: bytes, version: str | None = None) -> str:
        condition = {"IfNoneMatch": "*"} if version == ABSENT else _given(IfMatch=version)
        with _translated(conditional=bool(condition)):
            return self._client.put_object(Bucket=self._name, Key=key, Body=data, **condition)["ETag"]

    def upload(self, key: str, path: str) -> None:
        with _translated(), create_transfer_manager(self._client, TransferConfig()) as transfers:
            transfers.upload(path, self._name, key).result()  # `upload_file` would hide a failure's status

    def delete(self, key: str, version: str | None = None) -> None:
        with _translated(conditional=version is not None):
            self._client.delete_object(Bucket=self._name, Key=key, **_given(IfMatch=version))

    def _plain_http(self, session: Any) -> PlainHttp:
        """boto3 knows where a bucket is, from its settings and from variables such as AWS_ENDPOINT_URL."""
        url = self._client.generate_presigned_url("get_object", {"Bucket": self._name, "Key": "key"})
        bundle = session._session.get_config_variable("ca_bundle") or os.environ.get("REQUESTS_CA_BUNDLE")
        return PlainHttp(url.rpartition("/")[0], "S3", bundle or get_cert_path(True))

    def _get(self, path: str, span: tuple[int, int] | None = None, **headers: str) -> Answer | None:
        answer = self._plain.get(path, span, **headers) if self._plain else None
        if answer and answer.status >= 400:
            raise RequestFailed(answer.status, f"S3 answers {answer.status} {responses[answer.status]}")
        return answer

    def _page_in(self, answer: Answer) -> Page:
        try:
            root = ElementTree.fromstring(answer.body)
            space = root.tag[: root.tag.index("ListBucketResult")]
            key, size, modified = (space + name for name in ("Key", "Size", "LastModified"))
            decoded = unquote_plus if root.findtext(f"{space}EncodingType") == "url" else str
            files = [
                FileInfo(
                    self._uri(decoded(item.findtext(key, ""))),
                    int(item.findtext(size, "")),
                    datetime.fromisoformat(item.findtext(modified, "")).timestamp(),
                )
                for item in root.findall(f"{space}Contents")
            ]
        except (ElementTree.ParseError, ValueError) as error:
            raise RequestFailed(0, "S3 answers with something that is no listing") from error
        folders = [decoded(item.text or "") for item in root.findall(f"{space}CommonPrefixes/{space}Prefix")]
        return Page(files, list(map(self._uri, folders)), root.findtext(f"{space}NextContinuationToken"))

    def _uri(self, key: str) -> str:
        return f"s3://{self._name}/{key}"


def _is_noaa(bucket: str) -> bool:
    return re.fullmatch(r"noaa-goes\d+", bucket) is not None


def _is_anonymous(bucket: str, session: Any) -> bool:
    if _is_noaa(bucket):
        return True
    if os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        return not (os.environ.get("AWS_ACCESS_KEY_ID") or os.environ.get("AWS_PROFILE"))
    return session.get_credentials() is None


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value}


@contextmanager
def _translated(conditional: bool = False) -> Iterator[None]:
    try:
        yield
    except exceptions.ClientError as error:
        status = error.response["ResponseMetadata"]["HTTPStatusCode"]
        if conditional and error.response["Error"].get("Code") in _LOST_RACE:
            status = 412
        reason = "access denied (check your AWS credentials)" if status in (401, 403) else None
        raise RequestFailed(
            status, reason or f"S3 answers {status} {error.response['Error']['Code']}"
        ) from error
    except _BROKEN as error:
        raise RequestFailed(0, f"no whole answer from S3 ({type(error).__name__})") from error
    except exceptions.BotoCoreError as error:
        raise RequestFailed(400, " ".join(str(error).split())) from error
