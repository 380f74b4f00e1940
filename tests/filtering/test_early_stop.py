"""A fast pass that skips the rest of a long series once it has lost its certificate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bellmanjax as bj
from bellmanjax._filtering.blocks import SHORTEST
from bellmanjax._filtering.loop import replayed_scan
from benchmarks.hard_models import HARD
from tests.support import close

ROWS = np.array([[1.0, 2.0, 3.0, 4.0], [1.0, -2.0, 3.0, 4.0]])


def sums_of_roots(rows):
    def body(total, x):
        return total + jnp.sqrt(x), (total + jnp.sqrt(x), x < 0)

    holds = lambda _, outputs: ~jnp.any(outputs[1])  # noqa: E731
    _, (sums, _), held = replayed_scan(body, jnp.zeros(()), rows, holds, stops_early=True)
    return sums, held


def test_each_member_of_a_batch_stops_at_its_own_failure():
    sums, held = jax.vmap(sums_of_roots)(ROWS)
    assert held.tolist() == [True, False]
    close(sums[0], np.cumsum(np.sqrt(ROWS[0])))
    np.testing.assert_array_equal(sums[1], [1, np.nan, 0, 0])


def test_only_a_whole_run_has_a_slope():
    slopes = jax.vmap(jax.grad(lambda rows: sums_of_roots(rows)[0][-1]))(ROWS)
    close(slopes, [0.5 / np.sqrt(ROWS[0]), np.zeros(4)])


@pytest.mark.slow
def test_the_safeguarded_pass_then_gives_the_whole_series():
    hard = HARD["t(3) shocks"]
    y = hard.simulate(SHORTEST)
    found, exact = bj.filter(hard.model, y, method=bj.Method(order="moments")), hard.exact(y)
    assert found.safeguarded and found.converged
    assert np.mean(np.abs(found.filtered.mean - exact.mean) / exact.std) < 0.05
