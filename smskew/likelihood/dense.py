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
    """Return why the subjects are too long for dense matrices, or "" if they are not.

    The reason is worded as the end of a sentence.
    """
    if max(len(chunk.observed) for chunk in panel.chunks) > DENSE_LIMIT:
        return f"needs dense matrices, for at most {DENSE_LIMIT:,} rows per subject"
    return ""


def is_invertible(panel: Panel, point: Point) -> bool:
    """Return whether a subject's marginal dispersion matrix V can be inverted
    accurately at the given parameter values.

    It cannot if the effects' variance is so large that V loses the errors' digits.
    """
    rows = panel.n_rows / panel.n_subjects
    return bool(rows * np.trace(point.dispersion) < _CONDITION)


def pieces(panel: Panel, point: Point, copies: int) -> Iterator[Chunk]:
    """Yield the subjects in batches small enough to hold ``copies`` n×n matrices each.

    Raise a ValueError if the subjects' dispersion matrices cannot be inverted
    accurately at the parameter values ``point``.
    """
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
    """Return each subject's marginal dispersion matrix V at S sets of parameter values.

    The result is (S, N, n, n) for a batch of N subjects with up to n rows. The rows and
    columns that pad a short subject hold the identity.
    """
    z = np.moveaxis(chunk.z(points.covariance), -1, -3)
    effects = z @ points.dispersion[:, None] @ z.swapaxes(-1, -2)
    relative = effects + chunk.dispersions(points.covariance)
    squares = points.sigma[:, None, None, None] ** 2
    return relative * np.where(chunk.observed.T[:, None], squares, 1.0)


def by_subject(panel: Panel, points: Point) -> Iterator[tuple[Array, Array, Chunk]]:
    """Yield the marginal dispersion matrices and data of a few subjects at a time.

    Each item holds the matrices V at S sets of parameter values, (S, N, n, n), the
    columns ``[Z X y]`` at the first set, (N, n, k), and that batch of N subjects.
    """
    for chunk in pieces(panel, points[0], len(points) + 8):
        columns = np.moveaxis(chunk.columns(points.covariance[0]), -1, 0)
        yield dispersions(chunk, points), columns, chunk


def error_covariance(
    spec: Specification, chunk: Chunk, points: Point, dispersion: bool
) -> Array:
    """Return the covariance of one subject's errors in the user's units, (S, n, n).

    It is infinite where the tail is too heavy for one. With ``dispersion``, return the
    errors' dispersion matrix instead.

    ``chunk`` holds the subject's n rows, and ``points`` S sets of parameter values.
    """
    x = points.covariance
    root = chunk.factor(x).colour(chunk.identity)[..., 0]
    root = root * (spec.scaling.spread * points.sigma)[:, None, None]
    matrix = root @ root.swapaxes(1, 2)
    if dispersion:
        return matrix
    tail = spec.error_tail
    values = spec.error_values(points)
    zero = 0 * points.sigma
    inflation = (tail.prior_moment(-1.0, values) + zero)[:, None, None]
    mean = np.where(
        np.isinf(inflation[:, 0]), 0, (tail.skew_mean(values) + zero)[:, None]
    )
    loadings = spec.error_skew.loadings(points.error_skew[:, None], chunk, x)[..., 0]
    shifts = spec.error_skew.by_variable(root * (mean * loadings)[:, None], -1)
    return np.where(matrix == 0, 0.0, inflation) * matrix - shifts @ shifts.swapaxes(
        1, 2
    )
