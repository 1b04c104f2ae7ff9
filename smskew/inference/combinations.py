"""Linear combinations of coefficients, from a fit's covariance or from draws."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from smskew.numerics import multiplicity
from smskew.numerics.arrays import Array
from smskew.numerics.wald import Extended, Wald, sandwiched, t_pvalue, t_quantile
from smskew.storage.record import recorded


class Combinations(Protocol):
    """The interface for inference on linear combinations of coefficients.

    Each method takes ``rows`` of weights, (k, coefficients), one row to a combination.
    """

    def __len__(self) -> int:
        """Return the number of coefficients."""

    def with_a_constant(self) -> Combinations:
        """Return a copy with an extra coefficient fixed at one, so that a linear
        combination of the coefficients can include an offset.
        """

    def each(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the estimate, standard error and degrees of freedom of each linear
        combination of the coefficients.

        ``rows`` has one row of weights on the coefficients for each combination.
        """

    def separately(self, rows: Array, alpha: float) -> tuple[Array, Array, Array]:
        """Test each linear combination of the coefficients against zero, with no
        allowance for multiplicity.

        ``rows`` has one row of weights on the coefficients for each combination. The
        values returned are the p-values, and the lower and upper limits of the ``1 −
        alpha`` intervals.
        """

    def together(
        self, rows: Array, alpha: float, means: int | None
    ) -> tuple[Array, Array, Array]:
        """Test linear combinations of the coefficients against zero as one family,
        allowing for multiplicity.

        ``rows`` has one row of weights on the coefficients for each combination. The
        values returned are the adjusted p-values, and the lower and upper simultaneous
        ``1 − alpha`` limits. If the family is all the pairwise differences of some
        means, ``means`` is the number of those means.
        """


@recorded("combinations")
@dataclass(frozen=True)
class FromCovariance:
    """Inference on linear combinations from a fit's covariance, by t distributions."""

    wald: Wald

    def __len__(self) -> int:
        return len(self.wald.estimates)

    def with_a_constant(self) -> Combinations:
        """Return a copy with an extra coefficient of one and zero variance, so that a
        linear combination of the coefficients can include an offset.
        """
        wald = self.wald
        reference = wald.reference and Extended(wald.reference, len(self), np.inf)
        covariance = np.pad(wald.covariance, (0, 1))
        return FromCovariance(
            Wald(np.append(wald.estimates, 1.0), covariance, reference)
        )

    def each(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the estimate, Wald standard error and degrees of freedom of each
        linear combination of the coefficients.

        ``rows`` has one row of weights on the coefficients for each combination.
        """
        return self.wald.each(rows)

    def separately(self, rows: Array, alpha: float) -> tuple[Array, Array, Array]:
        """Test each linear combination of the coefficients against zero by a t test,
        with no allowance for multiplicity.

        ``rows`` has one row of weights on the coefficients for each combination. The
        values returned are the two-sided p-values, and the lower and upper ``1 −
        alpha`` confidence limits.
        """
        estimate, se, df = self.each(rows)
        reach = t_quantile(df, 1 - alpha / 2) * se
        return t_pvalue(df, estimate / se), estimate - reach, estimate + reach

    def together(
        self, rows: Array, alpha: float, means: int | None
    ) -> tuple[Array, Array, Array]:
        """Test linear combinations of the coefficients against zero, adjusting for
        multiplicity by the largest t statistic or by Tukey's method.

        ``rows`` has one row of weights on the coefficients for each combination. The
        values returned are the adjusted p-values, and the lower and upper simultaneous
        ``1 − alpha`` limits. Tukey's method is used if ``means`` is given, as the
        number of means whose pairwise differences are tested.
        """
        estimate, se, df = self.each(rows)
        if means is None:
            spread = sandwiched(rows, self.wald.covariance, rows)
            pvalues, critical = multiplicity.largest_t(estimate / se, df, spread, alpha)
        else:
            pvalues, critical = multiplicity.tukey(estimate / se, df, means, alpha)
        return pvalues, estimate - critical * se, estimate + critical * se


@recorded("combinations of draws")
@dataclass(frozen=True)
class FromDraws:
    """Inference on linear combinations from posterior draws of the coefficients.

    A p-value is the ``alpha`` of the credible interval that ends at zero.
    """

    draws: Array  # (draws, coefficients)

    def __len__(self) -> int:
        return int(self.draws.shape[1])

    def with_a_constant(self) -> Combinations:
        """Return a copy whose posterior draws have an extra coefficient, always one, so
        that a linear combination of the coefficients can include an offset.
        """
        return FromDraws(np.c_[self.draws, np.ones(len(self.draws))])

    def each(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the posterior mean and standard deviation of each linear combination
        of the coefficients, and infinite degrees of freedom.

        ``rows`` has one row of weights on the coefficients for each combination.
        """
        values = self.draws @ rows.T
        return (
            values.mean(axis=0),
            values.std(axis=0, ddof=1),
            np.full(len(rows), np.inf),
        )

    def separately(self, rows: Array, alpha: float) -> tuple[Array, Array, Array]:
        """Return a posterior p-value and the lower and upper credible limits of each
        linear combination of the coefficients.

        ``rows`` has one row of weights on the coefficients for each combination. The
        p-value is twice the smaller posterior probability of either sign. The intervals
        are equal-tailed, at the level ``1 − alpha``, with no allowance for
        multiplicity.
        """
        values = self.draws @ rows.T
        fewer = np.minimum((values <= 0).sum(axis=0), (values >= 0).sum(axis=0))
        lower, upper = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
        return np.minimum(2 * (fewer + 1) / (len(values) + 1), 1), lower, upper

    def together(
        self, rows: Array, alpha: float, means: int | None
    ) -> tuple[Array, Array, Array]:
        """Test linear combinations of the coefficients against zero, adjusting for
        multiplicity by each posterior draw's largest standardised deviation.

        ``rows`` has one row of weights on the coefficients for each combination. The
        values returned are the adjusted p-values, and the lower and upper simultaneous
        ``1 − alpha`` limits. ``means`` is not used.
        """
        estimate, se, _ = self.each(rows)
        largest = (np.abs(self.draws @ rows.T - estimate) / se).max(axis=1)
        beyond = (largest[:, None] >= np.abs(estimate) / se).sum(axis=0)
        reach = np.quantile(largest, 1 - alpha) * se
        return (beyond + 1) / (len(largest) + 1), estimate - reach, estimate + reach
