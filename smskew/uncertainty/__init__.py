"""The covariance of the estimates, and the distributions that tests refer to."""

from smskew.uncertainty.choice import chosen, fit, reportable_fit
