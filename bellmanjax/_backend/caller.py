"""Warnings that point at the user's own line."""

import sys
import warnings
from pathlib import Path

import equinox as eqx

# Methods are called through equinox.
_PACKAGES = (str(Path(__file__).parents[1]), str(Path(eqx.__file__).parent))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
