"""Forecasts from cloud motion: as tables in anyone's pipeline, and into the folder of `run` and `stream`.

Clouds cross tiles, so both gather an hour's maps of the whole region, and the hour is their key.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows, TimestampedValue

from heliobeam.io.output import forecast as files
from heliobeam.io.output.folder import read_manifest, read_place
from heliobeam.io.progress import advance
from heliobeam.models import clear_sky_of, model_named
from heliobeam.models.base import Model
from heliobeam.models.forecaster import Forecaster, fingerprint
from heliobeam.models.maps import join_maps
from heliobeam.schemas.coders import TileMapsCoder
from heliobeam.schemas.elements import Maps, TileMaps
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Grid, SiteProperties
from heliobeam.schemas.settings import FORECAST_STEP, check_forecast
from heliobeam.schemas.time import label
from heliobeam.science.forecast import forecast_halo

_LOG = logging.getLogger("heliobeam")


class Forecast(beam.PTransform):
    """The `maps` of EstimateIrradiance to a `pyarrow.Table` for each image, with the columns of `forecast/`.

    A table's event time is its time of issue, in the global window. Each image gives one forecast, with the
    values of `run --forecast`; on a live feed, one that comes after a later image gives none. If a bounded
    input lacks some tile of an hour, the pipeline fails and names it.

    Parameters
    ----------
    minutes
        How far ahead, up to 360. Give it to ReadScans too, as `forecast`, if it reads sites or a live feed.
    step
        The length of an interval: 5, 10, 15, 20 or 30 minutes.
    model
        The model that EstimateIrradiance was given, if that is one of your own. Its clear sky is used.
    """

    def __init__(self, minutes: int, *, step: int = FORECAST_STEP, model: Model | None = None) -> None:
        super().__init__()
        check_forecast(minutes, step)
        self._arguments = minutes, step, model

    def expand(self, maps: beam.PCollection) -> beam.PCollection:
        keyed = maps | "ByHour" >> beam.Map(_by_hour).with_output_types(tuple[int, TileMaps])
        keyed |= "GlobalWindow" >> beam.WindowInto(GlobalWindows())
        if maps.is_bounded:
            return keyed | beam.GroupByKey() | "Issue" >> beam.ParDo(_IssueHour(*self._arguments))
        return keyed | "Issue" >> beam.ParDo(_IssueLive(*self._arguments))


def _by_hour(element: Any) -> tuple[int, TileMaps]:
    if not isinstance(element[1], TileMaps):
        raise InputError("Forecast takes `hours.maps`, from EstimateIrradiance(keep_maps=True)")
    return int(element[1].maps.hour), element[1]


class _Issue(beam.DoFn):
    def __init__(self, minutes: int, step: int, model: Model | None) -> None:
        self._minutes, self._step, self._model, self._has_warned = minutes, step, model, False

    def _tables(self, tiles: Sequence[TileMaps], after: int = 0) -> Iterator[TimestampedValue]:
        """The forecasts of an hour that are issued after a time. `tiles` has each tile once, in order."""
        manifest = tiles[0].manifest
        maps, region = join_maps(manifest.tiling, [tile.maps for tile in tiles]), manifest.region
        if (model := self._model or manifest.settings["model"]) is None:
            raise InputError("the maps are of a model of your own: give it to Forecast too, as model=")
        self._warn_of_surroundings(manifest, maps)
        forecaster = Forecaster(region, _site(tiles), model_named(model).clear_sky, self._minutes, self._step)
        for issued, image in maps.issues().items():
            if issued > after:
                parts = (files.forecast_table(region, part) for part in forecaster.issue(maps, image))
                yield TimestampedValue(pa.concat_tables(parts), issued)

    def _warn_of_surroundings(self, manifest: Manifest, maps: Maps) -> None:
        region = manifest.region
        halo = math.isqrt(maps.clearsky_index.shape[1] // region.size) // 2
        if not (isinstance(region, Grid) or self._has_warned) and halo < forecast_halo(
            region.resolution, self._minutes
        ):
            self._has_warned = True
            message = "the maps lack the sites' surroundings: give ReadScans images, and forecast=%d"
            _LOG.warning(message, self._minutes)


def _site(tiles: Sequence[TileMaps]) -> SiteProperties:
    order = np.concatenate([tile.manifest.tiling.tile(tile.tile).cells for tile in tiles]).argsort()
    arrays = [tile.site.arrays() for tile in tiles]
    return SiteProperties(**{n: np.concatenate([a[n] for a in arrays], axis=-1) for n in arrays[0]}).take(
        order
    )


class _IssueHour(_Issue):
    def process(self, element: Any) -> Iterator[pa.Table]:
        by_tile = {tile.tile: tile for tile in element[1]}
        keys = range(len(next(iter(by_tile.values())).manifest.tiling))
        if lacking := [key for key in keys if key not in by_tile]:
            raise InputError(
                f"the maps of tile {lacking[0]} lack {label(element[0])}: a step before dropped them"
            )
        yield from self._tables([by_tile[key] for key in keys])


class _IssueLive(_Issue):
    """An hour comes again with each new image. It is issued from when all tiles have as many scans."""

    WAITING = BagStateSpec("waiting", TileMapsCoder())
    ARRIVED = BagStateSpec("arrived", beam.coders.TupleCoder([beam.coders.VarIntCoder()] * 2))
    ISSUED = ReadModifyWriteStateSpec("issued", beam.coders.VarIntCoder())

    def process(
        self,
        element: tuple[int, TileMaps],
        waiting: Any = beam.DoFn.StateParam(WAITING),
        arrived: Any = beam.DoFn.StateParam(ARRIVED),
        issued: Any = beam.DoFn.StateParam(ISSUED),
    ) -> Iterator[pa.Table]:
        new, tiles = element[1], len(element[1].manifest.tiling)
        waiting.add(new)
        arrived.add((new.maps.scans, new.tile))
        if len({tile for scans, tile in arrived.read() if scans == new.maps.scans}) < tiles:
            return
        held = list(waiting.read())
        waiting.clear()
        arrived.clear()
        for later in (one for one in held if one.maps.scans > new.maps.scans):
            waiting.add(later)
            arrived.add((later.maps.scans, later.tile))
        by_tile = {one.tile: one for one in held if one.maps.scans == new.maps.scans}
        for table in self._tables([by_tile[key] for key in range(tiles)], issued.read() or 0):
            issued.write(table.timestamp.seconds())
            yield table


class ForecastInto(beam.PTransform):
    """Writes the forecasts of the hours that `EachHour` or `Nowcast` gives, and passes the records on."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def expand(self, hours: beam.PCollection) -> beam.PCollection:
        keyed = hours | "ByHour" >> beam.Map(_record_by_hour).with_output_types(tuple[int, ArrayRecord])
        return keyed | "Issue" >> beam.ParDo(_WriteHour(self._folder)).with_output_types(ArrayRecord)


def _record_by_hour(record: ArrayRecord) -> tuple[int, ArrayRecord]:
    return record.facts["hour"], record


class _WriteHour(beam.DoFn):
    """A forecast is written again only if its maps have changed, as they do when a scan comes out of order.

    So late readings of sensors change none, and the folder ends with the same forecasts by any route.
    """

    IS_CLOSED = ReadModifyWriteStateSpec("is_closed", beam.coders.BooleanCoder())

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def process(
        self, element: tuple[int, ArrayRecord], is_closed: Any = beam.DoFn.StateParam(IS_CLOSED)
    ) -> Iterator[ArrayRecord]:
        hour, record = element
        if not is_closed.read() and (maps := files.read_maps(self._folder, self._manifest.tiling, hour)):
            self._write(maps, record)
        if record.facts["is_closed"]:
            is_closed.write(True)
        advance(1)
        yield ArrayRecord(record.facts)

    def _write(self, maps: Maps, record: ArrayRecord) -> None:
        folder, newest, issues = self._folder, record.facts["newest"], maps.issues()
        analyses = dict(zip(*(record.arrays.get(n, ()) for n in ("time", "clearsky_index")), strict=True))
        before = files.read_issued(folder, maps.hour)
        done = dict(before)
        for issued, image in reversed(issues.items()):  # someone may be waiting for the newest
            if not 0 < newest < maps.time[image] and done.get(issued) != (
                checksum := fingerprint(maps, image)
            ):
                parts = self._forecaster.issue(maps, image, analyses.get(maps.time[image]))
                files.write_forecast(folder, self._manifest.region, issued, parts)
                done[issued] = checksum
        for issued in (
            () if newest else done.keys() - issues.keys()
        ):  # --images-per-hour has found a better scan
            files.delete_forecast(folder, issued)
            del done[issued]
        if done != before:
            files.write_issued(folder, maps.hour, done)

    @cached_property
    def _manifest(self) -> Manifest:
        """For what never changes in it."""
        return read_manifest(self._folder)

    @cached_property
    def _forecaster(self) -> Forecaster:
        settings, site = self._manifest.settings, read_place(self._folder)
        minutes, step = settings["forecast"], settings.get("step") or FORECAST_STEP
        return Forecaster(self._manifest.region, site, clear_sky_of(settings["model"]), minutes, step)
