"""From one tile's scans to its hourly cloud and clear-sky indices, hour after hour.

`Indexer` calls the model, on a scale that `Imager` keeps steady across calibration steps, decay and
hand-overs. Ground looks different from each position in orbit, so each has its own history.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from heliobeam.models.base import Clouds, Model, ModelState
from heliobeam.models.maps import MapRecorder
from heliobeam.models.parallax import shaded_by
from heliobeam.models.scan_geometry import ScanGeometry, Viewer
from heliobeam.satellites import is_blue, known_gain
from heliobeam.schemas.elements import (
    ImageBlock,
    Job,
    Maps,
    Scans,
)
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import SiteProperties
from heliobeam.schemas.time import label, to_datetime
from heliobeam.science.gridding.scans import chosen_rows

_SAME_SLOT = 3.0  # degrees of longitude
_BRIGHTEST = 1.0  # what sensor_decay.brightest gives for thick cloud, if calibrated
_LEAST_RESPONSE = 0.45  # imagers retire before they fade this far, so dimmer days held no thick cloud
_FIRST_RESPONSE = 0.78  # midway through an imager's life
_DAYS, _BRIGHTEST_DAYS = 60, 5
_MOST_IDLE = 2  # histories that are kept beside the one in use
_NO_POSITION = (
    "so typical viewing angles stand in for the true ones, and nothing is corrected for parallax. Give the "
    "input a column or attribute satellite_longitude (degrees east), or satellite (such as G16 or Himawari-9)"
)
_LOG = logging.getLogger("heliobeam")


@dataclass
class Imager:
    """The instrument behind a tile's history. Every tile sees the same hours, so all agree on it."""

    satellite: str = ""
    longitude: float | None = None
    band: int = 0
    calibrated: bool = True
    response: float = _FIRST_RESPONSE  # of an uncalibrated imager, as of the start of the day
    bright_days: dict[str, float] = field(default_factory=dict)  # day since 1970 -> its brightest cloud

    @classmethod
    def of(cls, scans: Scans) -> "Imager":
        longitude = None if math.isnan(scans.satellite_longitude) else float(scans.satellite_longitude)
        return cls(scans.satellite, longitude, int(scans.band), bool(scans.calibrated))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Imager":
        return cls(**{**stored, "bright_days": dict(stored["bright_days"])})

    def __str__(self) -> str:
        position = (
            "" if self.longitude is None else f" at {abs(self.longitude):g}° {'EW'[self.longitude < 0]}"
        )
        values = " (blue)" if is_blue(self) else "" if self.calibrated else " (raw counts)"
        return f"{self.satellite or 'the satellite'}{position}{values}"

    def sees_like(self, other: "Imager") -> bool:
        """Whether ground looks the same to both, so that one's history serves the other."""
        if self.calibrated != other.calibrated or is_blue(self) != is_blue(other):
            return False
        if not self.calibrated and self.satellite != other.satellite:
            return False
        if self.longitude is None or other.longitude is None:
            return True
        return abs((self.longitude - other.longitude + 180) % 360 - 180) <= _SAME_SLOT

    def start_day(self, day: int) -> None:
        self.response = self._response_now()
        self.bright_days = {d: value for d, value in self.bright_days.items() if int(d) > day - _DAYS}

    def decay_gain(self, scans: Scans | None = None) -> float:
        """Note any hour's brightest cloud, and return the factor that puts raw counts on the common scale."""
        if self.calibrated:
            return 1.0
        if scans and scans.brightest / _BRIGHTEST > _LEAST_RESPONSE:
            day = str(scans.hour // 24)
            self.bright_days[day] = max(self.bright_days.get(day, 0), scans.brightest / _BRIGHTEST)
        return 1 / self._response_now()

    def _response_now(self) -> float:
        """The mean of the window's brightest days, with yesterday's figure for those that it lacks."""
        brightest = sorted(self.bright_days.values())[-_BRIGHTEST_DAYS:]
        return (sum(brightest) + self.response * (_BRIGHTEST_DAYS - len(brightest))) / _BRIGHTEST_DAYS


SpecularTables = Callable[[int], np.ndarray | None]  # month of the year -> (hour, cell)

_SNOW, _WARMING_UP, _LOW_SUN = map(np.uint8, (Flag.SNOW, Flag.WARMING_UP, Flag.LOW_SUN))


class Layer(IntEnum):
    """The rows of an hour's indices. Those from REFLECTANCE on are there only if pixels are kept."""

    FLAGS = 0  # here LOW_SUN means that the only scans in daylight were too dim to read
    CLOUD_INDEX = 1
    CLEARSKY_INDEX = 2
    BEAM_INDEX = 3
    NEIGHBOUR_WEIGHT = 3  # in its place, for a model with a DNI step
    REFLECTANCE = 4
    LOWER_BOUND = 5
    UPPER_BOUND = 6


class ScanLayer(IntEnum):
    """The rows of the indices of an hour's scans. BEAM_INDEX is there only for a model without a DNI step."""

    SECONDS = 0  # into the hour
    CLOUD_INDEX = 1
    CLEARSKY_INDEX = 2
    BEAM_INDEX = 3


class Hour(NamedTuple):
    indices: np.ndarray  # float32 (layer, cell), NaN where no scan served
    images: ImageBlock | None
    scans: np.ndarray  # float32 (ScanLayer, scan, cell), with no scans unless the job has a step
    maps: Maps | None


class _Idle(NamedTuple):
    """The history of an imager that has given way to another, and may come back."""

    imager: Imager
    state: ModelState
    since: int  # the other's first hour


class Indexer:
    """A model at work on one tile and its border. Call `step` for every hour, in order."""

    def __init__(
        self, job: Job, key: int, site: SiteProperties, specular: SpecularTables, model: Model
    ) -> None:
        self._job, self._key, self._tile = job, key, job.tiling.tile(key)
        self._model, self._specular, self._viewer = model, specular, Viewer(site)
        self.layers = len(Layer) if job.keep_pixels else int(Layer.REFLECTANCE)
        self.no_scans = np.empty((len(ScanLayer) - bool(model.dni), 0, self._tile.core.size), np.float32)
        self._shifts = bool(job.tiling.halo) and model.parallax and job.cloud_height > 0
        self._warned: set[str] = set()
        self.restore(ArrayRecord())

    def restore(self, state: ArrayRecord) -> None:
        """Take over a state. Its writeable arrays will be changed in place."""
        arrays = dict(state.arrays)

        def taken(prefix: str) -> dict[str, np.ndarray]:
            names = [name for name in arrays if name.startswith(prefix)]
            return {name.removeprefix(prefix): arrays.pop(name) for name in names}

        def model_state(prefix: str) -> ModelState:
            return ModelState(self._model.days, self._tile.padded.size, taken(prefix))

        recorded = taken("maps/")
        self._recorder = MapRecorder(self._job.tiling, self._key, recorded) if self._job.keep_maps else None
        imager, idle = state.facts.get("imager"), state.facts.get("idle", ())
        self._idle = [
            _Idle(Imager.from_json(one["imager"]), model_state(f"idle{at}/"), one["since"])
            for at, one in enumerate(idle)
        ]
        self._state, self._imager = model_state(""), Imager.from_json(imager) if imager else None
        self._lacked_position: bool = state.facts.get("lacked_position", False)

    def state(self) -> ArrayRecord:
        """The history in use has the plain names, and the idle ones a prefix."""
        facts: dict[str, Any] = {"imager": self._imager and asdict(self._imager)}
        arrays = self._state.arrays()
        if self._recorder:
            arrays |= {f"maps/{name}": values for name, values in self._recorder.arrays().items()}
        for at, idle in enumerate(self._idle):
            facts.setdefault("idle", []).append({"imager": asdict(idle.imager), "since": idle.since})
            arrays |= {f"idle{at}/{name}": values for name, values in idle.state.arrays().items()}
        return ArrayRecord(facts | ({"lacked_position": True} if self._lacked_position else {}), arrays)

    def step(self, scans: Scans, dated_air: np.ndarray | None = None) -> Hour:
        self._keep_calendar(scans)
        if len(scans.reflectance):
            self._take_up(Imager.of(scans), scans.hour)
        maps = self._maps(scans, dated_air)
        if self._imager and len(scans.reflectance):
            self._state.history.gain = self._imager.decay_gain(scans)
        geometry = self._geometry(scans, self._state, dated_air)
        indices = np.full((self.layers, self._tile.core.size), np.nan, np.float32)
        flags, means, images, by_scan = self._state.snow * _SNOW, {}, None, self.no_scans
        unread = np.ones(flags.size, bool)
        if geometry is not None:
            clouds = self._model.observe(geometry, self._state)
            per_scan = self._per_scan(geometry, clouds)
            means = {layer: geometry.mean(values) for layer, values in per_scan.items()}
            if self._job.step and scans.hour >= self._job.start - 1:
                by_scan = self._by_scan(scans, geometry, per_scan)
            unread = np.isnan(means[Layer.CLEARSKY_INDEX])
            flags += (clouds.warming_up & ~unread) * _WARMING_UP
            if clouds.snow is not None:
                flags |= (clouds.snow & ~unread) * _SNOW
            images = self._images(scans, geometry, clouds) if self._job.keep_images else None
        if len(scans.reflectance) and unread.any():
            flags += (unread & self._viewer.twilight(scans)) * _LOW_SUN
        for layer, values in {**means, Layer.FLAGS: flags}.items():
            self._put(indices, layer, values)
        if self._recorder and geometry is not None:
            self._recorder.usual.add(
                indices[Layer.CLEARSKY_INDEX], geometry.cos_zenith[0].take(self._tile.core)
            )
        return Hour(indices, images, by_scan, maps)

    def _maps(self, scans: Scans, dated_air: np.ndarray | None) -> Maps | None:
        """A model reads an hour's scans together. Here it gets each with only those before it."""
        if self._recorder is None or scans.hour < self._job.start - 1:
            return None
        self._recorder.start_hour(scans.hour)
        for last in filter(partial(self._recorder.shows, scans), range(len(scans.reflectance))):
            state = self._state.copy()
            state.history.gain = self._imager.decay_gain() if self._imager else 1.0
            if geometry := self._geometry(chosen_rows(scans, slice(last + 1)), state, dated_air):
                clouds = self._model.observe(replace(geometry, unfinished=True), state)
                snow = state.snow if clouds.snow is None else state.snow | clouds.snow
                geometry, clouds = _last_scan(geometry, clouds)
                index = self._per_scan(geometry, clouds)[Layer.CLEARSKY_INDEX]
                self._recorder.add(
                    scans, last, geometry, index, snow * _SNOW + clouds.warming_up * _WARMING_UP
                )
        has_maps = scans.hour >= self._job.start and len(scans.reflectance)
        return self._recorder.maps(scans, dated_air) if has_maps else None

    def _by_scan(self, scans: Scans, geometry: ScanGeometry, per_scan: dict[Layer, np.ndarray]) -> np.ndarray:
        """The tile's own cells, with NaN wherever a scan has no part in the hour's mean."""
        names = (layer.name for layer in list(ScanLayer)[1 : len(self.no_scans)])
        layers = [geometry.broadcast(scans.seconds), *(per_scan[Layer[name]] for name in names)]
        core, unusable = self._tile.core, 0 * geometry.albedo.take(self._tile.core, axis=1)
        return np.stack([geometry.broadcast(values).take(core, axis=1) + unusable for values in layers])

    def _put(self, indices: np.ndarray, layer: Layer, values: np.ndarray) -> None:
        """Keep the tile's own cells, without its border."""
        own = values.reshape(self._tile.shape)[self._tile.window]
        indices[layer].reshape(own.shape)[...] = own

    def _keep_calendar(self, scans: Scans) -> None:
        """Days and snow pass for the idle histories too. One that has outlived the model's window goes."""
        self._idle = [idle for idle in self._idle if scans.hour - idle.since < 24 * self._model.days]
        for imager, state in [(self._imager, self._state), *(idle[:2] for idle in self._idle)]:
            if scans.hour % 24 == 0:
                state.history.start_day(scans.hour // 24)
                if imager:
                    imager.start_day(scans.hour // 24)
            if scans.snow is not None:
                arrived = state.take_snow_map(scans.snow)
                if self._model.on_snow and arrived.any():
                    self._model.on_snow(state, arrived)

    def _take_up(self, new: Imager, hour: int) -> None:
        """Put the history that serves an imager in use."""
        if self._imager is None:
            self._imager, self._state = new, self._state.blank()
        elif not self._imager.sees_like(new):
            old = _Idle(self._imager, self._state, hour)
            if (found := next((idle for idle in self._idle if idle.imager.sees_like(new)), None)) is None:
                found = _Idle(new, self._state.blank(), hour)
                self._warn(
                    f"{label(hour)}: {new} starts a history of its own, since it does not see the ground as "
                    f"{self._imager} does. Its rows are flagged as warming up"
                )
            self._imager, self._state = found[:2]
            self._idle = [old, *(idle for idle in self._idle if idle is not found)][:_MOST_IDLE]
        if self._imager.longitude is None:
            self._imager.longitude = new.longitude
        if new.longitude is None and not self._lacked_position:
            self._lacked_position = True
            self._warn(f"the position of {new.satellite or 'the satellite'} is unknown, {_NO_POSITION}")

    def _warn(self, message: str) -> None:
        """Once, though every tile finds the same, and provisional hours are gone through again."""
        if self._key == 0 and message not in self._warned:
            self._warned.add(message)
            _LOG.warning("%s", message)

    def _geometry(self, scans: Scans, state: ModelState, dated_air: np.ndarray | None) -> ScanGeometry | None:
        if not len(scans.reflectance):
            return None
        table = self._specular(to_datetime(scans.hour).month) if self._model.specular else None
        if table is not None and table.shape[1] < self._tile.padded.size:  # of the sites' own cells alone
            table = self._job.tiling.pad(table)
        geometry = self._viewer.view(scans, known_gain(scans) * state.history.gain, table)
        return geometry if geometry is None or dated_air is None else replace(geometry, dated_air=dated_air)

    def _per_scan(self, geometry: ScanGeometry, clouds: Clouds) -> dict[Layer, np.ndarray]:
        """What is averaged over the hour."""
        if self._shifts and geometry.satellite is not None:
            resolution = self._job.tiling.region.resolution
            clouds = shaded_by(geometry, clouds, self._tile.shape, resolution, self._job.cloud_height)
        index = (
            clouds.clearsky_index if clouds.shade is None else np.minimum(clouds.clearsky_index, clouds.shade)
        )
        layers = {Layer.CLOUD_INDEX: clouds.cloud_index, Layer.CLEARSKY_INDEX: index}
        if clouds.beam_index is not None:
            layers[Layer.BEAM_INDEX] = clouds.beam_index
        elif clouds.neighbour_weight is not None and self._model.dni:
            layers[Layer.NEIGHBOUR_WEIGHT] = clouds.neighbour_weight
        if self._job.keep_pixels:
            layers[Layer.REFLECTANCE] = geometry.albedo
            layers[Layer.LOWER_BOUND], layers[Layer.UPPER_BOUND] = clouds.lower, clouds.upper
        return layers

    def _images(self, scans: Scans, geometry: ScanGeometry, clouds: Clouds) -> ImageBlock | None:
        albedo = geometry.albedo[:, self._tile.core]
        index = (clouds.clearsky_index + 0 * geometry.albedo)[:, self._tile.core]
        seen = np.isfinite(albedo).any(axis=1)
        time = scans.hour * 3600 + scans.image_seconds.astype(np.int64)
        satellite = np.full(seen.sum(), scans.satellite_longitude)
        return ImageBlock(self._key, time[seen], index[seen], albedo[seen], satellite) if seen.any() else None


def _last_scan(geometry: ScanGeometry, clouds: Clouds) -> tuple[ScanGeometry, Clouds]:
    """As far as `_per_scan` reads them."""
    east, north, up = (part[-1:] for part in geometry.sun)
    fields: Any = (one[-1:] if isinstance(one, np.ndarray) and one.ndim == 2 else one for one in clouds)
    return replace(geometry, albedo=geometry.albedo[-1:], sun=(east, north, up)), Clouds(*fields)
