"""The stage that runs each tile's model, with its scans put in time order.

EstimateOutputs     keeps each tile's history in Beam state, and gives what a command writes
EstimateHours       is the same, and gives the elements of the public transform
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec
from apache_beam.transforms.window import TimestampedValue

from heliobeam.io.atmosphere import DatedAtmosphere, replaces
from heliobeam.io.model_inputs import (
    ModelInputs,
    check_snow_goes_on,
    warn_unless_consecutive,
)
from heliobeam.io.output.parquet import rounded
from heliobeam.io.progress import advance
from heliobeam.models.estimator import Estimator, specular_tables
from heliobeam.schemas.coders import ArrayRecordCoder, TileScansCoder
from heliobeam.schemas.elements import (
    IMAGE_COLUMNS,
    Coverage,
    Ending,
    Hours,
    Job,
    TileImages,
    TileMaps,
    TileScans,
)
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import SiteProperties
from heliobeam.schemas.settings import Settings
from heliobeam.schemas.time import Period, label
from heliobeam.transforms.hours import COMMAND

KeyedScans = tuple[int, TileScans]
IMAGES, MAPS, STATES = "images", "maps", "states"  # the tags of those outputs
FOR_EVER = 2**40  # hours
_LONG_WAIT = 48  # hours of scans behind a missing one, at which a live feed warns
_MOST_TILES_KEPT = 256  # ready on a worker; each holds over a megabyte of geometry
_LOG = logging.getLogger("heliobeam")


class _Tile(NamedTuple):
    estimator: Estimator
    manifest: Manifest  # of the Hours that it gives
    site: SiteProperties  # of its own cells
    mark: dict[str, Any]  # what a state must have been made with


class EstimateOutputs(beam.DoFn):
    """(tile, TileScans), in any order, to each tile's TileOutputs, in order.

    There are no timers, whose meaning differs by runner: scans wait until the hour before them is done.
    """

    STATE = ReadModifyWriteStateSpec("state", ArrayRecordCoder())
    WAITING = BagStateSpec("waiting", TileScansCoder())
    EARLIEST = ReadModifyWriteStateSpec("earliest", beam.coders.VarIntCoder())  # first hour of what waits
    GIVEN_UNTIL = ReadModifyWriteStateSpec("given_until", beam.coders.VarIntCoder())  # of the Hours so far

    def __init__(self, inputs: ModelInputs) -> None:
        self._inputs = inputs

    def setup(self) -> None:
        self._coverage: Coverage | None = None
        self._atmosphere: DatedAtmosphere | None = None
        self._tiles: dict[int, _Tile] = {}  # the last used comes last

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
        self._coverage = self._coverage or scans.coverage
        if self._coverage != scans.coverage:
            raise InputError(
                "the input mixes the scans of several ReadScans; give one of them all the files and sites"
            )
        tile = self._tiles.pop(key, None) or self._tile(key, scans, states, tallies)
        self._tiles[key] = tile
        if len(self._tiles) > _MOST_TILES_KEPT:
            del self._tiles[next(iter(self._tiles))]
        estimator, held, coverage = tile.estimator, state.read(), scans.coverage
        estimator.restore(held or self._first_state(key, states))
        if not _is_due(scans, estimator):
            waiting.add(scans)
            earliest.write(min(scans.start, earliest.read() or scans.start))
            if coverage.end is None and scans.start <= estimator.next_hour + _LONG_WAIT < scans.end:
                _LOG.warning("tile %d is still waiting for its scans of %s", key, label(estimator.next_hour))
            if not held:
                state.write(estimator.state())
        else:
            reached = scans.end
            for due in chain([scans], _due(estimator, waiting, earliest)):
                reached = max(reached, due.end)
                yield from self._outputs(tile, due, given_until)
            if self._is_finished(coverage, reached):
                state.clear()
            else:
                state.write(estimator.state())
        if key == 0 and self._atmosphere and (period := self._period_to_report(scans, tile.manifest.start)):
            self._atmosphere.report(period, coverage.tiling.region)
        advance(len(scans.hours) / len(coverage.tiling))
        estimator.restore(None)

    def _outputs(self, tile: _Tile, scans: TileScans, given_until: Any) -> Iterator[Any]:
        return tile.estimator.work(scans.hours, scans.ending)

    def _is_finished(self, coverage: Coverage, reached: int) -> bool:
        """Whether the state has left as a checkpoint, so that the runner need not keep it too."""
        return coverage.end is not None and reached >= coverage.end

    def _period_to_report(self, scans: TileScans, start: int) -> Period | None:
        """Each day of a live feed is checked against the dated atmosphere. `run` checks its own period."""
        if (
            scans.coverage.end is None
            and scans.ending == Ending.COMMIT
            and scans.end // 24 > scans.start // 24
        ):
            return max(start, scans.start // 24 * 24), scans.end // 24 * 24
        return None

    def _first_state(self, key: int, states: Any) -> ArrayRecord | None:
        return self._inputs.checkpoint(key)

    def _tile(self, key: int, scans: TileScans, states: Any, tallies: Any) -> _Tile:
        inputs, coverage, tiling = self._inputs, scans.coverage, scans.coverage.tiling
        job, site = inputs.job(coverage), inputs.site(key, scans)
        settings = replace(inputs.settings, band=coverage.band, images_per_hour=coverage.images_per_hour)
        made_with = _identity(settings, site)
        job, start = self._job_and_start(key, job, states, settings, made_with)
        end = start if coverage.end is None else coverage.end
        manifest = Manifest(COMMAND, tiling.region, start, end, tiling.size, settings.to_json())
        mark = {"start": job.start, "snow": settings.snow, "made_with": made_with}
        if tallies is None:
            tables = inputs.specular_tables(key, tiling)
        else:
            tables = specular_tables({one.facts["month"]: one.arrays["minima"].copy for one in tallies[key]})
        self._atmosphere = self._atmosphere or inputs.dated_atmosphere(coverage)
        estimator = Estimator(job, key, site, tables, self._atmosphere.over(site, tiling.region.resolution))
        return _Tile(estimator, manifest, site.take(tiling.tile(key).core), mark)

    def _job_and_start(
        self, key: int, job: Job, states: Any, settings: Settings, made_with: dict[str, Any]
    ) -> tuple[Job, int]:
        """A tile's job, and the first hour that this pipeline gives."""
        return job, job.start


class EstimateHours(EstimateOutputs):
    """Gives Hours in place of TileOutputs, with images, maps and states as tagged outputs."""

    def _outputs(self, tile: _Tile, scans: TileScans, given_until: Any) -> Iterator[Any]:
        """A tile's outputs repeat the hours of their open file. Give each hour once, when it is final."""
        is_last = scans.ending == Ending.DRAFT or scans.end == scans.coverage.end
        for output in tile.estimator.work(scans.hours, scans.ending):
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
                yield TaggedOutput(IMAGES, TimestampedValue(element, int(images.time[0]) // 3600 * 3600))
            if maps := output.maps:
                described = output.tile, TileMaps(output.tile, maps, tile.manifest, tile.site)
                yield TaggedOutput(MAPS, TimestampedValue(described, maps.hour * 3600))
            if saved := output.checkpoint:
                marked = ArrayRecord(saved.facts | tile.mark, saved.arrays)
                yield TaggedOutput(STATES, TimestampedValue((output.tile, marked), scans.end * 3600 - 1))

    def _is_finished(self, coverage: Coverage, reached: int) -> bool:
        return False

    def _period_to_report(self, scans: TileScans, start: int) -> Period | None:
        is_last = scans.end == scans.coverage.end
        return (start, scans.end) if is_last else super()._period_to_report(scans, start)

    def _first_state(self, key: int, states: Any) -> ArrayRecord | None:
        if states is None:
            return self._inputs.checkpoint(key)
        if (latest := max(states[key], key=lambda state: state.facts["next_hour"], default=None)) is None:
            raise InputError(
                f"state has nothing for tile {key}: it is of another region, or of no whole hour"
            )
        return latest.copy()

    def _job_and_start(
        self, key: int, job: Job, states: Any, settings: Settings, made_with: dict[str, Any]
    ) -> tuple[Job, int]:
        job = replace(job, keep_pixels=False, step=None)
        if not (first := self._first_state(key, states)):
            return job, job.start
        if not self._inputs.folder:
            job = _continuing(job, first, made_with, settings)
        if key == 0 and self._coverage:
            warn_unless_consecutive(first.facts["next_hour"], self._coverage.begin)
        return job, max(first.facts["next_hour"] - 1, job.start)


def _identity(settings: Settings, site: SiteProperties) -> dict[str, Any]:
    """What two pipelines must share for one to go on from the other's state."""
    shared = {
        name: value
        for name, value in settings.to_json().items()
        if name not in ("snow", "keep_images", "forecast")
    }
    corners = np.round([site.latitude[[0, -1]], site.longitude[[0, -1]]], 6).T.tolist()
    return shared | {"tile": f"{site.latitude.size} cells from {corners[0]} to {corners[1]}"}


def _continuing(job: Job, state: ArrayRecord, identity: dict[str, Any], settings: Settings) -> Job:
    """The job that an earlier pipeline's state belongs to. InputError if that had other settings."""
    for name, value in state.facts["made_with"].items():
        if value != identity.get(name) and not replaces(name, value, settings.atmosphere.get(name)):
            raise InputError(f"state was made with another {name} ({value}, not {identity[name]})")
    check_snow_goes_on(state.facts["snow"], settings.snow, "state")
    return replace(job, start=state.facts["start"])


def _due(estimator: Estimator, waiting: Any, earliest: Any) -> Iterator[TileScans]:
    """The waiting scans, each as it becomes due. Of an hour's, a PREVIEW goes first, or it is lost."""
    if (earliest.read() or FOR_EVER) > estimator.next_hour:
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


def _is_due(scans: TileScans, estimator: Estimator) -> bool:
    return scans.start <= max(estimator.next_hour, scans.coverage.begin)
