"""What all laws over time share: intervals, tables, and the law of a function of them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.memory import check_room
from bellmanjax._data.labels import Labelled, attach, to_frame
from bellmanjax._data.precision import holds_doubles, in_double, with_precise_methods
from bellmanjax._data.series import read_inputs
from bellmanjax._model.callback import Callback, Context, callback, example, replaced
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import from_cov, sampling_root
from bellmanjax._numerics.quadrature import scattered_points
from bellmanjax._tracing.compiled import compiled

NO_SAMPLER = (
    "Drawing a path needs a sampler, where a transition is not Gaussian and has several shocks. "
    "Use bj.Transition(log_trans, sample=...) or bj.Degenerate(..., sample=...)."
)
_MOST_POINTS, _FEWEST_POINTS, _USUAL_NUMBERS = 4096, 512, 2**23
_WIDER = 3.0


def check_level(level: Any) -> None:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level}.")


def read_probabilities(q: Any) -> Any:
    q = jnp.asarray(q) if is_traced(q) else np.asarray(q, float)
    if not is_traced(q) and not np.all((q > 0) & (q < 1)):
        raise ValueError(f"q must lie between 0 and 1, such as 0.9, but is {q}.")
    return q


def normal_quantile(q: Any, like: Array) -> Any:
    if is_traced(q):
        return ndtri(jnp.asarray(q, like.dtype))
    return np.asarray(scipy.special.ndtri(q), like.dtype)


def central_interval(mean: Array, std: Array, level: Any) -> tuple[Array, Array]:
    check_level(level)
    z = normal_quantile((1 - level) / 2, std)
    return on_host(lambda _, mean, std, z: (mean + z * std, mean - z * std), mean, std, z)


class WithIntervals(Labelled):
    """Anything with a mean, a standard deviation and intervals."""

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame of the mean, the standard deviation and the ends of the interval."""
        lower, upper = self.interval(level)  # type: ignore[attr-defined]
        mean, std = self.mean, self.std  # type: ignore[attr-defined]
        return to_frame({"mean": mean, "std": std, "lower": lower, "upper": upper}, self._labels)

    def derived(self, f: Callable[..., Any], *, inputs: Any = None) -> "Drawn":
        """The law of `f(a)` at each step, such as a rate, a share or a total.

        Args:
            f: A JAX function of the state. With `inputs` it is `f(a, x)`, for that step's slice.
            inputs: As in `filter`.
        """
        call = lambda: attach(self._derived(callback(f, "f", "a"), inputs), self._labels)  # noqa: E731
        return in_double(call, lambda: holds_doubles(self))

    def _derived(self, f: Callback, inputs: Any) -> "Drawn":
        raise NotImplementedError


@with_precise_methods
class Drawn(WithIntervals):
    """A law at each step that is known by its draws. It is the result of `derived`.

    Attributes:
        mean: The mean.
    """

    mean: Float[Array, "*steps"]
    _draws: Any
    # The axis of the draws, counted from the end so that it holds for a batch too.
    _axis: int = eqx.field(static=True)
    # Whether each row of the draws is a path. If not, the steps were drawn independently.
    _has_paths: bool = eqx.field(static=True, default=True)
    # Where it is known better than the draws give it.
    _std: Float[Array, "*steps"] | None = None

    @staticmethod
    def of(draws: Float[Array, "draws ..."], has_paths: bool) -> "Drawn":
        return Drawn(on_host(lambda _, x: x.mean(axis=0), draws), draws, -draws.ndim, has_paths)

    @property
    def draws(self) -> Float[Array, "draws steps *p"]:
        """The simulated paths, one per row."""
        if not self._has_paths:
            raise TypeError(
                "This law is of each step by itself, and has no paths. For those, use "
                f"fit.sample_paths() or a forecast's .state_draws. {NO_SAMPLER}"
            )
        return self._marginal_draws

    @property
    def _marginal_draws(self) -> Float[Array, "draws steps *p"]:
        return self._draws

    @property
    def std(self) -> Float[Array, "steps *p"]:
        """The standard deviation."""
        if self._std is not None:
            return self._std
        return on_host(lambda xp, draws: xp.std(draws, axis=self._axis), self._draws)

    @property
    def median(self) -> Float[Array, "steps *p"]:
        """The median, which stays usable where the mean does not."""
        return self.quantile(0.5)

    def quantile(self, q: Any) -> Array:
        """Each element's quantile at the probability `q`: a value that it can take.

        Several probabilities give a leading axis.
        """

        def of_draws(xp: Any, draws: Array, q: Array) -> Array:
            return xp.quantile(draws, q.astype(draws.dtype), axis=self._axis, method="nearest")

        return on_host(of_draws, self._draws, read_probabilities(q))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of each element's central interval. Both are values that it can take."""
        check_level(level)
        lower, upper = on_host(
            lambda _, x: tuple(x), self.quantile([(1 - level) / 2, (1 + level) / 2])
        )
        return lower, upper

    def _derived(self, f: Callback, inputs: Any) -> "Drawn":
        draws = self._marginal_draws
        f, inputs = traced_function(f, inputs, self, draws.shape[1], draws.shape[2:])
        return Drawn.of(_at_draws(f, draws, inputs), self._has_paths)


def traced_function(
    f: Callback, inputs: Any, law: Any, length: int, shape: tuple[int, ...]
) -> tuple[Callback, Any]:
    """`f` traced for a state of this shape, and the inputs as arrays."""
    inputs, dtype = read_inputs(inputs, length, state=law), law.mean.dtype
    step = jax.tree.map(lambda leaf: example(leaf.shape[1:], leaf.dtype), inputs)
    return f.traced(Context(step, None), {"a": example(shape, dtype)}), inputs


def _at_points(f: Callback, points: Array, x: Any) -> Array:
    return jax.vmap(replaced(f, context=Context(x, None)).__call__)(points).astype(points.dtype)


@compiled
def _at_draws(f: Callback, draws: Float[Array, "draws n *m"], inputs: Any) -> Array:
    return jax.vmap(functools.partial(_at_points, f), (1, 0), 1)(draws, inputs)


def _far_reaching(size: int, pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for a standard normal law. The second half lie `_WIDER` times as far out.

    Under a wide law, the moments of an exponential come from where no draw of that law falls.
    """
    u = scattered_points(size, pairs)
    u = np.concatenate([u, _WIDER * u])
    log_ratios = (u**2).sum(axis=1) * (1 - _WIDER**-2) / 2 - size * math.log(_WIDER)
    weights = scipy.special.expit(-log_ratios)
    weights /= weights.sum()
    return u @ np.linalg.inv(np.linalg.cholesky(u.T * weights @ u)).T, weights


@compiled
def at_gaussians(
    f: Callback, means: Array, covs: Array, inputs: Any, *, by_element: bool
) -> tuple[Float[Array, "draws n ..."], Float[Array, "n ..."], Float[Array, "n ..."]]:
    """`f` at quasi-random points of each step's law, and its mean and standard deviation.

    An element that is diffuse is NaN there. If `f` acts `by_element`, its moments are integrals in
    one dimension.
    """
    length, size = means.shape
    count = np.clip(2 ** int(math.log2(_USUAL_NUMBERS / length + 1)), _FEWEST_POINTS, _MOST_POINTS)
    pairs = max(int(count) // 2, 8 * size)
    rules = scattered_points(size, pairs), *_far_reaching(1 if by_element else size, pairs)
    u, far, weights = (jnp.asarray(x, means.dtype) for x in rules)
    is_wide = np.arange(len(far)) >= len(u)

    def moments(values: Float[Array, " points"]) -> tuple[Array, Array]:
        # Far out, f may overflow or leave its domain.
        counts = ~is_wide | jnp.isfinite(values**2)
        values = jnp.where(counts, values, values[len(u) // 2 - 1])
        mean = la.dot(weights, values)
        return mean, jnp.sqrt(la.dot(weights, (values - mean) ** 2))

    def at_step(item: tuple[Any, ...]) -> tuple[Array, Array, Array]:
        mean, cov, x = item
        is_known = jnp.isfinite(la.diagonal(cov))
        cov = jnp.where(is_known[:, None] & is_known[None], cov, 0)
        root = sampling_root(from_cov(mean, cov)[0])

        def at(moves: Array) -> Array:
            points = jnp.where(is_known[None], mean[None] + moves, jnp.nan)
            return _at_points(f, points.reshape(-1, *f.function.argument_shapes[0]), x)  # type: ignore[union-attr]

        stds = jnp.sqrt(la.diagonal(cov))
        values = at(far * stds[None] if by_element else la.matmul(far, root.T))
        centre, std = jnp.vectorize(moments, signature="(n)->(),()")(jnp.moveaxis(values, 0, -1))
        return at(la.matmul(u, root.T)), centre, std

    width = math.prod(f.function.shapes.shape)  # type: ignore[union-attr]
    what = f"{len(u):,} draws at each of {length:,} steps"
    check_room(2 * len(u) * length * width, means.dtype, what, "Call derived on a shorter stretch.")
    draws, mean, std = lax.map(at_step, (means, covs, inputs))
    return jnp.swapaxes(draws, 0, 1), mean, std
