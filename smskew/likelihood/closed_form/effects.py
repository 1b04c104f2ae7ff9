"""A subject's random effects and new rows, given its responses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smskew.data.chunk import Chunk
from smskew.families import unpack
from smskew.likelihood.closed_form.latent_posterior import LatentPosterior
from smskew.likelihood.forms import forms_at
from smskew.likelihood.interface import Ahead
from smskew.numerics.arrays import Array, apply, cholesky, dot, outer
from smskew.numerics.draws import positive_normal
from smskew.parameters import Point, Specification


@dataclass(frozen=True)
class EffectsGivenData:
    """The distribution of each subject's random effects, given its responses.

    It is held as the pieces of the formula in ``latent_posterior``, in scaled units
    over σ.
    """

    centre: Array  # Γw, (q, N), without the centring shift
    dispersion: Array  # Ω = Γ − ΓAΓ, (q, q, N)
    loading: Array  # k, (q, N)
    latent: LatentPosterior

    @classmethod
    def of(cls, spec: Specification, chunk: Chunk, point: Point) -> EffectsGivenData:
        """Return the posterior distribution of a batch of subjects' random effects,
        given their responses and the parameter values ``point``.
        """
        forms = forms_at(spec, chunk, point)
        prior = point.dispersion
        explained = np.einsum("ab,bcn->acn", prior, prior @ forms.precision)
        loading = np.zeros_like(forms.w)
        n = chunk.observed.sum(axis=0)
        if forms.loading is not None and forms.overlap is not None:
            loading = point.skew[:, None] - prior @ forms.loading[: spec.q]
            loading /= np.sqrt(1 - forms.overlap)
        latent = LatentPosterior(
            spec.tail, unpack(point.tail), n, forms.mahalanobis, forms.skew_argument
        )
        return cls(prior @ forms.w, prior[..., None] - explained, loading, latent)

    def draw(self, rng: np.random.Generator, point: Point) -> tuple[Array, Array]:
        """Draw each subject's random effects and latent mixing weight u, given its
        data.

        The effects, (q, N), are over σ and not yet centred at mean zero. The weights
        are (N,).
        """
        latent = self.latent
        weight = latent.tail.sample_posterior(
            rng, latent.n, latent.m, latent.a, latent.values
        )
        root = np.sqrt(weight)
        a = 0 * latent.m if latent.a is None else latent.a
        symmetric_part = self.dispersion - outer(self.loading, self.loading)
        rounding = 1e-12 * np.abs(point.dispersion).max(initial=0) + 1e-300
        lower = cholesky(
            symmetric_part + rounding * np.eye(len(symmetric_part))[..., None]
        )
        skewing = positive_normal(rng, root * a) / root - a
        noise = apply(lower, rng.standard_normal(self.centre.shape)) / root
        return self.centre + self.loading * skewing + noise, weight


@dataclass(frozen=True)
class ClosedFormPredictive:
    """The predictive distribution of new rows under a closed-form likelihood.

    Each row has a centre, a conditional dispersion Ω and a loading ``k`` on the skewing
    variable, as in the formula in ``latent_posterior``.
    """

    centre: Array
    dispersion: Array
    loading: Array
    latent: LatentPosterior

    @classmethod
    def of(
        cls, spec: Specification, new: Sequence[Ahead], point: Point
    ) -> ClosedFormPredictive:
        """Return the distribution of new rows, given their subjects' observed rows."""
        parts = np.zeros((6, sum(len(ahead.rows) for ahead in new)))
        for ahead in new:
            z = ahead.z
            (subjects, who) = np.unique(ahead.who, return_inverse=True)
            effects = EffectsGivenData.of(spec, ahead.chunk.take(subjects), point)
            parts[:, ahead.rows] = (
                dot(z, effects.centre[:, who]),
                np.maximum(
                    ahead.noise + dot(z, apply(effects.dispersion[..., who], z)), 0
                ),
                dot(z, effects.loading[:, who]),
                effects.latent.n[who],
                effects.latent.m[who],
                0 * who if effects.latent.a is None else effects.latent.a[who],
            )
        centre, dispersion, loading, n, m, a = parts
        values = unpack(point.tail)
        latent = LatentPosterior(spec.tail, values, n, m, spec.effects.skew_or_none(a))
        return cls(centre, dispersion, loading, latent)

    def mean(self) -> Array:
        """Return each new row's predictive mean, (rows,)."""
        return self.centre + self.latent.shift(self.loading)

    def variance(self) -> Array:
        """Return each new row's predictive variance, (rows,); inf where none exists."""
        return np.maximum(self.latent.covariance(self.dispersion, self.loading**2), 0)

    def quantiles(self, probabilities: Array) -> Array:
        """Return each new row's predictive quantiles, (rows, len(probabilities))."""
        spread = np.sqrt(self.dispersion)
        slant = self.loading / np.maximum(spread, 1e-300)
        standard = self.latent.quantiles(slant, probabilities)
        return self.centre[:, None] + spread[:, None] * standard

    def normals(self, count: int, rng: np.random.Generator) -> Array:
        """Draw ``count`` normals whose equal mixture approximates each row's forecast.

        Each is the new row's distribution given a posterior draw of its subject's
        mixing weight and skewing variable. Return their means and sds, (2, count,
        rows).
        """
        latent = self.latent
        ones = np.ones((count, 1))
        m = latent.m * ones
        a = None if latent.a is None else latent.a * ones
        root = np.sqrt(latent.tail.sample_posterior(rng, latent.n, m, a, latent.values))
        mean = self.centre * ones
        if a is not None:
            mean += self.loading * (positive_normal(rng, root * a) / root - a)
        symmetric_part = np.maximum(self.dispersion - self.loading**2, 0)
        return np.array([mean, np.sqrt(symmetric_part) / root])
