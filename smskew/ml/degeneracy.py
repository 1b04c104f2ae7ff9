"""Designs and data for which a maximum of the likelihood is no estimate."""

from dataclasses import dataclass

import numpy as np

from smskew.correlation import Unstructured
from smskew.families import unpack
from smskew.likelihood.forms import reduce
from smskew.likelihood.problem import Problem
from smskew.ml.confounding import confounded_levels
from smskew.numerics.arrays import Array
from smskew.numerics.messages import count_rows, listing
from smskew.parameters import Point, Specification
from smskew.parameters.medians import median_fixed_effects, projection
from smskew.storage.record import recorded

#: The errors' dispersion, as a share of the effects', that counts as collapsed.
_COLLAPSED = 1e-5
#: A mean is of no use unless moments exist up to this order. With fewer, that of a
#: half-t is over four times its median, and says more about ν than about the data.
_LEAST_MOMENT = 1.2


@recorded("flaw")
@dataclass(frozen=True)
class Flaw:
    """A set of parameters that get no standard error, with a message that says why."""

    message: str
    #: The positions of the parameters in ``params``.
    places: list[int]
    #: Whether other values of those parameters fit equally well.
    unidentified: bool = True


def find_flaw(problem: Problem, point: Point) -> Flaw | None:
    """Return the first fault of the design or the data that leaves some parameters
    without a standard error, or None.

    Examples are fixed effects that are confounded with sites, random effects that
    cannot be told from the errors, and a tail too heavy to have a useful mean.
    """
    if confounded := confounded_levels(problem):
        return Flaw(*confounded)
    checks = (
        _no_residuals,
        _two_intercepts,
        _effects_of_visits,
        _no_error,
        _level_for_each_row,
        _no_useful_mean,
    )
    return next(filter(None, (check(problem, point) for check in checks)), None)


def _no_residuals(problem: Problem, point: Point) -> Flaw | None:
    """Return a diagnosis if too few rows leave the error variance unknown, or None.

    When no subject has more rows than random effects, the effects can imitate the
    errors exactly, or the error variance can collapse to zero.
    """
    spec = problem.spec
    layout = problem.layout
    if problem.design.rows.sizes.max() > spec.q:
        return None
    cause = (
        f"no subject has more rows than its {spec.q} random effects, which can take "
        "the place of the errors."
    )
    advice = (
        "The fixed effects and their default standard errors stand, but do not report "
        "the variances or the predicted random effects. Use fewer random effects."
    )
    if _errors_are_effects(problem, point):
        places = [*range(layout.size)[layout.dispersion], layout.scale]
        names = ", ".join(layout.names[j] for j in places)
        message = f"Not identifiable from these data: {names}, since {cause} {advice}"
        return Flaw(message, places)
    if np.trace(point.dispersion) > 1 / _COLLAPSED:
        message = f"The error variance has collapsed to zero, since {cause} {advice}"
        return Flaw(message, [layout.scale], unidentified=False)
    return None


def _errors_are_effects(problem: Problem, point: Point) -> bool:
    """Return whether the random effects can imitate independent errors exactly.

    They can if some dispersion ``D`` makes ``ZDZ'`` the identity for every subject.
    """
    spec = problem.spec
    equations = []
    targets = []
    if spec.covariance.size or problem.scales or not spec.has_partner_errors:
        return False
    for chunk in problem.panel.chunks:
        z = np.moveaxis(chunk.z(point.covariance), 1, 0)
        rows, columns = spec.effects.entries
        products = z[rows, :, None] * z[columns, None]
        products = products + products.swapaxes(1, 2)
        equations.append(products.reshape(len(products), -1).T)
        targets.append(chunk.identity.ravel())
    return _solves(np.vstack(equations), np.hstack(targets), 1e-8)


def _solves(matrix: Array, target: Array, tolerance: float) -> bool:
    """Return whether ``matrix @ x = target`` has a solution, within the tolerance."""
    solution = np.linalg.lstsq(matrix, target)[0]
    return bool(np.abs(matrix @ solution - target).max(initial=0) < tolerance)


def _two_intercepts(problem: Problem, point: Point) -> Flaw | None:
    """Return the unidentified parameters if the errors' correlation duplicates the
    random intercept, or else None.

    A structure such as compound symmetry trades off exactly against the intercept's
    variance, even where the estimates lie on a boundary.
    """
    intercept = problem.design.names.random_intercept
    structure = problem.structure
    if (
        intercept is None
        or problem.scales
        or not (structure and structure.is_an_intercept)
    ):
        return None
    return Flaw(
        "", _places_with_errors(problem, np.arange(problem.spec.q) == intercept)
    )


def _places_with_errors(problem: Problem, effects: Array) -> list[int]:
    """Return the positions in ``params`` of some effects' and the errors' covariance.

    ``effects`` is a mask of the random effects whose variances and covariances are
    wanted. The error variance and the errors' other parameters follow them.
    """
    layout = problem.layout
    among = effects[np.array(problem.spec.effects.entries)].all(axis=0)
    entries = layout.dispersion.start + np.flatnonzero(among)
    return np.r_[entries, layout.scale, *layout.of_errors].tolist()


def _effects_of_visits(problem: Problem, point: Point) -> Flaw | None:
    """Return the unidentified parameters and a warning if an unstructured error
    covariance absorbs some random effects, or else None.

    It absorbs every effect whose column depends on the visit alone.
    """
    spec = problem.spec
    layout = problem.layout
    rows = problem.design.rows
    visits = problem.visits
    block = spec.covariance
    if not (
        visits
        and isinstance(problem.structure, Unstructured)
        and spec.has_partner_errors
    ):
        return None
    count = len(layout.of_errors)
    is_saturated = block.n_by_visit == count >= len(visits) * (len(visits) + 1) // 2 - 1
    if rows.weights is not None or not is_saturated:
        return None
    place = visits.places(rows.time)
    first = rows.exog_re[np.unique(place, return_index=True)[1]]
    timed = (first[place] == rows.exog_re).all(axis=0)
    if not timed.any():
        return None
    message = (
        "Not identifiable from these data: the random effects and the errors' "
        "covariance, since an unstructured one already includes effects such as "
        f"{listing(np.array(spec.effects.names)[timed].tolist())}. The fixed effects "
        f"and their tests stand. For a model of repeated measures write (0 | "
        f"{problem.design.names.group})."
    )
    return Flaw(message, _places_with_errors(problem, timed))


def _no_error(problem: Problem, point: Point) -> Flaw | None:
    """Return a warning if some rows' estimated error variance is about zero, or None.

    It comes with the variance parameters that then get no standard error.
    """
    block = problem.spec.covariance
    layout = problem.layout
    rows = problem.design.rows
    if not block.is_singular(problem.panel, point.covariance):
        return None
    variances = block.error_scales(point.covariance, block.by_row(rows))[0] ** 2
    exact = variances < _COLLAPSED * np.minimum(
        np.trace(point.dispersion), variances.max()
    )
    if not exact.any():
        return None
    message = (
        f"The error variance is zero in {count_rows(int(exact.sum()))}, at index "
        f"{listing(problem.index[exact].tolist(), 3)}: the random effects fit them "
        "exactly. So scale and the sd ratios have no standard errors. Use a simpler "
        "variance formula, or fewer random effects."
    )
    ratios = (layout.at[scaler.name] for scaler, _ in block.error_scalers)
    return Flaw(message, np.r_[layout.scale, *ratios].tolist())


def _level_for_each_row(problem: Problem, point: Point) -> Flaw | None:
    """Return the unidentified variances and a warning if a grouping factor has a random
    intercept for every row, or else None.

    Such intercepts cannot be told from the errors, unless the errors are correlated or
    have unequal variances.
    """
    layout = problem.layout
    rows = problem.design.rows
    for factor, levels in zip(problem.factors, rows.factors, strict=True):
        alone = len(levels.labels) == len(levels.codes) and not (
            problem.structure or problem.scales
        )
        if alone and (levels.design == 1).all(axis=0).any():
            message = (
                f"Not identifiable from these data: {factor.names.name!r} has a level "
                "for each row, so its variance cannot be told from the errors'. The "
                "fixed effects stand. Take it out of the formula."
            )
            return Flaw(message, np.r_[layout.scale, layout.at[factor.name]].tolist())
    return None


def has_useful_mean(spec: Specification, point: Point) -> bool:
    """Return whether the effects' tail is light enough to estimate their mean."""
    moment = spec.tail.prior_moment(-_LEAST_MOMENT / 2, unpack(point.tail))
    return bool(np.isfinite(moment))


def _no_useful_mean(problem: Problem, point: Point) -> Flaw | None:
    """Return a warning, and the fixed effects concerned, if the tail is too heavy for
    them to be population means; or else None.

    Centring puts the skewed effects' mean into the fixed effects β, and with so heavy a
    tail that mean is all in the far tail.
    """
    spec = problem.spec
    if not spec.center or has_useful_mean(spec, point):
        return None
    estimates = spec.estimates(point)
    shifts = np.abs(projection(spec) @ estimates.delta) * spec.scaling.column_sizes
    places = np.flatnonzero(shifts > 1e-6 * np.sqrt(estimates.scale)).tolist()
    if not places:
        return None
    medians = median_fixed_effects(spec, estimates)
    names = problem.layout.names
    shown = ", ".join(f"{names[j]} = {medians[j]:.4g}" for j in places[:4])
    tail = zip(spec.tail.parameters, point.tail, strict=True)
    message = (
        f"The tail is so heavy ({', '.join(f'{p.name} = {v:.3g}' for p, v in tail)}) "
        "that the population mean does not usefully exist, so there is no interval for "
        f"{listing([names[j] for j in places], 4)}. Report the median subject instead "
        f"({shown}; see fe_params_median), or transform the response. center=False "
        "allows heavier tails still."
    )
    return Flaw(message, places, unidentified=False)


def refuse_exact_subjects(problem: Problem, point: Point) -> None:
    """Raise ValueError if σ has collapsed because some subjects are fitted exactly.

    Under a heavy tail the likelihood is then unbounded, and ``point`` is no estimate.
    """
    if cause := exact_subjects(problem, point):
        raise ValueError(
            f"{cause} If the floor or ceiling is a limit of measurement, flag its rows "
            "by left_censored= or right_censored=. Otherwise leave those subjects out, "
            'or use re_family="normal" or "skew-normal" with normal errors.'
        )


def exact_subjects(problem: Problem, point: Point, fewest: int = 1) -> str:
    """Return a message that names the subjects that the estimates fit exactly.

    The message is empty unless the error scale σ has shrunk onto at least ``fewest``
    such subjects. Their density grows without bound as σ falls, and under a heavy tail
    the other subjects lose less than that.
    """
    spec = problem.spec
    panel = problem.panel
    if spec.error_tail.is_normal or not point.sigma < 0.02:
        return ""
    candidates = []
    parts = []
    for chunk in panel.chunks:
        within = reduce(chunk, point.covariance).within
        squares = ((point.coefficients[spec.q :] @ within) ** 2).sum(axis=0)
        close = (squares < 1e4 * chunk.sizes) & (chunk.sizes > spec.q)
        candidates.append(chunk.subjects[close])
        parts.append(within[..., close].swapaxes(1, 2).reshape(-1, spec.p + 1))
    subjects = np.sort(np.hstack(candidates))
    columns = np.vstack(parts)
    if not (
        fewest <= len(subjects) < panel.n_subjects
        and _solves(columns[:, :-1], columns[:, -1], 1e-11)
    ):
        return ""
    rows = problem.design.rows
    group = problem.design.names.group
    return (
        f"The model fits {len(subjects)} of the {panel.n_subjects} subjects exactly "
        f"({group} = {listing(rows.labels[subjects].tolist())}), as when scores stay "
        "at a floor or a ceiling. A heavy tail then lets the error variance fall to "
        "zero, and the likelihood has no bound."
    )
