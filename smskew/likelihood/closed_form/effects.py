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
    """The pieces of the conditioning formula for ``b``, in scaled units over σ."""

    centre: Array  # Γw, (q, N), without the centring shift
    dispersion: Array  # Ω = Γ − ΓAΓ, (q, q, N)
    loading: Array  # k, (q, N)
    latent: LatentPosterior

    @classmethod
    def of(cls, spec: Specification, chunk: Chunk, point: Point) -> EffectsGivenData:
        """For the subjects of one chunk."""
        forms, prior = forms_at(spec, chunk, point), point.dispersion
        explained = np.einsum("ab,bcn->acn", prior, prior @ forms.precision)
        loading, n = np.zeros_like(forms.w), chunk.observed.sum(axis=0)
        if forms.loading is not None and forms.overlap is not None:
            loading = point.skew[:, None] - prior @ forms.loading[: spec.q]
            loading /= np.sqrt(1 - forms.overlap)
        latent = LatentPosterior(
            spec.tail, unpack(point.tail), n, forms.mahalanobis, forms.skew_argument
        )
        return cls(prior @ forms.w, prior[..., None] - explained, loading, latent)

    def draw(self, rng: np.random.Generator, point: Point) -> tuple[Array, Array]:
        """The effects, (q, N), and ``u``, (N,)."""
        given = self.latent
        weight = given.tail.sample_posterior(
            rng, given.n, given.m, given.a, given.values
        )
        root, a = np.sqrt(weight), 0 * given.m if given.a is None else given.a
        rest = self.dispersion - outer(self.loading, self.loading)
        rounding = 1e-12 * np.abs(point.dispersion).max(initial=0) + 1e-300
        lower = cholesky(rest + rounding * np.eye(len(rest))[..., None])
        skewing = positive_normal(rng, root * a) / root - a
        noise = apply(lower, rng.standard_normal(self.centre.shape)) / root
        return self.centre + self.loading * skewing + noise, weight


@dataclass(frozen=True)
class ClosedFormPredictive:
    """Each row's centre, Ω and ``k``."""

    centre: Array
    dispersion: Array
    loading: Array
    latent: LatentPosterior

    @classmethod
    def of(
        cls, spec: Specification, new: Sequence[Ahead], point: Point
    ) -> ClosedFormPredictive:
        parts = np.zeros((6, sum(len(each.rows) for each in new)))
        for each in new:
            z, (subjects, who) = each.z, np.unique(each.who, return_inverse=True)
            given = EffectsGivenData.of(spec, each.chunk.take(subjects), point)
            parts[:, each.rows] = (
                dot(z, given.centre[:, who]),
                np.maximum(
                    each.noise + dot(z, apply(given.dispersion[..., who], z)), 0
                ),
                dot(z, given.loading[:, who]),
                given.latent.n[who],
                given.latent.m[who],
                0 * who if given.latent.a is None else given.latent.a[who],
            )
        centre, dispersion, loading, n, m, a = parts
        values = unpack(point.tail)
        latent = LatentPosterior(spec.tail, values, n, m, spec.effects.skew_or_none(a))
        return cls(centre, dispersion, loading, latent)

    def mean(self) -> Array:
        return self.centre + self.latent.shift(self.loading)

    def variance(self) -> Array:
        return np.maximum(self.latent.covariance(self.dispersion, self.loading**2), 0)

    def quantiles(self, probabilities: Array) -> Array:
        spread = np.sqrt(self.dispersion)
        slant = self.loading / np.maximum(spread, 1e-300)
        standard = self.latent.quantiles(slant, probabilities)
        return self.centre[:, None] + spread[:, None] * standard

    def normals(self, count: int, rng: np.random.Generator) -> Array:
        given, ones = self.latent, np.ones((count, 1))
        m, a = given.m * ones, None if given.a is None else given.a * ones
        root = np.sqrt(given.tail.sample_posterior(rng, given.n, m, a, given.values))
        mean = self.centre * ones
        if a is not None:
            mean += self.loading * (positive_normal(rng, root * a) / root - a)
        rest = np.maximum(self.dispersion - self.loading**2, 0)
        return np.array([mean, np.sqrt(rest) / root])
