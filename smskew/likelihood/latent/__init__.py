"""Draws of the effects, weights and skewing variables, for any pairing of families.

Everything here is in scaled units, with the subjects in the order of their chunks.
Parameters may have leading batch axes, which the latent variables then share.
"""
