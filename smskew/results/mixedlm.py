"""The names that scripts written for ``MixedLM`` expect on a fit."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, t_test_multi
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smskew.adapter import MixedLMParams
from smskew.compat.keywords import FIT_OPTIONS, refuse_keywords
from smskew.compat.model import MixedLMCounts
from smskew.inference.refit import require_estimates
from smskew.inference.variance_profile import variance_profile
from smskew.ml import Fit
from smskew.numerics.arguments import check_count
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import Scales
from smskew.parameters.estimates import true_covariances
from smskew.results.derived import delta_method
from smskew.results.estimates import LabelledEstimates
from smskew.results.pairwise import factor_coding, pairs


class MixedLMNames(LabelledEstimates, MixedLMCounts):
    """What ``MixedLMResults`` has beyond any statsmodels result."""

    _fit: Fit

    @property
    def vcomp(self) -> Array:
        """The variance components, of which there are none."""
        return np.zeros(0)

    @property
    def cov_re_unscaled(self) -> pd.DataFrame:
        """``cov_re / scale``."""
        return self.cov_re / float(self._estimates.scale)

    @property
    def params_object(self) -> MixedLMParams:
        """``fe_params`` and ``cov_re_unscaled``, as ``MixedLM`` takes a start."""
        return MixedLMParams.from_components(
            np.array(self.fe_params), np.array(self.cov_re_unscaled)
        )

    @property
    def freepat(self) -> MixedLMParams | None:
        """Ones where ``dispersion_re`` is estimated; None if that is everywhere."""
        spec = self._problem.spec
        if spec.pattern.all():
            return None
        return MixedLMParams.from_components(np.ones(spec.p), 1.0 * spec.pattern)

    @cached_property
    def bse_re(self) -> pd.Series:
        """The standard errors of ``cov_re``'s lower triangle, row by row.

        They are 0 for a covariance that is held at zero, and NaN where ``cov_re`` is
        infinite or a variance is estimated at zero. ``MixedLM``'s are smaller by a
        factor of about ``sqrt(scale)``, and so are not in the units of ``cov_re``.
        """
        spec, names = self._problem.spec, self._problem.design.names.random
        rows, columns = np.tril_indices(spec.q)
        values, covariance = delta_method(
            self._problem,
            self._fit,
            lambda at: true_covariances(spec, at)[0][..., rows, columns],
            Scales(np.where(rows == columns, 0.0, -np.inf)),
        )
        variances = values[rows == columns]
        usable = np.isfinite(variances) & (variances > 0)
        errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        labels = [
            f"{names[i]} Var" if i == j else f"{names[j]} x {names[i]} Cov"
            for i, j in zip(rows, columns, strict=True)
        ]
        return pd.Series(errors, labels).where(usable[rows] & usable[columns])

    def profile_re(
        self,
        re_ix: int | str,
        vtype: str = "re",
        num_low: int = 5,
        dist_low: float = 1.0,
        num_high: int = 5,
        dist_high: float = 1.0,
        **other: Any,
    ) -> Array:
        """Profile the log-likelihood in a variance on the diagonal of ``cov_re``.

        Parameters
        ----------
        re_ix : int or str
            The random effect's position or name.
        vtype : {"re"}
            ``MixedLM``'s "vc" does not apply.
        num_low, num_high : int
            The numbers of evenly spaced points below and above the estimate.
        dist_low, dist_high : float
            How far they reach from it.
        **other
            ``MixedLM``'s options for its refits, accepted only at their defaults.

        Returns
        -------
        ndarray
            Each variance, the estimate among them, beside its log-likelihood.

        See Also
        --------
        profile : Any parameter, with an interval and a plot.
        """
        refuse_keywords(other, self.profile_re, FIT_OPTIONS)
        if vtype != "re":
            raise ValueError(
                f'There are no variance components, so vtype must be "re"; got '
                f"{vtype!r}."
            )
        require_estimates(self._fit, "A profile")
        effect = _effect(re_ix, self._problem.design.names.random)
        estimate = float(self._covariances[0][effect, effect])
        if not np.isfinite(estimate):
            raise ValueError(
                "The tail is so heavy that the effects have no variance. Use profile() "
                "for their dispersion."
            )
        below = -_distances("low", num_low, dist_low)[::-1]
        if num_low and dist_low >= estimate:
            raise ValueError(
                f"dist_low must be less than the estimated variance, {estimate:.6g}."
            )
        moves = np.r_[below, 0.0, _distances("high", num_high, dist_high)]
        heights = variance_profile(self._problem, self._fit, effect, moves)
        if failed := np.isnan(heights).sum():
            message = (
                f"{failed} points of the profile could not be fitted, and are NaN."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return np.column_stack([estimate + moves, heights])

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Test the difference between every two levels of a factor.

        Parameters
        ----------
        term_name : str
            The factor's main effect, as ``wald_test_terms`` names it. In a model with
            interactions, the differences are those where the other columns are zero.
        method : str or list of str
            Corrections for multiplicity, as in statsmodels' ``multipletests``.
        alpha : float
            The level at which the corrected tests reject.
        factor_labels : list of str, optional
            Names to show for the levels.

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` has a row for each pair.
        """
        design = self._problem.design
        levels, coding = factor_coding(design, term_name)
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels needs a name for each of {list(levels)}.")
        labels, rows = pairs(levels if factor_labels is None else factor_labels, coding)
        if rows.shape[1] != len(dict(design.names.terms)[term_name]):
            raise ValueError(
                f"Empty cells leave {term_name!r} without some of its columns. Use "
                "marginal_means."
            )
        contrasts = np.zeros((len(rows), self._problem.layout.size))
        contrasts[:, list(dict(design.names.terms)[term_name])] = rows
        table = t_test_multi(self, contrasts, method, alpha, contrast_names=labels)
        return MultiCompResult(
            result_frame=table,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=np.array(coding),
        )

    def to_marginaleffects(self, data: Any) -> Any:
        """This fit as a model for the marginaleffects package.

        Its predictions, slopes and comparisons are those of the population mean.
        Give ``slopes`` and ``avg_slopes`` the argument ``eps_vcov=1.0``: the mean is
        linear in the coefficients, and the default step loses digits to rounding.

        Parameters
        ----------
        data : DataFrame
            The rows to average over, usually the fitted table, of which the model
            keeps no copy. Incomplete rows are left out.

        Returns
        -------
        marginaleffects.classes.ModelAbstract
        """
        from smskew.results.marginal_effects import MarginalEffectsModel

        return MarginalEffectsModel(self, data)


def _effect(given: int | str, names: Sequence[str]) -> int:
    if given in names:
        return names.index(given)
    if isinstance(given, Integral) and -len(names) <= int(given) < len(names):
        return int(given) % len(names)
    raise ValueError(
        f"re_ix must be the position or name of one of {list(names)}; got {given!r}."
    )


def _distances(side: str, count: int, reach: float) -> Array:
    check_count(f"num_{side}", count, 0)
    if not 0 <= reach < np.inf:
        raise ValueError(f"dist_{side} must be a distance, 0 or more; got {reach!r}.")
    return np.linspace(0, reach, count + 1)[1:]
