"""Two derivatives of REML's term, in the natural vector of ``derivatives``."""

import numpy as np

from smskew.likelihood.closed_form.derivatives import add_cross, trace_products
from smskew.likelihood.forms import Forms
from smskew.likelihood.restricted import term_from
from smskew.numerics.arrays import Array, merge
from smskew.numerics.stencil import Stencil
from smskew.parameters import Specification


class Restriction:
    """REML's term ``−½ log|M|`` and its derivatives, summed over batches of subjects.

    ``M = Σ X'V⁻¹X`` is the fixed effects' information. With ``B = Z'V⁻¹X``, a change
    ``E`` of the effects' dispersion Γ moves it by ``−Σ B'EB``. The quadratic forms have
    axes (B, S, ...), for S finite-difference points in the error covariance.
    """

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self.information: Array = np.zeros(())
        self.products: Array = np.zeros(())
        self.crosses: list[Array] = []

    def add(self, forms: Forms) -> None:
        """Add a batch of subjects' X'V⁻¹X and Z'V⁻¹X to the sums behind REML's term."""
        fixed = slice(forms.q, -1)
        information = forms.weighted_gram()[..., fixed, fixed]
        self.information = self.information + information
        cross = merge(forms.cross[..., fixed, :])
        self.products = self.products + cross @ cross.swapaxes(-1, -2)
        self.crosses.append(forms.cross[:, 0].copy())

    def value(self, precision: Array) -> Array:
        """Return what REML adds to the log-likelihood, given ``precision`` = 1/σ.

        The shape is (B parameter sets, S finite-difference points in the error
        covariance).
        """
        return term_from(self.spec, self.information, precision)

    def add_derivatives(
        self, precision: Array, correlation: Stencil, gradient: Array, hessian: Array
    ) -> None:
        """Add the derivatives of REML's ``−½ log|X'V⁻¹X|`` to ``gradient`` and
        ``hessian``.

        Both are changed in place, and are in the model's own parameters (β/σ, 1/σ, the
        effects' dispersion and skewness, tail, error covariance). ``precision`` is 1/σ,
        and ``correlation`` takes finite differences in the error covariance.
        """
        p = self.spec.p
        q = self.crosses[0].shape[1]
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
            at_correlation = slice(-correlation.size, None)
            value = -np.linalg.slogdet(np.eye(p) + change)[1] / 2
            gradient[:, at_correlation] += correlation.first(value)
            hessian[:, at_correlation, at_correlation] += correlation.second(value)
            add_cross(hessian, at_correlation, entries, correlation.first(slopes))
