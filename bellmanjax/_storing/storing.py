"""`save` and `load`."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bellmanjax._backend.caller import warn
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.labels import attach
from bellmanjax._data.series import Series
from bellmanjax._estimation import constraints, shapes
from bellmanjax._estimation.checking import Optimum
from bellmanjax._estimation.likelihood import Likelihood, Setup
from bellmanjax._estimation.result import Fit
from bellmanjax._estimation.start import SLOT, Template, split_start
from bellmanjax._estimation.summary import Findings
from bellmanjax._model.callback import replaced, whole_number
from bellmanjax._numerics.moments import Moments
from bellmanjax._step.method import Method
from bellmanjax._step.state import DiffusePart, FilterState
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
_SHOWN = ("log_likelihood", "converged", "observations", "evaluations", "cov")
_HIDDEN = ("values", "errors", "free_cov", "log_prior", "is_exact", "can_check")


def _encode_state(state: FilterState) -> dict[str, Any]:
    labels, diffuse = state._labels, state._diffuse
    return state._moments._asdict() | {
        "shape": state._shape,
        "past": state._past,
        "seen": state._seen,
        "valid": state._valid,
        "vague": diffuse
        and {"basis": diffuse.basis, "units": diffuse.units, "misfits": diffuse.misfits},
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
    return FilterState(
        moments, node["past"], node["seen"], node["valid"], tuple(node["shape"]), diffuse
    )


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


def _probes(fit: Fit) -> np.ndarray:
    """Of the first series, where there are several."""
    while np.ndim(fit.log_likelihood):
        fit = jax.tree.map(lambda leaf: leaf[0], fit)
    series = jax.tree.map(lambda leaf: leaf[0], fit._series) if fit._setup.panel else fit._series
    build = Likelihood.of(fit._build, None, fit._starts, fit._series, fit._setup).build
    return np.asarray(probes(build(*fit._values), series))


def _encode_fit(fit: Fit) -> dict[str, Any]:
    template, method, likelihood, covariance, panel = fit._setup
    return {
        **{name: getattr(fit, name) for name in _SHOWN},
        **{name: getattr(fit, f"_{name}") for name in _HIDDEN},
        "far_off": fit._verdict,
        "safeguarded": fit.safeguarded,
        "findings": fit._findings._asdict(),
        "landing": fit._optimum._asdict(),
        "parameters": [[name, _unless_foreign(tree)] for name, tree in template.value.items()],
        "paths": template.paths,
        "starts": [_encode_start(start) for start in fit._starts],
        "method": encode(dataclasses.asdict(method)),
        "likelihood": likelihood,
        "covariance": covariance,
        "panel": bool(panel),
        "y": fit._series.y,
        "inputs": encode(fit._series.inputs),
        "labels": encode_labels(fit._labels),
        "build": _unless_foreign(fit._build.function()),
        "probes": _probes(fit),
    }


def _decode_fit(node: dict[str, Any]) -> Fit:
    """A parameter whose structure was not stored is one `SLOT` for now."""
    template = Template({name: decode(tree) or SLOT for name, tree in node["parameters"]})
    method = Method(**decode(node["method"]))
    fit = Fit(
        **{name: node[name] for name in _SHOWN},
        **{f"_{name}": node[name] for name in _HIDDEN},
        # A file without it was written before there was a fast pass.
        safeguarded=node.get("safeguarded", np.ones(np.shape(node["converged"]), bool)),
        _findings=Findings(**node["findings"]),
        _optimum=Optimum(**node["landing"]),
        _build=snapshot(decode(node["build"])),
        _prior=None,
        _starts=[_decode_start(start) for start in node["starts"]],
        _series=Series(node["y"], decode(node["inputs"])),
        _setup=Setup(template, method, node["likelihood"], node["covariance"], node["panel"]),
    )
    if not len(fit._starts) == len(fit._values) == len(fit._errors) == len(node["paths"]):
        raise ValueError("the estimates do not agree with the parameters")
    return fit


def _completed(fit: Fit, node: dict[str, Any], build: Any, start: Any, log_prior: Any) -> Fit:
    """With the user's own code, which no file holds."""
    example = dict(fit._setup.template.value)
    for name in (name for name, tree in node["parameters"] if tree is None):
        if name not in (start or {}):
            raise TypeError(
                f"The parameter {name!r} is an object of your own, which no file holds. Pass one "
                f"of the same structure: bj.load(path, build, start={{{name!r}: ...}})."
            )
        example |= split_start({name: start[name]})[0].value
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
    try:
        found = _probes(fit)
    except (TypeError, ValueError, LookupError) as error:
        raise ValueError(f"{mismatch}: {error}") from error
    slack = max(np.finfo(probe.dtype).eps for probe in (found, fit._series.y, stored)) ** 0.45
    if not np.all(agree := np.isclose(found, stored, rtol=slack, atol=0)):
        part = "observation density" if np.all(agree[1:]) else "transition or start"
        raise ValueError(f"{mismatch}: at the estimates it gives another {part}.")
    return fit


def save(path: str | os.PathLike[str], fit_or_state: Fit | FilterState) -> None:
    """Keep a fit, with its data, or a filter's `.state`. Labels and calendar go with it.

    The file is replaced in one step, so a crash leaves the old one whole.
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
        archive.write(path, {"kind": "fit"} | _encode_fit(fit_or_state))
    else:
        archive.write(path, {"kind": "state"} | _encode_state(fit_or_state))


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
        log_prior: The fit's prior, which only `refine` needs.
        max_bytes: Refuse a file that unpacks to more.
    """
    node = archive.read(path, whole_number(max_bytes, "max_bytes", 0))
    try:
        stored: Any = {"fit": _decode_fit, "state": _decode_state}[node["kind"]](node)
        labels = decode_labels(node["labels"])
        is_wide = node["cov"].dtype == np.float64
    except archive.DAMAGE as error:
        raise archive.damaged(path, error) from None
    if is_wide and jax.dtypes.canonicalize_dtype(float) != np.float64:
        warn(f"{path} holds float64, which loses digits here. Call bj.configure() before loading.")
    with jax.debug_nans(False):
        stored = jax.device_put(stored)
    if isinstance(stored, Fit):
        stored = _completed(stored, node, build, start, log_prior)
    return attach(stored, labels)
