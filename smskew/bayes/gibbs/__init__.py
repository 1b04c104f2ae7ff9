"""The sampler that draws the latent variables, for any pairing of families."""

from smskew.bayes.gibbs.kernel import GibbsKernel, prepare

__all__ = ["GibbsKernel", "prepare"]
