"""Reading `subhourly/`, at the folder's own step or at a multiple of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heliobeam.io.output.hourly import Columns, Hourly
from heliobeam.io.output.parquet import read_block, rounded
from heliobeam.io.output.state import RESUMABLE
from heliobeam.schemas.elements import HOURLY_COLUMNS, IRRADIANCE
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.settings import STEPS, check_step
from heliobeam.schemas.time import Period

_NIGHT = np.uint16(Flag.NIGHT)


def open_rows(folder: str, step: int | None) -> Hourly:
    """A reader of a folder's means over `step` minutes; of its hours, for None or 60."""
    hourly = Hourly.open(folder)
    if step is None or step == 60:
        return hourly
    check_step(step)
    manifest = hourly.manifest
    if manifest.command != RESUMABLE or not (own := manifest.settings.get("step")):
        raise InputError(f"{folder}: has only hours; `run` and `stream` write subhourly/ when given --step")
    if step % own:
        steps = " or ".join(str(other) for other in (*STEPS, 60) if other % own == 0)
        raise InputError(f"{folder}: has a row every {own} minutes, so --step can be {steps}, not {step}")
    return Subhourly(folder, manifest, step=step)


@dataclass(frozen=True, eq=False)
class Subhourly(Hourly):
    """Arrays are (interval, cell). An hour that is filled, or beyond the folder's, follows its clear sky."""

    def tile(self, key: int, period: Period, fill: bool = False, cell: int | None = None) -> Columns:
        columns = self.read(key, period, cell)
        if fill and np.isnan(columns["ghi"]).any():
            cells = self.manifest.tiling.tile(key).cells if cell is None else np.array([cell])
            filled = self._spread(self._hourly.tile(key, period, fill, cell), period, cells)
            gaps = np.isnan(columns["ghi"])
            columns = {name: np.where(gaps, filled[name], values) for name, values in columns.items()}
        return columns

    def series(self, cell: int, period: Period, fill: bool = False) -> Columns:
        key, held = self.manifest.tiling.key_of(cell), self._clip(period)
        if held == period:
            columns = self.tile(key, period, fill, cell)
        else:
            hours = {name: v[:, None] for name, v in self._hourly.series(cell, period, fill).items()}
            columns, first = self._spread(hours, period, np.array([cell])), held[0] - period[0]
            for name, values in self.tile(key, held, fill, cell).items():
                columns[name][first * 60 // self.step :][: len(values)] = values
        return {name: values[:, 0] for name, values in columns.items()}

    def read(
        self, key: int, period: Period, cell: int | None, names: Sequence[str] = HOURLY_COLUMNS
    ) -> Columns:
        own, tiling = self.manifest.settings["step"], self.manifest.tiling
        columns = read_block(self.folder, tiling, key, period, names, cell=cell, step=own).columns
        return {name: _coarser(name, values, self.step // own) for name, values in columns.items()}

    @cached_property
    def _hourly(self) -> Hourly:
        return Hourly(self.folder, self.manifest)

    def _spread(self, hourly: Columns, period: Period, cells: np.ndarray) -> Columns:
        """Hourly columns as intervals with the same means, at an even clear-sky index."""
        from heliobeam.models import clear_sky_of
        from heliobeam.models.subhourly import with_hourly_means
        from heliobeam.science.intervals import interval_sky, sun_flags
        from heliobeam.science.sky import Sky

        count, clear_sky = 60 // self.step, clear_sky_of(self.manifest.settings.get("model"))
        starts = np.arange(period[0] * 60, period[1] * 60, self.step) * 60
        sky = interval_sky(starts, self.step, self.site_properties.take(cells), clear_sky)

        def by_hour(values: np.ndarray) -> np.ndarray:
            """(interval, cell) as (interval of the hour, hour × cell)."""
            return values.reshape(-1, count, cells.size).swapaxes(0, 1).reshape(count, -1)

        folded = Sky(**{name: by_hour(values) for name, values in vars(sky).items()})
        means = {name: hourly[name].ravel() for name in IRRADIANCE}
        ghi, dni = (
            getattr(folded, f"{name}_clear") * means[name] / np.maximum(means[f"{name}_clear"], np.float32(1))
            for name in ("ghi", "dni")
        )
        flags = hourly["flags"].repeat(count, axis=0)
        day, columns = (sky.lit > 0) & (flags & _NIGHT == 0), {}
        for name, values in with_hourly_means(ghi, dni, folded, means).items():
            unfolded = values.reshape(count, -1, cells.size).swapaxes(0, 1).reshape(day.shape)
            columns[name] = rounded(name, np.where(day, unfolded, 0))
        flags = sun_flags(day, sky.cos_zenith) | day * (flags & ~np.uint16(Flag.LOW_SUN))
        return columns | {"cloud_index": np.full(day.shape, np.nan, np.float32), "flags": flags}


def _coarser(name: str, values: np.ndarray, count: int) -> np.ndarray:
    """Means of `count` rows. One is night only if all its rows are, and has any other flag of theirs."""
    if count == 1:
        return values
    parts = values.reshape(-1, count, values.shape[1])
    if name == "flags":
        return np.bitwise_or.reduce(parts, axis=1) & (np.bitwise_and.reduce(parts, axis=1) | ~_NIGHT)
    if name in IRRADIANCE:
        return rounded(name, parts.mean(axis=1))
    known = np.isfinite(parts).sum(axis=1, dtype=np.float32)
    return rounded(name, np.nansum(parts, axis=1) / np.where(known > 0, known, np.float32(np.nan)))
