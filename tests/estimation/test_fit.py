import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from jax.scipy import stats
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess3

import bellmanjax as bj
from bellmanjax.components import Structural, Trend
from tests.support import (
    PAPER,
    ar1,
    close,
    compilations,
    counts,
    kalman,
    log_poisson,
    nan,
    nile,
    noise,
)

Y = counts(400)
START = {"c": 0.0, "phi": bj.Bounded(0.9, -1, 1), "sigma": bj.Positive(0.2)}


def build(c, phi, sigma):
    return ar1(obs=log_poisson, c=c, phi=phi, sigma=sigma)


def vector(values):
    return np.array(list(values.values()))


def loss(point, y=Y):
    return -float(bj.log_likelihood(build(*map(float, point)), y))


@pytest.fixture(scope="module")
def fit():
    return bj.fit(build, Y, START)


def test_estimates_and_standard_errors_match_scipy(fit):
    options = {"xatol": 1e-8, "fatol": 1e-11}
    best = optimize.minimize(loss, [0, 0.9, 0.2], method="Nelder-Mead", options=options)
    assert fit.converged
    assert list(fit.params) == list(START)
    close(vector(fit.params), best.x, 1e-5)
    close(fit.log_likelihood, -best.fun)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(approx_hess3(best.x, loss, 1e-4)), rtol=1e-3)
    close(vector(fit.std_errors), np.sqrt(np.diag(fit.cov)))
    close([fit.aic, fit.bic], [2 * best.fun + 6, 2 * best.fun + 3 * np.log(400)])
    close(bj.log_likelihood(fit.model, Y), fit.log_likelihood)


def test_the_table(fit):
    lower, upper = fit.params["phi"] + 1.959964 * fit.std_errors["phi"] * np.array([-1, 1])
    row = next(line for line in str(fit).splitlines() if line.startswith("phi"))
    expected = [fit.params["phi"], fit.std_errors["phi"], lower, upper]
    close([float(cell) for cell in row.split()[1:]], expected, 1e-4)
    close(fit.to_frame().loc["phi"], expected, 1e-6)
    assert "<td>phi</td>" in fit._repr_html_()
    assert "Converged       yes" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    "poor",
    [
        {"sigma": bj.Positive(np.exp(10).item())},
        {"phi": bj.Bounded(-0.5, -1, 1)},
        {"sigma": bj.Positive(1e-6)},
    ],
)
def test_a_poor_start_recovers(fit, poor):
    close(bj.fit(build, Y, START | poor).log_likelihood, fit.log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_optimisers(fit, optimizer):
    other = bj.fit(build, Y, START, optimizer=optimizer)
    assert other.converged
    close(vector(other.params), vector(fit.params), 1e-3)


@pytest.mark.slow
def test_many_fits_at_once_each_with_its_own_verdict(fit):
    y = np.array([Y, np.r_[-1, Y[1:]], counts(400, 5), np.full(400, nan)])
    fits = bj.batch(lambda y: bj.fit(build, y, START))(y)
    assert fits.converged.tolist() == [True, False, True, False]
    close(vector(fits.params)[:, 0], vector(fit.params), 1e-5)
    close(fits.log_likelihood[2], bj.fit(build, y[2], START).log_likelihood)
    close(jax.vmap(bj.log_likelihood)(fits.model, y)[::2], fits.log_likelihood[::2])
    with compilations() as found:
        bj.batch(lambda y: bj.fit(build, y, START))(y[::-1])
    assert not found


@pytest.mark.slow
def test_a_panel_of_unequal_lengths():
    members = [Y[:150], Y[150:220], Y[220:]]
    fit = bj.fit(build, members, START, panel=True)

    def total(point):
        return sum(loss(point, y) for y in members)

    assert fit.observations == 400
    close(-fit.log_likelihood, total(vector(fit.params)))
    close(
        optimize.minimize(total, vector(fit.params), method="Nelder-Mead").fun, -fit.log_likelihood
    )


def test_fixed_parameters_are_returned_and_not_counted():
    some = bj.fit(build, Y, START | {"phi": bj.Fixed(0.7)})
    assert some.params["phi"] == 0.7 and some.std_errors["phi"] == 0
    close(some.aic, 4 - 2 * some.log_likelihood)
    assert "fixed" in str(some)
    values = {"c": 0.1, "phi": 0.7, "sigma": 0.3}
    fixed = {name: bj.Fixed(value) for name, value in values.items()}
    every = bj.fit(build, Y, fixed, method=bj.Method(order="moments"))
    assert every.params == values and every.converged
    close([every.aic, every.bic], 2 * loss(values.values()))
    assert "fixed" in str(every)


def test_a_fit_on_unconverged_steps_is_no_success():
    with pytest.warns(bj.ConvergenceWarning, match="did not converge"):
        fit = bj.fit(
            build, [0, 500, 0], START | {"phi": bj.Fixed(0.9)}, method=bj.Method(max_steps=1)
        )
    assert not fit.converged


def test_running_out_of_evaluations_is_no_success():
    with pytest.warns(bj.ConvergenceWarning, match="max_evaluations"):
        assert not bj.fit(build, Y, START, max_evaluations=1).converged


def test_unidentified_parameters_are_named():
    def doubled(first, second, sigma):
        return build(first + second, 0.9, sigma)

    with pytest.warns(bj.ConvergenceWarning, match="Not identified: first, second"):
        fit = bj.fit(doubled, Y, {"first": 0.0, "second": 0.1, "sigma": bj.Positive(0.2)})
    assert np.isnan(vector(fit.std_errors)).tolist() == [True, True, False]


def test_estimates_at_a_boundary_have_no_standard_error():
    y = noise(34, seed=3)
    fit = bj.fit(Structural(Trend()), y)
    assert fit.converged
    assert max(fit.params["sigma_level"], fit.params["sigma_slope"]) < 1e-3
    assert "At the boundary of its range: sigma_level, sigma_slope" in str(fit)
    residual_std = np.sqrt(sm.OLS(y, sm.add_constant(np.arange(34))).fit().scale)
    close([fit.params["sigma"], fit.std_errors["sigma"]], [residual_std, residual_std / 8], 1e-4)


def local_level(noise_variance, level_variance, width):
    trans = bj.LinearGaussian(1.0, level_variance)
    return bj.Model(bj.families.Normal(noise_variance), trans, bj.Diffuse(0.0, width))


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
def test_the_nile_in_any_units(unit):
    start = dict.fromkeys(["noise_variance", "level_variance"], bj.Positive(5000 * unit**2))
    fit = bj.fit(local_level, unit * nile(), start | {"width": bj.Fixed(1e13 * unit**2)})
    np.testing.assert_allclose(vector(fit.params)[:2] / unit**2, [15099, 1469.1], rtol=1e-4)
    assert abs(fit.log_likelihood + 99 * np.log(unit) + 632.5456) < 1e-4


def test_sandwich_standard_errors():
    y = np.cumsum(noise(200)) + np.random.default_rng(1).standard_t(4, 200)
    start = dict.fromkeys(["noise_variance", "level_variance"], bj.Positive(1.0))
    fit = bj.fit(local_level, y, start | {"width": bj.Fixed(1e4)}, covariance="sandwich")

    def terms(p):
        return kalman(y, 1, p[1], 1, p[0], 0, 1e4).llf_obs[1:]

    point = vector(fit.params)[:2]
    bread = np.linalg.inv(approx_hess3(point, lambda p: terms(p).sum(), 1e-3))
    scores = sm.tools.numdiff.approx_fprime(point, terms, 1e-5, centered=True)
    np.testing.assert_allclose(fit.cov, bread @ scores.T @ scores @ bread, rtol=1e-3)


def test_arrays_and_every_constraint_against_a_regression():
    x = noise(300, 4)
    y = x @ [0.3, -0.4, 2.0, -3.0] + noise(300, seed=1)

    def regression(ball, open_ended):
        beta = jnp.concatenate([ball, open_ended])
        return ar1(obs=lambda y, a, x: stats.norm.logpdf(y, x @ beta))

    limits = bj.Bounded([1.0, -1.0], [0, -np.inf], [np.inf, 0])
    fit = bj.fit(regression, y, {"ball": bj.UnitBall([0.0, 0.0]), "open_ended": limits}, inputs=x)
    close(vector(fit.params).ravel(), np.linalg.lstsq(x, y)[0], 1e-5)
    close(fit.cov, np.linalg.inv(x.T @ x), 1e-6)
    assert "open_ended[1]" in str(fit)


def test_float32_converges_or_points_to_configure(fit, float32):
    single = bj.fit(build, Y, START)
    assert single.converged and single.log_likelihood.dtype == np.float32
    assert np.all(
        np.abs(vector(single.params) - vector(fit.params)) < 0.1 * vector(single.std_errors)
    )
    with pytest.warns(bj.ConvergenceWarning, match=r"float32.*bj.configure\(\)"):
        assert not bj.fit(
            build, np.round(3e6 * (Y + 1)), START | {"c": 1.5}, method=PAPER
        ).converged


@pytest.mark.slow
def test_progress_shows_in_a_plain_call_only(capsys):
    start = {"c": 0.0, "phi": bj.Fixed(0.9), "sigma": bj.Fixed(0.3)}
    bj.fit(build, Y, start, progress=True)
    assert "Fitting" in capsys.readouterr().err
    traced = jax.make_jaxpr(lambda: bj.fit(build, Y, start, progress=True).aic)()
    assert "callback" not in str(traced) and not capsys.readouterr().err


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"c": 0, "phi": 0.9, "sigam": 0.2}, "'sigam'.*Did you mean 'sigma'"),
        ({"c": 0, "phi": 0.9}, "needs a value for 'sigma'"),
        (START | {"phi": bj.Bounded(1.2, -1, 1)}, r"start\['phi'\] is 1.2.*between"),
        (START | {"sigma": bj.Positive(0)}, r"start\['sigma'\] is 0.0.*above 0"),
        (START | {"c": nan}, r"start\['c'\] is nan"),
        (START | {"c": "zero"}, r"start\['c'\] is 'zero'"),
        (None, "start must be a dict"),
    ],
)
def test_bad_starts_are_named(start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bj.fit(build, Y, start)


@pytest.mark.slow
def test_bad_data_and_a_model_in_place_of_its_builder():
    with pytest.raises(ValueError, match=r"starting values.*y\[399\]"):
        bj.fit(build, np.r_[Y[:-1], -1], START)
    with pytest.raises(ValueError, match="nothing to fit"):
        bj.fit(build, np.full(400, nan), START)
    with pytest.raises(TypeError, match="function that builds"):
        bj.fit(ar1(), Y, START)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_fit_refuses_to_be_differentiated(derivative):
    with pytest.raises(TypeError, match="cannot be differentiated"):
        derivative(lambda c: bj.fit(build, Y, START | {"c": c}).log_likelihood)(0.0)
