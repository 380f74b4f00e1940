"""Volatility with leverage: the simulation study, and the S&P 500 for 0 to 10 lags."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

import bellmanjax as bj
from benchmarks import report
from benchmarks.data import sp500_returns
from benchmarks.paper import PAPER, published

LENGTH, KNOWN = 5000, 2500
_NAMES = ["mu", "c", "phi", "sigma", "rho[0]", "rho[1]", "rho[2]", "rho[3]"]


def flat(params: dict[str, Any]) -> Any:
    return jnp.concatenate([jnp.ravel(value) for value in params.values()])


def _one_sample(truth: Any, key: Any) -> tuple[Any, ...]:
    build = bj.models.LeverageSV(2)
    drawn = bj.simulate(build(*truth[:4], truth[4:]), key, LENGTH)
    fit = bj.fit(build, drawn.y[:KNOWN], max_evaluations=200, method=PAPER)
    error = jnp.abs(bj.filter(fit.model, drawn.y, method=PAPER).predicted.mean - drawn.states)[
        KNOWN:, 0
    ].mean()
    return flat(fit.params), flat(fit.std_errors), error, fit.converged


def _beside(ours: Any, theirs: Any) -> list[str]:
    return [f"{a:.4f} ({b:g})" for a, b in zip(np.asarray(ours), theirs, strict=True)]


def simulation(series: int) -> None:
    run, rows = bj.batch(_one_sample, chunk=1, progress=True), []
    for truth, average, spread, paper_error in published.LEVERAGE_SIMULATIONS:
        keys = jax.random.split(jax.random.key(0), series)
        *results, converged = map(np.asarray, run(np.tile(truth, (series, 1)), keys))
        estimates, std_errors, errors = (part[converged] for part in results)
        rows += [
            ["Truth", *truth, ""],
            [
                f"Average of {converged.sum()}",
                *_beside([*estimates.mean(axis=0), errors.mean()], [*average, paper_error]),
            ],
            ["Spread", *_beside(estimates.std(axis=0), spread), ""],
            ["Standard error", *(f"{e:.4f}" for e in np.nanmean(std_errors, axis=0)), ""],
        ]
    report.table(f"{series} simulated series", ["", *_NAMES[:7], "MAE"], rows)


def sp500(lags: list[int]) -> None:
    returns, rows, bics = sp500_returns().to_numpy(), [], {}
    for k in tqdm(lags, unit=" fits"):
        fit = bj.fit(bj.models.LeverageSV(k), returns, method=PAPER)
        (likelihood, bic), bics[k] = published.SP500_LAGS[k], float(fit.bic) / len(returns)
        rows.append(
            [
                k,
                f"{fit.log_likelihood:.1f} ({likelihood})",
                f"{bics[k]:.4f} ({bic})",
                bool(fit.converged),
            ]
        )
        if k == 3:
            estimates = ["Estimate", *_beside(flat(fit.params), published.SP500_ESTIMATES)]
            errors = ["Standard error", *_beside(flat(fit.std_errors), published.SP500_STD_ERRORS)]
            report.table("S&P 500, three lags", ["", *_NAMES], [estimates, errors])
        jax.clear_caches()
    report.table("S&P 500 by lag", ["Lags", "Log likelihood", "BIC / n", "Converged"], rows)
    print(f"BIC picks {min(bics, key=bics.__getitem__)} lags.")


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", choices=["simulation", "sp500"])
    options = parser.parse_args()
    bj.configure()
    print("The paper's figures are in brackets.")
    if options.only != "sp500":
        simulation(4 if options.quick else 100)
    if options.only != "simulation":
        sp500([3] if options.quick else list(range(11)))


if __name__ == "__main__":
    main()
