"""Steps 3 to 6 of the paper's Tables 2 and 3: the update at the mode.

Both tables maximise a log density ℓ(x) plus a Gaussian log prior. In Table 3 `x` is the state, or
its signal. In Table 2 it also holds the previous state, and ℓ includes the transition. For a prior
with mean x̂ and information I, the pseudo log likelihood (section 7) has the term `fit - penalty`:

    fit = ℓ(y | x)      penalty = (x - x̂)' I (x - x̂) / 2 + log(det(I - ℓ'') / det I) / 2

at the mode x. With a general transition `GeneralStep` computes the penalty, from the state's laws.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._model.callback import all_hold
from bellmanjax._model.density import Density
from bellmanjax._model.signal import Signal
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.mode import find_mode
from bellmanjax._numerics.moments import Moments, decompose, regress
from bellmanjax._numerics.solver import Settings
from bellmanjax._step.objective import (
    MaskedObservation,
    build_objective,
    search_maximiser,
    spread_at,
)
from bellmanjax._step.outcome import Status, Updated, worst
from bellmanjax._step.reduction import Reduction
from bellmanjax._step.second_order import SecondOrder
from bellmanjax._tracing.staging import Staged


class ModeUpdate(NamedTuple):
    """The result of `AtMode.solve`. Unless `updated`, `posterior` is the prediction."""

    posterior: Moments
    fit: Float[Array, ""]
    penalty: Float[Array, ""]
    updated: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class AtMode:
    """The paper's update. `solver`, `information` and `start` are those of `Method`.

    Attributes:
        search: How the mode is searched for.
        correction: What is added to the paper's posterior and likelihood, if anything.
        needs_root: Whether the prior must come with a square root of its covariance.
    """

    search: Settings
    solver: str = "newton"
    information: str | float = "newton"
    start: str = "prediction"
    correction: SecondOrder | None = None
    needs_root: bool = True

    def __call__(
        self, obs: Signal, predicted: Moments, y: MaskedObservation, shape: tuple[int, ...]
    ) -> Updated:
        """Table 3's update, and its term of the pseudo log likelihood."""
        reduction = Reduction(obs, shape, prefer_signal=self.correction is not None)
        prior, lift = reduction.project(predicted)
        found = self.solve(obs.obs, reduction.to_signal, y, prior, prior)
        term = found.fit - found.penalty
        return Updated(lift(found.posterior), term, found.status, found.iterations)

    def solve(
        self,
        density: Density,
        to_signal: Callable[[Array], Array],
        y: MaskedObservation,
        prior: Moments,
        predicted: Moments,
        log_trans: Staged | None = None,
    ) -> ModeUpdate:
        """Update `predicted`, which is `prior` itself unless `log_trans` adds free coordinates."""
        choice = density._auto_information() if self.information == "auto" else self.information
        log_f = build_objective(
            density, to_signal, predicted.mean, y, log_trans, self.solver, choice
        )
        search, unmasked = self.search, None
        if log_trans is None:
            search, unmasked = search._replace(any_mode=density._is_concave), log_f.unmasked()
        if not self.needs_root and log_f.separable and len(prior.mean) > la.SMALL:
            # The search and the update then use the covariance alone, so no root is computed.
            prior = predicted = prior._replace(root=None)  # type: ignore[arg-type]

        # 3. Start at the prediction, or at the maximiser of ℓ(y | a).
        x, whitened = predicted.mean, None
        if self.start == "observation":
            x, whitened = _observations_start(density, to_signal, prior, predicted, y)

        # 4 and 5. Take Newton's steps, x ← x + (I - ℓ'')⁻¹ (ℓ' - I (x - x̂)), until one is small.
        # The mode is differentiated implicitly, unless `max_steps` is three or fewer.
        mode = find_mode(log_f, prior, x, search, whitened, unmasked)

        # 6. The mean is the mode, and the information is I - ℓ'' there.
        spread, realised = spread_at(log_f, prior, mode.point, choice, not search.persistent)
        posterior = Moments(mode.point, spread.cov, spread.root)
        penalty = mode.penalty + spread.log_det / 2
        if self.correction is not None:
            posterior, log_volume = self.correction(log_f, mode.point, spread, realised)
            penalty = mode.penalty - log_volume

        # A search that stopped early need not be at a maximum, so its Hessian is not tested.
        is_maximum = spread.definite & (realised.definite | ~mode.converged)
        observed, point = jnp.any(y.observed), mode.point
        updated = observed & mode.defined & is_maximum
        # The fast pass needs no selection under Table 3. Its search stays at the prediction if
        # nothing is observed, and a failure withholds the certificate.
        if search.persistent or log_trans is not None:
            posterior = la.select(updated, posterior, Moments(*predicted))
            point = jnp.where(updated, point, predicted.mean)
            penalty = jnp.where(updated, penalty, 0)
        status = worst(
            (observed & ~mode.converged, Status.NOT_CONVERGED),
            (observed & ~is_maximum, Status.SKIPPED),
            (observed & ~mode.defined, Status.UNDEFINED),
            (~all_hold(density._density_checks()), Status.INVALID_MODEL),
        )
        iterations = jnp.where(observed, mode.steps, 0)
        return ModeUpdate(posterior, log_f.obs(point), penalty, updated, status, iterations)


def _observations_start(
    density: Density,
    to_signal: Callable[[Array], Array],
    prior: Moments,
    predicted: Moments,
    observation: MaskedObservation,
) -> tuple[Array, Array | None]:
    """The likeliest point whose signal maximises the density, and the same point whitened."""
    prior, predicted = lax.stop_gradient((prior, predicted))
    signal = to_signal(predicted.mean)
    target = density._maximiser(observation.y)
    if target is None or not target.size == signal.size == observation.y.size:
        objective = build_objective(
            density, lambda s: s.reshape(signal.shape), signal.reshape(-1), observation
        )
        objective, near = lax.stop_gradient((objective, signal.reshape(-1)))
        target = search_maximiser(objective, near, otherwise=near)
    else:
        seen = jnp.any(
            density._sees(observation.y, signal) & observation.observed.reshape(-1, 1), 0
        )
        target = jnp.where(seen, target.reshape(-1), signal.reshape(-1))
    loadings = jax.jacfwd(to_signal)(predicted.mean).reshape(signal.size, -1)
    shortfall = target.astype(signal.dtype) - signal.reshape(-1)
    move = la.matvec(regress(predicted, loadings).gain, shortfall)
    free, factors = len(move) - len(prior.mean), decompose(prior)
    whitened = la.matvec(factors.basis.T, la.matvec(factors.inverse_root, move[free:]))
    return predicted.mean + move, jnp.pad(whitened, (free, 0))
