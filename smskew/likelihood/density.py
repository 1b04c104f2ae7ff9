"""The density of a subject's responses.

With ``m`` and ``a`` from the quadratic forms and ``K`` the tail's kernel,

    log f(y) = −(n/2) log 2πσ² − ½ log|V| + log K(n, m, a).
"""

from __future__ import annotations

import numpy as np

from smskew.families import unpack
from smskew.likelihood import paired
from smskew.likelihood.forms import Forms, reduce, solve
from smskew.numerics.arrays import Array
from smskew.numerics.special import LOG_2PI
from smskew.panel import Chunk, Panel
from smskew.parameters import Point, Specification


def forms_at(spec: Specification, chunk: Chunk, point: Point) -> Forms:
    """A chunk's quadratic forms, with the point's batch axes."""
    skew = point.skew if spec.skewed else None
    return solve(
        reduce(chunk, point.correlation), point.coefficients, point.dispersion, skew
    )


def log_constant(spec: Specification, precision: Array) -> Array:
    """What each row adds to the log density, in the user's units, given 1/σ."""
    return np.log(precision / spec.scaling.spread) - LOG_2PI / 2


def log_density(spec: Specification, chunk: Chunk, point: Point, forms: Forms) -> Array:
    """Each subject's log density, (..., N)."""
    values = unpack(point.tail[..., None, :])
    kernel = spec.tail.log_kernel(
        chunk.sizes, forms.mahalanobis, forms.skew_argument, values
    )
    return (
        kernel
        - forms.logdet / 2
        + chunk.sizes * log_constant(spec, point.coefficients[..., -1:])
    )


def subject_loglike(spec: Specification, panel: Panel, point: Point) -> Array:
    """Each subject's log density, (..., subjects), in the order of the labels."""
    if spec.errors is not None:
        single = point.coefficients.ndim == 1
        density = paired.subject_density(spec, panel, point[None] if single else point)
        return density[0] if single else density
    return panel.by_subject(
        [
            log_density(spec, chunk, point, forms_at(spec, chunk, point))
            for chunk in panel.chunks
        ]
    )
