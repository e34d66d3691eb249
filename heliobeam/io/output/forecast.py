"""What forecasts add to an output folder.

forecast/        a Parquet file for each forecast, with a row for each interval and cell
maps/            the Maps that they start from, as Avro: a file for each tile and hour with scans
state/forecast/  for each hour, the forecasts that it has had, and a checksum of what each was made from
"""

import posixpath
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from heliobeam.io import store
from heliobeam.io.output.folder import read_records, write_records
from heliobeam.io.output.parquet import read_parquet, rounded, to_table, write_parquet
from heliobeam.models.forecaster import Intervals
from heliobeam.models.maps import join_maps
from heliobeam.schemas.elements import FORECAST_COLUMNS, Maps, file_name
from heliobeam.schemas.errors import BadFile
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Region, Sites, Tiling
from heliobeam.schemas.time import to_datetime

MAPS_VERSION = ISSUED_VERSION = 1
_NAME = re.compile(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)\.parquet")


def forecast_table(region: Region, part: Intervals) -> pa.Table:
    """The rows, with the columns, types and values that `write_forecast` stores."""
    count = part.time.size
    columns = {
        "issued": np.full(count * region.size, part.issued),
        "time": np.repeat(part.time, region.size),
        "latitude": np.tile(region.latitude, count),
        "longitude": np.tile(region.longitude, count),
        **{name: rounded(name, part.columns[name]).ravel() for name in FORECAST_COLUMNS},
    }
    if isinstance(region, Sites) and region.names:
        columns["site"] = pa.array(region.names * count)
    return to_table(columns)


def write_forecast(folder: str, region: Region, issued: int, parts: Iterable[Intervals]) -> None:
    write_parquet(_forecast_uri(folder, issued), (forecast_table(region, part) for part in parts))


def delete_forecast(folder: str, issued: int) -> None:
    store.delete(_forecast_uri(folder, issued))


def list_forecasts(folder: str) -> list[int]:
    """The times of issue, in seconds since 1970, in order."""
    names = (
        _NAME.fullmatch(posixpath.basename(file.uri))
        for file in store.list_files(store.join(folder, "forecast"))
    )
    times = ["{}-{}-{}T{}:{}:{}".format(*name.groups()) for name in names if name]
    return sorted(np.array(times, "M8[s]").astype(np.int64).tolist())


def read_forecast(
    folder: str, region: Region, issued: int, names: Sequence[str] = FORECAST_COLUMNS
) -> Intervals:
    """The whole of one forecast."""
    uri = _forecast_uri(folder, issued)
    table = read_parquet(uri, ["time", *names])
    if not table.num_rows or table.num_rows % region.size or table.num_columns <= len(names):
        raise BadFile(uri, "it does not hold the rows that the folder's manifest describes")
    time = table["time"].to_numpy()[:: region.size].astype("M8[s]").astype(np.int64)
    return Intervals(issued, time, {name: table[name].to_numpy().reshape(time.size, -1) for name in names})


def _forecast_uri(folder: str, issued: int) -> str:
    name = f"{to_datetime(issued // 3600):%Y-%m/%Y%m%dT%H}{issued // 60 % 60:02d}{issued % 60:02d}.parquet"
    return store.join(folder, "forecast", name)


def write_maps(folder: str, tile: int, maps: Maps) -> None:
    write_records(_maps_uri(folder, maps.hour, tile), "maps", MAPS_VERSION, [maps.record()])


def read_maps(folder: str, tiling: Tiling, hour: int) -> Maps | None:
    """An hour's Maps of the whole region; None unless every tile has them."""
    uris = [_maps_uri(folder, hour, tile) for tile in range(len(tiling))]
    if not all(map(store.exists, uris)):
        return None
    return join_maps(tiling, [Maps.of(read_records(uri, "maps", MAPS_VERSION)[0]) for uri in uris])


def _maps_uri(folder: str, hour: int, tile: int) -> str:
    return store.join(folder, "maps", file_name(hour, tile).removesuffix(".parquet") + ".avro")


def write_issued(folder: str, hour: int, checksums: dict[int, int]) -> None:
    record = ArrayRecord({"issued": sorted(checksums.items())})
    write_records(_issued_uri(folder, hour), "issued forecasts", ISSUED_VERSION, [record])


def read_issued(folder: str, hour: int) -> dict[int, int]:
    """The checksum of each of an hour's forecasts, by its time of issue."""
    if not store.exists(uri := _issued_uri(folder, hour)):
        return {}
    return dict(read_records(uri, "issued forecasts", ISSUED_VERSION)[0].facts["issued"])


def _issued_uri(folder: str, hour: int) -> str:
    return store.join(folder, "state", "forecast", f"{to_datetime(hour):%Y-%m/%Y%m%dT%H}.avro")
