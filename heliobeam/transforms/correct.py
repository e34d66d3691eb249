"""The two terrain corrections of Perez et al. (2004) as Beam transforms, and the n that the first takes."""

import os
import re
from collections.abc import Iterator

import apache_beam as beam
import numpy as np

from heliobeam.io import store
from heliobeam.io.gridded import GriddedMap, open_gridded
from heliobeam.io.providers.irradiance import StripMonth
from heliobeam.schemas.elements import IRRADIANCE
from heliobeam.schemas.errors import BadFile, InputError
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Grid, Region
from heliobeam.schemas.settings import Path
from heliobeam.science.monthly.calibration import calibrate_month, monthly_means, regenerate_month
from heliobeam.science.monthly.singularities import repair_targets
from heliobeam.science.series import FEWEST_DAYS
from heliobeam.transforms.months import (
    Keyed,
    MeasureMonths,
    MonthReader,
    MonthRecord,
    TileMonth,
    as_given,
    as_months,
    join_months,
    whole_map,
    with_reader,
)

Nth = int | str | None  # a number, the URI of a map, or None to follow the climate
MONTHLY_FLAGS = {"calibrated": Flag.CALIBRATED, "regenerated": Flag.REGENERATED, "short": Flag.SHORT_MONTH}
_MOST_NTH = 28  # every month has that many days


class CalibrateClearSky(beam.PTransform):
    """Step 1 of `correct`: scale each hour of the day so that it reaches clear sky n times a month.

    ``hours | CalibrateClearSky() | RepairSingularities()`` gives the rows of `correct`.

    The input is a bounded collection of (tile, Hours), in any order and any windows. Every tile must have
    every hour from the first to the last; the pipeline fails with the first that is missing. Months are
    those of each cell's own clock, and one with under 15 days is left alone and flagged SHORT_MONTH.

    The output is (tile, Hours) in the global window, one hour an element, with the hour's start as its event
    time. Its values are not yet rounded as stored, since step 2 works on the exact ones; `WriteHourly` and
    `ToTables` round them. Its attribute `monthly` is a collection of `pyarrow.Table`, one for each tile and
    month, with step 1's columns of `monthly/`.

    Parameters
    ----------
    nth : int, path or None
        How often in a month each daylight hour must reach clear sky: a number from 0 (no calibration) to 28,
        a grid file with the variable `nth` that the workers can read, or None to follow each cell's climate.
    """

    def __init__(self, nth: int | Path | None = None) -> None:
        super().__init__()
        self._nth = parse_nth(nth)

    def expand(self, hours: beam.PCollection) -> beam.PCollection:
        given = as_months(hours, "CalibrateClearSky")
        months = given | beam.ParDo(_AddNth(self._nth, given.reader))
        reader = given.reader.then(calibrate, nth=nth_setting(self._nth))
        calibrated = as_given(with_reader(months, reader), rounding=False)
        calibrated.calibrated_months = months  # spares a RepairSingularities that follows at once a shuffle
        return calibrated


class RepairSingularities(beam.PTransform):
    """Step 2 of `correct`: give a cell whose monthly mean is a pit or a peak the mean of its neighbours.

    The scan sees each month's whole map, so tiles make no difference. The hours of a singular cell are
    generated anew and flagged REGENERATED. A list of sites has no neighbours, and is not scanned.
    Alone, this gives the rows of `correct --nth 0`.

    Input and output are as for `CalibrateClearSky`, but the output is rounded as stored. Its attribute
    `monthly` has all the columns of `monthly/`. Those of step 1 describe a `CalibrateClearSky` that comes
    directly before; otherwise `nth` is 0, and `ghi_before` and `dni_before` are the means of the input.
    """

    def expand(self, hours: beam.PCollection) -> beam.PCollection:
        given = getattr(hours, "calibrated_months", None)
        given = as_months(hours, "RepairSingularities", rounding=False) if given is None else given
        targets = given | MeasureMonths(monthly_means_of) | beam.FlatMap(scan, given.reader)
        reader = given.reader.then(repair, singularities="repaired")
        return as_given(with_reader(join_months(given, targets), reader))


class _AddNth(beam.DoFn):
    """Puts each cell's n into the element."""

    def __init__(self, nth: Nth, reader: MonthReader) -> None:
        self._nth, self._reader = nth, reader
        self._map: np.ndarray | None = None

    def process(self, element: MonthRecord) -> Iterator[MonthRecord]:
        (tile, month), record = element
        tiling = self._reader.source(record).tiling
        if self._map is None:
            self._map = load_nth(self._nth, tiling.region)
        nth = self._map[month % 12, tiling.tile(tile).cells]
        yield (tile, month), ArrayRecord(record.facts, record.arrays | {"nth": nth})


def calibrate(month: TileMonth, part: StripMonth) -> None:
    """Step 1 on a strip. For an element with no n, it only starts the monthly row and flags a short month."""
    columns, cells = part.columns, part.strip.cells
    before, days = monthly_means(columns, part.calendar)
    wanted = month.arrays["nth"][cells] if "nth" in month.arrays else np.zeros(cells.size)
    nth = calibrate_month(columns, month.source.components, wanted, days)
    after = monthly_means(columns, part.calendar)[0] if nth.any() else before
    part.row.update(days=days.astype(np.int16), **after, nth=nth.astype(np.int16))
    for name, mean in before.items():
        part.row.update({f"{name}_before": mean, f"{name}_calibration": after[name] - mean})
    if "flags" in columns:
        columns["flags"] = columns["flags"] | (days < FEWEST_DAYS) * np.uint16(Flag.SHORT_MONTH)
        part.row["flags"] = _monthly_flags(columns["flags"])


def monthly_means_of(month: TileMonth) -> dict[str, np.ndarray]:
    """A tile's (component, cell) means, with NaN where the month is short."""
    names = month.source.components
    means = np.full((len(names), month.site.latitude.size), np.nan, np.float32)
    for part in month.strips(IRRADIANCE) if isinstance(month.source.tiling.region, Grid) else ():
        if not part.row:
            calibrate(month, part)
        enough = part.row["days"] >= FEWEST_DAYS
        means[:, part.strip.cells] = [np.where(enough, part.row[name], np.nan) for name in names]
    return {str(month.tile): means}


def scan(element: Keyed, reader: MonthReader) -> Iterator[MonthRecord]:
    """For each tile, the means that its singular cells should have, and NaN for the other cells."""
    month, tiles = element
    source = reader.source(tiles)
    means, region = whole_map(tiles, source, len(source.components)), source.tiling.region
    targets = repair_targets(means, region, source.components) if isinstance(region, Grid) else means
    for tile in map(int, tiles.arrays):
        yield (tile, month), ArrayRecord({}, {"targets": targets[:, source.tiling.tile(tile).cells]})


def repair(month: TileMonth, part: StripMonth) -> None:
    """Step 2 on a strip."""
    if not part.row:
        calibrate(month, part)
    row, targets = part.row, month.arrays["targets"][:, part.strip.cells]
    means, flags = {name: row[name].copy() for name in ("ghi", "dni")}, row.pop("flags")
    delta, feasible = 0 * row["ghi"], np.ones(part.strip.cells.size, bool)
    if (singular := np.flatnonzero(~np.isnan(targets).all(axis=0))).size:
        columns = {name: values.take(singular, axis=2) for name, values in part.columns.items()}
        wanted = dict(zip(month.source.components, targets[:, singular], strict=True))
        site = part.site.take(singular)
        sky = month.source.sky(part.strip, site)
        delta[singular], feasible[singular] = regenerate_month(columns, part.calendar, site, sky, wanted)
        for name in ("ghi", "dni", "dhi", "flags"):
            part.columns[name][..., singular] = columns[name]
        for name, mean in monthly_means(columns, part.calendar)[0].items():
            means[name][singular] = mean
        flags[singular] = _monthly_flags(columns["flags"])
    row.update({f"{name}_repair": mean - row[name] for name, mean in means.items()})
    row.update(means, delta_kt_prime=delta, feasible=feasible, flags=flags)


def _monthly_flags(flags: np.ndarray) -> np.ndarray:
    return np.bitwise_or.reduce(flags, axis=(0, 1)) & np.uint16(sum(MONTHLY_FLAGS.values()))


def nth_setting(nth: Nth) -> int | str:
    """n as a manifest records it."""
    return "auto" if nth is None else "map" if isinstance(nth, str) else nth


def parse_nth(given: object) -> Nth:
    """The value of --nth, checked."""
    text = os.fspath(given) if isinstance(given, os.PathLike) else str(given)
    if given is None or text == "auto":
        return None
    if re.fullmatch(r"\d+", text) and int(text) <= _MOST_NTH:
        return int(text)
    if re.fullmatch(r"[-+.,\d]*", text) or not store.expand(text):
        raise InputError(
            f"--nth needs auto, a whole number from 0 to {_MOST_NTH} or a grid file, not {text!r}"
        )
    return text


def load_nth(nth: Nth, region: Region) -> np.ndarray:
    """(12, cell) from January, with NaN where n follows the climate: off the map, and at its gaps."""
    values = _read_map(nth, region) if isinstance(nth, str) else np.float32(np.nan if nth is None else nth)
    return np.broadcast_to(values, (12, region.size))


def _read_map(uri: str, region: Region) -> np.ndarray:
    with open_gridded(uri) as dataset:
        if "nth" not in dataset.data_vars:
            raise BadFile(uri, "it has no variable named nth")
        values = GriddedMap(dataset["nth"], uri).lookup(region.latitude, region.longitude)
    known = values[~np.isnan(values)]
    if len(values) not in (1, 12):
        raise BadFile(uri, f"nth needs one map, or twelve from January, and has {len(values)}")
    if not known.size:
        raise BadFile(uri, "nth has no value over the region")
    if (wrong := known[(known < 0) | (known > _MOST_NTH) | (known % 1 != 0)]).size:
        raise BadFile(uri, f"nth holds {wrong[0]:g}, and must hold whole numbers from 0 to {_MOST_NTH}")
    return values
