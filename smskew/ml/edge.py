"""What the curvature misses where few subjects hold a coefficient against an edge.

Given the other parameters, skewed effects multiply the normal likelihood of β by a
factor ``Φ(a)`` for each subject, with ``a`` linear in β. For a small group of subjects
one such factor cuts the likelihood off steeply on one side, and leaves a long tail on
the other. Its mean and covariance then differ from its mode and inverse curvature.
A heavy tail enters here by each subject's expected weight.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smskew.families import unpack
from smskew.likelihood import forms_at
from smskew.numerics.arrays import Array
from smskew.numerics.probit_posterior import beyond_the_mode
from smskew.panel import Panel
from smskew.parameters import Point, Specification


def edge_correction(spec: Specification, panel: Panel, point: Point) -> Array | None:
    """The shift of β beside a square root of its added covariance, (p, 1 + p)."""
    if not (spec.p and point.skew.any()):
        return None
    fixed, precision = slice(spec.q, -1), np.zeros((spec.p, spec.p))
    arguments, slopes = [], []
    for chunk in panel.chunks:
        for loading in spec.loadings(point.skew).T:
            forms = forms_at(spec, chunk, replace(point, skew=loading))
            assert forms.loading is not None
            assert forms.overlap is not None
            a, values = forms.skew_argument, unpack(point.tail)
            weight = spec.tail.moments(chunk.sizes, forms.mahalanobis, a, values).weight
            arguments.append(a * np.sqrt(weight))
            slopes.append(forms.loading[fixed] * np.sqrt(weight / (1 - forms.overlap)))
        precision += forms.weighted_gram(weight)[fixed, fixed]
    shift, root = beyond_the_mode(precision, np.hstack(arguments), np.hstack(slopes))
    to_user = -spec.scaling.fixed * spec.scaling.spread * point.sigma
    return to_user @ np.c_[shift, root]
