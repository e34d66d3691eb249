"""The stateful stage: each tile's model and history, with its scans put in time order."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import chain
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsMultiMap, TaggedOutput
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows, TimestampedValue

from heliobeam.io.atmosphere import DatedAtmosphere, Values, load_place, replaces
from heliobeam.io.model_inputs import (
    LATE_SNOW,
    add_snow,
    borrowed_tallies,
    check_settings,
    check_snow_goes_on,
    continued_settings,
    continued_site,
    learns_specular,
    snow_maps_for,
    specular_source,
    warn_unless_consecutive,
    with_elevation,
)
from heliobeam.io.output.folder import read_manifest, read_place
from heliobeam.io.output.parquet import rounded
from heliobeam.io.output.state import RESUMABLE, read_checkpoint, read_tally
from heliobeam.io.progress import advance
from heliobeam.models import bounds, model_named
from heliobeam.models.base import Model
from heliobeam.models.estimator import Estimator, model_tiling, specular_tables, specular_tally
from heliobeam.schemas.coders import ArrayRecordCoder, TileScansCoder
from heliobeam.schemas.elements import (
    IMAGE_COLUMNS,
    MOST_CELLS_WITH_PIXELS,
    Coverage,
    Ending,
    Entry,
    Hours,
    Job,
    Scans,
    TileImages,
    TileOutput,
    TileScans,
)
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.manifest import ATMOSPHERE_FILES, SURROUNDINGS, Manifest
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Region, SiteProperties, Tiling
from heliobeam.schemas.settings import Path, Settings
from heliobeam.schemas.time import label, merged_periods, parse_hour, utc_month_label
from heliobeam.transforms.hours import COMMAND, hour_by_hour
from heliobeam.transforms.read import REJECTED, set_aside, with_attributes

KeyedScans = tuple[int, TileScans]
_IMAGES, _STATES = "images", "states"
_FOR_EVER = 2**40  # hours
_LONG_WAIT = 48  # hours of scans behind a missing one, at which a live feed warns
_MOST_TILES_KEPT = 256  # ready on a worker; each holds over a megabyte of geometry
_LOG = logging.getLogger("heliobeam")


class EstimateIrradiance(beam.PTransform):
    """(tile, TileScans), in any order, to (tile, Hours): hourly GHI, DNI and DHI, as `run` gives them.

    Each hour of each tile comes once, with its start as its event time. DNI needs the next hour too, so an
    hour comes when that one is in, or flagged as provisional when the input ends. If a tile of a bounded
    input lacks an hour, the pipeline fails and names it. The input is that of one ReadScans.

    The result has three more collections as attributes: `states`, (tile, record) for a later pipeline's
    `state`; `images`, (tile, TileImages), or None without `keep_images`; and `rejected`, the snow maps that
    can't be used.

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
        self._snow, self._state = snow, state
        check_settings(self._settings)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_state": None}  # Beam pickles transforms, and a PCollection holds its pipeline

    def expand(self, scans: beam.PCollection) -> beam.PCollection:
        rejected, outputs = self._expand(scans, gives_hours=True)
        hours = outputs.main | "HourByHour" >> beam.FlatMap(hour_by_hour).with_output_types(tuple[int, Hours])
        images = _typed(outputs[_IMAGES], TileImages) if self._settings.keep_images else None
        states = _typed(outputs[_STATES], ArrayRecord)
        return with_attributes(hours, images=images, states=states, rejected=rejected)

    def _expand(self, scans: beam.PCollection, gives_hours: bool) -> tuple[beam.PCollection, Any]:
        """The rejected snow maps, and the stateful stage's outputs: `main` is Hours or TileOutputs."""
        inputs, sides = self._inputs(), {}
        if gives_hours and inputs.manifest and inputs.folder:
            check_snow_goes_on(
                inputs.manifest.settings.get("snow", False), self._settings.snow, inputs.folder
            )
        if isinstance(self._state, beam.PCollection):
            sides["states"] = AsMultiMap(_in_global_window(self._state, "States"))
        scans = _in_global_window(scans, "Scans")
        if scans.is_bounded and gives_hours:  # in a command, no step of a user's can drop an element
            scans | _CheckComplete()
        prepare = beam.ParDo(_Prepare(inputs, self._snow)).with_output_types(KeyedScans)
        prepared = scans | "Prepare" >> prepare.with_outputs(REJECTED, main="scans")
        if learns_specular(inputs.settings) and inputs.folder is None:
            if scans.is_bounded:
                sides["tallies"] = AsMultiMap(prepared.scans | TallySpecular(inputs))
            else:
                _LOG.warning("a live feed can't learn a specular table: give specular= a folder of `run`")
        estimate = beam.ParDo(_Estimate(inputs, gives_hours), **sides).with_input_types(KeyedScans)
        estimate = estimate.with_output_types(Hours if gives_hours else TileOutput)
        outputs = prepared.scans | "Estimate" >> estimate.with_outputs(_IMAGES, _STATES, main="main")
        return prepared[REJECTED], outputs

    def _inputs(self) -> "ModelInputs":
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


@dataclass(frozen=True, eq=False)
class ModelInputs:
    """What each tile's model starts from: the settings alone, or all that a folder of `run` has stored."""

    settings: Settings
    folder: str | None = None
    manifest: Manifest | None = None

    def tiling(self, given: Tiling) -> Tiling:
        """That of the scans, or the same without its border if the model or the stored history has none."""
        around = SURROUNDINGS in self.manifest.progress if self.manifest else given.halo > 0
        model, height = model_named(self.settings.model), self.settings.cloud_height
        wanted = model_tiling(given.region, given.size, model, height, around)
        if wanted.halo > given.halo:
            raise InputError(
                f"{self.folder}: was made from images, and the scans hold nothing around its sites"
            )
        return given if wanted == given else wanted

    def job(self, coverage: Coverage) -> Job:
        settings, tiling, stored = self.settings, coverage.tiling, self.manifest
        if stored is None:
            begin = max(coverage.begin, coverage.start - 24 * model_named(settings.model).days)
            return Job(
                tiling,
                settings.model,
                begin,
                coverage.start,
                settings.cloud_height,
                keep_images=settings.keep_images,
                step=settings.step,
            )
        if (stored.region, stored.tile_size) != (tiling.region, tiling.size):
            raise InputError(f"{self.folder}: has another region or tile size than the scans")
        for name in ("band", "images_per_hour"):
            if (before := getattr(settings, name)) != (now := getattr(coverage, name)):
                raise InputError(f"{self.folder}: was made with another {name} ({before}, not {now})")
        begin, pixels = parse_hour(stored.progress["begin"]), tiling.region.size <= MOST_CELLS_WITH_PIXELS
        return Job(
            tiling,
            settings.model,
            begin,
            stored.start,
            settings.cloud_height,
            pixels,
            settings.keep_images,
            settings.step,
        )

    def site(self, key: int, scans: TileScans) -> SiteProperties:
        """Of a tile and its border."""
        tiling = scans.coverage.tiling
        site = tiling.padded_properties(self._sites(tiling.region), key)
        return site if self.folder else with_elevation(site, self.settings, scans.elevation)

    def dated_atmosphere(self, coverage: Coverage) -> DatedAtmosphere:
        site = self._sites(coverage.tiling.region)
        return DatedAtmosphere(self.settings.atmosphere, site, live=coverage.end is None)

    def tallies(self, key: int, tiling: Tiling) -> dict[str, Any]:
        """A tile's stored specular tallies by month, each as a function that reads it."""
        if self.folder and self.manifest:
            months = self.manifest.progress.get("specular", ())
            return {month: partial(_stored_minima, self.folder, month, key) for month in months}
        if (source := self.settings.specular) is None:
            return {}
        manifest, cells = specular_source(source, tiling.region)
        tallies = borrowed_tallies(source, manifest, cells[tiling.tile(key).cells])
        return {month: tally.minima.copy for month, tally in tallies.items()}

    @cached_property
    def _sites(self) -> Any:
        def load(region: Region) -> SiteProperties:
            if self.folder:
                return continued_site(read_place(self.folder), self.settings)
            return load_place(region, **self.settings.atmosphere)

        return lru_cache(maxsize=1)(load)


def _stored_minima(folder: str, month: str, key: int) -> np.ndarray:
    return read_tally(folder, month, key).minima


class _CheckComplete(beam.PTransform):
    """Fails a bounded pipeline in which a tile lacks an hour, for which later hours would wait for ever."""

    def expand(self, scans: beam.PCollection) -> beam.PCollection:
        periods = scans | "Periods" >> beam.Map(_periods).with_output_types(tuple[int, list[tuple[int, int]]])
        return periods | beam.CombinePerKey(_merge_periods) | "Check" >> beam.Map(_check_periods)


def _periods(element: KeyedScans) -> tuple[int, list[tuple[int, int]]]:
    """An element's period, and the two outside its collection's. A whole tile's merge into one."""
    key, scans = element
    first, last = scans.coverage.begin, scans.coverage.end or scans.end
    return key, [(-_FOR_EVER, int(first)), (int(scans.start), int(scans.end)), (int(last), _FOR_EVER)]


def _merge_periods(lists: Iterable[list[tuple[int, int]]]) -> list[tuple[int, int]]:
    return merged_periods(chain.from_iterable(lists))


def _check_periods(element: tuple[int, list[tuple[int, int]]]) -> None:
    key, periods = element
    if len(periods) > 1:
        raise _missing_scans(key, periods[0][1])


def _missing_scans(key: int, hour: int) -> InputError:
    return InputError(
        f"the scans of tile {key} lack {label(hour)}: a step after ReadScans dropped that hour. "
        "To leave an hour out, set its reflectance to NaN; for a shorter period, give ReadScans start or end"
    )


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
                raise _missing_scans(key, hour)
        given_tiling = scans.coverage.tiling
        if (tiling := self._inputs.tiling(given_tiling)) != given_tiling:
            own = scans.take(given_tiling.tile(key).core)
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


class _Tile(NamedTuple):
    estimator: Estimator
    manifest: Manifest  # of the Hours that it gives
    site: SiteProperties  # of its own cells
    mark: dict[str, Any]  # what a state must have been made with


class _Estimate(beam.DoFn):
    """There are no timers, whose meaning differs by runner: scans wait until the hour before them is done."""

    STATE = ReadModifyWriteStateSpec("state", ArrayRecordCoder())
    WAITING = BagStateSpec("waiting", TileScansCoder())
    EARLIEST = ReadModifyWriteStateSpec("earliest", beam.coders.VarIntCoder())  # first hour of what waits
    GIVEN_UNTIL = ReadModifyWriteStateSpec("given_until", beam.coders.VarIntCoder())  # of the Hours so far

    def __init__(self, inputs: ModelInputs, gives_hours: bool) -> None:
        self._inputs, self._gives_hours = inputs, gives_hours

    def setup(self) -> None:
        self._tiles: dict[int, _Tile] = {}  # the last used comes last
        self._coverage: Coverage | None = None
        self._atmosphere: DatedAtmosphere | None = None

    def process(
        self,
        element: KeyedScans,
        state: Any = beam.DoFn.StateParam(STATE),
        waiting: Any = beam.DoFn.StateParam(WAITING),
        earliest: Any = beam.DoFn.StateParam(EARLIEST),
        given_until: Any = beam.DoFn.StateParam(GIVEN_UNTIL),
        states: Any = None,
        tallies: Any = None,
    ) -> Iterator[Any]:
        key, scans = element
        self._coverage = coverage = self._coverage or scans.coverage
        if coverage != scans.coverage:
            raise InputError(
                "the input mixes the scans of several ReadScans; give one of them all the files and sites"
            )
        tile = self._tiles.pop(key, None) or self._tile(key, scans, states, tallies)
        self._tiles[key] = tile
        if len(self._tiles) > _MOST_TILES_KEPT:
            del self._tiles[next(iter(self._tiles))]
        estimator, held = tile.estimator, state.read()
        estimator.restore(held or self._first_state(key, states))
        if scans.start > max(estimator.next_hour, coverage.begin):
            waiting.add(scans)
            earliest.write(min(scans.start, earliest.read() or scans.start))
            if coverage.end is None and scans.start <= estimator.next_hour + _LONG_WAIT < scans.end:
                _LOG.warning("tile %d is still waiting for its scans of %s", key, label(estimator.next_hour))
            if not held:
                state.write(estimator.state())
        else:
            reached = scans.end
            for due in chain([scans], _due(estimator, waiting, earliest)):
                outputs, reached = estimator.work(due.hours, due.ending), max(reached, due.end)
                yield from self._published(tile, due, outputs, given_until) if self._gives_hours else outputs
            if not self._gives_hours and coverage.end is not None and reached >= coverage.end:
                state.clear()  # it has left as a checkpoint, so the runner need not keep it too
            else:
                state.write(estimator.state())
        if key == 0:
            self._report_atmosphere(tile, scans)
        advance(len(scans.hours) / len(coverage.tiling))
        estimator.restore(None)

    def _report_atmosphere(self, tile: _Tile, scans: TileScans) -> None:
        """Once for a bounded input, and for each day of a live one. `run` speaks for its many pipelines."""
        coverage, start = scans.coverage, tile.manifest.start
        if coverage.end is None and scans.ending == Ending.COMMIT and scans.end // 24 > scans.start // 24:
            period = max(start, scans.start // 24 * 24), scans.end // 24 * 24
        elif self._gives_hours and scans.end == coverage.end:
            period = start, scans.end
        else:
            return
        if self._atmosphere:
            self._atmosphere.report(period, coverage.tiling.region)

    def _published(
        self, tile: _Tile, scans: TileScans, outputs: Iterable[TileOutput], given_until: Any
    ) -> Iterator[Any]:
        """A tile's outputs repeat the hours of their open file. Give each hour once, when it is final."""
        is_last = scans.ending == Ending.DRAFT or scans.end == scans.coverage.end
        for output in outputs:
            if (block := output.tables.get("hourly")) is not None:
                start = given_until.read() or tile.manifest.start
                block = block.between(start, block.end if is_last else tile.estimator.next_hour - 1)
                if block.end > block.start:
                    given_until.write(block.end)
                    columns = {name: rounded(name, values) for name, values in block.columns.items()}
                    yield Hours(output.tile, block.start, columns, tile.manifest, tile.site)
            for images in output.images:
                values: dict[str, Any] = vars(images) | {
                    name: rounded(name, getattr(images, name)) for name in IMAGE_COLUMNS
                }
                element = output.tile, TileImages(**values, manifest=tile.manifest, site=tile.site)
                yield TaggedOutput(_IMAGES, TimestampedValue(element, int(images.time[0]) // 3600 * 3600))
            if saved := output.checkpoint:
                marked = ArrayRecord(saved.facts | tile.mark, saved.arrays)
                yield TaggedOutput(_STATES, TimestampedValue((output.tile, marked), scans.end * 3600 - 1))

    def _first_state(self, key: int, states: Any) -> ArrayRecord | None:
        if self._inputs.folder:
            return read_checkpoint(self._inputs.folder, key)
        if states is None:
            return None
        if (latest := max(states[key], key=lambda state: state.facts["next_hour"], default=None)) is None:
            raise InputError(
                f"state has nothing for tile {key}: it is of another region, or of no whole hour"
            )
        return latest.copy()

    def _tile(self, key: int, scans: TileScans, states: Any, tallies: Any) -> _Tile:
        inputs, coverage, tiling = self._inputs, scans.coverage, scans.coverage.tiling
        job, site = inputs.job(coverage), inputs.site(key, scans)
        settings = replace(inputs.settings, band=coverage.band, images_per_hour=coverage.images_per_hour)
        made_with, start = _identity(settings, site), job.start
        if self._gives_hours:
            first, job = self._first_state(key, states), replace(job, keep_pixels=False)
            if first:
                job = job if inputs.folder else _continuing(job, first, made_with, settings)
                start = max(first.facts["next_hour"] - 1, job.start)
            if first and key == 0:
                warn_unless_consecutive(first.facts["next_hour"], coverage.begin)
        if tallies is None:
            tables = specular_tables(inputs.tallies(key, tiling))
        else:
            tables = specular_tables({one.facts["month"]: one.arrays["minima"].copy for one in tallies[key]})
        end = start if coverage.end is None else coverage.end
        manifest = Manifest(COMMAND, tiling.region, start, end, tiling.size, settings.to_json())
        mark = {"start": job.start, "snow": settings.snow, "made_with": made_with}
        self._atmosphere = self._atmosphere or inputs.dated_atmosphere(coverage)
        estimator = Estimator(job, key, site, tables, self._atmosphere.over(site, tiling.region.resolution))
        return _Tile(estimator, manifest, site.take(tiling.tile(key).core), mark)


def _identity(settings: Settings, site: SiteProperties) -> dict[str, Any]:
    """What two pipelines must share for one to go on from the other's state."""
    shared = {
        name: value for name, value in settings.to_json().items() if name not in ("snow", "keep_images")
    }
    corners = np.round([site.latitude[[0, -1]], site.longitude[[0, -1]]], 6).T.tolist()
    return shared | {"tile": f"{site.latitude.size} cells from {corners[0]} to {corners[1]}"}


def _continuing(job: Job, state: ArrayRecord, identity: dict[str, Any], settings: Settings) -> Job:
    """The job that an earlier pipeline's state belongs to. InputError if that had other settings."""
    for name, value in state.facts["made_with"].items():
        if value != identity[name] and not replaces(name, value, settings.atmosphere.get(name)):
            raise InputError(f"state was made with another {name} ({value}, not {identity[name]})")
    check_snow_goes_on(state.facts["snow"], settings.snow, "state")
    return replace(job, start=state.facts["start"])


def _due(estimator: Estimator, waiting: Any, earliest: Any) -> Iterator[TileScans]:
    """The waiting scans, each as it becomes due. Of an hour's, a PREVIEW goes first, or it is lost."""
    if (earliest.read() or _FOR_EVER) > estimator.next_hour:
        return
    queue = sorted(waiting.read(), key=lambda scans: (scans.start, scans.ending != Ending.PREVIEW))
    waiting.clear()
    earliest.clear()
    while queue and queue[0].start <= estimator.next_hour:
        yield queue.pop(0)
    for scans in queue:
        waiting.add(scans)
    if queue:
        earliest.write(queue[0].start)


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
