"""Parameters that a user states piece by piece."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smskew.numerics.arrays import Array
from smskew.parameters.layout import Layout, is_labelled
from smskew.parameters.values import Estimates


def assemble(
    layout: Layout,
    fe_params: Any,
    dispersion_re: Any,
    scale: float,
    *,
    delta_re: Any = None,
    skew_re: Any = None,
    delta_error: float | None = None,
    skew_error: float | None = None,
    tail_params: Any = None,
    corr_params: Any = None,
    variance_params: Any = None,
    factor_cov: Any = None,
) -> Array:
    """Build and validate the vector ``params`` from values that a user gives by name.

    The values (fixed effects, random-effects dispersion, error σ², skewness and so on)
    are the arguments of ``make_params``. ``layout`` has the model's order of
    parameters.
    """
    spec = layout.spec
    dispersion = _dispersion(layout, dispersion_re)
    tail, error_tail = np.split(_tails(layout, tail_params), [len(spec.tail.fixed)])
    variances = spec.covariance.variances
    serial = [*spec.covariance.serial.parameters, *variances.parameters]
    serial = serial[: len(serial) - len(variances.names)]
    errors = np.r_[
        labelled_vector(
            "corr_params", corr_params, [parameter.name for parameter in serial]
        ),
        labelled_vector("variance_params", variance_params, variances.names),
    ]
    covariance = {
        n: errors[spec.covariance.at[n]] for n in ("correlation", "variances")
    }
    covariance |= _factors(layout, factor_cov or {})
    if others := [name for name in spec.covariance.at if name not in covariance]:
        raise ValueError(
            f"make_params takes no values for the {others[0]}. Give a Series with the "
            f"labels {layout.names} instead."
        )
    estimates = Estimates(
        labelled_vector("fe_params", fe_params, spec.fixed_names),
        np.array(float(scale)),
        dispersion,
        _delta(layout, dispersion, delta_re, skew_re),
        tail,
        np.array(_delta_error(layout, float(scale), delta_error, skew_error)),
        error_tail,
        covariance,
    )
    x = layout.vector(layout.pack(estimates))
    layout.point(x)
    implied = layout.unpack(x).delta
    if (np.abs(implied - estimates.delta) > 1e-6 * np.sqrt(np.diag(dispersion))).any():
        free = [layout.spec.effects.names[j] for j in spec.effects.skew_terms]
        raise ValueError(
            f"This model's lambda is free only for {free}, and the skewness given "
            "needs it elsewhere. Choose a skewed re_family or other skew_terms."
        )
    return x


def labelled_vector(argument: str, values: Any, names: Sequence[str]) -> Array:
    """Return one number for each name, from values given by label or in order.

    ``argument`` is what error messages call the values.
    """
    if is_labelled(values):
        if set(values.keys()) != set(names):
            raise ValueError(
                f"{argument} needs the labels {list(names)}; got {list(values.keys())}."
            )
        values = [values[name] for name in names]
    vector = np.atleast_1d(np.array([] if values is None else values, dtype=float))
    if vector.shape != (len(names),):
        raise ValueError(
            f"{argument} needs one value for each of {list(names)}; got {values!r}."
        )
    return vector


def _dispersion(layout: Layout, values: Any) -> Array:
    """Return a user's ``dispersion_re`` as a checked matrix, (q, q)."""
    names = list(layout.spec.effects.names)
    if not names and (values is None or not np.size(values)):
        return np.zeros((0, 0))
    if not names or values is None:
        raise ValueError(
            f"dispersion_re needs a row for each of the random effects {names}."
        )
    axes = values.axes if isinstance(values, pd.DataFrame) else [()]
    if all(set(axis) == set(names) for axis in axes):
        values = values.loc[names, names]
    matrix = np.atleast_2d(np.array(values, dtype=float))
    if matrix.shape != (len(names),) * 2 or not np.allclose(
        matrix, matrix.T, atol=0, equal_nan=True
    ):
        raise ValueError(
            f"dispersion_re must be a symmetric matrix with a row for each of {names}."
        )
    if matrix[~layout.spec.effects.pattern].any():
        raise ValueError(
            "dispersion_re must be zero between effects that the formula keeps "
            "uncorrelated."
        )
    return matrix


def _factors(layout: Layout, factor_cov: Any) -> dict[str, Array]:
    """Validate a user's covariance matrices for grouping factors besides the subject.

    The result holds each matrix's free entries, keyed by its parameter group's name.
    """
    factors = layout.spec.covariance.factors
    names = [factor.names.name for factor in factors]
    parts = {}
    if not is_labelled(factor_cov) or set(factor_cov.keys()) != set(names):
        raise ValueError(
            f"factor_cov must be a dict with a covariance for each of {names}."
        )
    for name, factor in zip(names, factors, strict=True):
        matrix = np.atleast_2d(np.array(factor_cov[name], dtype=float))
        if matrix.shape == factor.root.shape:
            parts[factor.name] = matrix[factor.block.entries]
        if matrix.shape != factor.root.shape or not np.allclose(
            factor.matrix(parts[factor.name]), matrix
        ):
            raise ValueError(
                f"factor_cov[{name!r}] must be a symmetric matrix for "
                f"{list(factor.block.names)}, with zeros where the formula has them."
            )
    return parts


def _delta(layout: Layout, dispersion: Array, delta: Any, shape: Any) -> Array:
    """Return the effects' skewness Δ from a user's Δ or shape λ; zero from neither."""
    if delta is not None and shape is not None:
        raise ValueError(
            "Give delta_re or skew_re, not both: each determines the other."
        )
    if delta is not None:
        return labelled_vector("delta_re", delta, layout.spec.effects.names)
    if shape is None:
        return np.zeros(len(dispersion))
    shape = labelled_vector("skew_re", shape, layout.spec.effects.names)
    if not np.isfinite(shape).all():
        raise ValueError(
            "An infinite skew_re does not determine the skewness; give delta_re."
        )
    return layout.spec.effects.delta(dispersion, shape)


def _delta_error(
    layout: Layout, scale: float, delta: float | None, shape: float | None
) -> float:
    """Return the errors' skewness Δ from a user's Δ or shape λ; zero from neither."""
    if delta is not None and shape is not None:
        raise ValueError(
            "Give delta_error or skew_error, not both: each determines the other."
        )
    if shape is not None:
        delta = np.sqrt(abs(scale)) * np.sin(np.arctan(shape))
    if delta and not layout.spec.error_skew.size:
        raise ValueError(
            "This model's errors are symmetric, so they take no skewness. Choose a "
            'skewed error_family, such as "sahu-skew-normal".'
        )
    return float(delta or 0.0)


def _tails(layout: Layout, values: Any) -> Array:
    """Return the effects' and errors' tail parameters from a user's ``tail_params``.

    The user may give the estimated ones (such as ν) alone, or all of them if those that
    the family holds fixed agree with it. The result has all of them.
    """
    fixed = layout.spec.held_tails
    names = [parameter.name for parameter in layout.spec.tail_parameters]
    count = len(values) if is_labelled(values) else np.size(values)
    if values is None or count != len(names):
        full = np.array(fixed, dtype=float)
        free = np.flatnonzero(np.isnan(full))
        full[free] = labelled_vector("tail_params", values, [names[j] for j in free])
        return full
    full = labelled_vector("tail_params", values, names)
    for name, held, value in zip(names, fixed, full, strict=True):
        if held is not None and held != value:
            raise ValueError(
                f"The family holds {name} at {held:g}, but tail_params gives {value:g}."
            )
    return full
