"""Tables that rank fits by information criteria."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smskew.correlation import Correlation
from smskew.data.design import Names
from smskew.families import Family, share_a_weight
from smskew.inference.fits import Fitted, require_comparable, require_same_rows
from smskew.likelihood.problem import Problem

CRITERIA = ("aic", "bic", "hqic", "llf")


def criteria(llf: float, n_params: int, nobs: int) -> dict[str, float]:
    """Return AIC, BIC and Hannan and Quinn's criterion, by name.

    The last two take the number of rows, ``nobs``, as the sample size.
    """
    costs = {"aic": 2, "bic": np.log(nobs), "hqic": 2 * np.log(np.log(nobs))}
    return {name: float(cost * n_params - 2 * llf) for name, cost in costs.items()}


def model_name(problem: Problem) -> str:
    """Return a model's label for a comparison table, such as "skew-t, AR(1)".

    It names the distributions, any tail parameters held fixed, and the covariance
    structure.
    """
    name = name_of(problem.design.names, problem.options.families, problem.structure)
    return ", ".join([name, *(block.name for block in problem.blocks)])


def name_of(
    names: Names, families: tuple[Family, Family], structure: Correlation | None
) -> str:
    """Return a name for a table of models, such as "skew-t, AR(1)".

    ``families`` holds the distributions of the random effects and of the errors, and
    ``structure`` the serial correlation. ``names`` supplies any further grouping
    factors, variance formula and weights.
    """

    def shown(family: Family) -> str:
        """Return a distribution's name, with any tail parameters held fixed."""
        held = any(value is not None for value in family.tail.fixed)
        return repr(family) if held else family.name

    effects, errors = families
    parts = [shown(effects)] if names.random else []
    if errors.skewed or not (names.random and share_a_weight(effects, errors)):
        parts.append(f"{shown(errors)} errors")
    parts += [repr(structure)] if structure else []
    parts += [f"with {factor.name}" for factor in names.factors]
    parts += [f"variance ~ {names.variance_formula}"] if names.variance else []
    return ", ".join([*parts, "weighted"] if names.weights else parts)


def distinct(names: Sequence[str]) -> list[str]:
    """Make model names unique, by adding to a repeated one its position: "t (2)"."""
    counts = Counter(names)
    return [f"{n} ({j + 1})" if counts[n] > 1 else n for j, n in enumerate(names)]


def check_criterion(sort_by: str, choices: Sequence[str] = CRITERIA) -> None:
    """Refuse a criterion to sort by that is not among the choices."""
    if sort_by not in choices:
        raise ValueError(f"sort_by must be one of {tuple(choices)}; got {sort_by!r}.")


def rank_posteriors(
    posteriors: Mapping[Any, Any], sort_by: str, conditional: bool | None
) -> pd.DataFrame:
    """Return a table of Bayesian fits' model-comparison criteria, with the best by
    ``sort_by`` first.

    ``posteriors`` maps each model's name to its posterior. ``conditional`` asks for
    criteria that are conditional on the random effects, and not marginal.
    """
    first = next(iter(posteriors.values()))
    for posterior in posteriors.values():
        require_same_rows(first._problem, posterior._problem)
    conditioned = [
        n
        for n, posterior in posteriors.items()
        if posterior.criteria_kind == "conditional"
    ]
    if not conditional and 0 < len(conditioned) < len(posteriors):
        raise ValueError(
            f"The criteria of {conditioned} are conditional on the random effects, "
            "and the others' are marginal, so they cannot be compared. Use "
            "conditional=True for conditional criteria of them all."
        )
    rows = [posterior.criteria(conditional) for posterior in posteriors.values()]
    check_criterion(sort_by, list(rows[0].index))
    table = pd.DataFrame(rows, index=pd.Index(list(posteriors), name="model"))
    table.columns.name = (
        "conditional on the effects" if conditioned or conditional else None
    )
    table.insert(
        0, "n_params", [len(posterior.params) for posterior in posteriors.values()]
    )
    loss = -table["lpml"] if sort_by == "lpml" else table[sort_by]
    table[f"d_{sort_by}"] = loss - loss.min()
    table["converged"] = [posterior.converged for posterior in posteriors.values()]
    return table.iloc[np.argsort(loss.to_numpy(), kind="stable")]


def rank(fits: Mapping[Any, Fitted], sort_by: str) -> pd.DataFrame:
    """Return a table of the fits' information criteria, the best by ``sort_by`` first.

    Fits that did not converge come last.
    """
    check_criterion(sort_by)
    first = next(iter(fits.values()))
    rows = {}
    for name, fitted in fits.items():
        require_comparable(first, fitted)
        fit = fitted.fit
        rows[name] = {
            "n_params": fitted.n_params,
            "llf": fit.llf,
            **criteria(fit.llf, fitted.n_params, fitted.problem.panel.n_rows),
            "converged": bool(fit.converged),
            "at_boundary": ", ".join(fit.boundaries),
            "unidentified": ", ".join(fit.unidentified),
        }
    table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="model"))
    loss = -table["llf"] if sort_by == "llf" else table[sort_by]
    # A fit that did not converge may be on its way to infinity, so it never wins.
    best = loss[table["converged"]].min() if table["converged"].any() else loss.min()
    table.insert(5, f"d_{sort_by}", loss - best)
    table = table.iloc[np.lexsort((loss, ~table["converged"]))]
    return table if table["unidentified"].any() else table.drop(columns="unidentified")
