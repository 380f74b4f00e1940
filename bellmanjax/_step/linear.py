"""The paper's Table 3: the filter and smoother for `a_t = c + T a_{t-1} + η`, with `η ~ N(0, Q)`.

    1. Initialise   a_{0|0} and I_{0|0}: unconditional, given or diffuse (`initial_moments`)
    2. Predict      a_{t|t-1} = c + T a_{t-1|t-1}      I_{t|t-1} = (T I_{t-1|t-1}⁻¹ T' + Q)⁻¹
    3. Start        a = a_{t|t-1}, or the maximiser of ℓ(y_t | a)
    4. Optimise     a ← a + (I_{t|t-1} - ℓ''(a))⁻¹ (ℓ'(a) - I_{t|t-1} (a - a_{t|t-1}))
    5. Stop         once that step is small, or after `max_steps`
    6. Update       a_{t|t} = a                        I_{t|t} = I_{t|t-1} - ℓ''(a)
    7. Proceed      to t + 1 (`run_forwards`)
    8. Smooth       a_{t|n} = a_{t|t} + J (a_{t+1|n} - a_{t+1|t}),  J = P_{t|t} T' I_{t+1|t}
                    P_{t|n} = P_{t|t} - J (P_{t+1|t} - P_{t+1|n}) J'

The code carries the covariance P = I⁻¹, which may be singular. Steps 3 to 6 are `AtMode.solve`, and
run on the signal where that is smaller than the state. The Fisher and BHHH versions put another
curvature in place of -ℓ''. Any other `StateUpdate` may replace those four steps.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from bellmanjax._model.callback import all_hold
from bellmanjax._model.transition import ImpliedLinear, Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import with_width
from bellmanjax._step.law import Law, RootForm
from bellmanjax._step.outcome import Diagnostics, Kernel, Laws, Parts, Status, worst
from bellmanjax._step.reduction import as_signal
from bellmanjax._step.update import StateUpdate


@dataclasses.dataclass(frozen=True)
class LinearStep:
    """Steps 2 to 6 of Table 3. Without an `update` it only predicts."""

    update: StateUpdate | None

    def __call__(self, previous: Law, parts: Parts, smoothing: bool) -> tuple[Laws, Diagnostics]:
        # 2. Predict.
        predicted, valid = previous.predict(parts.trans)
        filtered, backward, zero = predicted, None, jnp.zeros((), predicted.mean.dtype)
        found = Diagnostics(zero, worst(), jnp.int32(0), zero)
        if self.update is not None:
            # 3 to 6. Update the law of the signal, and lift the result back to the state.
            parts = parts._replace(obs=as_signal(parts.obs, parts.observation.y, parts.shape))
            projection, (posterior, *rest, extra), omitted = self.update(predicted, parts)
            filtered, keeps_digits = projection.lift(posterior)
            found = Diagnostics(*rest, omitted - extra)  # type: ignore[call-arg,arg-type]
            found = found.flagged((jnp.logical_not(keeps_digits), Status.NOT_CONVERGED))
            if smoothing and isinstance(parts.trans, Linear):
                backward = projection.backward(previous, parts.trans, posterior)
        if isinstance(previous, RootForm):
            filtered = with_width(filtered, previous.root.shape[1])  # type: ignore[arg-type,assignment]
        is_implied = isinstance(parts.trans, ImpliedLinear)
        fault = Status.NO_PREDICTION if is_implied else Status.INVALID_MODEL
        return Laws(predicted, filtered, backward), found.flagged((~valid, fault))


def known_step(previous: Law, parts: Parts, smoothing: bool) -> tuple[Laws, Diagnostics]:
    """The step of a regime that has no state but its value. Its term is the density there."""
    (obs, trans, observation, shape, *_), nothing = parts, jnp.zeros_like(previous.cov)
    a, observed = jnp.broadcast_to(trans.c, previous.mean.shape), jnp.any(observation.observed)
    fit = obs.obs._log_likelihood(
        observation.y, observation.elements, obs._signal(a.reshape(shape))
    )
    status = worst((~all_hold(obs.obs._density_checks()), Status.INVALID_MODEL))
    law = RootForm(a, nothing, nothing)
    kernel = Kernel(previous.mean, a, nothing, previous.cov, nothing)
    term = jnp.where(observed, fit.astype(a.dtype), 0)
    return Laws(law, law, kernel if smoothing else None), Diagnostics(term, status, jnp.int32(0))


def smooth(
    kernel: Kernel, a_next: Float[Array, " m"], P_next: Float[Array, "m m"]
) -> tuple[Float[Array, " d"], Float[Array, "m m"]]:
    """Step 8: the smoothed mean of the kernel's coordinates, and the earlier state's covariance."""
    size, J = len(a_next), kernel.gain
    a = kernel.mean + la.matvec(J, a_next - kernel.anchor)
    # The kernel's covariance is P_{t|t} - J P_{t+1|t} J'.
    return a, kernel.cov[-size:, -size:] + la.sandwich(J[-size:], P_next)
