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
    problem: Problem, settings: ml.Settings, given: Any, has_free: bool
) -> Point | None:
    """A batch of one point from whatever ``start_params`` may be."""
    if given is None:
        return None
    layout = problem.layout
    if _is_packed(given, layout.names):
        given = _unpacked(given, problem)
    if not (is_mixedlm(given) or isinstance(given, MixedLMParams)):
        ours = isinstance(getattr(given, "_fit", None), ml.Fit)
        return layout.point(given.params if ours else given)[None]
    settings.check(problem)
    fixed, dispersion, scale = _normal_part(problem, given)
    if has_free and dispersion[~problem.spec.effects.pattern].any():
        raise ValueError(
            "start_params has a nonzero covariance where free has a zero. MixedLM "
            "would hold it near that value, but smskew holds covariances only at zero."
        )
    start = _completed(problem, fixed, dispersion * problem.spec.effects.pattern, scale)
    is_whole = layout.size == layout.dispersion.stop + 1
    if is_whole or method_names(settings.method)[0] == "auto":
        return start
    # No skewness is a stationary point, at which a local method would stay.
    search = replace(settings, method="auto", maxiter=None)
    return ml.fit(problem, search, start).point[None]


def _is_packed(given: Any, names: list[str]) -> bool:
    """Whether this is the ``params`` of a MixedLM fit, which end with a variance."""
    if not isinstance(given, pd.Series) or given.empty:
        return False
    return str(given.index[-1]).endswith(" Var") and given.index[-1] not in names


def _unpacked(params: pd.Series, problem: Problem) -> MixedLMParams:
    p, q = problem.spec.p, problem.spec.q
    if len(params) != p + q * (q + 1) // 2:
        raise ValueError(
            f"start_params comes from a MixedLM of another form: {list(params.index)} "
            f"are not {p} fixed effects and the covariance of {q} random ones."
        )
    return MixedLMParams.from_packed(params.to_numpy(), p, q, False, has_fe=True)


def _normal_part(problem: Problem, given: Any) -> tuple[Array, Array, float]:
    """β, ``D`` and σ², in the data's units."""
    spec, rows, names = problem.spec, problem.design.rows, problem.design.names
    bare = isinstance(given, MixedLMParams)
    sizes = (given.k_fe or spec.p, given.k_re, given.k_vc)
    if sizes != (spec.p, spec.q, 0):
        raise ValueError(
            f"start_params must have {spec.p} fixed effects, {spec.q} random ones and "
            f"no variance components; it has {given.k_fe}, {sizes[1]} and {sizes[2]}."
        )
    if not bare:
        fixed, dispersion = given.fe_params, given.cov_re
        if set(getattr(fixed, "index", ())) == set(names.fixed):
            fixed = fixed[list(names.fixed)]
        if set(getattr(dispersion, "index", ())) == set(names.random):
            dispersion = dispersion.loc[list(names.random), list(names.random)]
        return np.asarray(fixed), np.asarray(dispersion), given.scale
    # Here cov_re is over σ², which is not given, and fe_params are often placeholders.
    # As MixedLM does, take those two from the data.
    ratio, fixed = np.asarray(given.cov_re, dtype=float), spec.scaling.offset
    inflation = 1 + np.abs(np.einsum("nq,qr,nr->n", rows.exog_re, ratio, rows.exog_re))
    assert rows.endog is not None
    scale = float(np.mean((rows.endog - rows.linear(fixed)) ** 2 / inflation))
    return fixed, scale * ratio, scale


def _completed(
    problem: Problem, fixed: Array, dispersion: Array, scale: float
) -> Point:
    """With no skewness, and each tail's and the correlation's own first start."""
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
