"""Expectation propagation: the moment step, repeated over the whole path until it settles.

A forward pass keeps only a Gaussian of the past, which forgets a one-sided density such as that of
a run of zeros. Here each factor f_t of the likelihood has a Gaussian site s_t. A sweep smooths the
model with the sites in place of the factors, and divides each site out of its smoothed law to get
its cavity. It then refits all sites at once, so that cavity times site has the moments of cavity
times factor. With Z the integral of the prior times all sites,

    log likelihood = log Z + Σ_t (log E_cavity[f_t] - log E_cavity[s_t]).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.rules import with_value
from bellmanjax._data.series import Series
from bellmanjax._filtering.forwards import Run
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._filtering.loop import scan
from bellmanjax._filtering.rows import data_rows
from bellmanjax._filtering.smoother import Smoothed
from bellmanjax._model.callback import example, replaced
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion
from bellmanjax._numerics.moments import Marginal, from_cov
from bellmanjax._numerics.quadrature import normalised
from bellmanjax._paths.paths import GaussianPass, InitialPath
from bellmanjax._step.factors import Factorised, Sites, factorise
from bellmanjax._step.outcome import Status
from bellmanjax._step.problem import Problem, Row, set_up
from bellmanjax._step.reduction import Reduction, as_signal
from bellmanjax._step.state import FilterState
from bellmanjax._step.tilting import Line
from bellmanjax._step.update import Site
from bellmanjax._tracing.compiled import compiled

_MAX_SWEEPS = 100
_DAMPING = 0.7
# Sweeps stop once no moment would move by more than `_GOAL` standard deviations. If they run out
# first, a step still counts as converged below `_SETTLED`.
_GOAL, _SETTLED = 1e-4, 1e-2


class Propagated(NamedTuple):
    smoothed: Smoothed
    log_likelihood: Float[Array, ""]
    status: Int[Array, " n"]
    certified: Bool[Array, ""]

    def state(self, forward: FilterState) -> FilterState:
        """A forward pass's last state, with the law that the whole path gives it."""
        cov = la.without_negative_variances(self.smoothed.cov[-1])
        return replaced(forward, _moments=from_cov(self.smoothed.mean[-1], cov)[0])


def _factors(problem: Problem, row: Row, near: Array) -> tuple[Reduction, Factorised | None]:
    obs, _, observation, shape, *_ = problem.parts(row)
    obs = as_signal(obs, observation.y, shape)
    reduction = Reduction(obs, shape, prefer_signal=True)
    return reduction, factorise(obs, reduction, reduction.objective(observation), observation, near)


def can_propagate(model: TracedModel, series: Series) -> bool:
    """Whether the transition is linear Gaussian and the density has factors of one dimension."""
    if not isinstance(model.trans, Linear) or model.regimes:
        return False
    row = jax.tree.map(lambda leaf: example((1, *leaf.shape[1:]), leaf.dtype), series)
    leaves, tree = jax.tree.flatten((model, row))
    return _has_factors(tree, *(example(leaf.shape, leaf.dtype) for leaf in leaves))


@functools.lru_cache(maxsize=128)
def _has_factors(tree: Any, *shapes: Any) -> bool:
    def attempt(model: TracedModel, series: Series) -> bool | None:
        problem = set_up(model, series)
        row = Row(jax.tree.map(lambda leaf: leaf[0], problem.series), problem.start._past)
        return None if _factors(problem, row, problem.start._moments.mean)[1] is None else True

    return jax.eval_shape(attempt, *tree.unflatten(shapes)) is not None


def marginals(reduction: Reduction, mean: Array, cov: Array) -> tuple[Array, Array]:
    return reduction.coordinates(mean), la.diagonal(reduction.covariance(cov))


def implied_sites(problem: Problem, row: Row, before: Marginal, after: Marginal) -> Sites:
    """The sites that a filter's update implies: each filtered marginal over its predicted one."""
    obs, _, (y, observed), shape, diffuse, _ = problem.parts(row)
    reduction = Reduction(as_signal(obs, y, shape), shape, prefer_signal=True)
    (old, v_old), (new, v_new) = marginals(reduction, *before), marginals(reduction, *after)
    if diffuse is not None:
        unknown = diffuse.predicted.signal
        flags = unknown if len(unknown) == len(v_old) else jnp.any(unknown)
        v_old = jnp.where(flags, jnp.inf, v_old)
        v_new = jnp.where(flags & ~jnp.any(observed), 0, v_new)
    score, curvature = (
        jnp.where(v_new > 0, x, 0) for x in ((new - old) / v_old, 1 / v_new - 1 / v_old)
    )
    return Sites(new, score, curvature if len(new) == 1 else jnp.maximum(curvature, 0))


_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


def _first_sweep_term(problem: Problem, row: Row, *laws: Marginal) -> Array:
    """One step's term of `first_sweep`. The `laws` are predicted, filtered and smoothed."""
    obs, _, observation, shape, *_ = problem.parts(row)
    reduction = Reduction(as_signal(obs, observation.y, shape), shape, prefer_signal=True)
    if reduction.size > 1:
        return jnp.full((), jnp.inf, problem.dtype)
    log_obs = reduction.objective(observation)
    point, score, curvature = implied_sites(problem, row, *laws[:2])
    means, variances = map(
        jnp.stack, zip(*(marginals(reduction, *law) for law in laws[1:]), strict=True)
    )
    x = means + jnp.sqrt(jnp.maximum(variances, 0)) * jnp.asarray(_NODES, problem.dtype)[None]
    sites = (x - point[0]) * (score[0] - curvature[0] * (x - point[0]) / 2)
    log_ratios = jax.vmap(log_obs)(x.reshape(-1, 1)).reshape(x.shape) - sites
    filtered, smoothed = normalised(log_ratios + jnp.asarray(np.log(_WEIGHTS), x.dtype)[None])[1]
    return smoothed - filtered


def first_sweep(problem: Problem, run: Run, smoothed: Smoothed) -> Float[Array, ""]:
    """About how much the whole path would add to a forward pass's log likelihood.

    With the filter's own sites, the forward pass gives log Z + Σ log E_filtered[f_t / s_t], and the
    module's formula is log Z + Σ log E_smoothed[f_t / s_t]. This is the second minus the first. It
    is large where later data move a state to where its density is much lower than its site says,
    and infinite for a signal of several elements.
    """
    rows = data_rows(problem).steps._replace(diffuse=run.diffuse)
    at_step = jax.vmap(functools.partial(_first_sweep_term, problem))
    terms = at_step(rows, *run.path[:2], smoothed[:2])
    return jnp.sum(terms if rows.idle is None else jnp.where(rows.idle, 0, terms))


def _refit(
    line: Line, factors: Factorised, j: Any, site: Sites, mean: Array, variance: Array
) -> tuple[Sites, Array, Array]:
    """A factor's new site, its correction to the log likelihood, and how far it is from settled."""
    cavity = site.cavity(mean, variance)
    found = factors.tilt(line, j, cavity.mean, cavity.variance)
    matched, score, curvature = Sites.matching(cavity, found)
    # The new site is written about the old one's point, so that the two can be averaged.
    new = Sites(site.point, score + curvature * (matched - site.point), curvature)
    move = jnp.abs(matched - mean) / jnp.sqrt(variance) + jnp.abs(found.kept / cavity.share - 1)
    fits = (cavity.share > 0) & (found.error < line.tolerance) & jnp.isfinite(found.log_mass)
    move = jnp.where(fits, jnp.where(variance > 0, move, 0), jnp.inf)
    correction = jnp.where(cavity.share > 0, found.log_mass - cavity.log_mass, jnp.nan)
    return la.select(fits, new, site), correction, move


def _sweep(
    filter: GaussianFilter, problem: Problem, initial: InitialPath, sites: Sites
) -> tuple[Sites, Propagated, Array]:
    """New sites, the result under the old ones, and the largest move."""
    expansion = Expansion(jnp.zeros_like(sites.point[:, 0]), *sites[1:])
    gaussian = GaussianPass.of(filter, problem, initial.rows, Site(sites.point, expansion, True))
    smoothed, near = lax.stop_gradient((gaussian.smoothed, initial.run.path.filtered[0]))

    def step(_: None, item: Any) -> tuple[None, Any]:
        row, near, site, law = item
        reduction, factors = _factors(problem, row, near)
        assert factors is not None
        mean, variance = lax.stop_gradient(marginals(reduction, *law))
        if row.idle is not None:
            site = la.select(row.idle, jax.tree.map(jnp.zeros_like, site), site)
            mean, variance = la.select(
                row.idle, (reduction.coordinates(near), 0 * near[:1] + 1), (mean, variance)
            )
        items = (jnp.arange(reduction.size), site, mean, variance)
        new, corrections, moves = lax.map(lambda own: _refit(filter.line, factors, *own), items)
        found: Any = factors.constant + jnp.sum(corrections), jnp.max(moves)
        if row.idle is not None:
            new, found = la.select(row.idle, (site, (0, 0)), (new, found))
        return None, (new, *found)

    items = (initial.rows.steps._replace(diffuse=None), near, sites, smoothed[:2])
    new, corrections, moves = scan(step, None, items)[1]
    is_definite = jnp.all(gaussian.run.steps.status == 0)
    total = jnp.where(is_definite, gaussian.log_mass + jnp.sum(corrections), jnp.nan)
    status = jnp.where(moves < _SETTLED, jnp.int8(0), jnp.int8(Status.NOT_CONVERGED))
    return new, Propagated(smoothed, total, status, smoothed.certified), jnp.max(moves)


def propagate(
    filter: GaussianFilter, problem: Problem, initial: InitialPath, with_gradient: bool = True
) -> Propagated:
    """Sweep from the filter's own sites until they settle, or for at most `_MAX_SWEEPS`."""
    frozen, fixed = problem.frozen(), lax.stop_gradient(initial)

    def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
        sites, *_, count = state
        new, found, move = _sweep(filter, frozen, fixed, sites)
        # Sites that overshoot together settle once they are damped harder.
        damping = _DAMPING / (1 + count.astype(problem.dtype) / 30)
        damped = jax.tree.map(lambda a, b: a + damping * (b - a), sites, new)
        return damped, sites, found, move, count + 1

    run, items = fixed.run, (fixed.rows.steps, *fixed.run.path[:2])
    sites = scan(lambda _, item: (None, implied_sites(frozen, *item)), None, items)[1]
    mean, cov = run.path.filtered
    smoothed = Smoothed(mean, cov, run.diffuse and run.diffuse.filtered, run.certified)
    blank = Propagated(smoothed, run.log_likelihood, run.steps.status, run.certified)
    start = (sites, sites, blank, jnp.full((), jnp.inf, problem.dtype), jnp.int32(0))
    _, sites, found, *_ = lax.while_loop(
        lambda s: (s[3] > _GOAL) & (s[4] < _MAX_SWEEPS), sweep, start
    )
    total = found.log_likelihood
    if with_gradient:
        # The likelihood's derivative in a site is a difference between the tilted and the smoothed
        # moments. That is zero once they have settled, so the gradient holds the sites fixed.
        total = with_value(total, _sweep(filter, problem, initial, sites)[1].log_likelihood)
    certified = run.certified & found.certified & jnp.all(found.status == 0) & jnp.isfinite(total)
    status = jnp.maximum(found.status, initial.invalid)
    return Propagated(found.smoothed, total - initial.omitted, status, certified)


@compiled
def propagated(
    model: TracedModel, series: Series, *, filter: GaussianFilter
) -> tuple[Propagated, Bool[Array, ""]]:
    """The result of `propagate` from a new run of the filter, and its certificate."""
    problem = set_up(model, series)
    found = propagate(filter, problem, InitialPath.of(filter, problem), with_gradient=False)
    return found, found.certified
