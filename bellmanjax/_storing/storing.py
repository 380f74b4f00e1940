"""`save` and `load`."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bellmanjax._backend.caller import warn
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.stacks import take
from bellmanjax._data.labels import Labels, attach
from bellmanjax._data.precision import (
    holds_doubles,
    in_double,
    precise,
)
from bellmanjax._data.series import Series
from bellmanjax._estimation import constraints, shapes
from bellmanjax._estimation.estimating import Optimum
from bellmanjax._estimation.likelihood import Setup
from bellmanjax._estimation.result import Fit
from bellmanjax._estimation.start import Template, split_start
from bellmanjax._estimation.summary import Findings
from bellmanjax._filtering.plan import has_short_rule
from bellmanjax._model.callback import replaced, whole_number
from bellmanjax._numerics.moments import Moments
from bellmanjax._step.method import DEFAULT, Method
from bellmanjax._step.state import DiffusePart, FilterState, RegimeState
from bellmanjax._step.tilting import NODES
from bellmanjax._storing import archive
from bellmanjax._storing.labels import decode_labels, encode_labels
from bellmanjax._storing.probes import probes
from bellmanjax._storing.values import Foreign, decode, encode
from bellmanjax._tracing.snapshot import snapshot

_STARTS = {
    kind.__name__: kind
    for kind in (
        *(constraints.Start, constraints.Positive, constraints.Bounded, constraints.UnitBall),
        *(constraints.Fixed, shapes.Covariance, shapes.Correlation, shapes.Simplex),
        *(shapes.Stationary, shapes.Invertible),
    )
}
# The format's names for the fields of `Optimum`.
_LANDING = ("first", "point", "cov", "bends", "loose")
_SHOWN = ("log_likelihood", "converged", "observations", "evaluations", "cov")
_HIDDEN = ("values", "errors", "free_cov", "log_prior", "is_exact")


def _encode_method(method: Method) -> Any:
    """Null for one whose order is still open, as in a state from a file of version 1."""
    if method.order == "auto":
        return None
    fields = dataclasses.asdict(method).items()
    return encode({name: str(x) if isinstance(x, str) else x for name, x in fields})


def _decode_method(node: Any) -> Method:
    return DEFAULT if node is None else Method(**decode(node))


def _encode_state(state: FilterState) -> dict[str, Any]:
    labels, diffuse = state._labels, state._diffuse
    return state._moments._asdict() | {
        "method": _encode_method(state.method),
        "shape": state._shape,
        "past": state._past,
        "seen": state._seen,
        "valid": state._valid,
        "vague": diffuse
        and {"basis": diffuse.basis, "units": diffuse.units, "misfits": diffuse.misfits},
        "regimes": state._regimes and state._regimes._asdict(),
        "labels": encode_labels(labels and dataclasses.replace(labels, index=labels.recent)),
    }


def _decode_state(node: dict[str, Any]) -> FilterState:
    moments, diffuse = Moments(node["mean"], node["cov"], node["root"]), node["vague"]
    *batch, size = moments.mean.shape
    if moments.cov.shape != (*batch, size, size) or moments.root.shape[:-1] != (*batch, size):
        raise ValueError("the state's arrays do not agree in shape")
    if diffuse is not None:
        basis = diffuse["basis"].reshape(moments.cov.shape)
        diffuse = DiffusePart(basis, diffuse["units"], basis.any(axis=(-2, -1)), diffuse["misfits"])
    own = node["past"], node["seen"], node["valid"], tuple(node["shape"]), diffuse
    if regimes := node.get("regimes"):
        regimes = RegimeState(**regimes)
        if (
            regimes.covs.shape != (*regimes.log_chances.shape, size, size)
            or regimes.means.shape != regimes.covs.shape[:-1]
        ):
            raise ValueError("the regimes' arrays do not agree in shape")
    return FilterState(moments, *own, _decode_method(node.get("method")), regimes)


def _encode_start(start: Any) -> Any:
    if start is None:
        return None
    node = {"kind": type(start).__name__, "value": start.value}
    if isinstance(start, constraints.Fixed):
        return node | {"where": start._where, "rest": _encode_start(start._rest)}
    return node | ({"low": start.low, "high": start.high} if hasattr(start, "low") else {})


def _decode_start(node: Any) -> Any:
    if node is None:
        return None
    kind, fields = _STARTS[node["kind"]], {"value": node["value"]}
    if kind is constraints.Fixed:
        fields |= {
            "_where": node["where"] and tuple(node["where"]),
            "_rest": _decode_start(node["rest"]),
        }
    if kind is constraints.Bounded:
        fields |= {"low": node["low"], "high": node["high"]}
    # The values of a batch of fits would not pass the class's own checks.
    return replaced(object.__new__(kind), **fields)


def _unless_foreign(value: Any) -> Any:
    try:
        return encode(value)
    except Foreign:
        return None


def _first_of(fits: Fit) -> Fit:
    while np.ndim(fits.log_likelihood):
        fits = jax.tree.map(lambda leaf: leaf[0], fits)
    return fits


def _probes(fit: Fit) -> np.ndarray:
    """Of the first series, where there are several."""
    fit = _first_of(fit)
    series = jax.device_get(fit._series)
    return probes(fit._traced_build, fit._values, take(series, 0) if fit._setup.panel else series)


def _encode_fit(fit: Fit) -> dict[str, Any]:
    template, method, likelihood, covariance, panel, is_default = fit._setup
    return {
        **{name: getattr(fit, name) for name in _SHOWN},
        **{name: getattr(fit, f"_{name}") for name in _HIDDEN},
        "far_off": fit._verdict,
        "safeguarded": fit.safeguarded,
        "findings": fit._findings._asdict(),
        "landing": dict(zip(_LANDING, fit._optimum, strict=True)),
        "parameters": [[name, _unless_foreign(tree)] for name, tree in template.value.items()],
        "paths": template.paths,
        "starts": [_encode_start(start) for start in fit._starts],
        "method": _encode_method(method),
        "is_default": is_default,
        "is_whole": fit._is_whole,
        "particles_error": fit._error,
        "state": fit._state and _encode_state(replaced(fit._state, _labels=None)),
        "likelihood": likelihood,
        "covariance": covariance,
        "panel": bool(panel),
        "y": fit._series.y,
        "inputs": encode(fit._series.inputs),
        "labels": encode_labels(fit._labels),
        "build": _unless_foreign(fit._build.function()),
        "probes": _probes(fit),
    }


def _decode_parameter(name: str, tree: Any, paths: list[str]) -> Any:
    """None unless the file holds its structure. A ready-made class may refuse a `SLOT`."""
    with contextlib.suppress(*archive.DAMAGE):
        own = Template({name: decode(tree)}).paths
        if [path for path in paths if path in own] == own:
            return decode(tree)
    return None


def _has_named_tuple(tree: Any) -> bool:
    """A file holds its fields, but not the methods of its class."""
    is_named = lambda node: hasattr(node, "_fields")  # noqa: E731
    return any(map(is_named, jax.tree.leaves(tree, is_named)))


def _decode_fit(node: dict[str, Any]) -> Fit:
    """A parameter whose structure was not stored is None for now."""
    template = Template(
        {name: _decode_parameter(name, tree, node["paths"]) for name, tree in node["parameters"]}
    )
    options = node["likelihood"], node["covariance"], node["panel"], node.get("is_default", False)
    fit = Fit(
        **{name: node[name] for name in _SHOWN},
        **{f"_{name}": node[name] for name in _HIDDEN},
        # A file without it was written before there was a fast pass.
        safeguarded=node.get("safeguarded", np.ones(np.shape(node["converged"]), bool)),
        _findings=Findings(**node["findings"]),
        _optimum=Optimum(*(node["landing"][key] for key in _LANDING)),
        _build=snapshot(decode(node["build"])),
        _prior=None,
        _starts=[_decode_start(start) for start in node["starts"]],
        _series=Series(node["y"], decode(node["inputs"])),
        _setup=Setup(template, _decode_method(node["method"]), *options),
        _state=node.get("state") and _decode_state(node["state"]),
        _is_whole=node.get("is_whole"),
        _error=node.get("particles_error"),
    )
    if not len(fit._starts) == len(fit._values) == len(fit._errors) == len(node["paths"]):
        raise ValueError("the estimates do not agree with the parameters")
    return fit


def _completed(
    fit: Fit, node: dict[str, Any], build: Any, own: dict[str, Any], log_prior: Any
) -> Fit:
    """With the user's code and their `own` parameters' structures, which no file holds."""
    example = fit._setup.template.value | own
    again = "Pass one of the same structure: bj.load(path, build, start={{{!r}: ...}})."
    if absent := [name for name, tree in example.items() if tree is None]:
        raise TypeError(
            f"The parameter {absent[0]!r} is an object of your own, which no file holds. "
            + again.format(absent[0])
        )
    if (template := Template(example)).paths != node["paths"]:
        raise ValueError(f"start does not match the stored parameters, {', '.join(node['paths'])}.")
    if build is None and node["build"] is None:
        raise TypeError(
            "This fit's model is your own code, which no file holds. Pass the function that builds "
            f"it from {', '.join(template.names)}: bj.load(path, build)."
        )
    prior = None if log_prior is None or fit._log_prior is None else snapshot(log_prior)
    fit = replaced(
        fit, _setup=fit._setup._replace(template=template), _prior=prior, _verdict=node["far_off"]
    )
    if build is None:
        return fit
    fit, stored = replaced(fit, _build=snapshot(build)), node["probes"]
    mismatch = (
        f"build does not match the stored fit, whose parameters are {', '.join(template.names)}"
    )
    advice = ""
    if named := [
        name for name, tree in example.items() if name not in own and _has_named_tuple(tree)
    ]:
        advice = (
            f" No file holds the class of the named tuple {named[0]!r}. {again.format(named[0])}"
        )
    elif _has_named_tuple(fit._series.inputs):
        advice = (
            " No file holds the methods of a named tuple among the inputs. Use only its fields."
        )
    try:
        found = _probes(fit)
    except (AttributeError, TypeError, ValueError, LookupError) as error:
        raise ValueError(f"{mismatch}: {error}.{advice}") from error
    slack = max(np.finfo(probe.dtype).eps for probe in (found, fit._series.y, stored)) ** 0.45
    if not np.all(agree := np.isclose(found, stored, rtol=slack, atol=0)):
        part = "observation density" if np.all(agree[1:]) else "transition or start"
        raise ValueError(f"{mismatch}: at the estimates it gives another {part}.{advice}")
    return fit


def _with_rules_of_version_1(fit: Fit) -> Fit:
    """Moments then took one sweep over the columns, and 40 nodes at every step of a scalar."""
    method, first = fit.method, _first_of(fit)
    if method.order != "moments" or fit._setup.likelihood == "laplace":
        return fit
    model = first._traced_build.shapes
    nodes = NODES if has_short_rule(model, method) else method.nodes
    steps = 1 if model.size > 1 else method.max_steps
    method = dataclasses.replace(method, nodes=nodes, max_steps=steps)
    return replaced(fit, _setup=fit._setup._replace(method=method))


def _decode(node: dict[str, Any]) -> tuple[Any, Labels | None]:
    stored = {"fit": _decode_fit, "state": _decode_state}[node["kind"]](node)
    return stored, decode_labels(node["labels"])


def _wanting(fit: Fit) -> list[str]:
    """The parameters that `start` may have to complete."""
    trees = fit._setup.template.value.items()
    return [name for name, tree in trees if tree is None or _has_named_tuple(tree)]


def _rehearse(saved: Fit | FilterState, node: dict[str, Any]) -> None:
    """Load the file as its owner would."""
    stored = _decode(node)[0]
    if isinstance(saved, Fit):
        own = {name: saved._setup.template.value[name] for name in _wanting(stored)}
        _completed(stored, node, (stored if node["build"] else saved)._build.function(), own, None)


@precise(lambda given: holds_doubles(given["fit_or_state"]))
def save(path: str | os.PathLike[str], fit_or_state: Fit | FilterState) -> None:
    """Keep a fit, with its data, or a filter's `.state`. Labels and calendar go with it.

    The new file is read back before it replaces an old one, in one step. So an error or a crash
    leaves the old one whole.
    """
    if not isinstance(fit_or_state, Fit | FilterState):
        advice = " Pass its .state." if hasattr(fit_or_state, "state") else ""
        raise TypeError(
            f"bj.save(path, ...) keeps a fit or a filter's state, not a "
            f"{type(fit_or_state).__name__}.{advice}"
        )
    if is_traced(fit_or_state):
        raise TypeError("bj.save writes a file, so call it outside jit and vmap.")
    if isinstance(fit_or_state, Fit):
        content = {"kind": "fit"} | _encode_fit(fit_or_state)
    else:
        content = {"kind": "state"} | _encode_state(fit_or_state)
    size = archive.write(path, content, functools.partial(_rehearse, fit_or_state))
    if size > archive.MOST_BYTES:
        warn(f"{path} is large. Open it with bj.load(..., max_bytes={size}).")


def load(
    path: str | os.PathLike[str],
    build: Any = None,
    *,
    start: dict[str, Any] | None = None,
    log_prior: Callable[..., Any] | None = None,
    max_bytes: int = 2**30,
) -> Any:
    """The fit or the state that `save` kept. No code is run from the file.

    Args:
        path: The file.
        build: The function that built a fit's model, if it was your own. It must give the same one.
        start: Any parameter that is an object of your own, such as a network, for its structure.
        log_prior: The fit's prior, which only `refine` and `far_off` need.
        max_bytes: Refuse a file that unpacks to more.
    """
    node = archive.read(path, whole_number(max_bytes, "max_bytes", 0))
    is_wide = getattr(node.get("cov"), "dtype", None) == np.float64

    def opened() -> Any:
        try:
            stored, labels = _decode(node)
        except archive.DAMAGE as error:
            raise archive.damaged(path, error) from None
        if is_wide and jax.dtypes.canonicalize_dtype(float) != np.float64:
            warn(f"{path} holds float64, which loses digits here. Call bj.configure() first.")
        with jax.debug_nans(False):
            stored = jax.device_put(stored)
        if isinstance(stored, Fit):
            given = {name: start[name] for name in _wanting(stored) if start and name in start}
            stored = _completed(stored, node, build, split_start(given)[0].value, log_prior)
            stored = _with_rules_of_version_1(stored) if node["version"] == 1 else stored
        return attach(stored, labels)

    return in_double(opened, lambda: is_wide)
