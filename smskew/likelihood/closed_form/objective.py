"""The closed form, with its derivatives in any coordinates.

With ``m`` and ``a`` from the quadratic forms and ``K`` the tail's kernel,

    log f(y) = −(n/2) log 2πσ² − ½ log|V| + log K(n, m, a).
"""

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.families import unpack
from smskew.likelihood.closed_form.expansion import expansion
from smskew.likelihood.closed_form.expected import expected_information
from smskew.likelihood.closed_form.restriction import Restriction
from smskew.likelihood.forms import distances
from smskew.likelihood.objective import Objective
from smskew.likelihood.restricted import log_constant, restricted_term
from smskew.numerics.arrays import Array
from smskew.parameters import Point, Specification


def log_density(spec: Specification, chunk: Chunk, point: Point) -> Array:
    """Return the closed-form marginal log density of each of a batch of subjects.

    The shape is (..., subjects), with the leading axes of the parameter values
    ``point``.
    """
    n = chunk.sizes
    (logdet, m, a) = distances(spec, chunk, point)
    kernel = spec.tail.log_kernel(n, m, a, unpack(point.tail[..., None, :]))
    return kernel - logdet / 2 + n * log_constant(spec, point.coefficients[..., -1:])


def total_loglike(
    spec: Specification, panel: Panel, points: Point, reml: bool
) -> Array:
    """Return the closed-form log-likelihood (REML if ``reml``) per parameter set."""
    total = np.zeros(len(points))
    for chunk in panel.chunks:
        total += log_density(spec, chunk, points).sum(axis=-1)
    return total + restricted_term(spec, panel, points) if reml else total


class ClosedFormObjective(Objective):
    """The closed-form log-likelihood, as a function of the optimiser's unconstrained
    parameters.

    Derivatives are taken in the model's own parameters, and converted by the chain
    rule.
    """

    def _value(self, x: Array) -> Array:
        coords = self.coords
        total = total_loglike(coords.spec, self.panel, coords.decode(x), self.reml)
        return total - coords.penalty(x[:, coords.n_linear :])

    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        spec = self.coords.spec
        local = expansion(self.coords, x)
        size = local.jacobian.shape[-1]
        last = local.at_precision
        gradient = np.zeros((len(x), size))
        hessian = np.zeros((len(x), size, size))
        rows = self.panel.n_rows
        precision = local.precision
        value = rows * log_constant(spec, precision)
        gradient[:, last] = rows / precision
        hessian[:, last, last] = -rows / precision**2
        restriction = Restriction(spec)
        for terms in local.terms(self.panel):
            slope, curvature = terms.totals()
            value += terms.value()
            gradient += slope
            hessian += curvature
            if self.reml:
                restriction.add(terms.forms)
        if self.reml:
            value += restriction.value(precision)[:, 0]
            restriction.add_derivatives(precision, local.covariance, gradient, hessian)
        return local.chain(value, gradient, hessian)

    def scores(self, x: Array) -> Array:
        parts = []
        with np.errstate(all="ignore"):
            local = expansion(self.coords, x[None])
            for terms in local.terms(self.panel):
                scores = terms.scores()[0]
                scores[local.at_precision] += terms.sizes / local.precision
                parts.append(local.jacobian[0] @ scores)
        return self.panel.by_subject(parts).T

    def expected_information(self, x: Array) -> Array:
        return expected_information(self.coords, self.panel, x)
