"""The stages of `run` and `stream` that follow the rows: the nowcast with --sensors, and then --forecast."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import apache_beam as beam

from heliobeam.pipelines.job import Workspace
from heliobeam.pipelines.runners.runner import is_embedded, run_pipeline
from heliobeam.transforms.each_hour import EachHour, HourRecords, RecordHours, first_undone, has_note
from heliobeam.transforms.progress import Reached

if TYPE_CHECKING:
    from heliobeam.transforms.nowcast import Nowcaster


def follow_rows(
    reached: beam.PCollection,
    workspace: Workspace,
    first_hour: int,
    nowcaster: Nowcaster | None,
    embedded: bool,
) -> None:
    """Add whichever of the stages are wanted to a job that starts at `first_hour`."""
    folder = workspace.output
    if nowcaster:
        from heliobeam.transforms.nowcast import Nowcast

        hours = reached | Nowcast(first_hour, nowcaster, spread=not embedded)
    elif workspace.settings.forecast:
        hours = reached | EachHour(HourRecords(folder), first_hour)
    else:
        return
    if workspace.settings.forecast:
        from heliobeam.transforms.forecast import ForecastInto

        hours |= ForecastInto(folder)
    hours | RecordHours(folder)


def finish_forecasts(workspace: Workspace, nowcaster: Nowcaster | None, beam_args: Sequence[str]) -> None:
    """Issue those that a killed job left undone, if no new hour has come to set the stages going again."""
    folder, end = workspace.output, workspace.next_hour

    def build(pipeline: beam.Pipeline) -> None:
        reached = pipeline | beam.Create([(end, end, 0)]).with_output_types(Reached)
        follow_rows(reached, workspace, end, nowcaster, is_embedded(beam_args))

    if workspace.settings.forecast and has_note(folder) and first_undone(folder) < end:
        run_pipeline(build, beam_args)
