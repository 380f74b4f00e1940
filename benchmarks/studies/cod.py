"""North Sea cod, by the stock assessment model SAM (Nielsen and Berg, 2014)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg, stats

import bellmanjax as bj
from benchmarks import report
from benchmarks.studies import runner

AGES = 6
# The youngest fish have shocks of their own size. The catches and two surveys share seven noises.
SHOCK_OF = np.minimum(np.arange(AGES), 1)
NOISE_OF = np.array([0, 1, 2, 2, 2, 2, 3, 4, 4, 4, 4, 5, 6, 6, 6])
# Each survey's ages, and how far into the year it takes place.
SURVEYED, SEASON = np.r_[:5, :4], np.repeat([1 / 8, 5 / 8], [5, 4])
# The years whose catches were misreported by an unknown factor.
MISREPORTED = np.arange(1993, 2006)
SAM_2015 = 147_243


def stock(logQ: Any, sdF: Any, sdN: Any, sdObs: Any, rho: Any, logScale: Any) -> bj.Model:
    """The state is the log number of fish at each age, and then the log fishing mortality."""

    def survive(a_prev: Any, x: Any) -> Any:
        log_n, log_f = a_prev[:AGES], a_prev[AGES:]
        left = log_n - jnp.exp(log_f) - x["natural_before"]
        return jnp.concatenate([log_n[:1], left[:-2], jnp.logaddexp(*left[-2:])[None], log_f])

    def log_obs(y: Any, a: Any, x: Any) -> Any:
        log_n, log_f = a[:AGES], a[AGES:]
        total = jnp.exp(log_f) + x["natural"]
        caught = log_n + log_f + jnp.log(-jnp.expm1(-total) / total) - x["misreported"] @ logScale
        surveyed = logQ + log_n[SURVEYED] - SEASON * total[SURVEYED]
        return stats.norm.logpdf(y, jnp.concatenate([caught, surveyed]), sdObs[NOISE_OF])

    apart = np.abs(np.subtract.outer(np.arange(AGES), np.arange(AGES)))
    fishing = jnp.outer(sdF[SHOCK_OF], sdF[SHOCK_OF]) * rho**apart
    shocks = linalg.block_diag(jnp.diag(sdN[SHOCK_OF] ** 2), fishing)
    start = bj.Gaussian(np.r_[13.0, 12, 10, 9, 8, 8, [-1] * AGES], 1.0)
    return bj.Model(log_obs, bj.NonlinearGaussian(survive, shocks), start)


def data() -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The log catches and survey indices, and the natural mortality."""
    table = runner.read("north_sea_cod.csv", index_col="year")
    natural, years = table.filter(regex=r"^M\d"), table.index.to_numpy()
    inputs = {
        "natural": natural.to_numpy(),
        "natural_before": natural.shift().bfill().to_numpy(),
        "misreported": np.equal.outer(years, MISREPORTED).astype(float),
    }
    return np.log(table.filter(regex="^[CQ]").to_numpy()), inputs


def spawning_biomass(states: Any) -> Any:
    table = runner.read("north_sea_cod.csv")
    mature = table.filter(regex=r"^w\d").to_numpy() * table.filter(regex="^mat").to_numpy()
    return np.sum(np.exp(states[..., :AGES]) * mature, axis=-1)


def by_sam() -> dict[str, np.ndarray]:
    groups = runner.read("north_sea_cod_estimates.csv").groupby("name")["est"]
    return {name: values.to_numpy().squeeze() for name, values in groups}


def study(quick: bool) -> tuple[Any, Any]:
    y, inputs = data()
    sizes = {"sdF": 2, "sdN": 2, "sdObs": 7}
    start: dict[str, Any] = {name: bj.Positive(np.full(k, 0.3)) for name, k in sizes.items()}
    start |= {"logQ": np.full(9, -3.5), "rho": bj.Bounded(0.5, 0, 1), "logScale": np.zeros(13)}
    fit = bj.fit(stock, y, start, inputs=inputs)
    years, (figure, ax) = runner.read("north_sea_cod.csv")["year"], report.new_figure()
    draws = spawning_biomass(np.asarray(fit.sample_paths()))
    lower, middle, upper = np.quantile(draws / 1000, [0.025, 0.5, 0.975], axis=0)
    ax.fill_between(years, lower, upper, alpha=0.25, linewidth=0)
    ax.plot(years, middle, label="bellmanjax")
    ax.plot(2015, SAM_2015 / 1000, "o", color="black", label="SAM")
    ax.set(ylabel="Spawning biomass, 1,000 tonnes", ylim=(0, None))
    ax.legend(frameon=False)
    print(f"In 2015: {middle[-1]:.1f} ({lower[-1]:.0f} to {upper[-1]:.0f}); SAM {SAM_2015 / 1000}")
    gaps = [abs(fit.params[name] - own) / fit.std_errors[name] for name, own in by_sam().items()]
    print(f"SAM's estimates lie at most {max(map(np.max, gaps)):.2f} standard errors away")
    return fit, figure


if __name__ == "__main__":
    runner.run("cod", study)
