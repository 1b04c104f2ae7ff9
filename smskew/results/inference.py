"""Tests, profiles and resampling, as methods of a fit."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from smskew.compat.fits import as_fitted
from smskew.inference.bootstrap import Bootstrap, bootstrap
from smskew.inference.likelihood_ratio import LikelihoodRatio, likelihood_ratio
from smskew.inference.refit import require_estimates
from smskew.inference.score import ScoreTest
from smskew.inference.score_correlation import correlation_test
from smskew.inference.score_skewness import skewness_test
from smskew.inference.score_tails import tails_test
from smskew.inference.validation import Validation, validate
from smskew.results.delegation import FitDelegate
from smskew.results.profile import Profile, profiles


class Inference(FitDelegate):
    """The methods of a fit for score and likelihood-ratio tests, profile likelihoods,
    the bootstrap and the validation of forecasts.
    """

    def score_test_skewness(self) -> ScoreTest:
        """Test a symmetric fit for skewness of the random effects.

        With a normal tail this is a third-order score test, which heavy tails
        mislead; the result says when they do. With a heavy tail it is the usual
        efficient score test. The errors must be the effects' partner; otherwise use
        :meth:`compare_lr_test`.

        Returns
        -------
        ScoreTest
            Its ``zvalues`` are positive for effects that are skewed to the right.
        """
        require_estimates(self._fit, "A score test")
        return skewness_test(self._problem, self._fit.point)

    def score_test_correlation(self, order: int | None = None) -> ScoreTest:
        """Test for serial correlation beyond what was fitted.

        Parameters
        ----------
        order : int, optional
            The autoregressive order of the alternative. By default 1, one more
            than a fitted AR or ARMA has, or 2 after CAR1 and DEC. After those two,
            or for irregular times, the lags count rows.

        Returns
        -------
        ScoreTest
        """
        require_estimates(self._fit, "A score test")
        return correlation_test(self._problem, self._fit.point, order)

    def score_test_tails(self) -> ScoreTest:
        """Test a normal or skew-normal fit against t tails, one-sided.

        The errors must be normal; otherwise use :meth:`compare_lr_test`.

        Returns
        -------
        ScoreTest
            Its ``statistic`` is a z value, positive for heavy tails.
        """
        require_estimates(self._fit, "A score test")
        return tails_test(self._problem, self._fit.point)

    def compare_lr_test(
        self,
        restricted: Any,
        *,
        nboot: int | None = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LikelihoodRatio:
        """Test a smaller model within this one by the likelihood ratio.

        Parameters
        ----------
        restricted : SkewMixedLMResults or MixedLMResults
            A special case of this model, fitted to the same rows.
        nboot : int, optional
            Take the p-value from this many simulations of the smaller model. By
            default it comes from large-sample theory, allowing for boundaries. Where
            that is too liberal for fixed effects, it is at least that of their F test.
        rng, n_jobs, progress
            As for :meth:`bootstrap`.

        Returns
        -------
        LikelihoodRatio
            The tuple ``(statistic, pvalue, df)``; ``reference`` names the distribution.
        """
        full = as_fitted(self.owner)
        null = as_fitted(restricted)
        return likelihood_ratio(full, null, nboot, rng, n_jobs, progress)

    def profile(
        self,
        name: str,
        values: Any = None,
        alpha: float = 0.05,
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Profile:
        """Profile the log-likelihood in one parameter.

        Parameters
        ----------
        name : str
            A label of ``params``.
        values : array_like, optional
            Where to evaluate it, besides the estimate. By default, far enough for a
            99% interval.
        alpha : float
            Go further if an interval at this level needs it.
        rng, n_jobs, progress
            As for :meth:`bootstrap`; nothing here is random.

        Returns
        -------
        Profile
            With ``table``, ``conf_int()`` and ``plot()``.
        """
        problem = self._problem
        fit = self._fit
        return profiles(problem, fit, [name], values, alpha, n_jobs, progress)[0]

    def profile_conf_int(
        self,
        names: Sequence[str] | str | None = None,
        alpha: float = 0.05,
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return confidence intervals from the profile likelihood.

        Parameters
        ----------
        names : str or list of str, optional
            Labels of ``params``. By default, all that have a profile.
        alpha : float
            One minus the level.
        rng, n_jobs, progress
            As for :meth:`bootstrap`; nothing here is random.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        problem = self._problem
        fit = self._fit
        if names is None:
            eligible = problem.layout.names[
                problem.spec.p if fit.settings.reml else 0 :
            ]
            names = [name for name in eligible if name not in fit.unidentified]
        names = [names] if isinstance(names, str) else list(names)
        traced = profiles(problem, fit, names, None, alpha, n_jobs, progress)
        return pd.DataFrame(
            [profile.conf_int(alpha) for profile in traced], index=names
        )

    def bootstrap(
        self,
        nboot: int = 999,
        kind: str = "parametric",
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit the model to simulated or resampled data.

        Parameters
        ----------
        nboot : int
            The number of replicates.
        kind : {"parametric", "subject"}
            Simulate from the fit, or draw whole subjects with replacement.
        rng : int or Generator, optional
            The source of randomness. The numbers do not depend on ``n_jobs``.
        n_jobs : int, optional
            Processes to use, as in joblib; -1 for all. By default one, unless
            ``joblib.parallel_config`` says otherwise.
        progress : bool, optional
            Show a progress bar. By default, only after five seconds.

        Returns
        -------
        Bootstrap
            With ``params``, ``bse``, ``conf_int()``, ``forecast()`` and ``n_failed``.
        """
        return bootstrap(self._problem, self._fit, nboot, kind, rng, n_jobs, progress)

    def validate_forecasts(
        self,
        k: int = 1,
        refit: bool = False,
        alpha: float = 0.05,
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Validation:
        """Hold out each subject's last rows, and forecast them from the rest.

        Parameters
        ----------
        k : int
            The rows held out from each subject that has more than this.
        refit : bool
            True fits the model once for each subject, without that subject's last
            rows, as Lin (2008) does. False fits it once, without anyone's.
        alpha : float
            One minus the level of the intervals.
        rng, n_jobs, progress
            As for :meth:`bootstrap`; nothing here is random.

        Returns
        -------
        Validation
            With ``msd``, ``mad``, ``mard``, ``coverage`` and the ``forecasts``.
        """
        return validate(self._problem, self._fit, k, refit, alpha, n_jobs, progress)
