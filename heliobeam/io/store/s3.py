"""Amazon S3, and stores that speak its protocol, through boto3."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import boto3
import urllib3
from boto3.s3.transfer import TransferConfig, create_transfer_manager
from botocore import UNSIGNED, exceptions
from botocore.config import Config

from heliobeam.io.store.base import ABSENT, FileInfo, Page, RequestFailed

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

    def stat(self, key: str) -> tuple[FileInfo, str]:
        with _translated():
            head = self._client.head_object(Bucket=self._name, Key=key)
        return FileInfo(self._uri(key), head["ContentLength"], head["LastModified"].timestamp()), head["ETag"]

    def read(self, key: str, span: tuple[int, int] | None, version: str | None) -> bytes:
        options = _given(Range=span and f"bytes={span[0]}-{span[1] - 1}", IfMatch=version)
        with _translated():
            return self._client.get_object(Bucket=self._name, Key=key, **options)["Body"].read()

    def page(self, prefix: str, token: str | None, shallow: bool, hint: str | None) -> Page:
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
