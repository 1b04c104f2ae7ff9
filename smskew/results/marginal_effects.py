"""A fit in the form that the marginaleffects package reads.

The population mean is ``Xβ + Z·E(b) + E(ε)``. It is handed over as a linear model in
β and, where they are not zero by construction, those two means. The matrices come
from the fit's own encoder, so splines and centring keep their fitted state.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from smskew.compat.model import has_shift
from smskew.formula.encoder import TableEncoder
from smskew.numerics.arrays import Array
from smskew.problem import Problem
from smskew.results.derived import mean_coefficients

try:
    import polars as pl
    from marginaleffects.classes import ModelAbstract, ModelVault
except ImportError as error:
    raise ImportError(
        'to_marginaleffects needs it: pip install marginaleffects "polars<2", or in a '
        'clone of smskew pip install ".[marginaleffects]".'
    ) from error


class MarginalEffectsModel(ModelAbstract):
    """What :meth:`SkewMixedLMResults.to_marginaleffects` returns."""

    def __init__(self, results: Any, data: Any) -> None:
        problem: Problem = results._problem
        encoder = problem.design.encoder
        if not isinstance(encoder, TableEncoder) or encoder.response is None:
            raise ValueError("marginaleffects needs a model built from a formula.")
        self._encoder, self._shifted = encoder, has_shift(problem.spec)
        parts = [encoder.fixed_part, *encoder.random_parts * self._shifted]
        predictors = list(dict.fromkeys(v for part in parts for v in part.variables))
        response = encoder.response.variables[0]
        wald, own = mean_coefficients(problem, results._fit), problem.design.names
        means = [f"mean({name})" for name in (*own.random, "error")]
        names = [*own.fixed, *means * self._shifted]
        # It takes one number for every estimate, so give it the most cautious.
        self.df_resid = float(results.df_fe.min())
        # Bare columns: marginaleffects only looks in the formula for their names.
        terms = " + ".join(f"`{name}`" for name in predictors) or "1"
        left = response if response.isidentifier() else f"`{response}`"
        vault = ModelVault(
            coef=wald.estimates,
            coefnames=np.array(names),
            vcov=wald.covariance,
            formula=f"{left} ~ {terms}",
            variable_names=[response, *predictors],
            modeldata=_complete_rows(encoder, data),
            package="smskew",
        )
        super().__init__(results, vault)

    def validation(self) -> None:
        """Record the columns' types; the encoder has already checked the rows."""
        self.validate_coef()
        self.validate_response_name()
        # marginaleffects 0.6's own classification fails on floats under Polars 2.
        table = self.get_modeldata()
        self.vault.variables_type = {
            name: "character" if self._is_factor(name) else _kind(table[name])
            for name in self.find_variables()
        }

    def _is_factor(self, name: str) -> bool:
        """Whether the model takes a column as categories, even if they are numbers."""
        marked = re.compile(rf"\bC\({re.escape(name)}[,)]")
        terms = self._encoder.fixed_part.coding.header.terms
        is_marked = any(marked.search(term) for term, _ in terms)
        return is_marked or self._encoder.types[name].kind == "category"

    def get_vcov(self, vcov: Any = True) -> Array | None:
        """The covariance of the coefficients, or None for ``vcov=False``."""
        if not isinstance(vcov, bool):
            raise ValueError(
                f"vcov={vcov!r} is not available. For robust standard errors, fit with "
                'cov_type="sandwich".'
            )
        return self.vault.vcov if vcov else None

    def get_exog(self, newdata: Any) -> Array:
        """The matrix that multiplies the coefficients."""
        exog = self._encoder.fixed(newdata)[0]
        if not self._shifted:
            return exog
        return np.c_[exog, self._encoder.random(newdata), np.ones(len(exog))]

    def get_predict(self, params: Array, newdata: Any) -> Any:
        """The population mean for a table, or for its matrix."""
        exog = newdata if isinstance(newdata, np.ndarray) else self.get_exog(newdata)
        rows = np.arange(len(exog), dtype=np.int32)
        return pl.DataFrame({"rowid": rows, "estimate": exog @ params})

    def get_df(self) -> int:
        """The denominator's degrees of freedom in a joint test."""
        return int(min(self.df_resid, self.model.df_resid))

    def get_autodiff_args(self) -> dict[str, Any]:
        """Declare the model linear, which spares it finite differences."""
        return {"model_type": "linear", "family": None, "link": None}


def _kind(column: Any) -> str:
    """What marginaleffects calls this type of column."""
    if column.dtype == pl.Boolean:
        return "boolean"
    if not column.dtype.is_numeric():
        return "character" if column.dtype == pl.Enum else "unknown"
    if ((column == 0) | (column == 1)).all():
        return "binary"
    return "integer" if column.dtype.is_integer() else "numeric"


def _complete_rows(encoder: TableEncoder, data: Any) -> Any:
    """The rows that the model can read, with text as the categories that it demands."""
    complete = encoder.rows(data, response=True, time=False).complete
    if isinstance(data, pd.DataFrame):
        table = pl.from_pandas(data[complete])
    else:
        table = pl.DataFrame(data).filter(complete)
    for name, kind in table.schema.items():
        if kind in (pl.String, pl.Categorical):
            seen = set(table[name].drop_nulls())
            fitted = encoder.types[name].categories if name in encoder.types else ()
            levels = [v for v in fitted if v in seen] + sorted(seen.difference(fitted))
            table = table.with_columns(
                table[name].cast(pl.String).cast(pl.Enum(levels))
            )
    return table
