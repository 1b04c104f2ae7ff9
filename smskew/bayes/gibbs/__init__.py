"""The sampler that draws the latent variables, for any pairing of families."""

from smskew.bayes.gibbs.sampler import GibbsSampler, prepare
