import pytest
import threadpoolctl


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """The dense references are small, and idle threads would spin beside them."""
    with threadpoolctl.threadpool_limits(1, "blas"):
        yield
