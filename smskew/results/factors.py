"""What results say about the grouping factors other than the subject."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smskew.numerics.arrays import Array
from smskew.plots.levels import plot_levels
from smskew.prediction.factor_effects import factor_effects
from smskew.results.delegation import Delegate


@dataclass(frozen=True, repr=False)
class FactorEffects:
    """One grouping factor of a fit or a posterior.

    Attributes
    ----------
    name : str
        As in the formula.
    cov : DataFrame
        The covariance of a level's effects.
    effects, effects_se : DataFrame
        The mean and the standard deviation of each level's effects given the data. A
        fit takes its parameters as known.
    """

    name: str
    cov: pd.DataFrame
    effects: pd.DataFrame
    effects_se: pd.DataFrame

    def plot(self, alpha: float = 0.05, ax: Any = None, fig: Any = None) -> Any:
        """Draw the levels' effects in order, with normal intervals.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        ax : Axes, optional
            Where to draw, for a factor with one effect.
        fig : Figure, optional
            An empty figure, for a panel for each effect.

        Returns
        -------
        Figure
        """
        return plot_levels(self.name, self.effects, self.effects_se, alpha, ax, fig)

    def __repr__(self) -> str:
        return f"{self.name}: {len(self.effects)} levels, with covariance\n{self.cov}"


class OtherFactors(Delegate):
    """The members of results that report on further grouping factors, such as sites."""

    @cached_property
    def _levels(self) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
        """The predicted random effects of each grouping factor other than the subject.

        For each factor, such as site, there are two tables with a row for each level:
        the effects' means given the data, and their standard deviations.
        """
        problem = self._problem
        tables = []
        moments = factor_effects(problem, *self.owner._for_effects)
        for j, (mean, variance) in enumerate(moments):
            labels = problem.design.rows.factors[j].labels
            axes = labels, list(problem.factors[j].names.terms)
            sd = np.sqrt(variance)
            tables.append((pd.DataFrame(mean, *axes), pd.DataFrame(sd, *axes)))
        return tables

    @cached_property
    def factors(self) -> dict[str, FactorEffects]:
        """The random effects of each grouping factor other than the subject, by name.

        For a factor such as site, the value holds the estimated covariance, and each
        level's predicted effects with their standard errors.
        """
        by_name = {}
        matrices = self.owner._summaries.factor_covariances
        for factor, matrix, tables in zip(
            self._problem.factors, matrices, self.owner._levels, strict=True
        ):
            names = list(factor.block.names)
            cov = pd.DataFrame(matrix, names, names, copy=True)
            by_name[factor.names.name] = FactorEffects(
                factor.names.name, cov, *(t.copy() for t in tables)
            )
        return by_name

    @property
    def vcomp(self) -> Array:
        """The estimated variance components, ordered as in statsmodels' ``MixedLM``.

        For an lme4-style formula, they are the variances of the random effects of the
        grouping factors other than the subject.
        """
        summaries = self.owner._summaries
        names = self._problem.design.names
        pairs = zip(names.factors, summaries.factor_covariances, strict=True)
        variances = {factor.name: np.diag(matrix) for factor, matrix in pairs}
        of_subject = np.diag(summaries.effect_covariance)
        return np.concatenate(
            [
                of_subject[:0],
                *(variances.get(n, of_subject) for n in names.components or variances),
            ]
        )
