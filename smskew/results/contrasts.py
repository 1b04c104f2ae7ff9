"""Wald tests of linear hypotheses.

statsmodels' own multiply by the whole covariance matrix, so one parameter on a
boundary would turn every test to NaN, and they lose a constraint whose units are
much smaller than another's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import patsy
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ValueWarning

from smskew.numerics.arrays import Array
from smskew.numerics.messages import warn
from smskew.numerics.wald import FTest, Wald


def term_constraints(
    terms: Sequence[tuple[str, Sequence[int]]],
    width: int,
    skip_single: bool,
    combine: Sequence[str],
) -> list[tuple[str, Array]]:
    """Return the name and the constraint matrix of a joint test of each fixed term.

    ``terms`` pairs each name with its columns, of ``width`` in all. ``skip_single``
    leaves out the terms with one column. Each text in ``combine`` adds one test of all
    the terms whose names contain it.
    """
    chosen = [(name, list(at)) for name, at in terms if len(at) > skip_single]
    for part in combine:
        columns = [j for name, at in terms if part in name for j in at]
        if not columns:
            raise ValueError(f"No fixed term's name contains {part!r}.")
        chosen.append((part, columns))
    return [(name, np.eye(width)[columns]) for name, columns in chosen]


@dataclass(frozen=True)
class Hypothesis:
    """The linear hypothesis ``matrix·params = constants``."""

    matrix: Array
    constants: Array
    names: list[str]

    @classmethod
    def parse(cls, r_matrix: Any, names: list[str], n_fixed: int) -> Hypothesis:
        """Read a hypothesis from text, a matrix, or a matrix and its right-hand side.

        A matrix has a column for each parameter in ``names``, or for each of the first
        ``n_fixed``, which are the fixed effects.
        """
        if isinstance(r_matrix, tuple) and all(
            isinstance(part, str) for part in r_matrix
        ):
            r_matrix = list(r_matrix)
        textual = isinstance(r_matrix, str | dict) or (
            isinstance(r_matrix, list)
            and all(isinstance(part, str) for part in r_matrix)
        )
        if textual:
            try:
                parsed = patsy.DesignInfo(names).linear_constraint(r_matrix)
            except patsy.PatsyError as error:
                raise ValueError(f"{error}\nThe parameters are {names}.") from None
            return cls(parsed.coefs, parsed.constants[:, 0], names)
        matrix, constants = r_matrix if isinstance(r_matrix, tuple) else (r_matrix, 0.0)
        matrix = np.atleast_2d(np.array(matrix, dtype=float))
        if matrix.shape[1] not in (n_fixed, len(names)):
            raise ValueError(
                f"r_matrix needs a column for each of the {len(names)} parameters or "
                f"of the {n_fixed} fixed effects; it has {matrix.shape[1]}."
            )
        matrix = np.pad(matrix, [(0, 0), (0, len(names) - matrix.shape[1])])
        return cls(matrix, np.ravel(constants) + np.zeros(len(matrix)), names)

    def t_test(self, wald: Wald, df_resid: int, use_t: bool | None) -> ContrastResults:
        """Test each linear constraint on the parameters separately, by a t or a z test.

        ``wald`` holds the estimates, their covariance and any small-sample degrees of
        freedom. If ``use_t`` is None, the test is a t test only if it has those. If
        True, ``df_resid`` stands in where it has none.
        """
        effect, sd, df = wald.each(self.matrix)
        statistic = (effect - self.constants) / sd
        if use_t or (use_t is None and wald.reference is not None):
            each_df = float(df[0]) if len(df) == 1 else df
            df_denom = df_resid if wald.reference is None else each_df
            return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df_denom)
        return ContrastResults(
            effect=effect,
            statistic=statistic,
            sd=sd,
            df_denom=df_resid,
            distribution="norm",
        )

    def joint(self, wald: Wald) -> FTest:
        """Test all the constraints at once, by Wald's F test.

        It refuses a parameter without a standard error, and warns of redundant
        constraints.
        """
        lacking = self.matrix.any(axis=0) & np.isnan(np.diag(wald.covariance))
        if lacking.any():
            raise ValueError(
                f"No Wald test can involve {list(compress(self.names, lacking))}: a "
                "parameter that is on a boundary, not identified or not estimated has "
                "no standard error."
            )
        test = wald.joint(self.matrix, self.constants)
        if test.num_df < len(self.matrix):
            message = (
                f"The {len(self.matrix)} constraints have rank {test.num_df}, which "
                "sets the degrees of freedom."
            )
            warn(message, ValueWarning)
        return test
