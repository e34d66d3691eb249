import copy
import subprocess
import sys

import numba
import numpy as np
import pandas as pd
import pytest

import heliobeam
from heliobeam.models import MODEL_NAMES
from heliobeam.schemas.region import Grid
from heliobeam.science import kernels
from tests.support.engine import estimate
from tests.support.scenes import Scene, scene_scans


@pytest.mark.parametrize(
    ("name", "reference", "x", "tolerance"),
    [
        ("exp", np.exp, np.linspace(-30, 10, 4001), {"rel": 5e-6}),
        ("log", np.log, np.geomspace(1e-6, 1e4, 4001), {"abs": 2e-6}),
        ("cos", np.cos, np.linspace(-3.4, 3.4, 4001), {"abs": 2e-6}),
        ("acos", np.arccos, np.linspace(-1, 1, 4001), {"abs": 1e-6}),
    ],
)
def test_polynomials_match_numpy_wherever_a_value_stands(name, reference, x, tolerance):
    function = getattr(kernels, name)

    @numba.njit(error_model="numpy")
    def apply(values):
        out = np.empty_like(values)
        for at in range(values.size):
            out[at] = function(values[at])
        return out

    x = x.astype(np.float32)
    assert apply(x) == pytest.approx(reference(x.astype(float)), **tolerance)
    assert np.array_equal(apply(x)[::50], [apply(x[at : at + 1])[0] for at in range(0, x.size, 50)])


def assert_same_bits(one, other, name):
    if isinstance(one, tuple):
        for pair in zip(one, other, strict=True):
            assert_same_bits(*pair, name)
    else:
        assert not isinstance(one, np.ndarray) or one.dtype == other.dtype, name
        np.testing.assert_array_equal(one, other, name)


@pytest.mark.slow
def test_python_runs_every_kernel_to_the_compiled_bits(data, monkeypatch):
    """Each call is made both ways, on real pixels and on a simulated scene with snow, gaps and shadows."""
    called = set()

    def both_ways(kernel, *arguments):
        called.add(kernel)
        copies = copy.deepcopy(arguments)
        with np.errstate(all="ignore"):
            by_python = kernel.loop(*copies)
        found = kernel.compiled(*arguments)
        assert_same_bits((found, arguments), (by_python, copies), kernel.loop.__name__)
        return found

    monkeypatch.setattr(kernels.Kernel, "__call__", both_ways)
    heliobeam.estimate(pd.read_csv(data / "desert-rock" / "pixels.csv").iloc[:1500])
    scene = Scene(days=2, snow_day=1, cloudiness=1, bbox=(-114.2, 40.5, -113.9, 40.7))
    grid = Grid.covering(scene.bbox, 0.1)
    hours = scene_scans(scene, grid, 3, infrared=True)
    for scans in hours[::5]:
        scans.reflectance[:, ::2] = np.nan
    for name in MODEL_NAMES:
        estimate(name, grid, hours, step=20)
    modules = [module for name, module in sys.modules.copy().items() if name.startswith("heliobeam")]
    every = {one for module in modules for one in vars(module).values() if isinstance(one, kernels.Kernel)}
    assert not {kernel.loop.__qualname__ for kernel in every - called}


@pytest.mark.slow
def test_a_small_first_run_compiles_nothing_and_writes_the_same_files(data, tmp_path, monkeypatch):
    pixels, cache = tmp_path / "pixels.csv", tmp_path / "cache"
    pd.read_csv(data / "desert-rock" / "pixels.csv", nrows=1500).to_csv(pixels, index=False)
    heliobeam.run(pixels, tmp_path / "compiled")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache))
    command = [sys.executable, "-m", "heliobeam", "run", "--input", pixels, "--output", tmp_path / "first"]
    subprocess.run(command, check=True, capture_output=True)
    assert not list(cache.rglob("*.nbi"))
    first, compiled = (
        [f.read_bytes() for f in sorted(tmp_path.glob(f"{n}/*/*/*.parquet"))] for n in ("first", "compiled")
    )
    assert first and first == compiled
