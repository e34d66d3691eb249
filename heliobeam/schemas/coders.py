"""Beam coders for what crosses a shuffle or rests in state. They are Avro, never pickle."""

from typing import Any

import apache_beam as beam

from heliobeam.schemas import records
from heliobeam.schemas.elements import (
    Coverage,
    Ending,
    Hours,
    Maps,
    TileImages,
    TileMaps,
    TileScans,
    scans_from_record,
    scans_to_record,
)
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import SiteProperties, Tiling, region_from_json, region_to_json

_SITE = "site."  # before the names of an element's site properties


class _RecordCoder(beam.coders.Coder):
    """Codes an `element` through an ArrayRecord."""

    element: type

    def to_record(self, value: Any) -> ArrayRecord:
        return value

    def from_record(self, record: ArrayRecord) -> Any:
        return record

    def encode(self, value: Any) -> bytes:
        return records.encode(self.to_record(value))

    def decode(self, encoded: bytes) -> Any:
        return self.from_record(records.decode(encoded))

    def is_deterministic(self) -> bool:
        return True

    def to_type_hint(self) -> Any:
        return self.element


class ArrayRecordCoder(_RecordCoder):
    element = ArrayRecord

    def estimate_size(self, value: ArrayRecord) -> int:
        return sum(values.nbytes for values in value.arrays.values())


class TileScansCoder(_RecordCoder):
    element = TileScans

    def to_record(self, value: TileScans) -> ArrayRecord:
        record, coverage = scans_to_record(value.hours), dict(vars(value.coverage))
        tiling = coverage.pop("tiling")
        facts = {
            "start": int(value.start),
            "ending": int(value.ending),
            "region": region_to_json(tiling.region),
        }
        facts |= {
            "tiles": [int(tiling.size), tiling.halo],
            "coverage": {n: v and int(v) for n, v in coverage.items()},
        }
        elevation = {} if value.elevation is None else {"elevation": value.elevation}
        return ArrayRecord(record.facts | facts, record.arrays | elevation)

    def from_record(self, record: ArrayRecord) -> TileScans:
        facts = record.facts
        coverage = Coverage(Tiling(region_from_json(facts["region"]), *facts["tiles"]), **facts["coverage"])
        hours, ending = scans_from_record(record), Ending(facts["ending"])
        return TileScans(coverage, facts["start"], hours, ending, record.arrays.get("elevation"))

    def estimate_size(self, value: TileScans) -> int:
        return sum(scans.reflectance.nbytes for scans in value.hours)


class HoursCoder(_RecordCoder):
    element = Hours

    def to_record(self, value: Hours) -> ArrayRecord:
        return _described(value, {"start": int(value.start)}, value.columns)

    def from_record(self, record: ArrayRecord) -> Hours:
        columns, manifest, site = _description(record)
        return Hours(record.facts["tile"], record.facts["start"], columns, manifest, site)

    def estimate_size(self, value: Hours) -> int:
        return sum(values.nbytes for values in value.columns.values())


class TileImagesCoder(_RecordCoder):
    element = TileImages

    def to_record(self, value: TileImages) -> ArrayRecord:
        return _described(value, {}, value.arrays())

    def from_record(self, record: ArrayRecord) -> TileImages:
        arrays, manifest, site = _description(record)
        return TileImages(record.facts["tile"], **arrays, manifest=manifest, site=site)

    def estimate_size(self, value: TileImages) -> int:
        return 2 * value.albedo.nbytes


class TileMapsCoder(_RecordCoder):
    element = TileMaps

    def to_record(self, value: TileMaps) -> ArrayRecord:
        record = value.maps.record()
        return _described(value, record.facts, record.arrays)

    def from_record(self, record: ArrayRecord) -> TileMaps:
        arrays, manifest, site = _description(record)
        return TileMaps(record.facts["tile"], Maps.of(ArrayRecord(record.facts, arrays)), manifest, site)

    def estimate_size(self, value: TileMaps) -> int:
        return value.maps.clearsky_index.nbytes


def _described(
    value: Hours | TileImages | TileMaps, facts: dict[str, Any], arrays: dict[str, Any]
) -> ArrayRecord:
    site = {_SITE + name: values for name, values in value.site.arrays().items()}
    return ArrayRecord(
        {**facts, "tile": int(value.tile), "manifest": value.manifest.to_json()}, arrays | site
    )


def _description(record: ArrayRecord) -> tuple[dict[str, Any], Manifest, SiteProperties]:
    own = {name: values for name, values in record.arrays.items() if not name.startswith(_SITE)}
    site = {name.removeprefix(_SITE): values for name, values in record.arrays.items() if name not in own}
    return own, Manifest.from_json(record.facts["manifest"]), SiteProperties(**site)


for _coder in (ArrayRecordCoder, TileScansCoder, HoursCoder, TileImagesCoder, TileMapsCoder):
    beam.coders.registry.register_coder(_coder.element, _coder)
