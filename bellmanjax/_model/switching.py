"""Regimes: a Markov chain, and a model for each of its values."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from bellmanjax._backend.host import namespace
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.modules import Public
from bellmanjax._backend.stacks import stacked
from bellmanjax._data.arrays import as_floats, as_numbers, is_pandas
from bellmanjax._data.needs import Needs
from bellmanjax._model.callback import (
    Check,
    callback,
    constant,
    is_callback,
    parameter,
    stateless,
    whole_number,
)
from bellmanjax._model.density import Density
from bellmanjax._model.gaussian import Gaussian
from bellmanjax._model.model import Model
from bellmanjax._model.observation import Observation
from bellmanjax._model.signal import Signal
from bellmanjax._model.transition import LinearGaussian, TimeInvariant
from bellmanjax._numerics import linalg as la
from bellmanjax._tracing.snapshot import Snapshot, snapshot

_SQUARINGS = 48


def _shares_check(shares: Any, name: str) -> Check:
    xp = namespace(shares)
    holds = xp.all(shares >= 0) & xp.all(xp.abs(xp.sum(shares, axis=-1) - 1) < 1e-5)
    return Check(holds, f"{name} must add up to one, and hold nothing below zero")


def log_of(chances: Array) -> Array:
    """With no derivative at a chance so small that its reciprocal's square would overflow."""
    is_usual = chances > jnp.finfo(chances.dtype).tiny ** 0.45
    return jnp.where(
        is_usual, jnp.log(jnp.where(is_usual, chances, 1)), jnp.log(lax.stop_gradient(chances))
    )


class MarkovChain(Public):
    """A regime that moves between a few values.

    Args:
        chances: A square matrix, or a function of the step's inputs that gives one. Row i holds the
            chances of going from regime i to each regime.
        initial: The regimes' chances one step before the first observation. By default they are
            stationary under the first step's matrix.
        values: A number or a vector for each regime. By default 0, 1, ...
    """

    chances: Any
    initial: Any
    values: Any

    def __init__(self, chances: Any, initial: Any = None, values: Any = None) -> None:
        if is_pandas(chances) and chances.ndim == 2 and set(chances.index) == set(chances.columns):
            chances = chances[chances.index]
        self.chances = parameter(chances, "chances")
        self.initial = None if initial is None else constant(initial, "initial")
        self.values = None if values is None else as_numbers(values, "values")
        if not is_callback(self.chances):
            self._count()
        if not (is_callback(self.chances) or is_traced(self)):
            for holds, message in jax.device_get(self)._checks():
                if not holds:
                    own = self.initial if message.startswith("initial") else self.chances
                    raise ValueError(
                        f"{message}, but the total is {np.sum(own, axis=-1)} and the least entry "
                        f"is {np.min(own):.6g}."
                    )

    @staticmethod
    def on_grid(
        points: Any, log_trans: Callable[..., Any], init: Gaussian | None = None
    ) -> "MarkovChain":
        """A scalar process as a chain, whose values are the `points`.

        Args:
            points: Increasing numbers that cover the process, about one shock apart or closer.
            log_trans: `log_trans(a, a_prev)`, which may also take the step's inputs.
            init: The law one step before the first observation. By default the stationary one.
        """
        points = as_floats(points, "points")
        if (
            points.ndim != 1
            or len(points) < 2
            or not (is_traced(points) or all(np.diff(points) > 0))
        ):
            raise ValueError("points must be two or more numbers in increasing order.")
        if not isinstance(init, Gaussian | None):
            raise TypeError(f"init must be bj.Gaussian(mean, cov) or None, but is {init!r:.60}.")
        log_widths = namespace(points).log(namespace(points).gradient(points))

        def table(*x: Any) -> Array:
            def row(a_prev: Array) -> Array:
                logs = jax.vmap(lambda a: jnp.reshape(log_trans(a, a_prev, *x), ()))(points)
                return jax.nn.softmax(logs + log_widths)

            return jax.vmap(row)(points)

        initial = None
        if init is not None:
            # A start without variance goes to the nearest point.
            variance = jnp.maximum(jnp.reshape(init.cov, ()), 1e-6 * jnp.min(jnp.diff(points)) ** 2)
            initial = jax.nn.softmax(
                log_widths - (points - jnp.reshape(init.mean, ())) ** 2 / variance / 2
            )
        takes_inputs = callback(log_trans, "log_trans", "a", "a_prev").takes_inputs
        return MarkovChain((lambda x: table(x)) if takes_inputs else table(), initial, points)

    def _count(self) -> int:
        """The number of regimes, on which all its parts must agree. A function must be traced."""
        shape = np.shape(self.chances)
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise ValueError(f"chances must be a square matrix, but has shape {shape}.")
        if self.initial is not None and np.shape(self.initial) != shape[:1]:
            raise ValueError(f"initial needs one chance for each of the {shape[0]} regimes.")
        if self.values is not None and np.shape(self.values)[:1] != shape[:1]:
            raise ValueError(f"values needs one entry for each of the {shape[0]} regimes.")
        return shape[0]

    def _checks(self) -> list[Check]:
        initial = [] if self.initial is None else [_shares_check(self.initial, "initial")]
        return [_shares_check(self.chances, "Each row of chances"), *initial]

    def _start(self) -> Float[Array, " K"]:
        """Of a chain that is bound to its first step."""
        if self.initial is not None:
            return self.initial

        def square(matrix: Array, _: None) -> tuple[Array, None]:
            matrix = la.matmul(matrix, matrix)
            return matrix / jnp.sum(matrix, axis=1, keepdims=True), None

        # To stay put half the time keeps the stationary law, and makes a periodic chain reach it.
        lazy = (self.chances + la.identity(self.chances)) / 2
        return jnp.mean(lax.scan(square, lazy, length=_SQUARINGS)[0], axis=0)


class Known(LinearGaussian):
    """The transition of a regime that has no state but its value, which is `c`."""

    def _sample(self, key: PRNGKeyArray, a_prev: Array) -> Array:
        return jnp.broadcast_to(self.c, a_prev.shape)


class Switching(Model):
    """A model whose step is that of the present regime, both its transition and its observation.

    Args:
        build: `build(value)` gives a regime's `Model`. Their states must have one shape. Where
            there is no other state it gives `log_obs(y)`, a family or an `Observation`, and the
            state is the regime's value.
        chain: The `MarkovChain` of the regimes.
        support: That of a plain `log_obs(y)`, as in `Observation`.
        lags: As in `Model`, for regimes that have no other state.
        fill: The same.
    """

    chain: MarkovChain
    # Built at once, unless only a traced function shows how many there are.
    _regimes: tuple[Model, ...]
    _build: Snapshot | None
    _support: Any = eqx.field(static=True)

    def __init__(
        self,
        build: Callable[[Any], Any],
        chain: MarkovChain,
        *,
        support: str | tuple[float, float] = "real",
        lags: int = 0,
        fill: Any = None,
    ) -> None:
        if not isinstance(chain, MarkovChain):
            raise TypeError(f"chain must be a bj.MarkovChain, but is a {type(chain).__name__}.")
        if isinstance(build, Model) or not callable(build):
            raise TypeError("build must be a function from a regime's value to its model.")
        self.obs = self.trans = self.init = self.burn_in = self._stationary_shape = None  # type: ignore[assignment]
        self.chain, self._support, self.lags = chain, support, whole_number(lags, "lags", 0)
        self.fill = None if fill is None else constant(fill, "fill")
        sized = [
            x
            for x in (chain.chances, chain.values, chain.initial)
            if not is_callback(x) and np.ndim(x)
        ]
        self._regimes = self._built(build, len(sized[0])) if sized else ()
        self._build = None if sized else snapshot(build)
        if sized:
            self.lags, self.fill = self._regimes[0].lags, self._regimes[0].fill

    def _built(self, build: Callable[[Any], Any], count: int) -> tuple[Model, ...]:
        values = np.arange(count) if self.chain.values is None else self.chain.values
        values = values if is_traced(values) else np.asarray(values)
        # Python's own numbers can index a list, or decide an `if`.
        values = values.tolist() if isinstance(values, np.ndarray) and values.ndim == 1 else values
        return tuple(self._as_model(build(value), value) for value in values)

    def _as_model(self, found: Any, value: Any) -> Model:
        if isinstance(found, Switching) or isinstance(getattr(found, "trans", None), TimeInvariant):
            raise TypeError("A regime can neither switch itself nor be TimeInvariant.")
        if isinstance(found, Model):
            return found
        if not isinstance(found, Density | Signal):
            found = Observation(stateless(found), support=self._support)
        return Model(
            found, Known(0.0, 0.0, value), Gaussian(value, 0.0), lags=self.lags, fill=self.fill
        )

    def _members(self, count: int) -> tuple[Model, ...]:
        return self._regimes if self._build is None else self._built(self._build.function(), count)

    @property
    def _needs(self) -> Needs:
        own = self._regimes[0]._needs if self._regimes else Needs()
        is_read = own.spacing == "even" and is_callback(self.chain.chances)
        return own._replace(spacing="inputs") if is_read else own


class Regimes(NamedTuple):
    """A traced `Switching`: its chain without the values, and each regime's traced model."""

    chain: MarkovChain
    members: tuple[Any, ...]

    @property
    def spans(self) -> list[slice]:
        """The runs of regimes that share their code, and so can be stacked and go under `vmap`."""

        def form(k: int) -> Any:
            leaves, tree = jax.tree.flatten(self.members[k])
            return tree, [getattr(leaf, "shape", ()) for leaf in leaves]

        runs = (list(run) for _, run in itertools.groupby(range(len(self.members)), form))
        return [slice(run[0], run[-1] + 1) for run in runs]

    @property
    def groups(self) -> tuple[Any, ...]:
        return tuple(stacked(list(self.members[span]), _stack) for span in self.spans)

    @property
    def is_stateless(self) -> bool:
        return all(isinstance(member.trans, Known) for member in self.members)


def _stack(leaves: Any) -> Array:
    return jnp.stack([jnp.asarray(leaf) for leaf in leaves])


def all_regimes(results: Any) -> Any:
    """The results of all groups, with a row for each regime."""
    return stacked(list(results), jnp.concatenate)
