"""The backward pass, which is the same for every transition."""

from jaxtyping import Array, Float

from bellmanjax._filtering.loop import scan
from bellmanjax._numerics import linalg as la
from bellmanjax._step.outcome import Kernel

Marginal = tuple[Float[Array, "*n m"], Float[Array, "*n m m"]]


def smooth_backwards(last: Marginal, kernels: Kernel) -> tuple[Marginal, Float[Array, "n d"]]:
    """Each state given all the data, and the mean of each kernel's own coordinates.

    Kernel t leads from state t to coordinates that end in state t - 1.
    """
    size = len(last[0])

    def step_back(later: Marginal, kernel: Kernel) -> tuple[Marginal, tuple[Marginal, Array]]:
        mean, cov = later
        earlier = kernel.given(mean)
        earlier_cov = la.sandwich(kernel.gain[-size:], cov) + kernel.cov[-size:, -size:]
        return (earlier[-size:], la.symmetrize(earlier_cov)), (later, earlier)

    return scan(step_back, last, kernels, reverse=True)[1]
