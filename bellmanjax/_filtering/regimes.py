"""The filter and smoother for regimes, which carry one Gaussian for each.

This is the filter of interacting multiple models (Blom and Bar-Shalom, 1988). With the filtered
chances μ and the chain's matrix P, a step is:

    1. Predict   cₖ = Σⱼ μⱼ Pⱼₖ. Given regime k now, the last one was j with the chance μⱼ Pⱼₖ / cₖ.
    2. Mix       the last states' laws by those `sources`, into one Gaussian for each k.
    3. Step      each regime as its own model would, which gives a likelihood Lₖ.
    4. Update    μₖ ∝ cₖ Lₖ. The step's term is log Σₖ cₖ Lₖ.

With no other state there is nothing to mix, and it is Hamilton's (1989) exact filter. The chances
travel as logs, since a regime that cannot be entered again may yet come back from any odds.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.memory import check_room
from bellmanjax._backend.rules import gate
from bellmanjax._filtering.forwards import Keep, Run, has_no_doubt
from bellmanjax._filtering.gaussian import GaussianFilter, is_narrow
from bellmanjax._filtering.loop import Loop, scan
from bellmanjax._filtering.rows import Rows
from bellmanjax._model.callback import all_hold, is_callback, replaced
from bellmanjax._model.switching import all_regimes, log_of
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion
from bellmanjax._numerics.flat import Unknown
from bellmanjax._numerics.moments import Marginal, Moments, decompose, from_cov
from bellmanjax._numerics.quadrature import mixture_moments, normalised
from bellmanjax._step import linear
from bellmanjax._step.law import RootForm
from bellmanjax._step.method import Method
from bellmanjax._step.outcome import Diagnostics, Kernel, Laws, Status
from bellmanjax._step.problem import Problem, Row
from bellmanjax._step.shortcut import in_common_form
from bellmanjax._step.state import RegimeState
from bellmanjax._step.update import Site
from bellmanjax._tracing.compiled import compiled

# With more regimes, as on a fine grid, K² exponentials would take most of a step.
_MOST_WITH_OWN_SCALES = 64


class _Backward(NamedTuple):
    """What the smoother needs of a step. It holds the chain's matrix only if that varies."""

    before: RegimeState
    P: Float[Array, "K K"] | None
    mixed: Marginal
    kernels: Kernel
    is_diffuse: Bool[Array, ""]


class RegimePath(NamedTuple):
    """What is kept of each step: the pooled laws, and under `each` the two for every regime."""

    predicted: Marginal | None
    filtered: Marginal | None
    each: tuple[RegimeState, RegimeState] | None
    backward: _Backward | None
    watch: Any
    fixed_P: Float[Array, "K K"] | None = None


class RegimesSmoothed(NamedTuple):
    """`Smoothed`, with the regimes' chances."""

    mean: Float[Array, "n m"]
    cov: Float[Array, "n m *m"]
    unknown: Unknown | None
    certified: Bool[Array, ""]
    chances: Float[Array, "n K"]


def _predicted(
    log_chances: Float[Array, " K"], P: Float[Array, "K K"]
) -> tuple[Float[Array, " K"], Float[Array, "K K"]]:
    """Step 1: log c, and the `sources` with a row for each regime k."""
    tiny, scales, weights = jnp.finfo(P.dtype).tiny, jnp.zeros_like(P[0]), jnp.exp(log_chances)
    joint, totals = P * weights[:, None], la.vecmat(weights, P)
    if len(P) <= _MOST_WITH_OWN_SCALES:
        # Each sum is taken in units of its largest term. The cap meets only the zeros of P.
        largest = lax.stop_gradient(jnp.max(log_chances[:, None] + jnp.log(P), axis=0))
        scales = jnp.where(largest > -jnp.inf, largest, 0)
        joint = P * jnp.exp(jnp.minimum(log_chances[:, None] - scales[None], -0.9 * math.log(tiny)))
        totals = jnp.sum(joint, axis=0)
    # Below this the derivatives of a quotient would overflow.
    is_possible = totals > tiny**0.45
    totals = jnp.where(is_possible, totals, 1)
    sources = jnp.where(is_possible[None], joint / totals[None], weights[:, None])
    return jnp.where(is_possible, scales + jnp.log(totals), -jnp.inf), sources.T


def _weighed(log_chances: Array, each: Diagnostics) -> tuple[Array, Diagnostics]:
    """Step 4. A regime under which y is impossible gets no weight, and is no fault."""
    is_refused = each.status == jnp.int8(Status.INVALID_OBSERVATION)
    is_open = (log_chances > -jnp.inf) & ~is_refused & (each.term != -jnp.inf)
    logs = jnp.where(is_open, log_chances + each.term, -jnp.inf)
    shares, term = normalised(logs)
    logs = jnp.where(is_open, logs - term, -jnp.inf)
    is_fault = ~is_refused & (each.status >= jnp.int8(Status.PARTLY_MISSING))
    matters = is_fault | ~jnp.any(is_open) | (is_open & ~(shares < 1e-6))
    status, counted = jnp.max(jnp.where(matters, each.status, 0)), jnp.any(each.counted)
    # Without an observation the term is zero, and not the rounding in a sum of chances.
    term = jnp.where(jnp.all(each.term == 0) & ~counted, 0, term)
    return logs, Diagnostics(term, status, jnp.max(each.iterations), jnp.zeros_like(term), counted)


@dataclasses.dataclass(frozen=True)
class RegimeFilter:
    """A `Filter`, made of one of the `filters` for each group of regimes."""

    filters: tuple[GaussianFilter, ...]
    is_stateless: bool
    may_be_dropped: bool = False
    is_kalman: ClassVar[bool] = False
    law: ClassVar[Any] = RootForm

    @property
    def method(self) -> Method:
        return self.filters[0].method

    @property
    def is_exact(self) -> bool:
        return self.is_stateless

    @property
    def integrates_transition(self) -> bool:
        return any(filter.integrates_transition for filter in self.filters)

    def rows(self, problem: Problem, keep: Keep) -> Rows:
        """The first regime's. Each group's diffuse steps take the place of a site."""
        _check_path_fits(problem, keep)
        rows, own = self.filters[0].rows(problem, keep), (None,) * len(self.filters)
        if rows.diffuse is not None:
            own = problem.by_group(lambda j, one: self.filters[j].rows(one, keep).steps.diffuse)
        return rows._replace(steps=rows.steps._replace(site=time_first(own)))

    def init(self, problem: Problem) -> RegimeState:
        assert problem.start._regimes is not None
        return problem.start._regimes

    def step(
        self, problem: Problem, keep: Keep, carry: RegimeState, row: Row
    ) -> tuple[RegimeState, Diagnostics, RegimePath]:
        chain = problem.chain(row)
        prior, sources = _predicted(carry.log_chances, chain.chances)
        mixed = (
            carry[1:]
            if self.is_stateless
            else jax.vmap(mixture_moments, (None, None, 0))(*carry[1:], sources)
        )

        def own_step(j: int, alone: Problem, law: Marginal, diffuse: Any) -> tuple[Any, ...]:
            own, whole = row._replace(site=None, diffuse=diffuse), Keep(backward=keep.backward)
            _, found, path = self.filters[j].step(alone, whole, RootForm(*from_cov(*law)[0]), own)
            kernel = (
                path.backward
                and in_common_form(Laws(from_cov(*law)[0], None, path.backward)).backward
            )
            flags = diffuse and diffuse.filtered.state
            return path.predicted, path.filtered, found, kernel, path.watch, flags

        found = all_regimes(problem.by_group(own_step, problem.split(mixed), row.site))
        predicted, filtered, each, kernels, watch, flags = found
        posterior, found = _weighed(prior, each)
        is_valid = all_hold(chain._checks()) & (flags is None or jnp.all(flags == flags[:1]))
        found = found.flagged(
            (~jnp.isfinite(found.term), Status.UNDEFINED), (~is_valid, Status.INVALID_MODEL)
        )
        # A regime without weight may have no law, but its row must stay finite.
        filtered = jax.vmap(la.select)(
            posterior > -jnp.inf, filtered, filtered if self.is_stateless else mixed
        )
        before, after = RegimeState(prior, *predicted), RegimeState(posterior, *filtered)
        is_diffuse = (
            jnp.array(False) if row.diffuse is None else jnp.any(row.diffuse.predicted.state)
        )
        varying = chain.chances if _fixed_matrix(problem) is None else None
        backward = _Backward(carry, varying, mixed, kernels, is_diffuse) if keep.backward else None
        both = None if keep.laws == "none" else (before, after)
        path = RegimePath(_pooled(before, keep), _pooled(after, keep), both, backward, watch)
        return after, found, path if keep.derivatives == "all" else lax.stop_gradient(path)

    def certify(self, last: RegimeState, status: Int[Array, " n"]) -> Bool[Array, ""]:
        return has_no_doubt(status)

    def finish(self, problem: Problem, keep: Keep, last: RegimeState, run: Run) -> Run:
        state = replaced(run.state, _moments=from_cov(*last.pooled)[0], _regimes=last)
        narrow = is_narrow(problem, run.path.watch, state)
        path = run.path._replace(watch=None, fixed_P=_fixed_matrix(problem))
        return run._replace(path=path, state=state, narrow=narrow)

    def backward(self, run: Run) -> RegimesSmoothed:
        return _run_backwards(run, is_stateless=self.is_stateless)

    def loop(self, problem: Problem, keep: Keep) -> Loop:
        stores: Any = "checkpoints" if self.method.checkpoint and keep.laws == "none" else "path"
        return Loop(self, stores, self.may_be_dropped)


def _fixed_matrix(problem: Problem) -> Float[Array, "K K"] | None:
    assert problem.model.regimes is not None
    P = problem.model.regimes.chain.chances
    return None if is_callback(P) else jnp.asarray(P, problem.dtype)


def _check_path_fits(problem: Problem, keep: Keep) -> None:
    assert problem.model.regimes is not None
    count, length, size = len(problem.model.regimes.members), len(problem.series.y), problem.size
    each = (1 + size + size**2) * (7 if keep.backward else 2)
    each += count * (keep.backward and _fixed_matrix(problem) is None)
    check_room(
        length * count * each * (keep.laws != "none" or keep.backward),
        problem.dtype,
        f"the laws of {count:,} regimes over {length:,} steps",
        "Use bj.log_likelihood or bj.update, which keep no path, or filter in pieces.",
    )


def time_first(by_group: Any) -> Any:
    """From the axes (regime, time, ...) to those that a loop over time reads."""
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), by_group)


def _pooled(laws: RegimeState, keep: Keep) -> Marginal | None:
    if keep.laws == "none":
        return None
    mean, cov = laws.pooled
    return mean, la.diagonal(cov) if keep.laws == "variances" else la.symmetrize(cov)


def _given_sources(
    later: Marginal, mixed: Marginal, kernel: Kernel, before: Moments, is_diffuse: Array
) -> tuple[Array, ...]:
    """For one regime and each of its sources: the last state's smoothed law, and a log weight.

    The kernel smooths the `mixed` law. Smoothed over mixed is what the later data say of the last
    state. As a site, that applies to each source's own law too.
    """
    mean, cov = linear.smooth(kernel, *later)
    own, prior = (
        decompose(from_cov(mean, x)[0]).precision
        for x in (cov + la.epsilon(cov) ** 0.6 * mixed[1], mixed[1])
    )
    site = Site(mean, Expansion(0 * mean[0], la.matvec(prior, mean - mixed[0]), own - prior))

    def with_source(law: Moments) -> tuple[Any, Array]:
        (own_mean, own_cov, _), term, status, *_ = site.absorbed(law)
        # Later data that widen the mixed law may leave a wider source with none.
        is_sound = (status == 0) & jnp.all(la.diagonal(own_cov) <= 4 * la.diagonal(law.cov + cov))
        return (own_mean, own_cov, term), is_sound & jnp.isfinite(term)

    found, is_sound = jax.vmap(with_source)(before)
    alike = map(jnp.broadcast_to, (mean, cov, 0 * mean[0]), map(jnp.shape, found))
    return la.select(jnp.all(is_sound) & ~is_diffuse, found, tuple(alike))


@compiled
def _run_backwards(run: Run, *, is_stateless: bool) -> RegimesSmoothed:
    """Kim's (1994) smoother, in which later data also speak of a regime through the state."""

    def step_back(later: RegimeState, own: _Backward) -> tuple[RegimeState, Any]:
        P = run.path.fixed_P if own.P is None else own.P
        sources = _predicted(own.before.log_chances, P)[1]
        if is_stateless:
            chances = la.matvec(sources.T, later.chances)
            return own.before._replace(log_chances=log_of(chances)), (later.pooled, later.chances)
        before = jax.vmap(from_cov)(*own.before[1:])[0]
        each = jax.vmap(_given_sources, (0, 0, 0, None, None))
        means, covs, terms = each(later[1:], own.mixed, own.kernels, before, own.is_diffuse)
        logs = jnp.where(sources > 0, log_of(sources) + terms, -jnp.inf)
        joint = later.chances[:, None] * normalised(logs)[0]
        chances = jnp.sum(joint, axis=0)
        is_possible = chances > jnp.finfo(chances.dtype).tiny ** 0.45
        shares = jnp.where(
            is_possible[None],
            joint / jnp.where(is_possible, chances, 1)[None],
            later.chances[:, None],
        )
        laws = jax.vmap(mixture_moments, 1)(means, covs, shares)
        return RegimeState(log_of(chances), *laws), (later.pooled, later.chances)

    if not is_stateless:
        # A run without a certificate is discarded, so it must pass on no derivative.
        run = jax.tree.map(lambda leaf: gate(run.certified, jnp.asarray(leaf)), run)
    (mean, cov), chances = scan(step_back, run.state._regimes, run.path.backward, reverse=True)[1]
    cov = la.symmetrize(cov) if run.path.filtered[1].ndim == 3 else jax.vmap(la.diagonal)(cov)
    # What the last step leaves diffuse counts as diffuse throughout.
    unknown = run.diffuse and jax.tree.map(
        lambda x: jnp.broadcast_to(x[-1:], x.shape), run.diffuse.filtered
    )
    return RegimesSmoothed(mean, cov, unknown, run.certified, chances)
