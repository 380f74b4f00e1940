"""A function has the value and the derivatives here that it has as plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special, stats

import bellmanjax as bj
from bellmanjax._tracing.staging import stage_density
from bellmanjax._tracing.traced import trace
from tests.support import PAPER, ar1, close, counts, log_poisson, nan, with_gaps
from tests.tracing.ways import WAYS

DENSITIES = [log_poisson, lambda y, a: stats.t.logpdf(y, 30.0, a, 2.0)]


def uncached_step(log_obs, y):
    """One step from a standard normal prediction, by Newton's method in eager JAX."""
    mode, slope = 0.0, jax.grad(lambda a: log_obs(y, a))
    for _ in range(7):
        score, bend = jax.value_and_grad(slope)(mode)
        mode += (score - mode) / (1 - bend)
    return mode, 1 / (1 - bend), log_obs(y, mode) - (mode**2 + jnp.log(1 - bend)) / 2


@pytest.mark.slow
@settings(max_examples=10)
@given(
    st.lists(st.sampled_from(list(WAYS)), min_size=2, max_size=4),
    st.integers(0, 1),
    st.randoms(use_true_random=False),
)
def test_random_mixes_equal_an_evaluation_that_caches_nothing(names, kind, random):
    for _ in range(2):
        shifts = [WAYS[name](random.uniform(0.01, 0.25)) for name in names]

        def log_obs(y, a, shifts=shifts):
            for shift in shifts:
                a = shift(a)
            return DENSITIES[kind](y, a)

        result = bj.filter(bj.Model(log_obs, bj.LinearGaussian(0.0, 1.0)), [2.0], method=PAPER)
        found = result.filtered.mean[0], result.filtered.cov[0], result.log_likelihood
        close(found, uncached_step(log_obs, 2.0), 1e-7)


@pytest.mark.quick
@pytest.mark.parametrize("way", ["jit", "scan", "cond", "while", "key", "custom_jvp", "custom_vjp"])
def test_a_traced_function_is_the_function(way):
    def plain(a):
        return jnp.sin(WAYS[way](0.25)(a))

    points = jnp.array([-1.0, 2.0])
    ours = jax.value_and_grad(trace(plain, points[0]).__call__)
    close(jax.jit(jax.vmap(ours))(points), [np.sin(points + 0.25), np.cos(points + 0.25)])


REWRITTEN = {
    "a multiple": lambda a: special.xlogy(2.0, 0.3 * jnp.exp(a)),
    "a negative multiple": lambda a: jnp.log(-0.3 * jnp.exp(jnp.clip(a, -9, 9))),
    "a square": lambda a: jnp.log(jnp.square(-jnp.exp(a / 2) / 3)),
    "an inverse root": lambda a: jnp.log(2 / jnp.sqrt(jnp.exp(a / 2))),
    "log": lambda a: jnp.log(jnp.exp(a)),
    "whole factor": lambda a: special.xlogy(2, jnp.exp(a)),
    "no factor": lambda a: special.xlogy(0.0, jnp.exp(a)),
    "negative factor": lambda a: special.xlogy(-1.5, jnp.exp(a)),
    "log-gamma": lambda a: special.gammaln(a),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", REWRITTEN)
def test_no_rewrite_changes_a_value(name):
    plain, one = REWRITTEN[name], jnp.ones(())
    ours = stage_density(trace(plain, one).__call__, one)
    points = jnp.array([-np.inf, -800, -30.5, 0.3, 2, 700, 800, np.inf, nan])
    close(jax.vmap(ours)(points), jax.vmap(plain)(points), 1e-13)
    # JAX's own rule for xlogy fails on an integer.
    plain = (lambda a: 2 * a) if name == "whole factor" else plain
    close(jax.vmap(jax.hessian(ours))(points[3:5]), jax.vmap(jax.hessian(plain))(points[3:5]))


def test_a_rate_that_is_multiplied_by_zero_leaves_the_gradient_finite():
    def likelihood(q, y, effort):
        model = ar1(obs=lambda y, a, x: stats.poisson.logpmf(y, q * x * jnp.exp(a)))
        return bj.log_likelihood(model, y, inputs=effort)

    run = jax.value_and_grad(likelihood)
    close(run(0.7, [1, 0, 2], [1.0, 0.0, 1.0]), run(0.7, [1, nan, 2], [1.0, 1.0, 1.0]))


def test_a_count_of_zero_at_an_exposure_of_zero_says_nothing():
    model = ar1(obs=lambda y, a, exposure: log_poisson(y, a + jnp.log(exposure)))
    closed, missing = (
        bj.filter(model, [1, y, 2], inputs=[1.0, x, 1.0]) for y, x in [(0, 0.0), (nan, 1.0)]
    )
    close(closed.filtered.mean, missing.filtered.mean)
    close(closed.log_likelihood, missing.log_likelihood)


@jax.custom_jvp
def cube_root(x):
    return jnp.cbrt(lax.stop_gradient(x))


cube_root.defjvp(lambda x, dx: (cube_root(*x), dx[0] / (3 * cube_root(*x) ** 2)))


@jax.custom_vjp
def cube_root_backwards(x):
    return jnp.cbrt(lax.stop_gradient(x))


cube_root_backwards.defvjp(lambda x: (cube_root_backwards(x),) * 2, lambda r, g: (g / (3 * r**2),))


@jax.custom_jvp
def doubled(x):
    return 2 * x


doubled.defjvp(lambda x, dx: (doubled(*x), doubled(*dx)))


@pytest.mark.exhaustive_after(1)
@pytest.mark.slow
@pytest.mark.parametrize(
    "root", [cube_root, cube_root_backwards, lambda x: jnp.cbrt(doubled(x) / 2)]
)
def test_custom_rules_hold_in_a_hessian_through_the_filter(root):
    def curvature(root):
        def likelihood(k):
            return bj.log_likelihood(
                ar1(obs=lambda y, a: log_poisson(y, root(k + jnp.exp(a)))), counts(20)
            )

        return jax.jit(jax.jacfwd(jax.grad(likelihood)))(1.0)

    close(curvature(root), curvature(jnp.cbrt))


@pytest.mark.quick
def test_a_number_that_only_a_rule_reads_is_never_stale():
    slope = {}

    @jax.custom_jvp
    def tilted(a):
        return 0 * a

    tilted.defjvp(lambda a, da: (tilted(*a), slope["now"] * da[0]))
    for slope["now"] in (1e-5, 2e-5):
        model = bj.Model(lambda y, a: tilted(a), bj.LinearGaussian(0.0, 1.0))
        close(bj.filter(model, [0.0], method=PAPER).filtered.mean, slope["now"], 1e-12)


def test_rules_that_cannot_be_followed_are_named():
    clipped = jax.custom_vjp(lambda a: a)
    clipped.defvjp(lambda a: (a, None), lambda _, g: (jnp.clip(g, -1, 1),))
    with pytest.raises(TypeError, match=r"custom_vjp.*linear.*custom_jvp"):
        bj.filter(ar1(obs=lambda y, a: log_poisson(y, clipped(a))), [1])

    def closing_over(y, a):
        scaled = jax.custom_jvp(lambda a: y * a)
        scaled.defjvp(lambda a, da: (scaled(*a), y * da[0]))
        return scaled(a) - jnp.exp(a)

    with pytest.raises(TypeError, match=r"custom_jvp.*as an argument"):
        bj.filter(ar1(obs=closing_over), [1])


def test_missing_data_are_no_fault_under_debug_nans():
    build = bj.components.Structural(bj.components.Level())
    with jax.debug_nans(True):
        fit = bj.fit(build, with_gaps(np.cumsum(counts()) + 3 * counts(50, 5)))
        assert fit.converged and fit.smooth().converged
