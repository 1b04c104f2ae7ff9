"""The model class: takes the user's arguments and hands over to an estimator."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smskew import bayes, ml, uncertainty
from smskew.bayes import Priors
from smskew.compat.keywords import FIT_OPTIONS, MODEL_OPTIONS, refuse_keywords
from smskew.compat.patterns import restricted
from smskew.compat.refits import (
    fixed_variables,
    init_keywords,
    with_arrays,
    with_design_of,
    with_the_rest_held,
)
from smskew.compat.starts import start_of
from smskew.correlation import Correlation
from smskew.data.formula.arrays import from_arrays
from smskew.data.formula.formulas import from_formula
from smskew.data.formula.namespace import caller_namespace
from smskew.families import Family
from smskew.inference.grid import Grid, fit_grid
from smskew.inference.ranking import check_criterion, rank
from smskew.inference.refit import report_failures
from smskew.likelihood.problem import Options, Problem
from smskew.numerics.arrays import Array
from smskew.numerics.messages import warn
from smskew.results import DirichletPosterior, SkewMixedLMPosterior, SkewMixedLMResults
from smskew.results.at_parameters import AtParameters
from smskew.results.delegation import attribute, method
from smskew.results.mixedlm_model import ModelNames
from smskew.results.wording import troubles
from smskew.storage import Stored
from smskew.storage.record import recorded


@recorded("model")
class SkewMixedLM(Stored, LikelihoodModel):
    """A linear mixed model with skewed or heavy-tailed effects and serial correlation.

    For each subject, ``y = Xβ + Zb + ε``. Most users start from :meth:`from_formula`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The fixed design ``X``. No intercept is added.
    groups : array_like
        Each row's subject.
    exog_re : array_like, optional
        The random design ``Z``. By default, an intercept. With no columns there is no
        random effect, and the family is the errors'.
    re_family : str or Family, optional
        "normal", "t", "slash" or "contaminated-normal", one of these after "skew-", or
        "sahu-skew-normal". An object such as ``SkewT(nu=4)`` holds tail parameters
        fixed. A :class:`DirichletProcess` leaves the distribution unknown. By default,
        "skew-normal".
    error_family : str or Family, optional
        Any of those names. By default, the symmetric partner of ``re_family``. The same
        tail shares one weight with the effects, and another has a weight of its own.
        "skew-" errors have one skewing variable for each subject, and
        "sahu-skew-normal" errors one for each observation.
    correlation : Correlation, optional
        ``AR(p)``, ``ARMA(p, q)``, ``CAR1()``, ``DEC()``, ``CompoundSymmetry()``,
        ``Toeplitz()`` or ``Unstructured()``.
    time : array_like, optional
        When each row was observed. By default, the order of a subject's rows.
    center : bool
        Shift skewed parts to mean zero, so that β is the population mean.
    skew_terms : list of str, optional
        The random effects whose λ is estimated. By default, all.
    weights : array_like, optional
        Precision weights, as in lme4: a row's error dispersion is ``scale/weight``.
    variance : array_like, optional
        Columns, without a constant, in which the log of the errors' sd is linear.
    missing : {"drop", "raise", "none"}
        What to do with rows that have a missing value. "none" is the same as "raise".
    **other
        The options of ``MixedLM`` that we lack, accepted only at their defaults.

    Attributes
    ----------
    param_names : list of str
        The labels of ``params``.
    group_labels : Index
        The subjects, in the order of every per-subject result.
    formula : str
        The fixed part of the formula, which is what other tools can parse.
    """

    #: Whether statsmodels' ``Mediation`` built this model from another.
    _is_a_refit = False

    make_params = method(AtParameters, AtParameters.make_params)
    loglike = method(AtParameters, AtParameters.loglike)
    loglikeobs = method(AtParameters, AtParameters.loglikeobs)
    score = method(AtParameters, AtParameters.score)
    score_obs = method(AtParameters, AtParameters.score_obs)
    hessian = method(AtParameters, AtParameters.hessian)
    information = method(AtParameters, AtParameters.information)
    simulate = method(AtParameters, AtParameters.simulate)

    k_re2 = attribute(ModelNames, ModelNames.k_re2)
    k_vc = attribute(ModelNames, ModelNames.k_vc)
    n_totobs = attribute(ModelNames, ModelNames.n_totobs)
    row_indices = attribute(ModelNames, ModelNames.row_indices)
    endog_li = attribute(ModelNames, ModelNames.endog_li)
    exog_li = attribute(ModelNames, ModelNames.exog_li)
    exog_re_li = attribute(ModelNames, ModelNames.exog_re_li)
    group_list = method(ModelNames, ModelNames.group_list)
    predict = method(ModelNames, ModelNames.predict)
    get_distribution = method(ModelNames, ModelNames.get_distribution)
    fit_regularized = method(ModelNames, ModelNames.fit_regularized)

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        *,
        re_family: Family | str | None = None,
        error_family: Family | str | None = None,
        correlation: Correlation | None = None,
        time: Any = None,
        center: bool = True,
        skew_terms: Sequence[str] | None = None,
        weights: Any = None,
        variance: Any = None,
        missing: str = "drop",
        **other: Any,
    ) -> None:
        template = other.pop("template", None)  # From _get_init_kwds.
        if template is not None:
            other.pop("formula", None)
        refuse_keywords(other, SkewMixedLM.__init__, MODEL_OPTIONS, self.fit)
        options = Options(re_family, error_family, correlation, center, skew_terms)
        if template is None:
            design = from_arrays(
                endog,
                exog,
                groups,
                exog_re,
                time=time,
                weights=weights,
                variance=variance,
                labelled_times=options.labelled_times,
                missing=missing,
            )
        else:
            design = with_arrays(template._problem.design, endog, exog)
        self._adopt(Problem.build(design, options))
        self._is_a_refit = template is not None

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        re_formula: str | None = None,
        *,
        groups: Any = None,
        re_family: Family | str | None = None,
        error_family: Family | str | None = None,
        correlation: Correlation | None = None,
        time: Any = None,
        center: bool = True,
        skew_terms: Sequence[str] | None = None,
        weights: Any = None,
        variance: Any = None,
        missing: str = "drop",
        subset: Any = None,
        engine: str | None = None,
        eval_env: Any = None,
        **other: Any,
    ) -> SkewMixedLM:
        """Build a model from a formula such as ``"y ~ x + t + (1 + t | id)"``.

        Parameters
        ----------
        formula : str
            The response, the fixed terms, and random terms as lme4 writes them,
            all on one grouping factor. ``(0 | id)`` names the subjects, and gives them
            no random effect.
        data : DataFrame
            One row for each observation.
        re_formula : str, optional
            With ``groups``, the random terms in ``MixedLM``'s spelling.
        groups : str or array_like, optional
            The subjects, for a formula without random terms.
        re_family, error_family, correlation, center, skew_terms, missing
            As for the class.
        time : str or array_like, optional
            The time column. By default, the order of a subject's rows.
        weights : str or array_like, optional
            Precision weights, as in lme4: a row's error dispersion is ``scale/weight``.
        variance : str, optional
            A formula for the log of the errors' sd, such as ``"~ arm + np.log(t)"``.
            Its intercept is σ, and its other coefficients are ``variance_params``.
        subset : array_like, optional
            The rows to use, as a mask or index labels.
        engine : {"patsy", "formulaic"}, optional
            By default, the one that statsmodels is set to.
        eval_env : int or dict, optional
            Where names that are not columns are found. By default, the caller.
        **other
            The options of ``MixedLM`` that we lack, accepted only at their defaults.

        Returns
        -------
        SkewMixedLM
        """
        if (template := other.get("template")) is not None:
            return with_design_of(template, data)
        refuse_keywords(other, cls.from_formula, MODEL_OPTIONS, cls.fit)
        options = Options(re_family, error_family, correlation, center, skew_terms)
        design = from_formula(
            formula,
            data,
            groups=groups,
            re_formula=re_formula,
            time=time,
            weights=weights,
            variance=variance,
            labelled_times=options.labelled_times,
            subset=subset,
            missing=missing,
            engine=engine,
            namespace=caller_namespace(eval_env, 1),
        )
        model = cls._of(Problem.build(design, options))
        model.data.frame = fixed_variables(design, data, subset)
        return model

    @classmethod
    def _of(cls, problem: Problem) -> SkewMixedLM:
        model = cls.__new__(cls)
        model._adopt(problem)
        return model

    def _adopt(self, problem: Problem) -> None:
        design, rows, names = problem.design, problem.design.rows, problem.design.names
        if problem.has_data:
            unknown = np.full(len(rows.codes), np.nan)
            endog = unknown if rows.endog is None else rows.endog
            LikelihoodModel.__init__(self, endog, rows.exog, hasconst=False)
            self.exog_re: Array | None = rows.exog_re
        else:
            blank = np.zeros(1), np.zeros((1, problem.spec.p))
            LikelihoodModel.__init__(self, *blank, hasconst=False)
            self.endog = self.exog = self.exog_re = None
        self._problem = problem
        self.data.ynames, self.data.xnames = names.response, list(names.fixed)
        self.data.param_names = self.param_names = list(problem.layout.names)
        self.data.exog_re_names = list(names.random)
        self.k_constant = int(bool({"Intercept", "const"} & set(names.fixed)))
        self.group_labels = rows.labels
        self.nobs, self.n_groups = problem.panel.n_rows, len(rows.labels)
        self.k_fe, self.k_re = problem.spec.p, problem.spec.q
        self.re_family, self.error_family = problem.re_family, problem.error_family
        self.correlation = problem.spec.error_cov.structure
        self.center = problem.spec.center
        self.reml = False
        if design.fixed_formula is not None:
            self.formula = design.fixed_formula

    def _rebuild(self, state: dict[str, Any]) -> None:
        self._adopt(state["_problem"])

    def _get_init_kwds(self) -> dict[str, Any]:
        return init_keywords(self)

    @property
    def groups(self) -> Array:
        """The subject of each fitted row."""
        return np.asarray(self.group_labels)[self._problem.design.rows.codes]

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
        """
        refuse_keywords(other, self.fit, FIT_OPTIONS, self.from_formula)
        problem = self._problem if free is None else restricted(self._problem, free)
        cov_type = uncertainty.chosen(problem, cov_type, bool(reml))
        settings = ml.Settings(
            bool(reml), method, bool(penalized), cov_type, maxiter, progress
        )
        start = start_of(problem, settings, start_params, free is not None)
        fit = uncertainty.fit(problem, settings, start)
        if self._is_a_refit:
            fit = with_the_rest_held(fit, problem.spec.p)
        for message, category in troubles(fit)[:1]:
            warn(message, category)
        # The results' model is the one whose loglike gives their llf.
        model = self if problem is self._problem else self._of(problem)
        if settings.reml != model.reml:
            model = copy.copy(model)
            model.reml = settings.reml
        return SkewMixedLMResults(model, problem, fit)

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
        """
        refuse_keywords(other, self.sample, neighbour=self.from_formula)
        if not isinstance(priors, Priors | None):
            raise TypeError(f"priors must be a smskew.Priors; got {priors!r}.")
        plan = bayes.Plan(draws, warmup, chains, thin)
        sample = bayes.sample(
            self._problem, plan, priors or Priors(), rng, n_jobs, progress
        )
        process = self._problem.spec.process
        kind = SkewMixedLMPosterior if process is None else DirichletPosterior
        posterior = kind(self, self._problem, sample)
        if trouble := " ".join(filter(None, posterior._warnings())):
            warn(trouble, ConvergenceWarning)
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
            name: SkewMixedLMResults(self._of(each.problem), each.problem, each.fit)
            for name, each in fits.items()
        }
        return Grid(rank(fits, sort_by), results, failures)

    def at(self, params: Any) -> SkewMixedLMResults:
        """Results at given parameters, for effects and forecasts without a fit.

        Parameters
        ----------
        params : array_like
            See :meth:`make_params`.

        Returns
        -------
        SkewMixedLMResults
            Without standard errors.
        """
        point, size = self._problem.layout.point(params), len(self.param_names)
        llf = self._problem.loglike(point, self.reml)
        fit = ml.Fit(point, llf, np.full((size, size), np.nan), ml.Settings(self.reml))
        return SkewMixedLMResults(self, self._problem, fit)
