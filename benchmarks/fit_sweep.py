"""Fits of random scalar models against their exact estimates."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bellmanjax as bj
from benchmarks import hard_models as parts
from benchmarks import passes
from benchmarks.exact_fit import errors_off, exact_fit
from benchmarks.grid import grid_smoother
from benchmarks.hard_models import Hard, ar1, counts, gaussian, noise, t_noise, t_shocks
from benchmarks.paper import PAPER

LONGEST = 1000
# In posterior standard deviations: what a search for the mode, and a rule of nodes, may leave.
TOLERANCES = {1: 1e-4, "moments": 0.1}


class Kind(NamedTuple):
    """`build` takes unconstrained parameters, which are drawn between `low` and `high`."""

    build: Callable[..., Hard]
    low: tuple[float, ...]
    high: tuple[float, ...]
    # The grid's spacing must stay below the shocks' scale.
    points: int = 240


def _latent(observation: tuple[Any, Any]) -> Callable[..., Hard]:
    def build(mean: Any, phi: Any, sigma: Any) -> Hard:
        phi = jnp.tanh(phi)
        return Hard(*observation, *ar1(mean * (1 - phi), phi, jnp.exp(sigma)))

    return build


def _shrinking(r: Any, sigma: Any) -> tuple[Any, Any]:
    return gaussian(lambda p, xp: p + jnp.exp(r) - 0.1 * xp.exp(p), jnp.exp(sigma))


KINDS = {
    "Counts, often sparse": Kind(_latent(counts()), (-3, 0.6, -1.5), (1.5, 1.8, -0.1)),
    "Binary": Kind(_latent(parts.BINARY), (-2, 1.0, -1.0), (1, 2.0, 0.1)),
    "Volatility": Kind(_latent(parts.VOLATILITY), (-1, 0.8, -1.5), (1, 2.0, -0.1)),
    "Student t noise": Kind(
        lambda nu, scale, sigma: Hard(
            *t_noise(jnp.exp(nu), jnp.exp(scale)), *ar1(0, 0.9, jnp.exp(sigma))
        ),
        (0.7, -1.3, -1.3),
        (1.8, -0.3, -0.5),
    ),
    "Student t shocks": Kind(
        lambda nu, phi, scale: Hard(
            *noise(0.3), *t_shocks(jnp.exp(nu), jnp.tanh(phi), jnp.exp(scale))
        ),
        (1.1, 0.4, -1.3),
        (1.8, 1.4, -0.6),
    ),
    "Ricker": Kind(
        lambda r, sigma: Hard(
            *counts(lambda a: 0.3 * jnp.exp(a)), *_shrinking(r, sigma), (2.5, 0.1)
        ),
        (-0.3, -1.5),
        (0.7, -0.8),
    ),
    "Double well": Kind(
        lambda pull, sigma, scale: Hard(
            *noise(jnp.exp(scale)),
            *gaussian(lambda p, xp: 0.5 * p + pull * xp.sin(p), jnp.exp(sigma)),
        ),
        (0.6, -0.9, -0.8),
        (1.5, -0.2, 0.1),
    ),
    "Counts from a wide start": Kind(
        lambda sigma: Hard(*counts(), *ar1(0, 0.99, jnp.exp(sigma)), (-3.0, 16.0)),
        (-2.0,),
        (-0.9,),
        points=800,
    ),
}


class Case(NamedTuple):
    """How many standard errors the default fit and the paper's are off, and what they say of it."""

    default_off: float
    warned: bool
    paper_off: float
    far_off: bool
    safeguarded: bool
    wrongly_certified: bool


def _watched(work: Callable[[], Any]) -> tuple[Any, list[type]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(), [warning.category for warning in caught]


def cases(name: str, count: int, longest: int = LONGEST) -> Iterator[Case]:
    """Series are padded to one length, and all fits start from the middle of the ranges."""
    kind, rng = KINDS[name], np.random.default_rng(list(KINDS).index(name))
    middle = (np.array(kind.low) + np.array(kind.high)) / 2

    @jax.jit
    @jax.value_and_grad
    def exact(point: Any, y: Any, grid: Any) -> Any:
        hard = kind.build(*point)
        return grid_smoother(hard.log_obs, hard.log_trans, hard.start, grid, y).log_likelihood

    def model(point: Any) -> bj.Model:
        return kind.build(*jnp.log(point)).model

    @partial(jax.jit, static_argnums=0)
    def disagreement(order: Any, point: Any, y: Any) -> Any:
        method = bj.Method(order=order)
        fast, safe = (passes.smoothed_by(x, model(point), y, method) for x in (False, True))
        return jnp.where(fast.certified, passes.distance(fast, safe), 0) / TOLERANCES[order]

    for _ in range(count):
        truth = rng.uniform(kind.low, kind.high)
        n = int(np.exp(rng.uniform(np.log(50), np.log(longest))))
        hard = kind.build(*truth)
        y = np.r_[hard.simulate(n, rng.integers(2**31)), np.full(longest - n, np.nan)]
        # Made positive, the parameters meet the search as logs and logits would.
        search = partial(bj.fit, model, y, {"point": bj.Positive(np.exp(middle))})
        fit, warned = _watched(search)
        paper = _watched(partial(search, method=PAPER))[0]
        law = _watched(partial(bj.filter, hard.model, y))[0].filtered
        means, stds = np.r_[hard.start[0], law.mean[:n]], np.r_[hard.start[1] ** 0.5, law.std[:n]]
        grid = np.linspace(np.min(means - 6 * stds) - 2, np.max(means + 6 * stds) + 2, kind.points)
        on_grid = partial(exact, y=y[: -(-n // 250) * 250], grid=grid)
        found = [np.log(f.params["point"]) for f in (fit, paper)]
        best = exact_fit(on_grid, [truth, *found])
        default_off, paper_off = (errors_off(best, p, on_grid(p)[0]) for p in found)
        yield Case(
            default_off,
            bool(warned),
            paper_off,
            bool(paper.far_off),
            bool(fit.safeguarded),
            not all(disagreement(x, fit.params["point"], y) <= 1 for x in TOLERANCES),
        )
