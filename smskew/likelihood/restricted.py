"""The term that turns the normal likelihood into the restricted one.

It is ``−½ log|M|`` with ``M = Σ X'PX``, and a constant for each fixed effect. With
``B = Z'PX``, a change ``E`` of ``Γ`` moves ``M`` by ``−Σ B'EB``. In any other
family the same term is an approximation, which serves the adjusted standard errors.
"""

from __future__ import annotations

import numpy as np

from smskew.likelihood.density import forms_at, log_constant
from smskew.likelihood.derivatives import add_cross, trace_products
from smskew.likelihood.forms import Forms
from smskew.numerics.arrays import Array, merge
from smskew.numerics.stencil import Stencil
from smskew.panel import Panel
from smskew.parameters import Point, Specification


def fixed_information(spec: Specification, panel: Panel, points: Point) -> Array:
    """``M`` at points with any batch axes, (..., p, p)."""
    every = (forms_at(spec.symmetric(), chunk, points) for chunk in panel.chunks)
    total = sum(forms.weighted_gram(np.ones_like(forms.logdet)) for forms in every)
    return np.asarray(total)[..., spec.q : -1, spec.q : -1]


def restricted_term(spec: Specification, panel: Panel, points: Point) -> Array:
    """The term alone, at a batch of points, (B,)."""
    information = fixed_information(spec, panel, points[:, None])
    return _term(spec, information, points.coefficients[:, -1])[:, 0]


def _term(spec: Specification, information: Array, precision: Array) -> Array:
    units = np.log(np.diag(spec.scaling.fixed_root)).sum()
    constant = spec.p * log_constant(spec, precision) + units
    return -np.linalg.slogdet(information)[1] / 2 - constant[:, None]


class Restriction:
    """Collects chunks whose forms have the axes (B, S, ...)."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self.information: Array = np.zeros(())
        self.products: Array = np.zeros(())
        self.crosses: list[Array] = []

    def add(self, forms: Forms) -> None:
        """Take in one chunk."""
        fixed = slice(self.spec.q, -1)
        information = forms.weighted_gram(np.ones_like(forms.logdet))[..., fixed, fixed]
        self.information = self.information + information
        cross = merge(forms.cross[..., fixed, :])
        self.products = self.products + cross @ cross.swapaxes(-1, -2)
        self.crosses.append(forms.cross[:, 0].copy())

    def value(self, precision: Array) -> Array:
        """The term at every point of the stencil, (B, S), given 1/σ."""
        return _term(self.spec, self.information, precision)

    def add_derivatives(
        self, precision: Array, correlation: Stencil, gradient: Array, hessian: Array
    ) -> None:
        """Add the term's derivatives to those in the natural vector."""
        p, q = self.spec.p, self.spec.q
        last = q + p
        entries = slice(last + 1, last + 1 + q * q)
        gradient[:, last] -= p / precision
        hessian[:, last, last] += p / precision**2

        usable = np.abs(np.linalg.slogdet(self.information)[1]) < np.inf
        inverse = np.linalg.inv(
            np.where(usable[..., None, None], self.information, np.eye(p))
        )
        batch = inverse.shape[:2]
        products = self.products.reshape(*batch, q, p, q, p).swapaxes(3, 4)
        changes = inverse[:, :, None] @ products.reshape(*batch, q * q, p, p)
        slopes = np.trace(changes, axis1=-2, axis2=-1) / 2
        gradient[:, entries] += slopes[:, 0]
        hessian[:, entries, entries] += (
            np.einsum("bjxy,bkyx->bjk", changes[:, 0], changes[:, 0]) / 2
        )
        for cross in self.crosses:
            fixed = cross[:, :, q:-1]
            middle = np.einsum("bapn,bcpn->bacn", inverse[:, :1] @ fixed, fixed)
            hessian[:, entries, entries] -= trace_products(cross[:, :, :q], middle)

        if correlation.size:
            # Relative to the centre, so that the differences keep their digits.
            change = inverse[:, :1] @ (self.information - self.information[:, :1])
            own = slice(-correlation.size, None)
            value = -np.linalg.slogdet(np.eye(p) + change)[1] / 2
            gradient[:, own] += correlation.first(value)
            hessian[:, own, own] += correlation.second(value)
            add_cross(hessian, own, entries, correlation.first(slopes))
