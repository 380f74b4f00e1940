"""Matching a dict of starting values to the function that takes them."""

import difflib
import inspect
from collections.abc import Mapping
from typing import Any

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.series import Series
from bellmanjax._estimation.constraints import Start
from bellmanjax._model.callback import constant
from bellmanjax._model.model import Model


def _offered(build: Any, series: Series) -> dict[str, Any]:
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


def read_start(build: Any, start: Any, series: Series) -> dict[str, Start]:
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
    is_complete = not is_open and all(p.name in given for p in named)
    offered = {} if is_complete else _offered(build, series)
    merged = offered | given
    _check_names(
        list(merged), (list(offered) or None) if is_open else [p.name for p in named], required
    )

    starts = {}
    for name, value in merged.items():
        where = f"start[{name!r}]"
        starts[name] = value if isinstance(value, Start) else Start(constant(value, where))
        if not is_traced(starts[name]) and (fault := starts[name]._fault()):
            raise ValueError(f"{where} is {starts[name].value}, but must be {fault}.")
    return starts
