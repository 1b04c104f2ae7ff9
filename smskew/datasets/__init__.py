"""Small longitudinal data sets that load offline.

Four are real, and one, the cholesterol study, is simulated. Every call returns
a new DataFrame in long form, with one row per measurement.
"""

from smskew.datasets.real import load_milk, load_orthodont, load_pbcseq, load_sleepstudy
from smskew.datasets.simulated import load_cholesterol

__all__ = [
    "load_cholesterol",
    "load_milk",
    "load_orthodont",
    "load_pbcseq",
    "load_sleepstudy",
]
