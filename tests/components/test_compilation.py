"""What is known is computed in NumPy, and only what is traced is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import bellmanjax as bj
from bellmanjax import components as C
from bellmanjax import families as F
from bellmanjax._estimation.constraints import Layout
from bellmanjax._estimation.start import split_start
from bellmanjax._numerics.lyapunov import stationary
from tests.support import close, noise

Y = np.random.default_rng(0).poisson(5, (30, 3)).astype(float)
INPUTS = {"x": noise(30, 2), "size": np.linspace(1, 2, 30)}
REGRESSIONS = C.Regression("x") + C.Regression("x", varying=True, name="drifting")
BUILDS = {
    "seasonal": C.Structural(C.Level() + C.Seasonal(12), F.Poisson),
    "airline": C.Structural(C.ARIMA(0, 1, 1, (0, 1, 1, 12)), F.Normal(0.0)),
    "stationary": C.Structural(C.ARIMA(2, 0, 1) + C.Cycle(7) + C.Noise(), F.Binomial(20)),
    "inputs": C.Structural(C.Trend(damped=True) + REGRESSIONS, F.NegativeBinomial, exposure="size"),
    "columns": C.Structural(
        C.Correlated(C.Level(), 3) + C.Factors(2, 3) + C.AR(), [F.Poisson, F.Normal, F.StudentT]
    ),
}


@pytest.fixture
def compilations():
    events = []

    def listen(name, _, **__):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("build", BUILDS.values(), ids=BUILDS)
def test_known_values_compile_nothing_and_agree_with_traced_ones(build, compilations):
    def everything(y, inputs):
        start = build.start(y, inputs)
        params = {name: getattr(value, "value", value) for name, value in start.items()}
        model = build(**jax.device_put(params))
        size = len(model.trans.T)
        states = bj.Gaussian(noise(30, size), np.ones((30, size, size)) + np.eye(size)[None])
        paths = build.decompose(states, params, inputs=inputs)
        return start, model.trans.T, model.trans.Q, model.init, paths

    arguments = Y if build.has_columns else Y[:, 0], INPUTS
    known = jax.tree.leaves(everything(*arguments))
    assert not compilations
    for ours, traced in zip(known, jax.tree.leaves(jax.jit(everything)(*arguments)), strict=True):
        np.testing.assert_allclose(ours, traced, rtol=1e-10, atol=1e-12)
    assert compilations


def test_the_usual_constraints_map_in_numpy(compilations):
    named = {"a": bj.Positive(2.0), "b": bj.Bounded([0.25, 3.0], [0, 1], [1, np.inf])}
    layout = Layout(split_start(named | {"c": bj.Stationary([0.0, 0.5])})[1])
    free = np.asarray(layout.first())
    close(free, np.log([2, 1 / 3, 2, 1, 3]))
    # The coefficients are r₁ (1 - r₂) and r₂, for partial autocorrelations tanh(free / 2).
    close(layout.slopes(free), np.diag([2, 3 / 16, 2, 1 / 4, 3 / 8]))
    assert not compilations


@pytest.mark.parametrize(("p", "loops"), [(0, 0), (2, 2)])
def test_a_stationary_start_takes_one_loop_each_way_and_a_moving_average_none(p, loops):
    build = C.Structural(C.ARIMA(p, 0, 2), F.Normal(0.0))
    params = {"theta_arima": np.array([0.4, 0.2]), "sigma_arima": 0.7}
    params |= {"phi_arima": np.array([0.5, -0.2])} if p else {}
    gradient = jax.value_and_grad(lambda params: jnp.sum(build(**params).init.cov))
    program, trans = jax.jit(gradient).lower(params), build(**params).trans
    assert program.as_text().count("stablehlo.while") == loops
    total, slopes = program.compile()(params)
    close(total, solve_discrete_lyapunov(trans.T, trans.Q).sum())
    close(slopes["sigma_arima"], 2 * total / 0.7)


@pytest.mark.parametrize("phi", [1.0, [0.5, 0.5], [2.0, 0.1]])
def test_a_unit_root_has_no_stationary_start(phi):
    build = C.Structural(C.AR(np.size(phi)))

    def cov(phi):
        return build(phi_ar=phi, sigma_ar=1.0, sigma=1.0).init.cov

    assert np.isnan(cov(phi)).all() and np.isnan(jax.jit(cov)(phi)).all()


@pytest.mark.parametrize("moment", [0, 1])
def test_either_stationary_moment_alone_has_its_derivatives(moment):
    T, c, Q = np.array([[0.5, 0.3], [-0.2, 0.4]]), np.array([1.0, 2.0]), np.eye(2) + 0.5

    def ours(scale):
        return stationary(scale * T, c, Q)[moment].sum()

    def direct(scale):
        A, b = (jnp.kron(scale * T, scale * T), Q.ravel()) if moment else (scale * T, c)
        return jnp.linalg.solve(np.eye(len(b)) - A, b).sum()

    for derivative in (jax.value_and_grad, jax.hessian):
        close(jax.jit(derivative(ours))(1.1), jax.jit(derivative(direct))(1.1))
