"""`fit_each` on the car parts, beside its rivals. Each job is timed in a fresh process."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import bellmanjax as bj
from benchmarks import report
from benchmarks.speed.first_answer import RELEASE, release
from benchmarks.studies import car_parts as study

# A job reads sales.npy, with a row for each part, and defines `quantiles` or `seconds`.
_START = """
import time; began = time.perf_counter()
import warnings, numpy as np, pandas as pd
warnings.simplefilter("ignore")
sales, levels, seconds, quantiles = np.load("sales.npy"), {levels}, None, np.nan
months = pd.date_range("1998-01", periods=sales.shape[1], freq="MS")
table = pd.DataFrame({{"unique_id": np.repeat(np.arange(len(sales)), len(months)),
                      "ds": np.tile(months, len(sales)), "y": sales.ravel()}})
"""
_END = """
seconds = seconds or time.perf_counter() - began
peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
np.savez("found.npz", quantiles=quantiles, seconds=seconds, megabytes=int(peak) / 1024)
"""
_OURS = """
import jax, bellmanjax as bj
bj.configure()
build = bj.components.Structural(bj.components.Level(), bj.families.NegativeBinomial)
"""
_EACH = """
fits = bj.fit_each(build, table, by="unique_id", time="ds", y="y"{options}){then}
quantiles = fits.forecast(6).to_frame(quantiles=levels).to_numpy()[:, -len(levels):].astype(float)
"""
# Models with no law of their own get a Poisson around their forecast. No quantile is negative.
_STATSFORECAST = """
from scipy import stats
from statsforecast import StatsForecast, models
model = models.{model}
has_law = "ETS" in model.alias
found = StatsForecast([model], "MS").forecast(6, table, level=[50, 80] if has_law else None)
if has_law:
    names = [model.alias + end for end in ("-lo-80", "-lo-50", "", "-hi-50", "-hi-80")]
    quantiles = found[names].to_numpy().clip(0)
else:
    quantiles = stats.poisson.ppf(levels, found[[model.alias]].to_numpy().clip(1e-9))
"""
_RIVALS = ["CrostonOptimized()", "ADIDA()", "IMAPA()", "TSB(0.2, 0.2)", "AutoETS()"]


def run(job, sales, python=sys.executable, source=Path(__file__).parents[1]):
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "sales.npy"), sales)
        code = _START.format(levels=study.LEVELS.tolist()) + job + _END
        environment = os.environ | {"PYTHONPATH": str(source)}
        subprocess.run([python, "-c", code], cwd=folder, env=environment, check=True)
        return dict(np.load(Path(folder, "found.npz")))


def likelihood_gaps(past):
    """At each part's own estimates, less importance sampling's."""
    rows = []
    for order in ("auto", 1):
        gaps, errors = [], []
        for _, part in past.groupby("part"):
            y = part["sales"].to_numpy(float)
            fit = bj.fit(study.MODEL, y, method=bj.Method(order=order))
            sample = bj.importance_sample(fit.model, y, jax.random.key(0), 4000)
            gaps.append(float(fit.log_likelihood - sample.log_likelihood))
            errors.append(float(sample.std_error))
        numbers = np.median(gaps), min(gaps), max(gaps), max(errors)
        rows.append([f"order={order!r}", *(f"{x:.2f}" for x in numbers)])
    header = ["Fit", "Median", "Least", "Greatest", "Largest sampling error"]
    report.table(f"Log likelihood less importance sampling's, {len(gaps)} parts", header, rows)


def main():
    parser = report.parser(__doc__)
    parser.add_argument("--statsforecast", help="a Python that has statsforecast")
    parser.add_argument("--only", nargs="+", default=["each", "paper", "release", "growth", "gaps"])
    options = parser.parse_args()
    bj.configure()
    past, future = study.load(224 if options.quick else None)
    sales = past["sales"].to_numpy(float).reshape(past["part"].nunique(), -1)
    each, found = _OURS + _EACH.format(options="", then=""), {}
    if "each" in options.only:
        found["fit_each"] = run(each, sales)
    if "paper" in options.only:
        job = _EACH.format(options=", method=bj.Method(order=1)", then="")
        found["fit_each, order 1"] = run(_OURS + job, sales)
    if "release" in options.only:
        with release(RELEASE) as folder:
            job = _OURS + _EACH.format(options="", then=".refine()")
            found[f"{RELEASE}, with refine"] = run(job, sales, source=folder)
    for model in _RIVALS if options.statsforecast else []:
        found[model] = run(_STATSFORECAST.format(model=model), sales, options.statsforecast)
    began, quantiles = time.perf_counter(), study.last_year(past)
    found["last 12 months"] = {"quantiles": quantiles, "seconds": time.perf_counter() - began}
    rows = []
    for name, result in found.items():
        loss = study.quantile_loss(future["sales"], result["quantiles"])
        rows.append(
            [name, report.duration(result["seconds"]), f"{loss.mean():.4f}", f"{loss[-1]:.4f}"]
        )
    report.table(report.machine(), ["Method", "Time", "Quantile loss", "At 0.9"], rows)
    if "growth" in options.only:
        sizes = {times * len(sales): run(each, np.tile(sales, (times, 1))) for times in (1, 3, 10)}
        rows = [
            [n, report.duration(x["seconds"]), f"{x['megabytes']:.0f} MB"] for n, x in sizes.items()
        ]
        report.table("Growth", ["Series", "Time", "Peak memory"], rows)
    if "gaps" in options.only:
        with warnings.catch_warnings(action="ignore"):
            likelihood_gaps(study.load(4 if options.quick else 30)[0])


if __name__ == "__main__":
    main()
