"""Driving a monthly stage: which months are due, in batches that bound memory, and the record of them."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from heliobeam.io import store
from heliobeam.io.output.folder import claim, is_output, read_manifest, write_manifest
from heliobeam.io.output.parquet import add_pandas_note
from heliobeam.pipelines.runners.runner import is_embedded
from heliobeam.schemas.elements import file_span
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.time import Period, label, month_label, window
from heliobeam.science.kernels import usable_cores

_CELL_MONTHS_A_BATCH = 2_000_000
_MONTHS_A_BATCH = (3, 60)  # the months on either side are worked out too, for the files that they share
_MOST_THREADS = 4  # each holds a tile's month, about 300 MB

LOG = logging.getLogger("heliobeam")


def thread_count(beam_args: Sequence[str]) -> int:
    """Other runners fill their cores themselves."""
    return min(usable_cores(), _MOST_THREADS) if is_embedded(beam_args) else 1


def begin(output: str, wanted: Manifest) -> Manifest:
    """Claim a folder for the period of `wanted`, which may have grown at its end since earlier work."""
    found = None if _failed_at_once(output, wanted.command) else claim(output, wanted)
    if found is None or found.end == found.start:
        found = replace(wanted, end=wanted.start)
        write_manifest(output, found)
    if found.start != wanted.start or found.end > wanted.end:
        raise InputError(
            f"{output}: holds {label(found.start)} to {label(found.end)}, and can only be extended, "
            f"not changed to {label(wanted.start)} to {label(wanted.end)}; choose another --output"
        )
    add_pandas_note(output, found.start)
    return replace(found, inputs=wanted.inputs)


def run_months(
    output: str,
    manifest: Manifest,
    period: Period,
    fingerprints: Mapping[int, str],
    run_span: Callable[[Period], Counter[str]],
    beam_args: Sequence[str],
) -> tuple[Manifest, list[int]]:
    """Redo the months whose fingerprint is new, and return them. A cluster takes them all as one job.

    `run_span` writes the hourly files of a span, and returns counters named like "588/short".
    """
    due = due_months(manifest, fingerprints)
    size = int(np.clip(_CELL_MONTHS_A_BATCH // manifest.region.size, *_MONTHS_A_BATCH))
    for months in _batches(due, size if is_embedded(beam_args) else max(len(due), 1)):
        span = span_of(manifest, months, period)
        manifest = record_months(output, manifest, {m: fingerprints[m] for m in months}, span, run_span(span))
    return manifest, due


def due_months(manifest: Manifest, fingerprints: Mapping[int, str]) -> list[int]:
    """The months that the folder lacks, or has from other input."""
    records = manifest.progress.get("months", {})
    return [m for m, mark in fingerprints.items() if records.get(month_label(m), {}).get("input") != mark]


def record_months(
    output: str, manifest: Manifest, fingerprints: Mapping[int, str], span: Period, counts: Counter[str]
) -> Manifest:
    """Write the manifest that says that these months are done, from input with these fingerprints."""
    records = dict(manifest.progress.get("months", {}))
    for month, mark in fingerprints.items():
        own = {k.split("/")[1]: v for k, v in sorted(counts.items()) if k.startswith(f"{month}/")}
        records[month_label(month)] = {"input": mark, "counts": own}
    totals = sum((Counter(record["counts"]) for record in records.values()), Counter())
    manifest = replace(
        manifest,
        end=max(manifest.end, span[1]),
        counts=dict(totals),
        progress={**manifest.progress, "months": records},
    )
    write_manifest(output, manifest)
    return manifest


def months_with(manifest: Manifest, counter: str) -> list[int]:
    """The months in which any cell was counted as `counter`."""
    records = manifest.progress.get("months", {})
    return [int(np.datetime64(m).astype(int)) for m in sorted(records) if records[m]["counts"].get(counter)]


def _failed_at_once(output: str, command: str) -> bool:
    """Whether an earlier try wrote no rows, so that it may be repeated with other settings."""
    written = (store.list_files(store.join(output, table)) for table in ("hourly", "monthly"))
    return is_output(output) and read_manifest(output).command == command and not any(written)


def _batches(months: list[int], size: int) -> Iterator[list[int]]:
    for run in np.split(np.array(months, int), np.flatnonzero(np.diff(months) != 1) + 1):
        for first in range(0, run.size, size):
            yield run[first : first + size].tolist()


def span_of(manifest: Manifest, months: list[int], period: Period) -> Period:
    """The whole files that hold an hour of the months."""
    region = manifest.region
    start, end = (
        window(region.longitude, months[0], period)[0],
        window(region.longitude, months[-1], period)[1],
    )
    return max(file_span(region, start)[0], period[0]), min(file_span(region, end - 1)[1], period[1])
