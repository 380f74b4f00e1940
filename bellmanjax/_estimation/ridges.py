"""Forecasts that rest on parameters which the data do not identify.

Along a ridge the likelihood is flat. If a forecast moves there, as it does when a regressor that
was constant takes a new value, the data say nothing of it.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bellmanjax._estimation.estimating import Optimum
from bellmanjax._model.callback import replaced
from bellmanjax._model.gaussian import Gaussian
from bellmanjax._prediction.laws import ObservedPaths

UNIDENTIFIED = (
    "The forecast rests on parameters that the data do not identify, such as the effect of a "
    "regressor that never varied, so it has no finite interval {where}. Drop that parameter, or "
    "hold it with bj.Fixed."
)
# How far to go along a ridge, in units of the parameter that moves most.
_STEPS = 1.0, 1e4


def along_ridges(optimum: Optimum, has_edges: np.ndarray) -> Iterator[Float[np.ndarray, " k"]]:
    """Points that may be as likely as the optimum. The caller must test that."""
    point, cov, curvatures = map(np.asarray, (optimum.point, optimum.cov, optimum.curvatures))
    scales = 1 / np.sqrt(np.where(np.abs(curvatures) > 0, np.abs(curvatures), 1))
    values, vectors = np.linalg.eigh(np.nan_to_num(cov / np.outer(scales, scales)))
    # A parameter that is held at an edge has no variance either.
    is_held = has_edges & (cov.diagonal() == 0)
    for way in (vectors[:, values < 1e-9] * scales[:, None]).T:
        if (way := np.where(is_held, 0, way)).any():
            for step in _STEPS:
                yield point + way * step / np.max(np.abs(way) / np.maximum(np.abs(point), 1))


def without_law(law: Any, unknown: np.ndarray) -> Any:
    """The law of y, with no mean and no finite interval for the `unknown` elements."""
    lost = np.where(unknown, np.nan, 0).astype(law.mean.dtype)
    if isinstance(law, Gaussian):
        cov = np.array(law.cov)
        (np.einsum("...ii->...i", cov) if law._has_matrices else cov)[unknown] = np.inf
        law = replaced(law, cov=jax.device_put(cov))
    elif law._elements is not None:
        own = law._elements
        law = replaced(law, _elements=own._replace(centre=own.centre + lost, std=own.std + lost))
    if isinstance(paths := getattr(law, "_draws", None), ObservedPaths):
        law = replaced(law, _draws=replaced(paths, lost=paths.lost + lost), _drawn=None)
    elif paths is not None:
        law = replaced(law, _draws=paths + np.expand_dims(lost, getattr(law, "_axis", 0)))
    return law if isinstance(law, Gaussian) else replaced(law, mean=law.mean + lost)
