"""Hourly solar irradiance from geostationary satellite images.

The names in ``__all__`` are the public API (docs/api.md). They load on first use, so that
``heliobeam --help`` doesn't wait for Beam.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "estimate": "arrays",
    "State": "arrays",
    "forecast": "forecasting",
    "run": "pipelines.run",
    "extract": "pipelines.extract",
    "stream": "pipelines.stream",
    "correct": "pipelines.correct",
    "downscale": "pipelines.downscale",
    "assimilate": "pipelines.assimilate",
    "validate": "pipelines.validate",
    "adapt": "pipelines.adapt",
    "assess": "pipelines.assess",
    "export": "pipelines.export",
    "report": "pipelines.report",
    "demo": "pipelines.demo",
    "open_dataset": "io.datasets",
    "read_site": "io.datasets",
    "Flag": "schemas.flags",
    "Summary": "schemas.summary",
    "TableFormat": "schemas.table_format",
    "HeliobeamError": "schemas.errors",
    "InputError": "schemas.errors",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'heliobeam' has no attribute {name!r}")
    return getattr(import_module(f"heliobeam.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
