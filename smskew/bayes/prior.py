"""A model's complete prior: the user's choices and the defaults, in scaled units.

In those units the response has spread one about a rough regression, and the
columns of ``X`` and ``Z`` are orthogonal with a mean square of one. The defaults are
constants there, which is how they follow the data's units and origins.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from smskew.bayes.laws import Gaussian, HuangWand, InverseWishart, Scalar
from smskew.bayes.priors import Priors
from smskew.numerics.arrays import Array
from smskew.numerics.parameter import Parameter
from smskew.parameters import Layout, Specification
from smskew.parameters.given import labelled_vector

#: The default prior standard deviation of β, in units of the response's spread.
_FIXED_SD = 10.0
#: The default prior standard deviation of a skewness Δ, in the same units.
_DELTA_SD = 1.5


@dataclass(frozen=True)
class Prior:
    """Independent priors on the pieces of a model."""

    fixed: Gaussian
    #: The prior of the effects' skewness Δ. It is None if they are symmetric, or if
    #: ``D^(−½)Δ`` is uniform in its ball instead.
    delta: Gaussian | None
    #: The prior of each block of ``D − ΔΔ'`` if there is a ``delta``, or else of ``D``.
    dispersion: tuple[InverseWishart | HuangWand, ...]
    #: The prior of σ² less the errors' Δ², in the user's units.
    scale: Scalar
    #: The priors of the free parameters of the effects' tail, then of the errors' own.
    tail: tuple[Scalar, ...]
    #: The priors of the correlation and the variances, by position. Without any, and
    #: for every other covariance block, the prior is uniform on the block's own unit
    #: cube.
    correlation: Mapping[int, Scalar]
    #: Each prior in words, for the summary.
    described: Mapping[str, str]
    delta_error: Gaussian | None = None


def complete_prior(priors: Priors, layout: Layout, tail_estimate: Array) -> Prior:
    """Check the user's priors against the model, add defaults for all other parameters,
    and convert them to the standardised data's units.

    ``tail_estimate`` has a rough value for each tail parameter (such as degrees of
    freedom), on which its default prior may depend.
    """
    spec = layout.spec
    scaling = layout.spec.scaling
    unit = scaling.spread
    words = {}
    free_skew = spec.effects.has_free_delta

    fixed = Gaussian(np.zeros(spec.p), np.eye(spec.p) / _FIXED_SD)
    words["fixed effects"] = f"normal about a rough fit, sd {_FIXED_SD * unit:.4g} *"
    if priors.fixed is not None:
        names = layout.names[layout.at["fixed"]]
        mean, sd, words["fixed effects"] = _normal("fixed", priors.fixed, names)
        centre = scaling.fixed_root @ (mean - scaling.offset) / unit
        fixed = Gaussian(centre, unit * scaling.fixed / sd[:, None])

    dispersion, described = _dispersion(priors.dispersion, spec)
    words |= described

    delta = None
    if priors.delta is not None:
        if not free_skew:
            raise ValueError(
                "A prior on delta needs a skewed family with one block of random "
                "effects and no skew_terms. Otherwise D bounds delta, which is uniform "
                "within those bounds."
            )
        mean, sd, words["delta"] = _normal("delta", priors.delta, spec.effects.names)
        delta = Gaussian(
            scaling.random_root @ mean / unit, scaling.effects / sd[:, None]
        )
    elif free_skew:
        delta = Gaussian(np.zeros(spec.q), spec.effects.delta_prior_root() / _DELTA_SD)
        words["delta"] = f"normal, mean 0, sd {_DELTA_SD * unit:.4g} *"
    elif spec.skewed:
        words["delta"] = "uniform over the values that D allows"

    # The square of a half-t variable with three degrees of freedom.
    default = stats.f(1, 3, scale=unit**2)
    scale = Scalar.within(priors.scale or default, Parameter("scale", 0.0))
    name = "scale"
    delta_error = None
    skew_words = {}
    if spec.error_skew.size:
        name = "scale - delta.error^2"
        moments = priors.delta_error or (0.0, _DELTA_SD * unit)
        mean, sd, skew_words["delta.error"] = _normal(
            "delta_error", moments, ["delta.error"]
        )
        delta_error = Gaussian(mean / unit, unit / sd[:, None])
    elif priors.delta_error is not None:
        raise ValueError("A prior on delta_error needs a skewed error_family.")
    words[name + spec.covariance.variances.whose_scale] = (
        str(scale) if priors.scale else f"sigma half-t(3), scale {unit:.4g}"
    )
    words |= skew_words

    first = len(spec.tail.fixed)
    defaults = spec.tail.default_priors(tail_estimate[:first])
    defaults += spec.own_tail.default_priors(tail_estimate[first:])
    places = [j for j, held in enumerate(spec.held_tails) if held is None]
    free = [spec.tail_parameters[j] for j in places]
    chosen = {p.name: defaults[j] for p, j in zip(free, places, strict=True)}
    tail = _scalars("tail", chosen | dict(priors.tail), free)
    words |= {free[j].name: str(law) for j, law in tail.items()}

    model = spec.covariance
    serial = [*model.serial.parameters, *model.variances.parameters]
    correlation = _scalars("correlation", priors.correlation, serial)
    for j, parameter in enumerate(serial if correlation else ()):
        words[parameter.name] = str(correlation.get(j, "uniform"))
    for block, at in model.estimated:
        if not correlation or at.start >= len(serial):
            words |= block.prior_words(unit)
    if spec.process is not None and spec.process.concentration is None:
        words["concentration"] = "gamma, shape {:g}, rate {:g}".format(
            *spec.process.gamma
        )
    return Prior(
        fixed,
        delta,
        dispersion,
        scale,
        tuple(tail.values()),
        correlation,
        words,
        delta_error,
    )


def _normal(
    argument: str, stated: tuple[Any, Any], names: Sequence[str]
) -> tuple[Array, Array, str]:
    """Check a user's normal prior, and return its means, its sds and a description.

    ``stated`` is the user's ``(mean, sd)``, and ``argument`` names it in messages.
    """
    mean, sd = (
        labelled_vector(
            f"The prior {argument}", [v] * len(names) if np.isscalar(v) else v, names
        )
        for v in stated
    )
    if not (np.isfinite([mean, sd]).all() and (sd > 0).all()):
        raise ValueError(f"The prior {argument} needs finite means and positive sds.")
    shown = [_numbers(v[:1] if len(set(v)) == 1 else v) for v in (mean, sd)]
    return mean, sd, f"normal, mean {shown[0]}, sd {shown[1]}"


def _numbers(values: Array) -> str:
    """Format one number, or several in parentheses, to four significant digits."""
    text = ", ".join(f"{value:.4g}" for value in np.ravel(values))
    return text if np.size(values) == 1 else f"({text})"


def _dispersion(
    stated: tuple[float, Any] | None, spec: Specification
) -> tuple[tuple[InverseWishart | HuangWand, ...], dict[str, str]]:
    """Return the prior of each diagonal block of the random effects' dispersion matrix,
    in the standardised data's units.

    ``stated`` is the user's inverse Wishart ``(df, scale)``, or None for the default of
    Huang and Wand. The second value describes the prior in words, under the name of the
    matrix that has it.
    """
    default = (HuangWand(),) * len(spec.effects.sizes)
    if not spec.q:
        if stated is not None:
            raise ValueError("A prior on the dispersion needs random effects.")
        return default, {}
    name = spec.effects.normal_part if spec.effects.has_free_delta else "D"
    if stated is None:
        words = f"Huang-Wand, sds half-t(2), scale {spec.scaling.spread:.4g} *"
        return default, {name: words}
    df = float(stated[0])
    scale = np.asarray(stated[1], dtype=float)
    words = f"inverse Wishart, df {df:g}, scale {_numbers(scale)}"
    words += "" if scale.ndim else " I"
    scale = scale * np.eye(spec.q) if scale.ndim == 0 else scale
    proper = scale.shape == (spec.q, spec.q) and np.allclose(scale, scale.T)
    if not (
        proper and np.linalg.eigvalsh(scale)[0] > 0 and df > max(spec.effects.sizes) - 1
    ):
        raise ValueError(
            f"The prior dispersion needs df above {max(spec.effects.sizes) - 1} and a "
            f"positive scale: a number, or a positive definite {spec.q}x{spec.q} "
            "matrix."
        )
    root = spec.scaling.random_root / spec.scaling.spread
    scale = root @ scale @ root.T
    blocks = spec.effects.block_slices
    return tuple(InverseWishart(df, scale[at, at]) for at in blocks), {name: words}


def _scalars(
    argument: str, laws: Mapping[str, Any], parameters: Sequence[Parameter]
) -> dict[int, Scalar]:
    """Match scipy priors, given by name in ``laws``, to the model's ``parameters``, and
    truncate each to its parameter's range.

    The result is keyed by position in ``parameters``. An unknown name raises
    ValueError, in a message about the ``Priors`` argument called ``argument``.
    """
    names = [parameter.name for parameter in parameters]
    for name in laws:
        if name not in names:
            raise ValueError(
                f"The prior {argument} names {name!r}, but this model's free "
                f"{argument} parameters are {names}."
            )
    return {
        j: Scalar.within(laws[parameter.name], parameter)
        for j, parameter in enumerate(parameters)
        if parameter.name in laws
    }
