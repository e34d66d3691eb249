"""The settings that shape the values of a job, and the ways in which public functions take files."""

import hashlib
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any

import numpy as np

from heliobeam.schemas.errors import InputError

DEFAULT_MODEL = "adaptive"


DEFAULT_CLOUD_HEIGHT = 3.0  # km
_HIGHEST_CLOUD = 15.0
STEPS = (5, 10, 15, 20, 30)  # minutes
FORECAST_STEP, LONGEST_FORECAST = 15, 360  # minutes
ATMOSPHERE = ("elevation", "linke_turbidity", "aerosol", "water_vapour", "ozone")


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """None stands for the default. The atmosphere's values are those that io.atmosphere takes."""

    model: Any = DEFAULT_MODEL  # a name, or a Model of the user's own
    band: int | None = None
    images_per_hour: int | None = None
    snow: bool = False  # whether maps are given
    cloud_height: float = DEFAULT_CLOUD_HEIGHT
    specular: str | None = None  # the output folder whose table is reused
    keep_images: bool = False
    step: int | None = None  # minutes, of the sub-hourly rows
    forecast: int | None = None  # minutes ahead
    atmosphere: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_step(self.step)
        if self.forecast is not None:
            check_forecast(self.forecast, self.step)
        if not (math.isfinite(self.cloud_height) and 0 <= self.cloud_height <= _HIGHEST_CLOUD):
            raise InputError(
                f"--cloud-height is in km, from 0 to {_HIGHEST_CLOUD:g}, not {self.cloud_height:g}"
            )

    @classmethod
    def of(cls, **given: Any) -> "Settings":
        """From keywords or a manifest's settings, in which the atmosphere's names stand among the rest."""
        values = {name: _plain(value) for name, value in given.items() if value is not None}
        return cls(atmosphere={name: values.pop(name) for name in ATMOSPHERE if name in values}, **values)

    @property
    def model_name(self) -> str:
        return self.model if isinstance(self.model, str) else "of your own"

    def to_json(self) -> dict[str, Any]:
        """A model of the user's own has no name, and is written as null."""
        plain = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "atmosphere"}
        plain["model"] = self.model if isinstance(self.model, str) else None
        return plain | {name: _describe(self.atmosphere.get(name)) for name in ATMOSPHERE}


def check_step(step: int | None) -> None:
    if step is not None and not (isinstance(step, Integral) and step in STEPS):
        raise InputError(f"--step is in minutes: 5, 10, 15, 20 or 30, not {step!r}")


def check_forecast(minutes: int, step: int | None) -> None:
    """A forecast must reach the start of its first interval, wherever in an interval it is issued."""
    check_step(step)
    least = step or FORECAST_STEP
    if not (isinstance(minutes, Integral) and least <= minutes <= LONGEST_FORECAST):
        raise InputError(f"--forecast is in minutes, from {least} to {LONGEST_FORECAST}, not {minutes!r}")


def is_digest(description: str) -> bool:
    """Whether a manifest's setting stands for an array or a table that was given in memory."""
    return re.fullmatch(r"array [0-9a-f]{16}", description) is not None


def _plain(value: Any) -> Any:
    """As JSON can hold it. A list of one file is that file."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple) and value and all(isinstance(v, str | os.PathLike) for v in value):
        return os.fspath(value[0]) if len(value) == 1 else [os.fspath(path) for path in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _describe(value: Any) -> str | list[str] | None:
    """One spelling for the same numbers, typed or passed. Files go by their names, an array by a digest."""
    if value is None:
        return None
    coordinates = getattr(value, "coords", {})
    if any(axis.dtype.kind == "M" and axis.size > 12 for axis in coordinates.values()):
        return _digest(coordinates)  # the values of a dated grid may not fit in memory
    try:
        numbers = np.array(value.split(",") if isinstance(value, str) else value, np.float32)
    except (TypeError, ValueError):
        if isinstance(value, str) or (isinstance(value, list) and all(isinstance(v, str) for v in value)):
            return value
        return _digest(getattr(value, "variables", value if hasattr(value, "columns") else {"": value}))
    if numbers.size <= 12:
        return ",".join(f"{number:g}" for number in numbers.ravel())
    return f"array {hashlib.sha256(numbers.tobytes()).hexdigest()[:16]}"


def _digest(columns: Any) -> str:
    """Of a Dataset's variables, or of the columns of a table that holds more than numbers."""
    digest = hashlib.sha256()
    for name, column in columns.items():
        values = np.asarray(getattr(column, "values", column))
        digest.update(repr((name, values.tolist())).encode() if values.dtype == object else values.tobytes())
    return f"array {digest.hexdigest()[:16]}"


Path = str | os.PathLike[str]
Sources = Path | Sequence[Path]


def listed(sources: Sources | None) -> list[str]:
    return [
        os.fspath(one) for one in ([sources] if isinstance(sources, str | os.PathLike) else sources or ())
    ]
