import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
from dask.distributed import Client, LocalCluster
from scipy import integrate, optimize, stats

import bellmanjax as bj
from bellmanjax._backend.stacks import stacked
from bellmanjax._many import cohort, fitting
from bellmanjax._prediction.predictive import Element
from bellmanjax._tracing.devices import map_on_all_devices
from bellmanjax.components import Level, Regression, Structural
from tests.support import close, compilations, counts, log_poisson, nan, noise, trees_close

NAMES = {"by": "shop", "time": "month", "y": "sales"}
BUILD = Structural(Level() + Regression())
START = {"c": 0.0, "sigma": bj.Positive(0.3)}
F = bj.families


def quantile(_, law, q):
    return law.quantile(q)


def shop(name, length, seed):
    price, months = noise(length, seed=seed), pd.date_range("2001", periods=99, freq="MS")
    sales = np.cumsum(noise(length, seed=seed + 50)) + 2 * price + noise(length, seed=seed + 99)
    months = months[seed : seed + length]
    return pd.DataFrame({"shop": name, "month": months, "sales": sales, "price": price})


SHOPS = {
    name: shop(name, length, j)
    for j, (name, length) in enumerate(zip("abc", (40, 23, 35), strict=True))
}
BAD = {
    "empty": shop("empty", 9, 4).assign(sales=nan),
    "lost": shop("lost", 20, 5).pipe(lambda own: own.assign(month=own["month"].shift())),
    "infinite": shop("infinite", 12, 6).assign(sales=[1, 2, np.inf] + [3] * 9),
    "twice": shop("twice", 9, 7).iloc[[0, 1, 1, 2, 3]],
}
TABLE = pd.concat([*SHOPS.values(), *BAD.values()]).sample(frac=1, random_state=0)
SOUND = TABLE[TABLE["shop"].isin(SHOPS)]


def alone(name):
    own = SHOPS[name].set_index("month")
    return bj.fit(BUILD, own["sales"], inputs=own[["price"]])


def future(name):
    months = pd.date_range(SHOPS[name]["month"].iloc[-1], periods=3, freq="MS")[1:]
    return pd.DataFrame({"shop": name, "month": months, "price": [0.5, -1.0]})


@pytest.fixture(scope="module")
def fits():
    with pytest.warns(bj.ConvergenceWarning, match="4 of 7 series") as caught:
        found = bj.fit_each(BUILD, TABLE, **NAMES, inputs=["price"])
    assert len(caught) == 1 and all(repr(key) in str(caught[0].message) for key in BAD)
    return found


@pytest.mark.parametrize("name", SHOPS)
def test_each_series_gets_what_it_would_alone(fits, name):
    own, expected = fits[name], alone(name)
    close(own.log_likelihood, expected.log_likelihood)
    close(own.to_frame(), expected.to_frame(), 1e-4)
    rows = fits.to_frame().query("shop == @name").set_index("parameter")
    close(rows[["estimate", "std_error", "lower", "upper"]], own.to_frame())
    assert list(rows.index) == list(expected.to_frame().index)
    assert own._labels.index.equals(pd.Index(SHOPS[name]["month"]))


@pytest.mark.parametrize(
    ("key", "reason"),
    [
        ("empty", "nothing to fit"),
        ("lost", "A row has no 'month'"),
        ("infinite", r"y\[2\] is inf.*2001-09-01"),
        ("twice", "Several rows have the time 2001-09-01"),
    ],
)
def test_a_bad_series_is_reported_by_its_key(fits, key, reason):
    assert list(fits) == sorted([*SHOPS, *BAD]) and not fits.converged[key]
    rows = fits.to_frame().query("shop == @key")
    assert rows["estimate"].isna().all() and all(rows["problem"])
    with pytest.raises(ValueError, match=f"{key}.*{reason}"):
        fits[key]


def test_forecasts_go_on_from_each_series_own_end(fits):
    inputs = pd.concat([future("b"), future("a")])[::-1]
    with pytest.warns(bj.ConvergenceWarning, match="'c': It has no future inputs"):
        table = pickle.loads(pickle.dumps(fits)).forecast(2, inputs=inputs).to_frame(0.8)
    expected = alone("b").forecast(2, inputs=future("b").set_index("month")[["price"]])
    own = table.query("shop == 'b'").set_index("month")
    close(own[["mean", "std", "lower", "upper"]], expected.to_frame(0.8), 1e-4)
    assert list(own.index) == list(future("b")["month"])
    assert table["mean"].notna().sum() == 4
    with pytest.raises(ValueError, match="future values"):
        fits.forecast(2)


def test_other_tables_and_more_series_share_the_code(fits):
    expected = fits.to_frame().dropna(subset="log_likelihood")["estimate"]
    by_two = NAMES | {"by": ["region", "shop"], "inputs": ["price"]}
    with compilations() as found:
        polars = bj.fit_each(BUILD, pl.from_pandas(SOUND.assign(region=1)), **by_two)
        pairs = [(own["sales"].to_numpy(), own[["price"]].to_numpy()) for own in SHOPS.values()]
        ys, xs = map(list, zip(*pairs * 5, strict=True))
        listed = bj.fit_each(BUILD, ys, inputs=xs)
    assert not found and polars.converged[1, "b"] and listed.converged.all()
    close(polars.to_frame()["estimate"], expected)
    close(listed.to_frame()["estimate"], np.tile(expected, 5))


@pytest.mark.parametrize(
    ("table", "names", "message"),
    [
        (SOUND, {}, "by=, time= and y="),
        (SOUND, NAMES | {"y": "sale"}, "no column 'sale'"),
        (SOUND.assign(month="March"), NAMES, "dates or numbers"),
        (SOUND.assign(shop=None), NAMES, "must name its series"),
        (SOUND[:0], NAMES, "no rows"),
        (np.ones(5), {}, r"\(series, time\)"),
        (np.ones((2, 5)), {"by": "shop"}, "name the columns of a table"),
        (np.ones((2, 5)), {"inputs": [np.ones(5)]}, "each of the 2 series"),
        (np.ones((2, 5)), {"start": {"sigma_leve": 1.0}}, "Did you mean"),
    ],
)
def test_bad_input(table, names, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bj.fit_each(Structural(Level()), table, **names)


def test_a_gap_in_the_dates_is_a_fault_with_a_remedy_for_long_tables():
    with pytest.raises(ValueError, match=r"'a': It has a gap between 2001-07-01.*Add a row"):
        bj.fit_each(Structural(Level()), SHOPS["a"].drop(index=7), **NAMES)


def test_any_lengths_come_to_a_few():
    lengths = np.random.default_rng(0).lognormal(5, 1.5, 20_000).astype(int) + 1
    padded = cohort._padded_lengths(lengths)
    assert len(set(padded)) == 3 and np.all(padded >= lengths)


def test_many_starting_values_are_those_of_each(monkeypatch):
    ys = noise(3, 20) * [[1], [10], [100]]
    monkeypatch.setattr(fitting, "_MANY", 3)
    members = [fitting.Member(fitting.Series(y, None)) for y in ys]
    found = fitting._guessed_together(Structural(Level()), None, members)
    trees_close(found[2][1], list(Structural(Level()).start(ys[2]).values()))


@pytest.mark.parametrize(
    ("family", "law", "signals"),
    [
        (
            F.NegativeBinomial(3.0),
            lambda a: stats.nbinom(3, 3 / (3 + np.exp(a))),
            [(-1.0, 1.5), (6.0, 0.3)],
        ),
        (F.NegativeBinomial(1e14), lambda a: stats.poisson(np.exp(a)), [(0.3, 0.0), (7.0, 0.4)]),
        (F.Weibull(0.7), lambda a: stats.weibull_min(0.7, 0, np.exp(a)), [(-9.0, 2.0)]),
        (F.StudentT(2.0, 3.0), lambda a: stats.t(3, a, 2 / 3**0.5), [(1e4, 9.0)]),
    ],
)
def test_quantiles_by_quadrature_match_scipy(family, law, signals):
    nodes = np.linspace(-8, 8, 4001)
    for centre, spread in signals:
        given, weights = law(centre + spread * nodes), stats.norm.pdf(nodes)
        average = lambda values: integrate.trapezoid(values * weights, nodes)  # noqa: B023, E731
        own = jax.device_get(jax.jit(Element.of)(family, np.float64(centre), np.float64(spread))[0])
        variance = average(given.var() + (given.mean() - own.mean) ** 2)
        np.testing.assert_allclose([own.mean, own.std**2], [average(given.mean()), variance], 1e-4)
        levels = np.array([0.025, 0.5, 0.9, 0.995])
        for q, y in zip(
            levels,
            map_on_all_devices(quantile, None, stacked([own] * 4), levels, among=4),
            strict=True,
        ):
            if family._discrete:
                assert average(given.cdf(y - 1)) < q <= average(given.cdf(y))
            else:
                close(average(given.cdf(y)), q, 2e-5)


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (F.Poisson(), stats.poisson(np.e)),
        (F.Binomial(7), stats.binom(7, 1 / (1 + 1 / np.e))),
        (F.Exponential(), stats.expon(0, 1 / np.e)),
        (F.Gamma(3.0), stats.gamma(3, 0, np.e)),
        (F.Beta(1 + np.e), stats.beta(np.e, 1)),
        (F.GaussianVolatility(), stats.norm(0, np.e**0.5)),
    ],
)
def test_the_variances_of_the_families(family, law):
    close(jax.jit(family._variance)(1.0), law.var())


def poisson(c, sigma):
    return bj.Model(F.Poisson(), bj.LinearGaussian(0.9, sigma**2, c))


@pytest.mark.slow
def test_counts_are_fitted_refined_and_forecast_as_they_are_alone():
    ys = [counts(60, 1), counts(45, 2)]
    fits = bj.fit_each(poisson, ys, START)
    refined, expected = fits.refine(), bj.fit(poisson, ys[1], START)
    close(fits[1].to_frame(), expected.to_frame(), 1e-4)
    close(refined[1].to_frame(), expected.refine().to_frame(), 1e-3)
    assert "matching moments" in str(refined[1])
    ahead, drawn = fits.forecast(3).to_frame(0.8)[3:], expected.forecast(3, draws=20_000).y
    close(ahead["mean"], drawn.mean, 1e-5)
    close(ahead["std"], drawn.std, 0.05)
    assert np.abs(ahead["upper"] - np.asarray(drawn.quantile(0.9))).max() <= 1


@pytest.mark.exhaustive
def test_optax_and_a_density_of_ones_own():
    def build(c):
        obs = bj.Observation(log_poisson, sample=lambda key, a: jax.random.poisson(key, jnp.exp(a)))
        return bj.Model(obs, bj.LinearGaussian(0.9, 0.1, c))

    ys = np.array([counts(30, 1), counts(30, 2)])
    fits = bj.fit_each(build, ys, {"c": 0.0}, optimizer=optax.adam(0.02))
    best = optimize.minimize_scalar(
        lambda c: -bj.log_likelihood(build(float(c)), ys[1]), (-0.1, 0.1)
    )
    close(fits[1].params["c"], best.x, 1e-4)
    expected = fits[1].forecast(2, draws=500).to_frame()
    close(fits.forecast(2, draws=500).to_frame()[list(expected)][2:], expected)


@pytest.mark.slow
def test_a_table_is_spread_over_dask_workers(fits):
    def work(part):
        return bj.fit_each(BUILD, part, **NAMES, inputs=["price"]).to_frame()

    parts = [part for _, part in SOUND.groupby(SOUND["shop"] == "c")]
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        client.run(bj.configure, devices=1)
        table = pd.concat(client.gather(client.map(work, parts)))
    close(table["estimate"], fits.to_frame()["estimate"].dropna(), 1e-6)
