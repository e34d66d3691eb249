"""An output folder or another provider's series, read through one interface: `Hourly`.

A table, or some cells of a grid, is held in memory with all the columns of `hourly/`.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heliobeam.io import store
from heliobeam.io.atmosphere import load_place
from heliobeam.io.output.folder import is_output, not_an_output
from heliobeam.io.output.hourly import Columns, Hourly, SiteLike
from heliobeam.io.providers.estimates import COMPONENTS, Estimates, open_estimates
from heliobeam.io.providers.irradiance import MOST_AT_NIGHT, components_of, is_gridded, plausible
from heliobeam.schemas.elements import HOURLY_COLUMNS, Block
from heliobeam.schemas.errors import BadFile, InputError
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.region import SiteProperties, Sites, parse_site
from heliobeam.schemas.station import position_name
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import Period, to_datetime, utc_offset
from heliobeam.science.gaps import complete, dark_days, night_share
from heliobeam.science.resource import Record, year_start
from heliobeam.science.sky import Sky, hourly_sky

_LOWEST_SUN = 0.05  # cos z; DNI from GHI and DHI is noise below it
_LOG = logging.getLogger("heliobeam")
_OVERHANG = 30  # hours; a year that the series reaches into by less, as between clocks, is no part of it


@dataclass(frozen=True, eq=False)
class HourlyInMemory(Hourly):
    """Sites whose hours came from a file. `folder` is that file."""

    place: SiteProperties
    columns: Columns

    @cached_property
    def site_properties(self) -> SiteProperties:
        return self.place

    def read(
        self, key: int, period: Period, cell: int | None, names: Sequence[str] = HOURLY_COLUMNS
    ) -> Columns:
        cells = self.manifest.tiling.tile(key).cells if cell is None else [cell]
        hours = Block(key, self.manifest.start, self.columns).between(*period)
        return {name: hours.columns[name].take(cells, axis=1) for name in names}


def is_provider_file(uri: str) -> bool:
    """Whether an input is a table or a grid, and not an output folder."""
    return not is_output(uri) and (store.exists(uri) or is_gridded(uri))


def open_hourly(uri: str, site: SiteLike, table_format: TableFormat | None) -> Hourly:
    """A folder; or a file's sites; or, if `site` is a position, what the file has for that position."""
    if not is_provider_file(uri):
        if not is_output(uri) and not store.expand(uri):
            raise not_an_output(uri, "no such file, and ")
        return Hourly.open(uri)
    position = (
        None if site is None or (isinstance(site, str) and not _is_position(site)) else parse_site(site)
    )
    estimates = open_estimates(uri, table_format or TableFormat(), position, [])
    if position:
        return hourly_at(estimates, [position])
    if not estimates.series:
        raise InputError(f"{uri}: is a grid: choose a place with --site LAT,LON")
    return hourly_at(estimates, list(dict.fromkeys((s.latitude, s.longitude) for s in estimates.series)))


def hourly_at(estimates: Estimates, positions: list[tuple[float, float]]) -> Hourly:
    """A file's series for some positions, as sites at those positions."""
    uri, period, cells = estimates.uri, estimates.period, [estimates.locate(*one) for one in positions]
    if min(cells) < 0:
        raise InputError(f"{uri}: has no series near {position_name(*positions[cells.index(-1)])}")
    latitudes, longitudes = zip(*positions, strict=True)
    region = Sites(latitudes, longitudes, names=_names(estimates, cells))
    place, read = load_place(region), [estimates.read(cell, period) for cell in cells]
    given = {name: plausible(np.column_stack([each[name] for each in read])) for name in read[0]}
    sky = hourly_sky(np.arange(*period), place)
    given = _with_ghi_and_dni({name: values for name, values in given.items() if (values > 0).any()}, sky)
    if not (components := [name for name in ("ghi", "dni") if name in given]):
        raise BadFile(uri, "it has no values of GHI or DNI")
    if (share := night_share(given[components[0]], sky.lit == 0)) > MOST_AT_NIGHT:
        advice = "check --timezone, and that its longitude is positive to the east"
        raise BadFile(uri, f"{share:.0%} of its irradiance falls at night: {advice}")
    given = _without_dark_days(uri, given, np.arange(*period), place, sky)
    # The file's own values stand, even in twilight, so that totals are those of the file.
    columns = complete(given, sky)
    columns |= {name: np.where(np.isnan(values), columns[name], values) for name, values in given.items()}
    manifest = Manifest("", region, *period, settings={"components": components}, inputs=(uri,))
    return HourlyInMemory(uri, manifest, place, columns)


def _without_dark_days(
    uri: str, given: Columns, hours: np.ndarray, place: SiteProperties, sky: Sky
) -> Columns:
    if "ghi" not in given:
        return given
    sites = place.longitude.size
    day = (hours[:, None] + utc_offset(place.longitude)) // 24 * sites + np.arange(sites)
    dark = dark_days(day.ravel(), given["ghi"].ravel(), sky.ghi_clear.ravel()).reshape(day.shape)
    if dark.any():
        _LOG.warning("%s: GHI is 0 all day on %d days, which count as gaps", uri, np.unique(day[dark]).size)
    return {name: np.where(dark, np.float32(np.nan), values) for name, values in given.items()}


def _is_position(text: str) -> bool:
    return "," in text and not any(letter.isalpha() for letter in text)


def _names(estimates: Estimates, cells: list[int]) -> tuple[str, ...]:
    """Those that a table gives its sites, if it gives any."""
    series = [estimates.series[cell] for cell in cells] if estimates.series else []
    if all(one.name == position_name(one.latitude, one.longitude) for one in series):
        return ()
    return tuple(one.name for one in series)


def _with_ghi_and_dni(given: Columns, sky: Sky) -> Columns:
    """DHI and either of the others give the third."""
    if set(given) == {"dni", "dhi"}:
        return given | {"ghi": given["dni"] * sky.cos_beam + given["dhi"]}
    if set(given) == {"ghi", "dhi"}:
        dni = (given["ghi"] - given["dhi"]) / np.maximum(sky.cos_beam, _LOWEST_SUN)
        return given | {"dni": np.clip(dni, 0, sky.dni_extra * sky.lit)}
    return given


def read_record(hourly: Hourly, cell: int, period: Period | None = None, offset: int | None = None) -> Record:
    """A cell's calendar years, on a clock `offset` hours ahead of UTC: by default, its standard time.

    `period` reaches as far as it does on either clock, so that one from 2018 in UTC starts a whole year.
    """
    offset = int(utc_offset(hourly.position_of(cell)[1])) if offset is None else offset
    first, last = period or hourly.period(None, None)
    first, last = first - max(offset, 0), last - min(offset, 0)
    middle = (first + last) // 2
    years = range(
        to_datetime(min(first + offset + _OVERHANG, middle)).year,
        to_datetime(max(last + offset - _OVERHANG, middle)).year + 1,
    )
    period = year_start(years.start) - offset, year_start(years.stop) - offset
    sky, hours = hourly.sky(period, np.array([cell])), np.arange(*period)[:, None]
    columns = {name: values[:, None] for name, values in hourly.series(cell, period).items()}
    unwanted = ((hours < first) | (hours >= last)) & (sky.lit > 0)
    columns |= {name: np.where(unwanted, np.float32(np.nan), columns[name]) for name in COMPONENTS}
    return Record.of(years, offset, columns, sky, list(components_of(hourly.manifest)))
