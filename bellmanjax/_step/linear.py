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

The laws hold P = I⁻¹, so that either may be singular. Steps 3 to 6 run on the signal, where that is
smaller than the state. Fisher's and BHHH's versions put another curvature in place of -ℓ''.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bellmanjax._model.signal import Signal
from bellmanjax._model.transition import ImpliedLinear, Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.mode import find_mode
from bellmanjax._numerics.moments import Moments, with_width
from bellmanjax._step import peak
from bellmanjax._step.law import Law, RootForm
from bellmanjax._step.method import Method
from bellmanjax._step.objective import MaskedObservation, build_objective
from bellmanjax._step.outcome import Kernel, Outcome, Parts, Updated
from bellmanjax._step.reduction import Reduction, narrowed
from bellmanjax._step.status import Status, worst
from bellmanjax._step.update import StateUpdate


def step(update: StateUpdate | None, previous: Law, parts: Parts, smoothing: bool) -> Outcome:
    """Steps 2 to 6. Without an `update` it only predicts."""
    # 2. Predict.
    predicted, valid = previous.predict(parts.trans)
    fault = Status.NO_PREDICTION if isinstance(parts.trans, ImpliedLinear) else Status.INVALID_MODEL
    zero, backward = jnp.zeros((), predicted.mean.dtype), None
    omitted: Array | float
    if update is None:
        filtered, term, status, iterations, omitted = predicted, zero, worst(), jnp.int32(0), zero
    else:
        # 3 to 6, from the signal's prediction to its posterior, and from there to the state's.
        parts = parts._replace(obs=narrowed(parts.obs, parts.observation.y, parts.shape))
        projection, (posterior, term, status, iterations), omitted = update(predicted, parts)
        filtered, keeps_digits = projection.lift(posterior)
        status = worst((True, status), (jnp.logical_not(keeps_digits), Status.NOT_CONVERGED))
        if smoothing and isinstance(parts.trans, Linear):
            backward = projection.backward(previous, parts.trans, posterior)
    if isinstance(previous, RootForm):
        filtered = with_width(filtered, previous.root.shape[1])  # type: ignore[arg-type,assignment]
    status = worst((True, status), (~valid, fault))
    return Outcome(predicted, filtered, term, status, iterations, backward, omitted)


def update_at_mode(
    method: Method,
    safeguarded: bool,
    obs: Signal,
    predicted: Moments,
    y: MaskedObservation,
    shape: tuple[int, ...],
    needs_root: bool = True,
) -> Updated:
    """The paper's update, and its term of the pseudo log likelihood."""
    reduction = Reduction(obs, shape, prefer_signal=method.order == 2)
    prior, lift = reduction.project(predicted)
    log_obs = build_objective(obs.obs, reduction.to_signal, prior.mean, y, method)
    if not needs_root and log_obs.separable and len(prior.mean) > la.SMALL:
        prior = prior._replace(root=None)  # type: ignore[arg-type]
    # 3. Start.
    a, whitened = peak.start(obs.obs, reduction.to_signal, prior, prior, y, method)
    # 4 and 5. Optimise, and stop.
    settings = method._settings(safeguarded)._replace(any_mode=obs.obs._is_concave)
    mode = find_mode(log_obs, prior, a, settings, whitened, log_obs.unmasked())
    # 6. Update.
    found = peak.update(obs.obs, log_obs, prior, prior, mode, y, method, safeguarded)
    return Updated(lift(found.posterior), found.fit - found.penalty, found.status, found.iterations)


def smooth(
    kernel: Kernel, a_next: Float[Array, " m"], P_next: Float[Array, "m m"]
) -> tuple[Float[Array, " d"], Float[Array, "m m"]]:
    """Step 8, for any transition. The mean covers all the kernel's coordinates."""
    size, J = len(a_next), kernel.gain
    a = kernel.mean + la.matvec(J, a_next - kernel.anchor)
    # The kernel's covariance is P_{t|t} - J P_{t+1|t} J'.
    return a, kernel.cov[-size:, -size:] + la.sandwich(J[-size:], P_next)
