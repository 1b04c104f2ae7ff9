"""Fitted models, ours or ``MixedLM``'s, in one form for comparison."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.adapter import is_mixedlm
from smskew.compat.patterns import blocks_of, read_pattern, with_blocks
from smskew.formula import from_arrays
from smskew.ml import Fit, Settings
from smskew.numerics.arrays import Array
from smskew.parameters.given import assemble
from smskew.problem import Options, Problem


@dataclass(frozen=True)
class Fitted:
    """A model and its fit."""

    problem: Problem
    fit: Fit

    @classmethod
    def of(cls, results: Any) -> Fitted:
        """From a results object."""
        if isinstance(getattr(results, "_fit", None), Fit):
            return cls(results._problem, results._fit)
        if is_mixedlm(results):
            return _from_mixedlm(results)
        raise TypeError(
            "Expected the results of fit(), from smskew or MixedLM; got "
            f"{type(results).__name__}."
        )

    @property
    def n_params(self) -> int:
        return self.problem.layout.size


def _from_mixedlm(results: Any) -> Fitted:
    model, q = results.model, results.k_re
    if results.k_vc:
        raise ValueError(
            "This MixedLM fit has variance components, which smskew cannot express."
        )
    # What fit_regularized returns has no freepat.
    if not hasattr(results, "freepat") or results.cov_pen or model.fe_pen:
        raise ValueError(
            "This MixedLM fit is penalized, so it is not at the likelihood's maximum."
        )
    pattern = np.ones((q, q), dtype=bool)
    if results.freepat is not None:
        pattern = read_pattern(results.freepat, model.k_fe, q)
    covariance = np.asarray(results.cov_re)
    if covariance[~pattern].any():
        raise ValueError(
            "This MixedLM fit holds a covariance away from zero, which smskew cannot "
            "express."
        )
    order, blocks = blocks_of(pattern)
    exog = pd.DataFrame(model.exog, columns=model.exog_names[: model.k_fe])
    design = from_arrays(model.endog, exog, model.groups, model.exog_re[:, order])
    problem = Problem.build(with_blocks(design, blocks), Options("normal"))
    pieces = np.asarray(results.fe_params), covariance[np.ix_(order, order)]
    point = problem.layout.point(assemble(problem.layout, *pieces, results.scale))
    unknown = np.full((problem.layout.size,) * 2, np.nan)
    settings = Settings(reml=bool(results.reml))
    # MixedLM computes llf on demand, as REML or ML by its model's latest fit.
    llf = problem.loglike(point, settings.reml)
    return Fitted(problem, Fit(point, llf, unknown, settings, bool(results.converged)))


def _fingerprint(problem: Problem) -> list[Array]:
    """What the rows amount to, whatever their order and the groups' labels."""
    rows = problem.design.rows
    assert rows.endog is not None
    totals = np.bincount(rows.codes, rows.endog)
    return [np.sort(part) for part in (rows.endog, rows.sizes, totals)]


def _alike(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    return bool((np.abs(first - second) <= 1e-9 * np.abs(first).max(axis=0)).all())


def require_same_rows(first: Problem, second: Problem) -> None:
    """Refuse to compare the likelihoods of different data."""
    sizes = first.panel.n_rows, second.panel.n_rows
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"The fits use different rows ({sizes[0]} and {sizes[1]} of them), so "
            "their likelihoods cannot be compared. Drop the rows that either model "
            "lacks, and fit both again."
        )
    if not all(map(_alike, _fingerprint(first), _fingerprint(second))):
        raise ValueError(
            "The fits use different rows, responses or groups, so their likelihoods "
            "cannot be compared."
        )


def require_comparable(first: Fitted, second: Fitted) -> None:
    """Refuse two maxima that do not measure the same thing."""
    require_same_rows(first.problem, second.problem)
    if first.fit.settings.reml != second.fit.settings.reml:
        raise ValueError(
            "A REML fit cannot be compared with an ML one. Use reml=False for both."
        )
    if first.fit.settings.reml:
        one, other = (
            np.sort(f.problem.design.rows.exog, axis=0) for f in (first, second)
        )
        if not _alike(*(x[:, np.lexsort(x)] for x in (one, other))):
            raise ValueError(
                "REML fits with different fixed effects cannot be compared. Fit both "
                "with reml=False."
            )
