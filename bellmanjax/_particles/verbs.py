"""The verbs `particle_filter` and `particle_smoother`, and their results."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bellmanjax._backend.caller import warn
from bellmanjax._backend.host import nanmean, on_host
from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._backend.memory import check_room
from bellmanjax._backend.progress import counting
from bellmanjax._data.labels import Labelled, Labels, attach, to_frame
from bellmanjax._data.precision import follows_y, with_precise_methods
from bellmanjax._data.series import Series, read_series
from bellmanjax._filtering.failures import raise_if_invalid, when_at
from bellmanjax._filtering.filtering import check_smoothable
from bellmanjax._filtering.forwards import (
    LAWS,
    LIKELIHOOD,
    SMOOTHING,
    Keep,
    check_path_fits,
    run_forwards,
)
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._filtering.plan import first_certified, plan
from bellmanjax._filtering.results import RegimeChances
from bellmanjax._filtering.rows import Rows
from bellmanjax._model.callback import whole_number
from bellmanjax._model.model import Model, check_model
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics.moments import draw, from_cov
from bellmanjax._particles.filter import ParticleFilter, Seed, key_of
from bellmanjax._particles.guide import Guide, guide_over, reference_paths
from bellmanjax._particles.regimes import filter_for, regime_chances
from bellmanjax._particles.runs import (
    CAUTIONS,
    FEWEST,
    RUNS,
    STAGED,
    Outcome,
    Scouted,
    best_caution,
    by_caution,
    enough_particles,
    error_of,
    log_mean,
    most_particles,
    needs_race,
    on_devices,
    run_once,
    scout,
    seeds_from,
)
from bellmanjax._paths.importance import draw_deviations
from bellmanjax._prediction.laws import Sampled
from bellmanjax._prediction.simulation import check_key
from bellmanjax._step.method import DEFAULT
from bellmanjax._step.outcome import ConvergenceWarning, Diagnostics, Status
from bellmanjax._step.problem import set_up, trace_for
from bellmanjax._tracing.compiled import compiled

_DRAWS = 1000
# How many elements of states all runs together draw: by default at most, and on request at most.
_USUAL_WORK, _MOST_WORK = 1e9, 1e11
# One run for paths keeps at most this many numbers, unless the user has chosen the particles.
_MOST_KEPT = 2**26
_PATHS = Keep("none", backward=True)


class _Job(NamedTuple):
    """All that a run reads, besides its seed."""

    model: TracedModel
    series: Series
    rows: Rows
    guides: tuple[Guide, ...]


def seed_of(key: PRNGKeyArray | None) -> Seed:
    """Without a key, it is the same at every call."""
    if key is None:
        return np.zeros(2, np.uint32)  # type: ignore[return-value]
    check_key(key)
    return _bits(key)


_bits = compiled(lambda key: jax.random.bits(key, (2,), jnp.uint32))


@compiled
def _scouted(
    model: TracedModel, series: Series, *, filter: GaussianFilter, looks_ahead: bool
) -> tuple[tuple[Scouted, Diagnostics], Bool[Array, ""]]:
    """Also the filter's terms, which are exact for a linear Gaussian model."""
    problem = set_up(model, series)
    check_path_fits(problem, 16)
    found, run, serves = scout(filter, problem, looks_ahead)
    return (found, run.steps), run.certified if filter.is_kalman else serves


@compiled
def _guides(
    model: TracedModel, series: Series, scouted: Scouted, *, looks_ahead: bool
) -> tuple[Guide, ...]:
    problem, rows = set_up(model, series), scouted.rows.steps
    references = reference_paths(problem, rows, scouted.laws, looks_ahead)
    return tuple(guide_over(problem, rows, reference, looks_ahead) for reference in references)


def _one_run(
    job: _Job, seed: Seed, caution: Array, *, filter: ParticleFilter, keep: Keep
) -> Outcome:
    """Only the terms of the likelihood have derivatives. They take a slower filter."""

    def run_by(filter: ParticleFilter, job: _Job, seed: Seed, caution: Array) -> Outcome:
        problem, guide = set_up(job.model, job.series), by_caution(job.guides, caution)
        found = run_once(filter, problem, keep, job.rows, guide, seed, caution)
        return jax.lax.stop_gradient(found)._replace(terms=found.terms)

    run = jax.custom_jvp(functools.partial(run_by, filter))
    slower = functools.partial(run_by, dataclasses.replace(filter, is_differentiated=True))
    run.defjvp(functools.partial(jax.jvp, slower))
    return run(job, seed, caution)


def _runs(job: _Job, seeds: Any, cautions: Any, progress: bool | None, **options: Any) -> Outcome:
    label = f"{options['filter'].count:,} particles"
    progress = False if is_staged(job) else progress
    with counting(progress, len(seeds), label, " runs") as count_done:
        return on_devices(_one_run, job, seeds, cautions, job.model.dtype, count_done, **options)


def _check_size(model: TracedModel, length: int, count: int, draws: int, keeps_all: bool) -> None:
    """Refuse at once what could not be stored, or would take hours."""
    numbers = (
        count * (model.size + 3) * (20 + 2 * keeps_all * length) + 3 * draws * length * model.size
    )
    what = f"{count:,} particles and {draws:,} draws of {length:,} steps"
    check_room(numbers, model.dtype, what, "Ask for fewer, or take a shorter series.")
    if (work := RUNS * count * length * model.size) > _MOST_WORK:
        raise ValueError(
            f"{RUNS} runs of {count:,} particles over {length:,} steps would draw {work:.0e} "
            f"numbers, and the limit is {_MOST_WORK:.0e}. Ask for fewer particles."
        )


class _Sampling(NamedTuple):
    particles: int
    caution: Any
    runs: Outcome


def _sampled(
    job: _Job, seed: Seed, count: int | None, progress: bool | None, keep: Keep, draws: int
) -> _Sampling:
    """Race the cautions if the guide looks ahead, and then take as many particles as are needed."""
    seeds: Any = seeds_from(seed, 16 * RUNS)
    caution: Any = CAUTIONS[1]
    model = job.model
    is_free = count is None and not is_staged(job, seed)
    count = count or (FEWEST if is_free else STAGED)

    def runs_of(count: int, seeds: Any, cautions: Any) -> Outcome:
        return _runs(
            job, seeds, cautions, progress, filter=filter_for(model)(count, draws), keep=keep
        )

    if keep is LIKELIHOOD and needs_race(model):
        cautions = np.repeat(CAUTIONS, RUNS)
        totals = runs_of(min(count, STAGED), seeds[-len(cautions) :], cautions).terms.sum(axis=1)
        caution = best_caution(totals)
    elif keep is LIKELIHOOD:
        caution = CAUTIONS[0]
    most = most_particles(len(job.series.y), model.size, _USUAL_WORK)
    # Each attempt has seeds of its own, so that its luck is not that of the last.
    for first in range(0, 8 * RUNS, RUNS):
        runs = runs_of(count, seeds[first : first + RUNS], caution)
        needed = enough_particles(count, *error_of(runs), most) if is_free else count
        if needed == count or np.any(runs.status == Status.NOT_CONVERGED):
            break
        count = needed
    return _Sampling(count, caution, runs)


def _as_law(model: TracedModel, draws: Array, unknown: Any, mean: Array | None = None) -> Sampled:
    """From draws with the axes (..., n, m). An element that stays diffuse has no law."""

    def shaped(xp: Any, draws: Array, mean: Array | None, unknown: Any) -> tuple[Array, Array]:
        draws = draws.reshape(-1, *draws.shape[-2:])[..., : model.size]
        both = draws.mean(axis=0) if mean is None else mean[..., : model.size], draws
        blanked = (x if unknown is None else xp.where(unknown, np.nan, x) for x in both)
        return tuple(x.reshape(*x.shape[:-1], *model.shape) for x in blanked)  # type: ignore[return-value]

    mean, draws = on_host(shaped, draws, mean, unknown)
    return Sampled(mean, draws, -2 - len(model.shape))


@compiled
def _gaussian_paths(
    model: TracedModel,
    series: Series,
    seed: Seed,
    means: Array,
    *,
    filter: GaussianFilter,
    draws: int,
) -> Float[Array, "draws n m"]:
    run = run_forwards(filter, set_up(model, series), SMOOTHING)
    return (
        means[None] + draw_deviations(run.path.backward, run.state._moments, key_of(seed), draws)[0]
    )


@compiled
def _gaussian_draws(seed: Seed, laws: Any) -> Float[Array, "draws n m"]:
    keys = jax.random.split(key_of(seed), (_DRAWS, len(laws[0])))
    laws = jax.vmap(from_cov)(*laws)[0]
    return jax.vmap(jax.vmap(draw), (0, None))(keys, laws)


class _Recipe(eqx.Module):
    """What it takes to draw paths. A linear Gaussian model has `means` in place of a guide."""

    job: _Job
    seed: Seed
    caution: Any
    unknown: Any
    means: Any
    count: int = eqx.field(static=True)

    def paths(self, draws: int) -> Sampled:
        return _as_law(self.job.model, self.draw(draws), self.unknown)

    def draw(self, draws: int) -> Float[Array, "draws n m"]:
        """With regimes, each state has that of its path as a last element."""
        (model, series, *_), each = self.job, -(-draws // RUNS)
        _check_size(model, len(series.y), self.count, draws, True)
        if self.means is not None:
            filter = plan(model, DEFAULT, "fit")[-1]
            return _gaussian_paths(model, series, self.seed, self.means, filter=filter, draws=draws)
        options: Any = {"filter": filter_for(model)(self.count, each), "keep": _PATHS}
        job = jax.lax.stop_gradient(self.job) if is_traced(self.job) else self.job
        found: Any = _runs(job, seeds_from(self.seed, RUNS), self.caution, None, **options).draws
        # The runs take turns, so that any first few paths are a fair sample.
        return on_host(lambda _, x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:draws], found)


@with_precise_methods
class ParticleResult(Labelled):
    """What the results of `particle_filter` and `particle_smoother` share.

    Attributes:
        log_likelihood: The estimate of the exact log likelihood.
        std_error: Its Monte Carlo standard error, from the spread of eight independent runs.
        converged: Whether every step is OK and that error can be trusted.
        status: Each step's `Status`.
        particles: How many particles each run had. It is 0 for a linear Gaussian model, whose
            answer is exact.
    """

    log_likelihood: Float[Array, ""]
    std_error: Float[Array, ""]
    converged: Bool[Array, ""]
    status: Int[Array, " n"]
    particles: int = eqx.field(static=True)


@with_precise_methods
class ParticleFilterResult(ParticleResult):
    """The result of `particle_filter`.

    Attributes:
        filtered: The state at each step, given the observations up to it. Its `draws` are of each
            step by itself, and are no paths.
        log_likelihood_terms: Each step's share of the log likelihood.
        effective_size: How many particles of equal weight each step's are worth, over all runs.
        regimes: For a `Switching` model, their `filtered` chances.
    """

    filtered: Sampled
    log_likelihood_terms: Float[Array, " n"]
    effective_size: Float[Array, " n"]
    regimes: RegimeChances | None = None

    def to_frame(self) -> Any:
        """A DataFrame of the means, standard deviations, likelihood terms and effective sizes."""
        steps = {"log_likelihood": self.log_likelihood_terms, "effective_size": self.effective_size}
        laws = {"filtered": self.filtered.mean, "filtered_std": self.filtered.std}
        return to_frame(laws | steps, self._labels)


@with_precise_methods
class ParticleSmoothResult(ParticleResult):
    """The result of `particle_smoother`."""

    _recipe: _Recipe = eqx.field(repr=False)
    _smoothed: ClassVar[Sampled | None] = None

    @property
    def smoothed(self) -> Sampled:
        """The state at each step, given all observations. Its `draws` are 1,000 whole paths.

        They are drawn when first asked for, since only that needs every step's particles in memory.
        """
        if jnp.ndim(self.log_likelihood):
            return jax.vmap(lambda one: one.smoothed)(self)
        law = self._smoothed or attach(self._recipe.paths(_DRAWS), self._labels)
        if not is_traced(law):
            object.__setattr__(self, "_smoothed", law)
        return law

    @property
    def regimes(self) -> RegimeChances | None:
        """For a `Switching` model, their `smoothed` chances among the same paths."""
        if (model := self._recipe.job.model).regimes is None:
            return None
        if jnp.ndim(self.log_likelihood):
            return jax.vmap(lambda one: one.regimes)(self)
        return attach(
            RegimeChances(smoothed=regime_chances(model, self._recipe.draw(_DRAWS))), self._labels
        )

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame of the smoothed mean, its standard deviation and its interval."""
        return self.smoothed.to_frame(level)


def _verdict(xp: Any, runs: Outcome, scouted: Scouted) -> tuple[Array, Array, Array, Array]:
    """The log likelihood, its error, whether it converged, and the statuses."""
    # A step is undefined only if no run has a particle left there.
    undefined = (runs.status >= np.int8(Status.UNDEFINED)).all(axis=0)
    status = xp.where(undefined, np.int8(Status.UNDEFINED), runs.status.max(axis=0).clip(max=1))
    status, (error, is_trusted) = xp.maximum(status, scouted.invalid), error_of(runs)
    total = log_mean(runs.terms.sum(axis=1)) - scouted.omitted.sum()
    is_wrong = (scouted.invalid > 0).any() | (runs.status == np.int8(Status.NOT_CONVERGED)).any()
    return xp.where(is_wrong, np.nan, total), error, is_trusted & ~is_wrong, status


def _report(result: ParticleResult, runs: Outcome, labels: Labels | None) -> None:
    if is_traced(result.converged) or result.converged:
        return
    if len(steps := np.flatnonzero(np.any(runs.status == Status.NOT_CONVERGED, axis=0))):
        raise ValueError(
            f"y is observed without noise {when_at(steps[0], labels)}, but that step's shocks do "
            "not move it, so no particle can match it. Give it some noise, or a shock of its own."
        )
    if len(steps := np.flatnonzero(np.asarray(result.status) == Status.UNDEFINED)):
        raise ValueError(
            f"No particle has any weight left {when_at(steps[0], labels)}. Check that this y is "
            "possible under the model, and that the densities are finite for the states near it."
        )
    warn(
        f"The particles did not converge: with {result.particles:,} in each run, the runs disagree "
        f"or rest on a few particles, so the error of {float(result.std_error):.2g} cannot be "
        "trusted, and the likelihood is likely to be too low. Ask for more with particles=, and "
        "give a vector's wide start as bj.Diffuse(variance=jnp.inf).",
        ConvergenceWarning,
    )


def _prepared(
    model: Model, y: Any, inputs: Any, particles: int | None, looks_ahead: bool
) -> tuple[_Job, Scouted, Any, Labels | None]:
    """The job, the Gaussian filter's findings, and its diagnostics if those are exact."""
    check_model(model)
    check_smoothable(model)
    series, labels = read_series(y, inputs, model)
    traced = trace_for(model, series)
    _check_size(traced, len(series.y), particles or FEWEST, _DRAWS, looks_ahead)
    filters = plan(traced, DEFAULT, "fit")
    run_by = functools.partial(_scouted, traced, series, looks_ahead=looks_ahead)
    scouted, steps = first_certified(filters, lambda filter: run_by(filter=filter))[0]
    is_exact = filters[-1].is_kalman
    if not is_traced(codes := steps.status if is_exact else scouted.invalid):
        raise_if_invalid(np.asarray(codes), traced, series, labels)
    guides = () if is_exact else _guides(traced, series, scouted, looks_ahead=looks_ahead)
    return _Job(traced, series, scouted.rows, guides), scouted, steps if is_exact else None, labels


def _exactly(steps: Any) -> tuple[Any, ...]:
    def fields(xp: Any, terms: Array, status: Array) -> tuple[Array, ...]:
        return terms.sum(), xp.zeros((), terms.dtype), (status == 0).all(), status

    return *on_host(fields, steps.term, steps.status), 0


def smooth_by_particles(
    model: Model, y: Any, seed: Seed, inputs: Any, particles: int | None, progress: bool | None
) -> ParticleSmoothResult:
    job, scouted, steps, labels = _prepared(model, y, inputs, particles, looks_ahead=True)
    seed, for_paths = seeds_from(seed, 2)
    if steps is not None:
        recipe = _Recipe(job, for_paths, None, scouted.unknown, scouted.laws[0], 1)
        return attach(ParticleSmoothResult(*_exactly(steps), recipe), labels)  # type: ignore[call-arg]
    count, caution, runs = _sampled(job, seed, particles, progress, LIKELIHOOD, 0)
    # Paths need more particles than a likelihood does, if they are not to share their past.
    room = _MOST_KEPT // (len(job.series.y) * (job.model.size + 2))
    kept = particles or max(FEWEST, min(4 * count, most_particles(RUNS, 1, RUNS**2 * room)))
    recipe = _Recipe(job, for_paths, caution, scouted.unknown, None, kept)
    result = ParticleSmoothResult(*on_host(_verdict, runs, scouted), count, recipe)  # type: ignore[call-arg]
    _report(result, runs, labels)
    return attach(result, labels)


def _count_of(particles: Any) -> int | None:
    return None if particles is None else whole_number(particles, "particles", 8)


@follows_y
def particle_smoother(
    model: Model,
    y: Any,
    key: PRNGKeyArray,
    *,
    inputs: Any = None,
    particles: int | None = None,
    progress: bool | None = None,
) -> ParticleSmoothResult:
    """The exact log likelihood with its error, and whole paths of the state given all the data.

    The particles are guided by a Gaussian approximation of the whole path, so few are needed. It
    warns if the error cannot be trusted. Of the results, only the likelihood has a gradient.

    Args:
        model: The model.
        y: The observations.
        key: A JAX random key.
        inputs: As in `filter`.
        particles: How many each of the eight runs has. By default as many as an error of 0.2
            needs, from 256 up to 65,536, and fewer for long series and large states. Under `jit`
            and `vmap` the default is 1,024.
        progress: Whether to show a progress bar. By default a long job does, in a terminal or a
            notebook.
    """
    check_key(key)
    return smooth_by_particles(model, y, seed_of(key), inputs, _count_of(particles), progress)


@follows_y
def particle_filter(
    model: Model,
    y: Any,
    key: PRNGKeyArray,
    *,
    inputs: Any = None,
    particles: int | None = None,
    progress: bool | None = None,
) -> ParticleFilterResult:
    """The exact law of each state given the observations up to it, and each step's term.

    Each step is guided by its own observation alone. So for the same error in the likelihood it
    needs more particles than `particle_smoother`, whose arguments it takes.
    """
    check_key(key)
    particles = _count_of(particles)
    job, scouted, steps, labels = _prepared(model, y, inputs, particles, looks_ahead=False)
    seed = seed_of(key)
    if steps is not None:
        law = _as_law(
            job.model, _gaussian_draws(seed, scouted.laws), scouted.unknown, scouted.laws[0]
        )
        sizes = on_host(lambda xp, terms: xp.full_like(terms, np.inf), steps.term)
        return attach(ParticleFilterResult(*_exactly(steps), law, steps.term, sizes), labels)  # type: ignore[call-arg]
    count, _, runs = _sampled(job, seed, particles, progress, LAWS, _DRAWS // RUNS)

    def summed_up(xp: Any, runs: Outcome, scouted: Scouted) -> tuple[Array, ...]:
        own = xp.where(scouted.counted[None], runs.terms - scouted.omitted[None], 0)
        terms = xp.diff(log_mean(xp.cumsum(own, axis=1)), prepend=xp.zeros(1, own.dtype))
        total, *rest = _verdict(
            xp, runs._replace(terms=own), scouted._replace(omitted=0 * terms[:0])
        )
        return total, *rest, terms, xp.nansum(runs.sizes, axis=0), nanmean(runs.means, 0)

    *verdict, terms, sizes, means = on_host(summed_up, runs._replace(draws=None), scouted)
    law = _as_law(job.model, runs.draws, scouted.unknown, means)  # type: ignore[arg-type]
    regimes = job.model.regimes and RegimeChances(filtered=regime_chances(job.model, runs.draws))  # type: ignore[arg-type]
    result = ParticleFilterResult(*verdict, count, law, terms, sizes, regimes)  # type: ignore[call-arg]
    _report(result, runs, labels)
    return attach(result, labels)
