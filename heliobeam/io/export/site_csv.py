"""A site's hours as plain CSV. Units and time label are columns, so that any CSV reader takes the file."""

import csv
import io
from itertools import repeat

import numpy as np

from heliobeam.io.export.site_series import SiteSeries
from heliobeam.io.output.cf import time_label
from heliobeam.io.tables.writing import inert, number_cells

_WEATHER_UNITS = {
    "temp_air": "degC",
    "wind_speed": "m/s",
    "wind_direction": "degrees",
    "temp_dew": "degC",
    "relative_humidity": "%",
    "pressure": "Pa",
}


def csv_text(series: SiteSeries, header: bool = True) -> str:
    units = [
        "irradiance W/m2",
        *(f"{name} {unit}" for name, unit in _WEATHER_UNITS.items() if name in series.columns),
    ]
    times = np.char.add(np.datetime_as_string(series.clock, "s"), _offset_text(series.utc_offset))
    columns = {
        "time": times.tolist(),
        **({"site": repeat(inert(series.name))} if series.name else {}),
        "latitude": repeat(series.latitude),
        "longitude": repeat(series.longitude),
        **{name: number_cells(v, 2 if name in _WEATHER_UNITS else 4) for name, v in series.columns.items()},
        "units": repeat(" | ".join(units)),
        "time_label": repeat(time_label(series.step).replace(";", ":")),
    }
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([list(columns)] if header else [])
    writer.writerows(zip(*columns.values(), strict=False))
    return text.getvalue()


def _offset_text(hours: float) -> str:
    minutes = abs(round(hours * 60))
    return f"{'-' if hours < 0 else '+'}{minutes // 60:02d}:{minutes % 60:02d}" if hours else "Z"
