"""Draws of the effects, weights and skewing variables, for any pairing of families.

Everything here is in scaled units, with the subjects in the order of their chunks.
Parameters may have leading batch axes, which the latent variables then share.
"""

from smskew.conditional.latent.blocks import (
    Latents,
    draw_weights,
    jump_weights,
    settled,
    walk_effects,
)
from smskew.conditional.latent.effects import EffectsLaw, Grams, Marginal
from smskew.conditional.latent.errors import ErrorRows, ErrorsLaw, fixed_effects

__all__ = [
    "EffectsLaw",
    "ErrorRows",
    "ErrorsLaw",
    "Grams",
    "Latents",
    "Marginal",
    "draw_weights",
    "fixed_effects",
    "jump_weights",
    "settled",
    "walk_effects",
]
