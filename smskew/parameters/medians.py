"""The fixed effects of a subject each of whose random effects is at its median."""

import numpy as np

from smskew.families import unpack
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.quantiles import quantiles
from smskew.numerics.special import LOG_2PI
from smskew.parameters.specification import Specification
from smskew.parameters.values import Estimates


def projection(spec: Specification) -> Array:
    """Return the regression of the random design Z on X, (p, q), in user units."""
    scaling = spec.scaling
    return scaling.fixed @ scaling.overlap @ scaling.random_root


def median_fixed_effects(spec: Specification, estimates: Estimates) -> Array:
    """Return the fixed effects of a subject with each random effect at its median.

    The medians are added to β through the regression of Z on X, so a random slope's
    goes to the fixed slope. For symmetric effects the result is β.
    """
    if not estimates.delta.any():
        return estimates.fixed
    values = unpack(estimates.tail)
    spread = np.sqrt(np.diag(estimates.dispersion))
    lean = np.clip(estimates.delta / np.maximum(spread, 1e-300), -1 + 1e-12, 1 - 1e-12)
    shape = (lean / np.sqrt(1 - lean**2))[:, None]

    def log_density(effect: Indices, z: Array) -> Array:
        """Return the marginal log density at ``z`` of standardised random effects.

        ``effect`` holds the index of the random effect that each ``z`` belongs to.
        """
        kernel = spec.tail.log_kernel(np.ones(1), z * z, shape[effect] * z, values)
        return kernel - LOG_2PI / 2

    with np.errstate(over="ignore", under="ignore"):
        medians = spread * quantiles(log_density, spec.q, np.array([0.5]))[:, 0]
    if spec.center:
        medians -= spec.tail.skew_mean(values) * estimates.delta
    return estimates.fixed + projection(spec) @ medians
