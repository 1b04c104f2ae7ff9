"""Marginal means, as a method of a fit or a posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from smskew.inference.combinations import Combinations
from smskew.inference.means import MarginalMeans, marginal_means
from smskew.problem import Problem


class Means:
    """What a results class says about the population's means."""

    _problem: Problem

    def _mean_coefficients(self) -> Combinations:
        """β and, where they are not zero, the means of the effects and of an error."""
        raise NotImplementedError

    def marginal_means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """Estimate the population's mean at each level of a factor, as emmeans does.

        The levels of the other factors have equal weights, and covariates are at their
        means over the fitted rows. A covariate with only two values counts as a factor.

        Parameters
        ----------
        factor : str or list of str
            The variables whose levels are shown, and can be compared.
        by : str or list of str, optional
            Show and compare them at each level of these.
        at : dict, optional
            A value, or a list, for any variable, in place of its levels or mean.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        MarginalMeans
            With ``table``, ``contrasts()`` and ``plot()``.
        """
        source = self._mean_coefficients()
        return marginal_means(self._problem, source, factor, by, at, alpha)
