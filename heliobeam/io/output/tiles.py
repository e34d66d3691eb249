"""What a tile's model gives to the folder of `run` or `stream`: its files, and the count of its gaps."""

import numpy as np

from heliobeam.io.output.forecast import write_maps
from heliobeam.io.output.parquet import write_block, write_images
from heliobeam.io.output.state import write_checkpoint
from heliobeam.schemas.elements import TileOutput
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.region import Tiling

DAYLIGHT, GAPS = "daylight_rows", "null_rows"  # counters


def write_output(folder: str, tiling: Tiling, output: TileOutput) -> None:
    """Call with a tile's outputs in order, so that a checkpoint follows the rows that it stands for."""
    for table, block in output.tables.items():
        write_block(folder, tiling, block, table)
    for images in output.images:
        write_images(folder, tiling, int(images.time[0]) // 3600, images)
    if output.maps:
        write_maps(folder, output.tile, output.maps)
    if output.checkpoint:
        write_checkpoint(folder, output.tile, output.checkpoint)


def gap_counts(output: TileOutput, start: int) -> dict[str, int]:
    """The hourly rows in daylight from hour `start` on, and those of them that had no image."""
    if (block := output.tables.get("hourly")) is None:
        return {}
    flags = block.columns["flags"][max(start - block.start, 0) :]
    return {
        DAYLIGHT: flags.size - int(np.count_nonzero(flags & np.uint16(Flag.NIGHT))),
        GAPS: int(np.count_nonzero(flags & np.uint16(Flag.NO_IMAGE))),
    }
