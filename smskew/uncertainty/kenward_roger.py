"""The covariance and the F distribution of Kenward and Roger (1997).

Let ``V_j`` be the derivative of ``V`` in one parameter, ``Φ = (X'V⁻¹X)⁻¹``, and

    P_j = X'V⁻¹V_j·V⁻¹X,    Q_jk = X'V⁻¹V_j·V⁻¹V_k·V⁻¹X.

With ``W`` the inverse of REML's expected information, the covariance of β is

    Φ + 2Φ·Σ W_jk (Q_jk − P_j·Φ·P_k)·Φ.

Their further term in the second derivatives of ``V`` is zero without serial
correlation. With it, that term depends on how the parameters are written, so it is left
out, as in SAS's ``KR(FIRSTORDER)``. The expected information is pbkrtest's choice. For
models without random effects the observed one stands in its place, as in SAS and mmrm.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.ml.information import firm_axes
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import STEP, Stencil
from smskew.parameters import Point
from smskew.storage.record import recorded
from smskew.uncertainty.satterthwaite import (
    Satterthwaite,
    fixed_covariance_root,
    to_user,
)


@recorded("kenward-roger")
@dataclass(frozen=True)
class KenwardRoger(Satterthwaite):
    """Kenward and Roger's degrees of freedom for tests of the fixed effects.

    A joint test matches two moments, and does not depend on the choice of rows. It is
    exact for balanced analyses of variance and for Hotelling's T².
    """

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """Return Kenward and Roger's scale factor and denominator degrees of freedom
        for the joint F test of some contrasts of β.

        ``contrasts`` has linearly independent rows of weights. Satterthwaite's result
        is used for one contrast, or if there are too few subjects for the moments to
        exist.
        """
        rank = len(contrasts)
        if rank == 1:
            return super().joint(contrasts)
        basis = np.linalg.qr((contrasts @ self.root).T)[0]
        changes = basis.T @ self.changes @ basis
        a1 = (np.trace(changes, 0, 1, 2) ** 2).sum()
        a2 = (changes**2).sum()
        with np.errstate(all="ignore"):
            g = ((rank + 1) * a1 - (rank + 4) * a2) / ((rank + 2) * a2)
            b = (a1 + 6 * a2) / (2 * rank) / (3 * rank + 2 * (1 - g))
            inverse_mean = 1 - a2 / rank
            spread = (1 + g * b) / (
                (1 - (rank - g) * b) ** 2 * (1 - (rank + 2 - g) * b)
            )
            df = 4 + (rank + 2) / (spread * inverse_mean**2 - 1)
            factor = inverse_mean * df / (df - 2)
        if 0 < df < np.inf and 0 < factor < np.inf:
            return float(factor), float(df)
        return super().joint(contrasts)  # Too few subjects for the moments to exist.


def _whitened(problem: Problem, point: Point) -> Iterator[tuple[Array, Array]]:
    """Yield the whitened fixed-effects design and derivatives of the responses'
    covariance, for the Kenward-Roger correction.

    Each yield is for a batch of N independent subjects or clusters, at the estimates
    ``point``. With the covariance ``V = LL'``, they are ``L⁻¹X``, (N, n, p), and
    ``L⁻¹V_j·L⁻ᵀ`` for the derivative ``V_j`` in each variance parameter, (J, N, n, n).
    Those are log σ², the entries of ``D`` and the other covariance parameters; the
    method's result does not depend on that choice.
    """
    spec = problem.spec
    rows, columns = problem.spec.effects.entries
    centre = np.r_[
        np.log(point.sigma) * 2, point.dispersion[rows, columns], point.covariance
    ]
    steps = np.r_[STEP, STEP * (1 + np.abs(centre[1:]))]
    stencil = Stencil(centre[None], steps[None])
    scale, entries, covariance = np.split(
        stencil.points(cross=False)[0], [1, 1 + len(rows)], 1
    )
    points = replace(point.repeated(len(scale)), covariance=covariance)
    points.coefficients[:, -1:] = np.exp(-scale / 2)
    points.dispersion[:, rows, columns] = points.dispersion[:, columns, rows] = entries
    for dispersions, unit_columns in problem.likelihood.dense_units(
        problem.panel, points
    ):
        whiten = np.linalg.inv(np.linalg.cholesky(dispersions[0]))
        changes = whiten @ stencil.first(dispersions[None])[0] @ whiten.swapaxes(1, 2)
        yield whiten @ unit_columns[..., spec.q : -1], changes


def _observed_spread(problem: Problem, point: Point) -> Array:
    """Return a matrix square root of the covariance of the variance parameters'
    estimates, for the Kenward-Roger correction.

    It comes from REML's observed information at the estimates ``point``, in a model
    without random effects. The first row is for log σ², and the others for the
    unconstrained parameters of the errors' covariance.
    """
    objective, x = problem.objective_at(point, reml=True)
    root = firm_axes(objective, objective.evaluate(x[None]), [])[0][problem.spec.p :]
    return np.vstack([-2 * point.sigma * root[0], root[1:]])


def kenward_roger(problem: Problem, fit: Fit) -> tuple[Array, KenwardRoger]:
    """Return Kenward and Roger's covariance of a REML fit's fixed effects, and an
    object that gives the degrees of freedom of their t and F tests.
    """
    spec = problem.spec
    point = fit.point
    # In these coordinates Φ is the identity.
    root = fixed_covariance_root(problem, point)
    first = second = traces = np.zeros(())
    for exog, changes in _whitened(problem, point):
        exog = exog @ root
        moved = changes @ exog
        first = first + np.tensordot(moved, exog, ([1, 2], [0, 1]))
        second = second + np.tensordot(moved, moved, ([1, 2], [1, 2])).swapaxes(1, 2)
        traces = traces + np.tensordot(changes, changes, ([1, 2, 3], [1, 2, 3]))
    products = first[:, None] @ first
    information = (traces - np.trace(2 * second - products, 0, 2, 3)) / 2
    sizes = np.sqrt(np.maximum(np.diag(traces), 1e-300))
    values, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
    firm = values > 1e-10
    spread = axes[:, firm] / np.sqrt(values[firm]) / sizes[:, None]
    spread = spread if spec.q or problem.factors else _observed_spread(problem, point)
    inflation = 2 * np.tensordot(spread @ spread.T, second - products, 2)
    root = to_user(spec) @ root
    reference = KenwardRoger(root, np.tensordot(spread.T, first, 1))
    return root @ (np.eye(spec.p) + inflation) @ root.T, reference
