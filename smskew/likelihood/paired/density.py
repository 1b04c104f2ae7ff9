"""Each subject's log density and score, by the kernel that the pairing needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from smskew.likelihood.paired.propagation import Propagation
from smskew.likelihood.paired.rowwise import RowwiseKernel
from smskew.likelihood.paired.subjects import (
    Integral,
    Subjects,
    Want,
    error_shift,
)
from smskew.likelihood.paired.weighted import WeightedKernel
from smskew.numerics.arrays import Array, dot
from smskew.numerics.panels import Rule
from smskew.numerics.stencil import Stencil
from smskew.panel import Chunk, Panel
from smskew.parameters import Chart, Point, Specification

#: How the integral over the effects is taken, where rows are skewed one by one.
Method: TypeAlias = Rule | Propagation
#: Rules for the reported log-likelihood, and to check it.
FINE, CHECK = Rule(26, 3e-5, 19.0), Rule(35, 1e-6, 24.0)
#: Beyond this Δ/σ, where λ is 60, a row's edge is too sharp to take derivatives at.
#: The search continues the log-likelihood linearly from there.
SHARPEST = 60 / np.hypot(1, 60)
#: The step back from there that shows how the gradient changes.
_BACK = 1e-5
#: The subjects, over all points, that are integrated at a time.
_AT_ONCE = 2000


def why_no_likelihood(spec: Specification) -> str:
    """Why the density of the responses is out of reach; empty if it is not."""
    if spec.errors is None:
        return ""
    heavy = sum(not (t is None or t.is_normal) for t in (spec.tail, spec.own_tail))
    if spec.process is not None:
        return "a Dirichlet process has no likelihood to maximise"
    if heavy == 2:
        return "two different tails need a double integral for each subject"
    if heavy and spec.skewed_errors:
        return "skewed errors have a likelihood here only with normal tails"
    if heavy and spec.coordinatewise:
        return (
            '"sahu-skew-normal" effects have a likelihood here only with normal tails'
        )
    if spec.skewed_rows:
        many = spec.q > 2
        return '"sahu-skew-normal" errors take at most two random effects here' * many
    if spec.n_skewing + spec.skewed_errors > 2:
        return "its likelihood has a closed form for at most two skewing variables"
    return ""


def integral(
    spec: Specification,
    subjects: Subjects,
    want: Want,
    rule: Method = FINE,
    negligible: Array | float = -np.inf,
) -> Integral:
    """The density of the whitened residuals, and what else is wanted."""
    with np.errstate(all="ignore"):
        if isinstance(rule, Propagation):
            return rule.run(subjects)
        if spec.skewed_rows:
            if (np.abs(subjects.loading) > SHARPEST).any():
                # Where sharp rows meet, the integrand is not smooth, and the error is
                # as large as the tolerance.
                rule = replace(rule, tolerance=rule.tolerance / 300)
            return RowwiseKernel(subjects, rule).run(want)
        on_errors = spec.tail.is_normal
        tail = spec.error_tail if on_errors else spec.tail
        kernel = WeightedKernel(subjects, tail, on_errors, spec.skewed_errors)
        return kernel.run(want, negligible)


def _batches(chunk: Chunk, count: int) -> Iterator[slice]:
    size = max(_AT_ONCE // len(chunk.subjects), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def _in_user_units(
    spec: Specification, chunk: Chunk, points: Point, subjects: Subjects, value: Array
) -> Array:
    unit = np.log(points.coefficients[:, -1:] / spec.scaling.spread)
    return (value - subjects.logdet / 2).reshape(len(points), -1) + chunk.sizes * unit


def _density(spec: Specification, chunk: Chunk, points: Point, rule: Method) -> Array:
    parts = []
    for some in _batches(chunk, len(points)):
        subjects = Subjects.of(spec, chunk, points[some])[0]
        value = integral(spec, subjects, Want.VALUE, rule).value
        parts.append(_in_user_units(spec, chunk, points[some], subjects, value))
    return np.concatenate(parts)


def _require_likelihood(spec: Specification, rule: Method) -> None:
    if isinstance(rule, Propagation) and not spec.skewed:
        return  # That approximation takes any number of normal effects.
    if reason := why_no_likelihood(spec):
        raise ValueError(f"This model has no log-likelihood: {reason}. Use sample().")


def subject_density(
    spec: Specification, panel: Panel, points: Point, rule: Method = FINE
) -> Array:
    """Log densities at a batch of points, (B, subjects)."""
    _require_likelihood(spec, rule)
    return panel.by_subject([_density(spec, c, points, rule) for c in panel.chunks])


def _natural(spec: Specification, points: Point) -> Array:
    """What the kernels differentiate: coefficients, Γ, ``A`` and the errors' Δ/σ."""
    assert points.errors is not None
    batch = points.coefficients.shape[:-1]
    parts = points.dispersion, spec.loadings(points.skew), points.errors[..., :1]
    flat = (part.reshape(*batch, part.size // int(np.prod(batch))) for part in parts)
    return np.concatenate([points.coefficients, *flat], axis=-1)


def _continued(
    spec: Specification,
    subjects: Subjects,
    found: Integral,
    beyond: Array,
    rule: Method,
) -> Integral:
    """The gradient of the linear continuation, whose slope has a gradient too."""
    inside = replace(subjects, loading=subjects.loading - _BACK * np.sign(beyond))
    before, changed = integral(spec, inside, Want.GRADIENT, rule), {}
    for name in ("by_residual", "by_dispersion", "by_loadings"):
        edge = getattr(found, name)
        changed[name] = edge + (edge - getattr(before, name)) * np.abs(beyond) / _BACK
    return replace(found, **changed)


def _natural_scores(
    spec: Specification, chunk: Chunk, points: Point, rule: Method
) -> tuple[Array, Array]:
    """Log densities, (B, N), and their gradients in ``_natural``, (B, k, N)."""
    assert points.errors is not None
    subjects, columns = Subjects.of(spec, chunk, points)
    loading, shape = subjects.loading, (len(points), len(chunk.subjects))
    if spec.skewed_rows:
        subjects = replace(subjects, loading=np.clip(loading, -SHARPEST, SHARPEST))
    found = integral(spec, subjects, Want.GRADIENT, rule)
    value = found.value + found.by_error * (loading - subjects.loading)
    if (loading != subjects.loading).any():
        found = _continued(spec, subjects, found, loading - subjects.loading, rule)
    shifted = dot(found.by_residual, subjects.direction).reshape(shape)
    by_ratio = found.by_error.reshape(shape) + shifted * error_shift(spec, points)
    if not spec.skewed_rows:
        by_ratio /= (1 + (chunk.sizes - 1) * points.errors[:, :1] ** 2) ** 1.5
    by_residual = found.by_residual.reshape(-1, *shape).swapaxes(0, 1)
    by_columns = np.einsum("...nkm,...nm->...km", columns, by_residual)
    by_columns[:, -1] += chunk.sizes / points.coefficients[:, -1:]
    matrices = (
        part.reshape(part.size // len(value), *shape).swapaxes(0, 1)
        for part in (found.by_dispersion, found.by_loadings)
    )
    scores = np.concatenate([by_columns, *matrices, by_ratio[:, None]], axis=1)
    return _in_user_units(spec, chunk, points, subjects, value), scores


def subject_scores(
    chart: Chart, panel: Panel, x: Array, rule: Method = FINE
) -> Iterator[tuple[Array, Array]]:
    """For each chunk, log densities, (B, N), and their gradients, (B, size, N).

    Those in the tails' and the correlation's coordinates are central differences.
    """
    _require_likelihood(chart.spec, rule)
    spec, size, steps = chart.spec, chart.size, chart.steps(x)
    stencil = Stencil(x, steps)
    around = chart.decode(stencil.points(cross=False))
    jacobian, centre = stencil.first(_natural(spec, around)), around[:, 0]
    others = np.r_[chart.tail, chart.errors.start + spec.skewed_errors : size]
    owner, place = np.repeat(range(len(x)), len(others)), np.tile(others, len(x))
    sides = around[np.tile(owner, 2), np.r_[1 + place, 1 + size + place]]
    for chunk in panel.chunks:
        parts = [
            _natural_scores(spec, chunk, centre[some], rule)
            for some in _batches(chunk, len(x))
        ]
        value, natural = map(np.concatenate, zip(*parts, strict=True))
        scores = jacobian @ natural
        if len(others):
            up, down = np.split(_density(spec, chunk, sides, rule), 2)
            scores[owner, place] = (up - down) / (2 * steps[owner, place, None])
        yield value, scores
