"""The result of `fit`."""

import contextlib
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bellmanjax._backend.caller import collecting, warn
from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._backend.progress import watching
from bellmanjax._backend.stacks import as_one_row, take
from bellmanjax._data.labels import Labelled, Labels, attach, with_names
from bellmanjax._data.precision import (
    with_precise_methods,
)
from bellmanjax._data.series import Series
from bellmanjax._data.tables import require_pandas
from bellmanjax._estimation.checking import Check, check
from bellmanjax._estimation.cohort import Alone
from bellmanjax._estimation.constraints import Layout, Start, values_at
from bellmanjax._estimation.errors import Derived, derive, interval_within
from bellmanjax._estimation.estimating import Estimate, Optimum, Options, refuse_derivatives
from bellmanjax._estimation.likelihood import Kept, Likelihood, Setup, call_by_name, last_state
from bellmanjax._estimation.pooling import parameter_draws, pooled_forecast, pooled_smoothed
from bellmanjax._estimation.refining import (
    ONE,
    estimate_each,
    estimate_in_one_program,
    restarts,
)
from bellmanjax._estimation.reporting import report_fit
from bellmanjax._estimation.ridges import UNIDENTIFIED, along_ridges, without_law
from bellmanjax._estimation.summary import Advice, Findings, Summary
from bellmanjax._estimation.table import elements_of, summary_of, table_of
from bellmanjax._filtering.failures import (
    report,
)
from bellmanjax._filtering.filtering import (
    check_smoothable,
    filter,
    filter_silently,
    result_of,
    smooth,
)
from bellmanjax._filtering.plan import first_certified, plan
from bellmanjax._filtering.results import FilterResult, SmoothResult
from bellmanjax._filtering.signals import Source
from bellmanjax._filtering.smoother import run_backwards
from bellmanjax._model.callback import replaced, whole_number
from bellmanjax._model.gaussian import Gaussian, as_gaussian
from bellmanjax._model.model import Model
from bellmanjax._model.transition import TimeInvariant
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.flat import Unknown
from bellmanjax._particles.filter import key_of
from bellmanjax._particles.runs import seeds_from
from bellmanjax._particles.verbs import seed_of, smooth_by_particles
from bellmanjax._paths.propagation import propagated
from bellmanjax._prediction.diagnostics import Residuals, residuals_of
from bellmanjax._prediction.forecasting import DRAWS, Forecast, forecast
from bellmanjax._step.method import Method
from bellmanjax._step.outcome import ConvergenceWarning
from bellmanjax._step.problem import trace_for
from bellmanjax._step.state import FilterState
from bellmanjax._tracing.snapshot import Snapshot
from bellmanjax._tracing.traced import Traced

# The limit of `far_off`, in standard errors.
_FAR = 3.0
# Over how many draws of the parameters results are pooled.
_POOLED, _POOLED_PATHS = 100, 40


@with_precise_methods
class Fit(Labelled):
    """The result of `fit`. It prints as a table.

    Attributes:
        log_likelihood: The log likelihood at the estimates, without any prior.
        converged: Whether the estimates are a maximum, and every step of the filter is OK there.
        observations: How many time steps the likelihood counts.
        evaluations: How many gradients the optimiser took.
        safeguarded: Whether the safeguarded pass made it. That is no fault, but explains a wait.
        cov: The covariance of the estimated elements, in the order of the table. It is empty
            after `covariance=None`.
    """

    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    observations: Int[Array, ""]
    evaluations: Int[Array, ""]
    safeguarded: Bool[Array, ""]
    cov: Float[Array, "k k"]
    _values: list[Array]
    _errors: list[Array]
    _free_cov: Array
    _log_prior: Array | None
    _findings: Findings
    _optimum: Optimum
    _build: Snapshot
    _prior: Snapshot | None
    _starts: list[Start]
    _series: Series
    _setup: Setup = eqx.field(static=True)
    _is_exact: bool = eqx.field(static=True)
    # The last state, where the likelihood believes another than the filter's.
    _state: FilterState | None = None
    # Whether the whole path took over, for a fit under `jit`, whose setup cannot depend on that.
    _is_whole: Bool[Array, ""] | None = None
    # The Monte Carlo error of the log likelihood, if particles gave it.
    _error: Float[Array, ""] | None = None
    # Like the labels it rides outside the pytree, so that a batch pays for it only on request.
    _verdict: ClassVar[Any] = None
    _advice: ClassVar[Advice] = Advice()
    # The path at the estimates, if the search kept it.
    _kept: ClassVar[Kept | None] = None

    @staticmethod
    def _of(
        found: Estimate, build: Snapshot, prior: Snapshot | None, likelihood: Likelihood
    ) -> "Fit":
        with jax.debug_nans(False):
            series = jax.device_put(
                jax.tree.map(
                    lambda x: x.copy() if isinstance(x, np.ndarray) else x, likelihood.series
                )
            )
        own = likelihood.starts, series, likelihood.setup, likelihood.is_exact
        return Fit(*found[:-1], build, prior, *own)

    def _likelihood(self) -> Likelihood:
        if self._prior is None and self._log_prior is not None:
            raise TypeError("This needs the fit's prior. Pass it again: bj.load(..., log_prior=).")
        return Likelihood.of(self._build, self._prior, self._starts, self._series, self._setup)

    @property
    def _traced_build(self) -> Traced:
        return Likelihood.of(self._build, None, self._starts, self._series, self._setup).build

    @property
    def method(self) -> Method:
        """The filter's method, with its order settled. The fit's other verbs go on with it."""
        return self._setup.method

    def check(self, *, key: PRNGKeyArray | None = None) -> Check:
        """The exact log likelihood at the estimates, and how far the exact estimates lie away.

        Both come from particles. A fit with a named order or `"laplace"` is refined first, since it
        may be too far off for a Newton step. Without a key, every call gives the same result.
        """
        if jnp.ndim(self.log_likelihood):
            return jax.vmap(lambda fit: fit.check(key=key))(self)
        if self._is_exact:
            zero = 0 * abs(self.log_likelihood)
            return Check(
                self.log_likelihood, zero, jnp.where(self.converged, zero, np.nan), zero == 0
            )
        check_smoothable(self.model)
        best = self._refined(False, is_silent=True)
        optima = self._optimum, best._optimum, best._findings.arrived
        with np.errstate(all="ignore"), jax.debug_nans(False):
            return check(self._likelihood(), *optima, seed_of(key))

    @property
    def far_off(self) -> Bool[Array, ""]:
        """Whether `check` puts the exact estimates over three standard errors away, or finds none.

        It is worked out on request.
        """
        if jnp.ndim(self.log_likelihood):
            return jax.vmap(lambda fit: fit.far_off)(self)
        if self._verdict is not None:
            return self._verdict
        # These two are their own exact filters.
        if self._is_exact or isinstance(self.model.trans, TimeInvariant):
            return jnp.zeros((), bool)
        verdict = ~(jnp.asarray(self.check().distance) <= _FAR)
        if not is_traced(verdict):
            object.__setattr__(self, "_verdict", verdict)
        return verdict

    def refine(self, *, progress: bool | None = None) -> "Fit":
        """The fit that the default method gives, searched for from these estimates.

        A default fit is returned as it is.
        """
        if jnp.ndim(self.log_likelihood) and not self._is_final:
            return jax.vmap(lambda fit: fit.refine())(self)
        return self._refined(progress)

    @property
    def _is_final(self) -> bool:
        return self._is_exact or self._setup.is_refined or self._error is not None

    def _refined(self, progress: bool | None, is_silent: bool = False) -> "Fit":
        if self._is_final:
            return self
        likelihood, functions = self._likelihood().by_default(), (self._build, self._prior)
        options = Options.of(likelihood)
        own = self._labels, options, progress, self._optimum
        return fitted(likelihood, functions, *own, is_silent=is_silent)

    @property
    def params(self) -> dict[str, Any]:
        """The estimates, and the fixed parameters."""
        return self._setup.template.fill(self._values)

    @property
    def std_errors(self) -> dict[str, Any]:
        """Zero for a fixed parameter. NaN for one at a boundary or not identified."""
        return self._setup.template.fill(self._errors)

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's information criterion. To rank models whose starts differ, use `compare`."""
        return on_host(
            lambda _, value: 2 * self._optimum.point.shape[-1] - 2 * value, self.log_likelihood
        )

    @property
    def bic(self) -> Float[Array, ""]:
        """The Bayesian information criterion."""

        def criterion(xp: Any, value: Array, count: Array) -> Array:
            return self._optimum.point.shape[-1] * xp.log(count.astype(value.dtype)) - 2 * value

        return on_host(criterion, self.log_likelihood, self.observations)

    @property
    def model(self) -> Model:
        """The model at the estimates; for a batch of fits, a batch of models to `vmap` over."""
        if jnp.ndim(self.log_likelihood):
            return jax.vmap(lambda fit: fit.model)(self)
        return with_names(self._build.function()(**self.params), self._labels)

    def _ends(self, level: float) -> list[tuple[Array, Array]]:
        if jnp.ndim(self.log_likelihood):
            return jax.vmap(lambda fit: fit._ends(level))(self)
        parts = zip(self._starts, self._values, self._errors, strict=True)
        return [interval_within(*part, level) for part in parts]

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Each estimate's confidence interval: symmetric, unless that would leave its range."""
        ends = self._ends(level)
        lower, upper = (self._setup.template.fill(pair[k] for pair in ends) for k in range(2))
        return {name: (lower[name], upper[name]) for name in lower}

    def derived(self, function: Callable[..., Any]) -> Derived:
        """The estimate, standard error and interval of a function of any parameters, by name."""
        if jnp.ndim(self.log_likelihood):
            raise ValueError("This is a batch of fits. Call derived on each, under jax.vmap.")

        def of_values(values: list[Array]) -> Array:
            params = self._setup.template.fill(values)
            return call_by_name("derived's function", function, params).astype(float)

        return derive(of_values, self._starts, self._optimum.point, self._free_cov, self._errors)

    def _check_single(self, verb: str) -> None:
        if self._setup.panel or jnp.ndim(self.log_likelihood):
            raise ValueError(
                f"This fit covers several series. Call bj.{verb} on one, with its model."
            )

    def _on_data(self, verb: Any) -> Any:
        """The verb's result, from the path that the search kept if that will do."""
        self._check_single(verb.__name__)
        (y, inputs, _), method = self._series, self._setup.method
        if self._kept is not None:
            run, smoothed = self._kept
            if verb is smooth:
                check_smoothable(self.model)
                smoothed = smoothed or run_backwards(run)
            smoothed = smoothed if verb is smooth else None
            if smoothed is None or smoothed.certified or self.safeguarded:
                result = result_of(run, smoothed, self._series)
                source = Source(self.model, self._series)
                report(
                    result.status, run.narrow, trace_for(*source[:2]), self._series, None, method
                )
                return attach(
                    replaced(result, safeguarded=self.safeguarded, _source=source), self._labels
                )
        return attach(verb(self.model, y, inputs=inputs, method=method), self._labels)

    def filter(self) -> FilterResult:
        """`filter` the fitted data with the fitted model."""
        return self._on_data(filter)

    @property
    def _takes_whole_path(self) -> Any:
        return self._setup.likelihood == "propagation" if self._is_whole is None else self._is_whole

    def _over_parameters(
        self, verb: Callable[["Fit", Array], Any], key: Any, count: int
    ) -> list[Any]:
        """`verb(fit, key)` at about so many draws of the parameters."""
        if is_staged(self, key):
            raise TypeError(
                "parameter_uncertainty=True loops in Python, so call it outside jit and vmap."
            )
        if not self._findings.arrived or (self._optimum.point.size and not self._free_cov.size):
            raise ValueError(
                "parameter_uncertainty=True needs a fit that converged and has standard errors. "
                "Leave out covariance=None, or try other starting values."
            )
        seed, found = seed_of(key), []
        is_weighed = self._error is None and self._setup.covariance == "hessian"
        own = self._optimum, self._free_cov, int(self.safeguarded) if is_weighed else None
        # The fit's own result has given any warning.
        with collecting(), np.errstate(all="ignore"), jax.debug_nans(False):
            points = parameter_draws(self._likelihood(), *own, seed, count)
            for point, own_seed in zip(points, seeds_from(seed, count), strict=True):
                # A parameter without a constraint may be drawn where the model does not exist.
                with contextlib.suppress(ValueError):
                    found.append(verb(self._at(point), key_of(own_seed)))
        if len(found) < count / 2:
            raise ValueError("Most draws of the parameters give no model. Declare their ranges.")
        return found

    def smooth(self, *, parameter_uncertainty: bool = False) -> SmoothResult:
        """`smooth` the fitted data with the fitted model, by the likelihood of the fit.

        With `parameter_uncertainty`, its laws have the moments over 100 draws of the parameters.
        """
        if parameter_uncertainty:
            plain = self.smooth()
            each = self._over_parameters(lambda fit, _: fit.smooth(), None, _POOLED)
            return attach(pooled_smoothed(plain, each), self._labels)
        if self._error is not None:
            return attach(self._by_particles(), self._labels)
        forward, is_whole = self._on_data(smooth), self._takes_whole_path
        if is_traced(is_whole):
            result = la.rarely(is_whole, lambda: self._over_whole_path(forward), forward)
        else:
            result = self._over_whole_path(forward) if is_whole else forward
        return attach(replaced(result, _source=forward._source), self._labels)

    def sample_paths(
        self,
        key: PRNGKeyArray | None = None,
        *,
        draws: int = 1000,
        parameter_uncertainty: bool = False,
    ) -> Float[Array, "draws n *m"]:
        """Whole paths of the state given all the data, of equal weight, by `particle_smoother`.

        With `parameter_uncertainty` they are shared among 40 draws of the parameters. Without a
        key, every call gives the same paths.
        """
        self._check_single("particle_smoother")
        (y, inputs, _), draws = self._series, whole_number(draws, "draws", 1)
        found = smooth_by_particles(self.model, y, seed_of(key), inputs, None, None)
        if not parameter_uncertainty:
            return found._recipe.paths(draws).draws

        def paths(fit: Fit, key: PRNGKeyArray) -> Array:
            own = smooth_by_particles(
                fit.model, y, seed_of(key), inputs, found.particles or None, False
            )
            return own._recipe.paths(-(-2 * draws // _POOLED_PATHS)).draws

        each = np.stack(self._over_parameters(paths, key, _POOLED_PATHS), axis=1)
        return jax.device_put(each.reshape(-1, *each.shape[2:])[:draws])

    def _by_particles(self) -> SmoothResult:
        """The Gaussian filter's result, with the moments of the particles' paths."""
        self._check_single("smooth")
        paths, traced = np.asarray(self.sample_paths()), trace_for(self.model, self._series)
        paths = paths.reshape(*paths.shape[:2], -1).transpose(1, 2, 0)
        unknown: Any = Unknown(np.isnan(paths[:, :, 0]), None) if np.isnan(paths).any() else None  # type: ignore[arg-type]
        paths = np.nan_to_num(paths)
        gaps = paths - paths.mean(axis=2, keepdims=True)
        moments: Any = paths.mean(axis=2), gaps @ gaps.mT / (paths.shape[2] - 1)
        forward = filter_silently(traced, self._series, self.method)
        own: Any = {"log_likelihood": self.log_likelihood, "state": replaced(self._state)}
        own |= {"regimes": self._on_data(smooth).regimes} if traced.regimes else {}
        smoothed = as_gaussian(moments, traced.shape, unknown)
        result = SmoothResult(**vars(forward) | own, smoothed=smoothed)
        return replaced(result, _source=Source(self.model, self._series))

    def _over_whole_path(self, result: SmoothResult) -> SmoothResult:
        state = self._state
        if self._kept is None:
            traced = trace_for(self.model, self._series)
            path, safeguarded = first_certified(
                plan(traced, self.method, "path"),
                lambda filter: propagated(traced, self._series, filter=filter),
            )
            smoothed = as_gaussian(path.smoothed[:2], traced.shape, path.smoothed.unknown)
            result = replaced(result, smoothed=smoothed, safeguarded=safeguarded)
            state = state or path.state(result.state)
        return replaced(result, log_likelihood=self.log_likelihood, state=replaced(state))

    def residuals(self, *, key: PRNGKeyArray | None = None) -> Residuals:
        """The `residuals` of the fitted data."""
        self._check_single("residuals")
        known = self._kept and (self._kept.run, self.safeguarded)
        return residuals_of(self.model, self._series, self._labels, key, self._setup.method, known)

    def forecast(
        self, steps: int | None = None, *, parameter_uncertainty: bool = False, **options: Any
    ) -> Forecast:
        """`forecast` from the state that the fit believes. It takes the same keywords.

        With `parameter_uncertainty`, its paths are shared among 100 draws of the parameters.
        """
        self._check_single("forecast")
        if parameter_uncertainty:
            plain = self.forecast(steps, **options)
            draws = max(options.get("draws", DRAWS) // _POOLED, 2)

            def from_draw(fit: Fit, key: PRNGKeyArray) -> Forecast:
                own: Any = options | {"key": key, "draws": draws}
                return forecast(fit.model, fit._last_state(), steps, **own)

            each = self._over_parameters(from_draw, options.get("key"), _POOLED)
            return attach(pooled_forecast(plain, each), plain._labels)
        ahead = forecast(self.model, self._last_state(), steps, **options)
        if is_traced(self, ahead) or not np.any(self._findings.unidentified) or ahead._y is None:
            return ahead
        if not (unknown := self._unidentified_in(ahead.y, steps, options)).any():
            return ahead
        count = int(unknown.reshape(len(unknown), -1).any(axis=1).sum())
        warn(UNIDENTIFIED.format(where=f"at {count} of {len(unknown)} steps"), ConvergenceWarning)
        return replaced(ahead, _y=without_law(ahead.y, unknown))

    def _at(self, point: Any) -> "Fit":
        """The same model and data at other unconstrained parameters, by the Gaussian filter."""
        values = values_at(self._starts, point)
        return replaced(self, _values=values, _kept=None, _state=None, _error=None)

    def _unidentified_in(self, law: Any, steps: int | None, options: Any) -> np.ndarray:
        """Which elements of a forecast move while the likelihood stays as it is."""
        unknown, spread = np.zeros(law.mean.shape, bool), np.asarray(law.std)
        with collecting(), np.errstate(all="ignore"):
            here = self._at(self._optimum.point).filter().log_likelihood
            for point in along_ridges(self._optimum, Layout(self._starts).has_edges):
                with contextlib.suppress(ValueError):
                    if abs((there := self._at(point)).filter().log_likelihood - here) < 0.5:
                        other = forecast(there.model, there._last_state(), steps, **options).y
                        unknown |= ~(
                            np.abs(np.asarray(other.mean) - np.asarray(law.mean)) <= spread
                        )
        return unknown & np.isfinite(spread)

    def _last_state(self) -> FilterState:
        if self._state is not None:
            return attach(replaced(self._state), self._labels)
        is_whole = self._takes_whole_path
        return (self.smooth() if is_traced(is_whole) or is_whole else self.filter()).state

    def components(self) -> dict[str, Gaussian]:
        """Each part's smoothed path by name, for a model made of components."""
        build = self._build.function()
        if not hasattr(build, "decompose"):
            raise TypeError("Only a bj.components.Structural model has components.")
        return build.decompose(self.smooth().smoothed, self.params, inputs=self._series.inputs)

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame of the estimates, standard errors and confidence intervals."""
        table, columns = table_of(self, level), ["estimate", "std_error", "lower", "upper"]
        return require_pandas().DataFrame(table, [e[0] for e in elements_of(self)], columns)

    def summary(self, level: float = 0.95) -> Summary:
        """The table that a fit prints as, with intervals at `level`."""
        return summary_of(self, level)

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.log_likelihood):
            return f"Fit(params={self.params}, converged={self.converged})"
        return repr(self.summary())

    def _repr_html_(self) -> str | None:
        return None if jnp.ndim(self.log_likelihood) else self.summary()._repr_html_()


def fitted(
    likelihood: Likelihood,
    functions: tuple[Snapshot, Snapshot | None],
    labels: Labels | None,
    options: Options,
    progress: bool | None,
    earlier: Optimum | None = None,
    across_processes: bool = False,
    is_silent: bool = False,
) -> Fit:
    """Search from the starting values, or from an `earlier` fit's. `functions` are the user's."""
    if is_staged(likelihood, earlier):
        refuse_derivatives(likelihood)
        found, is_whole = estimate_in_one_program(likelihood, earlier, options)
        return attach(replaced(Fit._of(found, *functions, likelihood), _is_whole=is_whole), labels)
    with (
        watching(progress) as show,
        np.errstate(all="ignore"),
        jax.debug_nans(False),
    ):
        cohort = Alone(show, across_processes)
        first = earlier and restarts(cohort, likelihood, ONE, as_one_row(earlier))
        estimates = estimate_each(cohort, likelihood, ONE, first, options)
        (found, is_whole), simulated = take(estimates[:2], 0), estimates.simulated.get(0)
        likelihood = likelihood.using(likelihood="propagation") if is_whole else likelihood
        result = Fit._of(jax.device_put(found), *functions, likelihood)
        ready = cohort.ready(likelihood)
        filter, point = likelihood.filters[-1 if found.safeguarded else 0], found.optimum.point
        is_single, state = not likelihood.setup.panel, None
        if is_single and (is_whole or (ready.keeps_path and ready.reaches_the_end)):
            state, kept, _ = cohort.byproducts(likelihood, point, filter)
            result = replaced(result, _state=state if is_whole else None, _kept=kept)
        if simulated is not None:
            result = replaced(result, _error=jnp.asarray(simulated.error), _kept=None)
        if simulated is not None and is_single:
            state = state or last_state(ready, point, filter=filter)
            result = replaced(result, _state=simulated.believed(state))
    if not is_silent:
        report_fit(attach(result, labels), likelihood, found.fault, options.budget)
    return result
