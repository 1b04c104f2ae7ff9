"""Wald tests of linear hypotheses.

statsmodels' own multiply by the whole covariance matrix, so one parameter on a
boundary would turn every test to NaN, and they lose a constraint whose units are
much smaller than another's.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ValueWarning

from smskew.numerics.arrays import Array


def sandwiched(left: Array, covariance: Array, right: Array) -> Array:
    """``left·covariance·right'``, NaN only where a NaN is really used."""
    unknown = np.isnan(covariance)
    product = left @ np.where(unknown, 0.0, covariance) @ right.T
    return np.where((left != 0) @ unknown @ (right != 0).T, np.nan, product)


def term_constraints(
    terms: Sequence[tuple[str, Sequence[int]]],
    width: int,
    skip_single: bool,
    combine: Sequence[str],
) -> list[tuple[str, Array]]:
    """For each term, and each set of combined ones, the rows that pick its columns."""
    chosen = [(name, list(at)) for name, at in terms if len(at) > skip_single]
    for part in combine:
        columns = [j for name, at in terms if part in name for j in at]
        if not columns:
            raise ValueError(f"No fixed term's name contains {part!r}.")
        chosen.append((part, columns))
    return [(name, np.eye(width)[columns]) for name, columns in chosen]


@dataclass(frozen=True)
class Hypothesis:
    """``matrix·params = constants``."""

    matrix: Array
    constants: Array
    names: list[str]

    @classmethod
    def parse(cls, given: Any, names: list[str], n_fixed: int) -> Hypothesis:
        """From text, or a matrix over all the parameters or the fixed effects."""
        if isinstance(given, tuple) and all(isinstance(part, str) for part in given):
            given = list(given)
        textual = isinstance(given, str | dict) or (
            isinstance(given, list) and all(isinstance(part, str) for part in given)
        )
        if textual:
            try:
                parsed = patsy.DesignInfo(names).linear_constraint(given)
            except patsy.PatsyError as error:
                raise ValueError(f"{error}\nThe parameters are {names}.") from None
            return cls(parsed.coefs, parsed.constants[:, 0], names)
        matrix, constants = given if isinstance(given, tuple) else (given, 0.0)
        matrix = np.atleast_2d(np.array(matrix, dtype=float))
        if matrix.shape[1] not in (n_fixed, len(names)):
            raise ValueError(
                f"r_matrix needs a column for each of the {len(names)} parameters or "
                f"of the {n_fixed} fixed effects; it has {matrix.shape[1]}."
            )
        matrix = np.pad(matrix, [(0, 0), (0, len(names) - matrix.shape[1])])
        return cls(matrix, np.ravel(constants) + np.zeros(len(matrix)), names)

    def t_test(
        self, params: Array, covariance: Array, df_resid: int, use_t: bool
    ) -> ContrastResults:
        """Each constraint on its own."""
        effect = self.matrix @ params
        sd = np.sqrt(np.diag(sandwiched(self.matrix, covariance, self.matrix)))
        statistic = (effect - self.constants) / sd
        if use_t:
            return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df_resid)
        return ContrastResults(
            effect=effect,
            statistic=statistic,
            sd=sd,
            df_denom=df_resid,
            distribution="norm",
        )

    def chi_square(self, params: Array, covariance: Array) -> tuple[float, int]:
        """The joint statistic and its degrees of freedom."""
        spread = sandwiched(self.matrix, covariance, self.matrix)
        if np.isnan(spread).any():
            lacking = np.flatnonzero(
                self.matrix.any(axis=0) & np.isnan(np.diag(covariance))
            )
            raise ValueError(
                f"No Wald test can involve {[self.names[j] for j in lacking]}: a "
                "parameter that is on a boundary, not identified or not estimated has "
                "no standard error."
            )
        sd = np.sqrt(np.diag(spread))
        sd[sd == 0] = 1
        values, vectors = np.linalg.eigh(spread / np.outer(sd, sd))
        kept = values > 1e-14 * len(values)
        if not kept.all():
            message = (
                f"The {len(values)} constraints have rank {kept.sum()}, which sets the "
                "degrees of freedom."
            )
            warnings.warn(message, ValueWarning, stacklevel=3)
        distance = (self.matrix @ params - self.constants) / sd @ vectors[:, kept]
        return float(distance**2 @ (1 / values[kept])), int(kept.sum())
