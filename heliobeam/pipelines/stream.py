"""`stream`: a live feed of satellite images to hourly irradiance."""

from __future__ import annotations

import logging
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import apache_beam as beam

from heliobeam.io import store
from heliobeam.io.atmosphere import Values
from heliobeam.io.imagery import decoding
from heliobeam.io.imagery.catalog import choose_region
from heliobeam.io.model_inputs import reading_for
from heliobeam.io.output.folder import claim, read_manifest, read_rejections
from heliobeam.io.output.state import RESUMABLE
from heliobeam.models import model_named
from heliobeam.pipelines.forecasts import finish_forecasts, follow_rows
from heliobeam.pipelines.job import RecordProgress, Workspace, earlier_manifest, summarise, with_correction
from heliobeam.pipelines.runners.runner import check_reachable, is_embedded, is_template, run_pipeline
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.region import Sites
from heliobeam.schemas.settings import Path, Settings, Sources, listed
from heliobeam.schemas.summary import Summary
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import TimeLike, label, parse_period
from heliobeam.streaming.closing import Cursor, StopSwitch
from heliobeam.streaming.opening import Opening
from heliobeam.streaming.poller import FeedScheduler
from heliobeam.streaming.watch import DEFAULT_LATENESS, DEFAULT_POLL, Watch
from heliobeam.transforms.live import FollowFeed
from heliobeam.transforms.progress import GatherProgress
from heliobeam.transforms.read import NO_POSITION, DecodeTasks
from heliobeam.transforms.resumable import EstimateIrradianceInto

if TYPE_CHECKING:
    from heliobeam.transforms.nowcast import Nowcaster

_LOG = logging.getLogger("heliobeam")


def stream(
    watch: Sources | None = None,
    output: Path | None = None,
    *,
    subscription: str | None = None,
    poll: float = DEFAULT_POLL,
    lateness: float = DEFAULT_LATENESS,
    idle_exit: float | None = None,
    bbox: str | Sequence[float] | None = None,
    resolution: float | None = None,
    site: str | Sequence[float] | None = None,
    sites: Path | None = None,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    model: str | None = None,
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
    sensors: Sources | None = None,
    parameters: Path | None = None,
    max_zenith: float | None = None,
    tile_size: int | None = None,
    table_format: TableFormat | None = None,
    beam_args: Sequence[str] = (),
) -> Summary:
    """Follow a feed, and write each hour to the folder `output` as it closes.

    The keywords are the flags of `heliobeam stream`: `lateness` is in minutes, other times in seconds.
    A folder of `run` or `stream` is continued, with its own region and settings where none are given.
    The call returns at `end`, after `idle_exit`, or on SIGTERM or Ctrl-C.
    """
    if output is None:
        raise InputError("give the folder to write: --output DIR")
    folder, area = os.fspath(output), {"bbox": bbox, "resolution": resolution, "site": site, "sites": sites}
    given = {
        "model": model,
        "band": band,
        "images_per_hour": images_per_hour,
        "snow": bool(snow) or None,
        "cloud_height": cloud_height,
        "specular": specular,
        "keep_images": keep_images or None,
        "step": step,
        "forecast": forecast,
        "elevation": elevation,
        "linke_turbidity": linke_turbidity,
        "aerosol": aerosol,
        "water_vapour": water_vapour,
        "ozone": ozone,
    }
    check_reachable(beam_args, folder, *listed(watch), *listed(snow), *listed(sensors), *listed(parameters))
    nowcaster = _nowcaster(folder, sensors, parameters, max_zenith, table_format)
    on_cluster = not is_embedded(beam_args)
    with store.locked(folder), StopSwitch(folder).armed(workers_elsewhere=on_cluster):
        earlier = earlier_manifest(folder)
        settings = _settings(earlier.settings if earlier else {"keep_images": bool(sensors)}, given)
        first, last = parse_period(start, end)
        feed = Watch(
            output=folder,
            sources=tuple(listed(watch)),
            subscription=subscription,
            snow=tuple(listed(snow)),
            reading=reading_for(settings, table_format),
            poll=poll,
            lateness=lateness * 60,
            idle_exit=idle_exit,
            start=first,
            end=last,
        )
        feed.check_folders()
        if earlier:
            workspace = _continued(folder, earlier, feed, settings, area, tile_size)
            cursor = Cursor.starting(workspace.next_hour, feed.lateness)
        else:
            claim(folder, Manifest(RESUMABLE, Sites((), ()), 0, 0))  # refuses other files before any waiting
            days = model_named(settings.model).days
            if (
                new := Opening(feed, area, days, launching=on_cluster, in_haste=bool(sensors)).find()
            ) is None:
                return _nothing_came(folder)
            workspace = Workspace.open(
                folder,
                settings,
                new.region,
                new.start,
                begin=new.begin,
                tile_size=tile_size,
                elevation=new.elevation,
                surroundings=new.surroundings,
            )
            cursor = new.cursor
        return _follow(feed, workspace, cursor, nowcaster, correct, beam_args)


def _continued(
    folder: str,
    earlier: Manifest,
    watch: Watch,
    settings: Settings,
    area: dict[str, Any],
    tile_size: int | None,
) -> Workspace:
    """InputError if what was given differs from what the folder was made with."""
    if watch.start is not None and watch.start < earlier.start:
        fact = f"the output starts at {label(earlier.start)}, and can only grow forward"
        raise InputError(f"{fact}; choose another --output")
    had_snow, width = earlier.settings.get("snow", False), area["resolution"] or earlier.region.resolution
    asked = choose_region(**area | {"resolution": width}, table_format=watch.reading.table_format)
    region = asked or replace(earlier.region, resolution=width)
    as_before = replace(settings, snow=had_snow)  # maps may begin at any time
    workspace = Workspace.open(folder, as_before, region, earlier.start, tile_size=tile_size)
    if had_snow and not watch.snow:
        _LOG.warning("the output was made with snow maps; without --snow it gets no new ones")
    continued = Workspace(
        folder, replace(workspace.manifest, settings=workspace.manifest.settings | {"snow": settings.snow})
    )
    continued.in_memory = workspace.in_memory
    return continued


def _follow(
    watch: Watch,
    workspace: Workspace,
    cursor: Cursor,
    nowcaster: Nowcaster | None,
    correct: bool,
    beam_args: Sequence[str],
) -> Summary:
    folder, manifest, settings = workspace.output, workspace.manifest, workspace.settings
    if watch.end is not None and watch.end < manifest.end:
        finish_forecasts(workspace, nowcaster, beam_args)
        return summarise(workspace, [], Counter())
    if model_named(settings.model).specular and not manifest.progress.get("specular"):
        _LOG.warning("a stream can't learn a specular table: continue a `run`, or give --specular DIR")
    corrected = store.join(folder, "corrected")
    previews, embedded = bool(nowcaster or settings.forecast), is_embedded(beam_args)
    coverage = workspace.coverage(cursor.open_hour, None)
    read_ahead = coverage.tiling.padded_region if embedded else None
    source = FeedScheduler(watch, manifest.region, workspace.begin, manifest.end, previews, read_ahead)

    def build(pipeline: beam.Pipeline) -> None:
        reached = (
            pipeline
            | FollowFeed(source, cursor.encode())
            | DecodeTasks(coverage, watch.reading)
            | EstimateIrradianceInto(
                folder, cursor.open_hour, settings.keep_images or bool(nowcaster), **workspace.in_memory
            )
            | GatherProgress(len(manifest.tiling), cursor.open_hour, RecordProgress(folder))
        )
        if correct:
            reached | _correction(folder, corrected, beam_args)
        follow_rows(reached, workspace, cursor.open_hour, nowcaster, embedded)

    workspace.report_atmosphere(cursor.open_hour, cursor.open_hour)  # refuses files that can't be read
    workspace.record_draft(workspace.next_hour, {})  # drafted rows are about to be replaced
    workspace.record(inputs=watch.names)
    _LOG.info("Following %s from %s", ", ".join(watch.names), label(cursor.open_hour))
    try:
        with store.locked(corrected) if correct else nullcontext():
            counts = run_pipeline(build, beam_args if embedded else ["--streaming", *beam_args])
    finally:
        decoding.keep_only({})  # the images that were read ahead
    if is_template(beam_args):
        return Summary(folder, {}, (f"Saved the job that writes {folder}",))
    with suppress(InputError):  # a file is being replaced
        workspace.report_atmosphere(cursor.open_hour, read_manifest(folder).end)
    workspace = Workspace(folder, read_manifest(folder))  # as the workers left it
    workspace.record(counts={name: counts[name] for name in ("images", "pixels", *{NO_POSITION} & {*counts})})
    finish_forecasts(workspace, nowcaster, beam_args)
    summary = summarise(workspace, [], counts)
    return with_correction(summary, beam_args) if correct and summary.counts["hours"] else summary


def _correction(folder: str, corrected: str, beam_args: Sequence[str]) -> beam.PTransform:
    from heliobeam.pipelines.correct import LiveCorrection
    from heliobeam.pipelines.months import thread_count
    from heliobeam.transforms.live_correct import CorrectClosedMonths

    threads = max(thread_count(beam_args) - 1, 1) if is_embedded(beam_args) else None  # a core for the rows
    return CorrectClosedMonths(folder, LiveCorrection(folder, corrected), threads)


def _settings(inherited: dict[str, Any], given: dict[str, Any]) -> Settings:
    return Settings.of(**inherited | {name: value for name, value in given.items() if value is not None})


def _nowcaster(
    folder: str,
    sensors: Sources | None,
    parameters: Path | None,
    max_zenith: float | None,
    table_format: TableFormat | None,
) -> Nowcaster | None:
    if not sensors:
        if parameters is not None or max_zenith is not None:
            raise InputError("--parameters and --max-zenith are for --sensors")
        return None
    from heliobeam.transforms.nowcast import Nowcaster

    tuned = None if parameters is None else os.fspath(parameters)
    nowcaster = Nowcaster(folder, tuple(listed(sensors)), table_format or TableFormat(), tuned)
    nowcaster = nowcaster if max_zenith is None else replace(nowcaster, max_zenith=max_zenith)
    nowcaster.check()
    return nowcaster


def _nothing_came(folder: str) -> Summary:
    if rejections := read_rejections(folder):
        cause = f"{rejections[0].source}: {rejections[0].reason} ({len(rejections)} set aside in all)"
        raise InputError(f"no usable input; {cause}")
    counts = dict.fromkeys(("hours", "cells", "images", "rejected"), 0)
    return Summary(folder, counts, ("Stopped before the feed's first hour: nothing was written.",))
