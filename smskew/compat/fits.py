"""Results, ours or ``MixedLM``'s, in one form for comparison."""

from typing import Any

import numpy as np
import pandas as pd

from smskew.compat.adapter import is_mixedlm
from smskew.compat.patterns import blocks_of, read_pattern, with_blocks
from smskew.data.formula.arrays import from_arrays
from smskew.inference.fits import Fitted
from smskew.likelihood.problem import Options, Problem
from smskew.ml import Fit, Settings
from smskew.parameters.given import assemble


def as_fitted(results: Any) -> Fitted:
    """Extract the model and its estimates from results, for comparing models.

    The results may be smskew's or those of statsmodels' ``MixedLM``, which are
    converted to the same form. Anything else raises TypeError.
    """
    if isinstance(getattr(results, "_fit", None), Fit):
        return Fitted(results._problem, results._fit)
    if is_mixedlm(results):
        return _from_mixedlm(results)
    raise TypeError(
        "Expected the results of fit(), from smskew or MixedLM; got "
        f"{type(results).__name__}."
    )


def _from_mixedlm(results: Any) -> Fitted:
    """Return a fit of statsmodels' ``MixedLM`` as our normal model at its estimates.

    The covariance of the estimates is left as NaN.
    """
    model = results.model
    q = results.k_re
    # What fit_regularized returns has no freepat.
    if not hasattr(results, "freepat") or results.cov_pen or model.fe_pen:
        raise ValueError(
            "This MixedLM fit is penalized, so it is not at the likelihood's maximum."
        )
    pattern = np.ones((q, q), dtype=bool)
    if results.freepat is not None:
        pattern = read_pattern(results.freepat, model.k_fe, q)
    covariance = np.asarray(results.cov_re)
    if covariance[~pattern].any():
        raise ValueError(
            "This MixedLM fit holds a covariance away from zero, which smskew cannot "
            "express."
        )
    order, blocks = blocks_of(pattern)
    exog = pd.DataFrame(model.exog, columns=model.exog_names[: model.k_fe])
    exog_re = model.exog_re[:, order] if q else np.zeros((len(exog), 0))
    design = from_arrays(
        model.endog,
        exog,
        model.groups,
        exog_re,
        exog_vc=model.exog_vc if results.k_vc else None,
    )
    problem = Problem.build(with_blocks(design, blocks), Options("normal"))
    point = problem.layout.point(
        assemble(
            problem.layout,
            np.asarray(results.fe_params),
            covariance[np.ix_(order, order)],
            results.scale,
            factor_cov=dict(zip(model.exog_vc.names, results.vcomp, strict=True)),
        )
    )
    unknown = np.full((problem.layout.size,) * 2, np.nan)
    settings = Settings(reml=bool(results.reml))
    # MixedLM computes llf on demand, as REML or ML by its model's latest fit.
    llf = problem.loglike(point, settings.reml)
    return Fitted(problem, Fit(point, llf, unknown, settings, bool(results.converged)))
