"""The fast pass against the safeguarded one, and the choice between them."""

import functools
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import bellmanjax as bj
from bellmanjax._tracing.compiled import _program_for
from benchmarks.hard_models import HARD
from benchmarks.passes import distance, smoothed_by
from benchmarks.speed import first_session
from tests.support import (
    PAPER,
    ar1,
    close,
    compilations,
    equals_kalman,
    gaussian_model,
    kalman,
    log_poisson,
    noise,
)

N = 30
TREND = np.array([[1.0, 1.0], [0.0, 1.0]])
FAMILIES = {"Poisson": bj.families.Poisson(), "Normal": bj.families.Normal(0.3)}


@functools.cache
def both_passes(family, order, is_diffuse):
    def run(T, Q, Z, variance, y):
        init = bj.Diffuse(variance=np.inf) if is_diffuse else bj.Gaussian(np.zeros(3), variance)
        model = bj.Model(bj.Signal(FAMILIES[family], Z), bj.LinearGaussian(T, Q), init)
        return [smoothed_by(second, model, y, bj.Method(order=order)) for second in (False, True)]

    return jax.jit(run)


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(
    ("family", "order", "is_diffuse", "tol"),
    [
        ("Normal", 1, True, 1e-5),
        ("Poisson", 1, False, 1e-5),
        ("Poisson", 2, True, 1e-5),
        ("Poisson", "moments", False, 1e-3),
    ],
)
def test_a_certified_result_is_the_safeguarded_one(family, order, is_diffuse, tol):
    verdicts = []

    @settings(max_examples=150)
    @given(st.integers(0, 10**6))
    def check(seed):
        rng = np.random.default_rng(seed)
        T = np.triu(rng.normal(size=(3, 3)), 1) * 0.3 + np.diag(rng.choice([1, 0.9, -0.5], 3))
        Q = 10 ** rng.uniform(-8, 0, 3) * (rng.random(3) < 0.8)
        Z = rng.normal(size=3) * 10 ** rng.uniform(-2, 2, 3)
        y = rng.poisson(10 ** rng.uniform(-1, 3), N) * np.where(rng.random(N) < 0.05, 30, 1)
        y = np.where(rng.random(N) < rng.random() ** 3, np.nan, y)
        fast, safe = both_passes(family, order, is_diffuse)(T, Q, Z, 10 ** rng.uniform(-3, 14), y)
        verdicts.append(bool(fast.certified))
        assert not fast.certified or distance(fast, safe) < tol

    check()
    assert 0.1 < np.mean(verdicts) < 1


@pytest.mark.parametrize("name", ["Ricker", "Double well"])
def test_one_state_with_gaussian_shocks_is_certified_by_moments(name):
    hard = HARD[name]
    assert not bj.filter(
        hard.model, hard.simulate(500), method=bj.Method(order="moments")
    ).safeguarded


@pytest.mark.parametrize("order", [1, "moments"])
def test_sparse_counts_under_a_diffuse_start_stay_in_the_fast_pass(order):
    parts = bj.components.Level() + bj.components.Seasonal(4)
    model = bj.components.Structural(parts, bj.families.Poisson)(
        sigma_level=0.05, sigma_seasonal=0.01
    )
    for y in np.random.default_rng(0).poisson(0.7, (20, N)):
        assert not bj.filter(model, y, method=bj.Method(order=order)).safeguarded


def trend(variance, noise=1.0):
    system = {"T": TREND, "Q": np.diag([0.1, 0.01]), "Z": [[1.0, 0.0]], "H": [[noise]]}
    return system | {"mean": np.zeros(2), "cov": variance * np.eye(2)}


def exact_diffuse_limit(y):
    """The last state under a flat start, by generalised least squares."""
    powers = [np.linalg.matrix_power(TREND, k) for k in range(len(y) + 1)]
    shocks = np.block(
        [[powers[t - s] * (s <= t) for s in range(len(y))] for t in range(len(y))]
    ) * np.sqrt(np.tile([0.1, 0.01], len(y)))
    X, cov = np.array(powers[1:])[:, 0], shocks[::2] @ shocks[::2].T + np.eye(len(y))
    start = np.linalg.solve(X.T @ np.linalg.solve(cov, X), X.T @ np.linalg.solve(cov, y))
    return powers[-1] @ start + shocks[-2:] @ shocks[::2].T @ np.linalg.solve(cov, y - X @ start)


def test_the_safeguarded_pass_is_compiled_only_once_a_series_needs_it():
    y = noise(N).cumsum()
    _program_for.cache_clear()
    usual = bj.smooth(gaussian_model(**trend(1.0)), y)
    assert not usual.safeguarded
    equals_kalman(usual, kalman(y, **trend(1.0)))
    with compilations() as found:
        wide = bj.smooth(gaussian_model(**trend(1e15)), y)
    assert wide.safeguarded and wide.converged and found
    close(wide.filtered.mean[-1], exact_diffuse_limit(y), 1e-7)


def test_under_jit_and_vmap_each_member_gets_its_own_pass():
    y = noise(N).cumsum()
    run = jax.jit(jax.vmap(lambda v: bj.filter(gaussian_model(**trend(v)), y[:, None])))
    mixed, plain = run(jnp.array([1.0, 1e15])), run(jnp.array([1.0, 2.0]))
    assert mixed.safeguarded.tolist() == [False, True] and not plain.safeguarded.any()
    assert np.array_equal(mixed.filtered.mean[0], plain.filtered.mean[0])
    close(mixed.filtered.mean[1, -1], exact_diffuse_limit(y), 1e-7)


def test_a_run_that_is_dropped_passes_on_no_derivative():
    y = noise(N).cumsum()

    def likelihood(noise):
        return bj.log_likelihood(gaussian_model(**trend(1e17, noise)), y)

    value_and_slope = jax.jit(jax.value_and_grad(likelihood))
    above, below = (value_and_slope(1.0 + step)[0] for step in (1e-3, -1e-3))
    close(value_and_slope(1.0)[1], (above - below) / 2e-3, 1e-3)


def test_a_fit_says_which_pass_it_took():
    y = noise(N).cumsum() + noise(N, seed=1)

    def build(noise, variance):
        obs, trans = bj.Signal(bj.families.Normal(noise), [1.0, 0.0]), trend(1.0)
        return bj.Model(obs, bj.LinearGaussian(TREND, trans["Q"]), bj.Diffuse(variance=variance))

    fits = [
        bj.fit(functools.partial(build, variance=variance), y, {"noise": bj.Positive(1.0)})
        for variance in (1e6, 1e15)
    ]
    assert [bool(fit.safeguarded) for fit in fits] == [False, True]
    assert [bool(fit.smooth().safeguarded) for fit in fits][1]
    close(fits[1].params["noise"], fits[0].params["noise"], 1e-3)


@pytest.mark.parametrize(
    ("work", "most_lines"), [("readme", 3750), ("seasonal_by_paper", 9650), ("seasonal", 15_000)]
)
@pytest.mark.slow
def test_a_first_answer_compiles_little(work, most_lines):
    """The bounds are a fifth above what it takes with jax 0.10."""
    from jax._src import compiler

    sizes, compile = [], compiler.compile_or_get_cached

    def counting(backend, module, *arguments, **options):
        sizes.append(len(re.findall(r"^\s*%", str(module), re.MULTILINE)))
        return compile(backend, module, *arguments, **options)

    _program_for.cache_clear()
    jax.clear_caches()
    with (
        mock.patch.object(compiler, "compile_or_get_cached", counting),
        mock.patch.object(bj, "configure"),
    ):
        fit = getattr(first_session, work)()
    assert not fit.safeguarded
    assert 0 < len(sizes) <= 15 and sum(sizes) <= most_lines, sizes


def test_both_passes_climb_down_a_wall_to_the_same_one_of_two_modes():
    family, y = bj.families.GaussianDependence(), np.array([[0.289, -0.128]])
    model = bj.Model(family, bj.LinearGaussian(1.0, 0.0), bj.Gaussian(11.4, 717.0))
    a = np.linspace(0, 11, 110_001)
    nearest = a[np.argmax(family.log_density(y, a) - (a - 11.4) ** 2 / 1434)]
    for safeguarded in (False, True):
        close(smoothed_by(safeguarded, model, y, PAPER).result.filtered.mean, nearest, 1e-4)


def test_under_jit_one_derivative_serves_whichever_pass_ran():
    def likelihood(c, y):
        return bj.log_likelihood(ar1(obs=log_poisson, c=c), y, method=PAPER)

    def exact(c, y):
        a = optimize.brentq(lambda a: y - np.exp(a) - (a - c) / 0.91, -20, 20, xtol=1e-14)
        return log_poisson(y, a) - ((a - c) ** 2 / 0.91 + np.log1p(0.91 * np.exp(a))) / 2

    # From 40 the search has a long wall to climb down.
    shifts, y = np.array([0.0, 40.0]), np.array([2.0])
    filtered = jax.jit(jax.vmap(lambda c: bj.filter(ar1(obs=log_poisson, c=c), y, method=PAPER)))(
        shifts
    )
    assert filtered.safeguarded.tolist() == [False, True]
    slopes = jax.jit(jax.vmap(jax.grad(likelihood), (0, None)))(shifts, y)
    close(slopes, [(exact(c + 1e-4, 2.0) - exact(c - 1e-4, 2.0)) / 2e-4 for c in shifts], 1e-6)
