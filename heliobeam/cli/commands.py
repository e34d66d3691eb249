"""The commands and their flags.

A command's flags are the keywords of the library function of the same name. Nothing heavy is imported here,
so that --help is quick.
"""

import argparse
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple, NoReturn

from heliobeam.models import MODEL_NAMES
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.table_format import CHOICES, TableFormat


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    _add_input_arguments(parser)
    _add_output_arguments(parser)
    _add_region_arguments(parser)
    _add_reading_arguments(parser)
    _add_model_arguments(parser)
    _add_table_arguments(parser)
    parser.add_argument("--dry-run", action="store_true", help="count the files and bytes to read, and stop")


def add_stream_arguments(parser: argparse.ArgumentParser) -> None:
    _add_feed_arguments(parser)
    _add_output_arguments(parser)
    _add_region_arguments(parser)
    _add_reading_arguments(parser)
    _add_model_arguments(parser)
    group = parser.add_argument_group("nowcasts")
    group.add_argument(
        "--sensors", nargs="+", action="extend", metavar="SRC", help="correct each new image, into analysis/"
    )
    group.add_argument("--parameters", metavar="FILE", help="those that `assimilate --tune` saved")
    group.add_argument(
        "--max-zenith", type=float, metavar="DEGREES", help="correct no image with a lower sun (default: 60)"
    )
    _add_table_arguments(parser)


def _add_feed_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("feed (--watch, --subscription, or both)")
    group.add_argument(
        "--watch",
        nargs="+",
        action="extend",
        metavar="SRC",
        help="folders, globs, gs:// or s3:// URIs, or an archive such as goes-east",
    )
    group.add_argument("--subscription", metavar="NAME", help="to a bucket's Pub/Sub notifications")
    group.add_argument(
        "--poll", type=float, metavar="SECONDS", help="between looks at the feed (default: 10)"
    )
    group.add_argument(
        "--lateness",
        type=float,
        metavar="MINUTES",
        help="how long after its end an hour still takes files (default: 15)",
    )
    group.add_argument(
        "--idle-exit", type=float, metavar="SECONDS", help="stop when no file came for so long"
    )
    group.add_argument(
        "--start", metavar="TIME", help="a new folder's first hour (default: the feed's first)"
    )
    group.add_argument("--end", metavar="TIME", help="stop when the hours before it have closed")


def add_extract_arguments(parser: argparse.ArgumentParser) -> None:
    _add_input_arguments(parser)
    parser.add_argument(
        "--output",
        required=True,
        metavar="PATH",
        help="a pixel table (.csv or .parquet), or else a folder of Avro frames",
    )
    _add_region_arguments(parser)
    _add_reading_arguments(parser)
    _add_table_arguments(parser)


def add_correct_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--input", required=True, metavar="DIR|FILE.nc", help="a run's folder, or a grid of GHI, DNI or both"
    )
    parser.add_argument("--output", required=True, metavar="DIR", help="repeat the command to add new months")
    parser.add_argument(
        "--nth",
        metavar="N|FILE.nc",
        help="how often each daylight hour must reach clear sky in a month; 0 turns the calibration off "
        "(default: auto, from each cell's climate)",
    )
    parser.add_argument(
        "--time-label",
        choices=["start", "middle", "end"],
        help="which point of its interval a grid's time names, if it has no bounds",
    )
    parser.add_argument(
        "--tile-size", type=int, metavar="CELLS", help="a side, for a grid file (default: 64)"
    )


def add_downscale_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--template",
        required=True,
        metavar="DIR|FILE",
        help="fine GHI: a run's folder, a grid or a station table; or an earlier output, to reuse it",
    )
    parser.add_argument(
        "--coarse",
        required=True,
        nargs="+",
        metavar="SRC",
        help="NASA POWER files, grids, or tables of time, latitude, longitude and ghi",
    )
    parser.add_argument("--output", required=True, metavar="DIR", help="repeat the command to add new months")
    parser.add_argument("--seed", type=int, metavar="N", help="of the time series generator (default: 0)")
    parser.add_argument(
        "--fill-snow",
        action="store_true",
        help="keep the template's own hours, and downscale only the snow-covered ones",
    )
    parser.add_argument("--start", metavar="T", help="the first hour (default: the coarse series')")
    parser.add_argument("--end", metavar="T", help="the hour after the last")
    parser.add_argument(
        "--coarse-resolution", type=float, metavar="DEGREES", help="the width of a table's cells (default: 1)"
    )
    parser.add_argument("--site", metavar="LAT,LON", help="the position of files that give none")
    parser.add_argument("--tile-size", type=int, metavar="CELLS", help="a side (default: 64)")
    _add_table_arguments(parser)


def add_assimilate_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--background",
        required=True,
        metavar="DIR|FILE.nc",
        help="a run with --keep-images, or gridded netCDF",
    )
    add(
        "--sensors",
        required=True,
        nargs="+",
        action="extend",
        metavar="FILE",
        help="tables of ghi or PV power",
    )
    add("--output", required=True, metavar="DIR", help="the folder for analysis/ and hourly/")
    add("--site", metavar="LAT,LON", help="the position of sensor files that give none")
    add("--sites", metavar="FILE", help="the same from a table, by sensor or file name")
    add("--start", metavar="TIME", help="inclusive; UTC unless it has an offset")
    add("--end", metavar="TIME", help="exclusive")
    add("--max-zenith", type=float, metavar="DEGREES", help="a lower sun is left uncorrected (default: 60)")
    add("--satellite-longitude", type=float, metavar="LON", help="for parallax, if the background names none")

    add = parser.add_argument_group("how far a sensor's correction spreads").add_argument
    add(
        "--covariance",
        choices=["cloudiness", "spatial", "empirical"],
        help="default: cloudiness, or spatial with no albedo",
    )
    add(
        "--tune",
        action="store_true",
        help="find and save the best kernel, length and scale, and print their errors",
    )
    add("--parameters", metavar="FILE", help="the parameters.json of an earlier --tune")
    add("--kernel", choices=["linear", "exponential", "squared-exponential"], help="default: exponential")
    add(
        "--length",
        type=float,
        metavar="L",
        help="in albedo for cloudiness, in km for spatial (default: fitted; 0.6 or 20 with --scale)",
    )
    add(
        "--scale",
        type=float,
        metavar="D",
        help="a cloudy pixel's error variance over a clear one's (default: fitted)",
    )
    _add_table_arguments(parser)


def add_validate_arguments(parser: argparse.ArgumentParser) -> None:
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    parser.add_argument(
        "--input", metavar="DIR", required=True, help="output folders, or other providers' files", **many
    )
    parser.add_argument(
        "--ground",
        metavar="FILE",
        help="SURFRAD, SOLRAD, BSRN, SRML or MIDC files, or tables; forecasts can do without",
        **many,
    )
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")
    hours = parser.add_argument_group("hours")
    hours.add_argument(
        "--step", type=int, metavar="MINUTES", help="compare means of minutes, from subhourly/"
    )
    hours.add_argument("--start", metavar="TIME", help="the first hour; UTC unless it carries an offset")
    hours.add_argument("--end", metavar="TIME", help="the hour after the last")
    hours.add_argument("--max-zenith", type=float, metavar="DEGREES", help="at mid-hour (default: 85)")
    hours.add_argument(
        "--min-minutes", type=float, metavar="N", help="of good readings in an hour (default: 48)"
    )
    _add_pairing_arguments(parser).add_argument(
        "--skip-outside", action="store_true", help="leave out stations outside the region"
    )


def _add_pairing_arguments(parser: argparse.ArgumentParser) -> Any:
    """The flags that place and time estimates and measurements. Returns the group for the stations."""
    places = parser.add_argument_group("stations")
    places.add_argument("--site", metavar="LAT,LON", help="the position of files that give none")
    places.add_argument("--sites", metavar="FILE", help="the same from a table, by station or file name")
    theirs = parser.add_argument_group("another provider's table, where it differs from the ground's")
    theirs.add_argument("--input-time-label", choices=CHOICES["time_label"], help="as --time-label")
    theirs.add_argument("--input-timezone", metavar="ZONE", help="as --timezone")
    _add_table_arguments(parser)
    return places


def add_adapt_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--input", required=True, metavar="DIR|FILE", help="the long series: a folder, or any provider's file"
    )
    add("--ground", required=True, nargs="+", action="extend", metavar="FILE", help="the site's measurements")
    add("--output", required=True, metavar="DIR", help="the folder for the whole series, adapted")
    add("--start", metavar="TIME", help="the first hour to fit on; UTC unless it carries an offset")
    add("--end", metavar="TIME", help="the hour after the last")
    add("--json", action="store_true", help="print the fit and its scores as JSON")
    _add_pairing_arguments(parser)


def add_assess_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--input", required=True, metavar="DIR|FILE", help="years of hours: a folder, or any provider's file")
    add("--site", metavar="LAT,LON|NAME", help="one of several places, or that of a file that gives none")
    add("--start", metavar="TIME", help="use only the years from it on")
    add("--end", metavar="TIME", help="and those before it")
    _add_uncertainty_argument(parser)
    add("--json", action="store_true", help="print the figures as JSON")
    _add_table_arguments(parser)


def _add_uncertainty_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model-uncertainty",
        metavar="GHI[,DNI]",
        help="a standard deviation of the long-term mean, in per cent (default: from `adapt`, or 4,8)",
    )


def add_export_arguments(parser: argparse.ArgumentParser) -> None:
    formats = ["csv", "sam", "epw", "netcdf", "zarr"]
    parser.add_argument(
        "--input", metavar="DIR|FILE", required=True, help="an output folder, or any provider's file"
    )
    parser.add_argument(
        "--format", type=str.lower, choices=formats, required=True, help="the last two hold grids"
    )
    parser.add_argument(
        "--output", metavar="PATH", required=True, help="a file, or a folder for several sites"
    )
    parser.add_argument("--site", metavar="LAT,LON", help="one place, by position or by name")
    parser.add_argument(
        "--fill", action="store_true", help="fill gaps through the clear-sky index, and flag them"
    )
    parser.add_argument(
        "--weather", metavar="FILE", help="temperature and wind: EPW, NSRDB, POWER or any table"
    )
    time = parser.add_argument_group("time")
    time.add_argument("--step", type=int, metavar="MINUTES", help="write means of minutes, from subhourly/")
    time.add_argument("--start", metavar="TIME", help="the first hour; UTC unless it carries an offset")
    time.add_argument("--end", metavar="TIME", help="the hour after the last")
    time.add_argument(
        "--year",
        metavar="YEAR|typical",
        help="a calendar year, or the most typical months (default for SAM and EPW: the fullest year)",
    )
    time.add_argument(
        "--local-time", action="store_true", help="CSV in local standard time, as SAM and EPW are"
    )
    time.add_argument(
        "--utc-offset", type=float, metavar="HOURS", help="of that time (default: longitude / 15)"
    )
    time.add_argument(
        "--leap-day", choices=["keep", "drop"], help="29 February (default: dropped for SAM only)"
    )
    _add_table_arguments(parser)


def add_report_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--input",
        required=True,
        nargs="+",
        action="extend",
        metavar="DIR",
        help="output folders: the first is described, and all are compared with --ground",
    )
    add("--output", required=True, metavar="FILE.html", help="the page to write")
    add("--ground", nargs="+", action="extend", metavar="FILE", help="measurements to compare with")
    add("--site", metavar="LAT,LON|NAME", help="the place to chart (default: a station's, or the middle)")
    add("--title", metavar="TEXT", help="the page's heading (default: the folder's name)")
    _add_uncertainty_argument(parser)
    add("--weather", metavar="FILE", help="temperature and wind, to choose the typical year as `export` does")
    _add_table_arguments(parser)


def add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--output", metavar="DIR", help="a folder for all that it makes (default: demo-output)"
    )


# The groups of flags that several commands share.


def _add_input_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("input")
    group.add_argument(
        "--input",
        nargs="+",
        action="extend",
        required=True,
        metavar="SRC",
        help="files, folders, globs, gs:// or s3:// URIs, or an archive such as goes-east",
    )
    group.add_argument("--start", metavar="TIME", help="the first hour; UTC unless it carries an offset")
    group.add_argument("--end", metavar="TIME", help="the hour after the last")


def _add_region_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("region (default: the input's own extent)")
    group.add_argument("--bbox", metavar="W,S,E,N", help="in degrees; W > E crosses the antimeridian")
    group.add_argument(
        "--resolution",
        type=float,
        metavar="DEGREES",
        help="cell width, 0.01 to 1 (default: 0.1, or that of extracted pixels)",
    )
    group.add_argument("--site", metavar="LAT,LON", help="one place, at the centre of its own cell")
    group.add_argument("--sites", metavar="FILE", help="a table of places: latitude, longitude, and a name")


def _add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("images")
    group.add_argument(
        "--band",
        type=int,
        metavar="N",
        help="visible band, by the satellite's own number (default: the red, if the input has it)",
    )
    group.add_argument(
        "--images-per-hour", type=int, metavar="N", help="use N scans, spread over the hour (default: all)"
    )


def _add_model_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    group.add_argument(
        "--model",
        choices=MODEL_NAMES,
        metavar="NAME",
        help=f"{', '.join(MODEL_NAMES)} (default: {MODEL_NAMES[0]})",
    )
    group.add_argument("--snow", nargs="+", action="extend", metavar="SRC", help="SNODAS, IMS or netCDF maps")
    group.add_argument(
        "--cloud-height",
        type=float,
        metavar="KM",
        help="for adaptive's parallax and shadow shift, where infrared can't tell (default: 3; 0 for none)",
    )
    group.add_argument("--specular", metavar="DIR", help="reuse the table of an earlier suny-2002 run")
    group = parser.add_argument_group("atmosphere (each a number, 12 monthly numbers, or a netCDF grid)")
    group.add_argument("--elevation", metavar="VALUE", help="m (default: the pixel table's, or pvlib's grid)")
    group.add_argument("--linke-turbidity", metavar="VALUE", help="(default: pvlib's monthly grid)")
    for flag, unit in (
        ("--aerosol", "optical depth at 500 nm"),
        ("--water-vapour", "cm"),
        ("--ozone", "atm-cm"),
    ):
        text = f"{unit}; also dated grids or tables, such as MERRA-2's, CAMS's, ERA5's or AERONET's"
        group.add_argument(flag, nargs="+", metavar="VALUE", help=text)


def _add_output_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--output", required=True, metavar="DIR", help="a folder, local, gs:// or s3://")
    group.add_argument(
        "--step", type=int, metavar="MINUTES", help="also write subhourly/: 5, 10, 15, 20 or 30"
    )
    group.add_argument(
        "--forecast",
        type=int,
        metavar="MINUTES",
        help="also write forecast/ from each image, up to 360 ahead",
    )
    group.add_argument("--keep-images", action="store_true", help="also write images/, for `assimilate`")
    group.add_argument("--correct", action="store_true", help="also write DIR/corrected, as `correct` does")
    group.add_argument("--tile-size", type=int, metavar="CELLS", help="the side of a tile (default: 64)")


def _add_table_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("tables (needed only where a file is ambiguous)")

    def choice(name: str, purpose: str, **options: Any) -> None:
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, type=str.lower, choices=CHOICES[name], help=purpose, **options)

    choice("date_order", "how to read 01/02/2019")
    choice("decimal", "the decimal mark: . or ,", metavar="MARK")
    group.add_argument("--encoding", metavar="NAME", help="the code page of a file that is not Unicode")
    group.add_argument("--timezone", metavar="ZONE", help="of times with no offset (default: UTC)")
    choice("time_label", "the point of a measured interval that its time names (default: start)")
    group.add_argument(
        "--interval", type=float, metavar="MINUTES", help="that a measurement covers (default: the time step)"
    )
    choice("reflectance_unit", "of a pixel table")
    choice("longitude_sign", "the direction that is positive")
    for flag, form, purpose in (
        ("--column", "NAME=HEADING", "the column that holds a value, by its heading or its number from 1"),
        ("--unit", "NAME=UNIT", "the unit of a column that states none, such as ghi=kW/m2"),
    ):
        group.add_argument(flag, nargs="+", action="extend", metavar=form, help=purpose)
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook, by name or number from 1")


class Command(NamedTuple):
    purpose: str
    add_arguments: Callable[[argparse.ArgumentParser], None]


COMMANDS = {
    "demo": Command("simulate a small scene, run every stage on it and write a report", add_demo_arguments),
    "run": Command("turn satellite images into hourly GHI, DNI and DHI", add_run_arguments),
    "extract": Command("archive gridded pixels as Avro frames or a pixel table", add_extract_arguments),
    "stream": Command("follow a live feed, writing each hour as it closes", add_stream_arguments),
    "correct": Command(
        "calibrate against clear sky and repair singular cells, month by month", add_correct_arguments
    ),
    "downscale": Command(
        "give a coarse series (NASA POWER) the detail of a fine one", add_downscale_arguments
    ),
    "assimilate": Command(
        "correct satellite maps with ground sensors and PV systems", add_assimilate_arguments
    ),
    "validate": Command("compare irradiance with ground measurements", add_validate_arguments),
    "adapt": Command("correct a long series with measurements from the site", add_adapt_arguments),
    "assess": Command("give annual totals, their uncertainty, and P50 to P99", add_assess_arguments),
    "export": Command("write CSV, SAM, EPW, netCDF or Zarr", add_export_arguments),
    "report": Command("write one self-contained HTML page of maps and charts", add_report_arguments),
}


class Parser(argparse.ArgumentParser):
    """Raises InputError where argparse would exit, and leaves out the flags that were not given."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def command_parser(name: str) -> argparse.ArgumentParser:
    parser = Parser(prog=f"heliobeam {name}", description=COMMANDS[name].purpose)
    COMMANDS[name].add_arguments(parser)
    general = parser.add_argument_group("general")
    general.add_argument("--config", metavar="FILE.toml", help="a file of settings; flags override it")
    general.add_argument("--quiet", action="store_true", help="show no progress")
    general.add_argument("--verbose", action="store_true", help="show Beam's log, and tracebacks")
    return parser


def collect_table_format(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments, with the table flags gathered into `table_format`."""
    names = {field.name for field in fields(TableFormat)}
    chosen = {name: value for name, value in arguments.items() if name in names}
    rest = {name: value for name, value in arguments.items() if name not in names}
    return {**rest, "table_format": TableFormat(**chosen)} if chosen else rest
