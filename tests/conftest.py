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
def attempts(caplog):
    """Counts the attempts that ran since it was last called."""

    def count():
        result = sum("took" in message for message in caplog.messages)
        caplog.clear()
        return result

    with caplog.at_level(logging.DEBUG, "patchtt"):
        yield count
