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
def release_compiled_code():
    """Thousands of kernels in one process would exhaust its memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
