"""What must hold for any model and any pattern of gaps. Shapes are fixed, so each compiles once."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bellmanjax as bj
from benchmarks import sweep
from tests.support import (
    assert_covariances,
    close,
    equals_kalman,
    gaussian_model,
    kalman,
    noise,
    random_system,
    with_gaps,
)

cases = given(st.integers(0, 10_000), st.integers(1, 4), st.floats(0, 1))


def count_model(seed, rank):
    linear = gaussian_model(**random_system(seed, 4, 2, rank))
    return bj.Model(bj.Signal(bj.families.Poisson(), linear.obs.Z), linear.trans, linear.init)


def random_counts(seed, share):
    return with_gaps(np.round(np.exp(2 * noise(15, 2, seed=seed))), share, seed)


@cases
def test_linear_gaussian_models_equal_statsmodels(seed, rank, share):
    system, y = random_system(seed, 4, 2, rank), with_gaps(noise(15, 2, seed=seed), share, seed)
    equals_kalman(bj.smooth(gaussian_model(**system), y), kalman(y, **system), 1e-7)


@cases
def test_covariances_are_valid_and_more_data_never_raise_them(seed, rank, share):
    result = bj.smooth(count_model(seed, rank), random_counts(seed, share))
    covs = [result.predicted.cov, result.filtered.cov, result.smoothed.cov]
    for cov in covs:
        assert_covariances(cov)
    for wider, tighter in (covs[:2], covs[1:]):
        assert np.linalg.eigvalsh(wider - tighter).min() > -1e-9


@pytest.mark.slow
@cases
def test_a_batch_equals_its_separate_runs(seed, rank, share):
    members = [(count_model(seed + i, rank), random_counts(seed + i, share)) for i in range(3)]
    batch = jax.vmap(bj.smooth)(*jax.tree.map(lambda *leaves: np.stack(leaves), *members))
    for i, member in enumerate(members):
        alone = bj.smooth(*member)
        close(batch.smoothed.mean[i], alone.smoothed.mean)
        close(batch.smoothed.cov[i], alone.smoothed.cov)
        close(batch.log_likelihood[i], alone.log_likelihood)


@pytest.mark.slow
def test_a_small_sweep_finds_nothing_silently_wrong():
    for name, form in [("Weibull", "linear"), ("StudentT", "plain"), ("Poisson", "signal")]:
        outcome = sweep.run(name, form, cases=100)
        assert outcome.silently_wrong == outcome.wrongly_certified == 0
        assert outcome.flagged == 0 or name == "StudentT"


def test_the_sweep_notices_a_sloppy_search():
    assert sweep.run("Poisson", "linear", cases=100, tol=100.0).silently_wrong > 50
