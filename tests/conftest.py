import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import bellmanjax as bj

bj.configure(devices=2)
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def compile_quickly(request):
    """Most tests are all compilation, so only modules marked OPTIMISED let LLVM take its time."""
    optimised = getattr(request.module, "OPTIMISED", False)
    jax.config.update("jax_disable_most_optimizations", not optimised)
    yield
    # Thousands of kernels in one process would exhaust its memory maps.
    jax.clear_caches()


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
