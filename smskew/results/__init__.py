"""Result classes and summaries: they label and delegate."""

from smskew.results.beside_normal import ShapeWarning
from smskew.results.dirichlet import DirichletPosterior
from smskew.results.fitted import SkewMixedLMResults
from smskew.results.posterior import SkewMixedLMPosterior
