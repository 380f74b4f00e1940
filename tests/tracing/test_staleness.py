"""A traced function computes what the function does, now and under these settings."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bellmanjax as bj
from bellmanjax._tracing import compiled, disk_cache
from bellmanjax._tracing.disk_cache import Store
from bellmanjax._tracing.snapshot import snapshot
from bellmanjax._tracing.traced import trace
from tests.support import KEY, PAPER, ar1, close

SCALE = 1.0
X = jax.ShapeDtypeStruct((), float)


def scaled(a, shift):
    return SCALE * a + shift


def call(function, *arguments):
    return function(*arguments)


@pytest.mark.parametrize("inner", [scaled, functools.partial(scaled, shift=0.0)])
def test_jaxs_partial_keeps_the_globals_that_it_was_built_with(inner, monkeypatch):
    run, kept = jax.jit(lambda kept: kept.trace(call, X)(2.0)), []
    for scale in (1.0, 3.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        kept.append(snapshot(jax.tree_util.Partial(inner, shift=5.0)))
    assert [run(each) for each in kept] == [7, 11]


@pytest.mark.parametrize("in_place", [True, False])
def test_a_corrected_rule_for_one_of_jaxs_functions_is_used(in_place):
    slope = compiled.compiled(lambda traced: jax.grad(traced.__call__)(0.0))
    tanh, names = jax.custom_jvp(jnp.tanh), set()
    for factor in (5.0, 1.0):
        tanh = tanh if in_place else jax.custom_jvp(jnp.tanh)
        tanh.defjvp(lambda x, t, factor=factor: (jnp.tanh(*x), factor * t[0] / jnp.cosh(*x) ** 2))
        traced = snapshot(tanh).trace(call, X)
        assert slope(traced) == factor
        names.add(disk_cache.digest(jax.tree.structure(traced)))
    assert len(names) == 2


@jax.custom_jvp
def exp(x):
    return jnp.exp(jax.lax.stop_gradient(x))


exp.defjvp(lambda x, t: (exp(*x), exp(*x) * t[0]))


@pytest.mark.parametrize(
    "wrap",
    [jax.checkpoint, lambda f: jax.checkpoint(jax.jit(f)), lambda f: jax.jit(jax.checkpoint(f))],
)
def test_a_rule_inside_a_checkpoint_holds_at_every_order(wrap):
    traced = trace(wrap(lambda x: exp(2 * x)), X)
    in_a_loop = lambda x: jax.lax.scan(lambda c, _: (traced(c), None), x, length=1)[0]  # noqa: E731
    close(jax.jit(jax.grad(jax.grad(in_a_loop)))(0.5), 4 * np.e)


def test_an_angle_wrapped_by_a_complex_logarithm_stays_wrapped():
    model = ar1(
        obs=lambda y, a: -(jnp.log(jnp.exp(1j * (y - a))).imag ** 2) / 2, phi=0.0, sigma=1.0
    )
    close(bj.filter(model, [0.4 + 2 * np.pi], method=PAPER).filtered.mean, [0.2])


def test_stored_programs_follow_jaxs_settings(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_store", Store(tmp_path))
    draw = compiled.compiled(lambda key: jax.random.bits(key, (3,)))
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            assert np.all(draw(KEY(0)) == jax.random.bits(KEY(0), (3,)))
    with jax.disable_jit():
        assert np.all(draw(KEY(0)) == jax.random.bits(KEY(0), (3,)))


def test_nothing_is_named_once_the_source_has_changed_under_the_process(tmp_path, monkeypatch):
    (source := tmp_path / "module.py").write_text("old")
    monkeypatch.setattr(disk_cache, "_PACKAGE", str(tmp_path))
    monkeypatch.setattr(disk_cache, "_AS_IMPORTED", list(disk_cache._sources(str(tmp_path))))
    assert disk_cache._installation.__wrapped__()
    source.write_text("newer")
    assert disk_cache._installation.__wrapped__() is None


def test_a_staged_fit_asks_for_full_precision_in_every_product():
    def build(c, sigma):
        return bj.Model(bj.families.Normal(1.0), bj.LinearGaussian(0.5, sigma**2, c))

    def fit(y):
        return bj.fit(build, y, {"c": 0.0, "sigma": bj.Positive(1.0)}, covariance="sandwich").cov

    text = str(jax.make_jaxpr(fit)(np.ones(3)))
    assert 0 < text.count("dot_general[") == text.count("precision=(Precision.HIGHEST")
