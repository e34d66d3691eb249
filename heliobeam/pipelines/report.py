"""`heliobeam report`: one self-contained HTML page about output folders."""

import os
from collections.abc import Sequence

import numpy as np

from heliobeam.io import store
from heliobeam.io.assessment import Percentages, parse_model_uncertainty
from heliobeam.io.export.site_series import Weather
from heliobeam.io.output.folder import is_output, read_manifest
from heliobeam.io.output.hourly import Hourly
from heliobeam.pipelines.validate import compare
from heliobeam.reporting.accuracy import accuracy_section
from heliobeam.reporting.assessment import assessment_section
from heliobeam.reporting.corrections import corrections_section
from heliobeam.reporting.forecast import forecast_section
from heliobeam.reporting.overview import (
    Overview,
    ReportInput,
    key_figures,
    notices,
    open_inputs,
    read_overview,
    subtitle,
)
from heliobeam.reporting.page import page
from heliobeam.reporting.quality import quality_section, settings_section
from heliobeam.reporting.resource import resource_section
from heliobeam.reporting.site import Series, has_pixels, read_series, site_section
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.region import wrap_longitude
from heliobeam.schemas.settings import Path, Sources, listed
from heliobeam.schemas.station import Comparison
from heliobeam.schemas.summary import Summary
from heliobeam.schemas.table_format import TableFormat


def report(
    input: Sources,
    output: Path,
    *,
    ground: Sources | None = None,
    site: str | Sequence[float] | None = None,
    title: str | None = None,
    model_uncertainty: Percentages = None,
    weather: Path | None = None,
    table_format: TableFormat | None = None,
) -> Summary:
    """Write maps, a site's charts, coverage and corrections of the first `input` folder as the page `output`.

    With `ground`, every folder is compared with the measurements. Later folders also add their corrections.
    `site` (a position, or a site's name) is the place to chart, and that of a station whose file gives none.
    A whole year adds a resource assessment, for which `model_uncertainty` is `assess`'s, and `weather` is
    `export`'s.
    """
    uri = os.fspath(output)
    if not uri.lower().endswith((".html", ".htm")):
        raise InputError(f"--output {uri} must be a file name that ends in .html")
    given = parse_model_uncertainty(model_uncertainty)
    sources = open_inputs(listed(input))
    first = sources[0]
    hourly = Hourly(first.folder, first.manifest)
    cell = None if site is None else hourly.cell(site)
    comparison = _compare(sources, ground, cell, table_format) if ground else None
    overview = read_overview(first.folder, first.manifest)
    cell = _default_cell(overview, comparison) if cell is None else cell
    air = None if weather is None else Weather(os.fspath(weather), table_format, hourly.position_of(cell))
    sections = [
        assessment_section(hourly, cell, given, air),
        resource_section(overview, cell),
        site_section(overview, cell, _pixels(sources, cell)),
        accuracy_section(comparison, [source.name for source in sources]) if comparison else None,
        forecast_section(first.folder, first.manifest, cell, comparison.stations if comparison else ()),
        corrections_section(_with_corrected(sources)),
        quality_section(overview),
        settings_section(sources),
    ]
    shown = [section for section in sections if section]
    top = subtitle(overview), notices(overview), key_figures(overview)
    content = page(title or first.name, *top, shown)
    store.write_bytes(uri, content)
    counts = {"figures": sum(len(section.cards) for section in shown), "bytes": len(content)}
    return Summary(uri, counts, (f"Wrote {uri} ({len(content) / 1e6:.1f} MB); open it in any browser.",))


def _compare(
    sources: list[ReportInput], ground: Sources, cell: int | None, table_format: TableFormat | None
) -> Comparison:
    """A station whose file gives no position is taken to be in the chosen cell."""
    site = None if cell is None else [float(x) for x in sources[0].manifest.region.centres(np.array(cell))]
    folders = [source.folder for source in sources]
    return compare(folders, ground, site=site, skip_outside=True, table_format=table_format)


def _default_cell(overview: Overview, comparison: Comparison | None) -> int:
    """The cell of the station with most hours; else the most central one with nearly the best coverage."""
    region, (west, east, south, north) = overview.manifest.region, overview.canvas.bounds
    if comparison:
        station = comparison.stations[np.bincount(next(iter(comparison.pairs.values())).station).argmax()]
        if (cell := int(region.locate(station.latitude, station.longitude))) >= 0:
            return cell
    cells = overview.canvas.first_cells()
    latitude, longitude = region.centres(cells)
    distance = np.hypot(latitude - (south + north) / 2, wrap_longitude(longitude - (west + east) / 2))
    coverage = np.nan_to_num(overview.whole.coverage())
    return int(cells[np.where(coverage >= 0.9 * coverage.max(), distance, np.inf).argmin()])


def _pixels(sources: list[ReportInput], cell: int) -> Series | None:
    """The cell's pixels and bounds, from the first folder on the same region that has them: a run's."""
    for source in sources:
        same_region = source.manifest.region == sources[0].manifest.region
        if same_region and has_pixels(source.folder, source.manifest):
            return read_series(source.folder, source.manifest, cell, "pixels")
    return None


def _with_corrected(sources: list[ReportInput]) -> list[ReportInput]:
    """The folders, and the one that `run --correct` made inside the first."""
    inner = store.join(sources[0].folder, "corrected")
    if not is_output(inner) or any(source.is_at(inner) for source in sources):
        return sources
    return [*sources, ReportInput(f"{sources[0].name}/corrected", inner, read_manifest(inner))]
