"""The filter's run from which every method for the whole path starts, and their Gaussian pass."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bellmanjax._filtering.forwards import SMOOTHING, Keep, Run, check_path_fits, run_forwards
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._filtering.rows import Rows
from bellmanjax._filtering.smoother import Smoothed, run_backwards
from bellmanjax._step.problem import Problem
from bellmanjax._step.status import Status
from bellmanjax._step.update import Site

_FROZEN = SMOOTHING._replace(derivatives="likelihood")


class InitialPath(NamedTuple):
    rows: Rows
    run: Run

    @staticmethod
    def of(
        filter: GaussianFilter, problem: Problem, keep: Keep = _FROZEN, rows: Rows | None = None
    ) -> "InitialPath":
        check_path_fits(problem, 8)
        rows = rows or filter.rows(problem, keep)
        return InitialPath(rows, run_forwards(filter, problem, keep, rows))

    @property
    def invalid(self) -> Int[Array, " n"]:
        status = self.run.steps.status
        return jnp.where(status >= jnp.int8(Status.UNDEFINED), status, 0)

    @property
    def left_out(self) -> Float[Array, ""]:
        """What the whole path's likelihood holds beyond the filter's. NaN if a step is invalid."""
        return jnp.where(jnp.any(self.invalid > 0), jnp.nan, jnp.sum(self.run.steps.omitted))


class GaussianPass(NamedTuple):
    """The law of the path with a site in place of each density, and the log of its integral."""

    run: Run
    smoothed: Smoothed
    log_mass: Float[Array, ""]

    @staticmethod
    def of(filter: GaussianFilter, problem: Problem, rows: Rows, sites: Site) -> "GaussianPass":
        rows = rows._replace(steps=rows.steps._replace(site=sites))
        run = run_forwards(filter.over_sites(), problem, SMOOTHING, rows)
        return GaussianPass(
            run,
            run_backwards(run, whole_path=True),
            run.log_likelihood + jnp.sum(run.steps.omitted),
        )
