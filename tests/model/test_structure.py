"""What is read from a plain function's jaxpr, and what must not be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax._model.callback import Context, callback, example
from bellmanjax._model.linearity import Form, form_of
from tests.support import (
    KEY,
    PAPER,
    ar1,
    close,
    counts,
    hidden,
    log_poisson,
    noise,
    random_system,
    same_run,
    trees_close,
    with_gaps,
)

T, Q = np.array([[0.5, 0.3], [-0.2, 0.8]]), np.array([[0.2, 0.05], [0.05, 0.1]])
START, Y, normal = bj.Gaussian(0.2, 0.5), with_gaps(counts()), stats.norm.logpdf


def _with_precision(a, p):
    shock = a - T @ p
    return -shock @ np.linalg.inv(Q) @ shock / 2


def _by_solve(a, p):
    shock = a - T @ p
    return -shock @ jnp.linalg.solve(Q, shock) / 2


SCALARS = {
    "plain": (Form.LINEAR, lambda a, p: normal(a, 0.1 + 0.9 * p, 0.3)),
    "by hand": (Form.LINEAR, lambda a, p: -0.5 * ((a - 1 - 0.9 * (p - 1)) / 0.3) ** 2.0),
    "jitted": (Form.LINEAR, jax.jit(lambda a, p: -jnp.square(a - p))),
    "expanded": (Form.QUADRATIC, lambda a, p: -(a**2) + 1.6 * a * p - 0.64 * p**2),
    "cross term": (Form.QUADRATIC, lambda a, p: normal(a, 0.9 * p, 0.3) + 0.5 * a * p),
    "tilt": (Form.QUADRATIC, lambda a, p: normal(a, 0.9 * p, 0.3) + a),
    "penalty": (Form.QUADRATIC, lambda a, p: normal(a, 0.9 * p, 0.3) + normal(a, 0, 2)),
    "clipped mean": (Form.GAUSSIAN, lambda a, p: normal(a, jnp.clip(0.9 * p, -50, 50), 0.3)),
    "threshold": (Form.GAUSSIAN, lambda a, p: normal(a, jnp.where(p > 0, 0.9, 0.5) * p, 0.3)),
    "variance": (Form.GAUSSIAN, lambda a, p: normal(a, 0.9 * p, 0.3 + p**2 / 100)),
    "rounded": (Form.GAUSSIAN, lambda a, p: normal(a, p.astype(int), 0.3)),
    "frozen": (Form.GAUSSIAN, lambda a, p: normal(a, lax.stop_gradient(p), 0.3)),
    "own variance": (Form.ANY, lambda a, p: normal(a, 0.9 * p, 0.3 + a**2 / 100)),
    "truncated": (Form.ANY, lambda a, p: jnp.where(a > -50, normal(a, p), -jnp.inf)),
    "branch": (
        Form.ANY,
        lambda a, p: lax.cond(a > p, lambda: normal(a, p), lambda: normal(a, p, 2.0)),
    ),
    "power": (Form.ANY, lambda a, p: -(jnp.abs(a - p) ** 2.5)),
    "cubic": (Form.ANY, lambda a, p: normal(a, p) + 1e-9 * a**3),
}
VECTORS = {
    "diagonal": (Form.LINEAR, lambda a, p: normal(a, T @ p, np.array([0.3, 0.2])).sum()),
    "joint": (Form.LINEAR, lambda a, p: stats.multivariate_normal.logpdf(a, T @ p, Q)),
    "precision": (Form.LINEAR, _with_precision),
    "solve": (Form.LINEAR, _by_solve),
    "trend": (Form.LINEAR, lambda a, p: normal(a[0], p[0] + p[1], 0.3) + normal(a[1], p[1], 0.1)),
    "chained": (Form.LINEAR, lambda a, p: normal(a[0], p[0]) + normal(a[1], a[0] + 0.5 * p[1])),
    "three terms": (Form.QUADRATIC, lambda a, p: normal(a, p).sum() + normal(a[0], p[1])),
    "product": (Form.GAUSSIAN, lambda a, p: normal(a, p * p[::-1]).sum()),
    "sorted": (Form.ANY, lambda a, p: normal(jnp.sort(a), p).sum()),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", SCALARS | VECTORS)
def test_what_is_proved(name):
    (form, function), state = (SCALARS | VECTORS)[name], example((2,) * (name in VECTORS), float)
    log_trans = callback(function, "log_trans", "a", "a_prev")
    assert form_of(log_trans.traced(Context(None, None), {"a": state, "a_prev": state})) == form


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cross term", "variance"])
def test_look_alikes_keep_the_results_of_the_general_step(name):
    log_trans = SCALARS[name][1]
    general = bj.Model(log_poisson, lambda a, p: log_trans(hidden(a), p), START)
    same_run(
        bj.smooth(bj.Model(log_poisson, log_trans, START), Y, method=PAPER),
        bj.smooth(general, Y, method=PAPER),
    )


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_both_paths_agree_on_random_models(seed):
    system, y = random_system(seed, 3, 1), with_gaps(counts(12, seed), seed=seed)
    T, Q, c, Z = system["T"], system["Q"], system["c"] / 4, system["Z"][0] / 2

    def run(wrap):
        def log_trans(a, p):
            return stats.multivariate_normal.logpdf(wrap(a), c + T @ p, Q)

        model = bj.Model(
            lambda y, a: log_poisson(y, Z @ wrap(a)), log_trans, bj.Gaussian(np.zeros(3), 1.0)
        )
        return bj.smooth(model, y, method=PAPER)

    same_run(run(lambda a: a), run(hidden), 1e-6)


@pytest.mark.slow
def test_a_linear_log_trans_gets_all_that_a_linear_gaussian_has():
    def everything(trans):
        model = bj.Model(bj.Signal(bj.families.Poisson(), [1.0, 0.5]), trans)
        result = bj.smooth(model, Y, method=bj.Method(order=2))
        ahead = bj.forecast(model, result.state, 3, draws=10)
        futures = ahead.states, ahead.state_draws, ahead.y.mean, ahead.y.draws
        return result.smoothed, result.log_likelihood, futures, bj.simulate(model, KEY(0), 5)

    trees_close(everything(_with_precision), everything(bj.LinearGaussian(T, Q)))


@pytest.mark.parametrize(("name", "shape"), [("plain", ()), ("expanded", ()), ("diagonal", (2,))])
def test_a_stationary_start_finds_the_states_size(name, shape):
    model = bj.Model(lambda y, a: log_poisson(y, a.sum()), (SCALARS | VECTORS)[name][1])
    law = bj.filter(model, [np.nan] * 2).predicted
    assert law.mean.shape == (2, *shape)
    trees_close((law.mean[0], law.cov[0]), (law.mean[1], law.cov[1]))


@pytest.mark.slow
def test_what_has_no_stationary_law_or_second_order_says_so():
    with pytest.raises(ValueError, match="init is needed"):
        bj.Model(log_poisson, SCALARS["threshold"][1])
    with pytest.raises(ValueError, match="no stationary law"):
        bj.filter(bj.Model(log_poisson, lambda a, p: normal(a, p, 0.7)), [1])
    with pytest.raises(ValueError, match="stray term"):
        bj.filter(
            bj.Model(log_poisson, SCALARS["cross term"][1], START), [1], method=bj.Method(order=2)
        )


def test_a_gaussian_forecast_through_a_plain_transition_is_exact_and_has_draws():
    models = [ar1(form, bj.families.Normal(0.5)) for form in ("implied", "linear")]
    plain, exact = (bj.forecast(m, bj.filter(m, noise(9)).state, 3).y for m in models)
    trees_close(plain.interval(0.9), exact.interval(0.9))
    close(plain.draws.std(axis=0), exact.std, 0.03)


def test_a_conditionally_gaussian_transition_is_sampled():
    model = bj.Model(
        bj.families.Poisson(), lambda a, p: normal(a, jnp.sin(p), 0.3 + p**2 / 9), START
    )
    a = np.asarray(bj.simulate(model, KEY(0), 20_000).states)
    shocks = (a[1:] - np.sin(a[:-1])) / (0.3 + a[:-1] ** 2 / 9)
    close([shocks.mean(), shocks.std(), np.corrcoef(shocks**2, a[:-1] ** 2)[0, 1]], [0, 1, 0], 0.02)


Z = noise(2, 6) / 3
SEEN = {
    "one row": (1, lambda y, a: log_poisson(y, Z[0] @ a)),
    "written twice": (1, lambda y, a: y * a[0] - jnp.exp(a[0])),
    "two rows": (2, lambda y, a: normal(y, Z[0] @ a, jnp.exp(a[1] / 2))),
    "chosen by y": (1, lambda y, a: log_poisson(y, a[y.astype(int) % 6])),
    "all of it": (6, lambda y, a: log_poisson(y, Z[0] @ a) - 0.1 * jnp.sum(a**2)),
}


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("name", SEEN)
def test_a_log_obs_is_solved_in_the_dimension_that_it_sees(name, monkeypatch):
    (size, log_obs), sizes, find = SEEN[name], [], bj._step.at_mode.find_mode

    def recording(objective, prior, *rest):
        sizes.append(len(prior.mean))
        return find(objective, prior, *rest)

    monkeypatch.setattr(bj._step.at_mode, "find_mode", recording)
    trans = bj.LinearGaussian(np.linspace(0.3, 0.9, 6), 0.05)
    runs = [
        bj.filter(bj.Model(f, trans), Y, method=PAPER)
        for f in (log_obs, lambda y, a: log_obs(y, hidden(a)))
    ]
    assert sizes == [size, 6]
    same_run(*runs)
