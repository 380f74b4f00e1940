"""The paper's ten data-generating processes."""

from typing import Any

import equinox as eqx
import jax

import bellmanjax as bj

_COMMON = {"c": 0.0, "phi": 0.98, "sigma_eta": 0.15}
_DEPENDENCE = {"c": 0.02, "phi": 0.98, "sigma_eta": 0.10}
_TRUTHS = {
    "Poisson": _COMMON,
    "NegativeBinomial": _COMMON | {"inverse_kappa": 0.25},
    "Exponential": _COMMON,
    "Gamma": _COMMON | {"kappa": 1.5},
    "Weibull": _COMMON | {"kappa": 1.2},
    "GaussianVolatility": _COMMON,
    "StudentTVolatility": _COMMON | {"inverse_nu": 0.1},
    "GaussianDependence": _DEPENDENCE,
    "StudentTDependence": _DEPENDENCE | {"inverse_nu": 0.1},
    "StudentT": _COMMON | {"sigma": 0.45, "inverse_nu": 1 / 3},
}


class Design(eqx.Module):
    """An AR(1) state seen through one family; `plain` hides the family behind a function."""

    name: str = eqx.field(static=True)
    plain: bool = eqx.field(static=True, default=False)

    @property
    def truth(self) -> dict[str, float]:
        return _TRUTHS[self.name]

    def family(self, **params: Any) -> Any:
        shapes = {
            name.removeprefix("inverse_"): 1 / value if name.startswith("inverse_") else value
            for name, value in params.items()
            if name not in _COMMON
        }
        return getattr(bj.families, self.name)(**shapes)

    def __call__(self, c: Any, phi: Any, sigma_eta: Any, **shapes: Any) -> bj.Model:
        family = self.family(**shapes)
        obs = (lambda y, a: family.log_density(y, a)) if self.plain else family
        return bj.Model(obs, bj.LinearGaussian(phi, sigma_eta**2, c))

    def start(self, y: Any = None) -> dict[str, Any]:
        """The truth, within each parameter's range."""
        ranges = {"phi": (-1, 1), "inverse_nu": (0, 0.5)}
        return {
            name: v
            if name == "c"
            else bj.Bounded(v, *ranges[name])
            if name in ranges
            else bj.Positive(v)
            for name, v in self.truth.items()
        }

    def simulate(self, series: int, n: int, seed: int = 0) -> Any:
        model = Design(self.name)(**self.truth)
        keys = jax.random.split(jax.random.key(seed), series)
        return bj.batch(lambda key: bj.simulate(model, key, n), chunk=1)(keys)


DESIGNS = {name: Design(name) for name in _TRUTHS}
NON_CONCAVE = ("GaussianDependence", "StudentTDependence", "StudentT")
