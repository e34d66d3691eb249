"""heliobeam's Beam transforms: ordering, state and counters, with no physics.

The names in ``__all__`` are public, and docs/transforms.md describes what flows between them. Each loads on
first use, so that a pipeline imports only the science that it runs.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "ReadScans": "read",
    "EstimateIrradiance": "estimate",
    "ToTables": "hours",
    "WriteHourly": "hours",
    "CalibrateClearSky": "correct",
    "RepairSingularities": "correct",
    "Downscale": "downscale",
    "Assimilate": "assimilate",
    "Forecast": "forecast",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
