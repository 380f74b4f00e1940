"""Fits by particles, against the maximum of a grid's likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bellmanjax as bj
from benchmarks.exact_fit import exact_fit
from benchmarks.grid import grid_smoother
from benchmarks.hard_models import Hard, ar1, counts, noise
from tests.support import KEY, PAPER, close, compilations

OPTIMISED = True
pytestmark = pytest.mark.slow
GRID = np.linspace(-7, 7, 400)


def sparse_counts(point):
    return Hard(*counts(), *ar1(point[0], 0.8, jnp.exp(point[1])))


def size_of_a_state(point):
    """Its sign is lost, so after a visit to zero the posterior keeps two modes."""
    return Hard(*noise(jnp.exp(point[0]), jnp.abs), *ar1(0, 0.95, jnp.exp(point[1])), (2.0, 0.5))


def on_grid(build, point, y):
    hard = build(point)
    return grid_smoother(hard.log_obs, hard.log_trans, hard.start, GRID, y)


def case(build, truth, length):
    y = build(np.array(truth)).simulate(length, seed=1)
    slope = jax.jit(jax.value_and_grad(lambda point: on_grid(build, point, y).log_likelihood))

    def model(point):
        hard = build(point)
        obs = bj.Observation(hard.log_obs, support="counts" if build is sparse_counts else "real")
        return bj.Model(obs, hard.log_trans, bj.Gaussian(*hard.start))

    return model, y, {"point": truth}, exact_fit(slope, [truth])


def is_exact(fit, exact):
    assert fit.converged and "exact, by particles" in str(fit) and " ± " in str(fit)
    assert np.all(np.abs(fit.params["point"] - exact.point) < exact.errors / 5)
    assert abs(fit.log_likelihood - exact.log_likelihood) < 0.4


@pytest.fixture(scope="module")
def counted():
    *arguments, exact = case(sparse_counts, np.array([-0.1, -0.2]), 150)
    return arguments, exact, bj.fit(*arguments, likelihood="particles", method=PAPER)


def test_exact_estimates_have_the_grids_errors_and_are_the_same_at_every_call(counted):
    arguments, exact, fit = counted
    is_exact(fit, exact)
    np.testing.assert_allclose(fit.std_errors["point"], exact.errors, rtol=0.1)
    again, other = (
        bj.fit(*arguments, likelihood="particles", method=PAPER, key=key) for key in (None, KEY(1))
    )
    assert again.log_likelihood == fit.log_likelihood != other.log_likelihood
    assert fit.refine() is fit


def test_a_check_says_how_far_the_exact_estimates_are(counted):
    arguments, exact, _ = counted
    papers = bj.fit(*arguments, method=PAPER)
    found, point = papers.check(), papers.params["point"]
    assert abs(found.distance - np.max(np.abs(point - exact.point) / exact.errors)) < 0.15
    assert (
        abs(found.log_likelihood - on_grid(sparse_counts, point, arguments[1]).log_likelihood) < 0.1
    )
    assert found.converged and "standard errors away" in str(found) and not papers.far_off


def test_a_stored_fit_keeps_its_error_and_its_state(counted, tmp_path):
    (build, *_), _, fit = counted
    bj.save(tmp_path / "fit", fit)
    again = bj.load(tmp_path / "fit", build)
    assert str(again) == str(fit)
    close(again.forecast(2).states.mean, fit.forecast(2).states.mean)


def test_a_mild_model_compiles_no_particles(counted, monkeypatch):
    monkeypatch.setattr("bellmanjax._estimation.exact.departure", None)
    monkeypatch.setattr("bellmanjax._estimation.exact.ExactLoss", None)
    assert "matching moments" in str(bj.fit(*counted[0]))


def test_what_cannot_be_done_by_particles_is_refused(counted):
    build, y, start = counted[0]
    with compilations() as compiled, pytest.raises(TypeError, match="fit_each"):
        jax.jit(lambda y: bj.fit(build, y, start, likelihood="particles"))(y)
    assert not compiled


@pytest.fixture(scope="module")
def folded():
    *arguments, exact = case(size_of_a_state, np.array([-1.2, -1.0]), 120)
    return arguments, exact, bj.fit(*arguments)


def test_a_default_fit_goes_on_to_the_exact_estimates_and_its_verbs_follow(folded):
    (_, y, _), exact, fit = folded
    is_exact(fit, exact)
    laws, smoothed = on_grid(size_of_a_state, fit.params["point"], y), fit.smooth().smoothed
    assert np.mean(np.abs(smoothed.mean - laws.smoothed) / smoothed.std) < 0.15
    ahead = 0.95 * laws.mean[-1]
    assert abs(fit.forecast(1).states.mean[0] - ahead) < 0.1 * laws.std[-1]
    assert fit.sample_paths(draws=10).shape == (10, len(y))


@pytest.mark.exhaustive
def test_so_does_each_of_many_series(folded):
    (build, y, start), exact, fit = folded
    fits = bj.fit_each(build, [y, y[:113] + 3], start)
    is_exact(fits[0], exact)
    assert "matching moments" in str(fits[1])
    close(fits.forecast(1).to_frame()["mean"][0], fit.forecast(1).y.mean[0], 0.05)
