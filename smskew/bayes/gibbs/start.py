"""Where the sampler starts, from fits of simpler models."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smskew.families import Normal, Tail, unpack
from smskew.likelihood import paired
from smskew.ml.methods import NEWTON_STEPS
from smskew.ml.newton import COARSE, climb
from smskew.ml.search import Search
from smskew.ml.secant import Secant
from smskew.numerics.arrays import Array
from smskew.panel import Panel
from smskew.parameters import Point, SearchChart, Specification

#: The errors' skewness is found on about this many subjects at the most.
_SAMPLE = 2000


def rough_point(spec: Specification, panel: Panel) -> Point:
    """A point with symmetric effects; the chains find their skewness easily."""
    heavy = spec.tail if spec.error_tail.is_normal else spec.error_tail
    symmetric = replace(spec.symmetric(), process=None)
    simple = replace(symmetric, tail=heavy.with_errors(), errors=None)
    search = Search(False, None, NEWTON_STEPS, lambda value: None)
    point = search.run(simple, panel).points(1)[0]
    unit = np.exp(simple.tail.log_unit(unpack(point.tail)) / 2)
    # The same typical spread, under normal tails.
    point = replace(point, coefficients=point.coefficients * unit, errors=np.zeros(1))
    if spec.skewed_errors:
        point = _with_skewed_errors(symmetric, panel, point)

    def values(tail: Tail) -> tuple[Array, Array]:
        own = point.tail if tail.name == heavy.name else tail.starts(np.ones(1))[0]
        return own, np.exp(tail.with_errors().log_unit(unpack(own)) / 2)

    (tail, of_effects), (own, of_errors) = values(spec.tail), values(spec.error_tail)
    return replace(
        point,
        coefficients=point.coefficients / of_errors,
        dispersion=point.dispersion * (of_effects / of_errors) ** 2,
        tail=tail,
        errors=np.append(point.error_skew, [] if spec.own_tail is None else own),
    )


def _with_skewed_errors(spec: Specification, panel: Panel, point: Point) -> Point:
    """The higher of the peaks on either side, between which no chain crosses easily."""
    assert spec.errors is not None
    normal = replace(spec, tail=Normal().tail, errors=replace(spec.errors, tail=None))
    start = replace(point, tail=np.zeros(0))
    chart = SearchChart.about(normal, start)
    x = np.tile(chart.encode(start), (2, 1))
    x[:, chart.errors.start] = -0.9, 0.9
    rule = paired.Propagation(1e-3) if spec.skewed_rows else paired.FINE
    objective = Secant(
        chart, panel.thinned(min(_SAMPLE / panel.n_subjects, 1)), rule=rule
    )
    found = climb(objective, x, 50, lambda value: None, tolerance=COARSE)
    best = found.ends.x[found.ranking[0]]
    if not spec.error_tail.is_normal:  # Outliers may have set all but the direction.
        best = x[int(np.sin(best[chart.errors.start]) > 0)]
    return replace(chart.decode(best), tail=point.tail)


def spanned(spec: Specification, panel: Panel) -> Array:
    """The projection of a mean of the effects onto those whose columns ``X`` spans."""
    q, overlap, root = spec.q, spec.scaling.overlap, spec.scaling.random_root
    left = np.zeros(q)
    for chunk in panel.chunks:
        rest = chunk.columns[:, :q] - overlap.T @ chunk.columns[:, q:-1]
        left += ((root.T @ rest) ** 2).sum(axis=(0, 2)) / panel.n_rows
    inside = left < 1e-12 * (root**2).sum(axis=0)
    return root * inside @ spec.scaling.random
