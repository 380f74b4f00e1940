"""Matching a dict of starting values to the function that takes them."""

import contextlib
import difflib
import functools
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import cloudpickle
import equinox as eqx
import jax

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.arrays import as_numbers
from bellmanjax._data.needs import Needs, needs_of
from bellmanjax._data.series import Series
from bellmanjax._estimation.constraints import Start
from bellmanjax._model.callback import constant
from bellmanjax._model.model import Model
from bellmanjax._tracing.keys import Keyed, value_key
from bellmanjax._tracing.snapshot import snapshot

SLOT = "<array>"


def _offered(build: Any, series: Series) -> dict[str, Any]:
    """The starting values that a ready-made model proposes for these data, if any."""
    if not hasattr(build, "start"):
        return {}
    takes_inputs = "inputs" in inspect.signature(build.start).parameters
    return dict(build.start(series.y, **({"inputs": series.inputs} if takes_inputs else {})))


def _check_names(names: list[str], known: list[str] | None, required: list[str]) -> None:
    for name in names:
        if known is not None and name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            guess = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(
                f"start has {name!r}, but the model's parameters are {', '.join(known)}.{guess}"
            )
    if missing := [name for name in required if name not in names]:
        raise ValueError(f"start needs a value for {', '.join(map(repr, missing))}.")


class Template(Keyed):
    """The parameters by name, with `SLOT` in place of each array of numbers."""

    def __init__(self, example: dict[str, Any]) -> None:
        self.tree: Any
        pairs, self.tree = jax.tree.flatten_with_path(list(example.values()))
        self.names, self._leaves = tuple(example), [leaf for _, leaf in pairs]
        self.paths = [
            self.names[path[0].idx] + jax.tree_util.keystr(path[1:])
            for path, leaf in pairs
            if _is_slot(leaf)
        ]
        super().__init__(example, (self.names, self.tree, value_key(self._leaves, [])))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (cloudpickle.dumps(self.value),)

    @property
    def is_plain(self) -> bool:
        """Whether it holds no code, whose results could change between calls."""
        return all(map(_is_slot, self._leaves)) and snapshot(self.value).is_sealed

    def fill(self, arrays: Iterable[Any]) -> dict[str, Any]:
        given = iter(arrays)
        leaves = [next(given) if _is_slot(leaf) else leaf for leaf in self._leaves]
        return dict(zip(self.names, self.tree.unflatten(leaves), strict=True))


def _unpickled(example: bytes) -> Template:
    return Template(cloudpickle.loads(example))


def _is_slot(leaf: Any) -> bool:
    return isinstance(leaf, str) and leaf == SLOT


def _is_one_array(node: Any) -> bool:
    """Whether a node is a single parameter: a `Start`, or a list that stacks into an array."""
    if type(node) not in (list, tuple) or not node:
        return isinstance(node, Start)
    try:
        as_numbers(node, "start")
    except (TypeError, ValueError):
        return False
    return True


def split_start(named: Mapping[str, Any]) -> tuple[Template, list[Start]]:
    """A template of the parameters' pytrees, and the starting value for each of its slots."""
    starts, example = [], {}
    for name, value in named.items():

        def read(path: Any, leaf: Any, name: str = name) -> Any:
            # An object's whole numbers, such as a layer's size, are settings.
            is_field = any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)
            is_real = isinstance(leaf, Start | float) or eqx.is_inexact_array(leaf)
            if (is_field and not is_real) or (path and (callable(leaf) or isinstance(leaf, str))):
                return leaf
            where = f"start[{name!r}]{jax.tree_util.keystr(path)}"
            starts.append(leaf if isinstance(leaf, Start) else Start(constant(leaf, where)))
            if not is_traced(starts[-1]) and (fault := jax.device_get(starts[-1])._fault()):
                raise ValueError(f"{where} is {starts[-1].value}, but must be {fault}.")
            return SLOT

        is_leaf = lambda node, value=value: _is_one_array(node) or node is value is None  # noqa: E731
        example[name] = jax.tree.map_with_path(read, value, is_leaf=is_leaf)
    return Template(example), starts


def read_start(build: Any, start: Any, series: Series) -> dict[str, Any]:
    """The user's starting values, completed by any that `build` offers."""
    if isinstance(build, Model) or not callable(build):
        raise TypeError(
            "fit takes a function that builds a bj.Model from its parameters, such as "
            f"`lambda phi: bj.Model(...)`, but got a {type(build).__name__}."
        )
    if not isinstance(start, Mapping) and not (start is None and hasattr(build, "start")):
        raise TypeError("start must be a dict with a starting value for each parameter.")
    declared = inspect.signature(build).parameters.values()
    named = [p for p in declared if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    required = [p.name for p in named if p.default is p.empty]
    is_open = any(p.kind is p.VAR_KEYWORD for p in declared)
    given = dict(start or {})
    # A `Structural` takes any keyword, and lists its parameters.
    listed = getattr(build, "parameters", None) if is_open else [p.name for p in named]
    known = listed if isinstance(listed, list) else None
    is_complete = known is not None and all(name in given for name in known)
    offered = {} if is_complete else _offered(build, series)
    merged = (dict.fromkeys(known) if is_complete and is_open and known else offered) | given
    _check_names(list(merged), known if known is not None else list(offered) or None, required)
    return merged


class Unbuilt:
    """Stands for a fit's model while its data are read, and builds it only if they ask of it."""

    def __init__(self, build: Any, start: Any) -> None:
        self._build, self._start = build, start

    @functools.cached_property
    def _needs(self) -> Needs:
        if hasattr(self._build, "_needs"):
            return needs_of(self._build)
        found = [Needs("inputs")]
        # The fit itself reports what is wrong with a model or its start.
        with contextlib.suppress(Exception):
            template, starts = split_start(self._start)
            ask = lambda *values: found.append(needs_of(self._build(**template.fill(values))))  # noqa: E731
            jax.eval_shape(ask, *(start.value for start in starts))
        return found[-1]
