"""The verbs on a density that has only its `support`."""

import numpy as np
import pytest
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax import families
from tests.support import KEY, ar1, close, counts, log_poisson, noise, with_gaps

COUNTS = bj.Observation(log_poisson, support="counts")


@pytest.mark.exhaustive
def test_every_verb_agrees_with_the_family():
    plain, family, y = ar1("implied", COUNTS, c=0.1), ar1(c=0.1), with_gaps(counts())
    close(bj.residuals(plain, y).values, bj.residuals(family, y).values, 1e-5)
    state = bj.filter(family, y).state
    ours, theirs = (bj.forecast(model, state, 2).y for model in (plain, family))
    close([ours.mean, ours.std], [theirs.mean, theirs.std], 0.04)
    drawn = bj.simulate(plain, KEY(0), 4000)
    shocks = (drawn.y - np.exp(drawn.states)) / np.exp(drawn.states / 2)
    close([shocks.mean(), shocks.var()], [0, 1], 0.05)


@pytest.mark.parametrize("obs", [COUNTS, families.Columns(COUNTS, families.Poisson())])
@pytest.mark.exhaustive
def test_one_term_per_element(obs):
    trans, y = bj.LinearGaussian([0.9, 0.5], 0.1, [0.1, 2.0]), np.c_[counts(5), 50 + counts(5)]
    expected = bj.residuals(bj.Model(families.Poisson(), trans), y).values
    close(bj.residuals(bj.Model(obs, trans), y).values, expected, 0.1)
    drawn = bj.simulate(bj.Model(obs, trans), KEY(0), 500)
    close(np.mean(drawn.y / np.exp(drawn.states), axis=0), [1, 1], 0.06)


@pytest.mark.slow
def test_a_density_that_does_not_integrate_to_one_says_so():
    model = ar1(obs=bj.Observation(lambda y, a: -((y - a) ** 2) / 2, support="real"))
    state = bj.filter(model, noise(3)).state
    verbs = [
        lambda: bj.simulate(model, KEY(0), 3),
        lambda: bj.forecast(model, state, 1, draws=4),
        lambda: bj.residuals(model, noise(3)),
    ]
    for verb in verbs:
        with pytest.raises(ValueError, match=r"does not integrate to one.*2\.507"):
            verb()
    assert np.isnan(bj.Observation(log_poisson, support="binary").sample(KEY(0), 1.0))


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="support must be 'counts'"):
        bj.Observation(log_poisson, support="count")
    with pytest.raises(ValueError, match="in that order"):
        bj.Observation(log_poisson, support=(1, 0))
    with pytest.raises(ValueError, match=r"y\[1\] is 0.5 .*whole number, at least 0"):
        bj.filter(ar1(obs=COUNTS), [1, 0.5])
    joint = bj.Observation(lambda y, a: stats.norm.logpdf(y, a + y[0] / 2), support="real")
    with pytest.raises(ValueError, match="one term per element"):
        bj.residuals(ar1(obs=joint), noise(3, 2))
