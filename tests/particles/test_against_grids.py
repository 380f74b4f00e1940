"""Particles on scalar models, against the exact filter and smoother on a grid."""

import numpy as np
import pytest

import bellmanjax as bj
from benchmarks.hard_models import HARD, VOLATILITY, Hard, ar1, noise
from tests.support import KEY, with_gaps

OPTIMISED = True
# A walk that is seen only through its size keeps two modes for as long as it stays away from zero.
MODELS = HARD | {"Size of a walk": Hard(*noise(0.3, abs), *ar1(0, 1.0, 0.3), (0.3, 1.0))}


def agrees(found, exact):
    return found.converged and abs(found.log_likelihood - exact) < 4 * found.std_error + 0.05


@pytest.mark.exhaustive_after(4)
@pytest.mark.parametrize(
    "name",
    [name if name == "Poisson" else pytest.param(name, marks=pytest.mark.slow) for name in MODELS],
)
def test_the_smoother_has_the_grids_likelihood_and_means(name):
    hard = MODELS[name]
    y = hard.simulate(60)
    found, exact = bj.particle_smoother(hard.model, y, KEY(1), particles=1024), hard.exact(y, 1200)
    assert agrees(found, exact.log_likelihood)
    assert np.mean(np.abs(found.smoothed.mean - exact.smoothed) / found.smoothed.std) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Poisson", pytest.param("Size of a walk", marks=pytest.mark.slow)]
)
def test_the_filter_has_the_grids_laws_and_terms(name):
    hard = MODELS[name]
    y = with_gaps(hard.simulate(60))
    found, exact = bj.particle_filter(hard.model, y, KEY(2), particles=1024), hard.exact(y)
    assert agrees(found, exact.log_likelihood)
    assert np.mean(np.abs(found.filtered.mean - exact.mean) / exact.std) < 0.05
    assert np.mean(np.abs(found.filtered.std / exact.std - 1)) < 0.05
    terms = found.log_likelihood_terms
    assert abs(terms[:20].sum() - hard.exact(y[:20]).log_likelihood) < 0.15
    assert abs(terms.sum() - found.log_likelihood) < 1e-9 and not terms[np.isnan(y)].any()
    assert np.all((found.effective_size > 1) & (found.effective_size < 8 * 1024 + 1))


@pytest.mark.parametrize("name", ["Poisson", pytest.param("Cauchy noise", marks=pytest.mark.slow)])
def test_the_error_is_honest(name):
    hard = MODELS[name]
    y = hard.simulate(60)
    exact, model = hard.exact(y, 1200).log_likelihood, hard.model
    runs = [bj.particle_smoother(model, y, KEY(seed), particles=1024) for seed in range(30)]
    assert np.mean([abs(run.log_likelihood - exact) < 3 * run.std_error for run in runs]) >= 0.9


@pytest.mark.slow
def test_paths_of_3000_steps_do_not_collapse():
    hard = Hard(*VOLATILITY, *ar1(0, 0.98, 0.2))
    y = hard.simulate(3000)
    paths, exact = bj.particle_smoother(hard.model, y, KEY(3)).smoothed, hard.exact(y, 400)
    assert paths.draws.shape == (1000, 3000) and len(np.unique(paths.draws[:, 0])) > 500
    assert np.mean(np.abs(paths.mean - exact.smoothed) / paths.std) < 0.1
    # Draws of each step by itself would not have the transition's shocks between them.
    assert abs(np.std(paths.draws[:, 1:] - 0.98 * paths.draws[:, :-1]) - 0.2) < 0.01


@pytest.mark.slow
def test_too_few_particles_for_a_sharp_posterior_do_not_converge():
    hard = MODELS["Uniform noise"]
    with pytest.warns(bj.ConvergenceWarning, match="particles did not converge"):
        assert not bj.particle_smoother(
            hard.model, hard.simulate(300), KEY(0), particles=32
        ).converged
