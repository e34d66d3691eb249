"""`--dry-run`: how many files and bytes a run would read."""

from heliobeam.io import store
from heliobeam.io.imagery.base import Reading
from heliobeam.io.imagery.catalog import InputCatalog
from heliobeam.io.imagery.download import SAMPLES, Estimate, chosen_scans
from heliobeam.io.imagery.formats import ONE_SCAN_KINDS
from heliobeam.io.progress import size_text
from heliobeam.schemas.region import Region
from heliobeam.schemas.summary import Summary
from heliobeam.schemas.time import label


def estimate(catalog: InputCatalog, cells: Region, reading: Reading, passes: int = 1) -> Summary:
    """What a run of a catalogue would read. Nothing is written.

    `passes` is how often the model goes through its input.
    """
    hours = min((entry.start for entry in catalog.entries), default=0), catalog.end_hour
    single = Estimate(chosen_scans(catalog.entries, cells, reading, hours))
    series = [entry for entry in catalog.entries if entry.kind not in ONE_SCAN_KINDS]
    chosen = [*single.files, *series]
    if not chosen:
        return Summary("", {"files": 0, "bytes": 0, "stored_bytes": 0}, ("There is nothing new to read.",))
    with store.Threads(SAMPLES) as pool:
        list(pool.map(lambda scan: scan.read(cells, reading), single.samples))
    stored = sum(entry.size for entry in chosen)
    read = passes * (single.total() + sum(entry.size for entry in series))
    first, end = min(entry.start for entry in chosen), max(entry.end for entry in chosen)
    lines = [
        f"Would read {_counted(len(chosen), 'file')} from {label(first)} until {label(end)}, "
        f"for {_counted(catalog.region.size, 'cell')}{f', {passes} times' if passes > 1 else ''}",
        f"About {size_text(read)} to read; the whole files hold {size_text(stored)}",
    ]
    if catalog.rejections:
        rejection = catalog.rejections[0]
        lines.append(
            f"Would set aside {len(catalog.rejections):,}, such as {rejection.source}: {rejection.reason}"
        )
    return Summary("", {"files": len(chosen), "bytes": read, "stored_bytes": stored}, tuple(lines))


def _counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"
