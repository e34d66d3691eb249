"""EnergyPlus weather files: local standard time, hours 1 to 24, each labelled at its end."""

from itertools import repeat

import numpy as np

import heliobeam
from heliobeam.io.export.site_series import SiteSeries
from heliobeam.io.tables.writing import header_field, number_cells
from heliobeam.schemas.flags import Flag

# The fields after the source flags, in order, with EnergyPlus's code for "missing" and our decimals.
_FIELDS = (
    ("temp_air", "99.9", 2),
    ("temp_dew", "99.9", 2),
    ("relative_humidity", "999", 0),
    ("pressure", "999999", 0),
    ("extraterrestrial and infrared", "9999,9999,9999", 0),
    ("ghi", "9999", 4),
    ("dni", "9999", 4),
    ("dhi", "9999", 4),
    ("illuminance", "999999,999999,999999,9999", 0),
    ("wind_direction", "999", 0),
    ("wind_speed", "999", 2),
    ("sky, aerosol, snow and rain", "99,99,9999,99999,9,999999999,999,0.999,999,99,999,999,99", 0),
)
# Pairs of a source letter and an uncertainty digit; "?9" is unknown. The three of irradiance get B if filled.
_SOURCES = "?9" * 5 + "{0}9" * 3 + "?9" * 14
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def epw_text(series: SiteSeries) -> str:
    times = [f"{t.year},{t.month},{t.day},{t.hour + 1},60" for t in series.clock.tolist()]
    filled = series.columns["flags"] & np.uint16(Flag.FILLED) > 0
    sources = np.where(filled, "B", "?")
    cells = [
        number_cells(series.columns[name], decimals, missing) if name in series.columns else repeat(missing)
        for name, missing, decimals in _FIELDS
    ]
    rows = map(",".join, zip(times, map(_SOURCES.format, sources), *cells, strict=False))
    return "".join(f"{line}\n" for line in (*_header(series), *rows))


def _header(series: SiteSeries) -> list[str]:
    place = f"{series.latitude},{series.longitude},{series.utc_offset:z.1f},{series.elevation:z.1f}"
    typical = f"; a typical year of {series.typical_months}" if series.typical_years else ""
    return [
        f"LOCATION,{header_field(series.name) or '-'},-,-,heliobeam {heliobeam.__version__},999999,{place}",
        "DESIGN CONDITIONS,0",
        "TYPICAL/EXTREME PERIODS,0",
        "GROUND TEMPERATURES,0",
        f"HOLIDAYS/DAYLIGHT SAVINGS,{'Yes' if series.hours.size > 8760 else 'No'},0,0,0",
        "COMMENTS 1,Irradiance is the mean in W/m2 (or Wh/m2) over the hour that ends at the label in local "
        f"standard time{typical}",
        "COMMENTS 2,Temperature is in C and wind in m/s; 9999 and 99.9 and 999 mean missing; source B marks "
        "filled irradiance",
        f"DATA PERIODS,1,1,Data,{_WEEKDAYS[series.clock[0].item().weekday()]},1/1,12/31",
    ]
