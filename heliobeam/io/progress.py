"""Progress on stderr: a bar on a terminal, an occasional line in a log, and nothing in a library call."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_LOG = logging.getLogger("heliobeam")
_SECONDS_BETWEEN_LINES = 10

_Show = Callable[[float, str], None]  # takes the share that is done, and a note


@dataclass(eq=False)
class _Work:
    show: _Show
    total: float
    done: float = 0
    is_reported: bool = False


_works: list[_Work] = []


def advance(amount: float = 1) -> None:
    """Report work to the innermost `progress` of this process. On a remote worker there is none."""
    for work in _works[-1:]:
        work.done += amount
        if not work.is_reported:
            work.show(min(work.done / work.total, 1), "")


def report(share: float, note: str) -> None:
    """Set what the innermost `progress` shows, in place of `advance`, for a stage that sets the pace."""
    for work in _works[-1:]:
        work.is_reported = True
        work.show(share, note)


@contextmanager
def progress(title: str, total: float) -> Iterator[None]:
    """Show how much of `total` has been reported to `advance`."""
    shown = _bar if sys.stderr.isatty() and _LOG.isEnabledFor(logging.INFO) else _lines
    with shown(title) as show:
        _works.append(work := _Work(show, max(total, 1)))
        try:
            yield
        finally:
            _works.remove(work)


def size_text(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.2f} TB"


def duration_text(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"


@contextmanager
def _bar(title: str) -> Iterator[_Show]:
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    *columns, time_left = Progress.get_default_columns()
    with Progress(*columns, time_left, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=1, note="")
        noted = *columns, TextColumn("{task.fields[note]}")

        def show(share: float, note: str) -> None:
            bar.columns = noted if note else bar.columns
            bar.update(task, completed=share, note=note)

        yield show


@contextmanager
def _lines(title: str) -> Iterator[_Show]:
    last = time.monotonic()

    def show(share: float, note: str) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            _LOG.info("%s: %.0f %%%s", title, 100 * share, note and f", {note}")

    _LOG.info("%s", title)
    yield show
