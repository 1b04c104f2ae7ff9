"""The density of the responses and its derivatives."""

from smskew.likelihood.density import forms_at, subject_loglike
from smskew.likelihood.forms import Forms
from smskew.likelihood.objective import Evaluation, Objective, total_loglike

__all__ = [
    "Evaluation",
    "Forms",
    "Objective",
    "forms_at",
    "subject_loglike",
    "total_loglike",
]
