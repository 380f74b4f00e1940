"""A fit in words and as a table."""

import html
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._filtering.failures import NARROW_START


class Advice(NamedTuple):
    """The remedies for a search that fell short, and for flagged steps."""

    short: str = ""
    flagged: str = ""


class Findings(NamedTuple):
    """What a user should know about the point where the search ended."""

    arrived: Bool[Array, ""]
    distance: Float[Array, ""]
    flagged_steps: Int[Array, ""]
    narrow_start: Bool[Array, ""]
    at_edge: Bool[Array, " k"]
    unidentified: Bool[Array, " k"]

    def problems(self, names: list[str], log_likelihood: Array, advice: Advice) -> list[str]:
        """What makes the fit doubtful."""
        if not np.isfinite(log_likelihood):
            return [
                f"The fit did not converge: the likelihood is not finite. {advice.short}".strip()
            ]
        found = []
        if self.flagged_steps:
            found.append(
                f"The fit did not converge: the filter flags {int(self.flagged_steps)} steps at "
                f"these parameters. {advice.flagged}".strip()
            )
        elif not self.arrived:
            found.append(f"The fit did not converge to a maximum. {advice.short}".strip())
        if np.asarray(self.unidentified).any():
            found.append(
                f"Not identified: {_listed(names, self.unidentified)}. The likelihood is flat "
                "along a combination of them, so their values and standard errors mean nothing. "
                "Fix one with bj.Fixed, or remove it."
            )
        return [*found, NARROW_START] if self.narrow_start else found

    def notes(
        self, names: list[str], log_likelihood: Array, advice: Advice, matrices: list[str]
    ) -> list[str]:
        """The problems, and a remark on any estimate at the boundary of its range.

        `matrices` names the parameters that are covariances or correlations.
        """
        notes = self.problems(names, log_likelihood, advice)
        if self.arrived and np.asarray(self.at_edge).any():
            listed = _listed(names, self.at_edge)
            notes.append(
                f"At the boundary of its range: {listed}. A standard error means nothing there; "
                "the others hold these estimates fixed."
                + " A covariance or correlation matrix is singular there."
                * any(f"{name}[" in listed for name in matrices)
            )
        return notes


def in_figures(value: Array, decimals: int) -> str:
    return f"{float(value):.{decimals}f}" if abs(float(value)) < 1e12 else f"{float(value):.6g}"


def _listed(names: list[str], flags: Array) -> str:
    return ", ".join(name for name, flag in zip(names, np.asarray(flags), strict=True) if flag)


class Summary:
    """A table that prints in a terminal and renders in a notebook."""

    def __init__(self, facts: dict[str, str], rows: list[list[str]], notes: list[str]) -> None:
        self._facts, self._rows, self._notes = facts, rows, notes

    def __repr__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self._rows, strict=True)]

        def line(row: list[str]) -> str:
            cells = [cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True)]
            return "  ".join([row[0].ljust(widths[0]), *cells]).rstrip()

        rule = "-" * (sum(widths) + 2 * (len(widths) - 1))
        table = [line(self._rows[0]), rule, *map(line, self._rows[1:]), rule]
        facts = [f"{name:<15} {value}" for name, value in self._facts.items()]
        return "\n".join([*table, *facts, *self._notes])

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(row(cells, "td") for cells in self._rows[1:])
        facts = " · ".join(f"{name} {value}" for name, value in self._facts.items())
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in [facts, *self._notes])
        return (
            f"<table><thead>{row(self._rows[0], 'th')}</thead><tbody>{body}</tbody></table>{notes}"
        )
