"""Each piece of work beside its rival, in one run."""

import functools
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import bellmanjax as bj
from bellmanjax._numerics import linalg
from benchmarks import pendulum
from benchmarks.data import sp500_returns
from benchmarks.paper import PAPER
from benchmarks.report import side_by_side
from benchmarks.speed import first_answer, fresh, peers, workloads
from benchmarks.speed.workloads import POISSON, error, filter_outputs, poisson

_METHODS = {"": bj.Method(), ", order 1": PAPER}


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


def _counts(params: Any, y: Any, plain: bool = False, **options: Any) -> Any:
    return filter_outputs(poisson(params, plain), y, **options)


def scalar() -> Iterator[Row]:
    states, y = workloads.poisson_data(5000)
    dynamax, c_loop = peers.load_dynamax_scalar(), peers.load_c_loop()
    name, theirs = "Poisson AR(1), n = 5,000", _bound(dynamax, POISSON, y)
    their_slope = _bound(jax.value_and_grad(lambda *a: dynamax(*a)[2]), POISSON, y)
    for label, method in _METHODS.items():
        ours = _bound(functools.partial(_counts, method=method), POISSON, y)
        yield _race(name + label, "dynamax", ours, theirs, states)
        slope = jax.value_and_grad(
            lambda p, y, m=method: bj.log_likelihood(poisson(p), y, method=m)
        )
        yield _race("Its value and gradient", "dynamax", _bound(slope, POISSON, y), their_slope)
    yield _race(name + label, "C loop", ours, lambda: c_loop(POISSON, y), states)
    ours, plain = (_bound(functools.partial(_counts, plain=x), POISSON, y) for x in (False, True))
    yield _race("The default, plain log_trans", "our LinearGaussian", plain, ours, states)


def other_peers() -> Iterator[Row]:
    states, y = workloads.poisson_data(5000)
    ours = _bound(_counts, POISSON, y)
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
    states, y = jax.device_put(workloads.poisson_data(5000, 1024))
    theirs = _bound(jax.vmap(dynamax, (None, 0)), POISSON, y)
    for label, method in _METHODS.items():
        ours = functools.partial(bj.batch(functools.partial(_counts, POISSON, method=method)), y)
        yield _race(f"1,024 such series{label}", "dynamax under vmap", ours, theirs, states)


def million() -> Iterator[Row]:
    y = workloads.poisson_data(10**6)[1]
    c_loop = peers.load_c_loop()
    for label, method in _METHODS.items():
        ours = _bound(functools.partial(_counts, method=method), POISSON, y)
        yield _race(f"A million counts{label}", "C loop", ours, lambda: c_loop(POISSON, y))


def nonlinear() -> Iterator[Row]:
    """A typical track is one that the fast pass certifies."""
    run = functools.partial(bj.filter, pendulum.MODEL)
    angles, y = next(
        x for x in zip(*pendulum.simulate(9), strict=True) if not run(x[1]).safeguarded
    )
    ours = _bound(lambda y: (run(y).filtered.mean[:, 0],), y)
    theirs = _bound(pendulum.dynamax_filter("UKF"), y)
    yield _race("Pendulum, n = 400", "dynamax's UKF", ours, theirs, angles)


def seasonal(periods: Sequence[int] = (12, 52)) -> Iterator[Row]:
    for period in periods:
        model, y = workloads.seasonal(1000, period)
        theirs = peers.load_statsmodels(y, period)
        for label, method in _METHODS.items():
            ours = functools.partial(bj.log_likelihood, model, y, method=method)
            work = f"Likelihood, trend and {period} seasons, n = 1,000, an ordinary call{label}"
            yield _race(work, "statsmodels, Gaussian", ours, theirs)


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

    def ours(method: bj.Method) -> Any:
        result = bj.filter(model, y, inputs=games, method=method, variances_only=True)
        return result.state.filtered.mean

    def theirs() -> Any:
        return peers.numpy_ratings(games, y, 200, workloads.RATING_VARIANCE)

    np.testing.assert_allclose(ours(PAPER), theirs(), atol=1e-6)
    for label, method in _METHODS.items():
        work = f"200 ratings, 1,000 games{label}"
        yield _race(work, "rank-one NumPy filter", functools.partial(ours, method), theirs)


def fits() -> Iterator[Row]:
    y = workloads.poisson_data(5000)[1]
    if tmb := peers.time_tmb(y):
        ours = first_answer.session(None, "warm", False)["median"]
        yield Row("A fit of 5,000 counts", "TMB", ours, tmb)


def cloud() -> Iterator[Row]:
    model, states, y = workloads.cloud(150)
    first = bj.filter(model, y[:1]).predicted
    system = (model.trans.T, model.trans.Q, model.trans.c, first.mean[0], first.cov[0])
    theirs = _bound(peers.load_dynamax(), *system, y)
    for label, method in _METHODS.items():
        ours = _bound(functools.partial(filter_outputs, method=method), model, y)
        yield _race(f"Cloud, m = 150, n = 80{label}", "dynamax", ours, theirs, states)


def leverage_fit() -> Iterator[Row]:
    search = functools.partial(bj.fit, bj.models.LeverageSV(3), sp500_returns().to_numpy())
    works = {label: functools.partial(search, method=method) for label, method in _METHODS.items()}
    times = side_by_side(works, rounds=1).values()
    yield Row("A fit of LeverageSV(3), once compiled", "ours at order 1", *times)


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
    yield _race("Leverage, value and gradient, order 1", "ours with LAPACK", ours, with_lapack)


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


_RACES = scalar, many, million, nonlinear, seasonal, ratings, decay, cloud, fits
_RACES += leverage_fit, leverage, first_calls, other_peers
GROUPS = {race.__name__: race for race in _RACES}
