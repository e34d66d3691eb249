"""Carrying a model through one tile's hours, from scans to the columns of `hourly/`.

`Estimator` keeps the state between calls, and decides when a file's rows are due. indices.py does each hour's
work, and hourly.py and subhourly.py make irradiance of it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from heliobeam.models import bounds, model_named
from heliobeam.models.base import Model
from heliobeam.models.hourly import hourly_columns
from heliobeam.models.indices import Indexer, Layer, SpecularTables
from heliobeam.models.parallax import halo
from heliobeam.models.scan_geometry import LOWEST_SUN, Viewer
from heliobeam.models.subhourly import subhourly_columns
from heliobeam.satellites import known_gain
from heliobeam.schemas.elements import (
    PIXEL_COLUMNS,
    Block,
    Ending,
    ImageBlock,
    Job,
    Scans,
    TileOutput,
    TileProgress,
    file_span,
)
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Grid, Region, SiteProperties, Tiling
from heliobeam.science.forecast import forecast_halo
from heliobeam.science.kernels import NAN, F
from heliobeam.science.sky import air_on
from heliobeam.science.sun import SOLAR_CONSTANT, sun_vector

# A period -> aerosol, water vapour and ozone as (3, hour, cell); NaN where the site's monthly values hold
DatedAir = Callable[[int, int], np.ndarray]
_DATED_AT_ONCE = 100_000  # cell-hours
_SCANS = "scans."  # in a state, before the hour of the scans that sub-hourly rows are made from


class Estimator:
    """A file is always written whole, from indices that the state keeps until the hour after its last.

    So a retry, a resume and a live feed all write the same bytes under the same names.
    """

    def __init__(
        self,
        job: Job,
        key: int,
        site: SiteProperties,
        specular: SpecularTables,
        dated_air: DatedAir | None = None,
    ) -> None:
        """`site` and `dated_air` cover the tile and its border."""
        self._dated_air, self._core = dated_air, job.tiling.tile(key).core
        self._job, self._key, self._model = job, key, model_named(job.model)
        self._indexer = Indexer(job, key, site, specular, self._model)
        self._site = site.take(self._core)
        self.restore(None)

    def restore(self, state: ArrayRecord | None) -> None:
        """Go on from a state, or from nothing."""
        arrays = dict(state.arrays) if state else {}
        self.next_hour: int = state.facts["next_hour"] if state else self._job.begin
        self._pending: list[np.ndarray] = [hour[: self._indexer.layers] for hour in arrays.pop("pending", ())]
        # Each pending hour keeps the atmosphere that it first had, whatever its files have gained since.
        self._pending_air: list[np.ndarray] = list(arrays.pop("pending_air", ()))
        if self._dated_air and not self._pending_air:
            self._pending_air = [np.full((3, self._core.size), NAN)] * len(self._pending)
        held = [name for name in arrays if name.startswith(_SCANS)]
        self._scans = {int(name.removeprefix(_SCANS)): arrays.pop(name) for name in held}  # by hour
        self._first_sky_until: int = state.facts.get("first_sky_until", self.next_hour) if state else 0
        self._indexer.restore(ArrayRecord(state.facts if state else {}, arrays))

    def state(self) -> ArrayRecord:
        """It shares its arrays with this estimator, until that is next restored."""
        inner = self._indexer.state()
        pending = {"pending": np.stack(self._pending)} if self._pending else {}
        pending |= {"pending_air": np.stack(self._pending_air)} if self._pending_air else {}
        pending |= {f"{_SCANS}{hour}": scans for hour, scans in self._scans.items()}
        facts = {"next_hour": self.next_hour, "first_sky_until": self._first_sky_until}
        return ArrayRecord(inner.facts | facts, {**inner.arrays, **pending})

    def work(self, given: Sequence[Scans], ending: Ending) -> Iterator[TileOutput]:
        """Do some consecutive hours. Any that are done are passed over, and any before them have no scans."""
        hours = [scans for scans in given if scans.hour >= self.next_hour]
        if hours:
            gap = range(self.next_hour, hours[0].hour)
            hours[:0] = [Scans.empty(hour, hours[0].reflectance.shape[1]) for hour in gap]
        if hours and ending in (Ending.DRAFT, Ending.PREVIEW):
            yield from self._try(hours, ending)
        elif hours:
            yield from self._advance(hours, whole_until=hours[-1].hour + 1)
        if ending == Ending.COMMIT or (ending == Ending.DRAFT and not given):
            yield from self._open_file(self.next_hour)
        if ending == Ending.COMMIT:
            yield TileOutput(self._key, checkpoint=self.state().copy())
        if ending != Ending.CONTINUE and given:
            times = (scans.hour * 3600 + int(second) for scans in given for second in scans.image_seconds)
            progress = TileProgress(given[-1].hour + 1, ending, max(times, default=0))
            yield TileOutput(self._key, progress=progress)

    def _try(self, hours: list[Scans], ending: Ending) -> Iterator[TileOutput]:
        """Work through hours that may yet gain scans, on a copy of the state."""
        before, whole_until = self.state(), self.next_hour
        self.restore(self.state().copy())
        outputs = self._advance(hours, whole_until)
        yield from (output for output in outputs if ending == Ending.DRAFT or output.images or output.maps)
        if ending == Ending.DRAFT:
            yield from self._open_file(whole_until)
        self.restore(before)

    def _advance(self, hours: list[Scans], whole_until: int) -> Iterator[TileOutput]:
        for scans, air in zip(hours, self._air_of(hours), strict=True):
            indices, images, by_scan, maps = self._indexer.step(scans, air)
            self._pending.append(indices)
            if by_scan.size:
                self._scans[scans.hour] = by_scan
            if air is not None:
                self._pending_air.append(air[:, self._core])
            self.next_hour += 1
            if images and scans.hour >= self._job.start:
                yield TileOutput(self._key, images=(images if air is None else self._with_ratio(images),))
            if maps:
                yield TileOutput(self._key, maps=maps)
            step = self._job.step
            if step and scans.hour > self._job.start and scans.hour == self._file_start(scans.hour, step):
                yield self._intervals(self._file_start(scans.hour - 1, step), scans.hour, whole_until, step)
                self._scans = {hour: held for hour, held in self._scans.items() if hour >= scans.hour - 1}
            if scans.hour < self._job.start:
                del self._pending[:-1], self._pending_air[:-1]
            elif scans.hour > self._job.start and scans.hour == self._file_start(scans.hour):
                yield self._rows(self._file_start(scans.hour - 1), scans.hour, whole_until)
                del self._pending[:-2], self._pending_air[:-2]

    def _air_of(self, hours: list[Scans]) -> Iterator[np.ndarray | None]:
        """Each hour's dated atmosphere, (3, cell). It is not read for the warm-up, which gives no rows."""
        cells = self._job.tiling.tile(self._key).padded.size
        if self._dated_air is None:
            yield from [np.full((3, cells), NAN) if self._pending_air else None] * len(hours)
            return
        end, step = hours[-1].hour + 1, max(_DATED_AT_ONCE // cells, 24)
        first = min(max(hours[0].hour, self._job.start - 1), end)
        yield from [np.full((3, cells), NAN)] * (first - hours[0].hour)
        for start in range(first, end, step):
            yield from self._dated_air(start, min(start + step, end)).swapaxes(0, 1)

    def _with_ratio(self, images: ImageBlock) -> ImageBlock:
        """The newest hour's images, with what its dated atmosphere does to their clear sky."""
        time, site = images.time[:, None], self._site
        cos_zenith = np.maximum(sun_vector(time, site.latitude, site.longitude)[2], LOWEST_SUN).astype(F)
        dated, monthly = (
            self._model.clear_sky(cos_zenith, F(SOLAR_CONSTANT), air_on(time[0, 0] // 86400, site, air))[0]
            for air in (self._pending_air[-1], None)
        )
        return replace(images, clear_ratio=(dated / monthly).astype(F))

    def _open_file(self, whole_until: int) -> Iterator[TileOutput]:
        if self.next_hour > self._job.start:
            yield self._rows(self._file_start(self.next_hour - 1), self.next_hour, whole_until)
            if step := self._job.step:
                start = self._file_start(self.next_hour - 1, step)
                yield self._intervals(start, self.next_hour, whole_until, step)

    def _file_start(self, hour: int, step: int = 60) -> int:
        return max(file_span(self._job.tiling.region, hour, step)[0], self._job.start)

    def _hours(self, start: int, whole_until: int) -> Block:
        """The pending hours from `start`. Daylight rows are provisional unless the hour after is whole."""
        first = max(self.next_hour - len(self._pending), start - 1)
        pending, pending_air = (held[first - self.next_hour :] for held in (self._pending, self._pending_air))
        air = np.stack(pending_air, axis=1) if pending_air else None
        columns = hourly_columns(self._model, self._site, first, pending, air)
        if self._model.first_sky and (kept := self._first_sky_until - first) > 0:
            model, site = replace(self._model, **self._model.first_sky), replace(self._site, given=None)
            for name, values in hourly_columns(model, site, first, pending).items():
                columns[name][:kept] = values[:kept]
        unsettled = columns["flags"][max(whole_until - 1 - first, 0) :]
        unsettled |= (unsettled & np.uint16(Flag.NIGHT) == 0) * np.uint16(Flag.PROVISIONAL)
        return Block(self._key, first, columns).between(start, self.next_hour)

    def _rows(self, start: int, end: int, whole_until: int) -> TileOutput:
        blocks = {"hourly": self._hours(start, whole_until)}
        if self._job.keep_pixels:
            layers = np.stack([hour[Layer.REFLECTANCE :] for hour in self._pending], axis=1)
            columns = dict(zip(PIXEL_COLUMNS, layers, strict=True))
            blocks["pixels"] = Block(self._key, self.next_hour - len(self._pending), columns)
        return TileOutput(self._key, {name: block.between(start, end) for name, block in blocks.items()})

    def _intervals(self, start: int, end: int, whole_until: int, step: int) -> TileOutput:
        hourly, parts = self._hours(start, whole_until).columns, []
        for hour in range(start, end):
            own = {name: values[hour - start] for name, values in hourly.items()}
            scans = [self._scans.get(near, self._indexer.no_scans) for near in (hour - 1, hour, hour + 1)]
            air = self._pending_air[hour - self.next_hour] if self._pending_air else None
            parts.append(subhourly_columns(self._model, self._site, hour, step, own, scans, air))
        columns = {name: np.concatenate([part[name] for part in parts]) for name in hourly}
        return TileOutput(self._key, {"subhourly": Block(self._key, start, columns, step=step)})


def model_tiling(
    region: Region,
    size: int,
    model: Model,
    cloud_height: float,
    surroundings: bool,
    forecast: int | None = None,
) -> Tiling:
    """Tiles have a border where the model moves clouds to their shadows, and sites for a forecast too."""
    is_needed = (model.parallax and cloud_height > 0) or (forecast and not isinstance(region, Grid))
    return Tiling(region, size, widest_border(region, surroundings, forecast) if is_needed else 0)


def widest_border(region: Region, surroundings: bool, forecast: int | None) -> int:
    """The cells beyond a tile's own that any model may need.

    Sites have them if the input shows their `surroundings`, as images do and a table of sites does not. For a
    `forecast` of so many minutes, they also hold the clouds that may come.
    """
    width = region.resolution
    if isinstance(region, Grid):
        return halo(width)
    return halo(width) + (forecast_halo(width, forecast) if forecast else 0) if surroundings else 0


def specular_tally(site: SiteProperties, hours: Iterable[Scans]) -> np.ndarray:
    """Each cell's lowest values at each time of day, from which a month's specular table is made."""
    viewer, minima = Viewer(site), bounds.new_minima(site.latitude.size)
    for geometry in filter(None, (viewer.view(scans, known_gain(scans)) for scans in hours)):
        bounds.add_hour(minima, geometry)
    return minima


def specular_tables(tallies: Mapping[str, Callable[[], np.ndarray]]) -> SpecularTables:
    """A tile's tables, from functions that fetch its tally of each month (such as 2019-02) on demand."""

    @lru_cache(maxsize=1)
    def table(month_of_year: int) -> np.ndarray | None:
        years = [tallies[month]() for month in sorted(tallies) if int(month[-2:]) == month_of_year]
        return bounds.table(years) if years else None

    return table
