import contextlib
import logging

import pytest
import scipy.linalg  # noqa: F401  # Loads each BLAS that is to be limited.
from helpers import trains_only
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--whole-corpus",
        action="store_true",
        help="also run the slow tests, and every seed of the random cases in tests/corpus",
    )


def pytest_configure(config):
    if config.getoption("--whole-corpus") and config.option.markexpr == "not slow":
        config.option.markexpr = ""  # Lifts the default selection of pyproject.toml.


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--whole-corpus"):
        items[:] = [item for item in items if not item.get_closest_marker("whole_corpus")]


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """More are slow on a busy machine, and round differently from the workers of an executor."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(params=["arrays", "trains"], scope="module")
def route(request):
    """Transforms and applications on small grids take the dense route unless that is closed."""
    with contextlib.nullcontext() if request.param == "arrays" else trains_only():
        yield request.param


@pytest.fixture
def jax():
    """The library with double precision. The test is skipped if it is missing."""
    library = pytest.importorskip("jax")
    library.config.update("jax_enable_x64", True)
    return library


@pytest.fixture
def attempts(caplog):
    """Counts the attempts that ran since it was last called."""

    def count():
        result = sum("took" in message for message in caplog.messages)
        caplog.clear()
        return result

    with caplog.at_level(logging.DEBUG, "patchtt"):
        yield count
