"""The model class: takes the user's arguments and hands over to an estimator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from smskew.compat.keywords import MODEL_OPTIONS, refuse_keywords
from smskew.compat.mmrm import problem_from_formula
from smskew.compat.refits import (
    fixed_variables,
    init_keywords,
    with_arrays,
    with_design_of,
)
from smskew.correlation import Correlation
from smskew.data.formula.arrays import from_arrays
from smskew.data.formula.namespace import caller_namespace
from smskew.families import Family
from smskew.likelihood.problem import Options, Problem
from smskew.numerics.arrays import Array
from smskew.parameters import CovarianceBlock
from smskew.results.at_parameters import AtParameters
from smskew.results.delegation import attribute, method
from smskew.results.estimators import Estimators
from smskew.results.mixedlm_model import ModelNames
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
    exog_vc : VCSpec or dict, optional
        ``MixedLM``'s variance components within the groups. With them, there is no
        random intercept by default.
    re_family : str or Family, optional
        "normal", "t", "slash" or "contaminated-normal", one of these after "skew-", or
        "sahu-skew-normal". An object such as ``SkewT(nu=4)`` holds tail parameters
        fixed. A :class:`DirichletProcess` leaves the distribution unknown. By default,
        "skew-normal".
    error_family : str or Family, optional
        Any of those names. By default, the symmetric partner of ``re_family``. The same
        tail shares one weight with the effects, and another has a weight of its own.
        "skew-" errors have one skewing variable for each subject, and
        "sahu-skew-normal" errors one for each observation. "independent-t" errors have
        a weight for each observation.
    correlation : Correlation, optional
        ``AR(p)``, ``ARMA(p, q)``, ``CAR1()``, ``DEC()``, ``CompoundSymmetry()``,
        ``Toeplitz()`` or ``Unstructured()``.
    time : array_like, optional
        When each row was observed. By default, the order of a subject's rows.
    center : bool
        Shift skewed parts to mean zero, so that ``Xβ`` is the model's mean.
    skew_terms : list of str, optional
        The random effects whose λ is estimated. By default, all.
    weights : array_like, optional
        Precision weights, as in lme4: a row's error dispersion is ``scale/weight``.
    variance : array_like, optional
        Columns, without a constant, in which the log of the errors' sd is linear.
    left_censored, right_censored : array_like, optional
        True or 1 where the true response is at most, or at least, the recorded one.
    censored_upper : array_like, optional
        Where it exceeds the response, the truth lies between the two.
    blocks : list, optional
        Blocks of parameters of your own that shape the covariance, as the page on
        contributing describes.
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

    fit = method(Estimators, Estimators.fit)
    sample = method(Estimators, Estimators.sample)
    fit_grid = method(Estimators, Estimators.fit_grid)
    at = method(Estimators, Estimators.at)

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
        exog_vc: Any = None,
        *,
        re_family: Family | str | None = None,
        error_family: Family | str | None = None,
        correlation: Correlation | None = None,
        time: Any = None,
        center: bool = True,
        skew_terms: Sequence[str] | None = None,
        weights: Any = None,
        variance: Any = None,
        left_censored: Any = None,
        right_censored: Any = None,
        censored_upper: Any = None,
        blocks: Sequence[CovarianceBlock] = (),
        missing: str = "drop",
        **other: Any,
    ) -> None:
        template = other.pop("template", None)  # From _get_init_kwds.
        if template is not None:
            other.pop("formula", None)
        refuse_keywords(other, SkewMixedLM.__init__, MODEL_OPTIONS, self.fit)
        options = Options(
            re_family, error_family, correlation, center, skew_terms, blocks
        )
        if template is None:
            design = from_arrays(
                endog,
                exog,
                groups,
                exog_re,
                exog_vc=exog_vc,
                time=time,
                weights=weights,
                variance=variance,
                censoring={
                    "left_censored": left_censored,
                    "right_censored": right_censored,
                    "censored_upper": censored_upper,
                },
                time_reading=options.time_reading,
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
        vc_formula: Any = None,
        *,
        groups: Any = None,
        subject: str | None = None,
        re_family: Family | str | None = None,
        error_family: Family | str | None = None,
        correlation: Correlation | None = None,
        time: Any = None,
        center: bool = True,
        skew_terms: Sequence[str] | None = None,
        weights: Any = None,
        variance: Any = None,
        left_censored: Any = None,
        right_censored: Any = None,
        censored_upper: Any = None,
        blocks: Sequence[CovarianceBlock] = (),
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
            The response, the fixed terms, and random terms as lme4 writes them, nested
            or crossed. ``(0 | id)`` names the subjects, and gives them no effect.
            A covariance term of R's mmrm, such as ``us(visit | id)`` or
            ``ar1(visit | id)``, sets the subjects, ``time`` and ``correlation``.
        data : DataFrame
            One row for each observation.
        re_formula : str, optional
            With ``groups``, the random terms in ``MixedLM``'s spelling.
        vc_formula : dict, optional
            With ``groups``, ``MixedLM``'s variance components within them.
        groups : str or array_like, optional
            The subjects, for a formula without random terms.
        subject : str, optional
            Which of several factors is the subject, which carries the families and the
            serial correlation. By default, that with the most levels.
        re_family, error_family, correlation, center, skew_terms, blocks, missing
            As for the class.
        time : str or array_like, optional
            The time column. By default, the order of a subject's rows.
        weights : str or array_like, optional
            Precision weights, as in lme4: a row's error dispersion is ``scale/weight``.
        variance : str, optional
            A formula for the log of the errors' sd, such as ``"~ arm + np.log(t)"``.
            Its intercept is σ, and its other coefficients are ``variance_params``.
        left_censored, right_censored : str or array_like, optional
            True or 1 where the true response is at most, or at least, the recorded one.
            A string is a column's name, or a condition such as ``"code == 'BLQ'"``.
        censored_upper : str or array_like, optional
            A column or an expression on the response's scale. Where it exceeds the
            response, the truth lies between the two. Elsewhere it may be missing.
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
        options = Options(
            re_family, error_family, correlation, center, skew_terms, blocks
        )
        problem = problem_from_formula(
            formula,
            data,
            options,
            groups=groups,
            re_formula=re_formula,
            vc_formula=vc_formula,
            subject=subject,
            time=time,
            weights=weights,
            variance=variance,
            left_censored=left_censored,
            right_censored=right_censored,
            censored_upper=censored_upper,
            subset=subset,
            missing=missing,
            engine=engine,
            namespace=caller_namespace(eval_env, 1),
        )
        model = cls._of(problem)
        model.data.frame = fixed_variables(problem.design, data, subset)
        return model

    @classmethod
    def _of(cls, problem: Problem) -> SkewMixedLM:
        """Return a model from already prepared data and options, parsing nothing."""
        model = cls.__new__(cls)
        model._adopt(problem)
        return model

    def _adopt(self, problem: Problem) -> None:
        """Store the prepared data and options, and set statsmodels' attributes."""
        design = problem.design
        rows = problem.design.rows
        names = problem.design.names
        if problem.has_data:
            unknown = np.full(len(rows.codes), np.nan)
            endog = unknown if rows.endog is None else rows.endog
            LikelihoodModel.__init__(self, endog, rows.exog, hasconst=False)
            self.exog_re: Array | None = rows.exog_re
        else:
            exog = np.zeros((1, problem.spec.p))
            LikelihoodModel.__init__(self, np.zeros(1), exog, hasconst=False)
            self.endog = self.exog = self.exog_re = None
        self._problem = problem
        self.data.ynames = names.response
        self.data.xnames = list(names.fixed)
        self.data.param_names = self.param_names = list(problem.layout.names)
        self.data.exog_re_names = list(names.random)
        self.k_constant = int(bool({"Intercept", "const"} & set(names.fixed)))
        self.group_labels = rows.labels
        self.nobs = problem.panel.n_rows
        self.n_groups = len(rows.labels)
        self.k_fe = problem.spec.p
        self.k_re = problem.spec.q
        self.re_family = problem.re_family
        self.error_family = problem.error_family
        self.correlation = problem.structure
        self.center = problem.spec.center
        self.reml = False
        if design.fixed_formula is not None:
            self.formula = design.fixed_formula

    def _rebuild(self, state: dict[str, Any]) -> None:
        """Set the attributes of a model that is being loaded, from its saved state."""
        self._adopt(state["_problem"])

    def _get_init_kwds(self) -> dict[str, Any]:
        """Return the keywords with which statsmodels' tools rebuild this model."""
        return init_keywords(self)

    @property
    def groups(self) -> Array:
        """The subject of each fitted row."""
        return np.asarray(self.group_labels)[self._problem.design.rows.codes]
