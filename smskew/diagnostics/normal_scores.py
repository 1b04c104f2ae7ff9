"""Effects and residuals that are independent standard normal under the model.

Predicted effects are shrunk by amounts that differ between subjects, and residuals
are correlated, so neither is a sample to which a test of normality applies. Three
exact steps make one, for any family:

1. Whiten the errors, and rotate a subject's rows so that the first ``r`` span ``ZD^½``
   and the others are contrasts of errors alone. Whiten the first ``r`` as well.
2. Under skewness, only the coordinate ``t`` along the whitened ``ZΔ`` is skewed. Given
   the squared length ``m`` of the others, its density is
   ``K(n, m + t², αt)/(√(2π)·K(n − 1, m))``. Replace it by its normal score.
3. The others are spherical, with ``m ~ χ²/u``. Stretch them to the chi-square
   quantile of ``m``.

For a normal family, the last two steps change nothing.

Where the errors have a family of their own, the last two steps apply to the contrasts
alone, with the errors' tail and skewness. The effects, and the contrasts of errors that
are skewed row by row, have no such closed form. Each is replaced by the normal score
of its rank among simulated values, which makes it standard normal, but independent
only of other subjects' values.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from smskew.data.chunk import Chunk
from smskew.diagnostics.distances import survival
from smskew.diagnostics.residuals import error_loadings, from_location, whitened_z
from smskew.families import Tail, Values, unpack
from smskew.likelihood.draws import draw_chunk
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import (
    Array,
    apply_transposed,
    cholesky,
    dot,
    outer,
    solve_lower,
)
from smskew.numerics.special import LOG_2, LOG_2PI
from smskew.parameters import Point, Specification

# A double-exponential rule on (0, ∞), for sharp edges and power-law tails alike.
_GRID = np.arange(-3.5, 4.8, 1 / 12)
_NODES = np.exp(np.pi / 2 * np.sinh(_GRID))
_LOG_WEIGHTS = np.log(_NODES * np.pi / 2 * np.cosh(_GRID) / 12)
#: About how many rows are simulated in all to rank the observed values.
_SIMULATED_ROWS = 5_000_000
#: The most numbers in one batch of simulated data.
_CELLS = 1 << 19


@dataclass(frozen=True)
class NormalScores:
    """Transformed effects and residuals that are standard normal if the model holds."""

    #: The random effects that vary freely, in order.
    names: list[str]
    #: Each effect's score given the earlier ones, (subjects, r). It is NaN for a
    #: subject with too few rows to show them all.
    effects: Array
    #: Contrasts of errors: one for each row, less ``r`` or so for each subject.
    residuals: Array
    #: Whether a subject's effects have scores that are independent of each other.
    independent_effects: bool = True
    #: Whether a subject's contrasts have scores that are independent of each other.
    independent_residuals: bool = True


def normal_scores(problem: Problem, point: Point) -> NormalScores:
    """Return the predicted random effects and the residuals, transformed to be standard
    normal if the model is right.

    They are for Q-Q plots and tests of normality. ``point`` holds the fitted parameter
    values.
    """
    spec = problem.spec
    panel = problem.panel
    root, free = free_effects(spec, point)
    exact = problem.likelihood.is_skew_elliptical
    if exact:
        parts = [_exactly(spec, c, point, root) for c in panel.chunks]
    else:
        rng = np.random.default_rng(0)
        panel = panel.in_order_of_responses()
        count = int(np.clip(_SIMULATED_ROWS // panel.n_rows, 99, 1999))
        parts = [_by_ranks(spec, c, point, count, rng) for c in panel.chunks]
    return NormalScores(
        [problem.design.names.random[j] for j in free],
        panel.by_subject([effects for effects, _ in parts]).T,
        np.concatenate([residuals for _, residuals in parts]),
        exact or len(free) < 2,
        not spec.has_errors_by_row,
    )


def free_effects(spec: Specification, point: Point) -> tuple[Array, list[int]]:
    """Return a square root of the random effects' dispersion matrix, and the positions
    of the effects that are not degenerate.

    The root is that of ``D/σ²`` at the parameter values ``point``, (q, rank). An effect
    is left out if it has no variance, or is a linear function of earlier ones.
    """
    values, vectors = np.linalg.eigh(point.dispersion)
    kept = values > 1e-12 * values.max(initial=1.0)
    root = vectors[:, kept] * np.sqrt(values[kept])
    units = spec.scaling.random
    directions = units / np.linalg.norm(units, axis=1, keepdims=True) @ vectors[:, kept]
    free: list[int] = []
    for j in range(spec.q if kept.any() else 0):
        if np.linalg.matrix_rank(directions[[*free, j]], tol=1e-10) > len(free):
            free.append(j)
    return root, free


@dataclass(frozen=True)
class _Rotated:
    """Residuals turned so that the first ``r`` rows hold all of the random effects.

    This is step 1 of the module's docstring, for ``k`` columns of residuals. The other
    rows are contrasts of the errors alone.
    """

    white: Array  # (rows, k, N)
    #: What the rotation has made of ``ZD^½``, (r, r, N).
    z: Array
    #: The number of rows that ``z`` fills for each subject, (N,).
    rank: Array
    #: The matrix that takes ``white[:r]`` to the standardised effects, (r, r, N).
    basis: Array
    #: Which rows are contrasts, (rows, N).
    contrasts: Array

    @classmethod
    def of(
        cls, spec: Specification, chunk: Chunk, point: Point, residuals: Array
    ) -> _Rotated:
        """Rotate each subject's residuals so that the first few carry all of the random
        effects, and the rest are contrasts of errors alone.

        ``residuals``, (rows, columns, subjects), are already freed of the errors'
        correlation. ``chunk`` is a batch of subjects, and ``point`` holds the parameter
        values.
        """
        root, free = free_effects(spec, point)
        r = len(free)
        z = whitened_z(chunk, point)
        columns = np.concatenate([root.T @ z, residuals], axis=1)
        columns = np.pad(columns, [(0, max(r - len(columns), 0)), (0, 0), (0, 0)])
        columns, rank = _rotate(columns, r)
        row = np.arange(len(columns))[:, None]
        white = columns[:, r:].copy()
        filled = (row[:r] < rank)[:, None]
        top = columns[:r] * filled
        spread = np.einsum("acn,bcn->abn", top[:, :r], top[:, :r])
        top = solve_lower(cholesky(spread + np.eye(r)[..., None]), top)
        white[:r] = np.where(filled, top[:, r:], white[:r])
        # The predicted effects are linear in white[:r]; make them orthonormal.
        weights = (spec.scaling.random @ root)[free] @ top[:, :r]
        basis, triangle = np.linalg.qr(np.moveaxis(weights, -1, 0))
        basis = basis * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None]
        contrasts = (row >= rank) & (row < chunk.observed.sum(axis=0))
        return cls(white, top[:, :r], rank, np.moveaxis(basis, 0, -1), contrasts)

    def effects(self, white: Array) -> Array:
        """Return the predicted random effects, standardised and uncorrelated, from
        rotated residuals.

        ``white``, (rows, columns, subjects), has been rotated so that its first rows
        carry all of the random effects. The result is (effects, columns, subjects).
        """
        return np.einsum("abn,akn->bkn", self.basis, white[: len(self.z)])

    def samples(self, effects: Array, white: Array) -> tuple[Array, Array]:
        """Return the two samples to check for normality: the standardised random
        effects, and the residual contrasts that are free of them.

        ``effects``, (effects, subjects), is returned with NaN for a subject with too
        few rows to show them all. The contrasts are picked from the rotated residuals
        ``white``, (rows, subjects), into one vector.
        """
        complete = self.rank == len(self.z)
        return np.where(complete, effects, np.nan), white.T[self.contrasts.T]


def _exactly(
    spec: Specification, chunk: Chunk, point: Point, root: Array
) -> tuple[Array, Array]:
    """Transform the predicted random effects and the residual contrasts to standard
    normal scores, in closed form.

    ``chunk`` is a batch of subjects, and ``point`` holds the parameter values. ``root``
    is a square root of the effects' dispersion ``D/σ²``.
    """
    residuals = from_location(spec, chunk, point, chunk.response[:, None])
    turned = _Rotated.of(spec, chunk, point, residuals)
    white = turned.white[:, 0]
    n = chunk.observed.sum(axis=0)
    loading = np.zeros_like(white)
    skew = np.linalg.lstsq(root, point.skew, rcond=None)[0]
    loading[: len(turned.z)] = skew @ turned.z
    white = _to_normal(spec.tail, unpack(point.tail), n, white, loading)
    return turned.samples(turned.effects(white[:, None])[:, 0], white)


def _by_ranks(
    spec: Specification,
    chunk: Chunk,
    point: Point,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Transform the predicted random effects and the residual contrasts to standard
    normal scores, by simulation.

    Each value that has no closed form gets the normal quantile of its rank among
    ``count`` draws from the model. ``chunk`` is a batch of subjects, and ``point``
    holds the parameter values.
    """

    def turn(responses: Array) -> tuple[_Rotated, Array]:
        """Split the residuals of real or simulated responses into standardised random
        effects and contrasts of errors, to be ranked.

        The results are the rotation that does so, and an array of the effects stacked
        on the rotated residuals.
        """
        residuals = from_location(spec, chunk, point, responses)
        turned = _Rotated.of(spec, chunk, point, residuals)
        return turned, np.concatenate([turned.effects(turned.white), turned.white])

    turned, observed = turn(chunk.response[:, None])
    # A random place between its neighbours makes each rank exactly uniform.
    below = rng.random(observed[:, 0].shape)
    size = max(_CELLS // observed.size, 1)
    for done in range(0, count, size):
        draws = draw_chunk(spec, chunk, point, min(size, count - done), rng)
        below += (turn(draws)[1] < observed).sum(axis=1)
    effects, white = np.split(special.ndtri(below / (count + 1)), [len(turned.z)])
    if not spec.has_errors_by_row:
        loadings = error_loadings(spec, chunk, point)[:, None]
        loadings = _Rotated.of(spec, chunk, point, loadings).white[:, 0]
        kept = turned.contrasts
        white = _to_normal(
            spec.error_tail,
            spec.error_values(point),
            kept.sum(axis=0),
            turned.white[:, 0] * kept,
            loadings * kept,
        )
    return turned.samples(effects, white)


def _rotate(columns: Array, r: int) -> tuple[Array, Array]:
    """Triangularise the first ``r`` columns of each subject's matrix by Householder
    reflections, as in a QR decomposition.

    Those columns are the random effects' design, so the lower rows of the other columns
    become residuals free of the effects. The values returned are the reflected
    ``columns``, (rows, r + k, subjects), and each subject's rank of the first ``r``.
    """
    row = np.arange(len(columns))[:, None]
    rank = np.zeros(columns.shape[-1], dtype=np.intp)
    for j in range(r):
        column = columns[:, j]
        normal = column * (row >= rank)
        length = np.sqrt(dot(normal, normal))
        new = length > 1e-9 * np.sqrt(dot(column, column))
        pivot = row == rank
        normal += pivot * np.copysign(length, dot(normal, pivot))
        normal *= new / np.sqrt(np.where(new, dot(normal, normal), 1.0))
        columns = columns - 2 * outer(normal, apply_transposed(columns, normal))
        rank += new
    return columns, rank


def _to_normal(
    tail: Tail, values: Values, n: Array, white: Array, loading: Array
) -> Array:
    """Transform decorrelated residuals that are skewed or heavy-tailed into independent
    standard normal scores.

    ``white`` holds the residuals and ``loading`` their skewness vector, both (rows,
    subjects), and ``n`` each subject's number of rows. The component along ``loading``
    is replaced by its normal score. The rest is rescaled so that its squared length is
    chi-square, which undoes the ``tail`` with the parameters ``values``.
    """
    length = np.sqrt(dot(loading, loading))
    skewed = length > 1e-12
    direction = loading * skewed / np.maximum(length, 1e-12)
    along = dot(direction, white)
    spherical = white - direction * along
    others = n - skewed
    m = dot(spherical, spherical) * (others > 0)
    if not tail.is_normal:
        beyond = np.maximum(survival(tail, values, others, m), 1e-300)
        target = special.chdtri(np.maximum(others, 1), beyond) * (others > 0)
        spherical *= np.sqrt(target / np.where(m > 0, m, np.inf))
    if not skewed.any():
        return spherical
    slant = length / np.sqrt(np.maximum(1 - length**2, 1e-16))
    return spherical + direction * _skewed_score(tail, values, others, m, along, slant)


def _skewed_score(
    tail: Tail, values: Values, n: Array, m: Array, t: Array, slant: Array
) -> Array:
    """Return the normal score ``Φ⁻¹(F(t))`` of ``t``, the component of a subject's
    decorrelated residuals in the direction of skewness.

    ``F`` is its distribution function given the ``n`` other components, whose sum of
    squares is ``m``. ``slant`` is the shape parameter of the skewness, and ``values``
    holds the parameters of the ``tail``.
    """
    base = tail.log_kernel(n, m, None, values)
    scale = np.exp((base - tail.log_kernel(n + 2, m, None, values)) / 2)
    short, symmetric = np.full((2, len(t)), -np.inf)
    for node, log_weight in zip(_NODES, _LOG_WEIGHTS, strict=True):
        s = np.abs(t) + scale * node
        short, symmetric = (
            np.logaddexp(
                total, log_weight + tail.log_kernel(n + 1, m + s * s, a, values)
            )
            for total, a in ((short, -slant * s), (symmetric, None))
        )
    # The two tails beyond ±t add up to twice the symmetric one, so the long tail
    # needs no integral across the edge at zero.
    long = symmetric + LOG_2 + np.log1p(-np.exp(short - symmetric) / 2)
    mass = np.where(t < 0, short, long) + np.log(scale) - base - LOG_2PI / 2
    return np.where(t < 0, 1.0, -1.0) * special.ndtri_exp(np.minimum(mass, -1e-16))
