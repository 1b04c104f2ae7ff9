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
    """A fit as statsmodels unwraps one, for ``MICE`` and the regression plots.

    It has the fixed effects alone. Rubin's rules would average the others across
    boundaries and changes of sign, and those tools label only these.
    """

    def __init__(self, results: Any) -> None:
        self._labelled, self._count = results, results.k_fe

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self._labelled, name)
        if name in ("params", "bse", "tvalues", "pvalues"):
            value = value.iloc[: self._count]
        return value.to_numpy() if isinstance(value, pd.Series) else value

    def cov_params(self) -> Any:
        return np.array(self._labelled.cov_params().iloc[: self._count, : self._count])

    def conf_int(self, alpha: float = 0.05) -> Any:
        return np.array(self._labelled.conf_int(alpha).iloc[: self._count])


def init_keywords(model: Any) -> dict[str, Any]:
    """For ``Mediation`` to build a model again, from other arrays or another table.

    The ``template`` carries what no argument can, such as blocks in ``D``.
    """
    design = model._problem.design
    formula = {} if design.formula is None else {"formula": design.formula}
    given = {"groups": model.groups, "template": model}
    return vars(model._problem.options) | formula | given


def with_design_of(model: Any, data: Any) -> Any:
    """A copy that serves only to read ``exog``, which may well be collinear."""
    twin = copy.copy(model)
    twin.exog = model._problem.design.encoder.fixed(data)[0]
    return twin


def with_the_rest_held(fit: Fit, n_fixed: int) -> Fit:
    """With no variance for any parameter but β.

    ``Mediation`` draws all of ``params`` from a normal distribution. The others would
    leave their ranges, or be NaN on a boundary, and the effects need none of them.
    """
    covariance = np.zeros_like(fit.covariance)
    covariance[:n_fixed, :n_fixed] = fit.covariance[:n_fixed, :n_fixed]
    return replace(fit, covariance=covariance)


@one_at_a_time
def fixed_variables(design: Design, data: Any, subset: Any) -> pd.DataFrame:
    """The fitted rows of the table's columns that the fixed terms read."""
    table, encoder = Table(data, subset), design.encoder
    assert isinstance(encoder, TableEncoder)
    found = {
        name: table[name] for name in encoder.fixed_part.variables if name in table
    }
    columns = {name: each.array for name, each in found.items() if each.ndim == 1}
    frame = pd.DataFrame(columns, table.index)
    return frame[design.rows.complete] if design.rows.n_dropped else frame


def with_arrays(design: Design, endog: Any, exog: Any) -> Design:
    """The same subjects, random effects and times, with other responses and ``X``."""
    rows = design.rows
    endog, exog = np.array(endog, dtype=float), np.array(exog, dtype=float)
    if exog.shape != rows.exog.shape or endog.shape != rows.codes.shape:
        raise ValueError(
            f"These keywords rebuild a model whose exog has the shape "
            f"{rows.exog.shape}; got {exog.shape}."
        )
    return replace(design, rows=replace(rows, endog=endog, exog=exog))
