"""A regularized fit beside the maximum, from which uncertainty is measured.

With few subjects the maximum overfits: it lays a sharp edge through the lowest of them,
or discounts some by a heavy tail, and its variances make no allowance for the fixed
effects. The regularized fit maximises instead

    log-likelihood + REML's term − penalties on the skewness and the tails.

For the normal family it is the REML fit. The penalties' weights were chosen by
simulation: heavier ones give up the gain from skewed effects, and lighter ones let
tests reject too often.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from smskew.data.panel import Panel
from smskew.families import Tail, Values, unpack
from smskew.likelihood.forms import forms_at
from smskew.likelihood.interface import Likelihood
from smskew.likelihood.objective import Objective
from smskew.likelihood.problem import Problem
from smskew.ml.information import firm_axes
from smskew.numerics.arrays import Array
from smskew.numerics.newton import Evaluation, climb
from smskew.numerics.probit_posterior import beyond_the_mode
from smskew.numerics.stencil import Stencil
from smskew.parameters import Parameterization, Penalty, Point, Specification
from smskew.storage.record import recorded

#: A peak this far below the highest has no weight.
_WINDOW = 3.0
#: With more subjects than this, the penalty raises no peak far from the maximum.
_MANY = 2000
#: The most Newton steps of one climb.
_STEPS = 100
#: A climb stops when it could gain less than this, unless the subjects are many.
_TOLERANCE = 1e-9


@recorded("peak")
@dataclass(frozen=True)
class Peak:
    """A local maximum of a penalised likelihood, with a normal approximation about it
    for the delta method.
    """

    #: The point, then a small step up each coordinate, then a step down each.
    around: Point
    #: Turns the changes over those steps into changes over one standard error along
    #: independent directions, (coordinates, directions).
    root: Array
    #: The peak's share of the total weight of the peaks.
    weight: float = 1.0
    #: The point moved one standard error up each tail's coordinate, then down each.
    far: Point | None = None
    #: How far β's mean lies from the peak, then a root of its further covariance.
    edge: Array | None = None  # (p, 1 + p)

    @classmethod
    def at(cls, coords: Parameterization, x: Array, root: Array) -> Peak:
        """Return a local maximum with the finite-difference points for the delta
        method.

        ``x`` holds its unconstrained parameters, and ``root`` a square root of their
        covariance.
        """
        stencil = Stencil(x[None], coords.steps(x[None]))
        around = coords.decode(stencil.points(cross=False)[0])
        return cls(around, root / stencil.steps.T)

    @property
    def point(self) -> Point:
        """The parameter values at this local maximum of the penalised likelihood."""
        return self.around[0]

    def without(self, count: int) -> Peak:
        """Return this maximum without the finite-difference steps in its first
        ``count`` parameters.

        This saves delta-method work for quantities that do not depend on those
        parameters.
        """
        steps = 1 + np.arange(count, len(self.root))
        around = self.around[np.r_[0, steps, steps + len(self.root)]]
        return Peak(around, np.linalg.qr(self.root[count:].T).R.T)

    def changes(self, values: Array) -> Array:
        """Return the delta method's change in some quantities over one standard error
        of the estimates, along each of their independent directions.

        ``values`` holds the quantities at the finite-difference points ``around``, (S,
        ...), and may leave out the steps down. The result is (directions, ...), and its
        cross-product is the quantities' covariance.
        """
        up, down = np.split(values[1:], [len(self.root)])
        rises = (up - down) / 2 if len(down) else up - values[0]
        return np.tensordot(self.root.T, rises, 1)

    def bends(self, reading: Callable[[Point], Array]) -> Array:
        """Return the delta method's second-order error in some quantities, due to each
        tail parameter such as ν.

        ``reading`` computes the quantities from parameter values. The result is a
        signed root mean square, (tail parameters, quantities). It matters at the normal
        limit, where a tail's unconstrained parameter has no first-order effect.
        """
        centre = reading(self.point)
        if self.far is None:
            return np.zeros((0, len(centre)))
        up, down = np.split(reading(self.far), 2)
        return np.sqrt(3) * ((up + down) / 2 - centre)


@recorded("regularized fit")
@dataclass(frozen=True)
class Regularized:
    """The penalised REML-like fit behind the small-sample standard errors.

    It holds the local maxima, the highest first, and the degrees of freedom.
    """

    peaks: tuple[Peak, ...]
    #: The number of subjects, less the number of subject-level columns.
    df: float
    #: ``df`` less the number of skewness and tail parameters, on which the variances
    #: depend; but at least half of ``df``.
    variance_df: float


@dataclass(frozen=True)
class _ShapePenalty(Penalty):
    """The penalties on skewness and heavy tails in the fit behind the small-sample
    standard errors.

    At infinite λ the effects' distribution has a sharp cut-off. That can be laid
    through one more subject for each subject-level column, and for each further
    dimension in which it can turn. So each of these raises the price of ``log λ``.
    REML's term gains about ½ for each column as ``δ² = λ²/(1 + λ²)`` goes from 0 to 1,
    only because ``D`` then exceeds the variance, and that is taken back. A tail pays
    for ``log E(u) − 2 log E(√u)`` of its mixing weight u, which is about ``1/2ν`` for a
    t.
    """

    #: How many further subjects an edge can be laid through.
    on_the_edge: int

    def of_skewness(self, tail: Tail, values: Values, shape_squared: Array) -> Array:
        """Return the log-likelihood's penalty on skewness; ``shape_squared`` is λ²."""
        steep = (0.3 + 0.2 * self.on_the_edge) * np.log1p(shape_squared)
        delta_squared = shape_squared / (1 + shape_squared)
        return steep + (0.7 + self.on_the_edge / 2) * delta_squared

    def of_tail(self, tail: Tail, values: Values) -> Array | float:
        """Return the log-likelihood's penalty on a heavy tail; 0 for a fixed one."""
        if not tail.free:
            return 0.0
        mean, root = (tail.prior_moment(power, values) for power in (1.0, 0.5))
        return 4 * np.log(mean / root**2)


def subject_level_columns(spec: Specification, panel: Panel, point: Point) -> int:
    """Count the dimensions of the fixed design that vary only between subjects.

    For a random intercept, or no effect, these are constant within subjects. In general
    they are, within subjects, multiples of one random effect's column, and the count is
    the largest over the effects.
    """
    grams = np.zeros((spec.q or 1, spec.p, spec.p))
    for chunk in panel.chunks:
        z = spec.scaling.random_root.T @ chunk.z(point.covariance)
        z = z if spec.q else 1.0 * chunk.observed[:, None]
        z /= np.maximum(np.linalg.norm(z, axis=0), 1e-300)
        exog = chunk.exog
        along = np.einsum("nqm,npm->qpm", z, exog)
        grams += (exog @ exog.swapaxes(1, 2)).sum(axis=0) - along @ along.swapaxes(1, 2)
    return int((np.linalg.eigvalsh(grams) < 1e-10 * panel.n_rows).sum(axis=1).max())


def find_regularized(
    problem: Problem, maximum: Point, earlier: Regularized | None = None
) -> Regularized | None:
    """Return the penalised REML-like fit behind the small-sample standard errors.

    It maximises the log-likelihood plus REML's term, less penalties on skewness and
    heavy tails, and is None if no maximum is found. It starts from the ML estimates
    ``maximum``, and from milder skewness; or from ``earlier``, such a fit to nearly the
    same rows.
    """
    spec = problem.spec
    panel = problem.panel
    columns = subject_level_columns(spec, panel, maximum)
    directions = len(spec.effects.skew_terms) - spec.effects.n_skewing
    with np.errstate(all="ignore"):
        objective, x = problem.objective_at(
            maximum, True, _ShapePenalty(columns + directions)
        )
        if earlier is None:
            x = _starts(objective, x)
        else:
            x = objective.search_coords.encode(
                Point.join([p.point[None] for p in earlier.peaks])
            )
        x, steps = objective.approach(x, _STEPS, _WINDOW)
        ends = _climbed(objective, x, steps).distinct(_WINDOW)
        top = ends.value.max(initial=-np.inf)
        peaks = [
            _peak(problem.likelihood, objective, ends[j : j + 1], top)
            for j in range(len(ends))
        ]
    total = sum(peak.weight for peak in peaks)
    if not total > 0:
        return None
    shares = (replace(peak, weight=peak.weight / total) for peak in peaks)
    df = max(panel.n_subjects - columns, 1.0)
    shapes = len(problem.layout.deltas + problem.layout.tails)
    return Regularized(tuple(shares), df, max(df - shapes, df / 2))


def _climbed(objective: Objective, x: Array, steps: int) -> Evaluation:
    """Run up to ``steps`` Newton iterations from each row of starting values ``x``.

    Return the final parameters, with the objective and its derivatives. The last step
    is too short to change the curvature, so it is not evaluated.
    """
    count = objective.panel.n_subjects
    tolerance = _TOLERANCE if count <= _MANY else min(1e-7 * count, 0.01)
    ends = climb(objective, x, steps, None, tolerance, _WINDOW).ends
    move = objective.local_model(ends).step(np.full(len(ends), 1e-3))[0]
    return replace(ends, x=ends.x + move) if steps else ends


def _starts(objective: Objective, maximum: Array) -> Array:
    """Return starting values for the penalised fit: the ML estimates, less skewed.

    ``maximum`` and the rows of the result are unconstrained parameters. Each skewness λ
    is capped at a quarter of the number of subjects, at 2.5, and at 0. With no skewness
    or very many subjects, only the first start is made.
    """
    angles = objective.search_coords.skewing_variables
    subjects = objective.panel.n_subjects
    shapes = [subjects / 4, 2.5, 0.0][: 3 if angles and subjects <= _MANY else 1]
    x = np.tile(maximum, (len(shapes), 1))
    for places in angles:
        length = np.linalg.norm(maximum[places]) + 1e-100
        x[:, places] *= np.minimum(np.arctan(shapes) / length, 1)[:, None]
    return x


def _peak(
    likelihood: Likelihood, objective: Objective, at: Evaluation, top: float
) -> Peak:
    """Return one local maximum of the penalised fit, with its covariance and weight.

    The unnormalised weight is for averaging over the maxima. It fades as the maximum
    flattens, or sinks below ``top``, the highest penalised log-likelihood, so that
    standard errors move smoothly with the data.
    """
    coords = objective.search_coords
    angles = [j for places in coords.skewing_variables for j in places]
    # An angle has a finite range, so its variance is at most about one.
    bounded = np.diag(np.isin(range(coords.size), angles) * 1.0)
    root = firm_axes(objective, replace(at, hessian=at.hessian - bounded), [])[0]
    widest = np.linalg.eigvalsh(root[angles] @ root[angles].T).max(initial=0.0)
    height = np.exp(at.value[0] - top) - np.exp(-_WINDOW)
    weight = float(height * max(1 - widest, 1e-3))
    tails = np.r_[coords.at["tail"], coords.at["error_tail"]].tolist()
    peak = Peak.at(coords, at.x[0], root)
    edge = edge_correction(likelihood, objective.panel, peak.point)
    moves = np.diag(np.minimum(np.linalg.norm(root, axis=1), 1))[tails]
    far = coords.decode(at.x + np.vstack([moves, -moves])) if tails else None
    return replace(peak, weight=weight, far=far, edge=edge)


def edge_correction(likelihood: Likelihood, panel: Panel, point: Point) -> Array | None:
    """Return how strong skewness moves the mean of β's likelihood from its mode, and
    widens its covariance.

    The result is (p, 1 + p): the shift, then a square root of the added covariance. It
    is None if there is no skewness or no fixed effect.

    Skewed effects multiply the normal likelihood of β by a factor ``Φ(a)`` for each
    subject, with ``a`` linear in β. For a small group of subjects one such factor cuts
    the likelihood off steeply on one side, so its mean and covariance differ from its
    mode and inverse curvature. A heavy tail enters by each subject's expected weight.
    """
    spec = likelihood.spec
    if not (spec.p and point.skew.any()):
        return None
    panel, point = likelihood.at_the_mean(panel, point)
    fixed = slice(spec.q, -1)
    precision = np.zeros((spec.p, spec.p))
    arguments = []
    slopes = []
    for chunk in panel.chunks:
        for loading in spec.effects.loadings(point.skew).T:
            forms = forms_at(spec, chunk, replace(point, skew=loading))
            assert forms.loading is not None
            assert forms.overlap is not None
            argument = forms.skew_argument
            values = unpack(point.tail)
            weight = spec.tail.moments(
                chunk.sizes, forms.mahalanobis, argument, values
            ).weight
            arguments.append(argument * np.sqrt(weight))
            slopes.append(forms.loading[fixed] * np.sqrt(weight / (1 - forms.overlap)))
        precision += forms.weighted_gram(weight)[fixed, fixed]
    shift, root = beyond_the_mode(precision, np.hstack(arguments), np.hstack(slopes))
    to_user = -spec.scaling.fixed * spec.scaling.spread * point.sigma
    return to_user @ np.c_[shift, root]
