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
    """Return ``−½ log 2πσ²``, which each row adds to the log density, in user units.

    ``precision`` is 1/σ in the standardised units used for fitting.
    """
    return np.log(precision / spec.scaling.spread) - LOG_2PI / 2


def normal_gram(spec: Specification, panel: Panel, points: Point) -> Array:
    """Return the generalised least squares cross-products ``Σ F'V⁻¹F``, F = [Z X y].

    V is the responses' dispersion matrix over σ². There is one result for each set of
    parameter values in ``points``.
    """
    if spec.covariance.outer:
        return marginal_forms(spec, panel, points)[1]
    symmetric = spec.symmetric()
    by_chunk = (forms_at(symmetric, chunk, points) for chunk in panel.chunks)
    return np.asarray(sum(forms.weighted_gram() for forms in by_chunk))


def fixed_information(spec: Specification, panel: Panel, points: Point) -> Array:
    """Return the fixed effects' information ``M = Σ X'V⁻¹X``, (..., p, p).

    V is the responses' dispersion over σ², at each set of parameter values in
    ``points``.
    """
    return normal_gram(spec, panel, points)[..., spec.q : -1, spec.q : -1]


def information_around(spec: Specification, panel: Panel, points: Point) -> Array:
    """Return the fixed effects' information ``Σ X'V⁻¹X`` at finite-difference points,
    to first order.

    ``points`` holds central parameter values, then small steps from them. A change
    ``H`` of the effects' dispersion moves the information by ``−Σ B'HB``, with ``B =
    Z'V⁻¹X``. The same holds for the errors' covariance over the visits.
    """
    block = spec.covariance
    x = points.covariance
    q = spec.q
    if block.outer:
        return fixed_information(spec, panel, points)
    width = q + len(block.visits or ())
    forms_of = forms_at
    changes = np.zeros((len(points), width, width))
    changes[:, :q, :q] = points.dispersion - points.dispersion[0]
    if block.by_visit:
        changes[:, q:, q:] = block.by_visit.matrix(x) - block.by_visit.matrix(x[0])
        forms_of = with_visits
    result = np.zeros((len(points), spec.p, spec.p))
    fixed = slice(width, -1)
    products = np.zeros((width, spec.p, width, spec.p))
    for chunk in panel.chunks:
        forms = forms_of(spec, chunk, points[0])
        result += forms.weighted_gram()[fixed, fixed]
        products += np.tensordot(forms.cross[:, fixed], forms.cross[:, fixed], (2, 2))
    result -= np.tensordot(changes, products, ([1, 2], [0, 2]))
    if (others := (x != x[0])[:, block.n_by_visit :].any(axis=1)).any():
        result[others] = fixed_information(spec, panel, points[others])
    return result


def restricted_term(spec: Specification, panel: Panel, points: Point) -> Array:
    """Return what REML adds to the log-likelihood at B sets of parameters, (B,)."""
    information = fixed_information(spec, panel, points[:, None])
    return term_from(spec, information, points.coefficients[:, -1])[:, 0]


def term_from(spec: Specification, information: Array, precision: Array) -> Array:
    """Return what REML adds to the log-likelihood: ``−½ log|M|`` and a term in σ.

    ``information`` is the fixed effects' ``M = Σ X'V⁻¹X``, (B, S, p, p), and
    ``precision`` is 1/σ, (B,). The result is (B, S).
    """
    units = np.log(np.diag(spec.scaling.fixed_root)).sum()
    constant = spec.p * log_constant(spec, precision) + units
    return -np.linalg.slogdet(information)[1] / 2 - constant[:, None]
