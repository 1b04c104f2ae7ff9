"""The moments of a normal density times probit factors, beside those at its mode.

The density of ``δ`` is ``exp(−δ'Rδ/2 + r'δ)·Π Φ(aᵢ + gᵢ'δ)``, with ``r`` such that the
mode is zero. Expectation propagation (Minka, 2001) replaces each factor by the normal
one that leaves the first two moments as they are.
"""

import numpy as np

from smskew.numerics.arrays import Array
from smskew.numerics.special import mills_ratio

#: The share of each update that is taken. All the factors are updated at once, which
#: needs damping to settle.
_DAMPING = 0.6
#: The most rounds of updates.
_SWEEPS = 200
#: The updates stop once no entry of the mean or covariance moves by this much.
_TOLERANCE = 1e-5


def beyond_the_mode(
    precision: Array, arguments: Array, slopes: Array
) -> tuple[Array, Array]:
    """Return corrections to the Laplace approximation of a density that is a normal
    times probit factors ``Φ(a + g'δ)``, by expectation propagation.

    The mode is at δ = 0. ``precision`` is the normal's, (p, p), and the M factors have
    ``arguments`` a, (M,), and ``slopes`` g, (p, M). The results are the mean, and a
    square root of the covariance's excess over the Laplace covariance.
    """
    pull = mills_ratio(arguments)
    firmness = pull * (arguments + pull)
    linear = -slopes @ pull
    # In these coordinates the inverse curvature at the mode is the identity.
    root = np.linalg.inv(np.linalg.cholesky(precision + slopes * firmness @ slopes.T))
    precision = root @ precision @ root.T
    slopes = root @ slopes
    linear = root @ linear
    mean = np.zeros(len(root))
    covariance = np.eye(len(root))
    for _ in range(_SWEEPS):
        variances = (covariance @ slopes * slopes).sum(axis=0)
        cavity = (
            1 - firmness * variances
        )  # Each factor sees the density without itself.
        centres = (mean @ slopes - variances * pull) / cavity
        variances = variances / cavity
        spread = np.sqrt(1 + variances)
        z = (arguments + centres) / spread
        mills = mills_ratio(z)
        shrink = mills * (z + mills) / spread**2
        left = 1 - shrink * variances
        firmness = firmness + _DAMPING * (shrink / left - firmness)
        pull = pull + _DAMPING * ((mills / spread + shrink * centres) / left - pull)
        before = np.c_[mean, covariance]
        covariance = np.linalg.inv(precision + slopes * firmness @ slopes.T)
        mean = covariance @ (linear + slopes @ pull)
        if np.abs(np.c_[mean, covariance] - before).max() < _TOLERANCE:
            break
    values, axes = np.linalg.eigh(covariance)
    return root.T @ mean, root.T @ axes * np.sqrt(np.maximum(values - 1, 0))
