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
    """A point with symmetric effects; the chains find their skewness easily."""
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
    # The same typical spread, under normal tails.
    point = point.narrowed(np.asarray(unit))
    if spec.error_skew.size:
        point = _with_skewed_errors(problem, point)

    def values(tail: Tail) -> tuple[Array, Array]:
        own = point.tail if tail.name == heavy.name else tail.starts(np.ones(1))[0]
        return own, np.exp(tail.with_errors().log_unit(unpack(own)) / 2)

    (tail, of_effects), (own, of_errors) = values(spec.tail), values(spec.error_tail)
    return replace(
        point.narrowed(np.asarray(1 / of_errors)),
        dispersion=point.dispersion * (of_effects / of_errors) ** 2,
        tail=tail,
        error_tail=spec.of_errors(own[:0], own),
    )


def _with_skewed_errors(problem: Problem, point: Point) -> Point:
    """The higher of the peaks on either side, between which no chain crosses easily."""
    spec, panel, start = problem.spec, problem.panel, replace(point, tail=np.zeros(0))
    normal = spec.normal()
    coords = SearchCoordinates(replace(normal, error_skew=spec.error_skew), start)
    x, own = np.tile(coords.encode(start), (2, 1)), coords.at["error_skew"].start
    x[:, own] = ERROR_ANGLES
    some = panel.thinned(min(_SAMPLE / panel.n_subjects, 1))
    objective = problem.likelihood.of(coords.spec).objective(coords, some).approximate()
    found = climb(objective, x, 50, tolerance=COARSE)
    best = found.ends.x[found.ranking[0]]
    if not spec.error_tail.is_normal:  # Outliers may have set all but the direction.
        best = x[int(np.sin(best[own]) > 0)]
    return replace(coords.decode(best), tail=point.tail)
