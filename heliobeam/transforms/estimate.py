"""EstimateIrradiance: the steps that check and prepare each tile's scans, and hand them to its model."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsMultiMap
from apache_beam.transforms.window import GlobalWindows, TimestampedValue

from heliobeam.io.atmosphere import Values
from heliobeam.io.model_inputs import (
    LATE_SNOW,
    ModelInputs,
    add_snow,
    check_settings,
    check_snow_goes_on,
    continued_settings,
    learns_specular,
    missing_scans,
    snow_maps_for,
)
from heliobeam.io.output.folder import read_manifest
from heliobeam.io.output.state import RESUMABLE
from heliobeam.models import bounds, model_named
from heliobeam.models.base import Model
from heliobeam.models.estimator import specular_tally
from heliobeam.schemas.coders import ArrayRecordCoder
from heliobeam.schemas.elements import (
    Ending,
    Entry,
    Hours,
    Scans,
    TileImages,
    TileMaps,
    TileScans,
)
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.manifest import ATMOSPHERE_FILES
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Region
from heliobeam.schemas.settings import Path, Settings
from heliobeam.schemas.time import merged_periods, utc_month_label
from heliobeam.transforms.hours import hour_by_hour
from heliobeam.transforms.read import REJECTED, set_aside, with_attributes
from heliobeam.transforms.tiles import (
    FOR_EVER,
    IMAGES,
    MAPS,
    STATES,
    EstimateHours,
    KeyedScans,
)

_LOG = logging.getLogger("heliobeam")


class EstimateIrradiance(beam.PTransform):
    """(tile, TileScans), in any order, to (tile, Hours): hourly GHI, DNI and DHI, as `run` gives them.

    Each hour of each tile comes once, with its start as its event time. DNI needs the next hour too, so an
    hour comes when that one is in, or flagged as provisional when the input ends. If a tile of a bounded
    input lacks an hour, the pipeline fails and names it. The input is that of one ReadScans.

    The result has four more collections as attributes: `states`, (tile, record) for a later pipeline's
    `state`; `images`, (tile, TileImages), or None without `keep_images`; `maps`, which Forecast takes, or
    None without `keep_maps`; and `rejected`, the snow maps that can't be used.

    Parameters
    ----------
    model, snow, cloud_height, specular, elevation, linke_turbidity, aerosol, water_vapour, ozone, keep_images
        As in `heliobeam.estimate`.
    state
        Where the history comes from: the `states` of an earlier EstimateIrradiance with the same settings, or
        the folder of a `run` or `stream`, which is only read and whose settings are the defaults. The output
        then starts with the last hour that the state holds, no longer provisional.
    """

    def __init__(
        self,
        *,
        model: str | Model | None = None,
        snow: Any = None,
        cloud_height: float | None = None,
        specular: Path | None = None,
        elevation: Values = None,
        linke_turbidity: Values = None,
        aerosol: Values = None,
        water_vapour: Values = None,
        ozone: Values = None,
        keep_images: bool = False,
        keep_maps: bool = False,
        state: Path | beam.PCollection | None = None,
    ) -> None:
        super().__init__()
        self._given = {
            "model": model,
            "cloud_height": cloud_height,
            "specular": specular,
            "elevation": elevation,
            "linke_turbidity": linke_turbidity,
            "aerosol": aerosol,
            "water_vapour": water_vapour,
            "ozone": ozone,
        }
        self._settings = Settings.of(**self._given, snow=snow is not None, keep_images=keep_images)
        self._snow, self._state, self._keep_maps = snow, state, keep_maps
        check_settings(self._settings)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_state": None}  # Beam pickles transforms, and a PCollection holds its pipeline

    def expand(self, scans: beam.PCollection) -> beam.PCollection:
        inputs, sides = replace(self._inputs(), keep_maps=self._keep_maps), {}
        if inputs.manifest and inputs.folder:
            had_snow = inputs.manifest.settings.get("snow", False)
            check_snow_goes_on(had_snow, self._settings.snow, inputs.folder)
        if isinstance(self._state, beam.PCollection):
            sides["states"] = AsMultiMap(_in_global_window(self._state, "States"))
        scans = _in_global_window(scans, "Scans")
        if scans.is_bounded:
            scans | _CheckComplete()
        prepared, rejected = self._prepared(scans, inputs)
        if learns_specular(inputs.settings) and inputs.folder is None:
            if scans.is_bounded:
                sides["tallies"] = AsMultiMap(prepared | TallySpecular(inputs))
            else:
                _LOG.warning("a live feed can't learn a specular table: give specular= a folder of `run`")
        estimate = (
            beam.ParDo(EstimateHours(inputs), **sides).with_input_types(KeyedScans).with_output_types(Hours)
        )
        outputs = prepared | "Estimate" >> estimate.with_outputs(IMAGES, MAPS, STATES, main="main")
        hours = outputs.main | "HourByHour" >> beam.FlatMap(hour_by_hour).with_output_types(tuple[int, Hours])
        images = _typed(outputs[IMAGES], TileImages) if self._settings.keep_images else None
        maps = _typed(outputs[MAPS], TileMaps) if self._keep_maps else None
        states = _typed(outputs[STATES], ArrayRecord)
        return with_attributes(hours, images=images, maps=maps, states=states, rejected=rejected)

    def _prepared(
        self, scans: beam.PCollection, inputs: ModelInputs
    ) -> tuple[beam.PCollection, beam.PCollection]:
        """The scans as the model takes them, and the rejected snow maps."""
        prepare = beam.ParDo(_Prepare(inputs, self._snow)).with_output_types(KeyedScans)
        prepared = scans | "Prepare" >> prepare.with_outputs(REJECTED, main="scans")
        return prepared.scans, prepared[REJECTED]

    def _inputs(self) -> ModelInputs:
        if self._state is None or isinstance(self._state, beam.PCollection):
            return ModelInputs(self._settings)
        folder = os.fspath(self._state)
        manifest = read_manifest(folder)
        if manifest.command != RESUMABLE:
            raise InputError(f"{folder}: has no state to go on from; `run` and `stream` keep one")
        grown = manifest.progress.get(ATMOSPHERE_FILES, {})
        given = self._given | {name: files for name, files in grown.items() if self._given[name] is None}
        settings, own = continued_settings(manifest.settings, given, folder), self._settings
        return ModelInputs(replace(settings, keep_images=own.keep_images, snow=own.snow), folder, manifest)


def _typed(pairs: beam.PCollection, kind: type) -> beam.PCollection:
    pairs.element_type = beam.typehints.Tuple[int, kind]  # so that a shuffle takes our coder, not pickle
    return pairs


def _in_global_window(collection: beam.PCollection, name: str) -> beam.PCollection:
    """State is kept for each window, and a history spans them all."""
    if collection.windowing.windowfn == GlobalWindows():
        return collection
    return collection | f"{name}InGlobalWindow" >> beam.WindowInto(GlobalWindows())


class _CheckComplete(beam.PTransform):
    """Fails a bounded pipeline in which a tile lacks an hour, for which later hours would wait for ever."""

    def expand(self, scans: beam.PCollection) -> beam.PCollection:
        periods = scans | "Periods" >> beam.Map(_periods).with_output_types(tuple[int, list[tuple[int, int]]])
        return periods | beam.CombinePerKey(_merge_periods) | "Check" >> beam.Map(_check_periods)


def _periods(element: KeyedScans) -> tuple[int, list[tuple[int, int]]]:
    """An element's period, and the two outside its collection's. A whole tile's merge into one."""
    key, scans = element
    first, last = scans.coverage.begin, scans.coverage.end or scans.end
    return key, [(-FOR_EVER, int(first)), (int(scans.start), int(scans.end)), (int(last), FOR_EVER)]


def _merge_periods(lists: Iterable[list[tuple[int, int]]]) -> list[tuple[int, int]]:
    return merged_periods(chain.from_iterable(lists))


def _check_periods(element: tuple[int, list[tuple[int, int]]]) -> None:
    key, periods = element
    if len(periods) > 1:
        raise missing_scans(key, periods[0][1])


class _Prepare(beam.DoFn):
    """Keeps the border and the bands that the model uses, and adds the snow maps."""

    def __init__(self, inputs: ModelInputs, snow: Any) -> None:
        self._inputs, self._snow = inputs, snow

    def setup(self) -> None:
        self._model = model_named(self._inputs.settings.model)
        self._listed, self._read = lru_cache(maxsize=1)(self._list_maps), lru_cache(maxsize=8)(_read_snow)
        self._longitude = lru_cache(maxsize=1)(lambda tiling: tiling.pad(tiling.region.longitude))

    def process(self, element: KeyedScans) -> Iterator[Any]:
        key, scans = element
        for hour, given in enumerate(scans.hours, scans.start):
            if given.hour != hour:
                raise missing_scans(key, hour)
        given_tiling = scans.coverage.tiling
        if (tiling := self._inputs.tiling(given_tiling)) != given_tiling:
            own = scans.take(given_tiling.narrowed(key, tiling.halo))
            scans = replace(own, coverage=replace(scans.coverage, tiling=tiling))
        hours = [hour.only(self._model.infrared, self._model.snow_band) for hour in scans.hours]
        if self._snow is not None:
            yield from self._add_snow(key, scans, hours)
        # The hour before these is finished by them, and must not be behind the watermark when it is.
        yield TimestampedValue((key, replace(scans, hours=tuple(hours))), (scans.start - 1) * 3600)

    def _add_snow(self, key: int, scans: TileScans, hours: list[Scans]) -> Iterator[Any]:
        coverage, tiling = scans.coverage, scans.coverage.tiling
        live, begin = coverage.end is None, max(coverage.begin, coverage.start - 24 * self._model.days)
        if scans.end <= begin:
            return
        start = max(scans.start, begin)
        period = (max(begin, start - LATE_SNOW), scans.end) if live else (begin, coverage.end)
        maps, rejections = self._listed(period, not live, tiling.region)
        used = hours[start - scans.start :]
        wanted = snow_maps_for(maps, start, scans.end, catch_up=live or start == begin)
        cells = tiling.tile(key).padded
        longitude = self._longitude(tiling)[cells]
        unread = add_snow(
            used, wanted, lambda entry: self._read(entry, tiling.padded_region)[cells], longitude
        )
        hours[start - scans.start :] = used
        if key == 0:  # every tile finds the same
            yield from set_aside((rejections if live or start == begin else []) + unread, start, warn=True)

    def _list_maps(self, period: tuple[int, int], required: bool, region: Region) -> Any:
        from heliobeam.io.snow import snow_entries

        return snow_entries(self._snow, period, required=required, region=region)


def _read_snow(entry: Entry, region: Region) -> np.ndarray:
    from heliobeam.io.snow import read_snow

    return read_snow(entry, region)


class TallySpecular(beam.PTransform):
    """Bounded (tile, TileScans) to (tile, tally), for each UTC month: the lowest values by time of day."""

    def __init__(self, inputs: ModelInputs) -> None:
        super().__init__()
        self._inputs = inputs

    def expand(self, scans: beam.PCollection) -> beam.PCollection:
        return (
            scans
            | "Tally"
            >> beam.FlatMap(_tally, self._inputs).with_output_types(tuple[tuple[int, str], ArrayRecord])
            | "Combine" >> beam.CombinePerKey(_LowestDays())
            | "ByTile" >> beam.Map(_by_tile).with_output_types(tuple[int, ArrayRecord])
        )


def _tally(element: Any, inputs: Any) -> Iterator[tuple[tuple[int, str], ArrayRecord]]:
    key, scans = element
    begin = inputs.job(scans.coverage).begin
    hours: Sequence[Scans] = [hour for hour in scans.hours if hour.hour >= begin]
    if hours and scans.ending != Ending.DRAFT:  # an element lies within one month
        minima = specular_tally(inputs.site(key, scans), hours)
        yield (key, utc_month_label(scans.start)), ArrayRecord({}, {"minima": minima})


def _by_tile(element: tuple[tuple[int, str], ArrayRecord]) -> tuple[int, ArrayRecord]:
    (key, month), tally = element
    return key, ArrayRecord({"month": month}, tally.arrays)


class _LowestDays(beam.CombineFn):
    """Merges tallies of each cell's lowest days at each hour. An accumulator is a tally, or empty."""

    def create_accumulator(self) -> ArrayRecord:
        return ArrayRecord()

    def add_input(self, accumulator: ArrayRecord, tally: ArrayRecord) -> ArrayRecord:
        return self.merge_accumulators([accumulator, tally])

    def merge_accumulators(self, accumulators: Iterable[ArrayRecord]) -> ArrayRecord:
        tallies = [record.arrays["minima"] for record in accumulators if record.arrays]
        return ArrayRecord({}, {"minima": bounds.merged(tallies)}) if tallies else ArrayRecord()

    def extract_output(self, accumulator: ArrayRecord) -> ArrayRecord:
        return accumulator

    def get_accumulator_coder(self) -> Any:
        return ArrayRecordCoder()
