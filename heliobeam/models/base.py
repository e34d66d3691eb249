"""What a model is (`Model`), what it finds in an hour's scans (`Clouds`), and what it keeps (`ModelState`).

All state is arrays, so that any model can be checkpointed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from heliobeam.models.scan_geometry import ScanGeometry
from heliobeam.schemas.elements import SNOW, SNOW_UNKNOWN
from heliobeam.schemas.errors import InputError
from heliobeam.science.kernels import HALF, ONE, ZERO, F, clip, flat, kernel
from heliobeam.science.separation import DniStep, anchored
from heliobeam.science.sky import ClearSky, default_clear_sky

GASES_AND_AEROSOL = ("elevation", "aerosol", "water_vapour", "ozone")
NARROWEST_RANGE = 0.2  # between the bounds; fresh snow would otherwise close it
_FIRST_LIMIT = 0.25  # the brightest that ground is taken to be, in a cell's first image
_LIMIT_RISE = 0.01  # for each further hour seen
_FROM_MAPS = ("snow", "snow_mapped")  # the arrays of a ModelState that owe nothing to images
EMPTY = np.uint16(65535)  # a missing value in the History; it sorts after all others
STEPS = 16384  # stored steps to an albedo of 1, so values reach 4


@dataclass(frozen=True, kw_only=True)
class Model:
    """A satellite-to-irradiance model: a way to find clouds in scans, a clear sky, and a way to find DNI.

    Parameters
    ----------
    days
        Length of the history that the model keeps, and so of the warm-up that a run reads before its start.
    observe
        `observe(scans, state)` returns the `Clouds` of one hour's `ScanGeometry`, and updates the
        `ModelState`. It is called once for each hour that has a daylight scan, in order. A cell's result
        may depend only on that cell's own past, and not on whether there was a call for an hour in which
        this cell had no value, since that varies with the tile.
    clear_sky
        `clear_sky(cos_zenith, dni_extra, air)` returns clear-sky GHI and DNI in W/m². See `Air`.
    dni
        `dni(ghi, sky)` returns DNI from (hour, cell) GHI. See `Sky`. With None, DNI is
        `Clouds.beam_index` times the clear-sky DNI.
    on_snow
        `on_snow(state, arrived)` is called with a boolean (cell,) array when a map shows new snow.
    infrared, snow_band, specular
        Whether `observe` uses `scans.temperature`, `scans.snow_albedo`, and `scans.specular`. A band that
        the model does not use is not read.
    parallax
        Whether clouds are moved to their shadows (the parallax correction).
    blends_hours
        Whether the hours before and after count in an hour's clear-sky index, by `Clouds.neighbour_weight`.
        It needs a `dni`.
    atmosphere
        The inputs that bear on the model. Aerosol, water vapour and ozone enter `Air.linke_turbidity` too.
    first_sky
        The fields of this record with which the first release made irradiance from indices. Rows that a
        checkpoint of that release holds are written again with them, and so do not change.
    own_clear_dni
        Whether `dni_clear` is what `dni` makes of the clear-sky GHI, and not the DNI of `clear_sky`.
    revision
        Raised when the model's values change. A folder's manifest says from which hour each applies.
    """

    days: int
    observe: Callable[[ScanGeometry, "ModelState"], "Clouds"]
    clear_sky: ClearSky = default_clear_sky
    dni: DniStep | None = anchored
    on_snow: Callable[["ModelState", np.ndarray], None] | None = None
    infrared: bool = False
    snow_band: bool = False
    specular: bool = False
    parallax: bool = False
    atmosphere: tuple[str, ...] = (*GASES_AND_AEROSOL, "linke_turbidity")
    first_sky: Mapping[str, Any] | None = field(default=None, hash=False)
    blends_hours: bool = False
    own_clear_dni: bool = False
    revision: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.days, Integral) or self.days < 1:
            raise InputError(f"a Model's days must be a whole number of at least 1, not {self.days!r}")


class Clouds(NamedTuple):
    """What a model finds in one hour's scans: float32 arrays that broadcast to (scan, cell)."""

    cloud_index: np.ndarray  # 0 for cloudless ground, 1 for thick cloud
    clearsky_index: np.ndarray  # GHI over the model's own clear-sky GHI
    lower: np.ndarray  # the albedo of cloudless ground
    upper: np.ndarray | np.float32  # the albedo of thick cloud
    warming_up: np.ndarray  # bool (cell,): where the history is still too short
    beam_index: np.ndarray | None = None  # DNI over clear-sky DNI, from a model whose `dni` is None
    temperature_deficit: np.ndarray | None = None  # K below cloudless ground, which tells a cloud's height
    shade: np.ndarray | None = None  # an upper limit on the clear-sky index, from shadows on the ground
    snow: np.ndarray | None = None  # bool (cell,): where the model finds snow, which sets the SNOW flag
    neighbour_weight: np.ndarray | None = None  # of each hour beside this one, if the model `blends_hours`


class ModelState:
    """What a model keeps from hour to hour: a `History`, the snow cover, and any named arrays it asks for."""

    def __init__(self, days: int, cells: int, arrays: dict[str, np.ndarray] | None = None) -> None:
        self._arrays = {name: a if a.flags.writeable else a.copy() for name, a in (arrays or {}).items()}
        slots = [name for name in self._arrays if name.startswith("slot.")]
        self.history = History(days, cells, {int(name[5:]): self._arrays.pop(name) for name in slots})

    def array(self, name: str, fill: Any, rows: int | None = None, dtype: Any = np.float32) -> np.ndarray:
        """A (cell,) or (rows, cell) array, made at first use. Change it in place."""
        if name not in self._arrays:
            cells = self.history.cells
            self._arrays[name] = np.full(cells if rows is None else (rows, cells), fill, dtype)
        return self._arrays[name]

    def once(self, name: str, stamp: int) -> bool:
        """True at the first call with each new stamp: for work that is done once a day."""
        return self.swap(name, stamp) != stamp

    def swap(self, name: str, number: int) -> int | None:
        """Store one integer for all cells, and return the one stored before."""
        last = self._arrays.get(name)
        self._arrays[name] = np.array([number], np.int64)
        return None if last is None else int(last[0])

    @property
    def snow(self) -> np.ndarray:
        """Where the latest map that could tell showed snow."""
        return self.array("snow", False, dtype=bool)

    @property
    def snow_mapped(self) -> np.ndarray:
        """Where some map could tell whether there was snow."""
        return self.array("snow_mapped", False, dtype=bool)

    def take_snow_map(self, cover: np.ndarray) -> np.ndarray:
        """Update the snow cover from a map, and return where snow has just arrived."""
        arrived = (cover == SNOW) & ~self.snow
        np.copyto(self.snow, cover == SNOW, where=cover != SNOW_UNKNOWN)
        self.snow_mapped[cover != SNOW_UNKNOWN] = True
        return arrived

    def copy(self) -> "ModelState":
        """With arrays of its own."""
        arrays = {name: values.copy() for name, values in self.arrays().items()}
        return ModelState(self.history.days, self.history.cells, arrays)

    def blank(self) -> "ModelState":
        """A new state that keeps only the snow cover."""
        cover = {name: values.copy() for name, values in self._arrays.items() if name in _FROM_MAPS}
        return ModelState(self.history.days, self.history.cells, cover)

    def arrays(self) -> dict[str, np.ndarray]:
        """Everything, uncopied, in the form that the constructor takes."""
        return {**self._arrays, **{f"slot.{slot}": ring for slot, ring in self.history.rings.items()}}


class History:
    """One value for each cell and hour of the last `days` UTC days, today included.

    Each hour of the day that has ever had a value (a slot) has a ring buffer: uint16 (day, cell).
    """

    def __init__(self, days: int, cells: int, rings: dict[int, np.ndarray]) -> None:
        self.days, self.cells, self.rings = days, cells, rings
        self.gain = 1.0  # of an uncalibrated imager; it is kept out of the rings, since it gets revised

    def start_day(self, day: int) -> None:
        """Evict the day that has left the window."""
        for ring in self.rings.values():
            ring[day % self.days] = EMPTY

    def record(self, hour: int, values: np.ndarray) -> np.ndarray:
        """Keep an hour's values (NaN for none), and return them as they are stored."""
        stored = pack(values if self.gain == 1 else values / np.float32(self.gain))
        self.ring(hour)[hour // 24 % self.days] = stored
        return stored

    def forget(self, cells: np.ndarray) -> None:
        """Drop all values of some cells."""
        for ring in self.rings.values():
            ring[:, cells] = EMPTY

    def ring(self, hour: int) -> np.ndarray:
        """The stored values of an hour's slot, (day, cell)."""
        if hour % 24 not in self.rings:
            self.rings[hour % 24] = np.full((self.days, self.cells), EMPTY)
        return self.rings[hour % 24]

    def ages(self, hour: int) -> np.ndarray:
        """How many days before `hour` each row of a ring was."""
        return (hour // 24 - np.arange(self.days)) % self.days

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """Stored values as float32, with NaN for none."""
        return np.where(stored == EMPTY, np.float32(np.nan), stored * self.unit)

    @property
    def unit(self) -> np.float32:
        """The value of one stored step."""
        return np.float32(self.gain / STEPS)


def cloud_index(albedo: np.ndarray, lower: np.ndarray, upper: np.ndarray | np.float32) -> np.ndarray:
    """Where a pixel lies between cloudless ground (0) and thick cloud (1). It can pass either end.

    Parameters
    ----------
    albedo
        Reflectance factor over cos z.
    lower, upper
        The albedo of cloudless ground, and of thick cloud. They are taken to be at least 0.2 apart.

    References
    ----------
    Perez et al. (2002), Solar Energy 73(5), 307-317.
    """
    return (albedo - lower) / np.maximum(upper - lower, np.float32(NARROWEST_RANGE))


def first_days_limit(scans: ScanGeometry, state: ModelState) -> np.ndarray:
    """An upper limit on the lower bound, (cell,), since a first image may show nothing but cloud.

    It rises with each hour seen, and does not apply over snow. Call it once an hour.
    """
    return _first_days_limit(scans.albedo, state.snow, state.array("hours_seen", 0))


@kernel
def _first_days_limit(albedo: np.ndarray, snow: np.ndarray, seen: np.ndarray) -> np.ndarray:
    ceiling, before = np.empty_like(seen), seen.copy()
    for cell in range(seen.size):
        limit = F(_FIRST_LIMIT) + F(_LIMIT_RISE) * seen[cell]
        ceiling[cell] = F(np.inf) if snow[cell] else limit
    for scan in range(len(albedo)):
        for cell in range(seen.size):
            so_far, one_more = seen[cell], before[cell] + ONE
            seen[cell] = so_far if np.isnan(albedo[scan, cell]) else one_more
    return ceiling


def pack(values: np.ndarray) -> np.ndarray:
    """Values that are not negative as uint16, with EMPTY for NaN."""
    return _pack(flat(values, values.shape)).reshape(values.shape)


@kernel
def _pack(values: np.ndarray) -> np.ndarray:
    stored = np.empty(values.size, np.uint16)
    for at in range(values.size):
        steps = clip(values[at] * F(STEPS) + HALF, ZERO, F(EMPTY - 1))
        stored[at] = np.int32(F(EMPTY) if np.isnan(steps) else steps)
    return stored
