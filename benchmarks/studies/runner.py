"""What the studies' scripts share."""

import time
from collections.abc import Callable
from typing import Any

import jax
import pandas as pd

import bellmanjax as bj
from benchmarks import report
from benchmarks.data import data_file


def read(name: str, **options: Any) -> pd.DataFrame:
    if (path := data_file(name)) is None:
        raise SystemExit(f"Set BELLMANJAX_DATA to a folder that holds {name}.")
    return pd.read_csv(path, **options)


def run(name: str, study: Callable[[bool], tuple[Any, Any]]) -> Any:
    """`study(quick)` gives a fit and a figure. This shows both, and returns the fit."""
    parser = report.parser(study.__doc__)
    parser.add_argument("--check", type=int, metavar="PARTICLES", help="add a long particle run")
    options, start = parser.parse_args(), time.perf_counter()
    bj.configure()
    fit, figure = study(options.quick)
    if not options.quick:
        report.save(figure, f"{name}.png")
    print(fit, f"\n{time.perf_counter() - start:.0f} s; safeguarded: {bool(fit.safeguarded)}")
    if options.check:
        y, inputs, _ = fit._series
        found = bj.particle_smoother(
            fit.model, y, jax.random.key(1), inputs=inputs, particles=options.check
        )
        print(f"By a long run: {found.log_likelihood:.2f} ± {found.std_error:.2f}")
    return fit
