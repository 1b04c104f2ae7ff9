"""Each subject's log density and score, by the integral that its families need."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.likelihood.integrated.integrators import Integrator
from smskew.likelihood.integrated.subjects import Integral, Want, Whitened
from smskew.likelihood.obstacle import refuse_obstacle
from smskew.numerics.arrays import Array, dot
from smskew.numerics.stencil import Stencil
from smskew.parameters import Parameterization, Point, Specification

#: The step back from the sharpest skewness, over which the change in the gradient is
#: measured.
_BACK = 1e-5
#: The most pairs of a subject and a parameter point that are integrated together.
_AT_ONCE = 2000


def _batches(chunk: Chunk, count: int) -> Iterator[slice]:
    """Yield slices that split ``count`` sets of parameter values into batches small
    enough, in memory, to integrate together for the subjects in ``chunk``.
    """
    size = max(_AT_ONCE // len(chunk.subjects), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def _in_user_units(
    spec: Specification, chunk: Chunk, points: Point, subjects: Whitened, value: Array
) -> Array:
    """Convert log densities of standardised, decorrelated residuals to those of the
    responses in their original units, by adding the log Jacobian.

    ``value`` is flat, (B·N,), for B sets of parameters and N subjects. The result is
    (B, N).
    """
    unit = np.log(points.coefficients[:, -1:] / spec.scaling.spread)
    return (value - subjects.logdet / 2).reshape(len(points), -1) + chunk.sizes * unit


def _density(integrator: Integrator, chunk: Chunk, points: Point) -> Array:
    """Return the marginal log-likelihood of each of a batch of N subjects at each of B
    sets of parameter values, (B, N), by numerical integration.
    """
    spec = integrator.spec
    parts = []
    for batch in _batches(chunk, len(points)):
        subjects = Whitened.of(spec, chunk, points[batch])[0]
        value = integrator.run(subjects, Want.VALUE).value
        parts.append(_in_user_units(spec, chunk, points[batch], subjects, value))
    return np.concatenate(parts)


def subject_density(integrator: Integrator, panel: Panel, points: Point) -> Array:
    """Return each subject's marginal log-likelihood at each of B sets of parameter
    values, (B, subjects), by numerical integration.

    A model whose likelihood cannot be computed raises a ValueError.
    """
    refuse_obstacle(integrator.obstacle)
    return panel.by_subject([_density(integrator, c, points) for c in panel.chunks])


def _natural(spec: Specification, points: Point) -> Array:
    """Flatten parameter values into the vector in which the log density's analytic
    derivatives are taken, for the chain rule to the optimiser's parameters.

    Along the last axis it holds the coefficients (with β/σ and 1/σ), the effects'
    dispersion over σ², their skewness loadings, the errors' skewness Δ/σ and the tail
    parameters.
    """
    batch = points.coefficients.shape[:-1]
    parts = points.dispersion, spec.effects.loadings(points.skew), points.error_skew
    flat = (part.reshape(*batch, part.size // int(np.prod(batch))) for part in parts)
    return np.concatenate([points.coefficients, *flat, points.tails], axis=-1)


def _continued(
    integrator: Integrator, subjects: Whitened, at_limit: Integral, beyond: Array
) -> Integral:
    """Extrapolate the log density's gradients to errors that are too sharply skewed to
    differentiate accurately.

    Past a limit on the errors' skewness the log density is continued linearly, and the
    slope of that line has a gradient too. ``at_limit`` holds the log density and
    gradients at the limit, and ``beyond`` is how far each skewness lies past it.
    """
    inside = replace(subjects, loading=subjects.loading - _BACK * np.sign(beyond))
    before = integrator.run(inside, Want.GRADIENT)
    changed = {}
    for name in ("by_residual", "by_dispersion", "by_loadings"):
        edge = getattr(at_limit, name)
        changed[name] = edge + (edge - getattr(before, name)) * np.abs(beyond) / _BACK
    return replace(at_limit, **changed)


def _natural_scores(
    integrator: Integrator, chunk: Chunk, points: Point
) -> tuple[Array, Array]:
    """Return N subjects' log-likelihoods at B sets of parameter values, (B, N), and
    their gradients in the model's own k parameters, (B, k, N).

    Those are the coefficients, the effects' dispersion and skewness, the errors'
    skewness and the tail parameters, in the order of ``_natural``.
    """
    spec = integrator.spec
    sharpest = integrator.spec.error_skew.sharpest
    subjects, columns = Whitened.of(spec, chunk, points)
    loading = subjects.loading
    shape = (len(points), len(chunk.subjects))
    subjects = replace(subjects, loading=np.clip(loading, -sharpest, sharpest))
    integral = integrator.run(subjects, Want.GRADIENT)
    value = integral.value + integral.by_error * (loading - subjects.loading)
    if (loading != subjects.loading).any():
        integral = _continued(
            integrator, subjects, integral, loading - subjects.loading
        )
    shifted = dot(integral.by_residual, subjects.direction).reshape(shape)
    by_ratio = integral.by_error.reshape(shape) + shifted * spec.error_centring(points)
    by_ratio *= spec.error_skew.loading_slope(points.error_skew[:, None], chunk)
    by_residual = integral.by_residual.reshape(-1, *shape).swapaxes(0, 1)
    by_columns = np.einsum("...nkm,...nm->...km", columns, by_residual)
    by_columns[:, -1] += chunk.sizes / points.coefficients[:, -1:]
    matrices = (
        part.reshape(part.size // len(value), *shape).swapaxes(0, 1)
        for part in (integral.by_dispersion, integral.by_loadings)
    )
    by_tail = np.zeros((shape[0], len(subjects.values), shape[1]))
    if integral.by_tail.size:
        by_tail[:, 0] = integral.by_tail.reshape(shape)
    scores = np.concatenate([by_columns, *matrices, by_ratio[:, None], by_tail], axis=1)
    return _in_user_units(spec, chunk, points, subjects, value), scores


def subject_scores(
    integrator: Integrator, coords: Parameterization, panel: Panel, x: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield, for each batch of N subjects, their log-likelihoods, (B, N), and score
    vectors, (B, size, N).

    The B rows of ``x`` hold the optimiser's unconstrained parameters. The derivatives
    in the correlation and variance-function parameters are central differences, and so
    are those in tail parameters that have no analytic score.
    """
    refuse_obstacle(integrator.obstacle)
    spec = coords.spec
    size = coords.size
    steps = coords.steps(x)
    stencil = Stencil(x, steps)
    around = coords.decode(stencil.points(cross=False))
    jacobian = stencil.first(_natural(spec, around))
    centre = around[:, 0]
    differenced = np.r_[
        coords.at["tail"], coords.at["error_tail"], coords.at["covariance"]
    ]
    if integrator.has_tail_score(centre.tails):
        differenced = np.r_[coords.at["covariance"]]
    owner = np.repeat(range(len(x)), len(differenced))
    place = np.tile(differenced, len(x))
    sides = around[np.tile(owner, 2), np.r_[1 + place, 1 + size + place]]
    for chunk in panel.chunks:
        parts = [
            _natural_scores(integrator, chunk, centre[batch])
            for batch in _batches(chunk, len(x))
        ]
        value, natural = map(np.concatenate, zip(*parts, strict=True))
        scores = jacobian @ natural
        if len(differenced):
            up, down = np.split(_density(integrator, chunk, sides), 2)
            scores[owner, place] = (up - down) / (2 * steps[owner, place, None])
        yield value, scores
