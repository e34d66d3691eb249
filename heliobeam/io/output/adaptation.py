"""What `adapt` stores beside `hourly/`: its fits and scores as JSON, and the hours behind them as Parquet."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from heliobeam.io import store
from heliobeam.io.output.parquet import read_parquet, to_table, write_parquet
from heliobeam.schemas.errors import BadFile
from heliobeam.schemas.manifest import Manifest

COMMAND = "adapt"
ADAPTATION_VERSION = 1
FITS_FILE, HOURS_FILE = "adaptation.json", "adaptation.parquet"


class FittedHours(NamedTuple):
    """One component's hours in common at one site. W/m²."""

    hour: np.ndarray
    measured: np.ndarray
    before: np.ndarray
    after: np.ndarray  # cross-validated


def write_adaptation(folder: str, record: dict[str, Any], hours: Sequence[dict[str, FittedHours]]) -> None:
    """`hours` has an entry for each cell, as the record's `sites` has."""
    tables = (
        to_table(
            {
                "time": fitted.hour * 3600,
                "site": np.full(fitted.hour.size, cell),
                "component": np.full(fitted.hour.size, name),
                **{key: getattr(fitted, key).astype(np.float32) for key in FittedHours._fields[1:]},
            }
        )
        for cell, components in enumerate(hours)
        for name, fitted in components.items()
    )
    write_parquet(store.join(folder, HOURS_FILE), tables)
    text = json.dumps(record, indent=2, ensure_ascii=False) + "\n"
    store.write_bytes(store.join(folder, FITS_FILE), text.encode(errors="backslashreplace"))


def read_fits(folder: str, manifest: Manifest, cell: int) -> dict[str, Any] | None:
    """A cell's entry in adaptation.json; None for a folder of any other command."""
    if manifest.command != COMMAND:
        return None
    uri = store.join(folder, FITS_FILE)
    try:
        record = json.loads(store.read_bytes(uri))
        found, entry = int(record["format_version"]), dict(record["sites"][cell])
    except (ValueError, LookupError, TypeError) as error:
        raise BadFile(uri, f"damaged, or not written by `heliobeam adapt` ({error!r})") from error
    if found > ADAPTATION_VERSION:
        raise BadFile(uri, f"adaptation format {found} is newer than this heliobeam reads: upgrade it")
    return entry


def read_fitted_hours(folder: str, cell: int, name: str) -> FittedHours:
    table = read_parquet(store.join(folder, HOURS_FILE))
    rows = (table["site"].to_numpy() == cell) & (table["component"].to_numpy() == name)
    hour = table["time"].to_numpy().astype("M8[h]").astype(np.int64)
    return FittedHours(hour[rows], *(table[key].to_numpy()[rows] for key in FittedHours._fields[1:]))
