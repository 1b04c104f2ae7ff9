"""The covariance of the estimates.

It is formed in the search's coordinates and carried to the user's by the delta
method. On a boundary the coordinate that leads off it has no first-order effect
on any parameter, so this is the covariance given that the boundary holds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smskew.likelihood.objective import Objective
from smskew.numerics.arrays import Array
from smskew.numerics.newton import Evaluation
from smskew.numerics.stencil import Stencil
from smskew.parameters import Layout


@dataclass(frozen=True)
class Curvature:
    """The inverse information, over the directions that are free and identified."""

    #: ``RR'`` is that inverse in the search's coordinates, (size, directions).
    root: Array
    #: How ``params`` move along each column of the root.
    loadings: Array
    #: Positions of the parameters that move along a flat direction.
    unidentified: list[int]

    @classmethod
    def of(
        cls, objective: Objective, at: Evaluation, layout: Layout, pinned: list[int]
    ) -> Curvature:
        """Invert the information at the estimates, and find any unidentified
        parameters.

        ``at`` holds the estimates and the log-likelihood's Hessian. ``pinned`` gives
        the positions in ``params`` that are held on a boundary of the parameter space.
        """
        held = layout.coordinate[pinned].tolist()
        coords = objective.coords
        (root, flat) = firm_axes(objective, at, held)
        stencil = Stencil(at.x, coords.steps(at.x))
        around = layout.reading(coords.decode(stencil.points(cross=False)))
        slopes = stencil.first(around)[0].T
        scales = np.delete(objective.local_model(at).scales[0], held)
        lengths = np.linalg.norm(np.delete(slopes, held, axis=1) * scales, axis=1)
        loose = np.linalg.norm(slopes @ flat, axis=1) > 1e-3 * lengths
        loose[pinned] = False
        spec = coords.spec
        if spec.center or not (spec.skewed or spec.error_skew.size):
            # A mean depends on no other parameter, so only X can leave it loose.
            others = list(range(spec.p, coords.size))
            along_flat = slopes[: spec.p] @ firm_axes(objective, at, others)[1]
            loose[: spec.p] &= (
                np.linalg.norm(along_flat, axis=1) > 1e-3 * lengths[: spec.p]
            )
        return cls(root, slopes @ root, np.flatnonzero(loose).tolist())

    def sandwich(self, scores: Array) -> Array:
        """Return the sandwich covariance of ``params`` from the subjects' scores."""
        scores = scores @ self.root
        # The scores sum to zero only under plain maximum likelihood.
        root = self.loadings @ (scores - scores.mean(axis=0)).T
        return root @ root.T


def firm_axes(
    objective: Objective, at: Evaluation, held: list[int]
) -> tuple[Array, Array]:
    """Invert the information over the identified directions of the parameter space.

    Returns a square root of the inverse over the directions in which the log-likelihood
    curves, and a basis of the flat ones, each as (size, directions). ``at`` holds the
    Hessian, and the unconstrained parameters at the positions ``held`` do not move.
    """
    model = objective.local_model(at)
    basis = np.delete(np.diag(model.scales[0]), held, axis=1)
    values, vectors = np.linalg.eigh(-basis.T @ at.hessian[0] @ basis)
    axes = basis @ vectors
    firm = values > 10 * model.flat
    return axes[:, firm] / np.sqrt(values[firm]), axes[:, ~firm]
