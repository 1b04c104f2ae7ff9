"""F tests of a formula's terms, with SAS's and lmerTest's hypotheses.

Type 3 compares means that weight the levels of the other factors equally, where any
covariate that the term does not hold is zero. Type 2 tests a term after all those that
do not contain it. Both are built from the factors' levels, and so do not depend on the
contrasts that coded them.
"""

import numpy as np
import pandas as pd
from scipy import linalg

from smskew.data.formula.encoder import Part, table_encoder
from smskew.data.formula.factorial import Factorial, Term, at_first_level, averaged
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.numerics.wald import FTest, Wald

_TYPES = {2: 2, 3: 3, "2": 2, "3": 3, "II": 2, "III": 3}


def anova(problem: Problem, wald: Wald, typ: int | str) -> pd.DataFrame:
    """Return a table of type 2 or type 3 F tests, for each term but the intercept.

    ``wald`` holds the fixed effects' estimates, covariance and degrees of freedom.
    """
    if typ not in _TYPES:
        raise ValueError(f"typ must be 2 or 3; got {typ!r}.")
    part = table_encoder(problem.design.encoder).fixed_part
    factorial = Factorial(part.coding)
    table = {}
    means = factorial.hypotheses(averaged)
    for term in factorial.terms:
        if term.is_implied or term.name in ("Intercept", "const"):
            continue
        rows = means[term.name]
        if not any(other.contains(term) for other in factorial.terms):
            rows = _estimable_part(part, rows)
        elif _TYPES[typ] == 2:
            rows = _after_the_others(problem, part, factorial, term)
        rows = rows if part.aliases is None else part.aliases.reduced(rows)
        testable = len(rows) and not np.isnan(rows).any()
        test = wald.joint(rows) if testable else FTest(np.nan, len(rows), np.nan)
        table[term.name] = test.num_df, test.den_df, test.statistic, test.pvalue
    columns = ["num_df", "den_df", "F", "pvalue"]
    return pd.DataFrame(list(table.values()), list(table), columns)


def _estimable_part(part: Part, rows: Array) -> Array:
    """Reduce an ANOVA term's hypothesis to the contrasts that remain estimable when
    some cells of the design are empty.

    ``rows`` and the result are both rows of weights on the coefficients. ``part`` is
    the fixed-effects formula, which knows the aliased columns.
    """
    if part.aliases is None or part.aliases.estimable(rows).all():
        return rows
    return _rounded(linalg.null_space((rows @ part.aliases.null).T, 1e-8).T @ rows)


def _after_the_others(
    problem: Problem, part: Part, factorial: Factorial, term: Term
) -> Array:
    """Return the type 2 ANOVA hypothesis of a term, which tests it after all the terms
    that do not contain it.

    The result is rows of weights on the coefficients. ``part`` is the fixed-effects
    formula, and ``factorial`` its terms. Each of the term's treatment-coded columns is
    regressed on those before it, and the hypothesis is that what is left of the column
    is orthogonal to ``Xβ``.
    """
    root = problem.spec.scaling.fixed_root  # It has the cross-products of X.
    if part.aliases is not None:
        estimable = linalg.null_space(part.aliases.null.T).T
        root = root @ np.linalg.solve(estimable[:, part.aliases.kept], estimable)
    coefficients = factorial.hypotheses(at_first_level)
    others = [t.name for t in factorial.terms if not (t.contains(term) or t is term)]
    order = [*others, term.name]
    order += [name for name in coefficients if name not in order]
    columns = root @ np.linalg.inv(np.vstack([coefficients[name] for name in order]))
    first = sum(len(coefficients[name]) for name in others)
    basis = np.zeros((len(root), 0))
    rows = [np.zeros((0, factorial.width))]
    for j, column in enumerate(columns.T[: first + len(coefficients[term.name])]):
        left = column - basis @ (basis.T @ column)
        left -= basis @ (basis.T @ left)
        if np.linalg.norm(left) > 1e-10 * np.linalg.norm(column):
            basis = np.c_[basis, left / np.linalg.norm(left)]
            rows += [left[None] @ root / (left @ left)] if j >= first else []
    sizes = np.linalg.norm(root, axis=0) + 1e-300
    hypothesis = np.vstack(rows)
    return np.where(_rounded(hypothesis / sizes) == 0, 0.0, hypothesis)


def _rounded(rows: Array) -> Array:
    """Return a contrast matrix with the entries that are mere rounding error, next to
    their row's largest, set to zero.
    """
    largest = np.abs(rows).max(axis=1, keepdims=True, initial=0)
    return np.where(np.abs(rows) > 1e-11 * largest, rows, 0.0)
