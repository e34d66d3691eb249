"""The output folder of `run` and `stream`: starting it, going on with it, and saying how far it has got."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heliobeam.io import store
from heliobeam.io.atmosphere import DatedAtmosphere, replaces
from heliobeam.io.in_memory import is_pandas, is_xarray
from heliobeam.io.model_inputs import (
    borrowed_tallies,
    check_settings,
    continued_site,
    site_properties,
    specular_source,
)
from heliobeam.io.output.folder import (
    claim,
    is_output,
    read_manifest,
    read_place,
    read_rejections,
    write_manifest,
    write_place,
)
from heliobeam.io.output.parquet import add_pandas_note
from heliobeam.io.output.state import RESUMABLE, checkpoint_uri, read_checkpoint, write_tally
from heliobeam.io.output.tiles import DAYLIGHT, GAPS
from heliobeam.models import model_named
from heliobeam.models.estimator import model_tiling
from heliobeam.schemas.elements import Coverage, Ending
from heliobeam.schemas.errors import HeliobeamError, InputError
from heliobeam.schemas.manifest import ATMOSPHERE_FILES, SURROUNDINGS, Manifest
from heliobeam.schemas.region import Region, Sites, checked_tile_size
from heliobeam.schemas.settings import Settings
from heliobeam.schemas.summary import Summary
from heliobeam.schemas.time import label, parse_hour
from heliobeam.transforms.read import NO_POSITION

_SHORT_HISTORY = 7 * 24  # hours
_NOTABLE_GAPS = 0.02  # of daylight rows
_LOG = logging.getLogger("heliobeam")


def earlier_manifest(output: str) -> Manifest | None:
    """The manifest of a folder that holds earlier work."""
    manifest = read_manifest(output) if is_output(output) else None
    if manifest and manifest.command != RESUMABLE:
        raise InputError(f"{output}: holds the output of `{manifest.command}`; choose another --output")
    return manifest


def _with_forecast(output: str, manifest: Manifest, settings: Settings) -> Manifest:
    """Forecasts may begin at any time, unless they need cells that the history lacks."""
    if SURROUNDINGS in manifest.progress and isinstance(manifest.region, Sites):
        cause = "was made without --forecast, so its history lacks the sites' surroundings"
        raise InputError(f"{output}: {cause}; choose another --output")
    manifest = replace(manifest, settings=manifest.settings | {"forecast": settings.forecast})
    write_manifest(output, manifest)
    return manifest


class Workspace:
    """Hold `store.locked(output)` for as long as one is in use.

    The manifest is written first and after each step, so it never claims more than the folder holds.
    """

    def __init__(self, output: str, manifest: Manifest) -> None:
        self.output, self.manifest = output, manifest
        self.settings = Settings.of(**manifest.settings)
        self.in_memory: dict[str, Any] = {}  # atmospheres that the folder knows only by a digest

    @classmethod
    def open(
        cls,
        output: str,
        settings: Settings,
        region: Region,
        start: int,
        *,
        begin: int | None = None,
        tile_size: int | None = None,
        elevation: np.ndarray | None = None,
        surroundings: bool = False,
    ) -> "Workspace":
        """Start a folder, with rows from `start` and history from `begin`, or take up one made likewise.

        `elevation` is what the input says of each cell, with NaN where it is silent. If it shows the
        `surroundings` of sites, those are read and kept in the history too.
        """
        earlier = earlier_manifest(output)
        size = checked_tile_size(earlier.tile_size if earlier and tile_size is None else tile_size)
        begin = start if begin is None else begin
        progress: dict[str, Any] = {"begin": label(begin), "next_hour": label(begin)}
        if surroundings and isinstance(region, Sites):
            progress[SURROUNDINGS] = True
        described = settings.to_json()
        before = earlier.settings if earlier else described
        grown = {
            name: before[name]
            for name, value in settings.atmosphere.items()
            if described[name] != before.get(name) and replaces(name, before.get(name), value)
        }
        gains_forecast = earlier and settings.forecast and not before.get("forecast")
        as_before = described | grown | ({"forecast": None} if gains_forecast else {})
        wanted = Manifest(RESUMABLE, region, start, start, size, as_before, progress=progress)
        if found := claim(output, wanted):
            workspace = cls.resume(
                output, _with_forecast(output, found, settings) if gains_forecast else found
            )
            add_pandas_note(output, found.start)
        else:
            check_settings(settings)
            if settings.specular is not None:
                specular_source(settings.specular, region)  # refused before anything is written
            write_place(output, site_properties(region, settings, elevation))
            write_manifest(output, wanted)
            workspace = cls(output, wanted)
            workspace._note_revision(start)
        workspace._copy_specular_table()
        workspace._take_atmosphere({name: settings.atmosphere[name] for name in grown}, settings)
        return workspace

    @classmethod
    def resume(cls, output: str, manifest: Manifest) -> "Workspace":
        """Take up a folder as it is, once every checkpoint has proved sound."""
        workspace = cls(output, manifest)
        stored, reached = read_place(output), manifest.start
        for tile in range(len(manifest.tiling)):
            state = read_checkpoint(output, tile)
            if (state.facts["next_hour"] if state else workspace.begin) < workspace.next_hour:
                cause = "is older than the manifest" if state else "is missing"
                raise HeliobeamError(
                    f"{checkpoint_uri(output, tile)}: this checkpoint {cause}\n"
                    "Nothing was deleted: restore the file, or use a new --output"
                )
            reached = max(reached, state.facts["next_hour"] if state else reached)
        if (site := continued_site(stored, workspace.settings)) is not stored:
            write_place(output, site)
        workspace._note_revision(reached)
        return workspace

    @property
    def begin(self) -> int:
        return parse_hour(self.manifest.progress["begin"])

    @property
    def next_hour(self) -> int:
        """The first hour that some tile may not have in its checkpoint: tasks go on from here."""
        return parse_hour(self.manifest.progress["next_hour"])

    def coverage(self, begin: int, end: int | None) -> Coverage:
        """Of the scans that one pipeline reads: from `begin` to `end`, or on for ever."""
        manifest, settings = self.manifest, self.settings
        around, model = SURROUNDINGS in manifest.progress, model_named(settings.model)
        tiling = model_tiling(
            manifest.region, manifest.tile_size, model, settings.cloud_height, around, settings.forecast
        )
        return Coverage(tiling, begin, manifest.start, end, settings.band, settings.images_per_hour)

    def report_atmosphere(self, start: int, end: int) -> None:
        """Warn of the rows in a period that a dated atmosphere does not cover."""
        inputs = self.settings.atmosphere | self.manifest.progress.get(ATMOSPHERE_FILES, {}) | self.in_memory
        if inputs:
            period = max(start, self.manifest.start), end
            DatedAtmosphere(inputs, read_place(self.output)).report(period, self.manifest.region)

    def _take_atmosphere(self, grown: dict[str, Any], settings: Settings) -> None:
        """Keep the objects of a dated atmosphere, and record any files that one has gained."""
        self.in_memory = {
            name: value for name, value in settings.atmosphere.items() if is_pandas(value) or is_xarray(value)
        }
        if files := {name: value for name, value in grown.items() if name not in self.in_memory}:
            self.record(atmosphere_files=self.manifest.progress.get(ATMOSPHERE_FILES, {}) | files)

    def _note_revision(self, hour: int) -> None:
        """Record the first hour of a model that has been revised, unless the manifest has it already."""
        revision = str(model_named(self.settings.model).revision)
        known = self.manifest.progress.get("model_revisions", {})
        if revision != "1" and revision not in known:
            self.record(model_revisions=known | {revision: label(hour)})

    def _copy_specular_table(self) -> None:
        """Take the table that --specular names, if any, cut to this folder's tiles."""
        folder, tiling = self.settings.specular, self.manifest.tiling
        if folder is None or "specular" in self.manifest.progress:
            return
        source, cells = specular_source(folder, tiling.region)
        for key in range(len(tiling)):
            for month, tally in borrowed_tallies(folder, source, cells[tiling.tile(key).cells]).items():
                write_tally(self.output, month, key, tally)
        self.record(specular=source.progress["specular"])

    def record(
        self,
        *,
        next_hour: int | None = None,
        end: int | None = None,
        counts: Mapping[str, int] | None = None,
        inputs: Sequence[str] = (),
        **progress: Any,
    ) -> None:
        """Note that all tiles have checkpoints at `next_hour` and rows until `end`, and add to the counts."""
        old, total = self.manifest, Counter(self.manifest.counts)
        total.update(counts or {})
        if next_hour is not None:
            progress["next_hour"] = label(next_hour)
        self.manifest = replace(
            old,
            end=old.end if end is None else max(end, old.start),
            counts=dict(sorted(total.items())),
            inputs=tuple(dict.fromkeys([*old.inputs, *inputs])),
            progress=old.progress | progress,
        )
        write_manifest(self.output, self.manifest)

    def record_draft(self, end: int, counts: Mapping[str, int]) -> None:
        """Note rows beyond the checkpoints, in place of any such rows noted before."""
        change = Counter(counts)
        change.subtract(self.manifest.progress.get("drafted", {}))
        self.record(end=end, counts=change, drafted=dict(sorted(counts.items())))

    def discard(self) -> None:
        """Undo `open` and all work since, for a new folder that got no usable input. `rejected/` stays."""
        store.delete(store.join(self.output, "manifest.json"))
        for part in ("hourly", "subhourly", "pixels", "maps", "forecast", "specular", "state"):
            for file in store.list_files(store.join(self.output, part)):
                store.delete(file.uri)


@dataclass(frozen=True)
class RecordProgress:
    """Moves the manifest on when all tiles have written an hour. It runs on a worker, and keeps nothing."""

    output: str

    def written(self, start: int, end: int, ending: Ending) -> None:
        workspace = Workspace(self.output, read_manifest(self.output))
        if ending == Ending.DRAFT:
            workspace.record(end=max(end, workspace.manifest.end))
        elif ending == Ending.COMMIT and end > workspace.next_hour:
            workspace.record(next_hour=end, end=max(end, workspace.manifest.end))
            _LOG.info("%s until %s", "Written" if end > workspace.manifest.start else "Warmed up", label(end))


def nothing_usable(workspace: Workspace, sources: list[str]) -> InputError:
    """Take back the empty rows just written, so that the folder can be used for good input."""
    workspace.discard()
    rejections = read_rejections(workspace.output)
    if rejections:
        cause = f"{rejections[0].source}: {rejections[0].reason} ({len(rejections)} set aside in all)"
        return InputError(f"no usable input; {cause}")
    return InputError(f"{sources[0]}: no image has a valid pixel in the region")


def summarise(workspace: Workspace, sources: list[str], counts: Counter[str]) -> Summary:
    """Note the sources and the number of rejections in the manifest, and sum up."""
    folder, rejected = workspace.output, len(read_rejections(workspace.output))
    workspace.record(
        inputs=sources, counts={"rejected": rejected - workspace.manifest.counts.get("rejected", 0)}
    )
    manifest = workspace.manifest
    hours, cells = manifest.end - manifest.start, manifest.region.size
    size = f"{hours:,} hour{'s' * (hours != 1)} × {cells:,} cell{'s' * (cells != 1)}"
    lines = [
        f"{store.join(folder, 'hourly')}: {size} from {label(manifest.start)} "
        f"until {label(manifest.end)}, model {workspace.settings.model}",
        f"Images read now: {counts['images']:,}. Rejected: {rejected:,}"
        + (f" (the reasons are in {store.join(folder, 'rejected')})" if rejected else ""),
    ]
    if step := workspace.settings.step:
        lines.append(f"{store.join(folder, 'subhourly')}: the same in intervals of {step} minutes")
    if minutes := workspace.settings.forecast:
        lines.append(
            f"{store.join(folder, 'forecast')}: {minutes} minutes ahead, from each image in daylight"
        )
        if isinstance(manifest.region, Sites) and SURROUNDINGS not in manifest.progress:
            lines.append("The input shows nothing around its sites, so the forecasts have no cloud motion.")
    if counts[GAPS] > _NOTABLE_GAPS * counts[DAYLIGHT]:
        share = counts[GAPS] / counts[DAYLIGHT]
        lines.append(f"{share:.1%} of the new daylight rows had no usable image, and are null.")
    if unplaced := manifest.counts.get(NO_POSITION):
        lines.append(f"Images with no satellite or satellite_longitude, given typical angles: {unplaced:,}.")
    if manifest.start - workspace.begin < _SHORT_HISTORY:
        lines.append("The first days have little history behind them, and are flagged as warming up.")
    totals = {"hours": hours, "cells": cells, "images": counts["images"], "rejected": rejected}
    return Summary(folder, totals, tuple(lines))


def with_correction(summary: Summary, beam_args: Sequence[str]) -> Summary:
    """Bring the folder's `corrected/` up to date, and add what was done to the summary."""
    from heliobeam.pipelines.correct import correct

    corrected = correct(summary.output, store.join(summary.output, "corrected"), beam_args=beam_args)
    return replace(summary, lines=summary.lines + corrected.lines)
