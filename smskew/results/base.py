"""What a fit and a posterior both offer."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import pandas as pd

from smskew import storage
from smskew.data.panel import Panel
from smskew.inference.combinations import Combinations
from smskew.inference.normal_comparison import Estimated, NormalComparison
from smskew.likelihood.interface import Effects
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.prediction.effect_draws import EffectDraws
from smskew.results.beside_normal import BesideNormal
from smskew.results.delegation import attribute, method
from smskew.results.errors_by_time import ErrorsByTime
from smskew.results.estimates import LabelledEstimates, Summaries
from smskew.results.factors import OtherFactors
from smskew.results.marginal_means import MarginalMeans, marginal_means
from smskew.results.prediction import Predictions


class Results(storage.Stored):
    """The base class of a maximum-likelihood fit and of a posterior.

    A subclass supplies the numbers, and the delegates label them.
    """

    model: Any
    _problem: Problem
    #: The parameters in scaled units: the estimates as a batch of one, or the draws.
    _points: Point
    #: The name of the attribute that holds the fit or the sample, which is the last
    #: argument of the constructor.
    _OUTCOME: str
    #: The names of the cached values that need the rows, which ``remove_data`` keeps.
    _SURVIVORS: tuple[str, ...]

    fe_params = attribute(LabelledEstimates, LabelledEstimates.fe_params)
    dispersion_re = attribute(LabelledEstimates, LabelledEstimates.dispersion_re)
    cov_re = attribute(LabelledEstimates, LabelledEstimates.cov_re)
    var_resid = attribute(LabelledEstimates, LabelledEstimates.var_resid)
    delta_re = attribute(LabelledEstimates, LabelledEstimates.delta_re)
    skew_re = attribute(LabelledEstimates, LabelledEstimates.skew_re)
    delta_error = attribute(LabelledEstimates, LabelledEstimates.delta_error)
    skew_error = attribute(LabelledEstimates, LabelledEstimates.skew_error)
    tail_params = attribute(LabelledEstimates, LabelledEstimates.tail_params)
    corr_params = attribute(LabelledEstimates, LabelledEstimates.corr_params)
    variance_params = attribute(LabelledEstimates, LabelledEstimates.variance_params)
    _levels = attribute(OtherFactors, OtherFactors._levels)
    factors = attribute(OtherFactors, OtherFactors.factors)
    vcomp = attribute(OtherFactors, OtherFactors.vcomp)
    error_cov = method(ErrorsByTime, ErrorsByTime.error_cov)

    random_effects_frame = attribute(Predictions, Predictions.random_effects_frame)
    random_effects = attribute(Predictions, Predictions.random_effects)
    random_effects_cov = attribute(Predictions, Predictions.random_effects_cov)
    subject_weights = attribute(Predictions, Predictions.subject_weights)
    fittedvalues = attribute(Predictions, Predictions.fittedvalues)
    resid = attribute(Predictions, Predictions.resid)
    row_weights = attribute(Predictions, Predictions.row_weights)
    imputed = attribute(Predictions, Predictions.imputed)
    predict = method(Predictions, Predictions.predict)
    compare_normal = method(BesideNormal, BesideNormal.compare_normal)

    @cached_property
    def _summaries(self) -> Summaries:
        """The parameter estimates, with the means, variances and skewness they imply.

        For an MCMC sample, each is a posterior mean.
        """
        raise NotImplementedError

    @cached_property
    def _effects(self) -> Effects:
        """Each subject's predicted random effects and their covariance, given the data.

        With them comes the mean of the subject's latent mixing weight, which makes the
        tail heavy and is small for an outlier.
        """
        raise NotImplementedError

    def _weights_by_row(self) -> Array:
        """Return the mean, given the data, of each observation's latent mixing weight.

        This is for "independent-t" errors, where each observation has a weight of its
        own that divides its variance. A small one marks an outlier.
        """
        raise NotImplementedError

    def _imputed_panel(self) -> Panel:
        """Return the model's packed data with the censored responses imputed.

        Each is replaced by its conditional mean given all the observed data.
        """
        raise NotImplementedError

    @cached_property
    def _responses(self) -> Array:
        """The response of each row in the fit, with censored ones imputed.

        A censored response is replaced by its conditional mean given the data.
        """
        problem = self._problem
        return problem.responses(
            self._imputed_panel() if problem.is_censored else problem.panel
        )

    @property
    def _for_effects(self) -> tuple[Point, EffectDraws | None]:
        """The parameter values over which predicted random effects are averaged.

        They are the estimates of a fit, or MCMC draws. The second item holds the random
        effects that the sampler drew with those, or is None.
        """
        return self._points, None

    def _conditional_mean(self, new: Any) -> pd.Series:
        """Return each new row's forecast mean, given its subject's observed rows."""
        raise NotImplementedError

    def _mean_coefficients(self) -> Combinations:
        """Return the coefficients of the population mean, for marginal means and
        contrasts.

        They are the fixed effects β and, where they are not zero, the means of the
        random effects and of an error. The object returned gives estimates, tests and
        intervals for linear combinations of them.
        """
        raise NotImplementedError

    def _estimated(self) -> Estimated:
        """Gather what is needed to test these fixed effects against a normal model's.

        That is the coefficients of the population mean with their covariance, the
        parameter estimates (or one MCMC draw), and the responses. The test shows
        whether allowing for skewness or heavy tails has moved the fixed effects.
        """
        raise NotImplementedError

    @property
    def _shows_normal(self) -> bool:
        """Whether the summary should show the normal model's estimates beside these."""
        return self._problem.spec.p > 0 and not self._problem.spec.is_normal

    @cached_property
    def _normal_comparison(self) -> NormalComparison | None:
        """The normal mixed model's fixed effects, with tests of whether ours differ.

        The summary shows them. It is None where there is nothing to compare, as when
        this model is itself normal or its data have been removed.
        """
        wanted = self._shows_normal and self._problem.has_data
        return BesideNormal(self).compared() if wanted else None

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
        Outside the normal family, these are means only if the family is right and no
        covariate changes the spread or the shape; see :meth:`compare_normal`.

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
        means = marginal_means(self._problem, source, factor, by, at, alpha)
        return replace(means, notes=BesideNormal(self).notes_on_means())

    def _rebuild(self, state: dict[str, Any]) -> None:
        """Set up results that are being unpickled, by running the constructor again.

        Its arguments are the model and the fit or MCMC sample in the saved ``state``.
        """
        build: Any = type(self).__init__
        build(self, state["model"], state["_problem"], state[self._OUTCOME])

    def _keeps(self, name: str) -> bool:
        """Return whether the attribute ``name`` is saved when the results are pickled.

        Cached values are left out, except those that can no longer be recomputed
        because the data have been removed.
        """
        lasting = name in self._SURVIVORS and not self._problem.has_data
        return lasting or super()._keeps(name)

    def _survivors(self) -> dict[str, Any]:
        """Compute the values that ``remove_data`` must keep, by attribute name.

        They are those, such as the predicted random effects, that cannot be computed
        once the data are gone.
        """
        return {name: getattr(self, name) for name in self._SURVIVORS}

    def remove_data(self) -> None:
        """Discard the fitted rows, so that the results can be stored without them.

        The estimates, tests of them, the summary and ``predict(new)`` still work, and
        so does ``forecast`` for new subjects or with ``history``. The group labels
        and the predicted effects stay. Forecasts need the rows if a factor lies above
        or across the subject. The model that was fitted keeps its own data.
        """
        if not self._problem.has_data:
            return
        survivors = self._survivors()
        problem = self._problem.without_data()
        arrays = ("endog", "exog", "exog_re")
        model_state = {k: v for k, v in self.model._state().items() if k not in arrays}
        model = object.__new__(type(self.model))
        model._restore(model_state | {"_problem": problem})
        state = self._state() | survivors | {"model": model, "_problem": problem}
        vars(self).clear()
        self._restore(state)

    def save(self, fname: storage.File, remove_data: bool = False) -> None:
        """Pickle the results in a format that every later release opens.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write.
        remove_data : bool
            Save them as after :meth:`remove_data`. This object is not changed.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        storage.write(saved, fname)

    @classmethod
    def load(cls, fname: storage.File) -> Self:
        """Open saved results. That runs code, so open only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file
            What :meth:`save` wrote.

        Returns
        -------
        The results that were saved.
        """
        return storage.load(fname)
