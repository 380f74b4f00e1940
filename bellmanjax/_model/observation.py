"""A user's plain `log_obs` as an observation density.

`Observation` fills in the `Density` protocol from the functions that it was given. For a vector y,
`Terms` splits the log density into terms and finds the elements of y that each belongs to, so that
the terms of missing elements can be left out.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from bellmanjax._backend.modules import Private
from bellmanjax._model.callback import (
    Callback,
    Check,
    as_matrix,
    callback,
    map_callbacks,
    optional_callback,
    parameter,
    replaced,
    shaped,
    stateless,
)
from bellmanjax._model.density import EASED, Density, Draw
from bellmanjax._model.linearity import is_concave_or_convex, is_mixture, is_quadratic_in_signal
from bellmanjax._model.support import SUPPORT_ADVICE, describe, read_support, tabulated
from bellmanjax._numerics.tabulation import Support, Tabulation
from bellmanjax._tracing.dependence import dependence, is_elementwise
from bellmanjax._tracing.staging import Staged, stage
from bellmanjax._tracing.structure import addends
from bellmanjax._tracing.traced import Traced

_TABULATED = ("sample", "mean", "cdf")


class _Joined(Private):
    """A function of (y, a) that joins the results of `parts` into one array of terms."""

    parts: Staged

    def __call__(self, y: Array, a: Array) -> Array:
        parts = self.parts(a, y)
        return parts[0] if len(parts) == 1 else jnp.concatenate([x.ravel() for x in parts])


class Terms(Private):
    """A log density as the terms `function(y, a)`, with the elements of y that each belongs to.

    `owners[i, j]` says whether term i belongs to element j. If it is None, term j belongs to
    element j, or a single term to the whole of y.
    """

    function: Any
    owners: Bool[Array, "k p"] | None
    # Whether the user gave only their sum.
    is_total: bool = eqx.field(static=True)
    # Which elements of y each term may read, besides its own.
    reads: Bool[Array, "k p"] | None = None

    @staticmethod
    def of(log_density: Callable[..., Array], y: Array, a: Array, splits: bool) -> "Terms":
        """Find the terms. With `splits`, a scalar total is taken apart into what it adds up."""
        staged = stage(lambda a, y: log_density(y, a), a, y)
        (output,), arguments = staged.program.outputs, staged.program.inputs[-2:]
        is_total = output.aval.shape != y.shape
        if is_total:
            advice = f"It may also return one term per element of y, whose shape is {y.shape}."
            shaped(jnp.zeros(output.aval.shape), (), a.dtype, "log_obs", advice)
        parts = addends(staged.program) if is_total and splits else [output]
        if sum(part.aval.size for part in parts) < y.size:
            return Terms(log_density, None, True)
        staged = staged.between(arguments, parts)
        if len(parts) == 1 and parts[0].aval.shape == y.shape and is_elementwise(staged.program):
            return Terms(_Joined(staged), None, is_total)
        owners = dependence(_Joined(staged), *lax.stop_gradient((y, a)), by_value=False)
        is_proved = jnp.all(owners.sum(axis=1) == 1) & jnp.all(owners.any(axis=0))
        # Without a proof, the terms of a total each need all of y, and others go by position.
        otherwise = True if is_total else jnp.eye(y.size, dtype=bool)
        return Terms(_Joined(staged), jnp.where(is_proved, owners, otherwise), is_total, owners)

    def _kept(self, observed: Array, terms: Array) -> Array:
        """Which terms have all their elements of y observed."""
        if self.owners is not None:
            return ~jnp.any(self.owners & ~observed.reshape(1, -1), axis=1).reshape(terms.shape)
        return observed if terms.shape == observed.shape else jnp.all(observed)

    def total(self, y: Array, observed: Array, a: Array) -> Array:
        terms = self.function(y, a).astype(a.dtype)
        return masked_sum(self._kept(observed, terms), terms)

    def needs_missing(self, observed: Array) -> Bool[Array, ""] | bool:
        """Whether a kept term may read a missing element. A total always needs all of y."""
        if self.is_total:
            return jnp.any(observed) & ~jnp.all(observed)
        if self.reads is None:
            return False
        reads_missing = jnp.any(self.reads & ~observed.reshape(1, -1), axis=1)
        return jnp.any(self._kept(observed, reads_missing) & reads_missing)

    def is_aligned(self, y: Array, a: Array) -> bool:
        if self.owners is not None or y.size != a.size:
            return False
        terms = stage(lambda a: self.function(y, a), a).program
        return terms.outputs[0].aval.shape == y.shape and is_elementwise(terms)

    def sees(self, y: Array, a: Array) -> Bool[Array, "p m"]:
        """Which elements of `a` the terms of each element of y may depend on."""
        found = dependence(lambda a: self.function(y, a), lax.stop_gradient(a))
        if self.owners is None:
            return jnp.broadcast_to(found, (y.size, a.size))
        return jnp.any(self.owners[:, :, None] & found[:, None, :], axis=0)


def masked_sum(keep: Array, terms: Array) -> Array:
    """The sum of the terms to `keep`.

    It avoids `jnp.where`, whose inner call would hide a Gaussian's form from `structure`.
    """
    return jnp.sum(lax.select(jnp.broadcast_to(keep, terms.shape), terms, jnp.zeros_like(terms)))


def _of_y_and_state(log_obs: Any) -> Callback:
    """A regime's density may be one of y alone."""
    try:
        return callback(log_obs, "log_obs", "y", "a")
    except TypeError as error:
        try:
            return stateless(log_obs)
        except TypeError:
            raise error from None


class Observation(Density):
    """A plain `log_obs` with optional extras. Each function may also take inputs and `past`.

    Args:
        log_density: `log_obs(y, a)`.
        support: The values that a scalar y takes: `"counts"`, `"binary"`, `"positive"`, `"real"` or
            `(low, high)`. The density must integrate to one there. It then needs no `sample`,
            `mean` or `cdf`, though these are faster.
        sample: `sample(key, a)`, for simulating and forecasting.
        information: `information(a)`, the expected information, for Fisher's methods.
        mean: `mean(a)`, which makes the mean of a forecast more precise.
        cdf: `cdf(y, a)`, for residuals.
        maximiser: `maximiser(y)`, the `a` that makes `y` likeliest, for
            `Method(start="observation")`.
        discrete: Whether `y` takes whole numbers only, so that residuals are randomised.
        auto_information: What `Method(information="auto")` means for this density: `"newton"`,
            `"fisher"`, `"bhhh"` or a weight on Fisher. By default the safeguarded Hessian.
    """

    _functions: dict[str, Callback]
    _weight: Any
    _terms: Terms | None
    _range: Support | None = eqx.field(static=True)
    _choice: str = eqx.field(static=True)
    _discrete: bool = eqx.field(static=True)  # type: ignore[misc]
    _takes_exposure: ClassVar[Any] = True

    def __init__(
        self,
        log_density: Callable[..., Any],
        *,
        support: str | tuple[float, float] | None = None,
        sample: Callable[..., Any] | None = None,
        information: Callable[..., Any] | None = None,
        mean: Callable[..., Any] | None = None,
        cdf: Callable[..., Any] | None = None,
        maximiser: Callable[..., Any] | None = None,
        discrete: bool = False,
        auto_information: Any = None,
    ) -> None:
        functions = {
            "log_density": _of_y_and_state(log_density),
            "sample": optional_callback(sample, "sample", "key", "a"),
            "information": optional_callback(information, "information", "a"),
            "mean": optional_callback(mean, "mean", "a"),
            "cdf": optional_callback(cdf, "cdf", "y", "a"),
            "maximiser": optional_callback(maximiser, "maximiser", "y"),
        }
        self._functions = {name: f for name, f in functions.items() if f is not None}
        self._terms = None
        self._range = None if support is None else read_support(support, discrete)
        self._discrete = bool(discrete) if self._range is None else self._range.discrete
        named = auto_information is None or isinstance(auto_information, str)
        if named and auto_information not in (None, "newton", "fisher", "bhhh"):
            raise ValueError(
                'auto_information must be "newton", "fisher", "bhhh" or a weight on Fisher, but is '
                f"{auto_information!r}."
            )
        self._choice = (auto_information or EASED) if named else "weight"
        self._weight = None if named else parameter(auto_information, "auto_information")

    def _function(self, name: str, purpose: str) -> Callback:
        """The user's function `name`. If there is none, the error opens with its `purpose`."""
        if name not in self._functions:
            advice = (
                SUPPORT_ADVICE
                if name in _TABULATED
                else "Use a family, or bj.Observation(log_obs, {name}=...)."
            )
            raise TypeError(
                f"{purpose}, which a plain log_obs does not have. {advice.format(name=name)}"
            )
        return self._functions[name]

    def _tabulates(self, name: str) -> bool:
        """Whether the function `name` is to come from a table of the density over its support."""
        return self._range is not None and name in _TABULATED and name not in self._functions

    def _tabulated(self, a: Array, read: Callable[[Tabulation, Array], Any], y: Any = 0.0) -> Any:
        assert self._range is not None
        a = jnp.asarray(a, jnp.result_type(a, 0.0))
        function = self._functions["log_density"].function
        shape = function.argument_shapes[0] if isinstance(function, Traced) else jnp.shape(y)
        example = jnp.zeros(shape, a.dtype)
        return tabulated(lambda y: self.log_density(y, a), example, self._range, read)

    def _traced(
        self, tracer: Any, uses: set[str], y: tuple[int, ...], a: tuple[int, ...]
    ) -> Density:
        if self._choice in ("fisher", "weight") and "log_obs" in uses:
            uses = uses | {"information"}
        if "sample" in uses and (self._tabulates("sample") or self._tabulates("mean")):
            uses = uses | {"log_obs"}
        return map_callbacks(tracer(uses, y=y, a=a), self)

    def log_density(self, y: Array, a: Array) -> Array:
        return self._functions["log_density"](y, a)

    def sample(self, key: PRNGKeyArray, a: Array) -> Array:
        if self._tabulates("sample"):
            return self._draw(key, jnp.asarray(a)).y
        return self._function("sample", "Drawing observations needs a sampler")(key, a)

    def information(self, a: Array) -> Array:
        return self._function("information", "Fisher's method needs the expected information")(a)

    def mean(self, a: Array) -> Array:
        if self._tabulates("mean"):
            return self._tabulated(a, lambda table, _: table.mean())
        return self._function("mean", "This needs the observation's mean")(a)

    def cdf(self, y: Array, a: Array) -> Array:
        if self._tabulates("cdf"):
            values = jnp.reshape(jax.lax.stop_gradient(y), -1)
            return self._tabulated(a, lambda table, j: table.cdf(values[j % len(values)]), y)
        return self._function("cdf", "Residuals need the distribution function")(y, a)

    def _draw(self, key: PRNGKeyArray, a: Array) -> Draw:
        if not self._tabulates("sample"):
            return super()._draw(key, a)

        def read(table: Tabulation, j: Array) -> Draw:
            return Draw(table.draw(jax.random.fold_in(key, j)), table.mean(), table.total)

        drawn = self._tabulated(a, read)
        # A state that is not finite is reported elsewhere, so its total must not raise an error.
        drawn = drawn._replace(total=jnp.where(jnp.all(jnp.isfinite(a)), drawn.total, jnp.nan))
        has_mean = self._offers("mean") and not self._tabulates("mean")
        return drawn._replace(mean=self.mean(a).astype(a.dtype)) if has_mean else drawn

    def _total(self, y: Array, a: Array) -> Array:
        if not self._tabulates("cdf"):
            return super()._total(y, a)
        return self._tabulated(a, lambda table, _: table.total, y)

    @property
    def _support(self) -> str:  # type: ignore[override]
        return "finite" if self._range is None else describe(self._range)

    def _supports(self, y: Array) -> Array:
        return jnp.isfinite(y) if self._range is None else self._range.contains(y)

    def _by_terms(self, y: Array, a: Array, splits: bool) -> Density:
        if y.size == 1 or self._terms is not None or not self._offers("log_density"):
            return self
        return replaced(self, _terms=Terms.of(self._functions["log_density"], y, a, splits))

    def _log_likelihood(self, y: Array, observed: Array, a: Array) -> Array:
        if self._terms is not None:
            return self._terms.total(y, observed, a)
        advice = f"It may also return one term per element of y, whose shape is {y.shape}."
        term = shaped(self.log_density(y, a), (), a.dtype, "log_obs", advice)
        return masked_sum(observed.reshape(()), term)

    def _needs_missing(self, observed: Array) -> Array | bool:
        return self._terms is not None and self._terms.needs_missing(observed)

    def _is_aligned(self, y: Array, a: Array) -> bool:
        return super()._is_aligned(y, a) if self._terms is None else self._terms.is_aligned(y, a)

    def _sees(self, y: Array, a: Array) -> Array:
        if self._terms is None or a.size == 1 or self._is_aligned(y, a):
            return super()._sees(y, a)
        return self._terms.sees(y, a)

    def _expected(self, observed: Array, a: Array) -> Array:
        information = self.information(a).astype(a.dtype)
        per_term = information.shape == observed.shape or information.shape == ()
        if per_term and a.shape == observed.shape:
            sees, flags = self._sees(jnp.zeros_like(a), a), observed.reshape(-1, 1)
            # An element's information is unknown if only some of its terms are observed.
            share = jnp.where(jnp.any(sees & ~flags, axis=0), jnp.nan, information.reshape(-1))
            return jnp.where(jnp.any(sees & flags, axis=0), share, 0)
        if information.shape == observed.shape and a.size == 1:
            return jnp.sum(jnp.where(observed, information, 0))[None]
        # A total cannot be split by element, so with some missing it is unknown.
        share = jnp.where(jnp.all(observed), 1, jnp.where(jnp.any(observed), jnp.nan, 0))
        return as_matrix(information, a.size, "information") * share.astype(a.dtype)

    def _auto_information(self) -> str | Array:
        return self._choice if self._weight is None else self._weight

    @property
    def _has_signed_curvature(self) -> bool:
        return is_concave_or_convex(self._functions["log_density"])

    @property
    def _is_mixture(self) -> bool:
        return is_mixture(self._functions["log_density"])

    @property
    def _is_quadratic(self) -> bool:
        return is_quadratic_in_signal(self._functions["log_density"])

    def _checks(self) -> list[Check]:
        if self._weight is None:
            return []
        valid = jnp.all((self._weight >= 0) & (self._weight <= 1))
        return [Check(valid, "auto_information must be a weight between 0 and 1")]

    @property
    def _has_information(self) -> bool:
        return "information" in self._functions

    def _offers(self, name: str) -> bool:
        """Whether `name` is tabulated, or was given and has been traced for this verb."""
        given = self._functions.get(name)
        return self._tabulates(name) if given is None else given.function is not None

    def _maximiser(self, y: Array) -> Array | None:
        return self._functions["maximiser"](y) if self._offers("maximiser") else None


def as_density(obs: Any) -> Density:
    if isinstance(obs, Density):
        if not obs._is_complete:
            raise TypeError(
                f"{type(obs).__name__} lacks some of its parameters, which only Structural "
                "estimates by itself. Give it a family with values, and all its own."
            )
        return obs
    if isinstance(obs, type) and issubclass(obs, Density):
        raise TypeError(f"obs is the class {obs.__name__}. Make one first: {obs.__name__}(...).")
    if not callable(obs):
        raise TypeError(
            f"obs must be a function log_obs(y, a) or a family, but is a {type(obs).__name__}."
        )
    return Observation(callback(obs, "log_obs", "y", "a"))
