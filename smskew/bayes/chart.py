"""Coordinates for sampling: one to one, unconstrained, and nearly normal a posteriori.

The effects are described by a triangular factor ``L``, through its rows' log lengths
and Fisher's z of its partial correlations, and by a point ``z = v·tanh|v|/|v|`` of
the unit ball. When Δ has its own prior,

    LL' = D − (2/π)ΔΔ',    Δ = Lz/√(1 − 2/π),

so ``LL'`` is the covariance of skew-normal effects, which the data fix whatever the
skewness. Otherwise ``LL' = D`` and ``z = D^(−½)Δ``. With β nearly the mean, this
removes the ridge along which a plain Gibbs sampler crawls.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from smskew.bayes.laws import log_logistic
from smskew.bayes.prior import Prior
from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.numerics.arrays import Array, self_outer, solve_lower
from smskew.numerics.stencil import STEP, Stencil
from smskew.parameters import Point, SearchChart, Specification
from smskew.parameters.effects import block_factor, symmetric_loading

#: The standard deviation of a half-normal variable.
_HALF_SD = float(np.sqrt(1 - HALF_NORMAL_MEAN**2))


class SamplingChart(SearchChart):
    """``[−(β − origin)/σ | σ² | L | v | tail | correlation]``, with the log prior."""

    def __init__(self, spec: Specification, origin: Array, prior: Prior) -> None:
        super().__init__(spec, origin)
        self.prior = prior
        self._diagonal = np.equal(*spec.entries)
        self._factor = slice(1, 1 + len(self._diagonal))
        self._direction = slice(self._factor.stop, 1 + self.effects.size)
        #: Where ``v`` lies in ``x``.
        self.direction = slice(spec.p + self._factor.stop, self.tail.start)

    @property
    def awkward(self) -> list[slice]:
        """Groups of coordinates whose posterior can be far from normal."""
        factor = slice(self.spec.p + 1, self.direction.start)
        groups = [factor, self.direction, slice(self.tail.start, self.size)]
        return [group for group in groups if group.stop > group.start]

    def _rows(self, inner: Array) -> tuple[Array, Array, Array]:
        """Log lengths, (..., q); Fisher's z's and their log sech, (..., q, q)."""
        entries, (rows, columns) = inner[..., self._factor], self.spec.entries
        angles = np.zeros((*inner.shape[:-1], self.spec.q, self.spec.q))
        angles[..., rows, columns] = np.where(self._diagonal, 0.0, entries)
        return (
            entries[..., self._diagonal],
            angles,
            np.log(2) - np.logaddexp(angles, -angles),
        )

    def _lower(self, inner: Array) -> Array:
        lengths, angles, shrinkage = self._rows(inner)
        left = np.exp(lengths[..., None] + shrinkage.cumsum(axis=-1) - shrinkage)
        return left * (np.tanh(angles) + np.eye(self.spec.q))

    def _ball(self, inner: Array) -> tuple[Array, Array]:
        """``z`` and ``|v|``."""
        v = inner[..., self._direction]
        radius = np.sqrt((v**2).sum(axis=-1)) + 1e-300
        return v * (np.tanh(radius) / radius)[..., None], radius

    def _loading(self, lower: Array) -> Array:
        if self.prior.delta is not None:
            return lower / _HALF_SD
        if self.spec.splits_a_block:
            lower = symmetric_loading(self.spec, np.nan_to_num(lower, posinf=0.0))
        return lower[..., list(self.spec.skew_terms)]

    def scale_and_effects(self, inner: Array) -> tuple[Array, Array, Array]:
        precision, lower = np.exp(-inner[..., 0]), self._lower(inner)
        skew = (self._loading(lower) @ self._ball(inner)[0][..., None])[..., 0]
        dispersion = lower @ lower.swapaxes(-1, -2)
        if self.prior.delta is not None:
            dispersion += self_outer(HALF_NORMAL_MEAN * skew)
        return (
            precision,
            dispersion * precision[..., None, None] ** 2,
            skew * precision[..., None],
        )

    def tail_at(self, x: Array) -> tuple[Array, Array]:
        free = np.empty_like(x)
        for j, law in enumerate(self.prior.tail):
            free[..., j] = np.minimum(law.value(x[..., j]), self.spec.tail.largest)
        values = self.spec.tail.complete(free)
        return values, self.spec.tail.log_unit(unpack(values)) + np.zeros(x.shape[:-1])

    def correlation_at(self, x: Array) -> Array:
        structure = self.spec.structure
        return x if structure is None else structure.from_cube(special.expit(x))

    def sizes(self, x: Array) -> Array:
        sizes, inner = np.ones_like(x), x[..., self.inner]
        spreads = np.exp(self._rows(inner)[0])
        relative = spreads.max(axis=-1, keepdims=True) * np.exp(-inner[..., :1])
        sizes[..., : self.spec.p] = 100 * (1 + relative)
        return sizes

    def encode(self, point: Point) -> Array:
        """The coordinates of a point that is off every boundary."""
        spec = self.spec
        x = np.zeros((*point.coefficients.shape[:-1], self.size))
        for j, (place, law) in enumerate(
            zip(spec.tail.free, self.prior.tail, strict=True)
        ):
            x[..., self.tail.start + j] = law.coordinate(point.tail[..., place])
        if spec.structure is not None:
            x[..., self.correlation] = special.logit(
                spec.structure.to_cube(point.correlation)
            )
        sigma = point.sigma * np.exp(-self.tail_at(x[..., self.tail])[1] / 2)
        skew = point.skew * sigma[..., None]
        square = point.dispersion * sigma[..., None, None] ** 2
        if self.prior.delta is not None:
            square = square - self_outer(HALF_NORMAL_MEAN * skew)
        lower, inner = block_factor(spec, square), x[..., self.inner]
        # The length of each row from each column on.
        left = np.sqrt((lower[..., ::-1] ** 2).cumsum(axis=-1)[..., ::-1])
        rows, columns = spec.entries
        rest = left[..., rows, np.minimum(columns + 1, rows)]
        entries = np.arcsinh(lower[..., rows, columns] / rest)
        entries[..., self._diagonal] = np.log(left[..., 0])
        inner[..., 0], inner[..., self._factor] = np.log(sigma), entries
        if spec.skewed:
            z = (np.linalg.pinv(self._loading(lower)) @ skew[..., None])[..., 0]
            length = np.clip(
                np.linalg.norm(z, axis=-1, keepdims=True), 1e-300, 1 - 1e-15
            )
            inner[..., self._direction] = z / length * np.arctanh(length)
        return self.with_location(
            x, point.coefficients * (point.sigma / sigma)[..., None]
        )

    def inside(self, point: Point) -> Array:
        """A batch of points, moved off every boundary and into the prior's range."""
        spread = point.dispersion + 0.02 * np.eye(self.spec.q)
        tail = point.tail.copy()
        for place, law in zip(self.spec.tail.free, self.prior.tail, strict=True):
            tail[..., place] = law.value(
                np.clip(law.coordinate(tail[..., place]), -3, 3)
            )
        x = self.encode(
            replace(point, dispersion=spread, skew=0.97 * point.skew, tail=tail)
        )
        x[..., self.correlation] = np.clip(x[..., self.correlation], -4, 8)
        if self.prior.correlation:
            shape = 2000, self.spec.n_correlation
            cloud = np.random.default_rng(0).logistic(size=shape)
            cloud = cloud[np.isfinite(self._of_correlation(cloud))]
            for row in x[:, self.correlation]:
                if len(cloud) and not np.isfinite(self._of_correlation(row)):
                    row[:] = cloud[((cloud - row) ** 2).sum(axis=1).argmin()]
        scale = self.prior.scale
        if scale.lower > 0 or scale.upper < np.inf:
            unit = self.spec.scaling.spread**2 * np.exp(
                self.tail_at(x[..., self.tail])[1]
            )
            wanted = np.exp(2 * x[..., self.spec.p]) * unit
            margin = min(scale.upper - scale.lower, scale.lower or np.inf) / 20
            allowed = np.clip(
                wanted, scale.lower + margin * (scale.lower > 0), scale.upper - margin
            )
            x[..., self.spec.p] = np.log(allowed / unit) / 2
        return x

    def log_prior(self, x: Array) -> Array:
        """The prior density of the coordinates, up to a constant."""
        spec, prior, inner = self.spec, self.prior, x[..., self.inner]
        coefficients, _, skew = self.algebra(inner)
        log_sigma, log_unit = inner[..., 0], self.tail_at(x[..., self.tail])[1]
        beta = (
            -(coefficients[..., spec.q : -1] + x[..., : spec.p])
            * np.exp(log_sigma)[..., None]
        )
        total = prior.fixed.log_density(beta) + spec.p * log_sigma
        log_scale = 2 * log_sigma + log_unit
        total += (
            prior.scale.law.logpdf(spec.scaling.spread**2 * np.exp(log_scale))
            + log_scale
        )
        if prior.delta is not None:
            total += prior.delta.log_density(skew * np.exp(log_scale / 2)[..., None])
        for j, law in enumerate(prior.tail):
            total += law.log_density(x[..., self.tail.start + j])
        return (
            total
            + self._of_effects(inner, log_unit)
            + self._of_correlation(x[..., self.correlation])
        )

    def _of_effects(self, inner: Array, log_unit: Array) -> Array:
        """The prior of the dispersion, and the Jacobian from ``L`` and ``v``."""
        spec, (z, radius) = self.spec, self._ball(inner)
        lengths, _, shrinkage = self._rows(inner)
        lengths = lengths + log_unit[..., None] / 2
        logs = lengths + shrinkage.sum(axis=-1)  # of the diagonal of L
        lower = self._lower(inner) * np.exp(log_unit / 2)[..., None, None]
        root = _invert_lower(lower)
        inverse = root.swapaxes(-1, -2) @ root
        below = np.tril(spec.pattern, -1)
        total = lengths @ (1 + below.sum(axis=1))
        total = total + (shrinkage.cumsum(axis=-1) * below).sum(axis=(-2, -1))
        log_slack = -2 * (np.logaddexp(radius, -radius) - np.log(2))  # log(1 − |z|²)
        if spec.skewed:
            total += log_slack + (len(spec.skew_terms) - 1) * np.log(
                np.tanh(radius) / radius
            )
        shrink = np.zeros_like(radius)
        if self.prior.delta is not None:  # D − ΔΔ' = L(I − zz')L'
            inverse += (
                self_outer((z[..., None, :] @ root)[..., 0, :])
                / np.exp(log_slack)[..., None, None]
            )
            shrink, total = log_slack, total + logs.sum(axis=-1)
        for block, law in zip(spec.block_slices, self.prior.dispersion, strict=True):
            own = logs[..., block]
            total += law.log_density(
                inverse[..., block, block], 2 * own.sum(axis=-1) + shrink
            )
            total += own @ np.arange(own.shape[-1], 0, -1)
        return total

    def _of_correlation(self, x: Array) -> Array:
        structure = self.spec.structure
        if structure is None or not self.prior.correlation:
            return log_logistic(x).sum(axis=-1)
        flat = x.reshape(-1, x.shape[-1])
        stencil = Stencil(flat, np.full_like(flat, STEP))
        values = structure.values(self.correlation_at(stencil.points(cross=False)))
        total = np.linalg.slogdet(stencil.first(values))[1]
        for j, law in self.prior.correlation.items():
            total += law.law.logpdf(values[:, 0, j])
        return total.reshape(x.shape[:-1])


def _invert_lower(lower: Array) -> Array:
    """Inverses of lower triangular matrices, (..., q, q); NaN for a singular one."""
    return solve_lower(lower[..., None], np.eye(lower.shape[-1])[..., None])[..., 0]
