"""The functions of the top-level namespace."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from inspect import signature
from typing import Any

import pandas as pd

from smskew.compat.fits import as_fitted
from smskew.compat.keywords import MODEL_OPTIONS, refuse_keywords
from smskew.compat.mmrm import problem_from_formula
from smskew.data.formula.namespace import caller_namespace
from smskew.inference.ranking import distinct, model_name, rank, rank_posteriors
from smskew.likelihood.problem import Options
from smskew.model import SkewMixedLM
from smskew.results import SkewMixedLMPosterior


def mixedlm(
    formula: str,
    data: Any,
    re_formula: str | None = None,
    *,
    eval_env: Any = None,
    **options: Any,
) -> SkewMixedLM:
    """Build a model as ``statsmodels.formula.api.mixedlm`` does.

    Parameters
    ----------
    formula : str
        The response and the fixed terms.
    data : DataFrame
        One row for each observation.
    re_formula : str, optional
        The random terms. By default, an intercept.
    eval_env : int or dict, optional
        Where names that are not columns are found. By default, the caller.
    **options
        ``groups``, and the other arguments of :meth:`SkewMixedLM.from_formula`.

    Returns
    -------
    SkewMixedLM
    """
    return SkewMixedLM.from_formula(
        formula, data, re_formula, eval_env=caller_namespace(eval_env, 1), **options
    )


def simulate(
    formula: str,
    data: Any,
    *,
    fe_params: Any,
    scale: float,
    dispersion_re: Any = None,
    delta_re: Any = None,
    skew_re: Any = None,
    delta_error: float | None = None,
    skew_error: float | None = None,
    tail_params: Any = None,
    corr_params: Any = None,
    variance_params: Any = None,
    factor_cov: Any = None,
    nsim: int | None = None,
    rng: Any = None,
    eval_env: Any = None,
    **options: Any,
) -> pd.Series | pd.DataFrame:
    """Draw responses for a planned study, which needs no response column.

    Parameters
    ----------
    formula : str
        As for :meth:`SkewMixedLM.from_formula`.
    data : DataFrame
        The covariates, groups and times.
    fe_params, dispersion_re, scale, tail_params, corr_params
        As for :meth:`SkewMixedLM.make_params`.
    delta_re, skew_re, delta_error, skew_error, variance_params, factor_cov
        Likewise.
    nsim : int, optional
        The number of data sets. By default one, as a Series.
    rng : int or Generator, optional
        The source of randomness.
    eval_env : int or dict, optional
        Where names that are not columns are found. By default, the caller.
    **options
        The other arguments of :meth:`SkewMixedLM.from_formula`.

    Returns
    -------
    Series or DataFrame
        On the index of the complete rows, with a column for each data set.
    """
    known = signature(SkewMixedLM.from_formula).parameters
    other = {name: options.pop(name) for name in list(options) if name not in known}
    refuse_keywords(other, SkewMixedLM.from_formula, MODEL_OPTIONS)
    chosen = Options(
        **{f.name: options.pop(f.name) for f in fields(Options) if f.name in options}
    )
    problem = problem_from_formula(
        formula,
        data,
        chosen,
        namespace=caller_namespace(eval_env, 1),
        response=False,
        **options,
    )
    model = SkewMixedLM._of(problem)
    params = model.make_params(
        fe_params=fe_params,
        dispersion_re=dispersion_re,
        scale=scale,
        delta_re=delta_re,
        skew_re=skew_re,
        delta_error=delta_error,
        skew_error=skew_error,
        tail_params=tail_params,
        corr_params=corr_params,
        variance_params=variance_params,
        factor_cov=factor_cov,
    )
    return model.simulate(params, nsim, rng)


def compare(
    *results: Any,
    names: Sequence[str] | None = None,
    sort_by: str | None = None,
    conditional: bool | None = None,
) -> pd.DataFrame:
    """Rank fits, or posteriors, of the same rows by information criteria.

    Parameters
    ----------
    *results : SkewMixedLMResults, MixedLMResults or SkewMixedLMPosterior
        The fits, or one list of them, or one dict of them by name.
    names : list of str, optional
        A name for each. By default, its family and correlation.
    sort_by : str, optional
        The criterion that orders the table: "aic" (the default), "bic", "hqic" or
        "llf"; for posteriors "waic" (the default) or another of their ``criteria()``.
    conditional : bool, optional
        For posteriors: True takes every likelihood given the subjects' effects. That
        is needed only if some of the models have no marginal one.

    Returns
    -------
    DataFrame
        A row for each fit, the best first, and any that did not converge last.
        REML fits must have the same fixed effects, which makes their criteria
        comparable with each other, though not with any other fit's.
    """
    models: Any = results
    if len(results) == 1 and isinstance(results[0], Mapping | list | tuple):
        (models,) = results
    if isinstance(models, Mapping):
        names = names or list(models)
        models = list(models.values())
    if not models:
        raise ValueError("compare needs at least one fit.")
    if names is not None and not len(names) == len(set(names)) == len(models):
        raise ValueError(
            f"names must give each of the {len(models)} fits its own name."
        )
    sampled = [isinstance(model, SkewMixedLMPosterior) for model in models]
    if all(sampled):
        names = names or distinct([model_name(model._problem) for model in models])
        return rank_posteriors(
            dict(zip(names, models, strict=True)), sort_by or "waic", conditional
        )
    if any(sampled):
        raise ValueError(
            "Posteriors and maximum-likelihood fits have different criteria, so "
            "compare each kind on its own."
        )
    if conditional:
        raise ValueError(
            "conditional=True is for posteriors; a fit's criteria are marginal."
        )
    fits = [as_fitted(model) for model in models]
    names = names or distinct([model_name(model.problem) for model in fits])
    return rank(dict(zip(names, fits, strict=True)), sort_by or "aic")
