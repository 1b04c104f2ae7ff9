"""Estimation by maximum likelihood."""

from smskew.ml.fit import Fit, Settings, fit
