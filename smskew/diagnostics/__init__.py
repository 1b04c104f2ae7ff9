"""Checks of a fitted model: residuals, distances, influence and normality."""
