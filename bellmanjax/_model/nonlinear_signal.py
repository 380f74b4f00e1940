"""A density that sees a function of the state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from bellmanjax._model.callback import callback, replaced
from bellmanjax._model.density import EASED, Density, Draw
from bellmanjax._model.observation import as_density
from bellmanjax._numerics import linalg as la


class NonlinearSignal(Density):
    """An observation density that sees `h(a)` in place of the state `a`.

    It simulates, forecasts and gives residuals wherever `obs` does.

    Args:
        obs: A family, an `Observation` or a function `log_obs(y, signal)`.
        h: `h(a)`, which may also take the step's inputs and `past`.
    """

    obs: Density
    h: Any

    def __init__(self, obs: Any, h: Callable[..., Any]) -> None:
        self.obs, self.h = as_density(obs), callback(h, "h", "a")

    def _signal(self, a: Array) -> Array:
        return self.h(a).astype(jnp.result_type(a, 0.0))

    def _traced(
        self, tracer: Any, uses: set[str], y: tuple[int, ...], a: tuple[int, ...]
    ) -> Density:
        h = tracer({"h"}, a=a)(self.h)
        return replaced(self, h=h, obs=self.obs._traced(tracer, uses, y, h.shape))

    def log_density(self, y: Array, a: Array) -> Array:
        return self.obs.log_density(y, self._signal(a))

    def sample(self, key: PRNGKeyArray, a: Array) -> Array:
        return self.obs.sample(key, self._signal(a))

    def mean(self, a: Array) -> Array:
        return self.obs.mean(self._signal(a))

    def cdf(self, y: Array, a: Array) -> Array:
        return self.obs.cdf(y, self._signal(a))

    def _pulled_back(self, information: Array, a: Array) -> Float[Array, "m m"]:
        """H' information H, for the Jacobian H of `h`."""
        slopes = jax.jacfwd(self._signal)(a).reshape(-1, a.size)
        return la.matmul(slopes.T, la.multiply(jnp.atleast_1d(information), slopes))

    def information(self, a: Array) -> Array:
        a = jnp.asarray(a, jnp.result_type(a, 0.0))
        return self._pulled_back(self.obs.information(self._signal(a)), a).reshape(2 * a.shape)

    def _expected(self, observed: Array, a: Array) -> Array:
        return self._pulled_back(self.obs._expected(observed, self._signal(a)), a)

    def _log_likelihood(self, y: Array, observed: Array, a: Array) -> Array:
        return self.obs._log_likelihood(y, observed, self._signal(a))

    def _by_terms(self, y: Array, a: Array, splits: bool) -> Density:
        return replaced(self, obs=self.obs._by_terms(y, self._signal(a), splits))

    def _draw(self, key: PRNGKeyArray, a: Array) -> Draw:
        return self.obs._draw(key, self._signal(a))

    def _cdf_ends(self, y: Array, a: Array) -> Array:
        return self.obs._cdf_ends(y, self._signal(a))

    def _total(self, y: Array, a: Array) -> Array:
        return self.obs._total(y, self._signal(a))

    def _is_aligned(self, y: Array, a: Array) -> bool:
        return False

    def _auto_information(self) -> str:
        return EASED


def _as_in_obs(name: str) -> property:
    return property(lambda self: getattr(self.obs, name))


# These concern y and the parameters alone.
for _name in (
    *("_support", "_supports", "_discrete", "_has_atoms", "_takes_categories", "_is_mixture"),
    *("_checks", "_density_checks", "_check_parameters", "_needs_missing"),
    *("_offers", "_has_information"),
):
    setattr(NonlinearSignal, _name, _as_in_obs(_name))
