"""Each piece of work beside its rival, in one run."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import bellmanjax as bj
from bellmanjax._numerics import linalg
from benchmarks.data import sp500_returns
from benchmarks.report import side_by_side
from benchmarks.speed import fresh, peers, workloads
from benchmarks.speed.workloads import POISSON, error, filter_outputs, poisson


class Row(NamedTuple):
    """`target` is the least ratio of the rival's time to ours that counts as met."""

    work: str
    rival: str
    ours: float
    theirs: float
    target: float | None
    errors: str = ""


def _race(
    work: str, rival: str, ours: Callable, theirs: Callable, target: float | None, truth: Any = None
) -> Row:
    times = side_by_side({"ours": ours, "theirs": theirs}, rounds=5)
    errors = "" if truth is None else f"{error(ours()[0], truth)} / {error(theirs()[0], truth)}"
    return Row(work, rival, times["ours"], times["theirs"], target, errors)


def _bound(function: Callable, *arguments: Any) -> Callable[[], Any]:
    compiled, arguments = jax.jit(function), jax.device_put(arguments)
    return lambda: compiled(*arguments)


def scalar() -> Iterator[Row]:
    states, y = workloads.poisson_data(5000)
    dynamax, c_loop = peers.load_dynamax_scalar(), peers.load_c_loop()
    ours = _bound(lambda p, y: filter_outputs(poisson(p), y), POISSON, y)
    plain = _bound(lambda p, y: filter_outputs(poisson(p, True), y), POISSON, y)
    name = "Poisson AR(1), n = 5,000"
    yield _race(name, "dynamax", ours, _bound(dynamax, POISSON, y), 10, states)
    yield _race(name, "C loop", ours, lambda: c_loop(POISSON, y), 1 / 2, states)
    yield _race("The same, plain log_trans", "our LinearGaussian", plain, ours, 1 / 2, states)
    slopes = [
        _bound(jax.value_and_grad(likelihood), POISSON, y)
        for likelihood in (lambda p, y: bj.log_likelihood(poisson(p), y), lambda *a: dynamax(*a)[2])
    ]
    yield _race("Its value and gradient", "dynamax", *slopes, 20)


def other_peers() -> Iterator[Row]:
    states, y = workloads.poisson_data(5000)
    ours = _bound(lambda p, y: filter_outputs(poisson(p), y), POISSON, y)
    rivals = {
        "cuthbert, Taylor": peers.cuthbert_taylor,
        "cuthbert, 1,000 particles": peers.cuthbert_particles,
    }
    for name, rival in rivals.items():
        yield _race("Poisson AR(1), n = 5,000", name, ours, _bound(rival, POISSON, y), None, states)
    model = poisson(POISSON)
    plain_call = lambda: filter_outputs(model, y)  # noqa: E731
    yield _race("The same, not inside your own jit", "inside it", plain_call, ours, None, states)


def many() -> Iterator[Row]:
    states, y = workloads.poisson_data(5000, 1000)
    y, dynamax = jnp.asarray(y), peers.load_dynamax_scalar()

    def on(devices: list[Any]) -> Callable[[], Any]:
        run = bj.batch(lambda one: filter_outputs(poisson(POISSON), one), devices=devices)
        return lambda: run(y)

    theirs, ours = _bound(jax.vmap(dynamax, (None, 0)), POISSON, y), on(jax.devices())
    yield _race("1,000 such series", "dynamax under vmap", ours, theirs, 10, states)
    yield _race("The same on two devices", "one device", ours, on(jax.devices()[:1]), 1.5)


def seasonal() -> Iterator[Row]:
    model, signal, y = workloads.seasonal(5000)
    ours, theirs = _bound(filter_outputs, model, y), peers.load_statsmodels(y)
    row = _race("Trend and seasonal, 13 states", "statsmodels, Gaussian", ours, theirs, 1 / 1.5)
    estimates = (ours()[0] @ model.obs.Z, theirs() @ model.obs.Z)
    yield row._replace(errors=" / ".join(error(e[13:], signal[13:]) for e in estimates))


def cloud() -> Iterator[Row]:
    model, states, y = workloads.cloud(150)
    first = bj.filter(model, y[:1]).predicted
    system = (model.trans.T, model.trans.Q, model.trans.c, first.mean[0], first.cov[0])
    ours, theirs = _bound(filter_outputs, model, y), _bound(peers.load_dynamax(), *system, y)
    yield _race("Cloud, m = 150, n = 80", "dynamax", ours, theirs, 2, states)


def leverage() -> Iterator[Row]:
    arguments = (workloads.LEVERAGE, sp500_returns().to_numpy())

    def build() -> Callable[[], Any]:
        jax.clear_caches()
        run = jax.jit(jax.value_and_grad(workloads.leverage_likelihood)).lower(*arguments).compile()
        return lambda: run(*arguments)

    with mock.patch.object(linalg, "SMALL", 0):
        with_lapack = build()
    ours = build()
    np.testing.assert_allclose(ours()[1], with_lapack()[1], rtol=1e-5)
    yield _race("Leverage, value and gradient", "ours with LAPACK", ours, with_lapack, 8)


def first_calls() -> Iterator[Row]:
    for gradient, work in [(False, "First call, filter"), (True, "First call, gradient")]:
        runs = [
            [fresh.measure("first_call", name, gradient)["seconds"] for name in ("ours", "dynamax")]
            for _ in range(3)
        ]
        yield Row(work, "dynamax", *map(statistics.median, zip(*runs, strict=True)), 1 / 1.5)


GROUPS = {
    f.__name__: f for f in (scalar, many, seasonal, cloud, leverage, first_calls, other_peers)
}
