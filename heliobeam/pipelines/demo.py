"""`heliobeam demo`: every stage, on a simulated scene, through the same readers as real data."""

import logging
import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from heliobeam.io import store
from heliobeam.io.output.folder import read_manifest
from heliobeam.io.output.parquet import read_block
from heliobeam.io.progress import progress
from heliobeam.io.stations.ground import read_ground
from heliobeam.pipelines.assimilate import assimilate
from heliobeam.pipelines.correct import correct
from heliobeam.pipelines.downscale import downscale
from heliobeam.pipelines.report import report
from heliobeam.pipelines.run import run
from heliobeam.pipelines.validate import validate
from heliobeam.reporting.maps import Canvas, Scale, position
from heliobeam.reporting.page import INK, WIDE, as_dates, render
from heliobeam.reporting.site import draw_week, read_series
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.settings import Path
from heliobeam.schemas.station import Station
from heliobeam.schemas.summary import Summary
from heliobeam.schemas.time import label, to_datetime
from heliobeam.science.series import DEFAULT_MIN_MINUTES, station_hours
from heliobeam.simulation import scene_files
from heliobeam.simulation.scene import ELEVATION, LINKE_TURBIDITY, Scene

# It has 16 days of each month, which is enough for `correct`.
SCENE = Scene(bbox=(-114.6, 40.28, -113.2, 41.2), first_day="2024-03-16", days=32, snow_day=20)
RESOLUTION = 0.04
SCANS_AN_HOUR = 2
_STEP, _FORECAST, _FORECAST_DAYS = 15, 180, 5  # minutes; forecasts begin so many days before the end

_LOG = logging.getLogger("heliobeam")
_ASSIMILATED, _HELD_OUT = range(12), range(12, 16)  # sensors
_LONG_YEARS = range(2014, 2024)  # of the series that `adapt` and `assess` can be tried on
_PIXEL_WIDTH = 3  # in those of band 2, so 1.5 km at nadir
_STAGES = ("corrected", "downscaled", "assimilated")
_FOLDERS = (
    "hourly",
    "subhourly",
    "forecast",
    "maps",
    "pixels",
    "images",
    "state",
    "rejected",
    *_STAGES,
    "input",
)
_FILES = ("manifest.json", "map.png", "timeseries.png", "report.html")
_MARKER_FILE = "SIMULATED.txt"
_NOTE = f"""Everything here was made by `heliobeam demo` from a simulated scene. None of it is an observation.
Repeating the demo replaces {", ".join(_FILES)} and the folders
{", ".join(_FOLDERS)}.
"""

_MAP_WIDTH, _PICTURE_HEIGHT = 5.2, 4.8  # inches
_DOTS_AN_INCH = 130


@dataclass(frozen=True)
class _InputFiles:
    images: str
    snow: str
    sensors: str
    ground: str
    coarse: str
    long_series: str
    pyranometer: str

    @classmethod
    def below(cls, folder: str) -> "_InputFiles":
        names = (
            "abi",
            "snow.nc",
            "sensors.csv",
            "ground.csv",
            "coarse.csv",
            "ten-years.csv",
            "pyranometer.csv",
        )
        return cls(*(store.join(folder, "input", name) for name in names))


def demo(output: Path = "demo-output") -> Summary:
    """Simulate a month of satellite images, run every stage on them, and write two pictures and a report.

    `output` becomes the run's output folder, with the input and the later stages' folders inside it.
    """
    folder = os.fspath(output)
    files, stages = _InputFiles.below(folder), [store.join(folder, name) for name in _STAGES]
    corrected, downscaled, assimilated = stages
    with store.locked(folder):
        _clear(folder)
        images = _simulate(files)
        run_until = partial(
            run,
            files.images,
            folder,
            bbox=SCENE.bbox,
            resolution=RESOLUTION,
            snow=files.snow,
            elevation=ELEVATION,
            linke_turbidity=LINKE_TURBIDITY,
            step=_STEP,
            keep_images=True,
            start=label(SCENE.start),
        )
        run_until(end=label(SCENE.end - 24 * _FORECAST_DAYS))
        run_until(end=label(SCENE.end), forecast=_FORECAST)
        _save_pictures(folder, files)
        correct(folder, corrected)
        downscale(corrected, files.coarse, downscaled)
        assimilate(folder, files.sensors, assimilated)
        scores = validate([folder, *stages], files.ground).statistics["inputs"]
        scene_files.write_long_record(files.long_series, files.pyranometer, SCENE, _LONG_YEARS)
        _LOG.info("Drawing the report")
        report(
            [folder, *stages],
            store.join(folder, "report.html"),
            ground=files.ground,
            title="Demo on simulated input",
        )
    counts = {"images": images, "days": SCENE.days, "hours_validated": scores[0]["ghi"]["n"]}
    return Summary(folder, counts, _summary_lines(folder, images, scores))


def _clear(folder: str) -> None:
    """Remove an earlier demo's files, and refuse a folder in which those names are someone else's."""
    ours = [uri for name in _FILES if store.exists(uri := store.join(folder, name))]
    ours += [file.uri for name in _FOLDERS for file in store.list_files(store.join(folder, name))]
    if ours and not store.exists(store.join(folder, _MARKER_FILE)):
        raise InputError(
            f"{ours[0]}: was not made by the demo, which would replace it; choose another --output"
        )
    store.write_bytes(store.join(folder, _MARKER_FILE), _NOTE.encode())
    for uri in ours:
        store.delete(uri)


def _simulate(files: _InputFiles) -> int:
    """Write the scene's input files, and return the number of images."""
    times = SCENE.scan_times(SCANS_AN_HOUR)
    with progress("Simulating images (the demo's input is simulated, not observed)", times.size):
        scene_files.write_images(files.images, SCENE, times, thin=_PIXEL_WIDTH)
    scene_files.write_snow(files.snow, SCENE)
    scene_files.write_sensors(files.sensors, SCENE, _ASSIMILATED)
    scene_files.write_sensors(files.ground, SCENE, _HELD_OUT, dni=True)
    scene_files.write_coarse(files.coarse, SCENE)
    return times.size


def _save_pictures(folder: str, files: _InputFiles) -> None:
    """The map is of the noon hour before the snow in which the true GHI differs most between the sensors."""
    noons, places = SCENE.start + 12 + 24 * np.arange(SCENE.days // 2), SCENE.sensor_places(_HELD_OUT.stop)
    hour = int(noons[SCENE.hourly(noons, *places).ghi.std(axis=1).argmax()])
    store.write_bytes(store.join(folder, "map.png"), _map_picture(folder, hour, places))
    store.write_bytes(
        store.join(folder, "timeseries.png"), _series_picture(folder, read_ground(files.ground)[0][0])
    )


def _map_picture(folder: str, hour: int, stations: tuple[np.ndarray, np.ndarray]) -> bytes:
    """One hour's GHI, with dots at the latitudes and longitudes of `stations`."""
    tiling = read_manifest(folder).tiling
    canvas, ghi = Canvas(tiling.region), np.empty(tiling.region.size)
    for tile in range(len(tiling)):
        block = read_block(folder, tiling, tile, (hour, hour + 1), ["ghi"])
        ghi[tiling.tile(tile).cells] = block.columns["ghi"][0]

    def draw(axes: Axes) -> None:
        canvas.draw(axes, ghi, Scale.over(ghi, "GHI, W/m² (dots are ground sensors)"))
        canvas.mark(axes, *stations)
        axes.set_title(f"Simulated: hour from {to_datetime(hour):%Y-%m-%d %H:%M} UTC", loc="left")

    return render(draw, _MAP_WIDTH, _PICTURE_HEIGHT, _DOTS_AN_INCH)


def _series_picture(folder: str, station: Station) -> bytes:
    """A week of GHI at a station, beside its measurements."""
    manifest = read_manifest(folder)
    series = read_series(folder, manifest, int(manifest.region.locate(station.latitude, station.longitude)))
    measured = station_hours(station, "ghi", (manifest.start, manifest.end), DEFAULT_MIN_MINUTES)

    def draw(axes: Axes) -> None:
        draw_week(axes, series, ["ghi"])
        by_day = np.where(measured > 0, measured, np.nan)
        axes.plot(as_dates(series.hours + 0.5), by_day, "o", color=INK, markersize=2.5)
        labels = ["Clear sky", "From the images", "Ground"]
        axes.legend(labels, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.98))
        where = position(station.latitude, station.longitude)
        axes.set_title(f"Simulated: GHI at {where}", loc="left")
        axes.set_xlabel(series.zone)

    return render(draw, WIDE, _PICTURE_HEIGHT, _DOTS_AN_INCH)


def _summary_lines(folder: str, images: int, inputs: list[dict[str, Any]]) -> tuple[str, ...]:
    scores, leads = [entry["ghi"] for entry in inputs], inputs[0]["forecast"]["by_lead"]
    skills = ", ".join(
        f"{one['skill']:.2f} at {one['lead']}" for one in leads if one["lead"] in (30, 60, 180)
    )
    return (
        f"The input is simulated: {images} ABI images over {SCENE.days} days.",
        f"GHI in W/m², over {scores[0]['n']:,} hours of simulated stations that no stage has seen:",
        *(
            f"  {stage:<12} bias {ghi['mbe']:+6.1f}   RMSE {ghi['rmse']:5.1f}"
            for stage, ghi in zip(("run", *_STAGES), scores, strict=True)
        ),
        f"Forecasts' skill over persistence at those stations: {skills} minutes.",
        f"Hourly rows: {store.join(folder, 'hourly')}",
        f"Finer rows:  {store.join(folder, 'subhourly')}, {store.join(folder, 'forecast')}",
        f"Pictures:    {store.join(folder, 'map.png')}, {store.join(folder, 'timeseries.png')}",
        f"Report:      {store.join(folder, 'report.html')}",
    )
