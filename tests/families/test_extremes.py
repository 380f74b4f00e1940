import jax
import numpy as np
import pytest
import scipy.stats

import bellmanjax as bj
from bellmanjax.families import GEV, GeneralizedPareto
from benchmarks.grid import grid_filter
from tests.support import close

SHAPES = np.array([-1.0, -0.4, -1e-3, -1e-9, 0.0, 1e-12, 3e-3, 0.3, 0.7, 1.5])[:, None]
LAWS = {
    "GEV": (GEV(2.0, SHAPES), scipy.stats.genextreme(-SHAPES, 0.5, 2.0)),
    "Pareto": (GeneralizedPareto(SHAPES), scipy.stats.genpareto(SHAPES, 0, np.exp(0.5))),
}


@pytest.mark.parametrize("name", LAWS)
def test_they_equal_scipys_also_at_zero_and_at_the_edge(name):
    ours, theirs = LAWS[name]
    edges = np.nan_to_num(np.hstack(theirs.support()), posinf=3, neginf=3).clip(-30, 30)
    y = np.hstack([edges - 1e-6, edges + 1e-6, 0 * SHAPES + [-7, -1, 0, 0.3, 2, 40]])
    close(ours.log_density(y, 0.5), theirs.logpdf(y), 1e-7)
    close(ours.cdf(y, 0.5), theirs.cdf(y))
    # SciPy's own moments lose their digits near a shape of zero, and are NaN where infinite.
    rounded = theirs.dist(np.round(theirs.args[0], 6), *theirs.args[1:])
    for found, expected in [(ours.mean(0.5), rounded.mean()), (ours._variance(0.5), rounded.var())]:
        close(found, np.nan_to_num(expected, nan=np.inf, posinf=np.inf), 1e-5)
    draws = ours.sample(jax.random.key(0), np.full((1, 4000), 0.5))
    assert scipy.stats.kstest(theirs.cdf(draws).ravel(), "uniform").pvalue > 0.01


@pytest.mark.parametrize("xi", [-0.2, 0.0, 0.3])
def test_their_information_is_the_variance_of_their_score(xi):
    for family, law in [
        (GEV(2.0, xi), scipy.stats.genextreme(-xi, 0, 2)),
        (GeneralizedPareto(xi), scipy.stats.genpareto(xi)),
    ]:
        y = law.ppf((np.arange(20_000) + 0.5) / 20_000)
        scores = jax.vmap(jax.grad(family.log_density, 1), (0, None))(y, 0.0)
        close(np.mean(scores**2), family.information(0.0), 0.02)


def test_a_diffuse_start_finds_a_bounded_support_in_any_units():
    """Under a flat prior, y less the first state has the family's own law."""
    law, start = scipy.stats.genextreme(-0.15), bj.Diffuse(variance=np.inf)
    for unit, y in [(1.0, 0.5), (1e-5, 1e-5), (1.0, 1e6), (1.0, -1e3)]:
        model = bj.Model(GEV(unit, 0.15), bj.LinearGaussian(1.0, 0.01 * unit**2), start)
        found = bj.filter(model, [y]).filtered
        close([(y - found.mean[0]) / unit, found.std[0] / unit], [law.mean(), law.std()], 0.01)


@pytest.mark.slow
def test_maxima_are_filtered_and_forecast():
    model = bj.Model(GEV(0.5, 0.6), bj.LinearGaussian(0.9, 0.04))
    y = bj.simulate(model, jax.random.key(0), 50).y
    found = bj.filter(model, y)
    means, total = grid_filter(model.obs.log_density, 0.0, 0.9, 0.2, y)
    assert found.converged and abs(found.log_likelihood - total) < 0.5
    close(found.filtered.mean, means, 0.06)
    ahead = bj.forecast(model, found.state, 1)
    states = scipy.stats.norm(ahead.states.mean, ahead.states.std).ppf((np.arange(999) + 0.5) / 999)
    close(scipy.stats.genextreme.cdf(ahead.y.quantile(0.99), -0.6, states, 0.5).mean(), 0.99, 1e-5)
