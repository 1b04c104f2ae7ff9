"""Tests, comparisons, profiles and resampling."""
