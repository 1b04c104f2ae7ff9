"""Forecasts where the errors have a skewness or a tail of their own.

A new row's density is the ratio of the subject's densities with and without it. One
skewing variable for a subject's errors has no loading on a new row, so the fitted rows
keep their distribution. Errors with a skewing variable or a weight for each row give
the new row its own, and its distribution function is averaged over the effects.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy import special

from smskew.families import HALF_NORMAL_MEAN
from smskew.likelihood.integrated.over_effects import shape_of
from smskew.likelihood.integrated.subjects import Integral, Want, Whitened
from smskew.likelihood.interface import Ahead
from smskew.numerics.arrays import Array, Indices, dot
from smskew.numerics.quantiles import invert, quantiles
from smskew.numerics.special import LOG_2PI, t_logpdf
from smskew.parameters import Point, Specification

#: Rows whose quantiles are found at a time, to bound memory.
_BATCH = 32
#: Added to a distribution function, so that as a factor it moves no mass out of range.
_FLOOR = 1e-3


class _Integrates(Protocol):
    """What a forecast needs of an ``Integrator``."""

    @property
    def spec(self) -> Specification:
        """The model's specification: its distributions and its parameters' layout."""

    def run(
        self, subjects: Whitened, want: Want, negligible: Array | float = ...
    ) -> Integral:
        """Return each subject's log density, with its latent variables integrated out.

        ``want`` may ask for gradients or the random effects' posterior moments too. A
        log density far below ``negligible`` may come out too low.
        """


class _IntegratedPredictive(ABC):
    """The predictive distribution of new observations of a batch of subjects, each in
    units of its error scale σ.
    """

    def __init__(self, integrator: _Integrates, new: Ahead, point: Point) -> None:
        self.integrator = integrator
        spec = integrator.spec
        self.spec = spec
        self.z = new.z
        self.noise = new.noise
        self.subjects = Whitened.of(spec, new.chunk.take(new.who), point[None])[0]
        self.posterior = integrator.run(self.subjects, Want.MOMENTS)
        self._error_mean = HALF_NORMAL_MEAN * spec.error_skew.of_new_row(
            point.error_skew
        )
        self._centring = self._error_mean if spec.center else 0.0

    def normals(self, count: int, rng: np.random.Generator) -> None:
        """Return None, to say that this predictive distribution cannot be drawn as a
        mixture of normals, since its latent variables have no exact draws.
        """
        return None

    def mean(self) -> Array:
        """Return the forecast mean of each new row, (rows,)."""
        return self._uncentred() - self._centring

    def _uncentred(self) -> Array:
        """Return each new observation's predicted random part, z'b plus its error,
        before the shift that gives skewed errors a mean of zero.
        """
        means = np.where(self.z == 0, 0.0, self.posterior.mean)
        return dot(self.z, means) + self._error_mean

    def variance(self) -> Array:
        """Return the forecast variance of each new row, (rows,); inf if none."""
        products = self.z[:, None] * self.z
        covariance = self.posterior.covariance
        endless = (np.isinf(covariance) & (products != 0)).any(axis=(0, 1))
        of_effects = (products * np.where(np.isinf(covariance), 0, covariance)).sum(
            (0, 1)
        )
        error = self.noise * np.where(self.noise > 0, self.posterior.inflation, 0.0)
        return np.where(
            endless, np.inf, np.maximum(of_effects + error - self._error_mean**2, 0)
        )

    def quantiles(self, probabilities: Array) -> Array:
        """Return each new row's forecast quantiles, (rows, probabilities)."""
        result = np.tile(self._uncentred()[:, None], len(probabilities))
        uncertain = np.flatnonzero(self.variance() > 1e-12)
        for rows in np.split(uncertain, range(_BATCH, len(uncertain), _BATCH)):
            if len(rows):
                result[rows] = self._quantiles(rows, probabilities)
        return result - self._centring

    @abstractmethod
    def _quantiles(self, rows: Indices, probabilities: Array) -> Array:
        """Return the predictive quantiles of the new observations ``rows``, (rows,
        probabilities), before the shift that gives skewed errors a mean of zero.
        """


class RatioPredictive(_IntegratedPredictive):
    """Forecasts by the ratio of a subject's densities with and without the new row."""

    def _quantiles(self, rows: Indices, probabilities: Array) -> Array:
        """Return the predictive quantiles of the new observations ``rows``, (rows,
        probabilities), before the shift that gives skewed errors a mean of zero.

        They come from integrating the predictive density, which is the ratio of the
        subject's likelihoods with and without the new observation.
        """
        spec = self.spec
        subjects = self.subjects.take(rows)
        z = self.z[:, rows]
        base = self.posterior.value[rows]
        noise = np.maximum(self.noise[rows], 1e-14)
        # Any tail has its bulk near the prior's if there are no rows to go by.
        prior = (np.einsum("am,abm->bm", z, subjects.root) ** 2).sum(axis=0)
        weight = self.posterior.weight[rows] if spec.tail.is_normal else 1.0
        spread = np.sqrt(np.minimum(self.variance()[rows], prior + 4 * noise / weight))
        centre = self._uncentred()[rows]
        centre = np.where(
            subjects.observed.any(axis=0) & np.isfinite(centre), centre, 0.0
        )

        def log_density(i: Indices, points: Array) -> Array:
            """Return the log predictive density of the new observations ``i`` at the
            standardised values ``points``.
            """
            who = np.repeat(i, points.shape[1])
            standard = points.ravel()
            root = np.sqrt(noise[who])
            residual = (centre[who] + spread[who] * standard) / root
            longer = _with_row(subjects.take(who), residual, z[:, who] / root)
            constant = np.log(spread[who] / root) - base[who]
            least = -constant - 10 - np.log1p(np.abs(standard))
            value = self.integrator.run(longer, Want.VALUE, negligible=least).value
            lost = np.isnan(value) & (np.abs(standard) > 1e3)
            return np.where(lost, -np.inf, value + constant).reshape(points.shape)

        with np.errstate(all="ignore"):
            standard = quantiles(log_density, len(rows), probabilities)
        return centre[:, None] + spread[:, None] * standard


class _AveragedPredictive(_IntegratedPredictive):
    """Forecasts that average the new error's distribution function over the effects."""

    integrator: Any  # An integrator for errors by row, which has ``over_effects``.

    @abstractmethod
    def _bracket(self, who: Indices, levels: Array) -> tuple[Array, Array]:
        """Return a rough predictive standard deviation for each new observation in
        ``who``, and the half-width of the interval in which to seek its quantile.

        That interval is centred on the normal approximation to the quantile at the
        probability in ``levels``.
        """

    @abstractmethod
    def _error_law(
        self, who: Indices, error: Array, side: Array
    ) -> tuple[Array, Array]:
        """Return the error distribution's CDF and density at the values ``error``, for
        the new observations ``who``.

        Where ``side`` is −1, they are those of minus the error, for an upper tail.
        """

    def _quantiles(self, rows: Indices, probabilities: Array) -> Array:
        who = np.repeat(rows, len(probabilities))
        levels = np.tile(probabilities, len(rows))
        spread, reach = self._bracket(who, levels)
        x = self._uncentred()[who] + spread * special.ndtri(levels)

        def tail(i: Indices, x: Array, side: Array) -> tuple[Array, Array]:
            """Return the predictive probability below ``x`` (above it, if ``side`` is
            −1) and the density, for the root finder's problems ``i``.
            """
            return self._tail(who[i], x, side)

        roots = invert(tail, levels, x, (x - reach, x + reach), 3e-4)
        return roots.reshape(len(rows), -1)

    def _tail(self, who: Indices, x: Array, side: Array) -> tuple[Array, Array]:
        """Return the predictive CDF and density at ``x`` of the new observations
        ``who``, by averaging the error's over the random effects' posterior.

        Where ``side`` is −1, the probability is that above ``x``.
        """
        subjects = self.subjects.take(who)
        z = self.z[:, who]

        def factor(i: Indices, effects: Array) -> tuple[Array, Array]:
            """Return the log of the new error's CDF (plus a floor) given the random
            effects, and its density over that sum, to be averaged over the effects.
            """
            error = side[i] * (x[i] - (z[:, None, i] * effects).sum(axis=0))
            cdf, pdf = self._error_law(who[i], error, side[i])
            return np.log(cdf + _FLOOR), (pdf / (cdf + _FLOOR))[None]

        with np.errstate(all="ignore"):
            value, (ratio,) = self.integrator.over_effects(subjects).average(factor)
        floored = np.exp(value - self.posterior.value[who])
        return np.where(floored > _FLOOR + 1e-9, floored - _FLOOR, 0.0), np.maximum(
            floored * ratio, 1e-300
        )


class SkewedRowsPredictive(_AveragedPredictive):
    """Forecasts for errors that have a skewing variable for each row."""

    def _bracket(self, who: Indices, levels: Array) -> tuple[Array, Array]:
        spread = np.sqrt(self.variance()[who])
        return spread, 30 * spread

    def _error_law(
        self, who: Indices, error: Array, side: Array
    ) -> tuple[Array, Array]:
        shape = shape_of(self.subjects.loading[who]) * side
        cdf = special.ndtr(error) - 2 * special.owens_t(error, shape)
        return cdf, 2 * np.exp(-(error**2 + LOG_2PI) / 2) * special.ndtr(shape * error)


class WeightedRowsPredictive(_AveragedPredictive):
    """Forecasts for Student's t errors, which have a weight for each row."""

    def _bracket(self, who: Indices, levels: Array) -> tuple[Array, Array]:
        # The error's variance may be infinite, so its dispersion stands in for it.
        of_effects = np.einsum(
            "am,abm,bm->m", self.z, self.posterior.covariance, self.z
        )
        spread = np.sqrt(of_effects[who] + 1)
        quantile = special.stdtrit(self.subjects.values[0, who], levels)
        return spread, 30 * spread * (1 + np.abs(quantile))

    def _error_law(
        self, who: Indices, error: Array, side: Array
    ) -> tuple[Array, Array]:
        nu = self.subjects.values[0, who]
        return special.stdtr(nu, error), np.exp(t_logpdf(nu, error))


def _with_row(subjects: Whitened, residual: Array, z: Array) -> Whitened:
    """Return the subjects' data with one new observation appended to each, for
    computing its predictive density.

    ``residual`` and ``z`` are its residual and random-effects design. It does not load
    on the errors' skewing variable.
    """
    return replace(
        subjects,
        residual=np.vstack([subjects.residual, residual]),
        z=np.concatenate([subjects.z, z[None]]),
        observed=np.vstack([subjects.observed, np.ones(len(residual), dtype=bool)]),
        direction=np.vstack([subjects.direction, np.zeros(len(residual))]),
    )
