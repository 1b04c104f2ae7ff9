"""Symmetric errors that share the effects' weight: the density is one tail kernel."""
