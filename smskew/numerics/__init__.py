"""Numerical tools that know nothing of mixed models."""
