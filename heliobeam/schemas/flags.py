"""The bits of the `flags` column. Stored output depends on these values: add, never renumber."""

from enum import IntFlag


class Flag(IntFlag):
    """What is special about a row; docs/outputs.md explains each."""

    NIGHT = 1
    NO_IMAGE = 2
    LOW_SUN = 4
    WARMING_UP = 8
    SNOW = 16
    PROVISIONAL = 32
    CALIBRATED = 64
    REGENERATED = 128
    SHORT_MONTH = 256
    DOWNSCALED = 512
    ASSIMILATED = 1024
    NOT_ASSIMILATED = 2048
    FILLED = 4096
    ADAPTED = 8192

    # pandas would take an iterable member for a list, and refuse `rows["flags"] & Flag.SNOW`.
    __iter__ = None  # type: ignore[assignment]
