"""When compiled code is reused, and when it must not be."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import bellmanjax as bj
from bellmanjax._tracing import compiled
from tests.support import FORMS, PAPER, ar1, close, compilations, counts, log_poisson
from tests.tracing import ways
from tests.tracing.ways import WAYS

Y = counts(20)


def expected(offset):
    return bj.log_likelihood(ar1(obs=bj.Signal(bj.families.Poisson(), d=offset)), Y, method=PAPER)


def shifted(shift, form="linear", **params):
    return ar1(form, lambda y, a: log_poisson(y, shift(a)), **params)


@pytest.mark.parametrize("way", WAYS)
def test_a_new_value_is_never_stale_and_compiles_nothing(way):
    answers = {offset: expected(offset) for offset in (0.25, 0.5, 0.75)}
    close(bj.log_likelihood(shifted(WAYS[way](0.25)), Y, method=PAPER), answers[0.25])
    with compilations() as compiled:
        for offset in (0.5, 0.75):
            close(bj.log_likelihood(shifted(WAYS[way](offset)), Y, method=PAPER), answers[offset])
    # Numbers inside a function with its own derivative rule are part of its code.
    assert bool(compiled) == way.startswith("custom")


@pytest.mark.parametrize("way", ["class as argument", "redefined helper", "installed helper"])
def test_nor_is_it_stale_under_the_users_own_jit(way):
    run = jax.jit(lambda model: bj.log_likelihood(model, Y, method=PAPER))
    for offset in (0.25, 0.5):
        close(run(shifted(WAYS[way](offset))), expected(offset))


@pytest.mark.parametrize("way", ["closure", "global", "recursion", "equinox"])
def test_models_are_arguments_of_jit_vmap_and_grad(way):
    run = jax.jit(jax.value_and_grad(lambda model: bj.log_likelihood(model, Y, method=PAPER)))
    first = shifted(WAYS[way](0.25))
    _, slopes = run(first)
    with compilations() as compiled:
        second = shifted(WAYS[way](0.5))
        value, _ = run(second)
    assert not compiled
    close(value, expected(0.5))
    close(sum(jax.tree.leaves(slopes.obs)), jax.grad(expected)(0.25))
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), first, second)
    assert jax.eval_shape(
        jax.vmap(lambda m: bj.log_likelihood(m, Y, method=PAPER)), both
    ).shape == (2,)


@pytest.mark.parametrize("form", [*FORMS, "implied"])
def test_new_values_in_any_transition_compile_nothing(form):
    bj.filter(shifted(lambda a: a + 0.1, form, phi=0.5), counts(20, 1), method=PAPER)
    answer = expected(0.4)
    with compilations() as compiled:
        result = bj.filter(shifted(lambda a: a + 0.4, form), Y, method=PAPER)
    assert not compiled
    close(result.log_likelihood, answer)


@pytest.mark.quick
def test_fits_and_batches_reuse_code_and_see_new_values():
    def both(offset):
        ways.Settings.offset = offset
        frozen = ways.Frozen(offset)

        def build(c):
            return shifted(lambda a: a + frozen.offset + ways.Settings.offset + c)

        fit = bj.fit(build, Y, {"c": 0.0}, optimizer=optax.adam(0.05), method=PAPER)
        return fit.params["c"], bj.batch(lambda c: bj.log_likelihood(build(c), Y, method=PAPER))(
            np.zeros(2)
        )

    first, _ = both(0.125)
    with compilations() as compiled:
        second, likelihoods = both(0.25)
    assert not compiled
    close(first - second, 0.25, 1e-3)
    close(likelihoods, [expected(0.5)] * 2)


def test_a_model_keeps_its_closures_globals_and_arrays():
    table = np.array([0.25])
    models = [
        shifted(lambda a: a + table[0]),
        *(shifted(WAYS[w](0.25)) for w in ("global", "global dict")),
    ]
    table[0] = ways.OFFSET = ways.TABLE["offset"] = 3.0
    for model in models:
        close(bj.log_likelihood(model, Y, method=PAPER), expected(0.25))


def test_what_a_model_does_not_keep_is_read_at_each_call():
    model = shifted(WAYS["class as argument"](0.25))
    close(bj.log_likelihood(model, Y, method=PAPER), expected(0.25))
    ways.Settings.offset = 0.5
    close(bj.log_likelihood(model, Y, method=PAPER), expected(0.5))


def test_gradients_reach_values_inside_opaque_objects():
    def likelihood(offset):
        return bj.log_likelihood(shifted(WAYS["method"](offset)), Y, method=PAPER)

    close(jax.grad(likelihood)(0.3), jax.grad(expected)(0.3))


def test_a_function_may_keep_a_log():
    calls = []
    bj.log_likelihood(shifted(lambda a: calls.append(a.shape) or a + 0.1), Y)
    assert calls == [()]


@pytest.mark.slow
def test_compiled_code_is_dropped_beyond_a_bound():
    double = compiled.compiled(lambda x: 2 * x)
    client = jax.devices()[0].client
    sizes = []
    for length in range(1, compiled._KEPT + 21):
        double(np.zeros(length))
        if length >= compiled._KEPT + 10 and length % 10 == compiled._KEPT % 10:
            gc.collect()
            sizes.append(len(client.live_executables()))
    assert sizes[0] == sizes[1]


def test_a_new_model_of_the_same_function_and_numbers_is_not_traced_again():
    def model(scale):
        return bj.Model(lambda y, a: -((y - scale * a) ** 2), bj.LinearGaussian(0.9, 0.1))

    def trace(scale):
        series = bj._data.series.Series(np.zeros(3), None)
        traced = bj._step.problem.trace_for(model(scale), series)
        return traced.obs.obs._functions["log_density"].function

    assert trace(0.0) is trace(0.0)
    assert trace(0.0) is not trace(-0.0) and trace(0.0) is not trace(2.0)
