"""`Fit.check`: a fit's estimates beside the exact likelihood."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.host import namespace
from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._estimation.constraints import Layout, flat
from bellmanjax._estimation.estimating import Optimum
from bellmanjax._estimation.exact_loss import ExactLoss, Simulated
from bellmanjax._estimation.likelihood import Likelihood, prior_at
from bellmanjax._particles.filter import Seed

# The noise of the distance, in standard errors, that the number of particles is chosen for.
_NOISE = 0.1


class Check(eqx.Module):
    """The result of `Fit.check`. It prints.

    Attributes:
        log_likelihood: The exact log likelihood at the fit's estimates.
        std_error: Its Monte Carlo standard error.
        distance: How many standard errors the exact estimates lie away, for the worst parameter.
            It is at most what the likelihood ratio implies, and NaN if no maximum was found.
        converged: Whether the particles' error can be trusted.
    """

    log_likelihood: Float[Array, ""]
    std_error: Float[Array, ""]
    distance: Float[Array, ""]
    converged: Bool[Array, ""]

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.distance):
            return f"Check(log_likelihood={self.log_likelihood}, distance={self.distance})"
        where = f"The exact estimates lie {self.distance:.2f} standard errors away."
        return (
            f"The exact log likelihood is {self.log_likelihood:.2f} ± {self.std_error:.2f}. "
            + (where if np.isfinite(self.distance) else "The exact estimates were not found.")
            + " The particles did not converge, so both are doubtful." * (not self.converged)
        )


def _distance(
    likelihood: Likelihood, own: Optimum, best: Optimum, here: Simulated, there: Simulated
) -> Float[Array, ""]:
    """From `own` to the point that one Newton step reaches from `best`, on the user's scale."""
    xp, layout = namespace(here), Layout(likelihood.starts)
    if likelihood.is_large:
        # Without a Hessian, the likelihood ratio stands in: d standard errors cost d² / 2.
        return xp.sqrt(2 * xp.maximum(here.loss - there.loss, 0))
    cov, slopes = xp.asarray(best.cov), xp.asarray(layout.slopes(best.point))
    gaps = xp.asarray(flat(layout.values(best.point)) - flat(layout.values(own.point)))
    step = there.newton_step(cov)[0]
    gaps = gaps + slopes @ step
    variances = ((slopes @ cov) * slopes).sum(axis=1)
    worst = (abs(gaps) / xp.sqrt(xp.where(variances > 0, variances, np.inf))).max(initial=0)
    gain, noise = here.loss - there.loss, 3 * xp.hypot(here.error, there.error)
    # On a plateau, such as that of a huge ν, a distance says more than the likelihood ratio allows.
    most = xp.maximum(gain, 0) + noise - there.gradients.mean(axis=0) @ step / 2
    worst = xp.where(2 * most < worst**2, xp.sqrt(2 * abs(most)), worst)
    # An estimate at an edge has no standard error, so there too the likelihood ratio counts.
    is_held = (cov.diagonal() == 0).any()
    return xp.maximum(worst, xp.sqrt(2 * xp.where(is_held, xp.maximum(gain - noise, 0), 0)))


def check(
    likelihood: Likelihood, own: Optimum, best: Optimum, has_arrived: Any, seed: Seed
) -> Check:
    """`best` is the optimum of the default fit, which `has_arrived` or not."""
    loss, is_free = ExactLoss(likelihood, seed), not is_staged(likelihood, own, seed)
    own, best = (jax.device_get(x) if is_free else x for x in (own, best))
    loss.race(best.point)
    there = loss(best.point)
    if is_free and not likelihood.is_large:
        there = loss.sharpened(best.point, there, best.cov, _NOISE, False)
    is_same = own is best or (is_free and np.array_equal(own.point, best.point))
    here, xp = there if is_same else loss(own.point), namespace(there)
    prior = 0 if likelihood.prior is None else xp.asarray(prior_at(likelihood, own.point))
    distance = xp.where(has_arrived, _distance(likelihood, own, best, here, there), np.nan)
    return Check(-here.loss - prior, here.error, distance, here.is_trusted & there.is_trusted)
