"""`downscale`: microstructure patterning of NASA SSE and POWER series (Perez et al.).

The command runs the stages of `Downscale` as two pipelines, with the folder between them. The first saves
the template, which later calls reuse. The second generates the months whose input is new.
"""

import hashlib
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial

import apache_beam as beam
import numpy as np

from heliobeam.io import store
from heliobeam.io.output import template as saved
from heliobeam.io.output.folder import check_apart, is_output, read_manifest, read_place, write_place
from heliobeam.io.output.template import Template
from heliobeam.io.progress import progress
from heliobeam.io.providers.coverage import Coverage
from heliobeam.io.providers.irradiance import (
    FolderSource,
    MemorySource,
    Source,
    digest,
    is_gridded,
    open_source,
    open_stations,
)
from heliobeam.io.tables.notes import shared_columns
from heliobeam.pipelines.months import LOG, begin, months_with, run_months, thread_count
from heliobeam.pipelines.runners.runner import run_pipeline
from heliobeam.schemas.errors import BadFile, InputError
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Grid, SiteProperties, parse_site
from heliobeam.schemas.settings import Path, Sources, listed
from heliobeam.schemas.summary import Summary
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import Period, TimeLike, label, local_months, name_months, parse_period, window
from heliobeam.science.monthly.microstructure import Pattern
from heliobeam.transforms.downscale import MeasureTemplate, Options, generating, generator_input
from heliobeam.transforms.months import (
    WRITE_EFFORT,
    Keyed,
    MonthReader,
    MonthRecord,
    ReadMonths,
    TileMonth,
    WriteMonths,
)


def downscale(
    template: Path,
    coarse: Sources,
    output: Path,
    *,
    seed: int = 0,
    fill_snow: bool = False,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    coarse_resolution: float | None = None,
    site: str | Sequence[float] | None = None,
    tile_size: int | None = None,
    table_format: TableFormat | None = None,
    beam_args: Sequence[str] = (),
) -> Summary:
    """Give a coarse GHI series the detail, and the monthly level, of a fine one.

    `template` is an output folder, a gridded file, a station table, or an earlier output of this function,
    whose saved template is reused. `coarse` is NASA POWER files, gridded files or tables. With `fill_snow`,
    the output is the template's own series, with downscaled values in its snow-covered hours.
    """
    uri, output = os.fspath(template), os.fspath(output)
    options = Options(
        tuple(listed(coarse)),
        table_format or TableFormat(),
        None if site is None else parse_site(site),
        coarse_resolution,
        parse_period(start, end),
        tile_size,
        seed,
        fill_snow,
    )
    check_apart(uri, output)
    with ExitStack() as opened:
        with shared_columns():
            fine = _open_fine(uri, options.table_format, options.site)
            series = opened.enter_context(options.open_coarse())
        head = _template_head(uri, fine, series.lattice, fill_snow)
        snowy = fine if fill_snow else None
        coverage = Coverage.of(uri, head, series, options.limits, tile_size, snowy)
        blank = MemorySource(output, coverage.tiling, coverage.period, settings={"model": head.model})
        source = replace(snowy, period=coverage.period) if snowy else blank
        reader = generating(_SavedInput(source, thread_count(beam_args), folder=output), seed)
        with store.locked(output):
            manifest = begin(output, options.manifest(coverage, [uri]))
            _save_template(uri, fine, head, output, fill_snow, beam_args)
            fingerprints = _save_input(output, coverage)
            run_span = partial(_write_span, reader, coverage, output, beam_args)
            manifest, done = run_months(output, manifest, coverage.period, fingerprints, run_span, beam_args)
    return _summary(output, manifest, done)


def _open_fine(uri: str, table_format: TableFormat, site: tuple[float, float] | None) -> Source | None:
    """The series to make a template from, or None for an earlier output, which has one."""
    if is_output(uri) and read_manifest(uri).command == "downscale":
        if not saved.has_part(uri, saved.HEAD):
            raise InputError(f"{uri}: its template is not finished; repeat the command that made it")
        return None
    if is_output(uri) or is_gridded(uri) or not store.expand(uri):
        source = open_source(uri, time_label=table_format.time_label)
    else:
        source = open_stations(uri, table_format, site)
    if "ghi" not in source.components:
        raise BadFile(uri, "it has DNI only, and a template needs GHI")
    return source


def _template_head(uri: str, source: Source | None, lattice: Grid, snow_free: bool) -> Template:
    """The head of the template that `uri` gives, before any work is done."""
    if snow_free and not isinstance(source, FolderSource):
        raise InputError(f"{uri}: --fill-snow needs a run's folder as the template, for its snow flags")
    if source is None:
        template = saved.read_template(uri)
        if template.lattice != lattice:
            own = template.lattice
            cells = f"{own.resolution:g}° cells with a corner at {own.south:g},{own.west:g}"
            raise InputError(f"{uri}: its template is for {cells}, and the coarse series has others")
        return template
    region = source.tiling.region
    marks = source.fingerprints(local_months(region.longitude, source.period))
    fingerprint = digest([], marks, source.period, source.settings, region, lattice, snow_free)
    return Template(region, lattice, source.site(), source.settings.get("model"), fingerprint)


def _save_template(
    uri: str,
    source: Source | None,
    template: Template,
    output: str,
    snow_free: bool,
    beam_args: Sequence[str],
) -> None:
    """Make sure that the output holds the template."""
    if saved.has_part(output, saved.HEAD) and saved.read_template(output).fingerprint == template.fingerprint:
        return
    if source is None:
        saved.copy_template(uri, output)
        return
    saved.clear_template(output)
    months = local_months(template.site.longitude, source.period)

    def build(pipeline: beam.Pipeline) -> beam.PCollection:
        fine = pipeline | ReadMonths(MonthReader(source, thread_count(beam_args)), months)
        return fine | MeasureTemplate(template.lattice, snow_free) | beam.Map(_save_part, output)

    with progress(f"Making the template from {uri}", len(source.tiling) * len(months)):
        run_pipeline(build, beam_args)
    saved.write_template(output, template)


def _save_part(element: Keyed, output: str) -> None:
    calendar_month, years = element
    ordered = ArrayRecord({}, dict(sorted(years.arrays.items())))
    saved.write_part(output, saved.calendar_part(calendar_month), ordered)


def _save_input(output: str, coverage: Coverage) -> dict[int, str]:
    """Steps 1 and 3, saved so that workers need no coarse file. Returns each month's fingerprint."""

    def template_month(calendar_month: int) -> Mapping[str, np.ndarray]:
        return saved.read_part(output, saved.calendar_part(calendar_month)).arrays

    differences = coverage.differences(template_month, saved.read_differences(output))
    saved.write_differences(output, differences)
    pattern, fingerprints = coverage.pattern(template_month, differences), {}
    write_place(output, coverage.site)
    by_cell = {"footprint": coverage.footprint, **pattern._asdict()}
    saved.write_part(output, saved.PATTERN, ArrayRecord({}, by_cell))
    for month, coarse in coverage.months(pattern):
        saved.write_part(output, saved.coarse_part(month), coarse.record())
        arrays = (coarse.kt_prime, coarse.smoothed, *pattern.during(month))
        content = hashlib.sha256(b"".join(values.tobytes() for values in arrays)).hexdigest()
        hours = window(coverage.site.longitude, month, coverage.period)
        fingerprints[month] = digest([], coverage.template.fingerprint, content, hours)
    return fingerprints


@dataclass(frozen=True, eq=False)
class _SavedInput(MonthReader):
    """The source of the second pipeline: what `_save_input` saved."""

    folder: str = ""

    @cached_property
    def site(self) -> SiteProperties:
        return read_place(self.folder)

    @cached_property
    def _by_cell(self) -> dict[str, np.ndarray]:
        return saved.read_part(self.folder, saved.PATTERN).arrays

    def open(self, element: MonthRecord) -> TileMonth:
        opened = super().open(element)
        coarse = saved.read_part(self.folder, saved.coarse_part(opened.month))
        pattern = Pattern(*(self._by_cell[name] for name in Pattern._fields)).during(opened.month)
        cells = opened.source.tiling.tile(opened.tile).cells
        return opened._replace(arrays=generator_input(coarse, pattern, self._by_cell["footprint"], cells))


def _write_span(
    reader: MonthReader, coverage: Coverage, output: str, beam_args: Sequence[str], span: Period
) -> Counter[str]:
    months = local_months(coverage.site.longitude, span)
    write = WriteMonths(output, span, {"downscaled": Flag.DOWNSCALED})
    effort = WRITE_EFFORT * len(coverage.tiling) * len(months)
    with progress(f"Downscaling {label(span[0])} to {label(span[1])}", effort):
        return run_pipeline(lambda pipeline: pipeline | ReadMonths(reader, months) | write, beam_args)


def _summary(output: str, manifest: Manifest, done: list[int]) -> Summary:
    counts = {name: manifest.counts.get(name, 0) for name in ("cell_months", "downscaled", "infeasible")}
    counts |= {"months": len(done), "cells": manifest.region.size}
    if counts["infeasible"] and done:
        LOG.warning(
            "in %d cell-months (%s) clear sky or overcast stops the generator short of its Δkt'; "
            "see `feasible` in monthly/",
            counts["infeasible"],
            name_months(months_with(manifest, "infeasible")),
        )
    lines = (
        f"Downscaled {name_months(done)} into {output}" if done else f"{output} is up to date",
        f"{counts['downscaled']:,} of {counts['cell_months']:,} cell-months have downscaled hours",
        f"To reuse the template and its bias, give --template {output}",
    )
    return Summary(output, counts, lines)
