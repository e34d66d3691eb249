"""`run`: an archive of satellite images to hourly irradiance."""

import logging
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import apache_beam as beam

from heliobeam.io import store
from heliobeam.io.atmosphere import Values
from heliobeam.io.imagery.scope import Scope
from heliobeam.io.model_inputs import learns_specular, reading_for
from heliobeam.io.output import state
from heliobeam.io.output.folder import write_rejections
from heliobeam.io.output.tiles import DAYLIGHT, GAPS
from heliobeam.io.progress import progress
from heliobeam.io.snow import snow_entries
from heliobeam.io.tables.notes import forget_notes
from heliobeam.models import model_named
from heliobeam.models.estimator import model_tiling
from heliobeam.pipelines.archive import Archive, Request, segments
from heliobeam.pipelines.forecasts import finish_forecasts, follow_rows
from heliobeam.pipelines.job import (
    RecordProgress,
    Workspace,
    earlier_manifest,
    nothing_usable,
    summarise,
    with_correction,
)
from heliobeam.pipelines.runners.runner import check_reachable, has_one_worker, is_embedded, run_pipeline
from heliobeam.satellites import is_snow_band
from heliobeam.schemas.elements import Ending, Rejection
from heliobeam.schemas.manifest import SURROUNDINGS
from heliobeam.schemas.region import DEFAULT_TILE_SIZE
from heliobeam.schemas.settings import DEFAULT_MODEL, Path, Settings, Sources, listed
from heliobeam.schemas.summary import Summary
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import Period, TimeLike, label, parse_hour, parse_period, utc_month_label
from heliobeam.transforms.processes import TileProcesses, process_count
from heliobeam.transforms.progress import GatherProgress
from heliobeam.transforms.resumable import EstimateIrradianceInto, LearnSpecularInto

_LOG = logging.getLogger("heliobeam")


def run(
    input: Sources,
    output: Path,
    *,
    bbox: str | Sequence[float] | None = None,
    resolution: float | None = None,
    site: str | Sequence[float] | None = None,
    sites: Path | None = None,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    model: str = DEFAULT_MODEL,
    snow: Sources | None = None,
    images_per_hour: int | None = None,
    band: int | None = None,
    cloud_height: float | None = None,
    specular: Path | None = None,
    elevation: Values = None,
    linke_turbidity: Values = None,
    aerosol: Values = None,
    water_vapour: Values = None,
    ozone: Values = None,
    step: int | None = None,
    forecast: int | None = None,
    keep_images: bool = False,
    correct: bool = False,
    dry_run: bool = False,
    tile_size: int | None = None,
    table_format: TableFormat | None = None,
    beam_args: Sequence[str] = (),
) -> Summary:
    """Turn satellite images into hourly GHI, DNI and DHI in the folder `output`.

    The keywords are the flags of `heliobeam run`. Repeating a call continues it; a later `end` extends it.
    """
    settings = Settings.of(
        model=model,
        band=band,
        images_per_hour=images_per_hour,
        snow=bool(snow),
        cloud_height=cloud_height,
        specular=specular,
        keep_images=keep_images,
        step=step,
        forecast=forecast,
        elevation=elevation,
        linke_turbidity=linke_turbidity,
        aerosol=aerosol,
        water_vapour=water_vapour,
        ozone=ozone,
    )
    forget_notes()
    sources = listed(input)
    area = {"bbox": bbox, "resolution": resolution, "site": site, "sites": sites}
    request = Request(sources, *parse_period(start, end), area, settings, reading_for(settings, table_format))
    folder, embedded = os.fspath(output), is_embedded(beam_args)
    if dry_run:
        from heliobeam.pipelines.dry_run import estimate

        earlier = earlier_manifest(folder)
        found = request.scope(earlier).remaining()
        around = SURROUNDINGS in earlier.progress if earlier else found.surroundings
        tiling = model_tiling(
            found.region, DEFAULT_TILE_SIZE, model_named(model), settings.cloud_height, around, forecast
        )
        return estimate(
            found, tiling.padded_region, request.reading, passes=2 if learns_specular(settings) else 1
        )
    check_reachable(beam_args, *sources, *listed(snow), folder)
    with store.locked(folder), store.waiting_out_outages():
        earlier = earlier_manifest(folder)
        request.check_table_flags(folder, earlier)
        scope = request.scope(earlier)
        maps, bad_maps = snow_entries(snow, (scope.begin, scope.end), region=scope.catalog.region)
        found = scope.catalog
        workspace = Workspace.open(
            folder,
            settings,
            found.region,
            scope.start,
            begin=scope.begin,
            tile_size=tile_size,
            elevation=found.elevation,
            surroundings=found.surroundings,
        )
        request.note_table_flags(workspace, scope)
        archive = Archive(scope.catalog.entries, maps, request.reading, embedded)
        write_rejections(folder, [*scope.catalog.rejections, *bad_maps, *_late(workspace, archive)])
        finish_forecasts(workspace, None, beam_args)
        counts = _work(workspace, archive, scope, beam_args)
        if not earlier and embedded and not counts["pixels"]:
            raise nothing_usable(workspace, sources)
        summary = summarise(workspace, sources, counts)
        summary = replace(summary, lines=summary.lines + _kept(scope))
        return with_correction(summary, beam_args) if correct else summary


def _work(workspace: Workspace, archive: Archive, scope: Scope, beam_args: Sequence[str]) -> Counter[str]:
    """Whole hours go into checkpoints, segment by segment. Those that may yet gain scans are drafted."""
    first, whole = workspace.next_hour, scope.whole_until
    if first >= scope.end:
        return Counter()
    workspace.report_atmosphere(first, scope.end)
    workspace.record_draft(first, {})  # drafted rows are about to be replaced
    if learns_specular(workspace.settings):
        _learn_specular(workspace, archive, whole, beam_args)
    stages = 3 if workspace.settings.forecast else 2  # reading, modelling and forecasting each report
    with progress("Estimating irradiance", stages * (scope.end - first)):
        counts = _commit(workspace, archive, (first, whole), beam_args)
        if whole < scope.end:
            part = archive.within(whole, scope.end, catch_up=whole == first)
            counted = _estimate(workspace, part, (whole, scope.end), Ending.DRAFT, beam_args)
            workspace.record_draft(scope.end, _lasting(counted))
            counts += counted
    return counts


def _commit(workspace: Workspace, archive: Archive, period: Period, beam_args: Sequence[str]) -> Counter[str]:
    """Whole hours, in segments that each end in a checkpoint."""
    (first, whole), tiling, counts = period, workspace.coverage(*period).tiling, Counter[str]()
    count = process_count(tiling, whole - first) if has_one_worker(beam_args) else 0
    planned = archive.segments(first, whole, tiling.padded_region.size, is_held=count < 2)
    with (
        TileProcesses(count) if count > 1 else nullcontext() as processes,
        archive.fetched(workspace, planned) as periods,
    ):
        for start, end in periods:
            part = archive.within(start, end, catch_up=start == first)
            state.note_used(workspace.output, [*part.images, *part.snow])
            counted = _estimate(workspace, part, (start, end), Ending.COMMIT, beam_args, processes)
            workspace.record(next_hour=end, end=end, counts=_lasting(counted))
            counts += counted
    return counts


def _estimate(
    workspace: Workspace,
    archive: Archive,
    period: Period,
    ending: Ending,
    beam_args: Sequence[str],
    processes: TileProcesses | None = None,
) -> Counter[str]:
    into = EstimateIrradianceInto(
        workspace.output, period[0], workspace.settings.keep_images, processes, **workspace.in_memory
    )

    def build(pipeline: beam.Pipeline) -> None:
        reports = archive.scans(pipeline, workspace, period, ending) | into
        records = not archive.embedded and ending == Ending.COMMIT  # the job may outlive this process
        if records or workspace.settings.forecast:
            listener = RecordProgress(workspace.output) if records else None
            reached = reports | GatherProgress(len(workspace.manifest.tiling), period[0], listener)
            follow_rows(reached, workspace, period[0], None, archive.embedded)

    return run_pipeline(build, beam_args)


def _learn_specular(workspace: Workspace, archive: Archive, end: int, beam_args: Sequence[str]) -> None:
    """Add the hours before `end` that the folder's specular table has not seen.

    Its segments are whole months even from a bucket: a tally can't tell part of a segment that it holds.
    """
    learned = workspace.manifest.progress.get("specular", {})
    first = max([workspace.next_hour, *map(parse_hour, learned.values())])
    if first >= end:
        return

    def learn(pipeline: beam.Pipeline, start: int, stop: int) -> None:
        scans = (
            replace(archive, snow=())
            .within(start, stop)
            .scans(pipeline, workspace, (start, stop), Ending.CONTINUE)
        )
        scans | LearnSpecularInto(workspace.output, start, stop)

    with progress("Learning the specular table", end - first):
        for start, stop in archive.segments(first, end):
            run_pipeline(partial(learn, start=start, stop=stop), beam_args)
            learned = learned | {utc_month_label(a): label(b) for a, b in segments(start, stop, None)}
            workspace.record(specular=learned)


def _lasting(counts: Counter[str]) -> dict[str, int]:
    """The counts for the manifest. A later run may fill a gap, and `stream` counts none."""
    return {name: number for name, number in counts.items() if name not in (DAYLIGHT, GAPS)}


def _late(workspace: Workspace, archive: Archive) -> list[Rejection]:
    """The files for hours that were done without them, but for the 1.6 µm band, which older folders lack."""
    past = [entry for entry in archive.images if workspace.begin < entry.end <= workspace.next_hour]
    late = state.unused(workspace.output, [entry for entry in past if not is_snow_band(entry)])
    if late:
        files = f"{len(late):,} file{'s' * (len(late) != 1)}"
        _LOG.warning(
            "%s came for hours that were already done; only a new --output can use such files", files
        )
    return [Rejection(entry.uri, state.LATE) for entry in late]


def _kept(scope: Scope) -> tuple[str, ...]:
    """A table can be edited without its name or size telling."""
    done = (e for e in scope.catalog.entries if e.kind in ("table", "series") and e.start < scope.begin)
    if scope.begin <= scope.start or not any(done):
        return ()
    return (f"Hours before {label(scope.begin)} are kept from earlier; to redo them, use a new --output.",)
