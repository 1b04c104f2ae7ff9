"""A design from arrays, as MixedLM's constructor takes them.

The arrays are taken apart into the columns of a table, so that missing values and
mistakes are treated exactly as they are under a formula.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.design import Design, Rows
from smskew.data.formula.arguments import Argument, add_argument, by_position
from smskew.data.formula.censoring import FLAGS, UPPER, Flag
from smskew.data.formula.checks import drops_missing
from smskew.data.formula.clock import Reading
from smskew.data.formula.encoder import TableEncoder
from smskew.data.formula.factors import FactorSource, component_columns
from smskew.data.formula.learn import Sources, learn
from smskew.data.formula.matrix import Array
from smskew.data.formula.table import Table, is_indexed
from smskew.numerics.lock import one_at_a_time
from smskew.storage.record import recorded


@recorded("array encoder")
@dataclass(frozen=True)
class ArrayEncoder:
    """The encoder of new data for a model that was built from arrays.

    It reads a frame with the fitted column names, or a dict of arrays under their
    arguments' names, such as "exog" and "groups".
    """

    inner: TableEncoder
    arguments: Mapping[str, Argument]

    def fixed(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the fixed effects' design matrix X for new data (NaN in incomplete
        rows), and the data's row index.
        """
        return self.inner.fixed(self._matrix(data, "exog"))

    def linear(self, data: Any, fixed: Array) -> tuple[Array, pd.Index]:
        """Return the mean Xβ (NaN in incomplete rows), and the data's index.

        ``fixed`` holds the coefficients β.
        """
        return self.inner.linear(self._matrix(data, "exog"), fixed)

    def random(self, data: Any) -> Array:
        """Return the random effects' design Z, with NaN in incomplete rows."""
        if self.arguments["exog_re"].names:
            return self.inner.random(self._matrix(data, "exog_re"))
        # A random intercept needs only the number of rows.
        if isinstance(data, Mapping):
            return self.inner.random(self._table(data, ["exog"]))
        return np.ones((len(data), 1))

    def rows(self, data: Any, *, response: bool, time: bool) -> Rows:
        """Return the design matrices and subjects of the complete rows of new data, for
        a model that was built from arrays.

        ``data`` is a frame, or a dict of arrays such as "exog" and "groups".
        ``response`` and ``time`` say whether to read the response and the time column
        too.
        """
        needed = ["exog", "groups", "exog_re"] + (["time"] if time else [])
        needed += ["weights", "variance", *["endog", *FLAGS, UPPER] * response]
        needed = [key for key in needed if key in self.arguments]
        return self.inner.rows(self._table(data, needed), response=response, time=time)

    def _matrix(self, data: Any, argument: str) -> Any:
        """Return new data for "exog" or "exog_re" as a table with the fitted columns.

        The data may be a bare array, a frame or a dict.
        """
        fitted = self.arguments[argument]
        if isinstance(data, Mapping):
            return self._table(data, [argument])
        if hasattr(data, "columns") and set(fitted.variables) <= set(data.columns):
            return data
        return fitted.take(data) or {argument: data}

    def _table(self, data: Any, needed: list[str]) -> Any:
        """Convert new data to a table of columns named as in the fit.

        In a dict such as ``{"exog": ..., "groups": ...}``, the arrays that ``needed``
        names are split into columns. A bare array is refused, since it names no
        subjects.
        """
        if isinstance(data, np.ndarray | list | tuple):
            raise TypeError(
                "An array alone does not say whose rows these are. Pass a DataFrame, "
                "or a dict such as {'exog': ..., 'groups': ...}."
            )
        if isinstance(data, pd.DataFrame):
            return data.rename(columns=str)
        if not (isinstance(data, Mapping) and {"exog", "exog_re"} & set(data)):
            return data
        columns: dict[str, Any] = {}
        for fitted in (
            self.arguments[key] for key in needed if self.arguments[key].names
        ):
            if fitted.argument not in data:
                raise ValueError(f"The new data need an entry {fitted.argument!r}.")
            columns.update(fitted.take(data[fitted.argument]))
        return by_position(columns) or data


@one_at_a_time
def from_arrays(
    endog: Any,
    exog: Any,
    groups: Any,
    exog_re: Any = None,
    *,
    exog_vc: Any = None,
    time: Any = None,
    weights: Any = None,
    variance: Any = None,
    censoring: Mapping[str, Any] | None = None,
    time_reading: Reading = Reading.AMOUNTS,
    missing: str = "drop",
) -> Design:
    """Build a design from arrays, keeping the names and index of pandas objects.

    Parameters
    ----------
    endog : array_like, shape (n,)
        The response.
    exog : array_like, shape (n, p)
        The fixed effects' columns. No intercept is added.
    groups : array_like, shape (n,)
        The subject of each row.
    exog_re : array_like, shape (n, q), optional
        The random effects' columns; by default an intercept, called "Group". A matrix
        with no columns gives no random effect.
    exog_vc : VCSpec or dict, optional
        Variance components within the groups, as in MixedLM.
    time : array_like, shape (n,), optional
        By default, the order of a subject's rows.
    weights : array_like, shape (n,), optional
        Precision weights.
    variance : array_like, shape (n, v), optional
        The columns for the log of the errors' sd, without a constant.
    censoring : mapping, optional
        ``left_censored``, ``right_censored`` and ``censored_upper``, each (n,) or None.
    time_reading : Reading
        What the model needs of its time column.
    missing : {"drop", "raise", "none"}
        What to do with incomplete rows. "none" is the same as "raise".

    Returns
    -------
    Design
    """
    drop = drops_missing(missing)
    required = {"endog": endog, "exog": exog, "groups": groups}
    for argument, values in required.items():
        if values is None:
            raise TypeError(f"{argument} must be an array, not None.")
    if is_indexed(endog) and is_indexed(exog) and not endog.index.equals(exog.index):
        raise ValueError(
            "The indexes of endog and exog differ. Align them, or pass plain arrays "
            "to match rows by position."
        )
    columns: dict[str, Any] = {}
    has_effects = getattr(exog_re, "shape", ())[1:] != (0,)
    has_effects &= exog_re is not None or not exog_vc
    values_by_argument = required | {
        "exog_re": exog_re if has_effects else None,
        "time": time,
    }
    values_by_argument |= {"weights": weights, "variance": variance}
    values_by_argument |= {k: v for k, v in (censoring or {}).items() if v is not None}
    arguments = {
        key: add_argument(key, values, columns)
        for key, values in values_by_argument.items()
    }
    parts = component_columns(exog_vc, groups) if exog_vc else {}
    group = arguments["groups"].variables
    factors = []
    for name, matrix in parts.items():
        named = pd.DataFrame(matrix).add_prefix(f"{name}.")
        keys = tuple(named.columns)
        columns |= {key: named[key].to_numpy() for key in keys}
        source = Argument("exog_vc", keys, keys)
        factors.append(FactorSource(name, group, (source,), (False,), is_tied=True))
    sources = Sources(
        response=arguments["endog"],
        fixed=arguments["exog"],
        random=(arguments["exog_re"],) if has_effects else (),
        split=(False,) if has_effects else (),
        group=group,
        factors=tuple(factors),
        components=tuple(parts),
        flags={k: Flag(**vars(arguments[k])) for k in FLAGS if k in arguments},
        upper=arguments.get(UPPER),
        time=next(iter(arguments["time"].variables), None),
        stand_ins={
            k: a for a in ("groups", "time", "weights") for k in arguments[a].variables
        },
        weights=None if weights is None else arguments["weights"],
        variance=None if variance is None else arguments["variance"],
        variance_formula=" + ".join(arguments["variance"].names),
        time_reading=time_reading,
    )
    rows, names, encoder = learn(sources, Table(by_position(columns)), drop=drop)
    return Design(rows, names, ArrayEncoder(encoder, arguments), None, None)
