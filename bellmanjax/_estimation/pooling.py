"""Draws of a fit's parameters, and the results at those draws, pooled.

On a short series the likelihood is far from Gaussian, most of all where a shock may be zero. So
the draws are importance sampled, by a proposal that adapts in a few rounds. The prior is flat for
a parameter without bounds. For any other it is flat on the user's scale near a bound, and falls
away above both the estimate and the start, so that a plateau gets a finite weight.
"""

from typing import Any

import jax
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from bellmanjax._backend.stacks import stacked
from bellmanjax._estimation.cohort import Alone, by_stage
from bellmanjax._estimation.constraints import Layout
from bellmanjax._estimation.estimating import Optimum
from bellmanjax._estimation.exact import root_of_range
from bellmanjax._estimation.likelihood import Likelihood
from bellmanjax._estimation.refining import ONE
from bellmanjax._estimation.ridges import without_law
from bellmanjax._filtering.results import RegimeChances, SmoothResult
from bellmanjax._model.callback import replaced
from bellmanjax._model.gaussian import Gaussian, pooled_gaussian
from bellmanjax._prediction.forecasting import Forecast
from bellmanjax._prediction.laws import Sampled

_TRIALS, _ROUNDS, _TAILS = 256, 5, 5
# Importance sampling fails with many parameters, which are drawn from the Gaussian instead.
_MOST_WEIGHED = 10


def _tempered(log_weights: np.ndarray) -> tuple[np.ndarray, bool]:
    """Shares that are worth a quarter of the draws, and whether that needed no flattening."""
    for power in 0.7 ** np.arange(40):
        shares = scipy.special.softmax(power * log_weights)
        if 1 / (shares @ shares) >= np.isfinite(log_weights).sum() / 4:
            break
    return shares, power == 1


def parameter_draws(
    likelihood: Likelihood, optimum: Optimum, cov: Any, stage: int | None, seed: Any, count: int
) -> Float[np.ndarray, "count k"]:
    """Unconstrained parameters. The filter at `stage` weighs them, unless that is None."""
    rng, has_edges = np.random.default_rng(np.asarray(seed)), Layout(likelihood.starts).has_edges
    (first, point), cov = map(np.asarray, optimum[:2]), np.nan_to_num(np.array(cov, float))
    if not (size := len(point)):
        return np.zeros((count, 0), point.dtype)
    weighs = stage is not None and size <= _MOST_WEIGHED
    # On a plateau the curvature says nothing of where the mass lies.
    is_loose = has_edges & ((cov.diagonal() > 1) | (cov.diagonal() == 0))
    cov = np.where(is_loose[:, None] | is_loose[None], np.diag(is_loose * 1.0), cov)
    centre = np.where(is_loose & weighs, np.clip(point, first - 1, first + 1), point)
    if not weighs:
        return rng.multivariate_normal(centre, cov, count, method="eigh").astype(point.dtype)
    cohort, shoulder = Alone(), np.maximum(first, np.minimum(point, centre)) + 1
    for _ in range(_ROUNDS):
        root = root_of_range(cov)
        u = rng.normal(size=(_TRIALS, root.shape[1])) / np.sqrt(
            rng.chisquare(_TAILS, (_TRIALS, 1)) / _TAILS
        )
        points = (centre + u @ root.T).astype(point.dtype)
        losses = np.ravel(
            [by_stage(cohort.evaluate, likelihood, ONE, stage, x[None]).value for x in points]
        )
        prior = -np.sum(
            has_edges * (np.logaddexp(0, points - shoulder) + np.logaddexp(0, shoulder - points)), 1
        )
        proposal = -(_TAILS + u.shape[1]) / 2 * np.log1p(np.sum(u**2, axis=1) / _TAILS)
        shares, is_whole = _tempered(
            np.nan_to_num(prior - losses - proposal, nan=-np.inf, neginf=-np.inf)
        )
        if is_whole:
            break
        centre, cov = shares @ points, np.atleast_2d(np.cov(points.T, aweights=shares))
    return points[
        np.searchsorted(np.cumsum(shares), (np.arange(count) + rng.random()) / count).clip(
            max=_TRIALS - 1
        )
    ]


def pooled_forecast(plain: Forecast, each: list[Forecast]) -> Forecast:
    """The mixture of `each`. What has no law in the `plain` forecast has none in that."""

    def rows(arrays: Any) -> Array:
        """The parameters' draws take turns, so that any first few paths are a fair sample."""
        found = np.stack(list(arrays), axis=1)
        return jax.device_put(found.reshape(-1, *found.shape[2:]))

    paths, y = None if plain._paths is None else rows(x.state_draws for x in each), plain._y
    if y is not None:
        laws: list[Any] = [x.y for x in each]
        draws = rows(x.draws if isinstance(y, Gaussian) else x._marginal_draws for x in laws)
        mean = jax.device_put(np.mean([x.mean for x in laws], axis=0))
        y = without_law(
            Sampled(mean, draws, -draws.ndim, paths is not None),
            np.isnan(y.mean) | np.isinf(y.std) & isinstance(y, Gaussian),
        )
    states = pooled_gaussian([x.states for x in each])
    return replaced(
        plain, states=states, _y=y, _paths=paths, regimes=pooled_regimes(each), _source=each
    )


def pooled_smoothed(plain: SmoothResult, each: list[SmoothResult]) -> SmoothResult:
    laws = {
        name: pooled_gaussian([getattr(x, name) for x in each])
        for name in ("predicted", "filtered", "smoothed")
    }
    return replaced(plain, **laws, regimes=pooled_regimes(each), _source=each)


def pooled_regimes(each: list[Any]) -> RegimeChances | None:
    return jax.device_put(
        stacked([x.regimes for x in each], lambda arrays: np.mean(arrays, axis=0))
    )
