"""Random models and series: is any filter off its mode, or any fit far off, with no word of it?"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from tqdm.auto import tqdm

import bellmanjax as bj
from bellmanjax import families
from benchmarks import fit_sweep, passes, report
from benchmarks.paper.designs import DESIGNS, NON_CONCAVE

NAMES = [*DESIGNS, "Binomial", "Normal"]
FORMS = ["linear", "plain", "signal"]
LENGTH = 60
# In posterior standard deviations.
OFF_MODE = 1e-4


class Outcome(NamedTuple):
    cases: int
    flagged: int
    silently_wrong: int
    safeguarded: int
    wrongly_certified: int


def _family(name: str, shape: Any) -> Any:
    """`shape` runs from 0.03 to 300."""
    arguments = {"StudentT": (shape / 3, 2 + shape), "Binomial": (jnp.ceil(3 * shape),)}
    arguments |= dict.fromkeys(["NegativeBinomial", "Gamma", "Normal"], (shape,))
    arguments |= dict.fromkeys(["StudentTVolatility", "StudentTDependence"], (2 + shape,))
    arguments["Weibull"] = (shape**0.5,)
    return getattr(families, name)(*arguments.get(name, ()))


def _draw_case(name: str, key: Any) -> tuple[dict[str, Any], Any]:
    u, shock_key, y_key, outlier_key, gap_key = jax.random.split(key, 5)
    u = jax.random.uniform(u, (8,))
    phi = jnp.where(u[0] < 0.2, 1, jnp.where(u[0] < 0.4, 10 * u[0] - 3, 1 - 10 ** (-4 * u[1])))
    case = {"phi": phi, "sigma": 10 ** (4.5 * u[2] - 4), "level": 20 * u[3] - 10}
    case |= {"variance": 10 ** (11 * u[4] - 4), "shape": 3 * 10 ** (4 * u[5] - 2)}
    shocks = case["sigma"] * jax.random.normal(shock_key, (LENGTH,))
    states = case["level"] + jax.lax.scan(lambda a, e: (phi * a + e,) * 2, 0.0, shocks)[1]
    # An outlier is drawn from a state far away, so it is extreme but still possible.
    jumps = jax.random.normal(outlier_key, (2, LENGTH))
    states = jnp.clip(states + jnp.where(jumps[0] > 1.6, 8 * jumps[1], 0), -25, 25)
    y = _family(name, case["shape"]).sample(y_key, states)
    y = jnp.maximum(y, 1e-250) if name in ("Gamma", "Weibull") else y
    return case, jnp.where(jax.random.uniform(gap_key, y.shape) < 0.9 * u[6] ** 3, jnp.nan, y)


def _judge(
    name: str, form: str, tol: float | None, case: dict[str, Any], y: Any
) -> tuple[Any, ...]:
    """Whether each of the events in `Outcome` happens."""
    family, phi, sigma = _family(name, case["shape"]), case["phi"], case["sigma"]
    c = (1 - phi) * case["level"]
    init = bj.Gaussian(case["level"], case["variance"])
    Z = jnp.ones(1)
    if form == "signal":
        Z, T = jnp.array([1.0, 0.0, 0.5]), jnp.array([[phi, 0, 0], [0, 0.5, -0.3], [0, 1, 0]])
        trans: Any = bj.LinearGaussian(T, jnp.array([sigma**2, 0.1, 0]), jnp.array([c, 0, 0]))
        model = bj.Model(bj.Signal(family, Z), trans, init)
    elif form == "plain":
        # The minimum hides that it is linear, so that it takes the general step.
        def trans(a: Any, a_prev: Any) -> Any:
            return stats.norm.logpdf(jnp.minimum(a, jnp.inf), c + phi * a_prev, sigma)

        model = bj.Model(family, trans, init)
    else:
        model = bj.Model(family, bj.LinearGaussian(phi, sigma**2, c), init)
    fast, safe = (
        passes.smoothed_by(x, model, y, bj.Method(order=1, tol=tol)) for x in (False, True)
    )
    result = jax.tree.map(functools.partial(jnp.where, fast.certified), fast.result, safe.result)

    size, seen = len(Z), ~jnp.isnan(y).reshape(LENGTH, -1).any(axis=1)
    before, after = (law.mean.reshape(-1, size) @ Z for law in (result.predicted, result.filtered))
    variance = result.predicted.cov.reshape(-1, size, size) @ Z @ Z
    score = jax.grad(family.log_density, 1)
    slope = jax.vmap(score)(y, after) - (after - before) / variance
    bend = 1 / variance - jax.vmap(jax.grad(score, 1))(y, after)
    rounding = 1e-14 * jnp.abs(after)
    on_mode = (bend > 0) & (jnp.abs(slope) / bend <= OFF_MODE / jnp.sqrt(bend) + rounding)
    numbers = [
        result.log_likelihood,
        result.smoothed.mean,
        result.smoothed.std,
        result.filtered.std,
    ]
    finite = jnp.array([jnp.isfinite(part).all() for part in numbers]).all()
    off_mode = jnp.any(seen & (result.status == bj.Status.OK) & ~on_mode)
    differs = fast.certified & ~(passes.distance(fast, safe) <= OFF_MODE)
    return ~result.converged, off_mode | (result.converged & ~finite), ~fast.certified, differs


@functools.lru_cache(maxsize=1)
def _cases(name: str, cases: int) -> Any:
    keys = jax.random.split(jax.random.key(NAMES.index(name)), cases)
    return bj.batch(functools.partial(_draw_case, name), chunk=1)(keys)


def run(name: str, form: str, cases: int, tol: float | None = None) -> Outcome:
    verdicts = bj.batch(functools.partial(_judge, name, form, tol), chunk=1)(*_cases(name, cases))
    return Outcome(cases, *(int(np.sum(verdict)) for verdict in verdicts))


def _modes(quick: bool) -> None:
    names, cases = (NAMES[:1], 100) if quick else (NAMES, 1000)
    totals = {}
    for name in tqdm(names, unit=" families"):
        totals[name] = np.sum([run(name, form, cases) for form in FORMS], axis=0)
        jax.clear_caches()
    totals["All concave"] = sum(v for name, v in totals.items() if name not in NON_CONCAVE)
    rows = [[name, *total] for name, total in totals.items()]
    header = ["Family", "Cases", "Flagged", "Silently wrong", "Safeguarded", "Wrongly certified"]
    report.table("Sweep", header, rows)


def _fits(quick: bool) -> None:
    counts = {}
    for name in tqdm(list(fit_sweep.KINDS)[: 1 if quick else None], unit=" kinds"):
        found = np.array(list(fit_sweep.cases(name, 4 if quick else 40)), float)
        default_off, warned, paper_off, far_off, safeguarded, wrongly_certified = found.T
        events = [
            default_off >= 0,
            default_off > 1,
            warned == 1,
            safeguarded == 0,
            wrongly_certified == 1,
            paper_off > 3,
            (paper_off > 3) & (far_off == 0),
            (paper_off < 2) & (far_off == 1),
        ]
        counts[name] = np.sum(events, axis=1)
        tqdm.write(f"{name}: {counts[name]}")
        jax.clear_caches()
    counts["All"] = sum(counts.values())
    header = ["Model", "Fits", "Over 1 error off", "With a warning", "Fast pass throughout"]
    header += ["Wrongly certified", "Order 1: over 3 off", "and not `far_off`", "False alarms"]
    report.table("Fits against the grid", header, ([name, *row] for name, row in counts.items()))


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", choices=["modes", "fits"])
    options = parser.parse_args()
    bj.configure()
    for name, study in {"modes": _modes, "fits": _fits}.items():
        if options.only in (None, name):
            study(options.quick)


if __name__ == "__main__":
    main()
