"""An output folder in Python: as an xarray Dataset, and one site as a pandas DataFrame."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from heliobeam.io import store
from heliobeam.io.export.site_series import Weather, site_series
from heliobeam.io.output.subhourly import open_rows
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.settings import Path
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import TimeLike

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_SHARE_OF_THE_INTERVAL = {"start": 0, "middle": 0.5, "end": 1}


def open_dataset(folder: Path, *, step: int | None = None) -> "xr.Dataset":
    """The folder's hourly columns, on (time, latitude, longitude) or on (time, site).

    Time is UTC at the start of the hour. Values are read when they are used, and only those selected.
    With `step`, they are means over so many minutes, which must be a multiple of the folder's own.
    """
    import xarray as xr

    from heliobeam.io.output.lazy_dataset import FolderBackend

    uri = os.fspath(folder)
    return xr.open_dataset(
        uri if store.is_remote(uri) else os.path.abspath(uri), engine=FolderBackend, step=step
    )


def read_site(
    folder: Path,
    site: str | Sequence[float] | None = None,
    *,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    step: int | None = None,
    fill: bool = False,
    weather: Path | None = None,
    time_label: str = "middle",
    table_format: TableFormat | None = None,
) -> "pd.DataFrame":
    """One site's hourly means, ready for pvlib's `ModelChain.run_model`.

    `site` is a name or (latitude, longitude), and may be left out if the folder holds one place. The index
    is UTC at the middle of each hour, because pvlib places the sun at the index's times. `attrs` holds the
    cell's latitude, longitude and altitude. `weather`, a POWER file or a table, adds temperature and wind.
    `step` is as in `open_dataset`.
    """
    import pandas as pd

    if time_label not in _SHARE_OF_THE_INTERVAL:
        raise InputError(f"time_label is start, middle or end, not {time_label!r}")
    hourly = open_rows(os.fspath(folder), step)
    cell = hourly.cell(site)
    air = None if weather is None else Weather(os.fspath(weather), table_format, hourly.position_of(cell))
    series = site_series(hourly, cell, hourly.period(start, end), fill, air)
    seconds = series.clock.astype("M8[s]") + round(60 * series.step * _SHARE_OF_THE_INTERVAL[time_label])
    index = pd.DatetimeIndex(
        seconds.astype("M8[ns]"), tz="UTC", name="time", freq="h" if series.step == 60 else f"{step}min"
    )
    frame = pd.DataFrame(
        {n: v if n == "flags" else v.astype(float) for n, v in series.columns.items()}, index
    )
    place = {"latitude": series.latitude, "longitude": series.longitude, "altitude": series.elevation}
    frame.attrs = {"name": series.name, **place, "time_label": time_label, "units": "W/m2"}
    return frame
