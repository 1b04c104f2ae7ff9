"""Each subject's log density and score, by the integral that its families need."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol, TypeAlias

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.likelihood.integrated.no_effects import NoEffects
from smskew.likelihood.integrated.over_effects import OverEffects
from smskew.likelihood.integrated.over_rows import OverRows
from smskew.likelihood.integrated.over_weight import OverWeight
from smskew.likelihood.integrated.propagation import Propagation
from smskew.likelihood.integrated.subjects import Integral, Want, Whitened
from smskew.numerics.arrays import Array, dot
from smskew.numerics.quadrature import Rule
from smskew.numerics.stencil import Stencil
from smskew.parameters import Parameterization, Point, Specification
from smskew.parameters.effects import SahuEffectsBlock


class Shortcut(Protocol):
    """An approximation, where rows are skewed one by one."""

    def run(self, subjects: Whitened) -> Integral: ...


#: How the integral over the effects is taken.
Method: TypeAlias = Rule | Shortcut
#: Rules for the reported log-likelihood, and to check it.
FINE, CHECK = Rule(26, 3e-5, 19.0), Rule(35, 1e-6, 24.0)
#: Beyond this Δ/σ, where λ is 60, a row's edge is too sharp to take derivatives at.
#: The search continues the log-likelihood linearly from there.
SHARPEST = 60 / np.hypot(1, 60)
#: The step back from there that shows how the gradient changes.
_BACK = 1e-5
#: The subjects, over all points, that are integrated at a time.
_AT_ONCE = 2000


def is_double(spec: Specification) -> bool:
    """Whether each subject needs an integral in two dimensions."""
    return spec.has_errors_by_row and spec.q > 1


def approximation(spec: Specification, tolerance: float) -> Method:
    """A quick way to integrate errors by row, which gets closer with a lower number."""
    if spec.error_skew.by_row:
        return Propagation(tolerance)
    return Rule(11, 0.15, 12.0) if tolerance > 1e-5 else Rule(17, 3e-3, 14.0)


def for_sampling(spec: Specification) -> Method:
    """Keeps each subject's integral to about 1e-5, far below any sample's error."""
    rule = Rule(15, 1e-2, 12.0)
    if not (spec.error_skew.by_row and spec.q == 1):
        return rule
    from smskew.likelihood.integrated.marching import Marching  # Loads the compiler.

    return Marching(rule, lambda rest: integral(spec, rest, Want.VALUE))


def by_row(
    spec: Specification, subjects: Whitened, rule: Rule
) -> OverRows | OverEffects | NoEffects:
    """The integral over the effects, for errors with a latent variable in each row."""
    if spec.own_tail.by_row:
        return OverRows(subjects, rule)
    return OverEffects(subjects, rule) if spec.q else NoEffects(spec, subjects)


def obstacle(spec: Specification) -> str:
    """Why the density of the responses is out of reach; empty if it is not."""
    heavy = sum(not tail.is_normal for tail in (spec.tail, spec.own_tail))
    if spec.process is not None:
        return "a Dirichlet process has no likelihood to maximise"
    if not spec.q:
        return ""
    if heavy == 2:
        return "two different tails need a double integral for each subject"
    if heavy and spec.error_skew.size:
        return "skewed errors have a likelihood here only with normal tails"
    if heavy and isinstance(spec.effects, SahuEffectsBlock):
        return (
            '"sahu-skew-normal" effects have a likelihood here only with normal tails'
        )
    if spec.has_errors_by_row and spec.q > 2:
        name = spec.own_tail.name if heavy else "sahu-skew-normal"
        return f'"{name}" errors take at most two random effects here'
    if spec.effects.n_skewing + spec.error_skew.by_subject > 2:
        return "its likelihood has a closed form for at most two skewing variables"
    return ""


def integral(
    spec: Specification,
    subjects: Whitened,
    want: Want,
    rule: Method = FINE,
    negligible: Array | float = -np.inf,
) -> Integral:
    """The density of the whitened residuals, and what else is wanted."""
    with np.errstate(all="ignore"):
        if not (spec.q or spec.own_tail.by_row):
            return NoEffects(spec, subjects).run(want)
        if not isinstance(rule, Rule):
            return rule.run(subjects)
        if spec.has_errors_by_row:
            if (np.abs(subjects.loading) > SHARPEST).any():
                # Where sharp rows meet, the integrand is not smooth, and the error is
                # as large as the tolerance.
                rule = replace(rule, tolerance=rule.tolerance / 300)
            return by_row(spec, subjects, rule).run(want)
        on_errors = spec.tail.is_normal
        tail = spec.error_tail if on_errors else spec.tail
        over = OverWeight(subjects, tail, on_errors, spec.error_skew.by_subject)
        return over.run(want, negligible)


def _batches(chunk: Chunk, count: int) -> Iterator[slice]:
    size = max(_AT_ONCE // len(chunk.subjects), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def _in_user_units(
    spec: Specification, chunk: Chunk, points: Point, subjects: Whitened, value: Array
) -> Array:
    unit = np.log(points.coefficients[:, -1:] / spec.scaling.spread)
    return (value - subjects.logdet / 2).reshape(len(points), -1) + chunk.sizes * unit


def _density(spec: Specification, chunk: Chunk, points: Point, rule: Method) -> Array:
    parts = []
    for some in _batches(chunk, len(points)):
        subjects = Whitened.of(spec, chunk, points[some])[0]
        value = integral(spec, subjects, Want.VALUE, rule).value
        parts.append(_in_user_units(spec, chunk, points[some], subjects, value))
    return np.concatenate(parts)


def _require_likelihood(spec: Specification, rule: Method) -> None:
    if isinstance(rule, Propagation) and not spec.skewed:
        return  # That approximation takes any number of normal effects.
    if reason := obstacle(spec):
        raise ValueError(f"This model has no log-likelihood: {reason}. Use sample().")


def subject_density(
    spec: Specification, panel: Panel, points: Point, rule: Method = FINE
) -> Array:
    """Log densities at a batch of points, (B, subjects)."""
    _require_likelihood(spec, rule)
    return panel.by_subject([_density(spec, c, points, rule) for c in panel.chunks])


def _natural(spec: Specification, points: Point) -> Array:
    """What the integrals differentiate: coefficients, Γ, ``A``, the errors' Δ/σ, ν."""
    batch = points.coefficients.shape[:-1]
    parts = points.dispersion, spec.effects.loadings(points.skew), points.error_skew
    flat = (part.reshape(*batch, part.size // int(np.prod(batch))) for part in parts)
    return np.concatenate([points.coefficients, *flat, points.tails], axis=-1)


def _continued(
    spec: Specification,
    subjects: Whitened,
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
    subjects, columns = Whitened.of(spec, chunk, points)
    loading, shape = subjects.loading, (len(points), len(chunk.subjects))
    if spec.error_skew.by_row:
        subjects = replace(subjects, loading=np.clip(loading, -SHARPEST, SHARPEST))
    found = integral(spec, subjects, Want.GRADIENT, rule)
    value = found.value + found.by_error * (loading - subjects.loading)
    if (loading != subjects.loading).any():
        found = _continued(spec, subjects, found, loading - subjects.loading, rule)
    shifted = dot(found.by_residual, subjects.direction).reshape(shape)
    by_ratio = found.by_error.reshape(shape) + shifted * spec.error_centring(points)
    if not spec.error_skew.by_row:
        by_ratio /= (1 + (chunk.sizes - 1) * points.error_skew[:, None] ** 2) ** 1.5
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
    coords: Parameterization, panel: Panel, x: Array, rule: Method = FINE
) -> Iterator[tuple[Array, Array]]:
    """For each chunk, log densities, (B, N), and their gradients, (B, size, N).

    Those in the correlation's coordinates are central differences, and so are those in
    a tail that has no ``weight_score``.
    """
    _require_likelihood(coords.spec, rule)
    spec, size, steps = coords.spec, coords.size, coords.steps(x)
    stencil = Stencil(x, steps)
    around = coords.decode(stencil.points(cross=False))
    jacobian, centre = stencil.first(_natural(spec, around)), around[:, 0]
    others = np.r_[coords.at.tail, coords.at.error_tail, coords.at.error_cov]
    heavy = spec.error_tail if spec.tail.is_normal else spec.tail
    if spec.q and heavy.has_weight_score(centre.tails):
        others = np.r_[coords.at.error_cov]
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
