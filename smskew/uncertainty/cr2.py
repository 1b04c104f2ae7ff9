"""The bias-reduced sandwich (Bell and McCaffrey, 2002; Pustejovsky and Tipton, 2018).

A subject here is an independent unit, such as a site with all its patients.
Each subject's residuals are stretched, so that the sandwich is unbiased if the fitted
``V = LL'`` is right. With ``X`` and ``e`` whitened by ``L``, ``Φ = (X'X)⁻¹`` and
``H = XΦX'``, a subject adds ``uu'`` to the covariance, where

    u = Ke,    K = ΦX'·[L'L(I − H)L'L]^(−½)·L'L.

Under that ``V``, and with ``T = KXΦ^½``, two subjects' ``u`` have the covariance

    P_ij = δ_ij·K_iK_i' − T_iT_j'.

The degrees of freedom are those of the Wishart distribution with the sandwich's total
variance, and a joint test is Hotelling's (clubSandwich's "HTZ").
"""

from dataclasses import dataclass

import numpy as np

from smskew.likelihood.forms import forms_at
from smskew.likelihood.problem import Problem
from smskew.likelihood.restricted import fixed_information
from smskew.ml import Fit
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.storage.record import recorded
from smskew.uncertainty.satterthwaite import (
    fixed_covariance_root,
    to_user,
)

#: The reference keeps two p×p matrices for each subject, and at most this many numbers.
MOST_NUMBERS = 20_000_000
#: How many contrasts have their degrees of freedom found in one batch.
_ROWS_AT_ONCE = 32


@recorded("cr2")
@dataclass(frozen=True)
class CR2:
    """The degrees of freedom for tests that use the CR2 sandwich.

    Its matrices are in coordinates where the model's covariance Φ of β is the identity.
    """

    #: A square root ``R`` of the model's covariance of β, (p, p), with ``Φ = RR'``.
    root: Array
    #: Each subject's ``KK'``, (subjects, p, p).
    own: Array
    #: Each subject's matrix ``T`` of the module's formula, (subjects, p, p). It gives
    #: the covariance that estimating β induces between different subjects' residuals.
    shared: Array

    def _wishart_df(self, contrasts: Array) -> float:
        """Return the degrees of freedom of the Wishart distribution that approximates
        the CR2 sandwich covariance of some contrasts of β.

        They are for Hotelling's joint test, and are NaN if the residuals say nothing
        about some contrast.
        """
        rows = np.linalg.qr((contrasts @ self.root).T)[0].T
        shared = rows @ self.shared
        lost = shared @ shared.swapaxes(1, 2)
        variances = rows @ self.own @ rows.T - lost
        values, axes = np.linalg.eigh(variances.sum(axis=0))
        if values[0] < 1e-9:  # The residuals say nothing about some contrast.
            return np.nan
        white = (axes / np.sqrt(values)).T
        shared = white @ shared
        lost = white @ lost @ white.T
        variances = white @ variances @ white.T
        # Σ tr(P²) + tr(P)² over all pairs, as if no subject had a term of its own.
        sums = np.tensordot(shared, shared, (0, 0))
        total = (sums * (sums + sums.swapaxes(0, 2))).sum()
        for sign, matrices in ((1, variances), (-1, lost)):
            total += sign * (
                (matrices**2).sum() + (np.trace(matrices, 0, 1, 2) ** 2).sum()
            )
        return float(len(rows) * (len(rows) + 1) / total)

    def df(self, contrasts: Array) -> Array:
        """Return the Satterthwaite degrees of freedom for a t test of each contrast of
        β, under the CR2 sandwich.

        ``contrasts`` has a row of weights on the fixed effects for each contrast.
        """
        rows = contrasts @ self.root
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        batches = np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE)
        return np.concatenate([self._single_df(batch) for batch in batches])

    def _single_df(self, rows: Array) -> Array:
        """Return the Satterthwaite degrees of freedom under the CR2 sandwich, for each
        of a small batch of contrasts of β.

        ``rows`` holds the contrasts, multiplied by a square root of β's model-based
        covariance and scaled to unit length.
        """
        shared = np.tensordot(rows, self.shared, (1, 1))  # (k, subjects, p)
        lost = (shared**2).sum(axis=-1)
        variances = (np.tensordot(rows, self.own, (1, 1)) @ rows[..., None])[
            ..., 0
        ] - lost
        total = ((shared.swapaxes(1, 2) @ shared) ** 2).sum(axis=(1, 2))
        total += (variances**2 - lost**2).sum(axis=1)
        mean = variances.sum(axis=1)
        return mean**2 / np.where(mean < 1e-9, np.nan, total)

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """Return the scale factor and denominator degrees of freedom for the joint F
        test of some contrasts of β, under the CR2 sandwich.

        This is the approximate Hotelling's T² test. Both are NaN if there are too few
        subjects. ``contrasts`` has a row of weights on the fixed effects for each
        contrast.
        """
        df = self._wishart_df(contrasts)
        left = df - len(contrasts) + 1
        return (left / df, left) if left > 0 else (np.nan, np.nan)


def _subjects(
    dispersion: Array, columns: Array, point: Point, root: Array
) -> tuple[Array, Array, Array]:
    """Return a batch of subjects' contributions to the CR2 sandwich covariance of β and
    to its degrees of freedom.

    The first is each subject's bias-corrected score ``u = Ke``, (N, p), for whitened
    residuals ``e``; the sandwich is ``Σuu'``. The others are ``KK'``, and ``K`` times
    the whitened design, both (N, p, p). ``dispersion`` is the subjects' covariance
    ``V``, ``columns`` their ``[Z X y]``, ``point`` the estimates, and ``root`` a square
    root of the model-based covariance of β.
    """
    lower = np.linalg.cholesky(dispersion[0])
    residuals = (columns @ point.coefficients)[..., None] * point.sigma
    exog, residuals = (
        np.linalg.solve(lower, part)
        for part in (columns[..., -1 - len(root) : -1] @ root, residuals)
    )
    values, axes = np.linalg.eigh(np.eye(exog.shape[1]) - exog @ exog.swapaxes(1, 2))
    # A subject with a coefficient to itself has no residual in that direction.
    free = values > 1e-9
    gram = lower.swapaxes(1, 2) @ lower
    left, singular, _ = np.linalg.svd(gram @ axes * np.sqrt(free * values)[:, None])
    inverse = left / np.where(free[:, ::-1], singular, np.inf)[:, None]
    stretch = exog.swapaxes(1, 2) @ inverse @ left.swapaxes(1, 2) @ gram
    return (
        (stretch @ residuals)[..., 0],
        stretch @ stretch.swapaxes(1, 2),
        stretch @ exog,
    )


def cr2(problem: Problem, fit: Fit) -> tuple[Array, CR2]:
    """Return the bias-reduced (CR2) cluster-robust covariance of the fixed effects, and
    an object that gives the degrees of freedom of their t and F tests.
    """
    spec = problem.spec
    panel = problem.panel
    point = fit.point
    root = fixed_covariance_root(problem, point)
    parts = [
        _subjects(dispersion, columns, point, root)
        for dispersion, columns in problem.likelihood.dense_units(panel, point[None])
    ]
    pulls, squares, shared = map(np.concatenate, zip(*parts, strict=True))
    root = to_user(spec) @ root
    pulls = pulls @ root.T
    return pulls.T @ pulls, CR2(root, squares, shared)


def empirical(problem: Problem, fit: Fit) -> Array:
    """Return the plain sandwich covariance of β (Liang and Zeger, 1986).

    The responses' covariance ``V`` is taken as known.
    """
    spec = problem.spec
    panel = problem.panel
    point = fit.point
    pulls = [forms_at(spec, c, point).residual[spec.q : -1] for c in panel.chunks]
    moves = np.linalg.solve(fixed_information(spec, panel, point), np.hstack(pulls))
    moves = to_user(spec) @ moves * point.sigma
    return moves @ moves.T
