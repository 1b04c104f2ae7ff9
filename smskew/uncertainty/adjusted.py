"""Standard errors that hold their level with few subjects, and at a sharp edge.

The regularized fit's estimate ``θ̃`` and curvature are taken to describe where ``θ``
lies. The estimate that is reported, ``θ̂``, then has the mean squared error

    var(θ̃) + c·(θ̂ − θ̃)(θ̂ − θ̃)',

averaged over the regularized fit's peaks, and formed on a scale that has no limits. The
distance is known, so a t quantile need not widen it as it does the first term: ``c`` is
below one with few subjects. For β, the regularized fit's mode and curvature are
corrected at a sharp edge. The other parameters give up a degree of freedom to each
shape parameter.

The degrees of freedom are Satterthwaite's for the normal model with the regularized
fit's covariances. They are lowered for a contrast that owes much to that correction,
whose distribution has an exponential tail.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.ml.regularized import Regularized
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import Scales
from smskew.parameters import Point
from smskew.uncertainty.kenward_roger import KenwardRoger

#: The relative error given to a variance that is all the edge's correction. Half of an
#: exponential's mean square is that, and 16 df then match its quantiles to 0.5%.
_EDGE_ERROR = 0.7
#: A Δ is this many standard errors from zero once its sign and direction are settled.
#: The likelihood is regular in the cube of Δ, whose z is a third of that.
_SETTLED = 8.0
#: With fewer degrees of freedom, large-sample theory is too liberal.
FEW_DF = 30


def _distance_weight(df: float) -> float:
    """Return the weight that a small-sample variance gives to the squared distance
    between the reported estimate and a penalised REML-like one.

    It is ``df²/(df² + 30)``. It is below one with few degrees of freedom because the
    distance is known, so the t quantile need not widen it. The interval then has about
    its nominal coverage under a t distribution about the penalised estimate.
    """
    return df**2 / (df**2 + 30)


def _at_a_limit(
    regularized: Regularized, reading: Callable[[Point], Array], scales: Scales
) -> Array:
    """Return a mask of the quantities, such as variances, that the penalised REML-like
    fit puts at the end of their range.

    The log of such a value is only rounding error, so the delta method cannot use it.
    Any local maximum of that fit, ``regularized``, counts. ``reading`` computes the
    quantities from parameter values, and ``scales`` holds their ranges.
    """
    jumps = []
    with np.errstate(all="ignore"):
        for peak in regularized.peaks:
            around = scales.free(reading(peak.around))
            up, down = np.split(around[1:], 2)
            jumps.append((np.abs((up + down) / 2 - around[0]) > 1).any(axis=0))
    is_logged = np.isfinite(scales.lower) & np.logical_not(scales.reciprocal)
    return np.any(jumps, axis=0) & is_logged


def mean_squared_error(
    regularized: Regularized,
    point: Point,
    reading: Callable[[Point], Array],
    scales: Scales,
    n_fixed: int = 0,
    for_intervals: bool = False,
) -> Array:
    """Return the small-sample covariance matrix of some functions of the estimates, as
    their mean squared error.

    It is their delta-method covariance at ``regularized``, a penalised REML-like fit,
    plus a multiple of their squared distance between that fit and the reported
    estimates ``point``. ``reading`` computes the functions from parameter values, the
    first ``n_fixed`` of them are β, and ``scales`` maps their ranges to the whole line.

    A value that ``point`` puts at the end of its range gets NaN. One that only the
    penalised fit puts there is left untransformed; or gets NaN if ``for_intervals``,
    since an interval cannot reach there.
    """
    limited = _at_a_limit(regularized, reading, scales)
    scales = replace(scales, lower=np.where(limited, -np.inf, scales.lower))

    def free(points: Point) -> Array:
        """Compute the functions of interest at sets of parameter values, and transform
        them to an unbounded scale (such as a variance's log) for the delta method.
        """
        return scales.free(reading(points))

    with np.errstate(all="ignore"):
        estimates = reading(point)
        total = np.zeros(())
        for peak in regularized.peaks:
            values = free(peak.around)
            edge = np.zeros((n_fixed, 1)) if peak.edge is None else peak.edge[:n_fixed]
            shift = edge[:, 0]
            root = edge[:, 1:]
            fixed = slice(n_fixed)
            others = slice(n_fixed, None)
            changes = peak.changes(values)
            bends = peak.bends(free)
            changes[:, others] *= np.sqrt(regularized.df / regularized.variance_df)
            distance = scales.free(estimates) - values[0]
            distance[fixed] -= shift
            square = _distance_weight(regularized.df) * np.outer(distance, distance)
            square += changes.T @ changes
            square[fixed, fixed] += root @ root.T
            square[others, others] += bends[:, others].T @ bends[:, others]
            total = total + peak.weight * square
        stretch = np.where(limited & for_intervals, np.nan, scales.stretch(estimates))
        total = total * np.outer(stretch, stretch)
    return np.where(np.isfinite(total), total, np.nan)


def adjusted(
    problem: Problem, fit: Fit, regularized: Regularized
) -> tuple[Array, KenwardRoger]:
    """Return the small-sample covariance of all the parameter estimates, and an object
    that gives the degrees of freedom of the fixed effects' t and F tests.

    This is ``cov_type="adjusted"``. The covariance is that of ``regularized``, a
    penalised REML-like fit, plus a term for the distance between the two fits'
    estimates.
    """
    spec = problem.spec
    panel = problem.panel
    layout = problem.layout
    scales = layout.scales(reciprocals=True)
    matrix = mean_squared_error(regularized, fit.point, layout.reading, scales, spec.p)
    normal = [KenwardRoger.about(spec, panel, peak) for peak in regularized.peaks]
    weights = np.sqrt([peak.weight for peak in regularized.peaks])
    changes = [w * each.changes for w, each in zip(weights, normal, strict=True)]
    root = normal[0].root
    fixed = matrix[layout.at["fixed"], layout.at["fixed"]]
    pairs = zip(weights, regularized.peaks, strict=True)
    parts = [w * peak.edge for w, peak in pairs if peak.edge is not None]
    if parts and np.isfinite(fixed).all():
        share = _share(np.hstack(parts), fixed, root)
        changes.append(_EDGE_ERROR * share[None])
    return matrix, KenwardRoger(root, np.concatenate(changes))


def _share(part: Array, covariance: Array, root: Array) -> Array:
    """Return the fraction of a covariance matrix that is due to its component
    ``part·part'``: the matrix form of a ratio of variances.

    Both are first whitened by ``root``, a square root of the model-based covariance of
    β. The fraction lowers the degrees of freedom of contrasts whose variance owes much
    to the correction for extreme skewness.
    """
    inverse = np.linalg.inv(root)
    values, axes = np.linalg.eigh(inverse @ covariance @ inverse.T)
    relative = axes / np.sqrt(np.maximum(values, 1e-12)) @ axes.T @ inverse @ part
    return relative @ relative.T


def unsettled(problem: Problem, fit: Fit, regularized: Regularized) -> list[int]:
    """Return the positions in ``params`` of the parameters whose Wald intervals would
    be unreliable, and so are withheld.

    Near zero the likelihood is so flat in the skewness Δ that either sign, or several
    directions, fit almost as well. The dispersion includes ``ΔΔ'``, and shares that
    doubt. Nor can an interval reach the end of a parameter's range, where the penalised
    REML-like fit ``regularized`` may put it.
    """
    spec = problem.spec
    layout = problem.layout
    peak = regularized.peaks[0]
    values = layout.reading(peak.around)
    changes = peak.changes(values)

    def is_settled(places: Array) -> bool:
        """Return whether the skewness parameters Δ at these positions are clearly non-
        zero, so that Wald intervals can be trusted.

        They must jointly be over 8 standard errors from zero, and the penalised
        likelihood must have only one local maximum.
        """
        sd = np.linalg.norm(changes[:, places], axis=0) + 1e-300
        z = np.linalg.lstsq(changes[:, places].T / sd[:, None], values[0, places] / sd)
        return bool(z[0] @ z[0] > _SETTLED**2) and len(regularized.peaks) == 1

    positions: list[int] = []
    effects = np.r_[layout.at["effects"]]
    error_skew = np.r_[layout.at["error_skew"]]
    settled = all(is_settled(effects[variable]) for variable in spec.effects.variables)
    if not settled or (len(spec.effects.skew_terms) > 1 and fit.rival_peak()):
        positions += effects.tolist()
    # A random intercept hides most of the skewness that a subject's errors share.
    if len(error_skew) and (spec.error_skew.by_subject or not is_settled(error_skew)):
        positions += [layout.scale, *error_skew.tolist()]
    limited = _at_a_limit(regularized, layout.reading, layout.scales(reciprocals=True))
    limited &= np.isfinite(np.diag(fit.covariance))
    return positions + [
        j for j in np.flatnonzero(limited).tolist() if j not in positions
    ]


def absorbing(problem: Problem, fit: Fit) -> list[int]:
    """Return the positions in ``params`` of the errors' scale and covariance
    parameters, if they may have absorbed a random effect; otherwise none.

    With few subjects, serial correlation can stand in for an effect, whose variance
    then falls to zero. The intervals of the errors' parameters are then too narrow to
    reach back to the truth.
    """
    if not (_is_small(fit) and "dispersion_re" in fit.boundaries):
        return []
    layout = problem.layout
    rows, columns = problem.spec.effects.entries
    serial = layout.of_errors
    pinned = np.isnan(np.diag(fit.covariance)[layout.dispersion])
    return [layout.scale, *serial] if serial and pinned[rows == columns].any() else []


def _is_small(fit: Fit) -> bool:
    """Return whether the fit has too few degrees of freedom for large-sample theory."""
    return fit.regularized is not None and fit.regularized.df < FEW_DF


def has_loose_tail(problem: Problem, fit: Fit) -> bool:
    """Return whether the model estimates a heavy tail from too few subjects for Wald
    intervals of its standard deviations to be trusted.

    A heavy tail keeps much of its variance in extreme subjects, which a small study
    never meets.
    """
    return _is_small(fit) and bool(problem.layout.tails)
