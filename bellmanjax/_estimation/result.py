"""The result of `fit`."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.arrays import position
from bellmanjax._data.labels import Labelled, attach, require_pandas
from bellmanjax._data.series import Series
from bellmanjax._estimation.checking import Landing, can_check, is_far_off
from bellmanjax._estimation.constraints import Fixed, Start
from bellmanjax._estimation.estimating import Estimate
from bellmanjax._estimation.likelihood import Likelihood, Setup
from bellmanjax._estimation.refining import refine
from bellmanjax._estimation.summary import Findings, Summary
from bellmanjax._filtering.failures import raise_if_invalid, warn
from bellmanjax._filtering.filtering import filter, smooth
from bellmanjax._filtering.results import FilterResult, SmoothResult
from bellmanjax._model.callback import replaced
from bellmanjax._model.gaussian import Gaussian, central_interval
from bellmanjax._model.model import Model
from bellmanjax._paths.propagation import propagated
from bellmanjax._prediction.diagnostics import Residuals, residuals
from bellmanjax._prediction.forecasting import Forecast, forecast
from bellmanjax._step.method import MOMENTS
from bellmanjax._step.status import ApproximationWarning
from bellmanjax._step.step import trace_for
from bellmanjax._tracing.snapshot import Snapshot

_FAR_OFF = (
    "These estimates are far from the exact ones, because the approximation does not suit this "
    "model or these data. Call fit.refine() for accurate ones."
)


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
    _landing: Landing
    _build: Snapshot
    _starts: list[Start]
    _series: Series
    _setup: Setup = eqx.field(static=True)
    _is_exact: bool = eqx.field(static=True)
    _can_check: bool = eqx.field(static=True)
    # Like the labels it rides outside the pytree, so that a batch pays for it only on request.
    _verdict: ClassVar[Any] = None

    @staticmethod
    def _of(found: Estimate, build: Snapshot, likelihood: Likelihood) -> "Fit":
        kind = likelihood.is_exact, can_check(likelihood)
        with jax.debug_nans(False):
            series = jax.device_put(
                jax.tree.map(
                    lambda x: x.copy() if isinstance(x, np.ndarray) else x, likelihood.series
                )
            )
        return Fit(*found[:-1], build, likelihood.starts, series, likelihood.setup, *kind)

    def _likelihood(self, **choices: Any) -> Likelihood:
        return Likelihood.of(
            self._build, self._starts, self._series, self._setup._replace(**choices)
        )

    def _check(self, likelihood: Likelihood) -> Bool[Array, ""]:
        verdict = is_far_off(likelihood, self._landing, self.observations)
        if not is_traced(verdict):
            object.__setattr__(self, "_verdict", verdict)
        return verdict

    @property
    def far_off(self) -> Bool[Array, ""]:
        """Whether a more accurate likelihood puts the estimates about three standard errors away.

        It is False where there is no check: for exact and refined fits, and for large models.
        """
        if not self._can_check:
            return jnp.zeros(jnp.shape(self.converged), bool)
        if jnp.ndim(self.log_likelihood):
            return jax.vmap(lambda fit: fit.far_off)(self)
        return self._check(self._likelihood()) if self._verdict is None else self._verdict

    def refine(self, *, progress: bool | None = None) -> "Fit":
        """A new fit from these estimates, by the most accurate likelihood that suits.

        That is the filter's with `order="moments"`, unless expectation propagation over the whole
        path disagrees with it. Under `jit` and `vmap` it is always the former.
        """
        if jnp.ndim(self.log_likelihood):
            return jax.vmap(lambda fit: fit.refine())(self)
        if self._is_exact:
            return self
        own = self._setup.method
        method = own if own._matches else dataclasses.replace(MOMENTS, checkpoint=own.checkpoint)
        likelihood, found = refine(
            self._likelihood(method=method, likelihood="filter"), self._landing, progress
        )
        result = attach(Fit._of(found, self._build, likelihood), self._labels)
        return report_fit(result, likelihood, found.status)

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
        return on_host(lambda _, value: 2 * self.cov.shape[-1] - 2 * value, self.log_likelihood)

    @property
    def bic(self) -> Float[Array, ""]:
        """The Bayesian information criterion."""

        def criterion(xp: Any, value: Array, count: Array) -> Array:
            return self.cov.shape[-1] * xp.log(count.astype(value.dtype)) - 2 * value

        return on_host(criterion, self.log_likelihood, self.observations)

    @property
    def model(self) -> Model:
        """The model at the estimates; for a batch of fits, a batch of models to `vmap` over."""
        if jnp.ndim(self.log_likelihood):
            return jax.vmap(lambda fit: fit.model)(self)
        return self._build.function()(**self.params)

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Each estimate's symmetric confidence interval."""
        pairs = zip(self._setup.names, self._values, self._errors, strict=True)
        return {name: central_interval(value, error, level) for name, value, error in pairs}

    def _on_data(self, verb: Any, **options: Any) -> Any:
        if self._setup.panel or jnp.ndim(self.log_likelihood):
            raise ValueError(
                f"This fit covers several series. Call bj.{verb.__name__} on one, with its model."
            )
        y, inputs, _ = self._series
        result = verb(self.model, y, inputs=inputs, method=self._setup.method, **options)
        return attach(result, self._labels)

    def filter(self) -> FilterResult:
        """`filter` the fitted data with the fitted model."""
        return self._on_data(filter)

    def smooth(self) -> SmoothResult:
        """`smooth` the fitted data with the fitted model, by the likelihood of the fit."""
        result = self._on_data(smooth)
        if self._setup.likelihood != "propagation":
            return result
        path = propagated(trace_for(self.model, self._series, MOMENTS), self._series)
        whole = replaced(result, smoothed=path.smoothed, log_likelihood=path.log_likelihood)
        return attach(whole, self._labels)

    def residuals(self, *, key: PRNGKeyArray | None = None) -> Residuals:
        """The `residuals` of the fitted data."""
        return self._on_data(residuals, key=key)

    def forecast(self, steps: int, **options: Any) -> Forecast:
        """`forecast` from the end of the fitted data. It takes the same keywords."""
        options = {"method": self._setup.method} | options
        return forecast(self.model, self.filter().state, steps, **options)

    def components(self) -> dict[str, Gaussian]:
        """Each part's smoothed path by name, for a model made of components."""
        build = self._build.function()
        if not hasattr(build, "decompose"):
            raise TypeError("Only a bj.components.Structural model has components.")
        return build.decompose(self.smooth().smoothed, self.params, inputs=self._series.inputs)

    def _elements(self) -> list[tuple[str, str, tuple[int, ...], bool]]:
        """Each element's label, its parameter, its index there, and whether it is fixed."""
        parameters = zip(
            self._setup.names,
            self._values,
            [isinstance(start, Fixed) for start in self._starts],
            strict=True,
        )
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

    def _describe_likelihood(self) -> str:
        method, kind = self._setup.method, self._setup.likelihood
        if self._is_exact:
            return "exact (Kalman filter)"
        if kind == "propagation":
            return "expectation propagation over the whole path"
        if kind == "filter" and method._matches:
            return "filter, matching moments"
        name = "Laplace" if kind == "laplace" else f"filter, order {method.order}"
        return f"{name} (approximate; see fit.refine())"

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
            "Likelihood": self._describe_likelihood(),
            "Log likelihood": f"{float(self.log_likelihood):.4f}",
            "AIC": f"{float(self.aic):.2f}",
            "BIC": f"{float(self.bic):.2f}",
            "Observations": f"{int(self.observations)}",
            "Converged": "yes" if self.converged else "no",
        }
        if self._setup.covariance == "sandwich":
            facts["Std errors"] = "sandwich"
        notes = self._findings.notes(self._element_names(), self.log_likelihood)
        return Summary(facts, rows, [*notes, _FAR_OFF] if self._verdict else notes)

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.log_likelihood):
            return f"Fit(params={self.params}, converged={self.converged})"
        return repr(self.summary())

    def _repr_html_(self) -> str | None:
        return None if jnp.ndim(self.log_likelihood) else self.summary()._repr_html_()


def report_fit(result: Fit, likelihood: Likelihood, status: Array) -> Fit:
    """In an ordinary call, raise for invalid input and warn of what makes the fit doubtful."""
    if is_traced(status):
        return result
    codes, series, is_panel = np.asarray(status), likelihood.series, likelihood.setup.panel
    if is_panel:
        worst = int(np.argmax(codes.max(axis=1)))
        codes, series = codes[worst], jax.tree.map(lambda leaf: leaf[worst], series)
    try:
        if codes.any():
            raise_if_invalid(codes, likelihood.build(*result._values), series, result._labels)
    except ValueError as error:
        where = f" in series {worst}" if is_panel else ""
        raise ValueError(f"The fit cannot leave its starting values{where}. {error}") from None
    if not result.observations:
        raise ValueError("There is nothing to fit: y has no observed step after the burn-in.")
    if problems := result._findings.problems(result._element_names(), result.log_likelihood):
        warn(" ".join(problems))
    if result._can_check and result._findings.arrived and result._check(likelihood):
        warn(_FAR_OFF, ApproximationWarning)
    return result
