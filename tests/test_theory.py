"""The paper's inequalities, on random concave models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import sqrtm

import bellmanjax as bj
from tests.support import KEY, close, counts, noise, random_system

seeds = st.integers(0, 10_000)


def log_obs(y, a, least):
    """Its curvature lies between `least` and `least + 1`."""
    return -least * (y - a) ** 2 / 2 - jnp.log(jnp.cosh(y - a))


@jax.jit
def track(start, T, information, least, y):
    model = bj.Model(
        lambda y, a: log_obs(y, a, least), bj.TimeInvariant(T, information), bj.Gaussian(start, 1.0)
    )
    return bj.filter(model, y)


sensitivity = jax.jit(jax.jacfwd(lambda *arguments: track(*arguments).filtered.mean))


def weighted_norm(matrix, information):
    root = sqrtm(information).real
    return np.linalg.norm(root @ matrix @ np.linalg.inv(root), 2)


@given(seeds, st.floats(0, 2))
def test_updates_are_bounded_by_what_they_gain(seed, least):
    system, y = random_system(seed, 3, 3), 3 * noise(6, 3, seed=seed)
    information = system["H"]
    result = track(system["mean"], system["T"], information, least, y)
    close(result.predicted.information, np.broadcast_to(information, (6, 3, 3)), 1e-7)
    before, after = result.predicted.mean, result.filtered.mean
    size = np.einsum("ti,ij,tj->t", after - before, information, after - before) / 2
    assert np.all(size <= (log_obs(y, after, least) - log_obs(y, before, least)).sum(axis=1) + 1e-9)


@given(seeds, st.floats(0, 2), st.booleans())
def test_the_start_is_forgotten_at_least_at_the_stability_rate(seed, least, unit_root):
    system = random_system(seed, 3, 3)
    T, information = np.eye(3) if unit_root else system["T"], system["H"]
    rate = bj.theory.stability_rate(T, information, least, least + 1)
    slopes = sensitivity(system["mean"], T, information, least, noise(6, 3, seed=seed))
    for t, slope in enumerate(slopes, 1):
        assert weighted_norm(slope, information) <= rate**t + 1e-9


@given(seeds, st.floats(0.3, 3), st.floats(0.05, 1), st.floats(0.2, 5))
def test_the_error_contracts_and_stays_under_the_bound(seed, noise_std, shock_std, factor):
    states = np.cumsum(shock_std * noise(400_000, seed=seed))
    y, concavity = states + noise_std * noise(400_000, seed=seed + 1), noise_std**-2
    gamma = factor * float(bj.theory.best_gamma(1 / noise_std, shock_std))
    model = bj.Model(
        bj.families.Normal(noise_std**2), bj.TimeInvariant(1.0, gamma), bj.Gaussian(0.0, 1.0)
    )
    result = bj.filter(model, y)
    before, after = (
        np.mean((law.mean - states) ** 2) for law in (result.predicted, result.filtered)
    )
    assert after <= gamma / (gamma + 2 * concavity) * (before + concavity / gamma**2) * 1.02
    assert after <= bj.theory.error_bound(gamma, concavity, 1 / noise_std, shock_std) * 1.02


def test_closed_forms():
    close(bj.theory.error_bound(2, 0.5, 3, 0.1), 9 / 2 + 0.02)
    grid = np.linspace(1, 60, 591)
    close(grid[np.argmin(bj.theory.error_bound(grid, 0.5, 3, 0.1))], bj.theory.best_gamma(3, 0.1))
    close(bj.theory.stability_rate(0.9, 4.0, 1.0, 1.0), 0.9 * 4 / 5)


def test_what_the_theory_does_not_cover_is_refused():
    with pytest.raises(ValueError, match="concave"):
        bj.theory.stability_rate(0.9, 4.0, -1.0, 1.0)
    model = bj.Model(bj.families.Poisson(), bj.TimeInvariant(1.0, 2.0), bj.Gaussian(0.0, 1.0))
    for call in (lambda: bj.smooth(model, counts()), lambda: bj.simulate(model, KEY(0), 5)):
        with pytest.raises(ValueError, match="filtering rule"):
            call()
