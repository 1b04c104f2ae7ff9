"""The log distribution function of Student's t, for many arguments at a time.

Where thousands of them share their degrees of freedom, it is interpolated in
``asinh x`` by quintic polynomials that match two derivatives at the knots. The error
is under 1e-10, and smooth in the degrees of freedom, so it survives differencing.
"""

from functools import lru_cache

import numpy as np

from smskew.numerics.arrays import Array
from smskew.numerics.special import t_logcdf, t_logpdf

#: The distance between knots, in asinh x.
_STEP = 0.025
#: The number of intervals on each side of zero. Values beyond are computed directly.
_EACH_SIDE = 140
#: A table is built only if it serves at least this many arguments.
_MANY = 1000
#: The map from a quintic's value and two derivatives at 0 and 1 to its coefficients.
_FROM_ENDS = np.array(
    [
        [1, 0, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0],
        [0, 0, 0.5, 0, 0, 0],
        [-10, -6, -1.5, 10, -4, 0.5],
        [15, 8, 1.5, -15, 7, -1],
        [-6, -3, -0.5, 6, -3, 0.5],
    ]
)


def shifted_t_logcdf(nu: Array, n: Array, x: Array) -> Array:
    """Return the log distribution function of t with ``nu + n`` degrees of freedom.

    ``x`` has the shape of the result. Large arrays are interpolated from tables.
    """
    nu = np.asarray(nu)
    n = np.asarray(n)
    if x.size < _MANY * nu.size or not np.isfinite(nu).all():
        return t_logcdf(nu + n, x)
    distinct, which = np.unique(n, return_inverse=True)
    if x.size < _MANY * nu.size * len(distinct) or nu.min() + distinct[0] <= 0:
        return t_logcdf(nu + n, x)
    table = _coefficients(tuple((nu.reshape(-1, 1) + distinct).ravel().tolist()))
    which = np.arange(nu.size).reshape(nu.shape) * len(distinct) + which.reshape(
        n.shape
    )
    place = np.arcsinh(x) / _STEP
    outside = ~(np.abs(place) < _EACH_SIDE)
    place[outside] = 0
    knot = np.floor(place)
    place -= knot
    index = knot.astype(np.intp) + (2 * which + 1) * _EACH_SIDE
    result = table[-1].take(index)
    for row in table[-2::-1]:
        result *= place
        result += row.take(index)
    if outside.any():
        result[outside] = t_logcdf(
            np.broadcast_to(nu + n, x.shape)[outside], x[outside]
        )
    return result


@lru_cache(maxsize=8)  # The chunks of one evaluation share them.
def _coefficients(degrees: tuple[float, ...]) -> Array:
    """Return the coefficients of piecewise quintic polynomials that interpolate the log
    distribution function of Student's t.

    There is a table for each number of degrees of freedom in ``degrees``, and the shape
    is (6, tables · intervals).
    """
    df = np.array(degrees)[:, None]
    z = _STEP * np.arange(-_EACH_SIDE, _EACH_SIDE + 1)
    x = np.sinh(z)
    stretch = _STEP * np.cosh(z)
    value = t_logcdf(df, x)
    slope = np.exp(t_logpdf(df, x) - value)
    bend = -slope * (slope + (df + 1) * x / (df + x * x))
    ends = np.array([value, slope * stretch, bend * stretch**2 + slope * _STEP**2 * x])
    return _FROM_ENDS @ np.concatenate([ends[..., :-1], ends[..., 1:]]).reshape(6, -1)
