"""What the compiled code looks like, on the CPU and lowered for CUDA."""

import os
import re
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.extend.mlir import ir

import bellmanjax as bj
from bellmanjax._backend import accelerator
from bellmanjax._filtering import plan
from bellmanjax._tracing.compiled import _program_for
from bellmanjax.components import Seasonal, Structural, Trend
from benchmarks import pendulum
from benchmarks.passes import smoothed_by
from tests.support import KEY, ar1, counts, every_form, every_form_slowly, log_poisson, trees_close

Y = counts(20)


def unfused_loops(function, *arguments):
    return unfused_loops_in(jax.jit(function).lower(*arguments).compile().as_text())


def unfused_loops_in(text):
    """The loops that XLA runs through its interpreter of kernels, instead of as one kernel."""
    assert "xla_cpu_small_call" in text
    return re.findall(r" while\(", text[text.index("ENTRY") :])


@pytest.mark.exhaustive_after(1)
@every_form_slowly
def test_the_scalar_filter_and_its_gradient_are_one_kernel_each_way(form):
    def likelihood(phi, y):
        return bj.log_likelihood(ar1(form, log_poisson, phi=phi), y)

    assert not unfused_loops(bj.smooth, ar1(form, log_poisson), counts(5000))
    assert not unfused_loops(jax.grad(likelihood), 0.9, counts(5000))


def test_thirteen_states_are_one_kernel():
    build = Structural(Trend() + Seasonal(12), bj.families.Poisson)
    model = build(sigma_level=0.1, sigma_slope=0.01, sigma_seasonal=0.01)
    assert not unfused_loops(bj.filter, model, counts(5000))


def test_small_products_in_a_users_density_leave_the_loop_one_kernel():
    Z = np.random.default_rng(0).normal(size=(10, 3))

    def run(y):
        start = bj.Gaussian(np.zeros(3), 1.0)
        log_obs = lambda y, a: y @ jax.nn.log_softmax(Z @ a)  # noqa: E731
        model = bj.Model(log_obs, bj.LinearGaussian(0.9, 0.1), start)
        return bj.log_likelihood(model, y, method=bj.Method(order=1))

    assert not unfused_loops(run, np.ones((50, 10)))


def test_a_pendulum_written_with_scipys_normal_is_one_kernel():
    assert not unfused_loops(
        lambda y: smoothed_by(False, pendulum.MODEL, y, bj.Method()), np.zeros(50)
    )


def cloud(p):
    return bj.models.Cloud(40)(p, 0.4, 0.0, 0.4, 0.8, 5.0)


@pytest.mark.slow
def test_the_search_of_a_large_state_is_one_kernel():
    text = jax.jit(bj.filter).lower(cloud(0.1), np.ones((5, 40))).compile().as_text()
    computations = {part.split()[0]: part for part in text.split("\n\n") if part.strip()}
    scan = re.findall(r" while\(.*body=(%[\w.-]+)", computations["ENTRY"])[-1]
    assert "lapack" in computations[scan]
    assert " while(" not in computations[scan]


@pytest.mark.slow
def test_no_call_to_lapack_is_batched():
    def everything(y):
        smoothed = bj.smooth(cloud(0.1), y).smoothed
        return smoothed.information, bj.fit(cloud, y, {"p": 0.1}).cov

    text = jax.jit(jax.vmap(jax.vmap(everything))).lower(np.ones((2, 3, 5, 40))).as_text()
    assert set(re.findall(r'@lapack.*num_batch_dims = "(\d+)"', text)) == {"0"}


@pytest.mark.parametrize(
    ("build", "y"), [(lambda p: ar1("plain", c=p), Y), (cloud, np.ones((5, 40)))]
)
@pytest.mark.slow
def test_the_hot_path_lowers_for_cuda(build, y):
    def everything(p, y):
        gradient = jax.grad(lambda p: bj.log_likelihood(build(p), y))(p)
        fit = bj.fit(build, y, {"p": p})
        return (
            bj.filter(build(p), y).filtered.mean,
            bj.smooth(build(p), y).smoothed.cov,
            gradient,
            fit.cov,
        )

    lowered = export.export(jax.jit(everything), platforms=["cuda"])(0.1, y)
    assert lowered.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*(callback|lapack)", lowered.mlir_module())


def branches_of_a_step(module):
    """For each loop over time, the branches and the tests of inner loops that read the data."""
    functions = {str(f.attributes["sym_name"]).strip('"'): f for f in module.body}

    def reads_data(value):
        """A loop's own count is no data."""
        if isinstance(value.owner, ir.Block):
            return str(value.type) not in ("tensor<i32>", "tensor<i64>")
        operation = value.owner.operation
        if operation.name == "stablehlo.case" and len(operation.regions) == 1:
            return any(map(reads_data, last(operation.regions[0]).operands))
        return any(map(reads_data, operation.operands))

    def last(region):
        return list(region.blocks[0])[-1].operation

    def inside(region):
        return sum(of(operation.operation) for block in region for operation in block)

    def of(operation):
        if operation.name == "func.call":
            return inside(functions[operation.attributes["callee"].value].regions[0])
        own = False
        if operation.name == "stablehlo.case":
            own = len(operation.regions) > 1 and reads_data(operation.operands[0])
        if operation.name == "stablehlo.while":
            own = reads_data(last(operation.regions[0]).operands[0])
        return own + sum(map(inside, operation.regions))

    return [
        of(found.operation)
        for function in functions.values()
        for found in function.regions[0].blocks[0]
        if found.operation.name == "stablehlo.while" and "tensor<77x" in str(found.results.types)
    ]


def fast_pass_branches(model, order, columns, platform):
    def both_ways(y):
        return smoothed_by(False, model, y, bj.Method(order=order))

    lowered = jax.jit(both_ways).trace(np.ones((77, *columns)))
    return branches_of_a_step(lowered.lower(lowering_platforms=(platform,)).compiler_ir())


def seasons(init):
    model = Structural(Trend() + Seasonal(4), bj.families.Poisson)(
        sigma_level=0.1, sigma_slope=0.01, sigma_seasonal=0.01
    )
    return bj.Model(model.obs, model.trans, init)


ON_CUDA = {
    "counts": (lambda: ar1(obs=log_poisson), 1, ()),
    "moments": (lambda: ar1(obs=log_poisson), "moments", ()),
    "general": (lambda: ar1("plain"), 1, ()),
    "pendulum": (lambda: pendulum.MODEL, "moments", ()),
    "seasons": (lambda: seasons(bj.Gaussian(0.0, 1.0)), 2, ()),
    "cloud": (lambda: cloud(0.1), 1, (40,)),
}


@pytest.mark.parametrize("name", ON_CUDA)
def test_on_cuda_the_fast_pass_has_no_branch_in_its_loops_over_time(name, monkeypatch):
    monkeypatch.setattr(plan, "on_accelerator", lambda: True)
    build, *options = ON_CUDA[name]
    assert set(fast_pass_branches(build(), *options, "cuda")) == {0}


def test_on_a_cpu_it_has_and_so_has_the_loop_that_prepares_a_diffuse_start():
    assert any(fast_pass_branches(ar1(), 1, (), "cpu"))
    model = seasons(bj.Diffuse(variance=np.inf))
    assert sorted(fast_pass_branches(model, 1, (), "cuda"))[-2:] == [0, 1]


@pytest.mark.slow
def test_the_accelerators_path_gives_the_cpus_results(monkeypatch):
    y = np.random.default_rng(0).poisson(2.0, (6, 20)).astype(float)
    # The outlier sends its step through the safeguarded search.
    y[2, 3], y[4] = 1e5, np.nan

    def results():
        _program_for.cache_clear()
        model = bj.models.Cloud(20)(0.1, 0.4, 0.0, 0.4, 0.8, 5.0)
        slope = jax.grad(lambda c: bj.log_likelihood(ar1(c=c), y[:, 3]))(0.1)
        runs = [bj.filter(model, y), jax.vmap(lambda one: bj.smooth(ar1(), one))(y.T)]
        return slope, [(run.filtered, run.log_likelihood, run.status) for run in runs]

    expected = results()
    monkeypatch.setenv(accelerator.SWITCH, "1")
    with mock.patch.object(accelerator, "_is_forced", wraps=accelerator._is_forced) as used:
        found = results()
    _program_for.cache_clear()
    assert used.called
    trees_close(found, expected, 1e-7)


@pytest.mark.slow
def test_on_an_accelerator_sparse_counts_stay_in_the_fast_pass_and_blocks_agree(monkeypatch):
    rng, walk = np.random.default_rng(0), bj.LinearGaussian(1.0, 0.01)
    sparse, long = rng.poisson(0.2, (100, 40)) * 1.0, rng.poisson(2.0, 3000) * 1.0
    model = bj.Model(bj.families.Poisson(), walk, bj.Diffuse(variance=np.inf))

    def results():
        _program_for.cache_clear()
        runs = [bj.filter(model, y, method=bj.Method(order=1)) for y in (*sparse, long)]
        return np.mean([run.safeguarded for run in runs]), [run.filtered for run in runs]

    expected = results()[1]
    monkeypatch.setenv(accelerator.SWITCH, "1")
    share, found = results()
    _program_for.cache_clear()
    assert share == 0
    trees_close(found, expected, 1e-7)


@pytest.mark.exhaustive_after(1)
@every_form
def test_strict_promotion_rules_are_met(form):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.eval_shape(
            jax.grad(lambda c: bj.smooth(ar1(form, c=c), Y).log_likelihood), 0.1
        )
        large = jax.eval_shape(lambda: bj.smooth(cloud(0.1), jnp.ones((5, 40))))
        drawn = jax.eval_shape(lambda: bj.simulate(ar1(form), KEY(0), 5))
    assert (gradient.shape, large.smoothed.cov.shape, drawn.y.shape) == ((), (5, 40, 40), (5,))


def run_fresh(code, **environment):
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    command = [sys.executable, "-c", f"import os, sys, jax, bellmanjax as bj\n{code}"]
    return subprocess.run(
        command, env=clean | environment, capture_output=True, text=True, check=True
    )


def test_importing_changes_nothing_and_configure_keeps_the_users_flags(tmp_path):
    code = f"""
extras = {{"pandas", "matplotlib"}} & set(sys.modules)
print(jax.config.jax_enable_x64, os.environ["XLA_FLAGS"], extras)
bj.configure(cache={str(tmp_path)!r})
print(jax.config.jax_enable_x64, jax.device_count(), os.environ["XLA_FLAGS"])
bj.smooth(bj.Model(lambda y, a: -(y - a) ** 4, bj.LinearGaussian(0.9, 0.1)), [1, 2])
"""
    flags = "--xla_force_host_platform_device_count=3"
    flags += " --xla_backend_extra_options=xla_cpu_disable_slp_vectorizer=1"
    done = run_fresh(code, XLA_FLAGS=flags)
    before, after = done.stdout.splitlines()
    assert before == f"False {flags} set()"
    assert after.startswith("True 3 ") and "slp_vectorizer" in after and "small_while_loop" in after
    assert "too late" not in done.stderr
    assert any(tmp_path.iterdir())


@pytest.mark.slow
def test_configure_alone_fuses_the_scalar_filter():
    # The other tests run under flags that hurry the compiler; a user's program does not.
    code = """
bj.configure()
model = bj.Model(lambda y, a: y * a - jax.numpy.exp(a), bj.LinearGaussian(0.9, 0.1))
print(jax.jit(bj.smooth).lower(model, jax.numpy.ones(5000)).compile().as_text())
"""
    assert not unfused_loops_in(run_fresh(code).stdout)


def test_configuring_too_late_warns():
    assert "too late" in run_fresh("jax.devices(); bj.configure()").stderr
