"""`correct`: the clear-sky calibration and singularity removal of Perez et al. (2004)."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import apache_beam as beam

from heliobeam.io import store
from heliobeam.io.output.folder import check_apart, read_manifest, write_place
from heliobeam.io.progress import progress
from heliobeam.io.providers.irradiance import Source, digest, open_source
from heliobeam.pipelines.months import (
    LOG,
    begin,
    due_months,
    months_with,
    record_months,
    run_months,
    span_of,
    thread_count,
)
from heliobeam.pipelines.runners.runner import run_pipeline
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.settings import Path
from heliobeam.schemas.summary import Summary
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import Period, label, local_months, name_months
from heliobeam.science.series import FEWEST_DAYS
from heliobeam.transforms.correct import (
    MONTHLY_FLAGS,
    CalibrateClearSky,
    Nth,
    RepairSingularities,
    load_nth,
    nth_setting,
    parse_nth,
)
from heliobeam.transforms.live_correct import Round
from heliobeam.transforms.months import WRITE_EFFORT, MonthReader, ReadMonths, WriteMonths, check_tile_size

_COUNTS = ("cell_months", "calibrated", "regenerated", "short", "infeasible")


def correct(
    input: Path,
    output: Path,
    *,
    nth: int | Path | None = None,
    tile_size: int | None = None,
    table_format: TableFormat | None = None,
    beam_args: Sequence[str] = (),
) -> Summary:
    """Calibrate hourly irradiance against clear sky and repair singular cells, by local months.

    `input` is an output folder, or a gridded netCDF or Zarr with `ghi`, `dni` or both; it is never changed.
    `nth` is how often each daylight hour must reach clear sky in a month: a number (0 for no calibration),
    a grid file, or None to follow each cell's climate. A repeated call does only new and changed months.
    """
    input, output, chosen = os.fspath(input), os.fspath(output), parse_nth(nth)
    check_apart(input, output)
    check_tile_size(tile_size)
    source = open_source(input, tile_size, (table_format or TableFormat()).time_label)
    if tile_size not in (None, source.tiling.size):
        raise InputError(f"{input}: has tiles of {source.tiling.size}, which it keeps: leave out --tile-size")
    load_nth(chosen, source.tiling.region)  # a bad map is refused before anything is written
    site = source.site()
    with store.locked(output):
        manifest = begin(output, _manifest(source, chosen))
        write_place(output, site)
        run_span = partial(_correct_span, source, chosen, output, beam_args)
        fingerprints = _fingerprints(source, chosen)
        manifest, done = run_months(output, manifest, source.period, fingerprints, run_span, beam_args)
    return _summary(output, manifest, done)


@dataclass(frozen=True)
class LiveCorrection:
    """The corrected folder of a stream, as `CorrectClosedMonths` needs it. The stream holds its lock."""

    input: str
    output: str

    def plan(self, open_month: int) -> Round | None:
        source = open_source(self.input)
        manifest, fingerprints = begin(self.output, _manifest(source, None)), _fingerprints(source, None)
        due = due_months(manifest, fingerprints)
        if not due or due[0] >= open_month:
            return None
        write_place(self.output, source.site())
        marks = [[month, fingerprints[month]] for month in due]
        return {"period": source.period, "span": span_of(manifest, due, source.period), "months": marks}

    def record(self, round: Round, counts: Counter[str]) -> None:
        months = dict(round["months"])
        manifest = record_months(self.output, read_manifest(self.output), months, round["span"], counts)
        LOG.info("%s", _summary(self.output, manifest, list(months)))


def _correct_span(
    source: Source, nth: Nth, output: str, beam_args: Sequence[str], span: Period
) -> Counter[str]:
    months = local_months(source.tiling.region.longitude, span)

    def build(pipeline: beam.Pipeline) -> beam.PCollection:
        return (
            pipeline
            | ReadMonths(MonthReader(source, thread_count(beam_args)), months)
            | CalibrateClearSky(nth)
            | RepairSingularities()
            | WriteMonths(output, span, MONTHLY_FLAGS)
        )

    effort = (1 + WRITE_EFFORT) * len(source.tiling) * len(months)
    with progress(f"Correcting {label(span[0])} to {label(span[1])}", effort):
        return run_pipeline(build, beam_args)


def _manifest(source: Source, nth: Nth) -> Manifest:
    settings = {**source.settings, "nth": nth_setting(nth), "components": list(source.components)}
    return Manifest(
        "correct", source.tiling.region, *source.period, source.tiling.size, settings, (source.uri,)
    )


def _fingerprints(source: Source, nth: Nth) -> dict[int, str]:
    months = local_months(source.tiling.region.longitude, source.period)
    map_files = store.expand(nth) if isinstance(nth, str) else []
    return {m: digest(map_files, mark) for m, mark in zip(months, source.fingerprints(months), strict=True)}


def _summary(output: str, manifest: Manifest, done: list[int]) -> Summary:
    counts = {"months": len(done), **{name: manifest.counts.get(name, 0) for name in _COUNTS}}
    lines = [
        f"Corrected {name_months(done)} into {output}" if done else f"{output} is up to date",
        f"Of {counts['cell_months']:,} cell-months, {counts['calibrated']:,} are calibrated "
        f"and {counts['regenerated']:,} repaired",
    ]
    if short := months_with(manifest, "short"):
        lines.append(
            f"Left alone, with under {FEWEST_DAYS} days: {counts['short']:,} in {name_months(short)}"
        )
    if counts["infeasible"] and done:
        LOG.warning(
            "%d repairs stop at clear sky, short of their neighbours' mean; see `feasible` in monthly/",
            counts["infeasible"],
        )
    return Summary(output, counts, tuple(lines))
