"""The term that turns the normal likelihood into the restricted one.

It is ``−½ log|M|`` with ``M = Σ X'PX``, and a constant for each fixed effect. In any
other family the same term is an approximation, which serves the adjusted standard
errors.
"""

import numpy as np

from smskew.data.panel import Panel
from smskew.likelihood.factors.elimination import marginal_forms
from smskew.likelihood.forms import forms_at, with_visits
from smskew.numerics.arrays import Array
from smskew.numerics.special import LOG_2PI
from smskew.parameters import Point, Specification


def log_constant(spec: Specification, precision: Array) -> Array:
    """What each row adds to the log density, in the user's units, given 1/σ."""
    return np.log(precision / spec.scaling.spread) - LOG_2PI / 2


def fixed_information(spec: Specification, panel: Panel, points: Point) -> Array:
    """``M`` at points with any batch axes, (..., p, p)."""
    if spec.error_cov.factors.outer:
        return marginal_forms(spec, panel, points)[1][..., spec.q : -1, spec.q : -1]
    symmetric = spec.symmetric()
    every = (forms_at(symmetric, chunk, points) for chunk in panel.chunks)
    total = sum(forms.weighted_gram(np.ones_like(forms.logdet)) for forms in every)
    return np.asarray(total)[..., spec.q : -1, spec.q : -1]


def information_around(spec: Specification, panel: Panel, points: Point) -> Array:
    """``M`` at a point and at small steps along its coordinates, to first order.

    A change ``H`` of the visits' covariance moves it by ``−Σ B'HB``, with ``B = E'PX``.
    """
    block, x = spec.error_cov, points.error_cov
    moved = (x != x[0])[:, : block.n_by_visit].any(axis=1)
    if block.factors.outer or not moved.any():
        return fixed_information(spec, panel, points)
    result = np.empty((len(points), spec.p, spec.p))
    result[~moved] = fixed_information(spec, panel, points[~moved])
    every = (with_visits(spec, chunk, points[0]) for chunk in panel.chunks)
    crosses = (forms.cross[spec.q :, forms.q : -1] for forms in every)
    products = sum(np.tensordot(cross, cross, (2, 2)) for cross in crosses)
    changes = block.over_visits(x[moved]) - block.over_visits(x[0])
    result[moved] = result[0] - np.tensordot(changes, products, ([1, 2], [0, 2]))
    return result


def restricted_term(spec: Specification, panel: Panel, points: Point) -> Array:
    """The term alone, at a batch of points, (B,)."""
    information = fixed_information(spec, panel, points[:, None])
    return term_from(spec, information, points.coefficients[:, -1])[:, 0]


def term_from(spec: Specification, information: Array, precision: Array) -> Array:
    """The term from ``M``, (B, S, p, p), and 1/σ, (B,)."""
    units = np.log(np.diag(spec.scaling.fixed_root)).sum()
    constant = spec.p * log_constant(spec, precision) + units
    return -np.linalg.slogdet(information)[1] / 2 - constant[:, None]
