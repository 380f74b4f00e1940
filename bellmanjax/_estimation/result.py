"""The result of `fit`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.arrays import position
from bellmanjax._data.labels import Labelled, attach, require_pandas
from bellmanjax._data.series import Series
from bellmanjax._estimation.summary import Findings, Summary
from bellmanjax._filtering.filtering import filter, smooth
from bellmanjax._filtering.results import FilterResult, SmoothResult
from bellmanjax._model.gaussian import Gaussian
from bellmanjax._model.model import Model
from bellmanjax._prediction.diagnostics import Residuals, residuals
from bellmanjax._prediction.forecasting import Forecast, forecast
from bellmanjax._step.method import Method
from bellmanjax._tracing.snapshot import Snapshot


class Setup(NamedTuple):
    names: tuple[str, ...]
    fixed: tuple[bool, ...]
    method: Method
    likelihood: str
    covariance: str
    panel: bool


class Fit(Labelled):
    """The result of `fit`. It prints as a table.

    Attributes:
        log_likelihood: The log likelihood at the estimates.
        converged: Whether the estimates are a maximum, and every step of the filter is OK there.
        observations: How many time steps the likelihood counts.
        evaluations: How many gradients the optimiser took.
        cov: The covariance of the estimated elements, in the order of the table.
    """

    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    observations: Int[Array, ""]
    evaluations: Int[Array, ""]
    cov: Float[Array, "k k"]
    _values: list[Array]
    _errors: list[Array]
    _findings: Findings
    _build: Snapshot
    _series: Series
    _setup: Setup = eqx.field(static=True)

    @property
    def params(self) -> dict[str, Array]:
        """The estimates, and the fixed parameters."""
        return dict(zip(self._setup.names, self._values, strict=True))

    @property
    def std_errors(self) -> dict[str, Array]:
        """Zero for a fixed parameter. NaN for one at a boundary or not identified."""
        return dict(zip(self._setup.names, self._errors, strict=True))

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's information criterion."""
        return 2 * self.cov.shape[-1] - 2 * self.log_likelihood

    @property
    def bic(self) -> Float[Array, ""]:
        """The Bayesian information criterion."""
        count = jnp.asarray(self.observations, self.log_likelihood.dtype)
        return self.cov.shape[-1] * jnp.log(count) - 2 * self.log_likelihood

    @property
    def model(self) -> Model:
        """The model at the estimates; for a batch of fits, a batch of models to `vmap` over."""
        if jnp.ndim(self.log_likelihood):
            return jax.vmap(lambda fit: fit.model)(self)
        return self._build.function()(**self.params)

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Each estimate's symmetric confidence interval."""
        pairs = zip(self._setup.names, self._values, self._errors, strict=True)
        return {name: Gaussian(value, error**2).interval(level) for name, value, error in pairs}

    def _on_data(self, verb: Any, **options: Any) -> Any:
        if self._setup.panel or jnp.ndim(self.log_likelihood):
            raise ValueError(
                f"This fit covers several series. Call bj.{verb.__name__} on one, with its model."
            )
        y, inputs = self._series
        result = verb(self.model, y, inputs=inputs, method=self._setup.method, **options)
        return attach(result, self._labels)

    def filter(self) -> FilterResult:
        """`filter` the fitted data with the fitted model."""
        return self._on_data(filter)

    def smooth(self) -> SmoothResult:
        """`smooth` the fitted data with the fitted model."""
        return self._on_data(smooth)

    def residuals(self, *, key: PRNGKeyArray | None = None) -> Residuals:
        """The `residuals` of the fitted data."""
        return self._on_data(residuals, key=key)

    def forecast(self, steps: int, **options: Any) -> Forecast:
        """`forecast` from the end of the fitted data. It takes the same keywords."""
        return forecast(self.model, self.filter().state, steps, **options)

    def components(self) -> dict[str, Gaussian]:
        """Each part's smoothed path by name, for a model made of components."""
        build = self._build.function()
        if not hasattr(build, "decompose"):
            raise TypeError("Only a bj.components.Structural model has components.")
        return build.decompose(self.smooth().smoothed, self.params, inputs=self._series.inputs)

    def _elements(self) -> list[tuple[str, str, tuple[int, ...], bool]]:
        """Each element's label, its parameter, its index there, and whether it is fixed."""
        parameters = zip(self._setup.names, self._values, self._setup.fixed, strict=True)
        return [
            (position(name, index), name, index, fixed)
            for name, value, fixed in parameters
            for index in np.ndindex(value.shape)
        ]

    def _element_names(self) -> list[str]:
        return [label for label, _, _, fixed in self._elements() if not fixed]

    def _table(self, level: float) -> dict[str, list[float]]:
        if jnp.ndim(self.log_likelihood):
            raise ValueError(
                "A batch of fits has no table. Take one: jax.tree.map(lambda x: x[0], fits)."
            )
        columns = {
            name: [np.asarray(part) for part in (self.params[name], self.std_errors[name], *ends)]
            for name, ends in self.intervals(level).items()
        }
        elements = self._elements()
        return {
            label: [float(c[index]) for c in columns[name]] for label, name, index, _ in elements
        }

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame of the estimates, standard errors and confidence intervals."""
        columns = ["estimate", "std_error", "lower", "upper"]
        return require_pandas().DataFrame.from_dict(self._table(level), "index", columns=columns)

    def summary(self, level: float = 0.95) -> Summary:
        """The table that a fit prints as, with intervals at `level`."""
        rows = [["", "estimate", "std error", f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"]]
        table = self._table(level)
        for label, _, _, fixed in self._elements():
            estimate, *spread = (f"{number:.5g}" for number in table[label])
            if fixed or np.isnan(table[label][1]):
                spread = ["fixed" if fixed else "n/a", "", ""]
            rows.append([label, estimate, *spread])
        facts = {
            "Log likelihood": f"{float(self.log_likelihood):.4f}",
            "AIC": f"{float(self.aic):.2f}",
            "BIC": f"{float(self.bic):.2f}",
            "Observations": f"{int(self.observations)}",
            "Converged": "yes" if self.converged else "no",
        }
        if self._setup.covariance == "sandwich":
            facts["Std errors"] = "sandwich"
        return Summary(
            facts, rows, self._findings.notes(self._element_names(), self.log_likelihood)
        )

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.log_likelihood):
            return f"Fit(params={self.params}, converged={self.converged})"
        return repr(self.summary())

    def _repr_html_(self) -> str | None:
        return None if jnp.ndim(self.log_likelihood) else self.summary()._repr_html_()
