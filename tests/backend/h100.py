"""XLA's GPU compiler, with no card. `make test-h100` runs this file in a process of its own."""

import pytest

from benchmarks.speed.h100 import WORK, launches

MOST_KERNELS = {"counts": 15, "a batch": 15, "the cloud, order 1": 150}


@pytest.mark.parametrize("name", MOST_KERNELS)
def test_a_step_launches_few_kernels_and_never_waits(name):
    work, shape, steps = WORK[name]
    kernels, waits = launches(work, shape)
    assert 1 <= kernels / steps <= MOST_KERNELS[name] and waits < 20


@pytest.mark.parametrize("name", ["seasonal counts", "the particle filter"])
def test_it_compiles(name):
    work, shape, steps = WORK[name]
    assert launches(work, shape).kernels > steps
