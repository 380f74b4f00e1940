"""A simplified program against JAX's own run of the original."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from bellmanjax._backend import jaxprs
from bellmanjax._tracing.simplify import simplified
from bellmanjax._tracing.staging import stage
from tests.support import close, log_poisson

OPERATIONS = [
    lambda x, y: x + y,
    lambda x, y: x * y,
    lambda x, y: x - jnp.zeros_like(y),
    lambda x, y: jnp.zeros_like(y) - x,
    lambda x, y: x / jnp.ones_like(y),
    lambda x, y: x * jnp.full(y.shape, 0.5),
    lambda x, y: jnp.where(y > 0, x, 1),
    lambda x, y: jnp.where(y > 0, x, x),
    lambda x, y: jnp.where(True, y, x),
    lambda x, y: jnp.where(x.sum() > 0, lax.stop_gradient(y), y),
    lambda x, y: jnp.tanh(x).astype(jnp.float32).astype(float),
    lambda x, y: jax.grad(lambda x: jnp.sum(x) + jnp.sum(jnp.cos(x)))(x),
    lambda x, y: x.T,
    lambda x, y: x.reshape(x.shape[::-1]),
    lambda x, y: lax.reshape(x, x.shape, range(x.ndim)[::-1]),
    lambda x, y: jnp.squeeze(x),
    lambda x, y: x[..., None] if x.ndim < 3 else x[:, :1],
    lambda x, y: jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, y.shape)),
    lambda x, y: x.sum(0),
    lambda x, y: x.max(-1, keepdims=True),
    lambda x, y: x[::-1],
    lambda x, y: jnp.stack([x]) if x.ndim < 3 else x[0],
    lambda x, y: jnp.concatenate([x[:1], x[1:], x[:0]]),
    lambda x, y: lax.pad(x, 2.0, [(-1, 1, 0)] * x.ndim),
    lambda x, y: lax.cond(y.sum() > 0, lambda: x * 1, lambda: jnp.ones_like(x)),
    lambda x, y: lax.scan(lambda total, row: (total + row, total), 0 * x[0], x)[1],
    lambda x, y: jax.checkpoint(jnp.sin, prevent_cse=False)(x),
]
SHAPES = [(), (1,), (1, 1), (2,), (2, 1), (1, 2), (2, 2), (2, 1, 2)]


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_values_types_and_derivatives_stay(seed):
    def function(*values):
        rng, values = np.random.default_rng(seed), list(values)
        for _ in range(80):
            x, y = (values[k] for k in rng.integers(len(values), size=2))
            values.append(OPERATIONS[rng.integers(len(OPERATIONS) if x.ndim else 12)](x, y))
        return values

    def with_slopes(function):
        return jax.jit(lambda *values: jax.jvp(function, values, values))

    values = list(map(np.random.default_rng(seed).standard_normal, SHAPES))
    expected, slopes = with_slopes(function)(*values)
    staged = with_slopes(stage(function, *values, simplify=True))(*values)
    pairs = zip([*staged[0], *staged[1]], [*expected, *slopes], strict=True)
    for ours, theirs in pairs:
        assert jax.typeof(ours) == jax.typeof(theirs)
        close(ours, theirs, 1e-6)


@pytest.mark.quick
def test_a_scalar_in_a_matrix_costs_what_a_scalar_does():
    def count(shape):
        slope = jax.grad(lambda a: log_poisson(2.0, a.reshape(-1)[:1].T).sum())
        program = jaxprs.opened(jax.make_jaxpr(slope)(np.ones(shape)))[0]
        return len(simplified(program).equations)

    # One reshape on the way in, and one on the way out.
    assert count((1, 1)) <= count(()) + 2
