"""A long series in blocks, against the same filter run one step after another."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bellmanjax as bj
from bellmanjax._backend.cpu import options_for_loops
from bellmanjax._filtering import blocks as cutting
from bellmanjax._filtering.blocks import SHORTEST
from tests.support import close, compilations, counts, log_poisson, noise

N = SHORTEST + 451


def model(phi, variance):
    obs = lambda y, a, x, past: log_poisson(y, a + x + 0.05 * jnp.log1p(past[1]))  # noqa: E731
    return bj.Model(obs, bj.LinearGaussian(phi, variance), bj.Gaussian(0.5, 2.0), lags=2, fill=0)


def run(phi, variance, y, state):
    return bj.smooth(model(phi, variance), y, inputs=0.2 * noise(N), state=state)


@functools.cache
def both_ways(function):
    """The members of a batch run in sequence."""
    in_batch = jax.jit(lambda *x: jax.vmap(function)(*jax.tree.map(lambda leaf: leaf[None], x)))
    return jax.jit(function), lambda *x: jax.tree.map(lambda leaf: leaf[0], in_batch(*x))


CASES = {
    "forgets": (0.9, 0.05, slice(0)),
    "never forgets": (1.0, 0.0, slice(0)),
    "forgets slowly": (1.0, 1e-5, slice(0)),
    "a long gap": (1.0, 1e-3, slice(200, 1700)),
    "no data": (1.0, 1e-3, slice(None)),
}


def arguments(case):
    phi, variance, gap = CASES[case]
    y = counts(N)
    y[gap] = np.nan
    state = bj.filter(model(0.9, 0.1), [3.0, 9.0], inputs=np.zeros(2)).state
    return np.float64(phi), np.float64(variance), y, state


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_blocks_equal_the_sequence(case):
    blocks, sequence = (way(*arguments(case)) for way in both_ways(run))
    assert not blocks.safeguarded and blocks.converged
    laws = [(r.predicted, r.filtered, r.smoothed, r.state.filtered) for r in (blocks, sequence)]
    for found, expected in zip(*laws, strict=True):
        close((found.mean - expected.mean) / expected.std, 0, 1e-9)
        close(found.std / expected.std, 1, 1e-9)
    close(blocks.log_likelihood_terms, sequence.log_likelihood_terms, 1e-9)


@pytest.mark.slow
def test_so_do_segments(monkeypatch):
    # Three of them, of which the last overlaps.
    monkeypatch.setattr(cutting, "_STRETCH", 700)
    filtered = lambda phi, y: bj.filter(bj.Model(log_poisson, bj.LinearGaussian(phi, 1e-3)), y)  # noqa: E731
    for phi in (0.5, 0.9999):
        blocks, sequence = (way(np.float64(phi), counts(N + 1)) for way in both_ways(filtered))
        for law in (lambda r: r.filtered, lambda r: r.state.filtered):
            close((law(blocks).mean - law(sequence).mean) / law(sequence).std, 0, 1e-9)
            close(law(blocks).std / law(sequence).std, 1, 1e-9)


@pytest.mark.exhaustive
def test_so_does_the_gradient():
    slopes = jax.grad(lambda *x: run(*x).log_likelihood, (0, 1))
    for case in ("forgets", "a long gap"):
        close(*(way(*arguments(case)) for way in both_ways(slopes)), 1e-7)


def test_only_a_lone_series_is_cut_into_blocks():
    given = arguments("forgets")
    alone = jax.jit(run).lower(*given).as_text()
    together = jax.jit(jax.vmap(run, (None, None, 0, None))).lower(
        *given[:2], np.ones((3, N)), given[3]
    )
    shape = f"tensor<{N // 8 + 1}x8x"
    assert shape in alone and shape not in together.as_text()


def test_an_ordinary_call_does_not_wait_for_blocks_to_compile(monkeypatch):
    monkeypatch.setattr(cutting, "_in_lanes", None)
    assert bj.filter(bj.Model(log_poisson, bj.LinearGaussian(0.9, 0.1)), counts(N)).converged


def test_the_stored_path_is_not_copied_at_every_step():
    """XLA decides that for itself, and then a million steps take twenty times as long."""
    one = bj.Model(log_poisson, bj.LinearGaussian(0.9, 0.1))
    run = lambda y: jax.tree.leaves(bj.filter(one, y))  # noqa: E731
    text = jax.jit(run, compiler_options=options_for_loops()).lower(counts(N)).compile().as_text()
    path, bodies = rf"\[{N // 8 + 2},8\b\S*", re.findall(r"body=(%[\w.-]+)", text)
    steps = [part for part in text.split("\n\n") if part.strip().split(" ")[0] in bodies]
    assert any(re.search(rf"{path} fusion\(", step) for step in steps)
    assert not any(re.search(rf"{path} copy\(", step) for step in steps)


@pytest.mark.slow
def test_a_warm_batch_compiles_nothing_for_another_number_of_series():
    one, y = bj.Model(log_poisson, bj.LinearGaussian(0.9, 0.1)), counts(3000).reshape(300, 10)
    likelihoods = bj.batch(lambda y: bj.log_likelihood(one, y))
    expected = np.asarray(likelihoods(y[:40]))
    with compilations() as found:
        results = [likelihoods(y[:count]) for count in (1, 17, 300)]
    assert not found
    for result in results:
        assert np.array_equal(np.asarray(result)[:40], expected[: len(result)])
