"""The stage that runs the tiles' models: given its work in an order that a cluster might, and on threads."""

import threading

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest

from heliobeam.models.estimator import Estimator
from heliobeam.pipelines.job import Workspace
from heliobeam.pipelines.runners.runner import run_pipeline
from heliobeam.schemas.elements import Ending, TileScans
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.region import Grid
from heliobeam.schemas.settings import Settings
from heliobeam.transforms import tiles
from heliobeam.transforms.resumable import EstimateIrradianceInto
from tests.support.engine import estimate
from tests.support.scenes import Scene, scene_scans

SCENE = Scene(days=3, snow_day=1, cloudiness=1, bbox=(-114.2, 40.5, -113.8, 40.7))
GRID = Grid.covering(SCENE.bbox, 0.1)
TWO_WORKERS = ["--direct_num_workers=2"]  # which keep the histories in Beam's state


@pytest.fixture(scope="module")
def hours():
    return scene_scans(SCENE, GRID, 1)


def run_shuffled(folder, hours, *, live=False, tile_size=2, beam_args=(), lost=0, **settings):
    """Every tile's tasks of six hours in a random order, less `lost` of them. Returns the rows."""
    workspace = Workspace.open(str(folder), Settings.of(**settings), GRID, SCENE.start, tile_size=tile_size)
    coverage, work = workspace.coverage(SCENE.start, None if live else SCENE.end), []
    for key in range(len(coverage.tiling)):
        own = [scans.take(coverage.tiling.tile(key).padded) for scans in hours]
        for first in range(0, len(own), 6):
            ending = Ending.COMMIT if live or first + 6 == len(own) else Ending.CONTINUE
            scans = TileScans(coverage, SCENE.start + first, tuple(own[first : first + 6]), ending)
            work += [(key, scans)] * (2 if live else 1)
    order = np.random.default_rng(1).permutation(len(work))[lost:]

    def build(pipeline):
        scans = pipeline | beam.Create([work[at] for at in order], reshuffle=False)
        scans.rejected, scans.is_bounded = pipeline | "None" >> beam.Create([]), not live
        scans | EstimateIrradianceInto(str(folder), SCENE.start, keep_images=workspace.settings.keep_images)

    run_pipeline(build, beam_args)
    return pd.read_parquet(folder / "hourly").sort_values(["time", "latitude", "longitude"])


@pytest.mark.parametrize("how", [{}, {"beam_args": TWO_WORKERS}, {"live": True}])
def test_shuffled_work_gives_the_rows_of_work_in_order(tmp_path, hours, how):
    rows = run_shuffled(tmp_path, hours, **how)
    for column, expected in estimate("adaptive", GRID, hours).items():
        if column in rows:
            assert rows[column].to_numpy() == pytest.approx(expected.ravel(), abs=1 / 32, nan_ok=True)


def test_any_number_of_threads_writes_the_files_that_beams_state_does(tmp_path, hours, monkeypatch):
    times = pd.to_datetime(np.arange(SCENE.start, SCENE.end) * 3600, unit="s", utc=True)
    aerosol = {"time": times, "latitude": 40.6, "longitude": -114, "aod500": np.linspace(0.05, 1, times.size)}
    pd.DataFrame(aerosol).to_csv(tmp_path / "aerosol.csv", index=False)

    def files(name, **how):
        run_shuffled(tmp_path / name, hours, tile_size=1, aerosol=tmp_path / "aerosol.csv", **how)
        written = [*(tmp_path / name).rglob("*.parquet")]
        return {path.relative_to(tmp_path / name): path.read_bytes() for path in written}

    expected = files("state", beam_args=TWO_WORKERS)
    assert len(expected) >= GRID.size
    monkeypatch.setattr(tiles, "_OUTPUTS_AT_ONCE", 2)
    for threads in (1, 2, 7):
        monkeypatch.setattr(tiles, "usable_cores", lambda threads=threads: threads)
        assert files(str(threads)) == expected


def test_as_many_tiles_work_at_once_as_there_are_cores(tmp_path, hours, monkeypatch):
    together, work = threading.Barrier(GRID.size, timeout=60), Estimator.work

    def work_together(*arguments):
        together.wait()
        return work(*arguments)

    monkeypatch.setattr(Estimator, "work", work_together)
    monkeypatch.setattr(tiles, "usable_cores", lambda: GRID.size)
    workspace = Workspace.open(str(tmp_path), Settings(), GRID, SCENE.start, tile_size=1)
    coverage = workspace.coverage(SCENE.start, SCENE.start + 2)
    whole = TileScans(coverage, SCENE.start, tuple(hours[:2]), Ending.COMMIT)

    def build(pipeline):
        shares = [(key, whole.take(coverage.tiling.tile(key).padded)) for key in range(GRID.size)]
        scans = pipeline | beam.Create(shares, reshuffle=False)
        scans.rejected = pipeline | "None" >> beam.Create([])
        scans | EstimateIrradianceInto(str(tmp_path), SCENE.start, keep_images=False)

    run_pipeline(build)
    assert len(pd.read_parquet(tmp_path / "hourly")) == 2 * GRID.size


def test_a_task_that_never_comes_fails_the_job(tmp_path, hours):
    with pytest.raises(InputError, match=r"the scans of tile \d lack 20"):
        run_shuffled(tmp_path, hours, lost=1)
