"""One step's log density as a function of the coordinates that the solver moves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.cpu import computed_once
from bellmanjax._backend.modules import Private
from bellmanjax._backend.rules import gate
from bellmanjax._model.callback import replaced
from bellmanjax._model.density import EASED, Density
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion, expand_once
from bellmanjax._numerics.moments import Conditioned, Moments, condition, sharpened
from bellmanjax._numerics.solver import Settings, maximise
from bellmanjax._tracing.dependence import is_separable, separating
from bellmanjax._tracing.staging import Staged, stage, stage_density


class MaskedObservation(NamedTuple):
    """One step's observation, with harmless values in place of the missing ones."""

    y: Float[Array, "*p"]
    observed: Bool[Array, "*p"]

    @property
    def elements(self) -> Any:
        """The mask to use inside a density. `MaskedDensity` alone masks a y of one element."""
        return self.observed if self.observed.size > 1 else np.ones(self.observed.shape, bool)


class _ThroughLoadings(Private):
    """A log density that is a sum of terms in one element each of s = offset + Z x.

    With their slopes g and curvatures w, its gradient is Z'g and its curvature Z' diag(w) Z. That
    takes one pass over the terms, where a dense Hessian takes one for each element of x.
    """

    terms: Staged
    offset: Float[Array, " p"]
    # Z', so that the vector units run along the signal.
    loadings: Float[Array, "d p"]

    @staticmethod
    def of(density: Staged, x: Float[Array, " d"], active: Array) -> "_ThroughLoadings | None":
        merged = density.merged()
        program = merged.program
        if (seen := separating(program)) is None:
            return None
        before = merged.between(program.inputs[-1:], [seen])
        terms = merged.between([seen], program.outputs, merged.output)
        (offset,), slopes = jax.linearize(before, jnp.zeros_like(x))
        (loadings,) = jax.vmap(slopes)(la.identity(x))
        return _ThroughLoadings(terms.gated(active), gate(active, offset), gate(active, loadings))

    def expand(self, x: Float[Array, " d"]) -> Expansion:
        signal = computed_once(self.offset + la.vecmat(x, self.loadings))
        value, slopes, curvatures = expand_once(self.terms, signal, True)
        weighted = self.loadings * computed_once(curvatures)[None]
        gradient = la.matvec(self.loadings, computed_once(slopes))
        return Expansion(value, gradient, la.row_products(weighted, self.loadings))


class MaskedDensity(Private):
    """A log density that is zero, with all its derivatives, unless the step was observed.

    The mask stays outside the expansion, where it would be repeated in every derivative.
    """

    density: Staged
    active: Bool[Array, ""]
    through: _ThroughLoadings | None = None

    def __call__(self, x: Array) -> Array:
        return jnp.where(self.active, self.density(gate(self.active, x)), 0)

    def expand(self, x: Array, separable: bool) -> Expansion:
        x, through = gate(self.active, x), self.through
        expansion = through.expand(x) if through else expand_once(self.density, x, separable)
        return jax.tree.map(lambda part: jnp.where(self.active, part, 0), expansion)


class Objective(Private):
    """The observation's log density, plus the transition's where that is not in the prior.

    `expected` is the Fisher information. A `separable` objective has a diagonal curvature.
    """

    obs: MaskedDensity
    expected: Staged | None
    trans: Staged | None
    solver: str = eqx.field(static=True)
    separable: bool = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return self.obs(x) if self.trans is None else self.obs(x) + self.trans(x)

    def expand(self, x: Array) -> Expansion:
        obs = self.obs.expand(x, self.separable)
        if self.trans is None:
            return obs
        return jax.tree.map(jnp.add, obs, expand_once(self.trans, x, False))

    def unmasked(self) -> tuple["Objective", Bool[Array, ""]]:
        """The objective without its mask, and whether the whole observation is missing."""
        return replaced(self, obs=replaced(self.obs, active=np.True_)), ~self.obs.active

    def guide(self, x: Array) -> Expansion:
        """The expansion that steers the search, with the curvature that `solver` names."""
        exact = self.expand(x)
        if self.solver in ("newton", "bfgs"):
            return exact
        return exact._replace(curvature=self.total(x, self.obs_curvature(x, self.solver)))

    def obs_curvature(self, x: Array, choice: str | Array | float) -> Float[Array, "d *d"]:
        """The observation's information: realised, expected, an outer product or a mixture."""
        if isinstance(choice, str) and choice == "bhhh":
            score = jax.grad(self.obs)(x)
            return la.outer(score, score)
        realised = self.obs.expand(x, self.separable).curvature
        if isinstance(choice, str) and choice != "fisher":
            return realised
        assert self.expected is not None
        expected = self.expected(x)
        if isinstance(choice, str):
            return expected
        if realised.ndim != expected.ndim:
            realised, expected = la.densify(realised), la.densify(expected)
        # Weights that differ by element apply to a diagonal; the largest is safe for any matrix.
        weight = choice if jnp.shape(choice) == realised.shape else jnp.max(jnp.asarray(choice))
        return realised + weight * (expected - realised)

    def total(self, x: Array, obs_curvature: Array) -> Float[Array, "d *d"]:
        """`obs_curvature` plus the transition's curvature, if there is one."""
        if self.trans is None:
            return obs_curvature
        return la.densify(obs_curvature) + expand_once(self.trans, x, False).curvature


def build_objective(
    density: Density,
    to_signal: Callable[[Array], Array],
    example: Float[Array, " d"],
    observation: MaskedObservation,
    trans: Staged | None = None,
    solver: str = "newton",
    information: str | Array | float = "newton",
) -> Objective:
    """Trace the density once, as a function of coordinates `x` whose signal is `to_signal(x)`.

    Its expected information is traced too, if the `solver` or the `information` asks for that.
    """
    y, observed = observation
    active = jnp.any(observed)

    def log_obs(x: Array) -> Array:
        return density._log_likelihood(y, observation.elements, to_signal(x)).astype(x.dtype)

    def expected(x: Array) -> Array:
        signal = to_signal(x)
        fisher = density._expected(observed, signal)
        if separable and fisher.ndim == 1 and signal.size == len(x):
            slopes = jax.jvp(to_signal, (x,), (jnp.ones_like(x),))[1].reshape(-1)
            return fisher * slopes**2
        loadings = jax.jacfwd(to_signal)(x).reshape(signal.size, len(x))
        return la.matmul(loadings.T, la.multiply(fisher, loadings))

    obs = stage_density(log_obs, example)
    separable = trans is None and (len(example) == 1 or is_separable(obs.program))
    needs_fisher = solver == "fisher" or not isinstance(information, str) or information == "fisher"
    fisher = stage(expected, example) if needs_fisher else None
    is_dense = not separable and y.size > 1
    through = _ThroughLoadings.of(obs, example, active) if is_dense else None
    return Objective(
        MaskedDensity(obs.gated(active), active, through), fisher, trans, solver, separable
    )


def _eased(left: Array) -> Array:
    """The share of the predicted information to keep, given a true share `left` below 3/4.

    A convex stretch of log_obs takes information away, and as `left` nears 0 the variance and the
    likelihood diverge. This cubic meets `left` smoothly at 3/4 and levels off at 1/2.
    """
    return 0.5 + (left / 0.75) ** 3 / 4


def spread_at(
    objective: Objective, prior: Moments, x: Array, choice: str | Array | float, needs_mode: bool
) -> tuple[Conditioned, Conditioned]:
    """The posterior covariance at `x` by the chosen information, and by the realised Hessian.

    With `needs_mode` the caller discards a step that is not at a maximum, so that a scalar can be
    eased in closed form.
    """
    realised = condition(prior, objective.expand(x).curvature)
    if isinstance(choice, str) and choice == "newton":
        return realised, realised
    curvature = objective.obs_curvature(x, choice)
    if not (isinstance(choice, str) and choice == EASED):
        return condition(prior, objective.total(x, curvature)), realised

    if len(x) == len(prior.mean) == 1 and objective.trans is None and needs_mode:
        left = 1 + prior.cov * curvature.reshape(1, 1)
        return sharpened(prior, jnp.where((left > 0) & (left < 0.75), _eased(left), left)), realised
    # For a scalar `left = 1 / (1 + inflation)`. A vector takes its `left` from that formula.
    if curvature.ndim == 1:
        inflation = -curvature * la.diagonal(realised.cov)
    else:
        inflation = -jnp.sum(curvature * realised.cov)

    def eased() -> Array:
        loss = jnp.maximum(1 - 1 / (1 + jnp.maximum(inflation, 0)), 0.25)
        return curvature * ((1 - _eased(1 - loss)) / loss)

    def spread(curvature: Array) -> Conditioned:
        return condition(prior, objective.total(x, curvature))

    is_eased = jnp.any(inflation > 1 / 3)
    if len(x) == 1:
        return spread(jnp.where(is_eased, eased(), curvature)), realised
    return la.rarely(is_eased, lambda: spread(eased()), realised, is_cheap=True), realised


def search_maximiser(objective: Objective, signal: Array, otherwise: Array) -> Array:
    """The density's own maximiser, searched for from `signal`, or `otherwise` where that fails."""
    no_prior = jnp.zeros((0, 0), signal.dtype)
    found = maximise(objective.expand, no_prior, signal, jnp.zeros_like(signal), Settings())
    curvatures = la.diagonal(la.densify(objective.expand(found.point).curvature))
    return jnp.where(found.converged & (curvatures > 0), found.point, otherwise)
