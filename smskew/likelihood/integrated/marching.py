"""The density under Sahu errors and one random effect, for a sampler's many points.

The integrand is log-concave, so nothing needs to locate its mass: even steps go out
from zero until it has fallen away on both sides. They are short enough for its steepest
factors, by the bound in ``numerics.probits``.
"""

import numpy as np

from smskew.likelihood.integrated.over_effects import OverEffects
from smskew.likelihood.integrated.subjects import Whitened
from smskew.numerics.arrays import Array
from smskew.numerics.compiled import compiled, log_probit, probit_table
from smskew.numerics.quadrature import Rule

#: A subject who needs more steps than this is left to the adaptive rule.
_MOST_STEPS = 400


@compiled
def _log_integrals(offsets: Array, slopes: Array, depth: float, table: Array) -> Array:
    """Return the log integral over y of ``exp(−y²/2)·ΠΦ(offset + slope·y)``, (M,).

    ``offsets`` and ``slopes`` are (M, J). The steps end where the log integrand is
    ``depth`` below its peak, and ``table`` is the table of log Φ. An integral that
    needs too many steps is NaN.
    """
    result = np.empty(len(offsets))
    for i in range(len(offsets)):
        steepness = 1.0
        top = -np.inf
        total = 0.0
        for j in range(slopes.shape[1]):
            steepness += slopes[i, j] * slopes[i, j]
        step = np.pi * np.sqrt(2 / depth / steepness)
        count = _MOST_STEPS if step * _MOST_STEPS < 1 else 0
        for side in (step, -step):
            y = side / 2
            height = np.inf
            while height >= top - depth and count < _MOST_STEPS:
                height = -y * y / 2
                for j in range(slopes.shape[1]):
                    height += log_probit(table, offsets[i, j] + slopes[i, j] * y)[0]
                if height > top:
                    total = total * np.exp(top - height) + 1
                    top = height
                else:
                    total += np.exp(height - top)
                y = y + side
                count = count + 1
        result[i] = top + np.log(total * step) if count < _MOST_STEPS else np.nan
    return result


def marched(subjects: Whitened, rule: Rule) -> Array:
    """Return each subject's log density under skew-normal errors, (M,), by summing over
    an evenly spaced grid of its one random effect.

    This is the quick integral for MCMC. It is NaN where the grid would be too long.
    """
    over = OverEffects(subjects, rule)
    offsets = over.probits.offsets.T.copy()
    slopes = over.probits.slopes[:, 0].T.copy()
    return _log_integrals(offsets, slopes, rule.depth, probit_table()) + over.gaussian
