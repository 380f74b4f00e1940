"""What we do not know of JAX or XLA may cost speed, but never an import, a process or a result."""

import contextlib
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax._backend import cpu, jaxprs
from bellmanjax._tracing.staging import stage
from tests.backend.test_compiled_code import run_fresh
from tests.support import PAPER, close, differences, equals_kalman, kalman, noise

pytestmark = pytest.mark.quick
Y = noise(12)
PROTOTYPES = ["jax_scan3", "jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3"]


def oracle(phi):
    return kalman(Y, phi, 0.25, 1.0, 1.0, 0.0, 1.0)


def assert_right(identity, method=PAPER):
    """For a Gaussian model whose densities pass the state through `identity`."""

    def model(phi):
        def log_trans(a, a_prev):
            return stats.norm.logpdf(a, phi * identity(a_prev), 0.5)

        return bj.Model(
            lambda y, a: stats.norm.logpdf(y, identity(a)), log_trans, bj.Gaussian(0, 1)
        )

    equals_kalman(bj.smooth(model(0.8), Y, method=method), oracle(0.8), 1e-6)
    slope = jax.grad(lambda phi: bj.log_likelihood(model(phi), Y, method=method))
    expected = [differences(lambda p: oracle(p[0]).llf, np.array([phi]))[0] for phi in (0.5, 0.8)]
    close(jax.jit(jax.vmap(slope))(jnp.array([0.5, 0.8])), expected, 1e-6)


def test_no_shim_that_jax_means_to_delete_is_used():
    source = "".join(path.read_text() for path in Path(bj.__file__).parent.rglob("*.py"))
    assert not re.findall(r"\b(?:axis_)?primitive_batchers|reducing_transposes|jax\._src", source)


def test_an_unknown_primitive_is_applied_as_it_is():
    half = Primitive("half")
    half.def_impl(lambda x: x / 2)
    half.def_abstract_eval(lambda x: x)
    ad.deflinear2(half, lambda cotangent, _: [half.bind(cotangent)])
    batching.defvectorized(half)
    mlir.register_lowering(half, mlir.lower_fun(half.impl, multiple_results=False))
    assert_right(lambda a: 2 * half.bind(a))


def test_a_known_name_with_an_unknown_parameter_is_not_taken_for_its_namesake():
    """A later JAX might give `copy` a parameter that changes what it does."""
    copy = Primitive("copy")
    copy.def_impl(lambda x, then: then(x))
    copy.def_abstract_eval(lambda x, then: x)
    ad.defjvp(copy, lambda change, x, then: jax.jvp(then, (x,), (change,))[1])
    batching.defvectorized(copy)
    mlir.register_lowering(copy, mlir.lower_fun(copy.impl, multiple_results=False))

    def filtered(wave):
        log_trans = lambda a, a_prev: stats.norm.logpdf(a, wave(a_prev), 0.5)  # noqa: E731
        model = bj.Model(bj.families.Normal(1.0), log_trans, bj.Gaussian(1.0, 1.0))
        return bj.filter(model, Y[:1], method=PAPER).predicted

    found = filtered(lambda a: copy.bind(a, then=jnp.tanh))
    close([found.mean[0], found.cov[0]], [np.tanh(1), np.cosh(1) ** -4 + 0.25])


def test_results_stand_if_no_parameter_of_any_primitive_is_known(monkeypatch):
    monkeypatch.setattr(jaxprs, "_KNOWN_PARAMETERS", set())
    assert_right(lambda a: lax.scan(lambda total, x: (total + x * a, x), 0 * a, jnp.ones(2) / 2)[0])


def test_a_broadcast_that_transposes_is_no_reshape():
    def transposed(matrix):
        return lax.broadcast_in_dim(matrix, (3, 2), (1, 0))

    matrix = noise(2, 3)
    close(jax.jit(stage(transposed, matrix, simplify=True).__call__)(matrix), matrix.T)


@contextlib.contextmanager
def switched_on(flags):
    before = {flag: getattr(jax.config, flag) for flag in flags}
    try:
        for flag in flags:
            jax.config.update(flag, True)
        yield
    finally:
        for flag, value in before.items():
            jax.config.update(flag, value)


@pytest.mark.skipif(not hasattr(jax.config, "jax_custom_jvp3"), reason="they came with JAX 0.12")
def test_results_stand_with_the_new_scan_remat_and_custom_rules():
    @jax.custom_jvp
    def forwards(a):
        return lax.stop_gradient(a)

    @jax.custom_vjp
    def backwards(a):
        return lax.stop_gradient(a)

    forwards.defjvp(lambda primals, tangents: (forwards(*primals), *tangents))
    backwards.defvjp(lambda a: (backwards(a), None), lambda _, cotangent: (cotangent,))
    with switched_on(PROTOTYPES):
        assert_right(lambda a: jax.checkpoint(forwards)(backwards(a)))
        assert_right(lambda a: a, bj.Method(checkpoint=True))
        fit = bj.fit(
            lambda phi: bj.Model(
                bj.families.Normal(1.0), bj.LinearGaussian(phi, 0.25), bj.Gaussian(0, 1)
            ),
            Y,
            {"phi": 0.1},
        )
        assert all(getattr(jax.config, flag) for flag in PROTOTYPES)
    close(fit.log_likelihood, oracle(float(fit.params["phi"])).llf)
    close(differences(lambda p: oracle(p[0]).llf, np.array([fit.params["phi"]])), 0, 1e-3)


SESSION = """
{change}
bj.configure()
model = bj.Model(bj.families.Normal(1.0), bj.LinearGaussian(1.0, 0.0), bj.Gaussian(0.0, 1.0))
mean = bj.filter(model, [3.0]).filtered.mean[0]
print(float(mean), jax.device_count(), os.environ["XLA_FLAGS"] or None)
"""


@pytest.mark.slow
@pytest.mark.parametrize("extra", ["", " --xla_cpu_removed_by_now=1"])
def test_on_an_untried_release_only_flags_that_xla_accepts_are_set(extra):
    change = f"from bellmanjax._backend import cpu; cpu._UNTRIED = (0,); cpu._FLAGS += {extra!r}"
    mean, _, flags = run_fresh(SESSION.format(change=change)).stdout.split(maxsplit=2)
    close(float(mean), 1.5)
    assert (cpu.FUSED_LOOPS in flags) == (not extra)


def test_the_users_flags_may_be_quoted_and_stand_in_a_file(tmp_path):
    (tmp_path / "flags").write_text(
        '--xla_backend_extra_options="xla_cpu_disable_slp_vectorizer=1"\n'
        "--xla_force_host_platform_device_count=3\n"
    )
    done = run_fresh(SESSION.format(change=""), XLA_FLAGS=str(tmp_path / "flags"))
    mean, devices, flags = done.stdout.split(maxsplit=2)
    close([float(mean), int(devices)], [1.5, 3])
    assert cpu.FUSED_LOOPS in flags


def test_a_compiler_option_that_xla_does_not_know_is_left_out():
    known = ("xla_cpu_enable_fast_math", False)
    assert cpu._known(known, ("xla_cpu_removed_by_now", 1)) == dict([known])
