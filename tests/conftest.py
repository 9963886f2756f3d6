import gc

import pytest
import threadpoolctl
from hypothesis import HealthCheck, settings

import nestedoco as no

# Seeded, so that a failure repeats; no deadline, since a first call compiles.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

no.tune_xla()  # compilation is most of the suite's time
gc.set_threshold(200_000, 50, 1000)  # tracing makes many objects, and few cycles


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The dense references are small, and idle threads would spin beside them."""
    with threadpoolctl.threadpool_limits(1, "blas"):
        yield
