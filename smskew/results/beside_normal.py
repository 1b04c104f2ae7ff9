"""The normal model's estimates as users see them: a table, notes and a warning."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.design import REMOVED
from smskew.inference.normal_comparison import (
    LEVEL,
    NormalComparison,
    compare_with_normal,
)
from smskew.numerics.intervals import check_alpha
from smskew.numerics.messages import number, warn
from smskew.numerics.wald import t_quantile
from smskew.results.delegation import Delegate
from smskew.results.report import Report, limit_headings, probability

#: The most coefficients whose values a warning gives.
_MOST_NAMED = 3
_WHY = (
    "This family's coefficient is a shift of the whole distribution, which is not the "
    "difference in means when a covariate also changes the spread or the shape."
)
_ADVICE = (
    "If your question is about means, report the normal estimate and its interval, "
    "from compare_normal()."
)
_PRIOR = "An informative prior on the coefficients can also part the two."
_CENSORED = (
    "With censored rows neither estimate is free of the shape, since each model "
    "supplies what lies beyond the limits. Report both."
)
_LEVEL = (
    "The normal model puts the overall level of the response elsewhere. The intercept "
    "and the marginal means here are means only if the family is right; if you need "
    "means, take the normal model's. Differences between them are not affected by this."
)
_UNCENTRED = (
    "P(same) compares the two after adding the means of the uncentred parts, which the "
    "normal model counts among its fixed effects."
)
_SHIFTS = (
    "This family's fixed effects are shifts, which are differences in means only if no "
    "covariate changes the spread or the shape."
)
_FREE_OF_SHAPE = "Its estimates do not need that assumption."
_NOT_SAVED = (
    "These results were saved without their rows or the normal model's estimates. Fit "
    "the data again to see those."
)


class ShapeWarning(UserWarning):
    """A coefficient differs from the normal model's by more than chance.

    It is then probably not a difference in means, because the covariate changes the
    spread or the shape of the response. ``compare_normal()`` has both estimates. The
    absence of this warning does not show that the two agree.
    """


class BesideNormal(Delegate):
    """The methods that compare a fit or a posterior with the normal mixed model."""

    def __init__(self, owner: Any) -> None:
        super().__init__(owner)
        self._meaning = _FREE_OF_SHAPE
        self._advice = _ADVICE
        if self._problem.is_censored:
            self._meaning = self._advice = _CENSORED

    def compare_normal(self, alpha: float = 0.05) -> pd.DataFrame:
        """Set the fixed effects beside those of the normal model of the same rows.

        Outside the normal family a coefficient is a shift of the whole distribution. It
        is the difference in means only if the covariate leaves the spread and the shape
        alone. The normal model estimates the difference in means in either case.

        Parameters
        ----------
        alpha : float
            One minus the level of the normal model's intervals.

        Returns
        -------
        DataFrame
            For each fixed effect: this ``estimate``; the ``normal`` model's, by REML;
            its ``normal_se``, ``normal_lower`` and ``normal_upper``, by the CR2
            sandwich; and the ``pvalue`` of a test that the two estimate the same thing.
            A large p-value does not show that they do. ``attrs["method"]`` says what
            took the place of REML or CR2 if the model or its size ruled them out, and
            ``attrs["joint_pvalue"]`` is the test behind :class:`smskew.ShapeWarning`.
        """
        check_alpha(alpha)
        comparison = self.owner._normal_comparison or self.compared()
        if comparison.failure:
            raise ValueError(self._failure(comparison))
        table = self._table(comparison, alpha)
        table.attrs = {
            "method": comparison.method,
            "joint_pvalue": comparison.joint_pvalue,
        }
        return table

    def compared(self) -> NormalComparison:
        """Fit the normal mixed model to the same data, and compare the fixed effects.

        The result has the normal model's estimates, and tests of whether they differ
        from those of this skewed or heavy-tailed model.
        """
        if not self._problem.has_data:
            raise ValueError(REMOVED)
        if self._problem.design.rows.endog is None:
            raise ValueError("This model has no response to fit the normal model to.")
        return compare_with_normal(self._problem, self.owner._estimated())

    def warn_of_a_difference(self) -> None:
        """Warn if the fixed effects differ from the normal model's beyond chance."""
        comparison = self.owner._normal_comparison
        if comparison is not None and comparison.differing:
            warn(
                self._difference(comparison, self._problem.design.names.fixed),
                ShapeWarning,
            )

    def notes_on_means(self) -> tuple[str, ...]:
        """Return cautions to print under a table of marginal means.

        They say where the fixed effects or the overall level differ, by more than
        chance, from those of the normal mixed model of the same data.
        """
        comparison = self.owner._normal_comparison
        if comparison is None:
            return ()
        return tuple(self._findings(comparison, self._problem.design.names.fixed))

    def add_to(self, report: Report, alpha: float, names: Sequence[str]) -> None:
        """Add the table of the normal model's estimates, and its notes, to a summary.

        ``names`` labels the fixed effects. If there is no comparison to show, a note
        says why.
        """
        comparison = self.owner._normal_comparison
        if comparison is None:
            if self.owner._shows_normal and not self._problem.has_data:
                report.add_text(f"{_SHIFTS} {_NOT_SAVED}")
            return
        if comparison.failure:
            report.add_text(f"{_SHIFTS} {self._failure(comparison)}")
            return
        table = self._table(comparison, alpha).set_axis(names)
        headings = ["Estimate", "Normal", "Std.Err.", *limit_headings(alpha)]
        cells = table.iloc[:, :-1].map(number).set_axis(headings, axis=1)
        cells["P(same)"] = table["pvalue"].map(probability)
        marked = comparison.pvalues < LEVEL
        marked[comparison.differing] = True
        cells[""] = np.where(marked, "!", "")
        report.add_section("Beside the normal", cells)
        report.extra_txt[:0] = self._findings(
            comparison, names
        )  # Just under the table.
        report.extra_txt += self._key(comparison)

    def _table(self, comparison: NormalComparison, alpha: float) -> pd.DataFrame:
        """Return a table of this model's fixed effects beside the normal model's.

        It also has the normal model's standard errors and confidence limits, and the
        p-value of each difference between the two models.
        """
        reach = t_quantile(comparison.df, 1 - alpha / 2) * comparison.errors
        columns = {
            "estimate": self.owner.fe_params,
            "normal": comparison.values,
            "normal_se": comparison.errors,
            "normal_lower": comparison.values - reach,
            "normal_upper": comparison.values + reach,
            "pvalue": comparison.pvalues,
        }
        return pd.DataFrame(columns, copy=True)

    @staticmethod
    def _failure(comparison: NormalComparison) -> str:
        """Return the message that says why the normal model could not be fitted."""
        return (
            f"The normal model could not be fitted for comparison. {comparison.failure}"
        )

    def _key(self, comparison: NormalComparison) -> list[str]:
        """Return the summary's legend for its table of the normal model's fixed
        effects.

        It says how that model was fitted, and what the p-values and marks mean.
        """
        return [
            f"{_SHIFTS} The normal model is fitted {comparison.method}. "
            f"{self._meaning} P(same) tests whether the two estimates differ, and ! "
            "marks those that do. A large P(same) does not show that they agree.",
            *([_UNCENTRED] if self._problem.spec.has_shift else []),
        ]

    def _findings(
        self, comparison: NormalComparison, names: Sequence[str]
    ) -> list[str]:
        """Return notes on where these estimates differ from the normal mixed model's.

        There is one if any coefficients differ by more than chance, and one if the
        overall level of the response does. ``names`` labels the fixed effects.
        """
        notes = [self._difference(comparison, names)] if comparison.differing else []
        return [*notes, _LEVEL] if comparison.level_differs else notes

    def _difference(self, comparison: NormalComparison, names: Sequence[str]) -> str:
        """Return a message on which coefficients differ from the normal model's.

        It also says why they can differ, and which to report.
        """
        ours = self.owner.fe_params.to_numpy()
        places = comparison.differing
        pairs = [
            f"{names[j]!r} is {ours[j]:#.4g} here but {comparison.values[j]:#.4g} in "
            "the normal model"
            for j in places[:_MOST_NAMED]
        ]
        if len(places) > _MOST_NAMED:
            pairs.append(f"and so on for {len(places) - _MOST_NAMED} more")
        sentences = [
            f"The estimates differ by more than chance: {'; '.join(pairs)}.",
            _WHY,
            self._advice,
            _PRIOR if hasattr(self.owner, "priors") else "",
        ]
        return " ".join(filter(None, sentences))
