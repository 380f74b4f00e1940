"""Each order against the exact answer: states, likelihoods, and estimates."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import bellmanjax as bj
from benchmarks import report
from benchmarks.grid import grid_smoother
from benchmarks.hard_models import HARD
from benchmarks.paper.designs import DESIGNS, NON_CONCAVE, Design

ORDERS = (1, 2, "auto")


def errors(name: str, order: Any, n: int = 1000) -> tuple[float, float, int]:
    """The means' distance in posterior standard deviations, the likelihood's error, and flags."""
    hard = HARD[name]
    y = hard.simulate(n)
    exact = hard.exact(y)
    result = jax.jit(lambda y: bj.filter(hard.model, y, method=bj.Method(order=order)))(y)
    distance = np.mean(np.abs(result.filtered.mean - exact.mean) / exact.std)
    return (
        distance,
        float(result.log_likelihood - exact.log_likelihood),
        np.count_nonzero(result.status),
    )


def _states(quick: bool) -> None:
    def cell(name: str, order: Any) -> str:
        try:
            distance, gap, flagged = errors(name, order)
        except ValueError:
            return "refused"
        if np.isnan(gap):
            return "fails"
        return f"{distance:.3f} / {gap:+.1f}" + f", {flagged} flagged" * bool(flagged)

    rows = [
        [name, *(cell(name, order) for order in ORDERS)]
        for name in list(HARD)[: 1 if quick else None]
    ]
    report.table(
        "Means / log likelihood, n = 1,000", ["Model", "Order 1", "Order 2", "Default"], rows
    )


def _exact_estimates(design: Design, fits: Any, y: Any) -> np.ndarray:
    """Newton steps on the grid's likelihood, from accurate fits and with their curvature."""
    names = list(design.truth)

    def likelihood(values: Any, y: Any, grid: Any) -> Any:
        c, phi, sigma = values[:3]
        family = design.family(**dict(zip(names, values, strict=True)))
        start = c / (1 - phi), sigma**2 / (1 - phi**2)
        log_trans = lambda a, p: stats.norm.logpdf(a, c + phi * p, sigma)  # noqa: E731
        return grid_smoother(family.log_density, log_trans, start, grid, y).log_likelihood

    def polish(fit: Any, y: Any) -> Any:
        first = jnp.stack(list(fit.params.values()))
        grid = first[0] / (1 - first[1]) + first[2] / jnp.sqrt(1 - first[1] ** 2) * jnp.linspace(
            -5.5, 5.5, 128
        )
        cov = jnp.nan_to_num(fit.cov)
        return jax.lax.fori_loop(
            0, 2, lambda _, x: x + cov @ jax.grad(likelihood)(x, y, grid), first
        )

    return np.asarray(bj.batch(polish, chunk=1)(fits, y))


def _estimates(quick: bool) -> None:
    rows, (series, n) = [], (4, 500) if quick else (200, 2500)
    for name in NON_CONCAVE[: 1 if quick else None]:
        design = DESIGNS[name]
        y, found = design.simulate(series, n).y, {}
        for order in ORDERS:
            method = bj.Method(order=order)
            fits = bj.batch(lambda y, d=design, m=method: bj.fit(d, y, method=m), chunk=1)(y)
            found[order] = np.column_stack(list(fits.params.values()))
        found["exact"] = _exact_estimates(design, fits, y)
        kept = np.isfinite(found["exact"]).all(axis=1)
        print(
            f"{name}: {kept.sum()} series kept; {np.sum(~fits.converged)} default fits unconverged"
        )
        for k, (parameter, truth) in enumerate(design.truth.items()):
            gaps = [estimates[kept, k] - truth for estimates in found.values()]
            rows.append(
                [name, parameter, *(f"{g.mean():+.4f} / {np.mean(g**2) ** 0.5:.4f}" for g in gaps)]
            )
    header = ["Model", "Parameter", "Order 1", "Order 2", "Default", "Exact"]
    report.table(f"Bias / RMSE over {series} series of {n:,} steps", header, rows)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", choices=["states", "estimates"])
    options = parser.parse_args()
    bj.configure()
    warnings.simplefilter("ignore", bj.ConvergenceWarning)
    for name, study in {"states": _states, "estimates": _estimates}.items():
        if options.only in (None, name):
            study(options.quick)


if __name__ == "__main__":
    main()
