"""``MixedLM``'s estimates as a start for any family."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smskew import ml
from smskew.compat.adapter import MixedLMParams, is_mixedlm
from smskew.likelihood.problem import Problem
from smskew.ml.methods import method_names
from smskew.numerics.arrays import Array
from smskew.parameters import Estimates, Point


def start_of(
    problem: Problem, settings: ml.Settings, start_params: Any, has_free: bool
) -> Point | None:
    """Convert the user's ``start_params`` to starting values for the optimiser.

    They may be a parameter vector or results, from smskew or from statsmodels'
    ``MixedLM``. Parameters that ``MixedLM`` lacks, such as skewness, are filled in. The
    result is a batch of one parameter set in scaled units; None stays None.

    ``has_free`` says whether the user also gave ``free``, the pattern of covariances
    held at zero. A start from ``MixedLM`` must then have zeros there too.
    """
    if start_params is None:
        return None
    layout = problem.layout
    if _is_packed(start_params, layout.names):
        start_params = _unpacked(start_params, problem)
    if not (is_mixedlm(start_params) or isinstance(start_params, MixedLMParams)):
        ours = isinstance(getattr(start_params, "_fit", None), ml.Fit)
        return layout.point(start_params.params if ours else start_params)[None]
    settings.check(problem)
    fixed, dispersion, scale = _normal_part(problem, start_params)
    if has_free and dispersion[~problem.spec.effects.pattern].any():
        raise ValueError(
            "start_params has a nonzero covariance where free has a zero. MixedLM "
            "would hold it near that value, but smskew holds covariances only at zero."
        )
    start = _completed(problem, fixed, dispersion * problem.spec.effects.pattern, scale)
    needs_no_more = layout.size == layout.dispersion.stop + 1
    if needs_no_more or method_names(settings.method)[0] == "auto":
        return start
    # No skewness is a stationary point, at which a local method would stay.
    search = replace(settings, method="auto", maxiter=None)
    return ml.fit(problem, search, start).point[None]


def _is_packed(start: Any, names: list[str]) -> bool:
    """Return whether starting values are the ``params`` of a statsmodels ``MixedLM``
    fit.

    Such a Series ends with a label like "Group Var" that is not among this model's
    parameter ``names``.
    """
    if not isinstance(start, pd.Series) or start.empty:
        return False
    return str(start.index[-1]).endswith(" Var") and start.index[-1] not in names


def _unpacked(params: pd.Series, problem: Problem) -> MixedLMParams:
    """Return the ``params`` of a ``MixedLM`` fit as a ``MixedLMParams`` object."""
    p = problem.spec.p
    q = problem.spec.q
    if len(params) != p + q * (q + 1) // 2:
        raise ValueError(
            f"start_params comes from a MixedLM of another form: {list(params.index)} "
            f"are not {p} fixed effects and the covariance of {q} random ones."
        )
    return MixedLMParams.from_packed(params.to_numpy(), p, q, False, has_fe=True)


def _normal_part(problem: Problem, start: Any) -> tuple[Array, Array, float]:
    """Read the fixed effects, random effects' covariance and error variance from
    starting values in the form of statsmodels' ``MixedLM``.

    ``start`` is its results or a ``MixedLMParams``. For the latter, the fixed effects
    and error variance are estimated roughly from the data. All three are in the data's
    units.
    """
    spec = problem.spec
    rows = problem.design.rows
    names = problem.design.names
    bare = isinstance(start, MixedLMParams)
    sizes = (start.k_fe or spec.p, start.k_re, start.k_vc)
    if sizes != (spec.p, spec.q, 0):
        raise ValueError(
            f"start_params must have {spec.p} fixed effects, {spec.q} random ones and "
            f"no variance components; it has {start.k_fe}, {sizes[1]} and {sizes[2]}."
        )
    if not bare:
        fixed = start.fe_params
        dispersion = start.cov_re
        if set(getattr(fixed, "index", ())) == set(names.fixed):
            fixed = fixed[list(names.fixed)]
        if set(getattr(dispersion, "index", ())) == set(names.random):
            dispersion = dispersion.loc[list(names.random), list(names.random)]
        return np.asarray(fixed), np.asarray(dispersion), start.scale
    # Here cov_re is over σ², which is not given, and fe_params are often placeholders.
    # As MixedLM does, take those two from the data.
    ratio = np.asarray(start.cov_re, dtype=float)
    fixed = spec.scaling.offset
    inflation = 1 + np.abs(np.einsum("nq,qr,nr->n", rows.exog_re, ratio, rows.exog_re))
    assert rows.endog is not None
    scale = float(np.mean((rows.endog - rows.linear(fixed)) ** 2 / inflation))
    return fixed, scale * ratio, scale


def _completed(
    problem: Problem, fixed: Array, dispersion: Array, scale: float
) -> Point:
    """Extend a normal mixed model's estimates to starting values for this model.

    The arguments are the fixed effects, the random effects' covariance and the error
    variance. Skewness starts at zero, and the tail and other covariance parameters at
    their first default starts. The result is a batch of one parameter set in scaled
    units.
    """
    spec = problem.spec
    estimates = Estimates(
        fixed,
        np.array(scale),
        dispersion,
        np.zeros(spec.q),
        spec.tail.severe_starts()[0],
        np.zeros(()),
        spec.own_tail.severe_starts()[0],
        {b.name: b.values(b.starts()[0]) for b in spec.covariance.blocks},
    )
    return problem.layout.point(problem.layout.pack(estimates))[None]
