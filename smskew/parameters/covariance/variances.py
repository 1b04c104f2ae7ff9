"""Each row's error sd over σ: ``S = exp(v'γ)/√w``.

Here ``w`` is the row's weight. ``v`` holds the columns of the variance formula, after a
dummy for each later visit if the structure gives those variances of their own.

The likelihood works with ``log S`` less its mean over the fitted rows, and with
coordinates ``x = Rγ`` that make the columns orthonormal. So the search is the same
whatever the units and origins, and its σ is that of a typical row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.design import Names, Rows
from smskew.data.formula.rank import find_dependence
from smskew.data.scaling import orthogonalising_root
from smskew.data.times import Visits
from smskew.numerics.arrays import Array, spans
from smskew.numerics.messages import listing, number
from smskew.numerics.parameter import Nesting, Parameter
from smskew.parameters.covariance.block import CovarianceBlock, ErrorScale
from smskew.parameters.values import Estimates
from smskew.storage.record import recorded

#: The largest log of a ratio of sds whose fourth power, as in var(σ²), is a float.
_LARGEST_LOG = 150


class EqualVariances(CovarianceBlock):
    """The block of errors that all have one variance, and so no parameter."""

    name = "variances"
    #: What a summary's table of priors adds to "scale", to say which row has it.
    whose_scale = ""
    uses_time = False  # Variances by visit come with a structure that reads the times.
    names: tuple[str, ...]
    by_visit: Array
    origin: Array | None = None

    def __init__(self) -> None:
        self.names = ()
        self.by_visit = np.zeros((0, 0))

    @property
    def visit_labels(self) -> Sequence[str]:
        """The labels of the visits that have variances of their own, if any do."""
        return ()

    @property
    def n_visits(self) -> int:
        """The number of leading parameters that are log ratios of visits' sds."""
        return len(self.visit_labels[1:])

    @property
    def parameters(self) -> list[Parameter]:
        """The coefficients of the log error sd: later visits', then the formula's.

        There are none if the variances are equal.
        """
        names = [f"({label})" for label in self.visit_labels[1:]]
        names += [f".{name}" for name in self.names]
        return [Parameter(f"log_sd{name}", testable=True) for name in names]

    def reference(self, values: Array) -> Array:
        """Return the log of the ratio of the reported error σ to a typical row's σ.

        It is zero for equal variances. ``values`` are the log error sd's coefficients.
        """
        return np.zeros(values.shape[:-1])

    def with_reportable_scale(self, x: Array, n_rows: int) -> Any:
        """Return this variance model unchanged, since its σ² can always be reported.

        A model with variance covariates may have to move the values of them at which σ²
        is reported, so that it does not overflow.
        """
        return self

    def _log_linear(self, rows: Rows) -> Array:
        """Return the design matrix of the rows' log error sds, (n, 1 + v).

        The first column is an offset, and the rest multiply the unconstrained
        parameters. For equal variances it is one column of zeros.
        """
        return np.zeros((len(rows.codes), 1))

    def nesting(self, smaller: Any, rows: Rows, its_rows: Rows) -> Nesting | None:
        """Return ``REGULAR`` if a smaller model's error variances are a special case of
        these, and otherwise None.

        The designs of the log error sd are compared, on this model's ``rows`` and the
        smaller one's ``its_rows``.
        """
        big = self._log_linear(rows)
        small = smaller._log_linear(its_rows)
        small[:, 0] -= big[:, 0]
        big[:, 0] = 1
        within = spans(big, small[:, np.abs(small).max(axis=0) > 1e-9])
        return Nesting.REGULAR if within else None

    def prior_words(self, spread: float) -> dict[str, str]:
        return {"log sd": "normal, mean 0, sd 1, for orthonormal columns"}

    def section(self, table: pd.DataFrame, values: Array) -> tuple[str, pd.DataFrame]:
        """Return the heading and table for the variance formula's part of a summary.

        ``table`` has the usual columns for the log sd's coefficients, whose estimates
        are ``values``. The visits' rows are dropped, and a column of sd ratios is
        added.
        """
        rows = table.iloc[self.n_visits :].set_axis(list(self.names))
        ratios = [number(value) for value in np.exp(values[self.n_visits :])]
        return "Log of the error sd", rows.assign(**{"sd ratio": ratios})


@recorded("row scales")
@dataclass(frozen=True)
class RowScales(EqualVariances, ErrorScale):
    """The block of weights and a variance formula, bound to the fitted rows."""

    #: The names of the variance formula's columns.
    names: tuple[str, ...]
    #: The visits that have variances of their own, if any do.
    visits: Visits | None
    #: The fitted rows' mean of ``−½ log w`` and of each column, (1 + v,).
    mean: Array
    root: Array  # R, (v, v)
    #: The leading coordinates' columns that depend on the visit alone, (visits, few).
    by_visit: Array
    #: The values of the variance covariates at which the error variance, ``scale``, is
    #: reported. None means that they are all zero.
    origin: Array | None = None

    whose_scale = ", of a typical row"

    @classmethod
    def of(
        cls, rows: Rows, names: Names, visits: Visits | None, per_visit: bool
    ) -> RowScales | None:
        """Return the model of the rows' error variances, or None if they are all equal.

        It covers weights and a variance formula. With ``per_visit``, each of the
        ``visits`` also has a variance of its own.
        """
        if rows.weights is None and not (names.variance or per_visit):
            return None
        separate = visits if per_visit else None
        raw = _raw(rows, separate)
        _check_rank(raw[:, 1:], names)
        mean = raw.mean(axis=0)
        centred = (raw - mean)[:, 1:]
        at_visits = centred[:0]
        timed = np.zeros(centred.shape[1], dtype=bool)
        if visits is not None:
            place = visits.places(rows.time)
            at_visits = centred[np.unique(place, return_index=True)[1]]
            timed = (at_visits[place] == centred).all(axis=0)
        order = np.argsort(~timed, kind="stable")
        root = orthogonalising_root(centred[:, order])[:, np.argsort(order)]
        by_visit = (at_visits @ np.linalg.inv(root))[:, : timed.sum()]
        return cls(names.variance, separate, mean, root, by_visit)

    @property
    def visit_labels(self) -> Sequence[str]:
        return self.visits.labels if self.visits else ()

    def values(self, x: Array) -> Array:
        """Return the log error sd's coefficients γ from the optimiser's ``x``."""
        return x @ np.linalg.inv(self.root).T

    def coordinates(self, values: Array) -> Array:
        return values @ self.root.T

    def reference(self, values: Array) -> Array:
        """Return the log of the ratio of the reported error σ to a typical row's σ.

        ``values`` are the log error sd's coefficients. The reported σ is for a row with
        a weight of one, and variance covariates at their origin (usually zero).
        """
        return -self.mean[0] - values @ self.from_origin

    @property
    def from_origin(self) -> Array:
        """The variance covariates' means, less the values at which σ² is reported."""
        return self.mean[1:] if self.origin is None else self.mean[1:] - self.origin

    def with_reportable_scale(self, x: Array, n_rows: int) -> RowScales:
        """Return this variance model, with σ² reported nearer the data if it must be.

        σ² is usually reported where the variance covariates are zero. For one such as
        the calendar year, it could overflow or underflow there, at the unconstrained
        parameters ``x`` or within five standard errors of them. Round values near such
        covariates' means are then used instead.
        """
        values = self.values(x)
        distance = np.linalg.norm(np.linalg.solve(self.root.T, self.from_origin))
        reach = np.abs(self.reference(values)).max() + 5 * distance / np.sqrt(
            2 * n_rows
        )
        if not reach > _LARGEST_LOG:
            return self
        means = self.mean[1:]
        spreads = np.linalg.norm(self.root, axis=0)
        steps = 10 ** np.floor(np.log10(spreads))
        near = np.where(
            np.abs(means) > 10 * spreads, np.round(means / steps) * steps, 0
        )
        return replace(self, origin=near)

    def covariates(self, rows: Rows) -> Array:
        """Return the design matrix of the rows' log error sds, (rows, 1 + v).

        The first column is the weights' offset. All are centred, and the rest made
        orthonormal, as for the fitted rows.
        """
        centred = _raw(rows, self.visits) - self.mean
        return np.c_[centred[:, 0], centred[:, 1:] @ np.linalg.inv(self.root)]

    _log_linear = covariates

    def log_scales(self, x: Array, covariates: Array) -> Array:
        return covariates[:, 0] + x @ covariates[:, 1:].T

    def typical_changes(self, estimates: Estimates, scale: Array) -> Array:
        """Return a typical scale for each log sd coefficient, for finite differences.

        It is one over its covariate's root mean square about the origin.
        """
        # With σ held, a change moves the rows by their distance from zero.
        spread = np.linalg.norm(self.root, axis=0)
        return 1 / np.hypot(spread, self.from_origin) + 0 * self.pack(estimates)


def _raw(rows: Rows, visits: Visits | None) -> Array:
    """Return the uncentred columns of the log error sd, (n, 1 + v).

    They are ``−½ log w`` for the weights, a dummy for each of the ``visits`` after the
    first, and the variance formula's columns.
    """
    weights = np.ones(len(rows.codes)) if rows.weights is None else rows.weights
    parts = [-np.log(weights)[:, None] / 2]
    if visits is not None:
        parts.append(np.eye(len(visits))[visits.places(rows.time), 1:])
    return np.hstack(parts if rows.exog_var is None else [*parts, rows.exog_var])


def _check_rank(columns: Array, names: Names) -> None:
    """Raise ValueError if the variance model's columns are linearly dependent.

    A constant, which stands for σ, is put before them. Any dummies for the visits
    precede the formula's columns.
    """
    first = 1 + columns.shape[1] - len(names.variance)
    dependence = find_dependence(np.c_[np.ones(len(columns)), columns])
    if dependence is None:
        return
    column, others = dependence
    terms = [names.variance[j - first] for j in others if j >= first]
    causes = [listing(terms)] if terms else []
    if any(0 < j < first for j in others):
        causes.append("the variances that Unstructured() gives to the visits")
    elif 0 in others or not others:
        causes.append("a constant, which is the scale")
    raise ValueError(
        f"The variance formula cannot be identified: in the rows used, "
        f"{names.variance[column - first]!r} is a linear combination of "
        f"{' and '.join(causes)}. Remove one of the terms involved, and keep the "
        "formula's intercept."
    )
