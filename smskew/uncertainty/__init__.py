"""The covariance of the estimates, and the distributions that tests refer to."""

from smskew.uncertainty.choice import chosen
from smskew.uncertainty.fit import fit

__all__ = ["chosen", "fit"]
