"""Estimation by maximum likelihood."""

from smskew.ml.fit import Fit, fit
from smskew.ml.settings import Settings
