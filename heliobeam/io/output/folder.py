"""An output folder's records of itself: its manifest, its site properties and its rejected input.

`claim` keeps two different jobs from mixing their rows in one folder. Arrays are stored in Avro container
files, each marked with its kind, version and checksum.
"""

import hashlib
import io
import json
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import fastavro
from fastavro.schema import SchemaParseException, to_parsing_canonical_form
from isal import isal_zlib

from heliobeam.io import store
from heliobeam.schemas.elements import Rejection
from heliobeam.schemas.errors import BadFile, InputError
from heliobeam.schemas.interpolation import DEFAULT_MAX_ZENITH
from heliobeam.schemas.manifest import OUTPUT_VERSION, Manifest
from heliobeam.schemas.records import BUNDLE_SCHEMA, ArrayRecord, from_record, to_record
from heliobeam.schemas.region import SiteProperties
from heliobeam.schemas.settings import Settings

PLACE_VERSION = 2  # version 1 has no `given`
REJECTED_VERSION = 1
_TABLES = ("hourly", "subhourly", "forecast", "monthly", "analysis", "images", "pixels")

# What a setting counts as in a manifest that lacks it, as one written before the setting existed does.
# A default of None needs no entry. `correct` copies its source's settings, and a grid file has no model.
_RUN_DEFAULTS = Settings().to_json()
_DEFAULTS: dict[str, dict[str, Any]] = {
    "run": _RUN_DEFAULTS,  # `stream` writes the same folders
    "correct": _RUN_DEFAULTS | {"model": None, "nth": "auto"},
    "downscale": {"seed": 0, "fill_snow": False},
    "assimilate": {"max_zenith": DEFAULT_MAX_ZENITH, "tune": False},
}

# What fastavro and its codecs raise on damaged bytes. No code of ours runs where these are caught.
_AVRO_ERRORS = (
    ValueError,
    LookupError,
    EOFError,
    OverflowError,
    zlib.error,
    SchemaParseException,
)


def is_output(folder: str) -> bool:
    return store.exists(store.join(folder, "manifest.json"))


def not_an_output(folder: str, cause: str = "") -> InputError:
    parent, _, name = folder.rstrip("/").rpartition("/")
    hint = f"; give {parent or '.'}" if name in _TABLES else ""
    return InputError(f"{folder}: {cause}not a heliobeam output folder (it has no manifest.json){hint}")


def read_manifest(folder: str) -> Manifest:
    uri = store.join(folder, "manifest.json")
    if not store.exists(uri):
        raise not_an_output(folder)
    try:
        record = json.loads(store.read_bytes(uri))
        if (found := record["format_version"]) > OUTPUT_VERSION:
            raise BadFile(uri, f"output format {found} is newer than this heliobeam reads: upgrade it")
        return Manifest.from_json(record)
    except BadFile:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise BadFile(uri, f"damaged, or not a heliobeam manifest ({error!r})") from error


def write_manifest(folder: str, manifest: Manifest) -> None:
    text = json.dumps(manifest.to_json(), indent=2, ensure_ascii=False) + "\n"
    store.write_bytes(store.join(folder, "manifest.json"), text.encode(errors="backslashreplace"))


def check_apart(input: str, output: str) -> None:
    """InputError if a command would write over the folder that it reads."""
    source, target = (
        uri.rstrip("/") if store.is_remote(uri) else os.path.realpath(uri) for uri in (input, output)
    )
    if target == source or target.startswith(tuple(f"{source}/{t}" for t in ("hourly", "monthly", "state"))):
        raise InputError(f"{output}: is the input, which is never changed; choose another --output")


def claim(folder: str, wanted: Manifest) -> Manifest | None:
    """The manifest of earlier work that `wanted` may continue, or None for a new folder.

    A setting that the folder does not record has its default. InputError if the folder holds anything
    else. Nothing is written.
    """
    if not is_output(folder):
        if store.exists(folder) or any(store.list_files(store.join(folder, table)) for table in _TABLES):
            raise InputError(f"{folder}: holds other files and no manifest.json; choose another --output")
        return None
    found = read_manifest(folder)
    before, now = _identity(found), _identity(wanted)
    for name in {**before, **now}:
        if before.get(name) != now.get(name):
            detail = "" if name == "region" else f" ({before.get(name)}, not {now.get(name)})"
            raise InputError(f"{folder}: was made with another {name}{detail}; choose another --output")
    return found


def _identity(manifest: Manifest) -> dict[str, Any]:
    """All that must be equal for one job to continue another, as JSON holds it."""
    record = manifest.to_json()
    fixed = {name: record[name] for name in ("command", "region", "tile_size")}
    return json.loads(json.dumps(fixed | _DEFAULTS.get(manifest.command, {}) | record["settings"]))


def write_place(folder: str, place: SiteProperties) -> None:
    write_records(
        store.join(folder, "state", "place.avro"), "place", PLACE_VERSION, [ArrayRecord({}, place.arrays())]
    )


def read_place(folder: str) -> SiteProperties:
    """The elevation and atmosphere that the folder's values were made with."""
    return SiteProperties(
        **read_records(store.join(folder, "state", "place.avro"), "place", PLACE_VERSION)[0].arrays
    )


def write_rejections(folder: str, rejections: Iterable[Rejection]) -> None:
    """One JSON Lines file per source, named by its content, so that a retry adds nothing."""
    by_source = defaultdict(list)
    for rejection in rejections:
        by_source[rejection.source].append({"format_version": REJECTED_VERSION, **asdict(rejection)})
    for records in by_source.values():
        data = "".join(json.dumps(record) + "\n" for record in records).encode()
        store.write_bytes(
            store.join(folder, "rejected", f"{hashlib.sha256(data).hexdigest()[:20]}.jsonl"), data
        )


def read_rejections(folder: str) -> list[Rejection]:
    """All that a folder has set aside, once each."""
    found = set()
    for file in store.list_files(store.join(folder, "rejected")):
        if file.uri.endswith(".jsonl"):
            try:
                records = [json.loads(line) for line in store.read_bytes(file.uri).splitlines()]
                found |= {Rejection(r["source"], r["reason"], r["part"], r["content"]) for r in records}
            except (ValueError, KeyError, TypeError) as error:
                raise BadFile(file.uri, f"damaged list of rejected input ({error!r})") from error
    return sorted(found, key=lambda r: (r.source, len(r.part), r.part, r.reason))


def write_records(
    uri: str, kind: str, version: int, contents: Iterable[ArrayRecord], codec: str = "null"
) -> None:
    records = [to_record(content) for content in contents]
    marks = {"heliobeam.kind": kind, "heliobeam.version": str(version), "heliobeam.crc32": _checksum(records)}
    buffer = io.BytesIO()
    fastavro.writer(buffer, BUNDLE_SCHEMA, records, codec=codec, metadata=marks, codec_compression_level=1)
    store.write_bytes(uri, buffer.getbuffer())


def read_records(uri: str, kind: str, version: int) -> list[ArrayRecord]:
    """A file's records. BadFile if it is damaged, of another kind, or newer than `version`."""
    data = io.BytesIO(store.read_bytes(uri))
    with _damage_named(uri, kind):
        reader: Any = fastavro.reader(data)
    _check_header(uri, reader.metadata, reader.writer_schema, kind, version)
    with _damage_named(uri, kind):
        records = list(reader)
    if _checksum(records) != reader.metadata.get("heliobeam.crc32"):
        raise _damaged(uri, kind, "its checksum is wrong")
    return [from_record(record) for record in records]


def _check_header(uri: str, marks: dict[str, str], schema: Any, kind: str, version: int) -> None:
    if marks.get("heliobeam.kind") != kind:
        raise BadFile(uri, f"not a heliobeam {kind} file")
    if not (found := marks.get("heliobeam.version", "")).isdecimal():
        raise _damaged(uri, kind, "it has no version")
    if int(found) > version:
        raise BadFile(
            uri, f"{kind} format {found} is newer than this heliobeam reads ({version}): upgrade it"
        )
    if to_parsing_canonical_form(schema) != to_parsing_canonical_form(BUNDLE_SCHEMA):
        raise _damaged(uri, kind, "its schema is wrong")


@contextmanager
def _damage_named(uri: str, kind: str) -> Iterator[None]:
    try:
        yield
    except _AVRO_ERRORS as error:
        raise _damaged(uri, kind, str(error) or "it ends early") from error


def _damaged(uri: str, kind: str, cause: str) -> BadFile:
    return BadFile(uri, f"damaged {kind} file ({cause})")


def _checksum(records: list[Any]) -> str:
    crc = 0
    for record in records:
        crc = isal_zlib.crc32(record["facts"].encode(), crc)
        for array in record["arrays"]:
            crc = isal_zlib.crc32(f"{array['name']} {array['dtype']} {list(array['shape'])}".encode(), crc)
            crc = isal_zlib.crc32(array["data"], crc)
    return f"{crc:08x}"
