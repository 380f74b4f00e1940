"""The paper's Table 2: the filter for any transition, with log density ℓ(a_t | a_{t-1}).

    1. Initialise   a_{0|0} and I_{0|0} (`initial_moments`)
    2. Predict      a_{t|t-1} = argmax ℓ(a | a_{t-1|t-1})
                    I_{t|t-1} = J¹¹ - J¹² (I_{t-1|t-1} + J²²)⁻¹ J²¹
    3. Start        (a_t, a_{t-1}) = (a_{t|t-1}, a_{t-1|t-1})
    4. Optimise     Newton's steps in both, on ℓ(y_t | a_t) + ℓ(a_t | a_{t-1}) and a_{t-1}'s prior
    5. Stop         once a step is small, or after `max_steps`
    6. Update       a_{t|t} = a_t
                    I_{t|t} = J¹¹ - J¹² (I_{t-1|t-1} + J²²)⁻¹ J²¹ - ℓ''(y_t | a_t)
    7. Proceed      to t + 1 (`run_forwards`; the paper prints this as a second step 6)

J is minus the transition's Hessian in (a_t, a_{t-1}). The code works with the joint covariance of
`x = (z, a_prev)`, where `a = advance(z, a_prev)`. A plain transition has `z = a`, so that each I⁻¹
is a submatrix of that covariance. Any other is the degenerate case of the paper's section 3.2.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.modules import Private
from bellmanjax._model.callback import shaped
from bellmanjax._model.transition import General
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion, expand, expand_once
from bellmanjax._numerics.mode import find_mode
from bellmanjax._numerics.moments import (
    Conditional,
    Moments,
    condition,
    decompose,
    flat,
    from_root,
    regress,
)
from bellmanjax._numerics.solver import Settings
from bellmanjax._step.at_mode import AtMode
from bellmanjax._step.law import RootForm
from bellmanjax._step.outcome import Diagnostics, Kernel, Laws, Parts, Status
from bellmanjax._tracing.staging import Staged, stage, stage_density


class Dynamics(NamedTuple):
    """A transition as functions of `x`, each traced once. `free` is the size of `z`."""

    log_density: Staged
    advance: Staged
    free: int
    is_plain: bool

    def state(self, joint: Moments) -> tuple[Moments, Conditional]:
        """The law of the new state, linearised at the mean of `joint`, and its factors."""
        if self.is_plain:
            cov, root = joint.cov[: self.free, : self.free], joint.root[: self.free]
        else:
            slopes = jax.jacfwd(self.advance)(joint.mean)
            cov, root = la.sandwich(slopes, joint.cov), la.matmul(slopes, joint.root)
        state = from_root(self.advance(joint.mean), root, cov)
        factors = decompose(state)
        return state._replace(root=factors.root), factors

    def kernel(self, joint: Moments) -> Kernel:
        """The law of `x` given the new state, for the smoother."""
        regression = regress(joint, jax.jacfwd(self.advance)(joint.mean))
        return Kernel.of(regression, joint.mean, self.advance(joint.mean))


def trace_dynamics(trans: General, shape: tuple[int, ...], dtype: jnp.dtype) -> Dynamics:
    free_shape = trans._free_shape(shape)
    free = math.prod(free_shape)

    def split(x: Array) -> tuple[Array, Array]:
        return x[:free].reshape(free_shape), x[free:].reshape(shape)

    example = jnp.zeros(free + math.prod(shape), dtype)
    log_density = stage_density(lambda x: trans._density(*split(x)), example)
    advance = stage(lambda x: trans._next(*split(x)).reshape(-1), example)
    return Dynamics(log_density, advance, free, trans._is_plain)


class _GivenPrevious(Private):
    """The transition's log density as a function of `z` alone."""

    log_density: Staged
    a_prev: Float[Array, " m"]

    def __call__(self, x: Array) -> Array:
        return self.log_density(jnp.concatenate([x, self.a_prev]))

    def expand(self, x: Array) -> Expansion:
        return expand(self, x, False)

    def guide(self, x: Array) -> Expansion:
        return self.expand(x)


def predict(
    trans: General, dynamics: Dynamics, previous: Moments, shape: tuple[int, ...], search: Settings
) -> tuple[Moments, Bool[Array, ""]]:
    """Step 2: the joint law of `x` before the observation (NaN if none), and whether it exists."""
    a_prev, free = previous.mean, dynamics.free
    if trans._mode is None and trans._is_gaussian:
        z = trans._gaussian(a_prev.reshape(shape)).mean
        found = jnp.all(jnp.isfinite(z))
    elif trans._mode is None:
        start = trans._near(a_prev.reshape(shape)).reshape(-1)
        objective = _GivenPrevious(dynamics.log_density, a_prev)
        solution = find_mode(
            objective, flat(a_prev.dtype), start, Settings(persistent=search.persistent)
        )
        z, found = solution.point, solution.converged
    else:
        z = trans._mode(a_prev.reshape(shape))
        z = shaped(z, trans._free_shape(shape), a_prev.dtype, "mode").reshape(-1)
    x = jnp.concatenate([z, a_prev])
    value, gradient, J = expand_once(dynamics.log_density, x, False)
    if trans._mode is not None:
        # The user's `mode` must be within a tenth of a standard deviation of the true one.
        J11 = la.diagonal(J)[:free]
        found = jnp.isfinite(value) & jnp.all(gradient[:free] ** 2 <= 0.01 * J11)
    spread = condition(previous, J)
    exists = found & spread.definite
    poison = jnp.where(exists, jnp.zeros((), x.dtype), jnp.nan)
    return Moments(x + poison, spread.cov + poison, spread.root + poison), exists


@dataclasses.dataclass(frozen=True)
class GeneralStep:
    """Steps 2 to 6 of Table 2, with the term of the pseudo log likelihood (section 7)."""

    update: AtMode

    def __call__(
        self, previous: Moments, parts: Parts, smoothing: bool
    ) -> tuple[Laws, Diagnostics]:
        obs, trans, y, shape, *_ = parts
        dynamics = trace_dynamics(trans, shape, previous.mean.dtype)

        # 2. Predict.
        joint, exists = predict(trans, dynamics, previous, shape, self.update.search)
        predicted, before = dynamics.state(joint)

        def to_signal(x: Array) -> Array:
            return obs._signal(dynamics.advance(x).reshape(shape))

        # 3 to 6. Maximise over `z` and `a_prev` together.
        found = self.update.solve(obs.obs, to_signal, y, previous, joint, dynamics.log_density)
        filtered, after = dynamics.state(found.posterior)

        distance = before.squared_distance(filtered.mean - predicted.mean)
        penalty = jnp.where(found.updated, (before.log_det - after.log_det + distance) / 2, 0)
        # The two determinants are comparable only if the same elements have a variance in both.
        comparable = jnp.all(before.varies == after.varies)
        report = Diagnostics(found.fit - penalty, found.status, found.iterations).flagged(
            (~comparable, Status.NOT_CONVERGED), (~exists, Status.NO_PREDICTION)
        )
        kernel = dynamics.kernel(found.posterior) if smoothing else None
        return Laws(predicted, RootForm(*filtered), kernel), report
