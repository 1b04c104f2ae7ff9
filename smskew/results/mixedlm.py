"""The names that scripts written for ``MixedLM`` expect on a fit."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, t_test_multi
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smskew.compat.adapter import MixedLMParams
from smskew.compat.keywords import FIT_OPTIONS, refuse_keywords
from smskew.data.design import Design
from smskew.data.formula.encoder import TableEncoder
from smskew.data.formula.factorial import Factorial
from smskew.inference.refit import require_estimates
from smskew.inference.tracer import variance_profile
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import Scales
from smskew.numerics.messages import check_count, warn
from smskew.results.delegation import FitDelegate
from smskew.results.derived import delta_method


class MixedLMNames(FitDelegate):
    """The members of a fit that exist to match statsmodels' ``MixedLMResults``."""

    @property
    def cov_re_unscaled(self) -> pd.DataFrame:
        """The random effects' covariance over σ², ``cov_re / scale``."""
        return self.owner.cov_re / float(self.owner._summaries.estimates.scale)

    @property
    def params_object(self) -> MixedLMParams:
        """The estimates as the ``MixedLMParams`` that ``MixedLM`` takes as a start."""
        return MixedLMParams.from_components(
            np.array(self.owner.fe_params),
            np.array(self.cov_re_unscaled),
            vcomp=self.owner.vcomp / self.owner.scale,
        )

    @property
    def freepat(self) -> MixedLMParams | None:
        """The pattern of estimated parameters, as in statsmodels' ``MixedLMResults``.

        It has ones for the entries of the random effects' dispersion matrix that are
        estimated, and zeros for those held at zero. It is None if all are estimated.
        """
        spec = self._problem.spec
        if spec.effects.pattern.all():
            return None
        return MixedLMParams.from_components(
            np.ones(spec.p), 1.0 * spec.effects.pattern
        )

    @cached_property
    def bse_re(self) -> pd.Series:
        """The standard errors of ``cov_re``'s lower triangle, row by row.

        They are 0 for a covariance that is held at zero, and NaN where ``cov_re`` is
        infinite or a variance is estimated at zero. ``MixedLM``'s are smaller by a
        factor of about ``sqrt(scale)``, and so are not in the units of ``cov_re``.
        """
        spec = self._problem.spec
        names = self._problem.design.names.random
        rows, columns = np.tril_indices(spec.q)
        values, covariance = delta_method(
            self._problem,
            self._fit,
            lambda at: spec.effect_covariance(at)[..., rows, columns],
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
            For ``MixedLM``'s "vc", use :meth:`profile`.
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
                f'vtype must be "re"; got {vtype!r}. For a variance component, give '
                "its name in params to profile()."
            )
        require_estimates(self._fit, "A profile")
        effect = _effect(re_ix, self._problem.design.names.random)
        estimate = float(self.owner._summaries.effect_covariance[effect, effect])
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
            warn(message, ConvergenceWarning)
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
        columns = list(dict(design.names.terms)[term_name])
        if rows.shape[1] != len(columns):
            raise ValueError(
                f"Empty cells leave {term_name!r} without some of its columns. Use "
                "marginal_means."
            )
        contrasts = np.zeros((len(rows), self._problem.layout.size))
        contrasts[:, columns] = rows
        table = t_test_multi(
            self.owner, contrasts, method, alpha, contrast_names=labels
        )
        return MultiCompResult(
            result_frame=table,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=np.array(coding),
        )

    def to_marginaleffects(self, data: Any) -> Any:
        """Return this fit as a model for the marginaleffects package.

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

        return MarginalEffectsModel(self.owner, data)


def _effect(re_ix: int | str, names: Sequence[str]) -> int:
    """Return the position of a random effect that is given by its name or position."""
    if re_ix in names:
        return names.index(re_ix)
    if isinstance(re_ix, Integral) and -len(names) <= int(re_ix) < len(names):
        return int(re_ix) % len(names)
    raise ValueError(
        f"re_ix must be the position or name of one of {list(names)}; got {re_ix!r}."
    )


def _distances(side: str, count: int, reach: float) -> Array:
    """Return the offsets from an estimated variance at which to profile it.

    There are ``count`` of them, positive and evenly spaced up to ``reach``. ``side`` is
    "low" or "high", and serves only to name the user's arguments in an error.
    """
    check_count(f"num_{side}", count, 0)
    if not 0 <= reach < np.inf:
        raise ValueError(f"dist_{side} must be a distance, 0 or more; got {reach!r}.")
    return np.linspace(0, reach, count + 1)[1:]


def factor_coding(design: Design, term: str) -> tuple[Sequence[Any], Array]:
    """Return the levels of a categorical fixed term, and its contrast matrix.

    The matrix is (levels, columns): each row holds the values that the term's columns
    of the design matrix take at that level. A term that is not the main effect of one
    factor raises ValueError.
    """
    terms = dict(design.names.terms)
    if not isinstance(design.encoder, TableEncoder):
        raise ValueError("t_test_pairwise needs a model built from a formula.")
    if term not in terms:
        raise ValueError(f"There is no fixed term {term!r}; there are {list(terms)}.")
    coding = design.encoder.fixed_part.coding
    (coded,) = (each for each in Factorial(coding).terms if each.name == term)
    if len(coded.sizes) == len(coded.blocks) == 1 and coded.categorical:
        ((factor, contrasts),) = coded.blocks[0].factors.items()
        return coding.products.levels[factor], contrasts
    raise ValueError(
        f"t_test_pairwise needs the main effect of a categorical factor, and {term!r} "
        "is not one."
    )


def pairs(labels: Sequence[Any], coding: Array) -> tuple[list[str], Array]:
    """Return the names and the contrast vectors of all pairwise differences of levels.

    Each is a later level less an earlier one. ``labels`` names the factor's levels, and
    ``coding`` has each level's row of the design matrix, in the factor's columns.
    """
    places = list(itertools.combinations(range(len(coding)), 2))
    names = [f"{labels[j]}-{labels[i]}" for i, j in places]
    return names, np.array([coding[j] - coding[i] for i, j in places])
