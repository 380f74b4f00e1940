"""The way a density or a transition is written changes no result."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax._tracing.dependence import dependence
from bellmanjax.components import ARIMA, Level, Seasonal, Structural, Trend
from bellmanjax.families import Normal, Poisson
from tests.support import PAPER, close, kalman, log_poisson, nan, noise, trees_close

FLAT = bj.Diffuse(variance=np.inf)
normal = stats.norm.logpdf
ORDERS = list(itertools.permutations(range(3)))


@functools.cache
def rewritten(order, is_flat):
    """A model of three counts by its family, and as statements on permuted states and columns."""

    def run(T, Q, y, states, columns):
        init, method = FLAT if is_flat else bj.Gaussian(0.0, 1.0), bj.Method(order=order)
        places = jnp.argsort(states)[columns]

        def statements(y, a):
            terms = {j: log_poisson(y[j], a[places[j]]) for j in (2, 0, 1)}
            return jnp.stack([terms[j] for j in range(3)])

        moved = bj.LinearGaussian(T[states][:, states], Q[states])
        usual = bj.filter(bj.Model(Poisson(), bj.LinearGaussian(T, Q), init), y, method=method)
        other = bj.filter(bj.Model(statements, moved, init), y[:, columns], method=method)
        last = usual.filtered.mean[-1][states], other.filtered.mean[-1]
        return last, (usual.log_likelihood, other.log_likelihood), usual.converged & other.converged

    return jax.jit(run)


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(
    ("order", "is_flat", "tol"),
    [
        (1, True, 1e-5),
        pytest.param(2, True, 1e-5, marks=pytest.mark.slow),
        pytest.param(1, False, 1e-5, marks=pytest.mark.slow),
        pytest.param("moments", False, 1e-2, marks=pytest.mark.slow),
        pytest.param("moments", True, 1e-2, marks=pytest.mark.slow),
    ],
)
def test_permuting_states_columns_or_statements(order, is_flat, tol):
    @given(st.integers(0, 10**6), st.sampled_from(ORDERS), st.sampled_from(ORDERS))
    def check(seed, states, columns):
        rng = np.random.default_rng(seed)
        T, Q = np.diag(rng.uniform(0.9, 1, 3)), rng.uniform(0.01, 0.1, 3)
        y = np.where(rng.random((8, 3)) < 0.3, nan, 5.0 + rng.poisson(10, (8, 3)))
        y[-2] = 12
        *pairs, converged = rewritten(order, is_flat)(T, Q, y, np.array(states), np.array(columns))
        assert converged
        for pair in pairs:
            close(*pair, tol)

    check()


SUMS = {
    "terms": lambda terms: terms,
    "in another order": lambda terms: jnp.stack([terms[2], terms[0], terms[1]]),
    "jnp.sum": jnp.sum,
    "statements": lambda terms: sum(terms[j] for j in (1, 2, 0)),
}
PARTLY_FLAT = bj.Diffuse(2.0, np.array([np.inf, 1.0]))


@functools.cache
def joined(way, order, init):
    """Three counts of two states by their family, and by terms that are joined in this way."""

    def run(Q, Z, y):
        trans, method = bj.LinearGaussian(np.eye(2), Q), bj.Method(order=order)
        found = [
            bj.filter(bj.Model(bj.Signal(obs, Z), trans, STARTS[init]), y, method=method)
            for obs in (Poisson(), lambda y, a: SUMS[way](log_poisson(y, a)))
        ]
        return [(x.log_likelihood_terms, x.filtered.mean[-1], x.status) for x in found]

    return jax.jit(run)


STARTS = {"flat": FLAT, "partly flat": PARTLY_FLAT, "proper": bj.Gaussian(2.0, 1.0)}


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(
    ("way", "order", "init"),
    [
        ("jnp.sum", 1, "partly flat"),
        ("in another order", 1, "proper"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("statements", 1, "flat"),
                ("in another order", 1, "partly flat"),
                ("jnp.sum", 2, "flat"),
                ("jnp.sum", "moments", "partly flat"),
            ]
        ),
    ],
)
def test_summing_or_reordering_the_terms(way, order, init):
    @given(st.integers(0, 10**6))
    def check(seed):
        rng = np.random.default_rng(seed)
        Z = np.array([[1.0, 0.0], [0.0, 1.0], rng.uniform(0.3, 0.7, 2)])[rng.permutation(3)]
        y = 5.0 + rng.poisson(5, (6, 3))
        y[rng.random(y.shape if way == "in another order" else 6) < 0.2] = nan
        y[-2] = 9
        usual, other = joined(way, order, init)(rng.uniform(0.01, 0.1, 2), Z, y)
        assert not usual[2].any()
        trees_close(other, usual, 1e-2 if order == "moments" else 1e-5)

    check()


def test_a_term_that_needs_a_missing_element_is_refused():
    def chained(y, a):
        return jnp.stack([normal(y[0], a), normal(y[1], a + y[0] / 2)])

    model = bj.Model(chained, bj.LinearGaussian(1.0, 0.0), bj.Gaussian(0.0, 1.0))
    close(bj.log_likelihood(model, [[1.0, nan]]), normal(1.0, 0, 2**0.5))
    with pytest.raises(ValueError, match="other terms of log_obs depend on it"):
        bj.log_likelihood(model, [[nan, 1.0]])


def test_an_exposure_belongs_to_the_element_of_y_that_sees_it():
    def sample(key, a):
        return jax.random.poisson(key, jnp.exp(a[::-1]))

    def model(obs):
        signal = bj.Signal(obs, d=lambda exposure: jnp.log(exposure))
        return bj.Model(signal, bj.LinearGaussian(0.9, 0.1), bj.Gaussian(np.zeros(2), 1.0))

    crossed = model(bj.Observation(lambda y, a: log_poisson(y, a[::-1]), sample=sample))
    exposure, y = np.array([[0.0, 50.0], [50.0, 0.0]]), np.array([[0.0, 0.0], [40.0, 0.0]])
    close(
        bj.log_likelihood(crossed, y[:, ::-1], inputs=exposure, method=PAPER),
        bj.log_likelihood(model(Poisson()), y, inputs=exposure, method=PAPER),
    )
    drawn = bj.simulate(crossed, jax.random.key(0), 2, inputs=exposure).y
    assert np.array_equal(drawn > 0, exposure[:, ::-1] > 0)


@pytest.mark.slow
@pytest.mark.parametrize("Z", [[[0.0, 1.0], [1.0, 0.0]], [[1.0, 1.0], [0.0, 1.0]]])
def test_each_element_of_y_pins_down_what_it_sees(Z):
    y, Z = np.array([[nan, 20], [nan, 20.8], [12, 19.6], [12.4, 20.4]]), np.array(Z)
    log_obs = lambda y, a: normal(y, Z @ a if Z[0, 0] else a[::-1], 5)  # noqa: E731
    found, exact = (
        bj.filter(bj.Model(obs, bj.LinearGaussian(np.eye(2), 0.01), FLAT), y)
        for obs in (log_obs, bj.Signal(Normal(25.0), Z))
    )
    close(found.log_likelihood_terms, exact.log_likelihood_terms, 1e-6)
    close(found.filtered.mean[-1], exact.filtered.mean[-1], 1e-6)


def test_terms_that_each_see_every_element_equal_their_sum():
    def terms(y, a):
        return y * jnp.sum(a) - jnp.sum(jnp.exp(a))

    model = bj.Model(terms, bj.LinearGaussian(0.9, 0.1), bj.Gaussian(np.zeros(2), 1.0))
    found = bj.filter(model, [[1.0, 3.0]], method=bj.Method(order="moments")).filtered.mean[0]
    a = np.linspace(-6, 6, 2001)
    weights = np.exp(4 * a - 2 * np.exp(a) - a**2 / (2 * 0.91))
    close(found, np.full(2, a @ weights / weights.sum()), 1e-4)


def test_dependence_is_followed_through_flat_stretches_and_constants():
    def terms(a):
        mixed = np.array([[0.0, 2.0, 0.0], [1.0, 0.0, -1.0]]) @ a
        return jnp.concatenate([jnp.where(mixed > 9, 1.0, 0.0), a[2:] - a[2:], jnp.sort(a)[:1]])

    expected = [[0, 1, 0], [1, 0, 1], [0, 0, 1], [1, 1, 1]]
    assert np.array_equal(jax.jit(lambda a: dependence(terms, a))(np.zeros(3)), expected)


DIAGONALS = [
    lambda x: jnp.diag(jnp.exp(-x * jnp.linspace(0.1, 1, 20))),
    lambda x: np.eye(20) * jnp.exp(-x * jnp.linspace(0.1, 1, 20)),
    lambda x: (root := jnp.eye(20) / jnp.exp(x * jnp.linspace(0.05, 0.5, 20))) @ root.T,
]


def test_a_diagonal_is_found_however_it_is_built_and_only_then():
    x, y, Z = noise(6) ** 2, noise(6, seed=1), noise(20, seed=2)

    def run(T):
        model = bj.Model(
            bj.Signal(Normal(1.0), Z), bj.LinearGaussian(T, 0.1), bj.Gaussian(0.0, 1.0)
        )
        traced = bj._step.problem.trace_for(model, bj._data.series.Series(y, x))
        return traced.trans.T.shape, lambda: bj.log_likelihood(model, y, inputs=x)

    assert [run(T)[0] for T in DIAGONALS] == [(20,)] * 3
    assert run(lambda x: jnp.diag(x * jnp.ones(19), 1))[0] == (20, 20)
    assert run(lambda x: jnp.exp(DIAGONALS[0](x)))[0] == (20, 20)
    T = [DIAGONALS[0](value) for value in x]
    exact = kalman(y, T, 0.1 * np.eye(20), Z[None], [[1.0]], np.zeros(20), np.eye(20))
    close(run(DIAGONALS[2])[1](), exact.llf)


def test_an_angle_is_integrated_over_one_turn():
    def log_trans(a, a_prev):
        return stats.vonmises.logpdf(a - a_prev, 16)

    model = bj.Model(Normal(0.04), log_trans, bj.Gaussian(0.0, 0.09))
    found = bj.filter(model, [0.1, 0.2], method=bj.Method(order="moments"))
    a = np.linspace(-np.pi, np.pi, 801)
    law, kernel = np.exp(-(a**2) / 0.18), np.exp(16 * np.cos(a[:, None] - a))
    for y, mean in zip([0.1, 0.2], found.filtered.mean, strict=True):
        law = kernel @ law * np.exp(-((y - a) ** 2) / 0.08)
        close(mean, a @ law / law.sum(), 2e-4)


def test_a_signal_is_pinned_down_though_its_parts_are_not():
    build = Structural(ARIMA(0, 1, 0) + Trend(False, False), Normal(0.0))
    params = dict.fromkeys(build.parameters, 1.0)
    result = bj.smooth(build(**params), [1, 2.5, 3, nan, 5, 6.5])
    # A Brownian bridge over two steps.
    close(build.decompose(result.smoothed, params)["signal"].cov, [0, 0, 0, 0.5, 0, 0])
    assert np.isinf(result.smoothed.std).any()


def test_so_is_a_filtered_signal_at_its_first_observation():
    build = Structural(Level() + Seasonal(4))
    params = dict.fromkeys(build.parameters, 0.5)
    filtered = bj.filter(build(**params), [1, 2.5, nan, 4, 5, 6.5]).filtered
    close(build.decompose(filtered, params)["signal"].cov[:3], [0.25, 0.25, np.inf])


def test_padding_keeps_the_past_of_a_resumed_state():
    trans = bj.LinearGaussian(lambda past: jnp.eye(2) + past[0] * jnp.eye(2, k=1), 0.1)
    model, y = bj.Model(bj.Signal(Normal(1.0), [1.0, 0.0]), trans, FLAT, lags=1), 1 + noise(6) ** 2
    whole, first = bj.filter(model, y), bj.filter(model, y[:1])
    rest = bj.filter(model, y[1:], state=first.state)
    trees_close(rest.state.filtered, whole.state.filtered)
    close(rest.log_likelihood_terms, whole.log_likelihood_terms[1:])
