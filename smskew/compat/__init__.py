"""What lets code written for statsmodels' ``MixedLM`` use our models."""
