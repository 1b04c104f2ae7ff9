"""What each ``cov_type`` is, and where it applies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smskew import ml
from smskew.likelihood.dense import why_not_dense
from smskew.ml.anchor import find_anchor
from smskew.ml.expected import why_no_closed_form
from smskew.numerics.arrays import Array
from smskew.numerics.wald import Reference, Wald, t_pvalue
from smskew.problem import Problem
from smskew.uncertainty.adjusted import adjusted, unsettled
from smskew.uncertainty.cr2 import MOST_NUMBERS, cr2
from smskew.uncertainty.kenward_roger import kenward_roger
from smskew.uncertainty.satterthwaite import satterthwaite

#: Those that the fit itself supplies, with a normal reference.
LARGE_SAMPLE = ("observed", "sandwich", "expected")
#: For the normal family: the covariance of β and its reference.
_NORMAL_THEORY: dict[str, Callable[[Problem, ml.Fit], tuple[Array, Reference]]] = {
    "satterthwaite": satterthwaite,
    "kenward-roger": kenward_roger,
    "cr2": cr2,
}
COV_TYPES = ("auto", "adjusted", *_NORMAL_THEORY, *LARGE_SAMPLE)

_NO_ANCHOR = (
    "The adjusted standard errors could not be found, since the penalised likelihood "
    "behind them has no peak. Use sample(), or fewer random effects."
)


def chosen(problem: Problem, cov_type: str, reml: bool) -> str:
    """The name that a user's ``cov_type`` stands for; refuse one that cannot be had."""
    name = cov_type.lower() if isinstance(cov_type, str) else cov_type
    if name not in COV_TYPES:
        raise ValueError(f"cov_type must be one of {COV_TYPES}; got {cov_type!r}.")
    if name == "auto":
        return "observed" if problem.spec.is_normal else "adjusted"
    if name == "kenward-roger" and problem.spec.is_normal and not reml:
        raise ValueError(
            'cov_type="kenward-roger" is defined for REML fits. Add reml=True, or use '
            '"satterthwaite".'
        )
    if reason := _obstacle(problem, name):
        raise ValueError(f'cov_type="{name}" {reason}. Use "adjusted".')
    return name


def _obstacle(problem: Problem, name: str) -> str:
    spec, panel = problem.spec, problem.panel
    if name == "expected":
        return why_no_closed_form(spec, panel)
    if name in _NORMAL_THEORY and not spec.is_normal:
        return 'needs re_family="normal" and normal errors'
    if name == "cr2" and panel.n_subjects * spec.p**2 > MOST_NUMBERS:
        return (
            f"needs the subjects times the columns squared to be under {MOST_NUMBERS:,}"
        )
    return why_not_dense(panel) if name in ("cr2", "kenward-roger") else ""


def small_sample(problem: Problem, fit: ml.Fit) -> ml.Fit:
    """With the adjusted covariance, in which normal theory may replace that of β.

    A parameter that has no standard error in the fit gets none here.
    """
    unknown = np.isnan(np.diag(fit.covariance))
    if unknown.all():
        return fit
    anchor = find_anchor(problem.spec, problem.panel, fit.point)
    if anchor is None:
        caution = fit.caution or _NO_ANCHOR
        return replace(fit, covariance=fit.covariance * np.nan, caution=caution)
    reference: Reference
    matrix, reference = adjusted(problem, fit, anchor)
    fixed = problem.layout.fixed
    if method := _NORMAL_THEORY.get(fit.settings.cov_type):
        matrix[fixed] = matrix[:, fixed] = 0.0
        matrix[fixed, fixed], reference = method(problem, fit)
    unknown |= np.isnan(np.diag(matrix))
    matrix[unknown] = matrix[:, unknown] = np.nan
    wald = Wald(np.zeros(problem.spec.p), matrix[fixed, fixed], reference)
    _, errors, df = wald.each(np.eye(problem.spec.p))
    sizes = t_pvalue(df, 1.96 * np.sqrt(np.diag(fit.covariance)[fixed]) / errors)
    return replace(
        fit,
        large_sample_sizes=tuple(sizes.tolist()),
        covariance=matrix,
        reference=reference,
        anchor=anchor,
        no_interval=tuple(unsettled(problem, fit, anchor)),
    )
