"""The sampler that draws the latent variables, for any pairing of families."""
