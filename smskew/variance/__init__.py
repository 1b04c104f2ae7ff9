"""Unequal variances of the errors."""

from smskew.variance.scales import RowScales
