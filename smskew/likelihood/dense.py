"""Each subject's ``V`` as a dense matrix, for formulas that have no shorter form."""

from collections.abc import Iterator

import numpy as np

from smskew.correlation import DENSE_LIMIT
from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.numerics.arrays import Array
from smskew.parameters import Point, Specification

#: The largest condition number of a ``V`` that is inverted.
_CONDITION = 1e9
#: The most rows of subjects that share effects, whose ``V`` is one matrix.
MOST_IN_A_CLUSTER = 2500


def why_not_dense(panel: Panel) -> str:
    """What stands in the way, as the end of a sentence; empty if nothing does."""
    if max(len(chunk.observed) for chunk in panel.chunks) > DENSE_LIMIT:
        return f"needs dense matrices, for at most {DENSE_LIMIT:,} rows per subject"
    return ""


def is_invertible(panel: Panel, point: Point) -> bool:
    """Whether ``V`` keeps enough of the errors' digits beside the effects'."""
    rows = panel.n_rows / panel.n_subjects
    return bool(rows * np.trace(point.dispersion) < _CONDITION)


def pieces(panel: Panel, point: Point, copies: int) -> Iterator[Chunk]:
    """Chunks small enough to hold this many dense matrices for each subject."""
    if not is_invertible(panel, point):
        raise ValueError(
            "The error variance is too tiny beside that of the random effects for this "
            'cov_type, which inverts each subject\'s covariance. Use "adjusted".'
        )
    for chunk in panel.chunks:
        count = len(chunk.subjects)
        parts = min(count, 1 + count * copies * len(chunk.observed) ** 2 // 2**21)
        yield from map(chunk.take, np.array_split(np.arange(count), parts))


def dispersions(chunk: Chunk, points: Point) -> Array:
    """``V`` at ``S`` points, (S, N, n, n), with the identity for padding."""
    z = np.moveaxis(chunk.z(points.covariance), -1, -3)
    effects = z @ points.dispersion[:, None] @ z.swapaxes(-1, -2)
    relative = effects + chunk.dispersions(points.covariance)
    squares = points.sigma[:, None, None, None] ** 2
    return relative * np.where(chunk.observed.T[:, None], squares, 1.0)


def by_subject(panel: Panel, points: Point) -> Iterator[tuple[Array, Array, Chunk]]:
    """Yield ``V``, (S, N, n, n), and ``[Z X y]``, (N, n, k), for each small chunk."""
    for chunk in pieces(panel, points[0], len(points) + 8):
        columns = np.moveaxis(chunk.columns(points.covariance[0]), -1, 0)
        yield dispersions(chunk, points), columns, chunk


def error_covariance(
    spec: Specification, chunk: Chunk, points: Point, dispersion: bool
) -> Array:
    """That of one subject's errors in the user's units, (S, n, n); inf if none."""
    x = points.covariance
    root = chunk.factor(x).colour(chunk.identity)[..., 0]
    root = root * (spec.scaling.spread * points.sigma)[:, None, None]
    whole = root @ root.swapaxes(1, 2)
    if dispersion:
        return whole
    tail, values, zero = spec.error_tail, spec.error_values(points), 0 * points.sigma
    inflation = (tail.prior_moment(-1.0, values) + zero)[:, None, None]
    mean = np.where(
        np.isinf(inflation[:, 0]), 0, (tail.skew_mean(values) + zero)[:, None]
    )
    loadings = spec.error_skew.loadings(points.error_skew[:, None], chunk, x)[..., 0]
    shifts = spec.error_skew.by_variable(root * (mean * loadings)[:, None], -1)
    return np.where(whole == 0, 0.0, inflation) * whole - shifts @ shifts.swapaxes(1, 2)
