import contextlib
import importlib.util

import pytest

MISSING = [name for name in ("cupy", "numba_cuda") if importlib.util.find_spec(name) is None]


def pytest_runtest_setup(item):
    if MISSING:
        pytest.skip(f"{MISSING[0]} is not installed; run scripts/check-cuda")
    if item.get_closest_marker("gpu") and not has_gpu():
        pytest.skip("no GPU here")


def has_gpu():
    import cupy

    return cupy.cuda.is_available()


def gpu_of_kind(kind):
    if kind == "real":
        return contextlib.nullcontext()
    from tests.support.host_gpu import pretend_gpu

    return pretend_gpu()


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def kind(request):
    return request.param


@pytest.fixture
def any_gpu(kind):
    """Each test runs on the stand-in, and again on hardware if there is any."""
    with gpu_of_kind(kind) as gpu:
        yield gpu


@pytest.fixture
def stand_in():
    with gpu_of_kind("stand-in") as gpu:
        yield gpu
