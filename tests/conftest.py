import gc
import itertools
import os

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import bellmanjax as bj

# Most tests are all compilation, so they and their notebooks ask XLA to hurry.
HURRIES = not os.environ.get("BELLMANJAX_OPTIMISE")
if HURRIES:
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_opt_preset=FAST_COMPILE "
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops "
        "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=1"
    )
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
# Tracing makes millions of objects that stay alive, and collecting often only rescans them.
gc.set_threshold(500_000, 20, 100)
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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for _, cases in itertools.groupby(items, lambda item: item.function):
        for k, item in enumerate(cases):
            for tier in ("slow", "exhaustive"):
                if (mark := item.get_closest_marker(f"{tier}_after")) and k >= mark.args[0]:
                    item.add_marker(tier)
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def compile_quickly(request):
    """Only modules marked OPTIMISED let LLVM take its time."""
    optimised = getattr(request.module, "OPTIMISED", False)
    jax.config.update("jax_disable_most_optimizations", HURRIES and not optimised)
    yield
    # Thousands of kernels in one process would exhaust its memory maps.
    jax.clear_caches()


@pytest.fixture
def float32(monkeypatch):
    """As after `bj.configure(float64=False)`."""
    monkeypatch.setenv("JAX_ENABLE_X64", "0")
    with jax.enable_x64(False):
        yield
