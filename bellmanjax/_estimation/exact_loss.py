"""A fit's exact loss and its gradient by particles, each with its Monte Carlo error.

An evaluation is two programs. The first runs the Gaussian filter and finds the path over which the
guide is fitted. The second is one run of the particles with its gradient, and is spread over the
devices. The seeds are the same at every point, so that nearby points differ by little noise.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.host import namespace
from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._data.series import Series
from bellmanjax._estimation.likelihood import Likelihood
from bellmanjax._filtering.forwards import LIKELIHOOD, SMOOTHING
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._filtering.plan import first_certified, plan
from bellmanjax._model.callback import replaced
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics.moments import Marginal, from_cov
from bellmanjax._particles.filter import Seed, branched
from bellmanjax._particles.guide import Reference, guide_over, reference_paths
from bellmanjax._particles.regimes import filter_for
from bellmanjax._particles.runs import (
    CAUTIONS,
    FEWEST,
    RUNS,
    STAGED,
    Outcome,
    best_caution,
    by_caution,
    enough_particles,
    error_of,
    log_mean,
    most_particles,
    needs_race,
    on_devices,
    pooled_state,
    run_once,
    scout,
    seeds_from,
)
from bellmanjax._step.method import DEFAULT
from bellmanjax._step.problem import set_up
from bellmanjax._step.state import FilterState
from bellmanjax._tracing.compiled import compiled

# How many elements of states one evaluation draws, at most. That takes about half a minute.
MOST_WORK = 2.5e8
# Runs are added up to this number, or to a quarter of it where nobody asked for particles.
_MOST_RUNS = 128
_LEAD = 0.5
_moments_of = compiled(lambda mean, cov: from_cov(mean, cov)[0])


class Simulated(NamedTuple):
    """An evaluation. The loss is minus the log likelihood and the log prior.

    Attributes:
        loss: From the mean of the runs' likelihoods.
        error: Its standard error.
        is_trusted: Whether that error can be trusted.
        gradients: Each run's gradient of the loss.
        last: The mean and covariance of the last state.
    """

    loss: Float[Array, ""]
    error: Float[Array, ""]
    is_trusted: Bool[Array, ""]
    gradients: Float[Array, "runs k"]
    last: Marginal

    def believed(self, state: FilterState) -> FilterState:
        """The Gaussian filter's last state, with the particles' moments unless it has regimes."""
        return state if state._regimes else replaced(state, _moments=_moments_of(*self.last))

    def newton_step(self, cov: Float[Array, "k k"]) -> tuple[Any, Any, Any]:
        """The step -cov g. Then its length and its noise: the worst parameter's, in its errors."""
        xp, steps, variances = namespace(self, cov), -self.gradients @ cov, cov.diagonal()
        scaled = steps / xp.sqrt(xp.where(variances > 0, variances, np.inf))[None]
        noise = scaled.std(axis=0, ddof=1).max(initial=0) / math.sqrt(len(steps))
        return steps.mean(axis=0), abs(scaled.mean(axis=0)).max(initial=0), noise


class _Point(NamedTuple):
    """All that a run reads, besides its seed. The rows from `length` on only pad the series."""

    likelihood: Likelihood
    free: Float[Array, " k"]
    length: Int[Array, ""]
    references: tuple[Reference, ...]


@compiled
def _prepared(
    likelihood: Likelihood, free: Float[Array, " k"], *, filter: GaussianFilter
) -> tuple[tuple[Any, Array, Array], Bool[Array, ""]]:
    """The reference paths, and the rest of the loss with its gradient: what no particle gives."""

    def single(model: TracedModel, series: Series) -> tuple[Array, Any, Array]:
        problem = set_up(model, series)
        scouted, _, serves = scout(filter, problem, looks_ahead=True)
        reference = reference_paths(problem, scouted.rows.steps, scouted.laws, looks_ahead=True)
        return jnp.sum(scouted.omitted), reference, serves

    def rest(free: Array) -> tuple[Array, tuple[Any, Array]]:
        omitted, reference, serves = likelihood.over_series(single, free)
        return jnp.sum(omitted) - likelihood.log_prior(free), (reference, jnp.all(serves))

    (value, (reference, serves)), gradient = jax.value_and_grad(rest, has_aux=True)(free)
    return (reference, value, gradient), serves


def _one_run(
    at: _Point, seed: Seed, caution: Array, *, gaussian: GaussianFilter, count: int
) -> tuple[Float[Array, " k"], Outcome]:
    """The gradient of one run's log likelihood, and that run with a panel's series as one."""
    likelihood = at.likelihood
    filter = filter_for(at.likelihood.build.shapes)(count, is_differentiated=True)

    def single(model: TracedModel, series: Series, reference: Reference, seed: Seed) -> Outcome:
        problem = set_up(model, series)
        rows = gaussian.rows(problem, SMOOTHING)
        guide = guide_over(problem, rows.steps, reference, looks_ahead=True)
        rows = rows._replace(steps=rows.steps._replace(idle=jnp.arange(len(series.y)) >= at.length))
        # A panel's state is not needed, and its shorter series end in missing rows.
        keep = LIKELIHOOD._replace(trailing=not likelihood.setup.panel)
        return run_once(filter, problem, keep, rows, guide, seed, caution)

    def total(free: Array) -> tuple[Array, Outcome]:
        seeds = branched(seed, len(likelihood.series.y)) if likelihood.setup.panel else seed
        run = likelihood.over_series(single, free, by_caution(at.references, caution), seeds)
        summed = jnp.sum(run.terms)[None], jnp.max(run.status)[None], jnp.min(run.least_size)
        return summed[0][0], Outcome(*summed, run.sizes[..., :0], run.last, None, None)

    return jax.grad(total, has_aux=True)(at.free)


class ExactLoss:
    """Maps the free parameters to a `Simulated`.

    Args:
        likelihood: It gives the model and the data. Its method plays no part.
        seed: Of all random numbers.
        length: How many rows are real, if missing ones pad the series.
        show: It is called with each loss.

    Attributes:
        evaluations: How many there have been.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        seed: Seed,
        length: int | None = None,
        show: Callable[[Any], None] = lambda _: None,
    ) -> None:
        self._likelihood = replaced(likelihood.by(DEFAULT).using(likelihood="filter"), rows=None)
        self._model, shape = likelihood.build.shapes, likelihood.series.y.shape
        self._steps = math.prod(shape[: 1 + likelihood.setup.panel])
        self._length = np.int32(length or shape[likelihood.setup.panel])
        self._seeds, self._show = seeds_from(seed, 2 * _MOST_RUNS + len(CAUTIONS) * RUNS), show
        self._caution: Any = CAUTIONS[0]
        self._repeats = RUNS
        self._known: tuple[Any, Any] = None, None
        self._count, self.evaluations = STAGED if is_staged(likelihood) else FEWEST, 0

    @property
    def work(self) -> float:
        """How many elements of states an evaluation draws."""
        return self._repeats * self._count * self._steps * self._model.size

    def _runs(self, free: Any, seeds: Any, cautions: Any) -> tuple[Array, Outcome]:
        filters = plan(self._model, DEFAULT, "fit")
        if free is not self._known[0]:
            run_by = functools.partial(_prepared, self._likelihood, free)
            self._known = free, first_certified(filters, lambda filter: run_by(filter=filter))[0]
        at = _Point(self._likelihood, free, self._length, self._known[1][0])  # type: ignore[arg-type]
        options: Any = {"gaussian": filters[-1], "count": self._count}
        return on_devices(_one_run, at, seeds, cautions, free.dtype, **options)

    def __call__(self, free: Float[Array, " k"]) -> Simulated:
        return self._by(free, self._seeds[: self._repeats])

    def afresh(self, free: Float[Array, " k"]) -> Simulated:
        """With seeds of its own, since a search ends where its seeds happen to be lucky."""
        count = max(self._repeats, min(4 * RUNS, int(self._repeats * MOST_WORK / 8 / self.work)))
        return self._by(free, self._seeds[_MOST_RUNS : _MOST_RUNS + count])

    def _by(self, free: Float[Array, " k"], seeds: Any) -> Simulated:
        gradients, runs = self._runs(free, seeds, self._caution)
        (_, rest, slope), xp = self._known[1], namespace(gradients)
        loss = xp.asarray(rest) - log_mean(runs.terms[:, 0])
        self.evaluations += 1
        self._show(loss)
        last = runs.last if self._likelihood.setup.panel else pooled_state(runs)
        return Simulated(loss, *error_of(runs), xp.asarray(slope)[None] - gradients, last)

    def race(self, free: Float[Array, " k"]) -> None:
        """Choose the caution that does best at this point."""
        if needs_race(self._model):
            runs = self._runs(free, self._seeds[2 * _MOST_RUNS :], np.repeat(CAUTIONS, RUNS))[1]
            # The least caution has by far the steadiest gradient, so it must be clearly beaten.
            lead = np.repeat([_LEAD, 0, 0], RUNS).astype(runs.terms.dtype)
            self._caution = best_caution(runs.terms[:, 0] + lead)

    def sharpened(
        self, free: Any, found: Simulated, cov: Any, noise: float, is_asked: bool
    ) -> Simulated:
        """`found` again with more work, until a Newton step has at most that `noise`.

        Runs that agree well enough only need to be more, which compiles nothing new.
        """
        most = most_particles(self._steps, self._model.size, MOST_WORK)
        while np.isfinite(found.loss):
            error = found.error * math.sqrt(self._repeats / RUNS)
            count = enough_particles(self._count, error, found.is_trusted, most)
            wanted = min(1.2 * (found.newton_step(cov)[2] / noise) ** 2, MOST_WORK / self.work)
            repeats = min(
                _MOST_RUNS if is_asked else _MOST_RUNS // 4,
                2 * int(np.nan_to_num(wanted) * self._repeats / 2),
            )
            # Twice the particles would not repay their compilation.
            if count > 2 * self._count:
                self._count, self._repeats = count, RUNS
            elif found.is_trusted and repeats > 1.4 * self._repeats:
                self._repeats = repeats
            else:
                break
            found = self(free)
        return found
