"""What each ``cov_type`` is, and where it applies."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smskew import ml
from smskew.likelihood.dense import MOST_IN_A_CLUSTER, why_not_dense
from smskew.likelihood.problem import Problem
from smskew.ml.regularized import find_regularized
from smskew.numerics.arrays import Array
from smskew.numerics.wald import Reference, Wald, t_pvalue
from smskew.parameters import Point
from smskew.uncertainty.adjusted import adjusted, unsettled
from smskew.uncertainty.cr2 import MOST_NUMBERS, cr2, empirical
from smskew.uncertainty.kenward_roger import kenward_roger
from smskew.uncertainty.satterthwaite import satterthwaite

#: The covariances that the fit itself supplies, whose tests are z tests.
LARGE_SAMPLE = ("observed", "sandwich", "expected")
#: The methods for the normal family. Each gives the covariance of β and its reference.
_NORMAL_THEORY: dict[str, Callable[[Problem, ml.Fit], tuple[Array, Reference]]] = {
    "satterthwaite": satterthwaite,
    "kenward-roger": kenward_roger,
    "cr2": cr2,
}
COV_TYPES = ("auto", "adjusted", *_NORMAL_THEORY, *LARGE_SAMPLE)

#: With fewer independent units than this, beyond one for each fixed effect, the plain
#: sandwich is biased downwards.
_FEW_FOR_A_SANDWICH = 60
_NO_PEAK = (
    "The adjusted standard errors could not be found, since the penalised likelihood "
    "behind them has no peak. Use sample(), or fewer random effects."
)


def chosen(problem: Problem, cov_type: str, reml: bool) -> str:
    """Validate the user's ``cov_type``, the method for standard errors, and return its
    name with "auto" resolved.

    "auto" is "observed" for a normal model, and otherwise "adjusted". A method that
    this model cannot have is refused, with advice on what to use instead.
    """
    name = cov_type.lower() if isinstance(cov_type, str) else cov_type
    if name not in COV_TYPES:
        raise ValueError(f"cov_type must be one of {COV_TYPES}; got {cov_type!r}.")
    if name == "auto":
        return "observed" if problem.spec.is_normal else "adjusted"
    if name == "kenward-roger" and not (reml or _obstacle(problem, name)):
        raise ValueError(
            'cov_type="kenward-roger" is defined for REML fits. Add reml=True, or use '
            '"satterthwaite".'
        )
    if name in ("sandwich", "cr2"):
        problem.require_units(f'cov_type="{name}"', 'Use "adjusted".')
    if reason := _obstacle(problem, name):
        instead = '"adjusted"'
        if name == "expected" and not _obstacle(problem, "satterthwaite"):
            instead = (
                '"satterthwaite", whose fixed effects have the same standard errors'
            )
        raise ValueError(f'cov_type="{name}" {reason}. Use {instead}.')
    return name


def _why_no_normal_theory(problem: Problem) -> str:
    """Say why Satterthwaite, Kenward-Roger and CR2 do not apply; empty if they do."""
    if not problem.spec.is_normal:
        return 'needs re_family="normal" and normal errors'
    return "has no form for censored rows" if problem.is_censored else ""


def _obstacle(problem: Problem, name: str) -> str:
    """Say why the method for standard errors (``cov_type``) called ``name`` cannot be
    used for this model; empty if it can.
    """
    spec = problem.spec
    panel = problem.panel
    if name == "expected":
        return problem.likelihood.why_no_expected_information(panel)
    if name in _NORMAL_THEORY and (reason := _why_no_normal_theory(problem)):
        return reason
    if name == "cr2" and panel.n_subjects * spec.p**2 > MOST_NUMBERS:
        return (
            f"needs the subjects times the columns squared to be under {MOST_NUMBERS:,}"
        )
    if name not in ("cr2", "kenward-roger"):
        return ""
    largest = np.bincount(problem.units[0], problem.design.rows.sizes).max()
    if spec.covariance.outer and largest > MOST_IN_A_CLUSTER:
        return (
            f"needs a dense matrix for the {largest:,.0f} rows that share effects, "
            f'and the limit is {MOST_IN_A_CLUSTER:,}; "satterthwaite" has none'
        )
    return why_not_dense(panel)


def small_sample(problem: Problem, fit: ml.Fit) -> ml.Fit:
    """Return the fit with small-sample standard errors, and degrees of freedom for t
    and F tests.

    The covariance is that of ``cov_type="adjusted"``, which comes from a penalised
    REML-like fit. Satterthwaite's, Kenward and Roger's or CR2 replaces that of β if the
    settings ask for it. A parameter that has no standard error in the fit gets none
    here.
    """
    unknown = np.isnan(np.diag(fit.covariance))
    if unknown.all():
        return fit
    regularized = find_regularized(problem, fit.point)
    if regularized is None:
        caution = fit.caution or _NO_PEAK
        return replace(fit, covariance=fit.covariance * np.nan, caution=caution)
    reference: Reference
    matrix, reference = adjusted(problem, fit, regularized)
    fixed = problem.layout.at["fixed"]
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
        regularized=regularized,
        no_interval=tuple(unsettled(problem, fit, regularized)),
    )


def fit(problem: Problem, settings: ml.Settings, start: Point | None = None) -> ml.Fit:
    """Fit the model by maximum likelihood or REML, with standard errors by the method
    that the settings' ``cov_type`` names.

    ``start`` holds optional starting values of the parameters.
    """
    maximum = ml.fit(problem, settings, start)
    if settings.cov_type == "sandwich":
        if maximum.converged and not (
            problem.spec.q or problem.factors or _why_no_normal_theory(problem)
        ):
            fixed = problem.layout.at["fixed"]
            matrix = maximum.covariance
            matrix[fixed] *= 0  # As in SAS and mmrm; a blank stays one.
            matrix[:, fixed] *= 0
            matrix[fixed, fixed] += empirical(problem, maximum)
        return replace(maximum, doubt=maximum.doubt or _of_sandwich(problem, maximum))
    return (
        maximum if settings.cov_type in LARGE_SAMPLE else small_sample(problem, maximum)
    )


def reportable_fit(
    problem: Problem, settings: ml.Settings, start: Point | None = None
) -> tuple[Problem, ml.Fit]:
    """Fit a model; return the model, reparameterised if its error variance could not
    otherwise be reported, and the fit.

    The error variance is normally reported where the variance model's covariates are
    zero. If it would underflow or overflow there, as with a calendar year, the model
    returned reports it at values among the data instead. ``start`` holds optional
    starting values.
    """
    with np.errstate(all="ignore"):
        maximum = fit(problem, settings, start)
    reportable = problem.with_reportable_scale(maximum.point)
    if reportable is problem:
        return problem, maximum
    return reportable, fit(reportable, settings, start)


def remedy(problem: Problem) -> str:
    """Return the text of the ``fit(...)`` call that gives this model valid small-sample
    tests and intervals, to recommend in a warning.
    """
    if not _why_no_normal_theory(problem):
        return 'fit(reml=True, cov_type="kenward-roger")'
    return 'fit(cov_type="adjusted")' if problem.spec.is_normal else "the default fit()"


def _is_sharp(fit: ml.Fit) -> bool:
    """Return whether the effects' or the errors' skewness λ was fitted as infinite."""
    return bool({"skew_re", "skew_error"} & set(fit.boundaries))


def scarcity(problem: Problem, fit: ml.Fit) -> str:
    """Return a phrase for warnings that says why large-sample theory is doubtful, such
    as "12 subjects and 4 levels of site".

    It also mentions a skewness λ that was fitted as infinite.
    """
    subjects = f"{problem.panel.n_subjects} subjects"
    if outer := [factor.names for factor in problem.spec.covariance.outer]:
        fewest = min(outer, key=lambda factor: factor.n_levels)
        subjects += f" and {fewest.n_levels} levels of {fewest.name}"
    return f"{subjects} and an infinite lambda" if _is_sharp(fit) else subjects


def _of_sandwich(problem: Problem, fit: ml.Fit) -> str:
    """Return a warning's text if the uncorrected sandwich standard errors are likely to
    be too small; otherwise "".

    That is so with few independent subjects, or a skewness λ fitted as infinite.
    """
    few = len(problem.units[1]) - problem.spec.p < _FEW_FOR_A_SANDWICH
    if not (few or _is_sharp(fit)):
        return ""
    better = remedy(problem) if _why_no_normal_theory(problem) else 'cov_type="cr2"'
    return (
        f"With {scarcity(problem, fit)}, the sandwich standard errors are too small, "
        f"and their tests reject too often. Use {better}."
    )
