"""Saving models and results, so that every later release opens them."""

from smskew.storage.format import FORMAT, File, Rebuilt, Stored, load, write

__all__ = ["FORMAT", "File", "Rebuilt", "Stored", "load", "write"]
