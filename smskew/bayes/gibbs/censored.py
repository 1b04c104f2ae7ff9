"""Blocks that draw the true responses of censored rows, in place."""

from dataclasses import replace
from typing import Any

import numpy as np

from smskew.bayes.gibbs.chain import Chain
from smskew.data.chunk import Chunk
from smskew.likelihood.latent.blocks import Latents
from smskew.likelihood.latent.effects import EffectsLaw
from smskew.likelihood.latent.errors import ErrorRows, ErrorsLaw
from smskew.numerics.arrays import Array, apply, dot
from smskew.numerics.box import FAR, Truncated


class CensoredChain(Chain):
    """A Gibbs chain that imputes censored responses, in its own copy of the data."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.recorded = self.panel
        self.panel = self.recorded.with_imputed(self.state.imputed)
        self.rows = ErrorRows(self.spec, self.panel, self.setting.errors.law)

    def sweep(self) -> None:
        """Run one Gibbs iteration: update all parameters and latent variables, and then
        impute the censored responses afresh.
        """
        super().sweep()
        self.censored_block()

    def censored_block(self) -> None:
        """Draw the true responses of the censored rows, given all else."""
        state = self.state
        errors = self.setting.errors.law
        start = 0
        for recorded, chunk in zip(
            self.recorded.chunks, self.panel.chunks, strict=True
        ):
            who = np.flatnonzero(recorded.censored.any(axis=0))
            if len(who):
                subjects = _CensoredSubjects(
                    recorded, chunk, who, start + who, state.latents
                )
                subjects.shift(self.rng, self.setting.effects.law, errors)
                subjects.one_by_one(self.rng, state.fixed, errors)
                chunk.response[:, who] = subjects.responses
            start += len(chunk.subjects)
        state.imputed = self.panel.imputed
        self.rows = ErrorRows(self.spec, self.panel, errors)

    def draw(self) -> tuple[Array, dict[str, Any]]:
        """Return the current state as a posterior draw to be stored: the vector of
        parameters, and a dict of the subjects' latent variables and imputed responses.
        """
        numbers, kept = super().draw()
        return numbers, kept | {"imputed": self.state.imputed}


class _CensoredSubjects:
    """The subjects in one batch that have censored responses, with their imputed
    values.

    ``who`` gives their positions in the batch, and ``places`` among the latent
    variables.
    """

    def __init__(
        self, recorded: Chunk, chunk: Chunk, who: Array, places: Array, latents: Latents
    ) -> None:
        if "censored" not in recorded.memo:
            recorded.memo["censored"] = recorded.take(who)
        self.chunk: Chunk = recorded.memo["censored"]
        assert self.chunk.censoring is not None
        limits = np.clip(self.chunk.response[:, None] + self.chunk.censoring, -FAR, FAR)
        self.lower, self.upper = limits.swapaxes(0, 1)
        self.responses = chunk.response[:, who]
        self.places = places
        self.latents = latents

    def shift(
        self, rng: np.random.Generator, law: EffectsLaw, errors: ErrorsLaw
    ) -> None:
        """Make a Metropolis step that proposes each subject's random effects from their
        prior ``law``, and shifts its imputed responses so that the errors stay the
        same.

        A subject accepts if its responses stay within their censoring limits. Where
        every row is censored, effects and responses would otherwise hold each other
        back.
        """
        latents = self.latents
        places = self.places
        root = np.sqrt(latents.weight[places])
        effects, skewing = replace(law, shift=0 * law.shift).draw(rng, len(places))
        effects = law.shift[:, None] + effects / root
        z = self.chunk.z(errors.covariance)
        moved = self.responses + apply(z, effects - latents.effects[:, places])
        taken = ((self.lower <= moved) & (moved <= self.upper)).all(axis=0)
        self.responses = np.where(taken, moved, self.responses)
        latents.effects[:, places[taken]] = effects[:, taken]
        latents.skewing[:, places[taken]] = (skewing / root)[:, taken]

    def one_by_one(
        self, rng: np.random.Generator, fixed: Array, errors_law: ErrorsLaw
    ) -> None:
        """Impute each censored response in turn from its truncated normal distribution,
        given β (``fixed``), the subject's latent variables and its other responses.
        """
        chunk = self.chunk
        latents = self.latents
        mean = apply(chunk.z(errors_law.covariance), latents.effects[:, self.places])
        mean += fixed @ chunk.exog
        whitener = chunk.whitener(errors_law.covariance)
        whitener = (
            whitener * np.sqrt(latents.error_weight[self.places]) / errors_law.sigma
        )
        errors = apply(whitener, self.responses - mean)
        for j in np.flatnonzero(chunk.censored.any(axis=1)):
            who = np.flatnonzero(chunk.censored[j])
            column = whitener[:, j, who]
            now = self.responses[j, who]
            spread = dot(column, column) ** -0.5
            centre = now - dot(column, errors[:, who]) * spread**2
            limits = self.lower[j, who], self.upper[j, who]
            law = Truncated(*((limit - centre) / spread for limit in limits))
            drawn = np.clip(
                centre + spread * law.quantile(rng.random(len(who))), *limits
            )
            errors[:, who] += column * (drawn - now)
            self.responses[j, who] = drawn
