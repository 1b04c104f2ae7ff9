"""Forecasts where the errors have a skewness or a tail of their own.

A new row's density is the ratio of the subject's densities with and without it. One
skewing variable for a subject's errors has no loading on a new row, so the fitted rows
keep their distribution. Errors that are skewed row by row give the new row its own,
and its distribution function is then averaged over the effects.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from smskew.conditional.links import Link, NewRows
from smskew.families import HALF_NORMAL_MEAN
from smskew.likelihood import paired
from smskew.likelihood.paired import Integral, Subjects, Want
from smskew.likelihood.paired.rowwise import RowwiseKernel, shape_of
from smskew.numerics.arrays import Array, Indices, dot
from smskew.numerics.quantiles import quantiles
from smskew.numerics.special import LOG_2PI
from smskew.parameters import Point, Specification

#: Rows whose quantiles are found at a time, to bound memory.
_BATCH = 32
#: Added to a distribution function, so that as a factor it moves no mass out of range.
_PEDESTAL = 1e-3


@dataclass(frozen=True)
class _Ahead:
    """Rows that are ``z'b`` plus an uncentred error of some dispersion, over σ."""

    spec: Specification
    subjects: Subjects
    z: Array
    noise: Array
    given: Integral

    @classmethod
    def of(
        cls, spec: Specification, subjects: Subjects, z: Array, noise: Array
    ) -> _Ahead:
        return cls(
            spec, subjects, z, noise, paired.integral(spec, subjects, Want.MOMENTS)
        )

    @property
    def _error_mean(self) -> Array:
        return HALF_NORMAL_MEAN * self.subjects.loading * self.spec.skewed_rows

    def mean(self) -> Array:
        means = np.where(self.z == 0, 0.0, self.given.mean)
        return dot(self.z, means) + self._error_mean

    def variance(self) -> Array:
        products, covariance = self.z[:, None] * self.z, self.given.covariance
        endless = (np.isinf(covariance) & (products != 0)).any(axis=(0, 1))
        own = (products * np.where(np.isinf(covariance), 0, covariance)).sum(
            axis=(0, 1)
        )
        error = self.noise * np.where(self.noise > 0, self.given.inflation, 0.0)
        return np.where(
            endless, np.inf, np.maximum(own + error - self._error_mean**2, 0)
        )

    def quantiles(self, probabilities: Array) -> Array:
        result = np.tile(self.mean()[:, None], len(probabilities))
        uncertain = np.flatnonzero(self.variance() > 1e-12)
        for some in np.split(uncertain, range(_BATCH, len(uncertain), _BATCH)):
            if len(some):
                find = self._by_averaging if self.spec.skewed_rows else self._by_ratio
                result[some] = find(some, probabilities)
        return result

    def _by_ratio(self, rows: Indices, probabilities: Array) -> Array:
        spec, own, z = self.spec, self.subjects.take(rows), self.z[:, rows]
        base, noise = self.given.value[rows], np.maximum(self.noise[rows], 1e-14)
        # Any tail has its bulk near the prior's if there are no rows to go by.
        prior = (np.einsum("am,abm->bm", z, own.root) ** 2).sum(axis=0)
        weight = self.given.weight[rows] if spec.tail.is_normal else 1.0
        spread = np.sqrt(np.minimum(self.variance()[rows], prior + 4 * noise / weight))
        centre = self.mean()[rows]
        centre = np.where(own.observed.any(axis=0) & np.isfinite(centre), centre, 0.0)

        def log_density(i: Indices, points: Array) -> Array:
            who, standard = np.repeat(i, points.shape[1]), points.ravel()
            root = np.sqrt(noise[who])
            residual = (centre[who] + spread[who] * standard) / root
            longer = _with_row(own.take(who), residual, z[:, who] / root)
            constant = np.log(spread[who] / root) - base[who]
            least = -constant - 10 - np.log1p(np.abs(standard))
            value = paired.integral(spec, longer, Want.VALUE, negligible=least).value
            lost = np.isnan(value) & (np.abs(standard) > 1e3)
            return np.where(lost, -np.inf, value + constant).reshape(points.shape)

        with np.errstate(all="ignore"):
            standard = quantiles(log_density, len(rows), probabilities)
        return centre[:, None] + spread[:, None] * standard

    def _by_averaging(self, rows: Indices, probabilities: Array) -> Array:
        """Newton's method on the normal scores of the distribution function."""
        who, levels = (
            np.repeat(rows, len(probabilities)),
            np.tile(probabilities, len(rows)),
        )
        spread, wanted = np.sqrt(self.variance()[who]), special.ndtri(levels)
        x = self.mean()[who] + spread * wanted
        low, high, live = x - 30 * spread, x + 30 * spread, np.arange(len(x))
        for _ in range(60):
            side = np.where(wanted[live] < 0, 1.0, -1.0)
            tail, density = self._tail(who[live], x[live], side)
            score = side * special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16))
            excess, here = score - wanted[live], x[live]
            low[live] = np.where(excess < 0, here, low[live])
            high[live] = np.where(excess < 0, high[live], here)
            step = here - excess * np.exp(-(score**2 + LOG_2PI) / 2) / density
            inside = (low[live] < step) & (step < high[live]) & (tail > 1e-9)
            x[live] = np.where(inside, step, (low[live] + high[live]) / 2)
            live = live[~(inside & (np.abs(excess) < 3e-4))]
            if not len(live):
                break
        return x.reshape(len(rows), -1)

    def _tail(self, who: Indices, x: Array, side: Array) -> tuple[Array, Array]:
        """The mass below ``x``, or above it where ``side`` is −1, and the density."""
        subjects, z = self.subjects.take(who), self.z[:, who]
        shape = shape_of(subjects.loading) * side

        def factor(i: Indices, effects: Array) -> tuple[Array, Array]:
            error = side[i] * (x[i] - (z[:, None, i] * effects).sum(axis=0))
            cdf = special.ndtr(error) - 2 * special.owens_t(error, shape[i]) + _PEDESTAL
            pdf = 2 * np.exp(-(error**2 + LOG_2PI) / 2) * special.ndtr(shape[i] * error)
            return np.log(cdf), (pdf / cdf)[None]

        with np.errstate(all="ignore"):
            value, (ratio,) = RowwiseKernel(subjects, paired.FINE).average(factor)
        whole = np.exp(value - self.given.value[who])
        return whole - _PEDESTAL, np.maximum(whole * ratio, 1e-300)


def _with_row(subjects: Subjects, residual: Array, z: Array) -> Subjects:
    return replace(
        subjects,
        residual=np.vstack([subjects.residual, residual]),
        z=np.concatenate([subjects.z, z[None]]),
        observed=np.vstack([subjects.observed, np.ones(len(residual), dtype=bool)]),
        direction=np.vstack([subjects.direction, np.zeros(len(residual))]),
    )


class PairedForecast:
    """The distribution of each complete new row, in the user's units."""

    def __init__(self, new: NewRows, point: Point) -> None:
        self.rows, self._point = new.rows, point
        self._sigma = new.spec.scaling.spread * point.sigma
        self._origin = new.location(point)
        self._parts = [(link.rows, self._part(new, link)) for link in new.links]

    def _part(self, new: NewRows, link: Link) -> _Ahead:
        spec, (z, carried, noise) = new.spec, new.regression(link, self._point)
        subjects = Subjects.of(spec, link.chunk.take(link.who), self._point[None])[0]
        shift = HALF_NORMAL_MEAN * subjects.loading * (spec.skewed_rows and spec.center)
        self._origin[link.rows] += self._sigma * (carried - shift)
        return _Ahead.of(spec, subjects, z, noise)

    def mean(self) -> Array:
        result = self._origin.copy()
        for rows, part in self._parts:
            result[rows] += self._sigma * part.mean()
        return result

    def standard_deviation(self) -> Array:
        result = np.empty_like(self._origin)
        for rows, part in self._parts:
            result[rows] = self._sigma * np.sqrt(part.variance())
        return result

    def quantiles(self, probabilities: Array) -> Array:
        """(rows, len(probabilities))."""
        result = np.tile(self._origin[:, None], len(probabilities))
        for rows, part in self._parts:
            result[rows] += self._sigma * part.quantiles(probabilities)
        return result
