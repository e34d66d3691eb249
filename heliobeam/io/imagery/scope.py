"""The hours that a job covers, given what was asked for and what its input holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from heliobeam.io.imagery.base import Reading
from heliobeam.io.imagery.catalog import InputCatalog, plan_tasks, survey
from heliobeam.schemas.elements import Ending, Entry, Task
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.region import Region
from heliobeam.schemas.time import label

_MOST_EMPTY_HOURS = 366 * 24  # before or after the input; more is surely a slip


@dataclass(frozen=True)
class Scope:
    """A batch job's input and period. The hours from `begin` to `start` only warm the model up."""

    catalog: InputCatalog
    begin: int  # the first hour still to read
    start: int  # the first that has rows
    end: int

    def __post_init__(self) -> None:
        if self.end - self.catalog.end_hour > _MOST_EMPTY_HOURS:
            raise _too_empty(self.catalog)

    @property
    def whole_until(self) -> int:
        """The first hour that may yet gain scans."""
        return min(max(self.catalog.whole_until, self.begin), self.end)

    def remaining(self) -> InputCatalog:
        return replace(self.catalog, entries=[e for e in self.catalog.entries if e.end > self.begin])


def new_scope(
    inputs: Any, reading: Reading, start: int | None, end: int | None, warm_up_days: int, **area: Any
) -> Scope:
    """For a job with no earlier state. The days before a `start` are read too, as far as the input goes."""
    first = None if start is None else start - 24 * warm_up_days
    found = survey(inputs, reading, (first, end), **area)
    start = found.first_hour if start is None else start
    if found.end_hour <= start:
        raise InputError(
            f"{found.entries[-1].uri}: its last image is before {label(found.end_hour)}, so before --start"
        )
    if found.first_hour - start > _MOST_EMPTY_HOURS:
        raise _too_empty(found)
    begin = start if first is None else min(max(found.first_hour, first), start)
    return Scope(found, begin, start, found.end_hour if end is None else end)


def batch_tasks(
    images: Sequence[Entry],
    snow: Sequence[Entry],
    period: tuple[int, int],
    region: Region,
    ending: Ending,
    images_per_hour: int | None = None,
) -> list[Task]:
    """The tasks of a period, of which the last has the `ending`."""
    start, end = period
    if start >= end:
        return []
    if ending == Ending.DRAFT:  # it leaves no state behind for a next task to start from
        own = tuple(entry for entry in images if entry.start < end and entry.end > start)
        return [Task(start, end, own, tuple(snow), ending)]
    *tasks, last = plan_tasks(images, snow, start, end, region, images_per_hour)
    return [*tasks, replace(last, ending=ending)]


def _too_empty(catalog: InputCatalog) -> InputError:
    return InputError(
        f"the images run from {label(catalog.first_hour)} to {label(catalog.end_hour)}, "
        "so --start or --end would give more than a year of empty rows"
    )
