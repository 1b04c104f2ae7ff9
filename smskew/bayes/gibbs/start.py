"""Where the sampler starts, from fits of simpler models."""

from dataclasses import replace

import numpy as np

from smskew.families import Tail, unpack
from smskew.likelihood.closed_form.likelihood import ClosedForm
from smskew.likelihood.problem import Problem
from smskew.likelihood.tuning import ERROR_ANGLES
from smskew.ml.search import Search
from smskew.numerics.arrays import Array
from smskew.numerics.newton import COARSE, climb
from smskew.parameters import Point, SearchCoordinates

#: The errors' skewness is found on about this many subjects at the most.
_SAMPLE = 2000


def rough_point(problem: Problem) -> Point:
    """Return starting parameter values for the Gibbs sampler, from maximum-likelihood
    fits of simpler models.

    The random effects start symmetric, since the chains find their skewness easily.
    """
    spec = problem.spec
    if problem.is_censored:  # A heavy tail would shrink onto the rows at a limit.
        normal = problem.likelihood.of(spec.normal())
        peak = Search(maxiter=8).rough_maxima(normal, problem.panel).points(1)[0]
        panel = normal.completed(problem.panel, peak, np.random.default_rng(0))
        problem = problem.uncensored(problem.responses(panel))
    heavy = spec.tail if spec.error_tail.is_normal else spec.error_tail
    simple = spec.symmetric().with_shared_tail(heavy.with_errors())
    point = Search().run(ClosedForm(simple), problem.panel).points(1)[0]
    unit = np.exp(simple.tail.log_unit(unpack(point.tail)) / 2)
    # Rescale the point so that normal tails give it the same typical spread.
    point = point.narrowed(np.asarray(unit))
    if spec.error_skew.size:
        point = _with_skewed_errors(problem, point)

    def values(tail: Tail) -> tuple[Array, Array]:
        """Return starting values for a family's tail parameters (such as degrees of
        freedom), and the square root of its typical latent mixing weight, to rescale
        by.
        """
        start = point.tail if tail.name == heavy.name else tail.starts(np.ones(1))[0]
        return start, np.exp(tail.with_errors().log_unit(unpack(start)) / 2)

    tail, of_effects = values(spec.tail)
    error_tail, of_errors = values(spec.error_tail)
    return replace(
        point.narrowed(np.asarray(1 / of_errors)),
        dispersion=point.dispersion * (of_effects / of_errors) ** 2,
        tail=tail,
        error_tail=spec.of_errors(error_tail[:0], error_tail),
    )


def _with_skewed_errors(problem: Problem, point: Point) -> Point:
    """Add a starting value for the errors' skewness to the parameter values ``point``,
    by maximising the likelihood from a negative and a positive start.

    The likelihood may have a local maximum on either side of zero, and no chain crosses
    easily, so the side with the higher one is taken.
    """
    spec = problem.spec
    panel = problem.panel
    start = replace(point, tail=np.zeros(0))
    normal = spec.normal()
    coords = SearchCoordinates(replace(normal, error_skew=spec.error_skew), start)
    x = np.tile(coords.encode(start), (2, 1))
    place = coords.at["error_skew"].start
    x[:, place] = ERROR_ANGLES
    thinned = panel.thinned(min(_SAMPLE / panel.n_subjects, 1))
    objective = (
        problem.likelihood.of(coords.spec).objective(coords, thinned).approximate()
    )
    climbed = climb(objective, x, 50, tolerance=COARSE)
    best = climbed.ends.x[climbed.ranking[0]]
    if not spec.error_tail.is_normal:  # Outliers may have set all but the direction.
        best = x[int(np.sin(best[place]) > 0)]
    return replace(coords.decode(best), tail=point.tail)
