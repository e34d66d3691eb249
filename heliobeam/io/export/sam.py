"""SAM's weather CSV: local standard time, with each mean at its middle. A missing value is empty."""

import numpy as np

import heliobeam
from heliobeam.io.export.site_series import SiteSeries
from heliobeam.io.output.cf import interval_name
from heliobeam.io.tables.writing import header_field, number_cells

# Heading, unit, and the factor from our unit.
_COLUMNS = {
    "ghi": ("GHI", "W/m2", 1),
    "dni": ("DNI", "W/m2", 1),
    "dhi": ("DHI", "W/m2", 1),
    "temp_air": ("Temperature", "C", 1),
    "wind_speed": ("Wind Speed", "m/s", 1),
    "wind_direction": ("Wind Direction", "degrees", 1),
    "temp_dew": ("Dew Point", "C", 1),
    "relative_humidity": ("Relative Humidity", "%", 1),
    "pressure": ("Pressure", "mbar", 0.01),
}


def sam_text(series: SiteSeries) -> str:
    nothing = np.full(series.clock.size, np.nan)
    values = {"temp_air": nothing, "wind_speed": nothing} | series.columns
    present = {name: column for name, column in _COLUMNS.items() if name in values}
    metadata = _metadata(series) | {f"{heading} Units": unit for heading, unit, _ in present.values()}
    cells = [
        number_cells(values[n] * factor, 4 if unit == "W/m2" else 2)
        for n, (_, unit, factor) in present.items()
    ]
    times = [
        f"{t.year},{t.month},{t.day},{t.hour},{t.minute + series.step / 2:g}" for t in series.clock.tolist()
    ]
    headings = ["Year,Month,Day,Hour,Minute", *(column[0] for column in present.values()), "Heliobeam Flags"]
    hours = zip(times, *cells, number_cells(values["flags"], 0), strict=True)
    rows = [metadata, metadata.values(), headings, *hours]
    return "".join(",".join(row) + "\n" for row in rows)


def _metadata(series: SiteSeries) -> dict[str, str]:
    zone, span = f"{series.utc_offset:z.0f}", interval_name(series.step)
    return {
        "Source": f"heliobeam {heliobeam.__version__}",
        "Location ID": "0",
        "City": header_field(series.name) or "-",
        "State": "-",
        "Country": "-",
        "Latitude": str(series.latitude),
        "Longitude": str(series.longitude),
        "Time Zone": zone,
        "Elevation": f"{series.elevation:z.0f}",
        "Local Time Zone": zone,
        "Time Label": f"middle of the {span} in local standard time; values are means over the {span}",
    } | ({"Typical Months": series.typical_months} if series.typical_years else {})
