"""The stage that runs the tiles' models, given its work in an order that a cluster might."""

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest

from heliobeam.pipelines.job import Workspace
from heliobeam.pipelines.runners.runner import run_pipeline
from heliobeam.schemas.elements import Ending, TileScans
from heliobeam.schemas.region import Grid
from heliobeam.schemas.settings import Settings
from heliobeam.transforms.resumable import EstimateIrradianceInto
from tests.support.engine import estimate
from tests.support.scenes import Scene, scene_scans

SCENE = Scene(days=3, snow_day=1, cloudiness=1, bbox=(-114.2, 40.5, -113.8, 40.7))
GRID = Grid.covering(SCENE.bbox, 0.1)


@pytest.fixture(scope="module")
def hours():
    return scene_scans(SCENE, GRID, 1)


def run_shuffled(folder, hours, live):
    """Every tile's tasks of six hours in a random order. Returns the rows."""
    workspace = Workspace.open(str(folder), Settings(), GRID, SCENE.start, tile_size=2)
    coverage, work = workspace.coverage(SCENE.start, None if live else SCENE.end), []
    for key in range(len(coverage.tiling)):
        own = [scans.take(coverage.tiling.tile(key).padded) for scans in hours]
        for first in range(0, len(own), 6):
            ending = Ending.COMMIT if live or first + 6 == len(own) else Ending.CONTINUE
            scans = TileScans(coverage, SCENE.start + first, tuple(own[first : first + 6]), ending)
            work += [(key, scans)] * (2 if live else 1)
    order = np.random.default_rng(1).permutation(len(work))

    def build(pipeline):
        scans = pipeline | beam.Create([work[at] for at in order], reshuffle=False)
        scans.rejected, scans.is_bounded = pipeline | "None" >> beam.Create([]), not live
        scans | EstimateIrradianceInto(str(folder), SCENE.start, keep_images=workspace.settings.keep_images)

    run_pipeline(build)
    return pd.read_parquet(folder / "hourly").sort_values(["time", "latitude", "longitude"])


@pytest.mark.parametrize("live", [False, True])
def test_shuffled_work_gives_the_rows_of_work_in_order(tmp_path, hours, live):
    rows = run_shuffled(tmp_path, hours, live)
    for column, expected in estimate("adaptive", GRID, hours).items():
        if column in rows:
            assert rows[column].to_numpy() == pytest.approx(expected.ravel(), abs=1 / 32, nan_ok=True)
