"""The log-likelihood given each subject's weight ``u`` and skewing variable ``T``.

With σ divided out, the residual is then ``e = d·T + N(0, Ψ/u)``, where ``Ψ = V − dd'``
and ``Ψ⁻¹ = P + Pdd'P/(1 − d'Pd)``. So it is quadratic in the coefficients ``c`` of
``[Z X y]``: ``−c'Gc/2 + l'c``, and the rows times ``log(1/σ)``.
"""

from __future__ import annotations

import numpy as np

from smskew.likelihood.forms import Forms
from smskew.numerics.arrays import Array


def complete_quadratic(
    forms: Forms, weight: Array, product: Array | None
) -> tuple[Array, Array]:
    """``G`` and ``l``, from ``u`` and ``uT/√(1 − d'Pd)`` or from their expectations."""
    gram = forms.weighted_gram(weight)
    if forms.loading is None or forms.overlap is None or product is None:
        return gram, np.zeros(len(gram))
    loading = forms.loading / np.sqrt(1 - forms.overlap)
    return gram + loading * weight @ loading.T, loading @ product
