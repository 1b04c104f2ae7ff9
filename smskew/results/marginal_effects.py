"""A fit in the form that the marginaleffects package reads.

The population mean is ``Xβ + Z·E(b) + E(ε)``. It is handed over as a linear model in
β and, where they are not zero by construction, those two means. The matrices come
from the fit's own encoder, so splines and centring keep their fitted state.
"""

from typing import Any

import numpy as np

from smskew.data.formula.encoder import TableEncoder
from smskew.data.formula.table import Table
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.results.derived import mean_coefficients

try:
    import polars as pl
    from marginaleffects.classes import ModelAbstract, ModelVault
except ImportError as error:
    raise ImportError(
        'to_marginaleffects needs it: pip install marginaleffects "polars<2", or in a '
        'clone of smskew pip install ".[marginaleffects]".'
    ) from error

#: The columns of marginaleffects' own results, which the data's must not clash with.
_RESERVED = (
    *("rowid", "type", "group", "term", "contrast", "estimate", "std_error"),
    *("statistic", "p_value", "s_value", "conf_low", "conf_high", "predicted"),
)


class MarginalEffectsModel(ModelAbstract):
    """A fit's population mean as a linear model for the marginaleffects package.

    :meth:`SkewMixedLMResults.to_marginaleffects` returns it.
    """

    def __init__(self, results: Any, data: Any) -> None:
        problem: Problem = results._problem
        encoder = problem.design.encoder
        if not isinstance(encoder, TableEncoder) or encoder.response is None:
            raise ValueError("marginaleffects needs a model built from a formula.")
        self._encoder = encoder
        self._shifted = problem.spec.has_shift
        parts = [*encoder.mean_parts, *(encoder.random_parts if self._shifted else ())]
        predictors = list(dict.fromkeys(v for part in parts for v in part.variables))
        response = encoder.response.variables[0]
        wald = mean_coefficients(problem, results._fit)
        design_names = problem.design.names
        means = [f"mean({name})" for name in (*design_names.random, "error")]
        names = [*design_names.fixed, *(means if self._shifted else ())]
        n_offsets = len(encoder.mean_parts) - 1  # An offset's coefficient is one.
        names += ["offset"] * n_offsets
        # It takes one number for every estimate, so give it the most cautious.
        self.df_resid = float(results.df_fe.min())
        # Bare columns: marginaleffects only looks in the formula for their names.
        terms = " + ".join(f"`{name}`" for name in predictors) or "1"
        left = response if response.isidentifier() else f"`{response}`"
        vault = ModelVault(
            coef=np.append(wald.estimates, [1.0] * n_offsets),
            coefnames=np.array(names),
            vcov=np.pad(wald.covariance, (0, n_offsets)),
            formula=f"{left} ~ {terms}",
            variable_names=[response, *predictors],
            modeldata=_complete_rows(encoder, data, [response, *predictors]),
            package="smskew",
        )
        super().__init__(results, vault)

    def validation(self) -> None:
        """Run the set-up checks that the marginaleffects package asks of a model.

        It checks the coefficients and the response's name, and records each variable's
        type, such as numeric or categorical. The rows have been checked already.
        """
        self.validate_coef()
        self.validate_response_name()
        # marginaleffects 0.6's own classification fails on floats under Polars 2.
        table = self.get_modeldata()
        self.vault.variables_type = {
            name: "character" if self._is_factor(name) else _kind(table[name])
            for name in self.find_variables()
        }

    def _is_factor(self, name: str) -> bool:
        """Return whether the model takes a column as categories, numeric or not."""
        encoder = self._encoder
        if name in encoder.typical and encoder.typical[name].values:
            return (
                encoder.typical[name].is_factor and encoder.types[name].kind != "bool"
            )
        coded = f"C({name})" in encoder.fixed_part.coding.products.levels
        return coded or encoder.types[name].kind == "category"

    def get_vcov(self, vcov: Any = True) -> Array | None:
        """Return the covariance of the coefficients, or None for ``vcov=False``."""
        if not isinstance(vcov, bool):
            raise ValueError(
                f"vcov={vcov!r} is not available. For robust standard errors, fit with "
                'cov_type="sandwich".'
            )
        return self.vault.vcov if vcov else None

    def get_exog(self, newdata: Any) -> Array:
        """Return the design matrix of new rows, with a column for each coefficient."""
        encoder = self._encoder
        exog = self._encoder.fixed(newdata)[0]
        columns = [exog]
        if self._shifted:
            columns += [encoder.random(newdata), np.ones(len(exog))]
        if encoder.offset is not None:
            columns.append(encoder.linear(newdata, np.zeros(exog.shape[1]))[0])
        return np.column_stack(columns)

    def get_predict(self, params: Array, newdata: Any) -> Any:
        """Return the population mean of each row of a table or of its design matrix."""
        exog = newdata if isinstance(newdata, np.ndarray) else self.get_exog(newdata)
        rows = np.arange(len(exog), dtype=np.int32)
        return pl.DataFrame({"rowid": rows, "estimate": exog @ params})

    def get_df(self) -> int:
        """Return the denominator's degrees of freedom in a joint test."""
        return int(min(self.df_resid, self.model.df_resid))

    def get_autodiff_args(self) -> dict[str, Any]:
        """Tell marginaleffects that the model is linear in its coefficients.

        That spares it finite differences when it computes standard errors.
        """
        return {"model_type": "linear", "family": None, "link": None}


def _kind(column: Any) -> str:
    """Return marginaleffects' name for the type of a Polars column."""
    if column.dtype == pl.Boolean:
        return "boolean"
    if not column.dtype.is_numeric():
        return "character" if column.dtype == pl.Enum else "unknown"
    if ((column == 0) | (column == 1)).all():
        return "binary"
    return "integer" if column.dtype.is_integer() else "numeric"


def _complete_rows(encoder: TableEncoder, data: Any, names: list[str]) -> Any:
    """Return the complete rows of ``data`` as a Polars table for marginaleffects.

    Text becomes categories, with the fitted levels first. The columns in ``names`` are
    required. Any other column that can be read is kept too, for ``by=``.
    """
    complete = encoder.rows(data, response=True, time=False).complete
    source = Table(data)
    columns = {}
    for name in dict.fromkeys([*names, *source.names]):
        if name in _RESERVED and name not in names:
            continue
        try:
            values = source[name][complete].reset_index(drop=True)
            columns[name] = pl.from_pandas(values.to_frame(name))[name]
        except (ValueError, TypeError, KeyError):
            if name in names:
                raise
    table = pl.DataFrame(columns)
    for name, kind in table.schema.items():
        if kind in (pl.String, pl.Categorical):
            seen = set(table[name].drop_nulls())
            fitted = encoder.types[name].categories if name in encoder.types else ()
            levels = [v for v in fitted if v in seen] + sorted(seen.difference(fitted))
            table = table.with_columns(
                table[name].cast(pl.String).cast(pl.Enum(levels))
            )
    return table
