"""Each piece of work beside its rival, in one run."""

import functools
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import bellmanjax as bj
from bellmanjax._numerics import linalg
from benchmarks import pendulum
from benchmarks.data import sp500_returns
from benchmarks.report import side_by_side
from benchmarks.speed import first_answer, fresh, peers, served, workloads
from benchmarks.speed.workloads import POISSON, error, filter_outputs, poisson


class Row(NamedTuple):
    work: str
    rival: str
    ours: float
    theirs: float
    errors: str = ""


def _race(work: str, rival: str, ours: Callable, theirs: Callable, truth: Any = None) -> Row:
    times = side_by_side({"ours": ours, "theirs": theirs}, rounds=15)
    errors = "" if truth is None else f"{error(ours()[0], truth)} / {error(theirs()[0], truth)}"
    return Row(work, rival, times["ours"], times["theirs"], errors)


def _bound(function: Callable, *arguments: Any) -> Callable[[], Any]:
    compiled, arguments = jax.jit(function), jax.device_put(arguments)
    return lambda: compiled(*arguments)


def scalar() -> Iterator[Row]:
    states, y = workloads.poisson_data(5000)
    dynamax, c_loop = peers.load_dynamax_scalar(), peers.load_c_loop()
    ours = _bound(lambda p, y: filter_outputs(poisson(p), y), POISSON, y)
    plain = _bound(lambda p, y: filter_outputs(poisson(p, True), y), POISSON, y)
    name = "Poisson AR(1), n = 5,000"
    yield _race(name, "dynamax", ours, _bound(dynamax, POISSON, y), states)
    yield _race(name, "C loop", ours, lambda: c_loop(POISSON, y), states)
    yield _race("The same, plain log_trans", "our LinearGaussian", plain, ours, states)
    slopes = [
        _bound(jax.value_and_grad(likelihood), POISSON, y)
        for likelihood in (lambda p, y: bj.log_likelihood(poisson(p), y), lambda *a: dynamax(*a)[2])
    ]
    yield _race("Its value and gradient", "dynamax", *slopes)


def other_peers() -> Iterator[Row]:
    states, y = workloads.poisson_data(5000)
    ours = _bound(lambda p, y: filter_outputs(poisson(p), y), POISSON, y)
    rivals = {
        "cuthbert, Taylor": peers.cuthbert_taylor,
        "cuthbert, 1,000 particles": peers.cuthbert_particles,
    }
    for name, rival in rivals.items():
        yield _race("Poisson AR(1), n = 5,000", name, ours, _bound(rival, POISSON, y), states)
    model = poisson(POISSON)
    plain_call = lambda: filter_outputs(model, y)  # noqa: E731
    yield _race("The same, not inside your own jit", "inside it", plain_call, ours, states)


def many() -> Iterator[Row]:
    dynamax = peers.load_dynamax_scalar()
    run = bj.batch(lambda one: filter_outputs(poisson(POISSON), one))
    for count in (256, 1024):
        states, y = jax.device_put(workloads.poisson_data(5000, count))
        ours, theirs = functools.partial(run, y), _bound(jax.vmap(dynamax, (None, 0)), POISSON, y)
        yield _race(f"{count:,} such series", "dynamax under vmap", ours, theirs, states)


def baseline() -> Iterator[Row]:
    works = {"million": "A million counts"}
    for name in ("Poisson", "Volatility", "t(3) noise", "Ricker", "Double well", "t(3) shocks"):
        works[name] = f"Matched moments, n = 5,000: {name}"
    with first_answer.release(first_answer.BASELINE) as old:
        for name, work in works.items():
            with served.serving(None, name) as ours, served.serving(old, name) as theirs:
                yield _race(work, first_answer.BASELINE, ours, theirs)


def nonlinear() -> Iterator[Row]:
    """A typical track is one that the fast pass certifies."""
    run = functools.partial(bj.filter, pendulum.MODEL, method=bj.Method(order="moments"))
    angles, y = next(
        x for x in zip(*pendulum.simulate(9), strict=True) if not run(x[1]).safeguarded
    )
    ours = _bound(lambda y: (run(y).filtered.mean[:, 0],), y)
    theirs = _bound(pendulum.dynamax_filter("UKF"), y)
    yield _race("Pendulum by moments, n = 400", "dynamax's UKF", ours, theirs, angles)


def seasonal() -> Iterator[Row]:
    for period in (12, 52):
        model, y = workloads.seasonal(1000, period)
        ours = functools.partial(bj.log_likelihood, model, y)
        work = f"Likelihood, trend and {period} seasons, n = 1,000, an ordinary call"
        yield _race(work, "statsmodels, Gaussian", ours, peers.load_statsmodels(y, period))


def decay() -> Iterator[Row]:
    _, pairs, wins = workloads.ratings(200, 1000)
    games = {"pair": pairs, "days": np.ones(len(wins))}

    def likelihood(width: int, by_inputs: bool, rate: Any, y: Any, games: Any) -> Any:
        model = workloads.decaying_ratings(200, width, rate, by_inputs)
        return bj.log_likelihood(model, y, inputs=games)

    for width, y in enumerate([wins, np.stack([wins, 1 - wins], axis=1)], 1):
        numbers, functions = (functools.partial(likelihood, width, x) for x in (False, True))
        plain, ours, slope = (
            _bound(f, 1e-4, y, games) for f in (numbers, functions, jax.grad(functions))
        )
        np.testing.assert_allclose(ours(), plain())
        work = f"200 ratings that decay by `jnp.diag` of the inputs, signal of {width}"
        yield _race(work, "ours with numbers", ours, plain)
        yield _race("Its gradient", "its likelihood", slope, ours)


def ratings() -> Iterator[Row]:
    model, games, y = workloads.ratings(200, 1000)

    def ours() -> Any:
        return bj.filter(model, y, inputs=games, variances_only=True).state.filtered.mean

    def theirs() -> Any:
        return peers.numpy_ratings(games, y, 200, workloads.RATING_VARIANCE)

    np.testing.assert_allclose(ours(), theirs(), atol=1e-6)
    yield _race("200 ratings, 1,000 games", "rank-one NumPy filter", ours, theirs)


def fits() -> Iterator[Row]:
    with first_answer.release() as release:
        ours, theirs = (first_answer.session(at, "many")["median"] for at in (None, release))
    yield Row("1,000 fits of 500 counts", first_answer.RELEASE, ours, theirs)
    y = workloads.poisson_data(5000)[1]
    if tmb := peers.time_tmb(y):
        yield Row("A fit of 5,000 counts", "TMB", first_answer.session(None, "warm")["median"], tmb)


def cloud() -> Iterator[Row]:
    model, states, y = workloads.cloud(150)
    first = bj.filter(model, y[:1]).predicted
    system = (model.trans.T, model.trans.Q, model.trans.c, first.mean[0], first.cov[0])
    ours, theirs = _bound(filter_outputs, model, y), _bound(peers.load_dynamax(), *system, y)
    yield _race("Cloud, m = 150, n = 80", "dynamax", ours, theirs, states)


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
    yield _race("Leverage, value and gradient", "ours with LAPACK", ours, with_lapack)


def first_calls() -> Iterator[Row]:
    for gradient, work in [(False, "First call, filter"), (True, "First call, gradient")]:
        names = "ours", "dynamax", "ours without blocks"
        runs = [
            [fresh.measure("first_call", x, gradient)["seconds"] for x in names] for _ in range(5)
        ]
        ours, *others = map(statistics.median, zip(*runs, strict=True))
        yield from (
            Row(work, name, ours, time) for name, time in zip(names[1:], others, strict=True)
        )


_RACES = scalar, many, baseline, nonlinear, seasonal, ratings, decay, cloud, fits
_RACES += leverage, first_calls, other_peers
GROUPS = {race.__name__: race for race in _RACES}
