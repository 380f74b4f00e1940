"""Derivatives of the likelihood against finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import bellmanjax as bj
from tests.support import (
    KEY,
    PAPER,
    ar1,
    close,
    counts,
    differences,
    kalman,
    log_poisson,
    noise,
    with_gaps,
)

Y = with_gaps(counts(25))
POINT = np.array([0.1, 0.8, 0.4, 0.7])


def scalar(form):
    def build(p):
        def log_obs(y, a):
            return log_poisson(y, p[3] * a)

        return ar1(form, log_obs, bj.Gaussian(p[0], p[3]), c=p[0], phi=p[1], sigma=p[2])

    return build


def nonlinear(p):
    def log_trans(a, a_prev):
        return stats.t.logpdf(a, 5 + p[3], p[0] + p[1] * jnp.tanh(a_prev), p[2])

    return bj.Model(log_poisson, log_trans, bj.Gaussian(0.0, 1.0))


def singular_signal(p):
    trans = bj.LinearGaussian(jnp.array([[p[1], -0.2], [1, 0]]), jnp.array([p[2], 0]), p[0])
    return bj.Model(bj.Signal(bj.families.Poisson(), jnp.array([1, p[3]])), trans)


def lagged_state(p):
    trans = bj.Degenerate(
        lambda z, a: stats.norm.logpdf(z, p[0] + p[1] * jnp.sin(a[0]) - 0.2 * a[1], p[2]),
        lambda z, a: jnp.stack([z + 0.05 * z**2, a[0]]),
    )
    init = bj.Gaussian([0, 0], jnp.array([p[3], 0]))
    return bj.Model(lambda y, a: log_poisson(y, a[0] + 0.3 * a[1]), trans, init)


def gaussian(p):
    trans = bj.LinearGaussian(jnp.array([[1, 1], [0, p[1]]]), jnp.array([p[2], p[0]]))
    return bj.Model(bj.Signal(bj.families.Normal(p[3]), [1, 0]), trans, bj.Diffuse(0.0, 1e4))


BUILDS = {form: scalar(form) for form in ("linear", "plain", "degenerate")}
BUILDS |= {f.__name__: f for f in (nonlinear, singular_signal, lagged_state, gaussian)}


def check_gradient(function, point=POINT, tol=1e-6):
    both = jax.jit(jax.value_and_grad(function))
    close(both(point)[1], differences(lambda p: both(p)[0], point), tol)
    return both


@pytest.mark.exhaustive_after(1)
@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDS)
def test_gradient_and_hessian(name):
    def likelihood(p):
        return bj.log_likelihood(BUILDS[name](p), Y, method=PAPER)

    along = jax.jit(lambda p, v: jax.jvp(jax.value_and_grad(likelihood), (p,), (v,)))
    slopes, hessian = map(np.array, zip(*(along(POINT, v)[1] for v in np.eye(4)), strict=True))
    (_, gradient), _ = along(POINT, POINT)
    close(gradient, differences(lambda p: along(p, p)[0][0], POINT), 1e-6)
    close(slopes, gradient)
    close(hessian, differences(lambda p: along(p, p)[0][1], POINT), 1e-6)


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("name", ["linear", pytest.param("nonlinear", marks=pytest.mark.slow)])
def test_the_defaults_gradient_is_right_to_the_error_of_its_rules(name):
    tol = {"linear": 1e-5, "nonlinear": 3e-3}[name]
    check_gradient(lambda p: bj.log_likelihood(BUILDS[name](p), Y), tol=tol)


@pytest.mark.slow
def test_every_order_of_forward_and_reverse_agrees():
    def likelihood(p):
        return bj.log_likelihood(BUILDS["linear"](p), Y, method=PAPER)

    gradient = jax.jit(jax.jacfwd(likelihood))
    expected = differences(gradient, POINT)
    for outer, inner in itertools.product([jax.jacfwd, jax.jacrev], repeat=2):
        close(jax.jit(outer(inner(likelihood)))(POINT), expected, 1e-6)


@pytest.mark.slow
def test_the_whole_hessian_at_once_under_a_stationary_start_of_several_states():
    def likelihood(p):
        return bj.log_likelihood(singular_signal(p), Y[:5], method=PAPER)

    expected = differences(jax.jit(jax.jacfwd(likelihood)), POINT)
    close(jax.jit(jax.hessian(likelihood))(POINT), expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["singular_signal", "plain"])
def test_smoothed_states_can_be_differentiated(name):
    def loss(p):
        smoothed = bj.smooth(BUILDS[name](p), Y, method=PAPER).smoothed
        return jnp.sum(smoothed.mean**2) + jnp.sum(smoothed.cov**2)

    check_gradient(loss)


def test_the_gradient_at_a_variance_of_zero():
    def likelihood(q):
        trans = bj.LinearGaussian([[0.9, 1], [0, 0.5]], jnp.array([0.1, q]))
        obs = bj.Signal(bj.families.Poisson(), [1, 0])
        return bj.log_likelihood(bj.Model(obs, trans, bj.Gaussian([0, 0], [1, 0])), Y)

    both, step = jax.jit(jax.value_and_grad(likelihood)), 1e-8
    close(both(0.0)[1], (both(step)[0] - both(0.0)[0]) / step, 1e-4)


def robust(p):
    return ar1(obs=bj.families.StudentT(p[3], 5.0), c=p[0], phi=p[1], sigma=p[2])


@pytest.mark.parametrize("solver", ["newton", "fisher", "bhhh", "bfgs"])
@pytest.mark.parametrize("information", ["newton", "fisher", "bhhh", 0.4])
def test_every_solver_with_every_information(solver, information):
    method = bj.Method(solver, information)
    check_gradient(lambda p: bj.log_likelihood(robust(p), noise(20), method=method), tol=1e-4)


@pytest.mark.parametrize(("form", "steps"), [("linear", 1), ("linear", 2), ("plain", 1)])
def test_a_truncated_search_has_the_derivative_of_its_steps(form, steps):
    method, y = bj.Method(max_steps=steps), np.r_[Y, 60]
    check_gradient(lambda p: bj.log_likelihood(BUILDS[form](p), y, method=method))


def test_the_safeguard_is_differentiated():
    def likelihood(p):
        model = ar1(obs=lambda y, a: stats.t.logpdf(y, 2, a, p[3]), phi=p[1], sigma=4 * p[2])
        return bj.log_likelihood(model, 5 * noise(30), method=PAPER)

    check_gradient(likelihood, tol=1e-5)


@pytest.mark.parametrize("name", ["linear", "singular_signal"])
def test_second_order(name):
    check_gradient(lambda p: bj.log_likelihood(BUILDS[name](p), Y, method=bj.Method(order=2)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear", "lagged_state"])
def test_the_laplace_likelihood(name):
    check_gradient(lambda p: bj.joint_mode(BUILDS[name](p), Y).log_likelihood)


@pytest.mark.slow
def test_the_importance_likelihood():
    check_gradient(
        lambda p: bj.importance_sample(BUILDS["linear"](p), Y, KEY(0), 20).log_likelihood
    )


@pytest.mark.exhaustive
def test_a_large_state_with_and_without_checkpoints():
    y = with_gaps(np.random.default_rng(0).poisson(2, (7, 20)))
    point = np.array([0.1, 0.4, 0.1, 0.2, 0.8, 3.0])

    def likelihood(checkpoint):
        method = bj.Method(checkpoint=checkpoint)
        return lambda p: bj.log_likelihood(bj.models.Cloud(20)(*p), y, method=method)

    stored = check_gradient(likelihood(False), point)(point)
    recomputed = jax.jit(jax.value_and_grad(likelihood(True)))(point)
    close(recomputed[0], stored[0])
    close(recomputed[1], stored[1])


def test_a_signal_of_several_elements_keeps_its_gradient_over_a_long_series():
    # Nearly exact observations leave nothing to damp an error in the derivatives.
    def log_obs(y, signal):
        return -500 * (y - signal) ** 2

    def parts(p):
        shocks = jnp.array([[1, p[0], 0], [p[0], 1, 0], [0, 0, p[1]]])
        return {"T": np.eye(3), "Q": shocks, "Z": np.array([[1, 0, 1], [0, 1, 0.5]])}

    def likelihood(p):
        T, Q, Z = parts(p).values()
        start = bj.Gaussian(np.zeros(3), 1.0)
        return bj.log_likelihood(bj.Model(bj.Signal(log_obs, Z), bj.LinearGaussian(T, Q), start), y)

    def exact(p):
        return kalman(y, H=np.eye(2) / 1000, mean=np.zeros(3), cov=np.eye(3), **parts(p)).llf

    y, point = np.cumsum(noise(200, 2), axis=0), np.array([0.3, 0.01])
    close(jax.grad(likelihood)(point), differences(exact, point), 1e-5)
