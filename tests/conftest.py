import gc
import logging
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from heliobeam.science.kernels import Kernel
from tests.support.isolation import isolate
from tests.support.pubsub import pubsub  # noqa: F401 (a fixture)
from tests.support.servers import gcs, s3, writable_s3  # noqa: F401 (fixtures)

isolate()
Kernel.seconds_left = 0  # tests are of the compiled loops, whatever the cache holds

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare each later collection of garbage a walk over all that was imported."""
    gc.freeze()


@pytest.fixture(autouse=True)
def plain_logging():
    """The command line sets up logging for a whole process, here onto a stream that ends with its test."""
    _reset_logging()  # a fixture of wider scope may have run a command
    yield
    _reset_logging()


def _reset_logging():
    root = logging.getLogger()
    root.handlers = [handler for handler in root.handlers if type(handler) is not logging.StreamHandler]
    root.setLevel(logging.WARNING)
    logging.getLogger("heliobeam").setLevel(logging.NOTSET)
    logging.captureWarnings(False)


@pytest.fixture(scope="session")
def data():
    """The folder of real files. Without it a test is skipped, except in CI, where it fails."""
    folder = Path(os.environ.get("HELIOBEAM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"no real data in {folder}; set HELIOBEAM_TEST_DATA"
        )
    return folder
