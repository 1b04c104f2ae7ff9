"""Marginal means, and comparisons between them."""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.inference.combinations import Combinations
from smskew.inference.reference_grid import variables_named, weights
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import check_alpha
from smskew.numerics.multiplicity import STEPWISE, alpha_of_each, stepwise
from smskew.plots.means import plot_means
from smskew.storage import Stored
from smskew.storage.record import recorded

#: The default correction for multiplicity for each kind of contrasts.
_DEFAULTS = {"pairwise": "tukey", "reference": "dunnett"}
_ADJUSTMENTS = ("tukey", "dunnett", "mvt", *STEPWISE, "none")


@recorded("marginal means")
@dataclass(frozen=True, repr=False)
class MarginalMeans(Stored):
    """The model's mean response at each level of some factors.

    Attributes
    ----------
    table : DataFrame
        ``mean``, ``se``, ``df``, ``lower`` and ``upper``, indexed by the ``by``
        variables and then the factors. A mean that cannot be estimated is NaN.
    alpha : float
        One minus the level of the intervals.
    notes : tuple of str
        Any ways in which the normal model disagrees with these means.
    """

    table: pd.DataFrame
    alpha: float
    _response: str
    #: The number of ``by`` variables, which lead the table's index.
    _n_by: int
    #: Each mean's weights on the coefficients in ``_source``, (means, coefficients).
    _rows: Array
    _source: Combinations
    notes: tuple[str, ...] = ()
    #: How each mean depends on empty cells. Formats before 3 had NaN in ``_rows``.
    _gaps: Array | None = None

    def contrasts(
        self,
        kind: str | Mapping[str, Sequence[float]] = "pairwise",
        adjust: str | None = None,
        *,
        reference: Any = None,
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """Compare the means, within each level of ``by``.

        Parameters
        ----------
        kind : {"pairwise", "reference"} or dict
            Each mean less each later one, or each less that of a reference level. A
            dict has contrasts of your own, each with a weight for every level, as in
            ``{"pooled": [-1, 0.5, 0.5]}``. By default those are not adjusted.
        adjust : str, optional
            The correction for multiplicity, within each level of ``by``: "tukey" (the
            default for pairs), "dunnett" or "mvt" (the multivariate t; the default
            against a reference), "bonferroni", "sidak", "holm", "fdr" or "none".
            "holm" and "fdr" have Bonferroni's intervals.
        reference : label, optional
            The reference level. By default, the first.
        alpha : float, optional
            One minus the level of the intervals. By default, that of the means.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``df``, ``pvalue``, ``lower`` and ``upper``.
        """
        alpha = self.alpha if alpha is None else alpha
        check_alpha(alpha)
        adjust = _adjustment(kind, adjust)
        index = self.table.index
        by = list(self.table.index.names[: self._n_by])
        levels = index.droplevel(by).unique() if by else index
        labels, matrix = _contrast_matrix(levels, kind, reference)
        gaps = self._rows[:, :0] if self._gaps is None else self._gaps
        tables = []
        for at in np.arange(len(index)).reshape(-1, len(levels)):
            rows = _combined(matrix, self._rows[at], 1e-12)
            rows[_combined(matrix, gaps[at], 1e-8).any(axis=1)] = np.nan
            tables.append(_compared(self._source, rows, adjust, alpha))
        names = pd.Index(labels, name="contrast")
        if by:
            groups = [group[: len(by)] for group in index[:: len(levels)]]
            keys = [(*group, label) for group in groups for label in labels]
            names = pd.MultiIndex.from_tuples(keys, names=[*by, "contrast"])
        return pd.concat(tables).set_axis(names)

    def plot(self, ax: Any = None) -> Any:
        """Draw the means with their intervals.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        return plot_means(self.table, f"Mean {self._response}", self.alpha, ax)

    def plot_contrasts(
        self, kind: str = "pairwise", ax: Any = None, **options: Any
    ) -> Any:
        """Draw the differences with their intervals, along the first of ``by``.

        Parameters
        ----------
        kind : {"pairwise", "reference"}
            As for :meth:`contrasts`.
        ax : Axes, optional
            Where to draw.
        **options
            Its other arguments.

        Returns
        -------
        Figure
        """
        table = self.contrasts(kind, **options)
        alpha = options.get("alpha") or self.alpha
        what = f"Difference in {self._response}"
        return plot_means(table, what, alpha, ax, about_zero=True)

    def __repr__(self) -> str:
        lines = [
            f"Marginal means of {self._response}, with "
            f"{100 * (1 - self.alpha):g}% intervals",
            self.table.to_string(float_format="{:.5g}".format),
        ]
        if self.table["se"].isna().any():
            lines.append("NaN marks what these data cannot estimate.")
        return "\n".join([*lines, *(textwrap.fill(note, 78) for note in self.notes)])


def marginal_means(
    problem: Problem, source: Combinations, factor: Any, by: Any, at: Any, alpha: float
) -> MarginalMeans:
    """Estimate the population mean at each level of ``factor``, within ``by``.

    ``source`` gives inference on linear combinations of the fixed effects β, followed
    by any means of the random effects and of an error. The other arguments are those of
    the results' method of this name.
    """
    check_alpha(alpha)
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must be a dict such as {{'t': [0, 6]}}; got {at!r}.")
    at = at or {}
    factors = variables_named(problem, factor, "factor", at)
    outer = variables_named(problem, by, "by", at)
    if not factors or len({*factors, *outer}) < len(factors + outer):
        raise ValueError("Name at least one factor, and none twice.")
    grid = weights(problem, outer + factors, at, shifted=len(source) > problem.spec.p)
    source = source if len(source) == grid.rows.shape[1] else source.with_a_constant()
    index = grid.index if grid.index.nlevels > 1 else grid.index.get_level_values(0)
    rows = np.where(grid.gaps.any(axis=1, keepdims=True), np.nan, grid.rows)
    table = _compared(source, rows, "none", alpha).drop(columns="pvalue")
    table = table.rename(columns={"estimate": "mean"}).set_axis(index)
    response = problem.design.names.response
    return MarginalMeans(
        table, alpha, response, len(outer), grid.rows, source, _gaps=grid.gaps
    )


def _combined(matrix: Array, rows: Array, rounding: float) -> Array:
    """Return the weights of contrasts of means on the coefficients, ``matrix @ rows``.

    ``matrix`` holds the contrasts, and ``rows`` each mean's weights on the
    coefficients. An entry that cancels to within the relative tolerance ``rounding`` is
    set to exactly zero. Otherwise a coefficient that has no standard error would blank
    that of a contrast from which it cancels. A contrast that uses a row with NaN is
    NaN.
    """
    known = np.nan_to_num(rows)
    combined = matrix @ known
    combined[np.abs(combined) < rounding * (np.abs(matrix) @ np.abs(known))] = 0.0
    combined[(matrix != 0) @ np.isnan(rows).any(axis=1)] = np.nan
    return combined


def _contrast_matrix(
    levels: pd.Index, kind: Any, reference: Any
) -> tuple[list[str], Array]:
    """Return the labels and the weights, (contrasts, levels), of contrasts of means.

    ``kind`` is "pairwise", "reference" (each level against the level ``reference``), or
    a dict of the user's own weights by name.
    """
    if not isinstance(kind, Mapping):
        pairs = _pairs(levels, kind, reference)
        units = np.eye(len(levels))
        labels = [f"{_label(levels[i])} - {_label(levels[j])}" for i, j in pairs]
        return labels, np.array([units[i] - units[j] for i, j in pairs])
    if reference is not None:
        raise ValueError('reference= needs kind="reference".')
    for name, contrast in kind.items():
        values = np.asarray(contrast)
        is_numeric = values.dtype.kind in "fiu" and np.isfinite(values).all()
        if not (is_numeric and values.shape == (len(levels),) and values.any()):
            raise ValueError(
                f"The contrast {name!r} needs one weight for each of {list(levels)}, "
                f"not all of them zero; got {contrast!r}."
            )
    return list(kind), np.array(list(kind.values()), dtype=float)


def _adjustment(kind: Any, adjust: str | None) -> str:
    """Return the name of the multiple-comparison correction for contrasts of means.

    It is the user's ``adjust``, checked, or else the default for ``kind``: Tukey's for
    "pairwise", Dunnett's for "reference", and none for a dict of custom contrasts.
    """
    if isinstance(kind, Mapping) and kind:
        default = "none"
    elif isinstance(kind, str) and kind in _DEFAULTS:
        default = _DEFAULTS[kind]
    else:
        raise ValueError(
            f"kind must be one of {list(_DEFAULTS)}, or a dict of weights such as "
            f"{{'pooled': [-1, 0.5, 0.5]}}; got {kind!r}."
        )
    name = default if adjust is None else str(adjust).lower()
    if name not in _ADJUSTMENTS:
        raise ValueError(f"adjust must be one of {_ADJUSTMENTS}; got {adjust!r}.")
    if name == "tukey" and kind != "pairwise":
        raise ValueError('"tukey" is for all the pairs. Use adjust="dunnett".')
    return name


def _pairs(levels: pd.Index, kind: str, reference: Any) -> list[tuple[int, int]]:
    """Return the pairs of levels to compare, as positions (i, j) for "mean i less mean
    j".

    ``kind`` is "pairwise" for all pairs, or "reference" for each level against the
    level ``reference``, by default the first.
    """
    if len(levels) < 2:
        raise ValueError(
            "There is only one mean, so nothing to compare. For a covariate, give its "
            f"values, as in at={{{levels.names[-1]!r}: [0, 1]}}."
        )
    if kind == "pairwise":
        if reference is not None:
            raise ValueError('reference= needs kind="reference".')
        return list(itertools.combinations(range(len(levels)), 2))
    if reference is not None and reference not in list(levels):
        raise ValueError(f"reference must be one of {list(levels)}; got {reference!r}.")
    base = 0 if reference is None else list(levels).index(reference)
    return [(j, base) for j in range(len(levels)) if j != base]


def _label(level: Any) -> str:
    """Return a level, or a tuple of several factors' levels, as text."""
    return " ".join(map(str, level)) if isinstance(level, tuple) else str(level)


def _compared(
    source: Combinations, rows: Array, adjust: str, alpha: float
) -> pd.DataFrame:
    """Return a table of estimates, tests and intervals for marginal means or contrasts.

    Each of ``rows`` holds the weights of one linear combination of the model's
    coefficients. ``source`` holds those coefficients and their uncertainty. The tests
    that can be made are corrected for multiplicity by the method ``adjust``, and the
    others are NaN.
    """
    table = np.full((6, len(rows)), np.nan)
    known = ~np.isnan(rows).any(axis=1)
    table[:3, known] = source.each(rows[known])
    usable = (table[1] > 0) & (table[2] > 0)
    rows = rows[usable]
    if adjust == "none" or len(rows) < 2:
        table[3:, usable] = source.separately(rows, alpha)
    elif adjust in STEPWISE:
        pvalues, *limits = source.separately(
            rows, alpha_of_each(alpha, len(rows), adjust)
        )
        table[3:, usable] = stepwise(pvalues, adjust), *limits
    else:
        means = int(np.ceil(np.sqrt(2 * len(rows)))) if adjust == "tukey" else None
        table[3:, usable] = source.together(rows, alpha, means)
    columns = ["estimate", "se", "df", "pvalue", "lower", "upper"]
    return pd.DataFrame(table.T, columns=columns)
