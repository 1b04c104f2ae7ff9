"""From a model to its results, by each estimator."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

from smskew import bayes, ml, uncertainty
from smskew.bayes import Priors
from smskew.compat.keywords import FIT_OPTIONS, refuse_keywords
from smskew.compat.patterns import restricted
from smskew.compat.refits import with_the_rest_held
from smskew.compat.starts import start_of
from smskew.inference.grid import Grid, fit_grid
from smskew.inference.ranking import check_criterion, rank
from smskew.inference.refit import report_failures
from smskew.numerics.messages import warn
from smskew.results.beside_normal import BesideNormal
from smskew.results.delegation import Delegate
from smskew.results.dirichlet import DirichletPosterior
from smskew.results.fitted import SkewMixedLMResults
from smskew.results.posterior import SkewMixedLMPosterior
from smskew.results.wording import troubles


class Estimators(Delegate):
    """The methods of a model that return results."""

    def fit(
        self,
        start_params: Any = None,
        reml: bool = False,
        method: str | Sequence[str] | None = "auto",
        penalized: bool = False,
        cov_type: str = "auto",
        *,
        maxiter: int | None = None,
        progress: bool | None = None,
        free: Any = None,
        **other: Any,
    ) -> SkewMixedLMResults:
        """Fit by maximum likelihood.

        Parameters
        ----------
        start_params : array_like, results or MixedLMParams, optional
            Values for ``params``, or a fit of ours or of ``MixedLM``'s. "auto" adds
            them to its own starts; any other method climbs from them alone, unless
            they are ``MixedLM``'s and so lack some of this model's parameters.
        reml : bool
            Restricted maximum likelihood, for the normal family.
        method : str or list of str
            "auto" runs Newton's method from many starts. "ecme", "hybrid",
            "newton", "bfgs", "lbfgs", "cg", "powell" and "nm" climb from the start
            that "auto" finds best. A list is tried in turn until one converges.
        penalized : bool
            Keep λ finite by the penalty of Azzalini and Arellano-Valle (2013).
        cov_type : str
            The source of the standard errors. "auto" is "observed" for the normal
            family, as in ``MixedLM``, and otherwise "adjusted", whose tests hold their
            level with few subjects and at a sharp edge. The normal family also takes
            "satterthwaite", "kenward-roger" (with REML) and "cr2". "observed",
            "sandwich" and "expected" (symmetric normal and t) are for large samples.
        maxiter : int, optional
            The most iterations from any one start.
        progress : bool, optional
            Show progress. By default, only once a fit has run for five seconds.
        free : MixedLMParams, optional
            Zeros in its ``cov_re`` mark the entries of ``D`` to hold at zero, which
            must leave blocks on the diagonal. The results then have a model of their
            own, and this one is not changed.
        **other
            The options of ``MixedLM`` that we lack, accepted only at their defaults.

        Returns
        -------
        SkewMixedLMResults

        Warns
        -----
        ShapeWarning
            If a coefficient differs from the normal model's by more than chance.
        """
        refuse_keywords(other, self.owner.fit, FIT_OPTIONS, self.owner.from_formula)
        problem = self._problem if free is None else restricted(self._problem, free)
        cov_type = uncertainty.chosen(problem, cov_type, bool(reml))
        settings = ml.Settings(
            bool(reml), method, bool(penalized), cov_type, maxiter, progress
        )
        start = start_of(problem, settings, start_params, free is not None)
        problem, fit = uncertainty.reportable_fit(problem, settings, start)
        if self.owner._is_a_refit:
            fit = with_the_rest_held(fit, problem.spec.p)
        for message, category in troubles(fit)[:1]:
            warn(message, category)
        # The results' model is the one whose loglike gives their llf.
        model = self.owner if problem is self._problem else self.owner._of(problem)
        if settings.reml != model.reml:
            model = copy.copy(model)
            model.reml = settings.reml
        results = SkewMixedLMResults(model, problem, fit)
        if not self.owner._is_a_refit:
            BesideNormal(results).warn_of_a_difference()
        return results

    def sample(
        self,
        draws: int = 1000,
        warmup: int = 50,
        chains: int = 4,
        thin: int = 1,
        priors: Priors | None = None,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        **other: Any,
    ) -> SkewMixedLMPosterior:
        """Draw from the posterior.

        Ctrl-C returns the draws made so far, marked as ``interrupted``.

        Parameters
        ----------
        draws : int
            The draws kept from each chain.
        warmup : int
            The draws discarded first. Few are needed, since the sampler is tuned
            before the chains start.
        chains : int
            The number of chains, each from its own dispersed start.
        thin : int
            Make this many draws for each one kept.
        priors : Priors, optional
            By default, weakly informative ones that follow the data's scale.
        rng : int or Generator, optional
            The source of randomness. The draws do not depend on ``n_jobs``.
        n_jobs : int, optional
            Processes to run the chains in, as in joblib; -1 for all.
        progress : bool, optional
            Show a progress bar. By default, only after five seconds.
        **other
            Refused, with the nearest keyword.

        Returns
        -------
        SkewMixedLMPosterior
            A :class:`DirichletPosterior` for a Dirichlet process.

        Warns
        -----
        ShapeWarning
            If a coefficient differs from the normal model's by more than chance.
        """
        refuse_keywords(other, self.owner.sample, neighbour=self.owner.from_formula)
        if not isinstance(priors, Priors | None):
            raise TypeError(f"priors must be a smskew.Priors; got {priors!r}.")
        plan = bayes.Plan(draws, warmup, chains, thin)
        sample = bayes.sample(
            self._problem, plan, priors or Priors(), rng, n_jobs, progress
        )
        process = self._problem.spec.process
        kind = SkewMixedLMPosterior if process is None else DirichletPosterior
        problem = self._problem.with_reportable_scale(sample.points)
        model = self.owner if problem is self._problem else self.owner._of(problem)
        posterior = kind(model, problem, sample)
        if trouble := " ".join(filter(None, posterior._warnings())):
            warn(trouble, ConvergenceWarning)
        if posterior._confounding:
            warn(posterior._confounding, SpecificationWarning)
        if not sample.interrupted:
            with suppress(KeyboardInterrupt):  # The draws are complete, so keep them.
                BesideNormal(posterior).warn_of_a_difference()
        return posterior

    def fit_grid(
        self,
        families: Any = None,
        correlations: Any = None,
        sort_by: str = "aic",
        *,
        error_families: Any = None,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Grid:
        """Fit and rank every pairing of some families and structures.

        Parameters
        ----------
        families : list, optional
            Names or objects for the random effects. By default the four tails, each
            with and without "skew-". A model without random effects gives them to its
            errors.
        correlations : list, optional
            Structures, with None for independent errors. By default, this model's.
        sort_by : {"aic", "bic", "hqic", "llf"}
            The criterion that orders the table.
        error_families : list, optional
            Families of the errors, with None for each family's symmetric partner. By
            default None, unless this model's errors are not its effects' partner.
        rng, n_jobs, progress
            As for :meth:`SkewMixedLMResults.bootstrap`; nothing here is random.

        Returns
        -------
        Grid
            With the ``table``, the ``results`` by name, and the ``best`` of them.
        """
        check_criterion(sort_by)
        fits, failures = fit_grid(
            self._problem, families, error_families, correlations, n_jobs, progress
        )
        report_failures(list(failures.values()), len(fits | failures), "are marked")
        results = {
            name: SkewMixedLMResults(
                self.owner._of(fitted.problem), fitted.problem, fitted.fit
            )
            for name, fitted in fits.items()
        }
        return Grid(rank(fits, sort_by), results, failures)

    def at(self, params: Any) -> SkewMixedLMResults:
        """Return results at given parameters, for effects and forecasts without a fit.

        Parameters
        ----------
        params : array_like
            See :meth:`make_params`.

        Returns
        -------
        SkewMixedLMResults
            Without standard errors.
        """
        point = self._problem.layout.point(params)
        size = len(self.owner.param_names)
        llf = self._problem.loglike(point, self.owner.reml)
        fit = ml.Fit(
            point, llf, np.full((size, size), np.nan), ml.Settings(self.owner.reml)
        )
        return SkewMixedLMResults(self.owner, self._problem, fit)
