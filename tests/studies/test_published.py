"""The studies of `benchmarks/studies`, each at a small size, against its source or the truth."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import bellmanjax as bj
from benchmarks.data import data_file
from benchmarks.studies import albacore, cod, inflation, influenza, league, seal, theophylline

OPTIMISED = True
pytestmark = pytest.mark.slow


def needs(name):
    return pytest.mark.skipif(not data_file(name), reason="BELLMANJAX_DATA is not set")


def fitted(module):
    fit, figure = module.study(quick=True)
    plt.close(figure)
    assert fit.converged
    return fit


@pytest.mark.exhaustive
@needs("theophylline.csv")
def test_theophylline_has_the_estimates_by_quadrature():
    fit = fitted(theophylline)
    for name, value in theophylline.BY_QUADRATURE.items():
        assert np.all(np.abs(fit.params[name] - value) < fit.std_errors[name] / 2)
    assert abs(fit.log_likelihood - theophylline.MAXIMUM) < 0.15


@needs("albacore.csv")
def test_albacore_has_the_published_depletion_and_a_larger_quota_more_risk():
    fit = fitted(albacore)
    assert abs(np.exp(fit.smooth().smoothed.mean[-1]) - 0.325) < 0.02
    lower, higher = (albacore.risk(fit, quota)[1] for quota in albacore.QUOTAS)
    assert 0 < lower < 0.5 < higher < 1


@needs("north_sea_cod.csv")
def test_the_cods_path_has_a_peak_though_its_first_year_alone_has_none():
    y, inputs = cod.data()
    found = bj.joint_mode(cod.stock(**cod.by_sam()), y, inputs=inputs)
    # By a damped Newton search over the whole path at once.
    assert found.converged and abs(found.log_likelihood + 158.18) < 0.01


@pytest.mark.exhaustive
@needs("ringed_seal.csv")
def test_the_seals_track_stays_by_its_best_fixes():
    fit, (y, inputs) = fitted(seal), seal.data(800)
    misses = np.abs(fit.smooth().smoothed.mean[:, :2] - y)
    # Argos promises 500 m for its classes 3 and 2.
    assert np.median(misses[inputs["class"] < 2]) < 0.5 < np.median(misses[inputs["class"] == 5])


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The nodes cannot resolve the posterior at [12] of")
def test_inflations_likelihood_is_near_the_particle_filters():
    assert np.isfinite(fitted(inflation).smooth().smoothed.mean).all()
    found = bj.log_likelihood(inflation.inflation(0.2), inflation.data())
    assert abs(found + 423.65) < 3.5


@needs("school_influenza.csv")
def test_influenzas_rates_are_those_of_the_binomial_model():
    fit = fitted(influenza)
    for name in ("beta", "mu"):
        assert abs(fit.params[name] - influenza.BINOMIAL[name]) < 2 * fit.std_errors[name]


@pytest.mark.exhaustive
def test_the_leagues_parameters_are_recovered():
    fit = fitted(league)
    # On so few games `shared` ends at zero, where it has no standard error.
    for name in ("base", "home", "reversion", "sigma"):
        assert abs(fit.params[name] - league.TRUTH[name]) < 3 * fit.std_errors[name]
    goals, fixtures, _ = league.data(380)
    at_truth = bj.log_likelihood(league.league(**league.TRUTH), goals, inputs=fixtures)
    assert 0 < fit.log_likelihood - at_truth < stats.chi2.ppf(0.95, 5) / 2
