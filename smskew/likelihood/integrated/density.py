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

#: The step back from the sharpest skewness that shows how the gradient changes.
_BACK = 1e-5
#: The subjects, over all points, that are integrated at a time.
_AT_ONCE = 2000


def _batches(chunk: Chunk, count: int) -> Iterator[slice]:
    size = max(_AT_ONCE // len(chunk.subjects), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def _in_user_units(
    spec: Specification, chunk: Chunk, points: Point, subjects: Whitened, value: Array
) -> Array:
    unit = np.log(points.coefficients[:, -1:] / spec.scaling.spread)
    return (value - subjects.logdet / 2).reshape(len(points), -1) + chunk.sizes * unit


def _density(way: Integrator, chunk: Chunk, points: Point) -> Array:
    spec, parts = way.spec, []
    for some in _batches(chunk, len(points)):
        subjects = Whitened.of(spec, chunk, points[some])[0]
        value = way.run(subjects, Want.VALUE).value
        parts.append(_in_user_units(spec, chunk, points[some], subjects, value))
    return np.concatenate(parts)


def subject_density(way: Integrator, panel: Panel, points: Point) -> Array:
    """Log densities at a batch of points, (B, subjects)."""
    refuse_obstacle(way.obstacle)
    return panel.by_subject([_density(way, c, points) for c in panel.chunks])


def _natural(spec: Specification, points: Point) -> Array:
    """What the integrals differentiate: coefficients, Γ, ``A``, the errors' Δ/σ, ν."""
    batch = points.coefficients.shape[:-1]
    parts = points.dispersion, spec.effects.loadings(points.skew), points.error_skew
    flat = (part.reshape(*batch, part.size // int(np.prod(batch))) for part in parts)
    return np.concatenate([points.coefficients, *flat, points.tails], axis=-1)


def _continued(
    way: Integrator, subjects: Whitened, found: Integral, beyond: Array
) -> Integral:
    """The gradient of the linear continuation, whose slope has a gradient too."""
    inside = replace(subjects, loading=subjects.loading - _BACK * np.sign(beyond))
    before, changed = way.run(inside, Want.GRADIENT), {}
    for name in ("by_residual", "by_dispersion", "by_loadings"):
        edge = getattr(found, name)
        changed[name] = edge + (edge - getattr(before, name)) * np.abs(beyond) / _BACK
    return replace(found, **changed)


def _natural_scores(
    way: Integrator, chunk: Chunk, points: Point
) -> tuple[Array, Array]:
    """Log densities, (B, N), and their gradients in ``_natural``, (B, k, N)."""
    spec, sharpest = way.spec, way.spec.error_skew.sharpest
    subjects, columns = Whitened.of(spec, chunk, points)
    loading, shape = subjects.loading, (len(points), len(chunk.subjects))
    subjects = replace(subjects, loading=np.clip(loading, -sharpest, sharpest))
    found = way.run(subjects, Want.GRADIENT)
    value = found.value + found.by_error * (loading - subjects.loading)
    if (loading != subjects.loading).any():
        found = _continued(way, subjects, found, loading - subjects.loading)
    shifted = dot(found.by_residual, subjects.direction).reshape(shape)
    by_ratio = found.by_error.reshape(shape) + shifted * spec.error_centring(points)
    by_ratio *= spec.error_skew.loading_slope(points.error_skew[:, None], chunk)
    by_residual = found.by_residual.reshape(-1, *shape).swapaxes(0, 1)
    by_columns = np.einsum("...nkm,...nm->...km", columns, by_residual)
    by_columns[:, -1] += chunk.sizes / points.coefficients[:, -1:]
    matrices = (
        part.reshape(part.size // len(value), *shape).swapaxes(0, 1)
        for part in (found.by_dispersion, found.by_loadings)
    )
    by_tail = np.zeros((shape[0], len(subjects.values), shape[1]))
    if found.by_tail.size:
        by_tail[:, 0] = found.by_tail.reshape(shape)
    scores = np.concatenate([by_columns, *matrices, by_ratio[:, None], by_tail], axis=1)
    return _in_user_units(spec, chunk, points, subjects, value), scores


def subject_scores(
    way: Integrator, coords: Parameterization, panel: Panel, x: Array
) -> Iterator[tuple[Array, Array]]:
    """For each chunk, log densities, (B, N), and their gradients, (B, size, N).

    Those in the correlation's coordinates are central differences, and so are those in
    a tail that has no ``weight_score``.
    """
    refuse_obstacle(way.obstacle)
    spec, size, steps = coords.spec, coords.size, coords.steps(x)
    stencil = Stencil(x, steps)
    around = coords.decode(stencil.points(cross=False))
    jacobian, centre = stencil.first(_natural(spec, around)), around[:, 0]
    others = np.r_[coords.at["tail"], coords.at["error_tail"], coords.at["covariance"]]
    if way.has_tail_score(centre.tails):
        others = np.r_[coords.at["covariance"]]
    owner, place = np.repeat(range(len(x)), len(others)), np.tile(others, len(x))
    sides = around[np.tile(owner, 2), np.r_[1 + place, 1 + size + place]]
    for chunk in panel.chunks:
        parts = [
            _natural_scores(way, chunk, centre[some])
            for some in _batches(chunk, len(x))
        ]
        value, natural = map(np.concatenate, zip(*parts, strict=True))
        scores = jacobian @ natural
        if len(others):
            up, down = np.split(_density(way, chunk, sides), 2)
            scores[owner, place] = (up - down) / (2 * steps[owner, place, None])
        yield value, scores
