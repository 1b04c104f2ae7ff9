"""Estimation by sampling from the posterior."""

from smskew.bayes.priors import Priors
from smskew.bayes.sampler import Plan, Sample, sample
