"""Optimal interpolation of a live folder's newest images, from no image that is later than they are.

Reached ─ prepare, in order ─ analyse, by image ─ write, by hour ─ records
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from heliobeam.io import store
from heliobeam.io.output.analysis import analysis_tiles, read_parameters, write_analysis
from heliobeam.io.output.folder import (
    read_manifest,
    read_place,
    read_records,
    write_records,
    write_rejections,
)
from heliobeam.io.providers.background import read_run_hour
from heliobeam.io.providers.irradiance import digest
from heliobeam.io.stations.ground import Station
from heliobeam.io.stations.sensors import fault_rejections, place_sensors, read_growing
from heliobeam.models import clear_sky_of
from heliobeam.schemas.coders import ArrayRecordCoder
from heliobeam.schemas.elements import Rejection
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.interpolation import DEFAULT_MAX_ZENITH, Analysis, Images, Parameters
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Region
from heliobeam.schemas.table_format import TableFormat
from heliobeam.science.interpolation.analysis import Case, Plan, Setting, analyse
from heliobeam.science.interpolation.sensors import AVERAGING, LOOKBACK, Sensor, clear_ghi, observe_network
from heliobeam.science.interpolation.statistics import (
    FEWEST_CLEAR_IMAGES,
    RunningMoments,
    Statistics,
    looks_clear,
    sensors_agree_clear,
)
from heliobeam.science.interpolation.tuning import Candidates, default_parameters, fit_causally
from heliobeam.transforms.each_hour import EachHour, HourRecords

NOWCAST_VERSION = 1
_RECENT_HOURS = 2  # before the present one, from which sensors are judged and the errors fitted
_LOG = logging.getLogger("heliobeam")


class Nowcast(beam.PTransform):
    """`Reached` to the records of `EachHour`, once the hour's analyses are written.

    A record has the arrays `time` (image,) and `clearsky_index` (image, cell), which is the analysis, and NaN
    where no sensor had a part in it. `spread` shares the images among a cluster's workers.
    """

    def __init__(self, first_hour: int, nowcaster: "Nowcaster", spread: bool) -> None:
        super().__init__()
        self._first_hour, self._nowcaster, self._spread = first_hour, nowcaster, spread

    def expand(self, reached: beam.PCollection) -> beam.PCollection:
        images = reached | "Prepare" >> EachHour(_Prepare(self._nowcaster), self._first_hour)
        if self._spread:
            images |= beam.Reshuffle()
        analyses = images | "Analyse" >> beam.Map(_analyse_by_hour, self._nowcaster)
        return analyses | "Write" >> beam.ParDo(_WriteHour(self._nowcaster))


class _Prepare(HourRecords):
    """It needs the hours in order, since an image's errors are learned from the past."""

    def __init__(self, nowcaster: "Nowcaster") -> None:
        super().__init__(nowcaster.folder)
        self._nowcaster = nowcaster

    def records(self, facts: dict[str, Any]) -> Iterator[ArrayRecord]:
        manifest = self._nowcaster.manifest
        images = read_run_hour(self.folder, manifest.tiling, facts["hour"])
        if facts["newest"]:
            images = images.take(images.time <= facts["newest"])
        if images.time.size:
            records = self._nowcaster.prepare(manifest, images)
            yield from (ArrayRecord(record.facts | facts, record.arrays) for record in records)
        elif facts["is_closed"]:
            yield ArrayRecord(facts, {"time": images.time, "clearsky_index": images.clearsky_index})


def _analyse_by_hour(record: ArrayRecord, nowcaster: Any) -> tuple[int, ArrayRecord]:
    return record.facts["hour"], nowcaster.analyse(record) if record.arrays["time"].size else record


class _WriteHour(beam.DoFn):
    """Gathers the analyses of an hour, which share their files. Older ones never replace newer ones."""

    ANALYSES = BagStateSpec("analyses", ArrayRecordCoder())
    EXPECTED = ReadModifyWriteStateSpec("expected", ArrayRecordCoder())

    def __init__(self, nowcaster: "Nowcaster") -> None:
        self._nowcaster = nowcaster

    def process(
        self,
        element: tuple[int, ArrayRecord],
        analyses: Any = beam.DoFn.StateParam(ANALYSES),
        expected: Any = beam.DoFn.StateParam(EXPECTED),
    ) -> Iterator[ArrayRecord]:
        record = element[1]
        if not (times := record.arrays["time"].tolist()):
            yield record
            return
        version, held = [record.facts["is_closed"], len(times), times], expected.read()
        if held and version[:2] < held.facts["version"][:2]:
            return
        if not held or version != held.facts["version"]:
            analyses.clear()
            held = ArrayRecord({"rows": []})
        analyses.add(record)
        rows = sorted({*held.facts["rows"], record.facts["row"]})
        is_whole = len(rows) == len(times)
        expected.write(ArrayRecord({"version": version, "rows": [] if is_whole else rows}))
        if is_whole:
            by_row = {one.facts["row"]: one for one in analyses.read()}
            analyses.clear()
            index = self._nowcaster.write([by_row[row] for row in rows])
            facts = {name: record.facts[name] for name in ("hour", "is_closed", "newest")}
            yield ArrayRecord(facts, {"time": record.arrays["time"], "clearsky_index": index})


@dataclass
class Nowcaster:
    """Makes the `analysis/` of a live folder, from sensor files that are still growing.

    An hour takes three steps: `prepare` it, `analyse` each of its images, and `write` them. Only one caller
    may `prepare` at a time. Repeating an hour is harmless, and picks up late readings.
    """

    folder: str
    sensors: tuple[str, ...]
    table_format: TableFormat = field(default_factory=TableFormat)
    parameters: str | None = None  # a file that `assimilate --tune` wrote
    max_zenith: float = DEFAULT_MAX_ZENITH
    _warned: set[str] = field(default_factory=set, repr=False)
    _reported: set[Rejection] = field(default_factory=set, repr=False)
    _last_read: tuple[str, list[Station]] | None = field(default=None, repr=False)  # with the files' digest

    def check(self) -> None:
        """InputError if the parameters can't be used."""
        self._tuned()

    def prepare(self, manifest: Manifest, images: Images) -> Iterator[ArrayRecord]:
        """For each of an hour's images, all that its analysis needs: the readings and the error model."""
        region, site = manifest.region, read_place(self.folder)
        sensors, refused = place_sensors(
            self._read_stations(), region, (images.time[0] - LOOKBACK, images.time[-1] + AVERAGING / 2)
        )
        cells, now = np.array([sensor.cell for sensor in sensors], int), slice(-images.time.size, None)
        recent = self._recent(manifest, images)
        seen = observe_network(
            sensors,
            recent.time,
            recent.clearsky_index[:, cells],
            site,
            clear_sky_of(manifest.settings.get("model")),
            self.max_zenith,
            recent.ratio_at(cells),
        )
        day, observed = str(images.time[0].astype("M8[s]").astype("M8[D]")), seen.index[now]
        faults = fault_rejections(sensors, images.time, seen.faults[now])
        self._report([replace(rejection, content=day) for rejection in refused + faults])

        clear = sensors_agree_clear(seen.index) & [looks_clear(index) for index in recent.clearsky_index]
        learned = self._learn(region, images, sensors, observed, clear[now])
        statistics, noise = learned.statistics(), learned.sensor_variance([sensor.name for sensor in sensors])
        setting = self._setting(region, statistics, cells, noise)
        plan = Plan(setting, recent.time, seen.index, clear, np.full(clear.size, np.nan))
        shared = {"time": images.time, "sensor_cells": cells, "sensor_variance": noise, **vars(statistics)}
        for row, (case, parameters) in enumerate(self._with_parameters(plan, recent, images)):
            maps = {name: value for name, value in vars(case).items() if isinstance(value, np.ndarray)}
            numbers = {name: value for name, value in vars(case).items() if name not in maps}
            facts = {"row": row, "case": numbers, "parameters": asdict(parameters)}
            yield ArrayRecord(facts, shared | maps | {"clear_ratio": images.clear_ratio[row]})

    def analyse(self, prepared: ArrayRecord) -> ArrayRecord:
        """A record of `prepare` to one for `write`."""
        facts, arrays = prepared.facts, prepared.arrays
        statistics = _from_arrays(Statistics, prepared)
        setting = self._setting(
            self.manifest.region, statistics, arrays["sensor_cells"], arrays["sensor_variance"]
        )
        case = Case(**facts["case"] | {name: arrays[name] for name in ("background", "albedo", "observed")})
        found = vars(analyse(setting, case, Parameters(**facts["parameters"])))
        kept = {name: arrays[name] for name in ("time", "background", "clear_ratio")}
        return ArrayRecord(facts, kept | {name: np.asarray(values) for name, values in found.items()})

    def write(self, analysed: Sequence[ArrayRecord]) -> np.ndarray:
        """Write an hour's records of `analyse`, given in order.

        Returns the index as (image, cell), with NaN where it is only the background's.
        """
        manifest, time = self.manifest, analysed[0].arrays["time"]
        background, ratio, index = (
            np.stack([record.arrays[name] for record in analysed])
            for name in ("background", "clear_ratio", "clearsky_index")
        )
        images = Images(time, background, np.full_like(background, np.nan), np.full(time.size, np.nan))
        analyses = [_from_arrays(Analysis, record) for record in analysed]
        ghi_clear = clear_ghi(time, read_place(self.folder), clear_sky_of(manifest.settings.get("model")))
        for record in analysis_tiles(manifest.tiling, images, analyses, ghi_clear * ratio):
            write_analysis(self.folder, record)
        return np.where([one.assimilated for one in analyses], index, np.nan).astype(np.float32)

    @cached_property
    def manifest(self) -> Manifest:
        """For what never changes in it."""
        return read_manifest(self.folder)

    def _setting(
        self, region: Region, statistics: Statistics, cells: np.ndarray, noise: np.ndarray
    ) -> Setting:
        return Setting(region, statistics, cells, noise, self.max_zenith, self.parameters is None)

    def _with_parameters(self, plan: Plan, recent: Images, images: Images) -> list[tuple[Case, Parameters]]:
        """The cases of `images`, with the tuned parameters or else with those that fit the `recent` ones."""
        if tuned := self._tuned():
            return [(case, tuned) for case in plan.cases(images)]
        candidates = Candidates(default_parameters("cloudiness", plan.setting.region))
        return fit_causally(plan.setting, list(plan.cases(recent)), candidates, images.time.size)

    def _recent(self, manifest: Manifest, images: Images) -> Images:
        """The last hours' images, ending with these."""
        hour = int(images.time[0] // 3600)
        hours = [read_run_hour(self.folder, manifest.tiling, h) for h in range(hour - _RECENT_HOURS, hour)]
        cells = np.arange(manifest.region.size)
        parts = (replace(part, clear_ratio=part.ratio_at(cells)) for part in (*hours, images))
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Images(*map(np.concatenate, columns))

    def _learn(
        self, region: Region, images: Images, sensors: list[Sensor], observed: np.ndarray, clear: np.ndarray
    ) -> RunningMoments:
        """What the clear images so far say of the errors. It outlives the process."""
        uri, learned = store.join(self.folder, "state", "nowcast.avro"), RunningMoments.empty(region.size)
        if store.exists(uri):
            stored = read_records(uri, "nowcast", NOWCAST_VERSION)[0]
            learned = RunningMoments(stored.facts["until"], stored.facts["names"], **stored.arrays)
        if (new := clear & (images.time > learned.until)).any():
            learned = learned.adding(images.take(new), [sensor.name for sensor in sensors], observed[new])
            arrays = {"index": learned.index, "albedo": learned.albedo, "sensors": learned.sensors}
            write_records(
                uri,
                "nowcast",
                NOWCAST_VERSION,
                [ArrayRecord({"until": learned.until, "names": learned.names}, arrays)],
            )
        if learned.index[0].max() < FEWEST_CLEAR_IMAGES:
            self._warn_once(
                f"sensors: default error variances hold until {FEWEST_CLEAR_IMAGES} images have been clear"
            )
        return learned

    def _read_stations(self) -> list[Station]:
        """A file that is missing or half written must not stop the feed."""
        try:
            files = [file for source in self.sensors for file in store.expand(source)]
            if not files:
                raise InputError(f"{', '.join(self.sensors)}: no such file")
            if self._last_read and self._last_read[0] == digest(files):  # as when catching up
                return self._last_read[1]
            stations, rejections = read_growing([file.uri for file in files], self.table_format)
        except InputError as error:
            self._warn_once(f"{error}; images stay uncorrected until the sensors can be read")
            return []
        self._report(rejections)
        self._last_read = digest(files), stations
        return stations

    def _tuned(self) -> Parameters | None:
        if self.parameters is None:
            return None
        tuned = read_parameters(self.parameters)
        if tuned.covariance == "empirical":
            raise InputError(
                f"{self.parameters}: the empirical covariance needs an archive; use another in a stream"
            )
        return tuned.parameters[tuned.covariance]

    def _report(self, rejections: list[Rejection]) -> None:
        write_rejections(
            self.folder, [rejection for rejection in rejections if rejection not in self._reported]
        )
        self._reported.update(rejections)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            _LOG.warning("%s", message)


def _from_arrays(kind: Any, record: ArrayRecord) -> Any:
    return kind(**{part.name: record.arrays[part.name] for part in fields(kind)})
