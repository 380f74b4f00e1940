"""Every verb beside a rival, cold and warm, on shapes that are drawn anew at each run.

The worst ratio comes first. `--known` times the fixed list of work that was once slow instead.
"""

import functools
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats
from scipy import special
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bellmanjax as bj
from bellmanjax.components import Level, Regression, Seasonal, Structural
from benchmarks import report
from benchmarks.paper import PAPER
from benchmarks.speed import first_answer, plain, races
from benchmarks.speed.plain import Counts


class Row(NamedTuple):
    work: str
    rival: str
    ours: float
    theirs: float
    cold: float | None = None


def _race(work: str, rival: str, ours: Callable, theirs: Callable, rounds: int = 3) -> Row:
    cold = report.seconds(ours)
    if cold > 20:
        return Row(work, rival, report.seconds(ours), report.seconds(theirs), cold)
    return Row(work, rival, *report.side_by_side({0: ours, 1: theirs}, rounds).values(), cold)


def _between(rng: np.random.Generator, low: int, high: int) -> int:
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


def counts_model(system: Counts, is_plain: bool) -> bj.Model:
    Z, T, Q, c = system

    def log_obs(y: Any, a: Any) -> Any:
        return stats.poisson.logpmf(y, jnp.exp(Z @ a))

    obs = log_obs if is_plain else bj.Signal(bj.families.Poisson(), Z)
    return bj.Model(obs, bj.LinearGaussian(T, Q), bj.Gaussian(c, 1.0))


def _loadings(rng: np.random.Generator, m: int, p: int, is_plain: bool) -> Row:
    system = Counts.random(rng, m, p)
    given = jax.device_put((system, rng.poisson(np.exp(system.signals(rng, 500))) * 1.0))

    def ours(system: Counts, y: Any) -> Any:
        result = bj.filter(counts_model(system, is_plain), y, method=PAPER)
        return result.filtered.mean, result.log_likelihood

    runs = [functools.partial(jax.jit(run), *given) for run in (ours, plain.bellman)]
    kind = "a function" if is_plain else "a family"
    row = _race(f"Counts, order 1, {m} states by {p} columns, {kind}", "a plain loop", *runs)
    np.testing.assert_allclose(runs[0]()[1], runs[1]()[1], rtol=1e-6)
    return row


def loadings(rng: np.random.Generator) -> Iterator[Row]:
    for k in range(8):
        yield _loadings(rng, _between(rng, 1, 20), _between(rng, 2, 200), k % 2 == 0)


def _gaussian(system: Counts, y: np.ndarray) -> tuple[bj.Model, Any]:
    """The model with unit noise, ours and statsmodels'."""
    (Z, T, Q, c), theirs = system, MLEModel(y, len(system.T))
    matrices = {"design": Z, "obs_cov": np.eye(len(Z)), "transition": T, "state_cov": Q}
    for name, value in (matrices | {"selection": np.eye(len(T))}).items():
        theirs[name] = value
    theirs.ssm.initialize_known(c, T @ T.T + Q)
    theirs.ssm.filter_univariate = len(Z) > 8
    obs = bj.Signal(bj.families.Normal(1.0), Z)
    return bj.Model(obs, bj.LinearGaussian(T, Q), bj.Gaussian(c, 1.0)), theirs


def gaussian(rng: np.random.Generator) -> Iterator[Row]:
    m, p, n, steps = (_between(rng, *x) for x in ((1, 20), (1, 60), (100, 3000), (1, 100)))
    system, key = Counts.random(rng, m, p), jax.random.key(0)
    y = system.signals(rng, n) + rng.normal(size=(n, p))
    (model, theirs), series = _gaussian(system, y), _between(rng, 8, 200)
    state, result = bj.filter(model, y).state, theirs.filter([])
    step, many = _gaussian(system, y[:1])[1].ssm, np.broadcast_to(y, (series, n, p))
    over_many = bj.batch(lambda y: bj.log_likelihood(model, y))
    pairs = {
        "filter": (lambda: bj.filter(model, y), theirs.ssm.filter),
        "smooth": (lambda: bj.smooth(model, y), theirs.ssm.smooth),
        "log_likelihood": (lambda: bj.log_likelihood(model, y), theirs.ssm.loglike),
        "update": (lambda: bj.update(model, state, y[0]), step.filter),
        "simulate": (lambda: bj.simulate(model, key, n), lambda: theirs.ssm.simulate(n)),
        "joint_mode": (lambda: bj.joint_mode(model, y), theirs.ssm.smooth),
        "residuals": (
            lambda: bj.residuals(model, y),
            lambda: theirs.ssm.filter().standardized_forecasts_error,
        ),
        f"forecast of {steps}": (
            lambda: bj.forecast(model, state, steps).y.interval(),
            lambda: result.filter_results.predict(n, n + steps).forecasts_error_cov,
        ),
        f"batch of {series}": (
            lambda: over_many(many),
            lambda: [theirs.ssm.loglike() for _ in range(series)],
        ),
    }
    for verb, pair in pairs.items():
        yield _race(f"{verb}, Gaussian, {m} states by {p} columns, n = {n}", "statsmodels", *pair)


def fits(rng: np.random.Generator) -> Iterator[Row]:
    n, k, period, series = (_between(rng, *x) for x in ((60, 600), (1, 12), (2, 12), (10, 60)))
    x, seasons = rng.normal(size=(n, k)), rng.normal(size=period)[np.arange(n) % period]
    many = rng.normal(0, 0.3, (series, n)).cumsum(axis=1) + rng.normal(size=(series, n))
    y = many[0] + x.sum(axis=1) + seasons
    build = Structural(Level() + Seasonal(period) + Regression())
    level, origins = Structural(Level()), range(n - 10, n)

    def their_fit(y: Any, **parts: Any) -> Any:
        return UnobservedComponents(y, "llevel", **parts).fit(disp=False)

    ours = functools.partial(bj.fit, build, y, inputs=x)
    theirs = functools.partial(their_fit, y, seasonal=period, exog=x)
    yield _race(f"fit, {k + 3} parameters, {period} states, n = {n}", "statsmodels", ours, theirs)
    each = lambda: bj.fit_each(level, many), lambda: list(map(their_fit, many))
    yield _race(f"fit_each, {series} levels, n = {n}", "statsmodels", *each, rounds=1)
    yield _race(
        f"backtest, 10 origins, n = {n}",
        "statsmodels",
        lambda: bj.backtest(level, y, horizon=1, initial=origins[0]),
        lambda: [their_fit(y[:t]).get_forecast(1).conf_int() for t in origins],
        rounds=1,
    )
    with tempfile.TemporaryDirectory() as folder:
        fit, result, (a, b) = ours(), theirs(), (Path(folder, name) for name in "ab")
        yield _race(
            f"save, n = {n}", "statsmodels", lambda: bj.save(a, fit), lambda: result.save(b)
        )
        yield _race(f"load, n = {n}", "statsmodels", lambda: bj.load(a), lambda: result.load(b))


def exact(rng: np.random.Generator) -> Iterator[Row]:
    """A rival's time is for the same spread, as if its variance fell with the particles."""
    m, p, n = (_between(rng, *x) for x in ((1, 4), (2, 6), (100, 1000)))
    system, keys = Counts.random(rng, m, p), jax.random.split(jax.random.key(0), 12)
    y, model = rng.poisson(np.exp(system.signals(rng, n))) * 1.0, counts_model(system, True)
    theirs = jax.jit(functools.partial(plain.bootstrap, system, y, count=2048))
    for verb in (bj.particle_smoother, bj.particle_filter, bj.importance_sample):
        draws = [1000] * (verb is bj.importance_sample)
        ours = lambda key, f=verb, x=draws: f(model, y, key, *x).log_likelihood  # noqa: E731
        work = f"{verb.__name__}, {m} states by {p} columns, n = {n}"
        runs = (functools.partial(run, keys[0]) for run in (ours, theirs))
        row = _race(work, "a bootstrap filter", *runs, rounds=1)
        variances = [np.var([run(key) for key in keys]) for run in (ours, theirs)]
        yield row._replace(theirs=row.theirs * variances[1] / variances[0])


def _counts_ahead() -> Row:
    model = bj.Model(bj.families.Poisson(), bj.LinearGaussian(0.98, 0.0225, 0.05))
    state, rng = bj.filter(model, [12, 9, 14]).state, np.random.default_rng(0)

    def theirs() -> Any:
        a, paths = rng.normal(state.filtered.mean, state.filtered.std, 4000), []
        for shocks in rng.normal(0.05, 0.15, (100, 4000)):
            paths.append(a := 0.98 * a + shocks)
        y = rng.poisson(np.exp(paths))
        return pd.DataFrame([y.mean(1), y.std(1), *np.quantile(y, [0.025, 0.975], axis=1)]).T

    ours = lambda: bj.forecast(model, state, 100).to_frame()  # noqa: E731
    return _race("A forecast of counts, 100 steps, with its table", "NumPy's draws", ours, theirs)


def _residuals(mean: float) -> Row:
    sigma, rng = min(0.15, 2 / mean**0.5), np.random.default_rng(0)
    moves = bj.LinearGaussian(0.9, sigma**2, 0.1 * np.log(mean))
    model, y = bj.Model(bj.families.Poisson(), moves), rng.poisson(mean, 5000) * 1.0
    rates = np.exp(np.log(mean) + sigma * np.linspace(-8, 8, 132)[:, None] + 0 * y)
    theirs = lambda: [special.pdtr(y - k, rates).mean(axis=0) for k in (0, 1)]  # noqa: E731
    work = f"Residuals of 5,000 counts near {mean:,}"
    return _race(work, "SciPy at the nodes", lambda: bj.residuals(model, y), theirs)


def predictions(_: Any) -> Iterator[Row]:
    yield from (_counts_ahead(), _residuals(3), _residuals(20_000))


def columns(rng: np.random.Generator) -> Iterator[Row]:
    system = Counts.random(rng, 2, 500)
    y = system.signals(rng, 200) + rng.normal(size=(200, 500))
    model, theirs = _gaussian(system, y)
    ours = lambda: bj.log_likelihood(model, y)  # noqa: E731
    yield _race("`Normal`, 2 states by 500 columns", "statsmodels", ours, theirs.ssm.loglike)
    np.testing.assert_allclose(ours(), theirs.ssm.loglike())


def year(rng: np.random.Generator) -> Iterator[Row]:
    y = np.sin(np.arange(1095) / 58.1) + rng.normal(size=1095)
    model = Structural(Level() + Seasonal(365))(sigma_level=0.1, sigma_seasonal=0.01, sigma=1.0)
    theirs = UnobservedComponents(y, "llevel", seasonal=365)
    pair = lambda: bj.log_likelihood(model, y), lambda: theirs.loglike([1, 0.01, 1e-4])
    yield _race(
        "Likelihood of a level and `Seasonal(365)`, 3 years", "statsmodels", *pair, rounds=1
    )


def slow_shapes(rng: np.random.Generator) -> Iterator[Row]:
    for m, p in [(1, 100), (2, 2), (3, 10), (4, 9), (3, 50), (5, 5), (8, 100), (20, 20), (20, 200)]:
        yield _loadings(rng, m, p, is_plain=True)


def small_models(_: Any) -> Iterator[Row]:
    rows = [*races.nonlinear(), *races.seasonal([12])]
    yield from (Row(*row[:4]) for row in rows)


def since_the_release(_: Any) -> Iterator[Row]:
    works = {
        "update": "`bj.update` on one count",
        "lee_carter": "Lee and Carter's model, cold: fit, residuals, forecast",
        "seasonal": "Seasonal counts, cold: refined fit, smooth, forecast, residuals",
    }
    script = [sys.executable, Path(__file__).with_name("sessions.py")]
    with first_answer.release() as old:
        for name, work in works.items():
            places = (first_answer.environment(at) for at in (None, old))
            times = [float(subprocess.check_output([*script, name], env=env)) for env in places]
            yield Row(work, f"commit {first_answer.RELEASE}", *times)


_DRAWN = loadings, gaussian, fits, exact
_KNOWN = slow_shapes, columns, predictions, year, small_models, since_the_release


def main() -> None:
    groups, parser = {f.__name__: f for f in _DRAWN + _KNOWN}, report.parser(__doc__)
    parser.add_argument("--known", action="store_true")
    parser.add_argument("--only", nargs="*", choices=groups)
    parser.add_argument("--seed", type=int, default=int(np.random.default_rng().integers(10**6)))
    options = parser.parse_args()
    bj.configure()
    warnings.filterwarnings("ignore", module="statsmodels")
    print(f"{report.machine()}; --seed {options.seed}")
    chosen = map(groups.get, options.only) if options.only else _KNOWN if options.known else _DRAWN
    rng, lines = np.random.default_rng(options.seed), []
    for group in list(chosen)[: 1 if options.quick else None]:
        for work, rival, ours, theirs, cold in group(rng):
            times = [report.duration(x) if x else "" for x in (cold, ours, theirs)]
            lines.append((theirs / ours, [work, rival, *times, f"{theirs / ours:.2g}"]))
            print(*lines[-1][1], sep="; ", file=sys.stderr, flush=True)
    header = ["Work", "Rival", "First call", "Ours", "Rival's", "Ratio"]
    report.table("The worst first", header, [line for _, line in sorted(lines)])


if __name__ == "__main__":
    main()
