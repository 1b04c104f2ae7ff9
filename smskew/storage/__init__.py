"""Saving models and results, so that every later release opens them."""

from smskew.storage.format import FORMAT, File, Stored, load, write
