import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bellmanjax._tracing.staging import stage_density

RNG = np.random.default_rng(0)
USUAL = np.r_[np.exp(RNG.uniform(-700, 700, 5000)), RNG.uniform(0.5, 2, 5000), 1 + 1e-9, 1 - 1e-15]
SPECIAL = np.array([0, -0.0, 1, -1, -2, np.inf, -np.inf, np.nan])


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_a_wide_logarithm_is_numpys_to_a_few_roundings(name):
    x = np.r_[USUAL, -USUAL, SPECIAL]
    run = jax.jit(jax.vmap(stage_density(getattr(jnp, name), x[0]).__call__))
    assert "stablehlo.log" not in run.lower(x).as_text()
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(run(x), getattr(np, name)(x), rtol=1e-15)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_so_are_a_wide_sine_and_its_derivatives(name):
    near = np.r_[RNG.normal(size=5000) * 10.0 ** RNG.uniform(-9, 7, 5000), SPECIAL, np.pi]
    x, plain = np.r_[near, 1e12, -1e300], getattr(np, name)
    ours = stage_density(getattr(jnp, name), x[0]).__call__
    values, bends = (jax.jit(jax.vmap(f))(x) for f in (ours, jax.hessian(ours)))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(values[:-2], plain(near), rtol=1e-15)
    np.testing.assert_array_equal(bends, -values)
    assert abs(values[-2] - plain(1e12)) < 1e-3 and abs(values[-1]) <= 1
