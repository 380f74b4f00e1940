"""Ready-made models. Each builds a `Model` from its parameters and offers `.start(y)` to `fit`."""

from bellmanjax.models._cloud import Cloud
from bellmanjax.models._leverage import LeverageSV

__all__ = ["Cloud", "LeverageSV"]
