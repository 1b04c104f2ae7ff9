"""Blocks that draw the true responses of censored rows, in place."""

from dataclasses import replace

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.likelihood.latent.blocks import Latents
from smskew.likelihood.latent.effects import EffectsLaw
from smskew.numerics.arrays import Array, apply, dot
from smskew.numerics.box import FAR, Truncated


class TrueResponses:
    """A chain's own copy of the panel, whose censored responses move."""

    def __init__(self, recorded: Panel, imputed: Array) -> None:
        self.recorded, self.panel = recorded, recorded.with_imputed(imputed)

    def renew(
        self,
        rng: np.random.Generator,
        given: tuple[Array, Array, Array],
        law: EffectsLaw,
        latents: Latents,
    ) -> Array:
        """Given β, σ and the errors' covariance; returns ``Panel.imputed``."""
        start = 0
        for recorded, chunk in zip(
            self.recorded.chunks, self.panel.chunks, strict=True
        ):
            who = np.flatnonzero(recorded.censored.any(axis=0))
            if len(who):
                own = _Subjects(recorded, chunk, who, start + who, latents)
                own.shift(rng, law)
                own.one_by_one(rng, *given)
                chunk.columns[:, -1, who] = own.responses
            start += len(chunk.subjects)
        return self.panel.imputed


class _Subjects:
    """A chunk's censored ones, at ``places`` among the latent variables."""

    def __init__(
        self, recorded: Chunk, chunk: Chunk, who: Array, places: Array, latents: Latents
    ) -> None:
        if "censored" not in recorded.memo:
            recorded.memo["censored"] = recorded.take(who)
        self.chunk: Chunk = recorded.memo["censored"]
        assert self.chunk.censoring is not None
        limits = np.clip(self.chunk.columns[:, -1:] + self.chunk.censoring, -FAR, FAR)
        self.lower, self.upper = limits.swapaxes(0, 1)
        self.responses = chunk.columns[:, -1, who]
        self.places, self.latents = places, latents

    def shift(self, rng: np.random.Generator, law: EffectsLaw) -> None:
        """Offer effects from their prior, and carry the responses along.

        Where every row is censored, effects and responses would hold each other back.
        """
        latents, places = self.latents, self.places
        root = np.sqrt(latents.weight[places])
        effects, skewing = replace(law, shift=0 * law.shift).draw(rng, len(places))
        effects = law.shift[:, None] + effects / root
        z = self.chunk.columns[:, : self.chunk.q]
        moved = self.responses + apply(z, effects - latents.effects[:, places])
        taken = ((self.lower <= moved) & (moved <= self.upper)).all(axis=0)
        self.responses = np.where(taken, moved, self.responses)
        latents.effects[:, places[taken]] = effects[:, taken]
        latents.skewing[:, places[taken]] = (skewing / root)[:, taken]

    def one_by_one(
        self, rng: np.random.Generator, fixed: Array, sigma: Array, error_cov: Array
    ) -> None:
        """Each given the effects, the weight and the other rows."""
        chunk, q, latents = self.chunk, self.chunk.q, self.latents
        mean = apply(chunk.columns[:, :q], latents.effects[:, self.places])
        mean += fixed @ chunk.columns[:, q:-1]
        units = np.eye(len(mean))[..., None] * chunk.observed
        whitener = chunk.factor(error_cov).whiten(units)
        whitener = whitener * np.sqrt(latents.error_weight[self.places]) / sigma
        errors = apply(whitener, self.responses - mean)
        for j in np.flatnonzero(chunk.censored.any(axis=1)):
            own = np.flatnonzero(chunk.censored[j])
            column, now = whitener[:, j, own], self.responses[j, own]
            spread = dot(column, column) ** -0.5
            centre = now - dot(column, errors[:, own]) * spread**2
            limits = self.lower[j, own], self.upper[j, own]
            law = Truncated(*((limit - centre) / spread for limit in limits))
            drawn = np.clip(
                centre + spread * law.quantile(rng.random(len(own))), *limits
            )
            errors[:, own] += column * (drawn - now)
            self.responses[j, own] = drawn
