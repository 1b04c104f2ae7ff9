"""What statsmodels' tools need to pool fits, and to rebuild a model."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.design import Design
from smskew.data.formula.encoder import TableEncoder
from smskew.data.formula.table import Table
from smskew.ml import Fit
from smskew.numerics.lock import one_at_a_time


class FixedEffectsAsArrays:
    """A view of a fit in plain arrays, for statsmodels' ``MICE`` and regression plots.

    It has the fixed effects alone. Rubin's rules would average the others across
    boundaries and changes of sign, and those tools label only these.
    """

    def __init__(self, results: Any) -> None:
        self._labelled = results
        self._count = results.k_fe

    def __getattr__(self, name: str) -> Any:
        """Return a public attribute of the fit, with any Series made a plain array.

        Estimates, standard errors and tests are cut down to the fixed effects.
        """
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self._labelled, name)
        if name in ("params", "bse", "tvalues", "pvalues"):
            value = value.iloc[: self._count]
        return value.to_numpy() if isinstance(value, pd.Series) else value

    def cov_params(self) -> Any:
        """Return the covariance of the fixed effects as an array, (p, p)."""
        return np.array(self._labelled.cov_params().iloc[: self._count, : self._count])

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return the fixed effects' confidence limits as an array, (p, 2)."""
        return np.array(self._labelled.conf_int(alpha).iloc[: self._count])


def init_keywords(model: Any) -> dict[str, Any]:
    """Return the keywords with which statsmodels' ``Mediation`` rebuilds a model.

    It passes them to the constructor with other data. The keyword ``template`` is the
    model itself, and carries what no other argument can, such as independent blocks
    among the random effects.
    """
    design = model._problem.design
    formula = {} if design.formula is None else {"formula": design.formula}
    from_model = {"groups": model.groups, "template": model}
    return vars(model._problem.options) | formula | from_model


def with_design_of(model: Any, data: Any) -> Any:
    """Return a copy of a model whose ``exog`` is the fixed design of other data.

    The copy serves only to read ``exog``, which may well be collinear.
    """
    twin = copy.copy(model)
    twin.exog = model._problem.design.encoder.fixed(data)[0]
    return twin


def with_the_rest_held(fit: Fit, n_fixed: int) -> Fit:
    """Return the fit with a sampling variance of zero for all but the fixed effects.

    This is for statsmodels' ``Mediation``, which draws all of ``params`` from a normal
    distribution. The other parameters would leave their ranges, or be NaN on a
    boundary, and the mediation effects need none of them.
    """
    covariance = np.zeros_like(fit.covariance)
    covariance[:n_fixed, :n_fixed] = fit.covariance[:n_fixed, :n_fixed]
    return replace(fit, covariance=covariance)


@one_at_a_time
def fixed_variables(design: Design, data: Any, subset: Any) -> pd.DataFrame:
    """Return a table of the data's variables that the fixed-effects formula uses.

    It has only the rows that were fitted: those in ``subset`` with nothing missing.
    """
    table = Table(data, subset)
    encoder = design.encoder
    assert isinstance(encoder, TableEncoder)
    variables = {
        name: table[name] for name in encoder.fixed_part.variables if name in table
    }
    columns = {
        name: column.array for name, column in variables.items() if column.ndim == 1
    }
    frame = pd.DataFrame(columns, table.index)
    return frame[design.rows.complete] if design.rows.n_dropped else frame


def with_arrays(design: Design, endog: Any, exog: Any) -> Design:
    """Return the design with another response and fixed design of the same shapes.

    The subjects, random effects and times stay as they are.
    """
    rows = design.rows
    endog = np.array(endog, dtype=float)
    exog = np.array(exog, dtype=float)
    if exog.shape != rows.exog.shape or endog.shape != rows.codes.shape:
        raise ValueError(
            f"These keywords rebuild a model whose exog has the shape "
            f"{rows.exog.shape}; got {exog.shape}."
        )
    return replace(design, rows=replace(rows, endog=endog, exog=exog))
