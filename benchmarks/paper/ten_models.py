"""The simulation study of ten models: estimates, state errors and coverage, for three windows."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

import bellmanjax as bj
from benchmarks import report
from benchmarks.paper import PAPER, comparators, published
from benchmarks.paper.designs import DESIGNS, Design

LENGTH, KNOWN = 5000, 2500
WINDOWS = (250, 1000, 2500)
# Moving-window methods are costly, so they are scored at every 50th step.
ENDS = np.arange(KNOWN + 49, LENGTH, 50)


def _vector(params: dict[str, Any]) -> Any:
    return jnp.stack(list(params.values()), axis=-1)


def _fit(design: Design, order: int, y: Any) -> tuple[Any, Any, Any]:
    fit = bj.fit(design, y, method=bj.Method(order=order), max_evaluations=100)
    return _vector(fit.params), fit.cov, fit.converged


def _score(design: Design, params: Any, y: Any, states: Any) -> dict[str, Any]:
    result = bj.smooth(design(**dict(zip(design.truth, params, strict=True))), y, method=PAPER)
    laws = (result.predicted, result.filtered, result.smoothed)
    errors = [jnp.abs(law.mean - states) for law in laws]
    covered = [(e <= 2 * law.std)[KNOWN:].mean() for e, law in zip(errors, laws, strict=True)]
    return {
        "filtered": errors[1][KNOWN:].mean(),
        "at_ends": errors[1][ENDS].mean(),
        "smoothed": errors[2][KNOWN:].mean(),
        "coverage": 100 * jnp.stack(covered),
    }


def _mode_errors(design: Design, y: Any, states: Any) -> dict[str, Any]:
    model = design(**design.truth)
    filtered = comparators.mode_filter(model, y, ENDS)
    smoothed = bj.joint_mode(model, y).smoothed.mean
    return {
        "at_ends": jnp.abs(filtered - states[ENDS]).mean(),
        "smoothed": jnp.abs(smoothed - states)[KNOWN:].mean(),
    }


def _simulated(design: Design, y: Any, states: Any, fits: Any, count: int) -> dict[str, Any]:
    """The particle filter and NAIS on the first `count` series whose Bellman fit is regular."""
    particles, nais = comparators.ParticleFilter(design), comparators.Nais(design)
    estimates, covs, _ = fits
    chosen = np.flatnonzero(np.isfinite(covs).all(axis=(1, 2)))[:count]
    found: dict[str, list[Any]] = {"particle": [], "nais": [], "particle_mae": [], "nais_mae": []}
    for i in chosen:
        known, start = y[i, :KNOWN], (estimates[i], covs[i])
        by_particles = comparators.refit(lambda p, y=known: particles(p, y)[0], *start)
        by_nais = comparators.refit(functools.partial(nais.likelihoods, y=known), *start)
        found["particle"].append(by_particles)
        found["nais"].append(by_nais)
        medians = particles(by_particles[None], y[i])[1]
        found["particle_mae"].append(np.abs(medians - states[i])[KNOWN:].mean())
        found["nais_mae"].append(np.abs(nais.filter(by_nais, y[i], ENDS) - states[i, ENDS]).mean())
    return {"chosen": chosen} | {name: np.array(values) for name, values in found.items()}


def study(design: Design, series: int, few: int) -> dict[str, Any]:
    drawn = design.simulate(series, LENGTH)
    y, states = np.asarray(drawn.y), np.asarray(drawn.states)
    fit, refit = (bj.batch(functools.partial(_fit, design, order), chunk=1) for order in (1, 2))
    score = bj.batch(functools.partial(_score, design), chunk=1)
    truth = np.tile(list(design.truth.values()), (series, 1))
    result: dict[Any, Any] = {"true": score(truth, y, states), "second": refit(y[:, :KNOWN])}
    result["mode"] = bj.batch(functools.partial(_mode_errors, design), chunk=1)(y, states)
    for window in WINDOWS:
        fits = fit(y[:, KNOWN - window : KNOWN])
        result[window] = {"fits": fits, **score(fits[0], y, states)}
    if design.name in published.KALMAN:
        paths = bj.batch(lambda one: comparators.kalman_states(design, one, KNOWN), chunk=1)(y)
        result["kalman"] = [np.abs(path - states)[:, KNOWN:].mean() for path in paths]
    result = {key: jax.tree.map(np.asarray, value) for key, value in result.items()}
    return result | {"simulated": _simulated(design, y, states, result["second"], few)}


def _pair(ours: float, theirs: float | None, digits: int = 3) -> str:
    return f"{ours:.{digits}f}" + ("" if theirs is None else f" ({theirs:.{digits}f})")


def _baselines(result: dict[str, Any]) -> tuple[float, float]:
    """The mode estimator's errors. The filtered one is scaled from `ENDS` to all steps."""
    true, mode = result["true"], result["mode"]
    filtered = mode["at_ends"].mean() * true["filtered"].mean() / true["at_ends"].mean()
    return filtered, mode["smoothed"].mean()


def _error_tables(results: dict[str, Any]) -> None:
    header = ["Model", "Mode estimator", "True parameters", *(f"Window {w:,}" for w in WINDOWS)]
    for k, (kind, theirs) in enumerate(
        [("filtered", published.FILTERED), ("smoothed", published.SMOOTHED)]
    ):
        rows = []
        for name, result in results.items():
            base = _baselines(result)[k]
            relative = [result[window][kind].mean() / base for window in WINDOWS]
            true = f"{result['true'][kind].mean():.3f}"
            cells = map(_pair, relative, theirs[name])
            rows.append([name, _pair(base, published.MODE_MAE[name][k]), true, *cells])
        report.table(f"Mean absolute error of {kind} states", header, rows)


def _coverage_table(results: dict[str, Any]) -> None:
    def triple(values: Any) -> str:
        return " / ".join(f"{value:.1f}" for value in values)

    rows = [
        [name]
        + [
            f"{triple(result[window]['coverage'].mean(axis=0))} ({triple(theirs)})"
            for window, theirs in zip(WINDOWS, published.COVERAGE[name], strict=True)
        ]
        for name, result in results.items()
    ]
    report.table("Coverage", ["Model", *(f"Window {w:,}" for w in WINDOWS)], rows)


def _estimate_tables(results: dict[str, Any]) -> None:
    averages, errors = [], []
    for name, result in results.items():
        truth = DESIGNS[name].truth
        first = [result[window]["fits"][0] for window in WINDOWS]
        for j, (parameter, value) in enumerate(truth.items()):
            theirs = [published.ESTIMATES[window][name][j] for window in WINDOWS]
            label = [name * (j == 0), parameter]
            means = [_pair(e[:, j].mean(), t[0]) for e, t in zip(first, theirs, strict=True)]
            second = result["second"][0][:, j]
            averages.append([*label, f"{value:.3f}", *means, f"{second.mean():.3f}"])
            spreads = [
                np.sqrt(np.mean((e - value) ** 2)) for e in (*(e[:, j] for e in first), second)
            ]
            cells = map(_pair, spreads[:3], (t[1] for t in theirs))
            particle = published.PARTICLE[name][j][1]
            nais = f"({published.NAIS[name][j][1]:.3f})" if name in published.NAIS else ""
            errors.append([*label, *cells, f"{spreads[3]:.4f} ({particle:.3f})", nais])
    columns = [f"Window {w:,}" for w in WINDOWS]
    report.table("Average estimates", ["Model", "", "Truth", *columns, "Order 2"], averages)
    header = ["Model", "", *columns, "Order 2 (particle)", "(NAIS)"]
    report.table("RMSE of the estimates", header, errors)
    rows = [
        [name, *(int((~fits[2]).sum()) for fits in (*(r[w]["fits"] for w in WINDOWS), r["second"]))]
        for name, r in results.items()
    ]
    report.table("Fits that did not converge", ["Model", *columns, "Order 2"], rows)


def _comparator_table(results: dict[str, Any]) -> None:
    rows = []
    for name, result in results.items():
        bases, simulated, long = _baselines(result), result["simulated"], result[KNOWN]
        chosen, bellman = simulated["chosen"], long["filtered"].mean() / bases[0]
        # On few series, only the ratio to the Bellman filter on the same steps is precise.
        relative = [
            bellman * simulated[f"{method}_mae"].mean() / long[steps][chosen].mean()
            for method, steps in (("particle", "filtered"), ("nais", "at_ends"))
        ]
        kalman = np.divide(result["kalman"], bases) if "kalman" in result else []
        estimates, covs, _ = (part[chosen] for part in result["second"])
        errors = np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
        gaps = [np.abs((simulated[m] - estimates) / errors).mean() for m in ("particle", "nais")]
        rows.append(
            [
                name,
                " / ".join(map(_pair, kalman, published.KALMAN.get(name, ()))),
                *map(_pair, relative, published.SIMULATED[name]),
                " / ".join(f"{gap:.2f}" for gap in gaps),
            ]
        )
    header = ["Model", "Kalman, filtered / smoothed", "Particle", "NAIS", "Gap in estimates"]
    report.table("Comparators, for the long window", header, rows)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--few", type=int, default=4, help="series for the simulation methods")
    parser.add_argument("--models", nargs="+", choices=DESIGNS)
    options = parser.parse_args()
    bj.configure()
    series, few = (20, 1) if options.quick else (options.series, options.few)
    results = {}
    for name in tqdm(options.models or (["Poisson"] if options.quick else DESIGNS), unit=" models"):
        results[name] = study(DESIGNS[name], series, few)
        jax.clear_caches()
    print(f"{series} series of {LENGTH} steps. The paper's figures are in brackets.")
    for print_tables in (_error_tables, _coverage_table, _estimate_tables, _comparator_table):
        print_tables(results)


if __name__ == "__main__":
    main()
