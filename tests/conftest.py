import gc
import os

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

# Compilation is most of the suite's time, and LLVM's optimiser is half of that. The package check and the benchmarks
# run optimised code; so does the suite, if XLA_FLAGS is set to anything.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
no.tune_xla()
gc.set_threshold(200_000, 50, 1000)  # tracing makes many objects, and few cycles


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The dense references are small, and idle threads would spin beside them."""
    with threadpoolctl.threadpool_limits(1, "blas"):
        yield
