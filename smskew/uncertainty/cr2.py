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
#: The contrasts whose degrees of freedom are found together.
_ROWS_AT_ONCE = 32


@recorded("cr2")
@dataclass(frozen=True)
class CR2:
    """The reference, in coordinates where Φ is the identity."""

    #: ``R``, (p, p), with ``Φ = RR'``.
    root: Array
    own: Array  # KK', (subjects, p, p)
    shared: Array  # T, (subjects, p, p)

    def _wishart_df(self, contrasts: Array) -> float:
        rows = np.linalg.qr((contrasts @ self.root).T)[0].T
        shared = rows @ self.shared
        lost = shared @ shared.swapaxes(1, 2)
        own = rows @ self.own @ rows.T - lost
        values, axes = np.linalg.eigh(own.sum(axis=0))
        if values[0] < 1e-9:  # The residuals say nothing about some contrast.
            return np.nan
        white = (axes / np.sqrt(values)).T
        shared = white @ shared
        lost = white @ lost @ white.T
        own = white @ own @ white.T
        # Σ tr(P²) + tr(P)² over all pairs, as if no subject had a term of its own.
        sums = np.tensordot(shared, shared, (0, 0))
        total = (sums * (sums + sums.swapaxes(0, 2))).sum()
        for sign, each in ((1, own), (-1, lost)):
            total += sign * ((each**2).sum() + (np.trace(each, 0, 1, 2) ** 2).sum())
        return float(len(rows) * (len(rows) + 1) / total)

    def df(self, contrasts: Array) -> Array:
        """Return ``_wishart_df`` of each row on its own, a few rows at a time."""
        rows = contrasts @ self.root
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        batches = np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE)
        return np.concatenate([self._single_df(batch) for batch in batches])

    def _single_df(self, rows: Array) -> Array:
        shared = np.tensordot(rows, self.shared, (1, 1))  # (k, subjects, p)
        lost = (shared**2).sum(axis=-1)
        own = (np.tensordot(rows, self.own, (1, 1)) @ rows[..., None])[..., 0] - lost
        total = ((shared.swapaxes(1, 2) @ shared) ** 2).sum(axis=(1, 2))
        total += (own**2 - lost**2).sum(axis=1)
        mean = own.sum(axis=1)
        return mean**2 / np.where(mean < 1e-9, np.nan, total)

    def joint(self, contrasts: Array) -> tuple[float, float]:
        df = self._wishart_df(contrasts)
        left = df - len(contrasts) + 1
        return (left / df, left) if left > 0 else (np.nan, np.nan)


def _subjects(
    dispersion: Array, columns: Array, point: Point, root: Array
) -> tuple[Array, Array, Array]:
    """``u``, (N, p), then ``KK'`` and ``T``."""
    lower = np.linalg.cholesky(dispersion[0])
    residuals = (columns @ point.coefficients)[..., None] * point.sigma
    exog, residuals = (
        np.linalg.solve(lower, part)
        for part in (columns[..., -1 - len(root) : -1] @ root, residuals)
    )
    values, axes = np.linalg.eigh(np.eye(exog.shape[1]) - exog @ exog.swapaxes(1, 2))
    # A subject with a coefficient to itself has no residual in that direction.
    free, gram = values > 1e-9, lower.swapaxes(1, 2) @ lower
    left, singular, _ = np.linalg.svd(gram @ axes * np.sqrt(free * values)[:, None])
    inverse = left / np.where(free[:, ::-1], singular, np.inf)[:, None]
    stretch = exog.swapaxes(1, 2) @ inverse @ left.swapaxes(1, 2) @ gram
    return (
        (stretch @ residuals)[..., 0],
        stretch @ stretch.swapaxes(1, 2),
        stretch @ exog,
    )


def cr2(problem: Problem, fit: Fit) -> tuple[Array, CR2]:
    """The covariance of β, and its reference."""
    spec, panel, point = problem.spec, problem.panel, fit.point
    root = fixed_covariance_root(problem, point)
    parts = [
        _subjects(*own, point, root)
        for own in problem.likelihood.dense_units(panel, point[None])
    ]
    pulls, own, shared = map(np.concatenate, zip(*parts, strict=True))
    root = to_user(spec) @ root
    pulls = pulls @ root.T
    return pulls.T @ pulls, CR2(root, own, shared)


def empirical(problem: Problem, fit: Fit) -> Array:
    """The plain sandwich for β with ``V`` taken as known (Liang and Zeger, 1986)."""
    spec, panel, point = problem.spec, problem.panel, fit.point
    pulls = [forms_at(spec, c, point).residual[spec.q : -1] for c in panel.chunks]
    moves = np.linalg.solve(fixed_information(spec, panel, point), np.hstack(pulls))
    moves = to_user(spec) @ moves * point.sigma
    return moves @ moves.T
