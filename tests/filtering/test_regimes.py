"""Regimes, against statsmodels, a grid, and all the paths of a short series."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from scipy import special
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import bellmanjax as bj
from bellmanjax.components import Level, Structural
from benchmarks.grid import grid_smoother
from benchmarks.studies import hamilton
from tests.support import close, counts, differences, kalman, log_poisson, noise, read_data

CHANCES, KEY = np.array([[0.9, 0.1], [0.3, 0.7]]), jax.random.key(0)
Y = pd.Series(
    noise(80) + 2.5 * (np.arange(80) % 20 > 13), pd.period_range("2000Q1", periods=80, freq="Q")
)
PARAMS = {"stay": np.array([0.9, 0.7]), "means": np.array([0.0, 2.5]), "sigma": 1.1}
MODEL = hamilton.growth(**PARAMS)


def theirs(y):
    return MarkovRegression(np.asarray(y), 2).smooth([0.9, 0.3, 0.0, 2.5, 1.21])


def test_without_a_state_it_is_exact():
    found, expected = bj.smooth(MODEL, Y), theirs(Y)
    close(found.log_likelihood, expected.llf)
    for name in ("predicted", "filtered", "smoothed"):
        chances = getattr(expected, f"{name}_marginal_probabilities")
        close(getattr(found.regimes, name), chances)
        close(getattr(found, name).mean, chances @ PARAMS["means"])
    assert found.regimes.to_frame().index.equals(Y.index)
    assert len(bj.plot.regimes(found).collections) == 2
    step = bj.update(MODEL, bj.filter(MODEL, Y[:-1]).state, Y.iloc[-1])
    close(step.regimes.filtered, found.regimes.filtered[-1])
    chances = expected.predicted_marginal_probabilities
    cdf = (chances * special.ndtr((Y.to_numpy()[:, None] - PARAMS["means"]) / 1.1)).sum(axis=1)
    close(bj.residuals(MODEL, Y).values, special.ndtri(cdf), 1e-5)


def test_a_regime_that_cannot_be_entered_again_comes_back_from_any_odds():
    y = np.repeat([0.0, 10, 0], [5, 30, 45])
    chain = bj.MarkovChain([[0.99, 0.01], [0, 1]], initial=[1, 0], values=[0.0, 10])
    found = bj.smooth(bj.Switching(lambda mean: lambda y: stats.norm.logpdf(y, mean), chain), y)
    # Any path that leaves the first regime before the last steps is far less likely.
    close(found.log_likelihood, 80 * np.log(0.99) + stats.norm.logpdf(y).sum())
    close(found.regimes.smoothed[:, 0], np.ones(80))


def test_regimes_that_cannot_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr("bellmanjax._backend.memory.available_bytes", lambda: 2**20)
    with pytest.raises(ValueError, match="laws of 2 regimes over"):
        bj.smooth(MODEL, np.zeros(10_000))


def test_a_table_of_chances_is_matched_by_name():
    table = pd.DataFrame(CHANCES, ["calm", "storm"], ["calm", "storm"])
    close(bj.MarkovChain(table[["storm", "calm"]]).chances, CHANCES)


@pytest.mark.slow
def test_a_whole_matrix_of_chances_is_estimated_as_by_statsmodels():
    def build(chances, means, sigma):
        chain = bj.MarkovChain(chances, values=means)
        return bj.Switching(lambda mean: lambda y: stats.norm.logpdf(y, mean, sigma), chain)

    start = {"chances": bj.Simplex(CHANCES), "means": [0.0, 2.0], "sigma": bj.Positive(1.0)}
    fit = bj.fit(build, Y, start)
    expected = MarkovRegression(Y.to_numpy(), 2).fit([0.9, 0.3, 0.0, 2.5, 1.21])
    close(fit.params["chances"][:, 0], expected.params[:2], 1e-3)
    close(fit.std_errors["chances"][:, 1], expected.bse[:2], 1e-3)


def test_it_runs_under_jit_vmap_and_grad():
    def value(sigma, y):
        return bj.log_likelihood(hamilton.growth(**PARAMS | {"sigma": sigma}), y)

    both = np.stack([Y, Y[::-1]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(1.1, both)
    close(values, [theirs(y).llf for y in both])
    reference = MarkovRegression(both[1], 2).loglike
    close(
        slopes[1],
        differences(lambda s: reference(np.r_[0.9, 0.3, 0, 2.5, s**2]), np.array([1.1]))[0],
        1e-6,
    )


def test_forecasts_and_simulations_follow_the_chain():
    last = theirs(Y).filtered_marginal_probabilities[-1]
    chances = np.array([last @ np.linalg.matrix_power(CHANCES, k) for k in (1, 2, 3)])
    ahead = bj.forecast(MODEL, bj.filter(MODEL, Y).state, 3)
    close(ahead.regimes.predicted, chances)
    close(ahead.y.mean, chances @ PARAMS["means"], 1e-5)
    close(ahead.y.std**2, 1.21 + 2.5**2 * chances.prod(axis=1), 0.05)
    drawn = bj.simulate(MODEL, KEY, 4000)
    close(np.mean(drawn.regimes[1:][drawn.regimes[:-1] == 1]), 0.7, 0.03)
    close(np.std(drawn.y - 2.5 * drawn.regimes), 1.1, 0.03)


def test_hamiltons_fit_and_its_files(tmp_path):
    read_data("hamilton_gnp.csv")
    y = hamilton.data()
    fit = bj.fit(hamilton.growth, y, hamilton.START)
    expected = MarkovRegression(y.to_numpy(), 2).fit()
    close(fit.log_likelihood, expected.llf, 1e-7)
    close(np.sort(fit.params["means"]), np.sort(expected.params[2:4]), 1e-3)
    assert "exact (Hamilton filter)" in str(fit)
    bj.save(tmp_path / "fit", fit)
    close(
        bj.load(tmp_path / "fit", hamilton.growth).smooth().regimes.smoothed,
        fit.smooth().regimes.smoothed,
    )
    with pytest.raises(ValueError, match="does not match"):
        bj.load(tmp_path / "fit", lambda stay, **rest: hamilton.growth(stay[::-1], **rest))
    bj.save(tmp_path / "state", state := fit.filter().state)
    close(
        *(
            bj.update(fit.model, x, 0.5).regimes.filtered
            for x in (state, bj.load(tmp_path / "state"))
        )
    )


def test_chances_may_follow_the_inputs_and_a_regime_may_rule_y_out():
    def chances(x):
        return jnp.array([[x, 1 - x], [0.5, 0.5]])

    obs = [lambda y: jnp.where(y == 0, 0.0, -jnp.inf), lambda y: stats.poisson.logpmf(y, 2.0)]
    model = bj.Switching(lambda k: obs[k], bj.MarkovChain(chances), support="counts")
    found = bj.filter(model, [3, 0], inputs=[0.5, 0.8])
    close(found.log_likelihood, np.log(0.5 * np.exp(-2) * 8 / 6) + np.log(0.5 + 0.5 * np.exp(-2)))
    assert found.converged and found.regimes.filtered[0, 0] == 0


def test_a_grid_of_regimes_is_the_exact_filter():
    def log_trans(a, a_prev):
        return stats.t.logpdf(a, 5, 0.8 * a_prev, 0.3)

    grid, y = np.linspace(-8, 8, 161), counts(30)
    chain = bj.MarkovChain.on_grid(grid, log_trans, bj.Gaussian(0.0, 0.5))
    found = bj.smooth(bj.Switching(lambda _: bj.families.Poisson(), chain), y)
    exact = grid_smoother(log_poisson, log_trans, (0.0, 0.5), jnp.asarray(grid), y)
    close([found.filtered.mean, found.smoothed.mean], [exact.mean, exact.smoothed], 1e-4)
    close(found.log_likelihood, exact.log_likelihood, 1e-4)


SHOCKS, JUMPS = np.array([0.01, 4.0]), np.array([0.1, -0.2, 0.2, 3.1, 2.8, 3.2, 2.9])


def jumping(shock):
    return bj.Model(bj.families.Normal(0.1), bj.LinearGaussian(1.0, shock), bj.Gaussian(0.0, 1.0))


def over_all_paths():
    paths = np.array(list(itertools.product([0, 1], repeat=len(JUMPS))))
    logs, means = [], []
    for path in paths:
        sums = 1 + np.cumsum(SHOCKS[path])
        cov = np.minimum.outer(sums, sums)
        total = cov + 0.1 * np.eye(len(path))
        prior = np.log([0.75, 0.25][path[0]]) + np.log(CHANCES[path[:-1], path[1:]]).sum()
        logs.append(
            prior
            - (JUMPS @ np.linalg.solve(total, JUMPS) + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
        )
        means.append(cov @ np.linalg.solve(total, JUMPS))
    shares = special.softmax(logs)
    return special.logsumexp(logs), shares @ paths, shares @ means


@pytest.mark.slow
def test_with_a_state_it_is_near_the_sum_over_all_paths():
    model = bj.Switching(jumping, bj.MarkovChain(CHANCES, values=SHOCKS))
    total, chances, means = over_all_paths()
    found = bj.smooth(model, JUMPS)
    assert abs(found.log_likelihood - total) < 0.1
    close([found.regimes.smoothed[:, 1], found.smoothed.mean], [chances, means], 0.04)
    exact = bj.particle_smoother(model, JUMPS, KEY)
    assert exact.converged and abs(exact.log_likelihood - total) < 4 * exact.std_error
    close([exact.regimes.smoothed[:, 1], exact.smoothed.mean], [chances, means], 0.05)


def test_regimes_that_are_alike_keep_an_exact_diffuse_start():
    level = Structural(Level())(sigma_level=0.5, sigma=1.0)
    found = bj.smooth(bj.Switching(lambda _: level, bj.MarkovChain(CHANCES)), JUMPS)
    expected = kalman(JUMPS, 1.0, 0.25, 1.0, 1.0, 0.0, 1e8)
    close(found.smoothed.mean[:, 0], expected.smoothed_state[0], 1e-6)
    close(found.log_likelihood, expected.llf_obs[1:].sum(), 1e-6)


@pytest.mark.exhaustive
def test_counts_and_heavy_tails_agree_with_a_grid():
    laws = [
        lambda a, a_prev: stats.norm.logpdf(a, 0.9 * a_prev, 0.2),
        lambda a, a_prev: stats.t.logpdf(a, 5, 1 + 0.5 * a_prev, 0.3),
    ]

    def regime(k):
        return bj.Model(bj.families.Poisson(), laws[k], bj.Gaussian(0.0, 0.5))

    model = bj.Switching(regime, bj.MarkovChain(CHANCES))
    y, grid = np.asarray(bj.simulate(model, KEY, 40).y), np.linspace(-6, 8, 281)
    moves = [special.softmax(np.asarray(law(grid[None], grid[:, None])), axis=1) for law in laws]
    mass, total, means, chances = np.outer([0.75, 0.25], special.softmax(-(grid**2))), 0, [], []
    for count in y:
        mass = np.einsum("ki,kij->kj", CHANCES.T @ mass, moves) * np.exp(log_poisson(count, grid))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        means.append(mass.sum(axis=0) @ grid)
        chances.append(mass.sum(axis=1))
    for found in (bj.filter(model, y), bj.particle_filter(model, y, KEY)):
        assert found.converged and abs(found.log_likelihood - total) < 0.3
        close(found.filtered.mean, means, 0.05)
        close(found.regimes.filtered, chances, 0.06)


@pytest.mark.slow
def test_the_regression_with_volatility():
    read_data("us_macro.csv")
    fit = hamilton.regression_with_volatility()
    assert fit.converged and abs(fit.log_likelihood + 140.0) < 0.5


@pytest.mark.slow
def test_a_fit_with_a_state_is_held_against_particles():
    def build(shock):
        return bj.Switching(jumping, bj.MarkovChain(CHANCES, values=jnp.array([0.01, shock])))

    y = bj.simulate(build(4.0), KEY, 60).y
    fit = bj.fit(build, y, {"shock": bj.Positive(1.0)})
    found = fit.check()
    assert found.distance < 0.5 and abs(found.log_likelihood - fit.log_likelihood) < 1


def test_what_cannot_be_a_chain_is_refused():
    with pytest.raises(ValueError, match=r"must add up to one.*\[1.1 1. \]"):
        bj.MarkovChain([[0.9, 0.2], [0.5, 0.5]])
    with pytest.raises(ValueError, match="one entry for each of the 2 regimes"):
        bj.MarkovChain(CHANCES, values=[1, 2, 3])
    leaking = bj.Switching(lambda _: bj.families.Normal(1.0), bj.MarkovChain(lambda x: x * CHANCES))
    with pytest.raises(ValueError, match=r"must add up to one.*time index 1"):
        bj.filter(leaking, [0.0, 1], inputs=[1, 0.9])

    def uneven(k):
        return bj.Model(lambda y, a: -jnp.sum((y - a) ** 2), bj.LinearGaussian(0.5, np.ones(k + 1)))

    with pytest.raises(ValueError, match=r"shape of the state.*\(1,\) in regime 0 and \(2,\)"):
        bj.filter(bj.Switching(uneven, bj.MarkovChain(CHANCES)), [1.0])
    with pytest.raises(ValueError, match="In regime 1: Q is not a valid"):
        bj.filter(bj.Switching(jumping, bj.MarkovChain(CHANCES, values=[1.0, -1])), JUMPS)
    with pytest.raises(TypeError, match="no joint mode"):
        bj.joint_mode(MODEL, Y)
