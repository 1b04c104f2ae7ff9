"""Generalised least squares with a sandwich by subject, for data too large for CR2.

Whiten a subject's rows by a working ``V``, and take coordinates in which that ``V``
gives β the identity for its covariance. With ``A`` the subject's design and ``e`` its
residuals, it adds ``uu'`` to the sandwich, where

    u = (I − A'A)^(−½)·A'e.

That is Bell and McCaffrey's (2002) correction on the whitened rows. It matters only for
a subject with high leverage, such as one of a few at a rare level. If subject ``i``
gives the share ``gᵢ`` of a contrast's variance and has the leverage ``hᵢ``, the degrees
of freedom are ``(1 − Σgᵢhᵢ)/Σgᵢ²``. For the mean of ``m`` subjects that is ``m − 1``.
"""

from dataclasses import dataclass

import numpy as np

from smskew.likelihood.forms import whitened_regression
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.uncertainty.satterthwaite import inverse_root, to_user

#: A subject with less leverage than this would be stretched by under 0.25%.
_LOW_LEVERAGE = 0.005


@dataclass(frozen=True)
class Sandwich:
    """The fixed effects β and their sandwich covariance, in the user's units.

    It holds rows of the data, so it is not saved.
    """

    values: Array
    covariance: Array
    #: ``R``, (p, p), where ``RR'`` is the covariance of β if ``V`` is right.
    root: Array
    #: Each chunk's whitened design ``A``, (p, rows, N).
    designs: list[Array]
    #: The leverage of each chunk's subjects, (N,).
    leverages: list[Array]

    def df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom for a t test of each contrast of β, under the
        sandwich covariance by subject.

        ``contrasts`` has a row of weights on the fixed effects for each contrast.
        """
        rows = contrasts @ self.root
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        concentration, lost = np.zeros((2, len(rows)))
        for design, leverage in zip(self.designs, self.leverages, strict=True):
            weights = np.tensordot(rows, design, 1)
            shares = np.einsum("krn,krn->kn", weights, weights)
            concentration += np.einsum("kn,kn->k", shares, shares)
            lost += shares @ leverage
        return np.where(lost < 1 - 1e-9, (1 - lost) / concentration, np.nan)


def sandwich_by_subject(problem: Problem, working: Point) -> Sandwich:
    """Estimate β by generalised least squares, with a cluster-robust sandwich
    covariance by subject.

    β and σ come from one pass over the rows. The other parameters of the responses'
    covariance are held at the values in ``working``.
    """
    spec = problem.spec
    panel = problem.panel
    whitened = [whitened_regression(chunk, working) for chunk in panel.chunks]
    flat = (each.reshape(len(each), -1) for each in whitened)
    gram = np.sum([each @ each.T for each in flat], axis=0)
    root = inverse_root(gram[:-1, :-1])
    fitted = root.T @ gram[:-1, -1]
    # This takes [X y] to the design A and, last, the residuals.
    change = np.block([[root.T, np.zeros((spec.p, 1))], [-root @ fitted, 1.0]])
    square = np.zeros((spec.p, spec.p))
    squares = 0.0
    designs = []
    leverages = []
    while whitened:
        columns = np.tensordot(change, whitened.pop(), 1)
        design = columns[:-1]
        residuals = columns[-1]
        pulls, leverage = _stretched(design, np.einsum("prn,rn->pn", design, residuals))
        square += pulls @ pulls.T
        squares += np.vdot(residuals, residuals)
        designs.append(design)
        leverages.append(leverage)
    root = to_user(spec) @ root
    return Sandwich(
        spec.scaling.offset + root @ fitted,
        root @ square @ root.T,
        root * np.sqrt(squares / (panel.n_rows - spec.p)),
        designs,
        leverages,
    )


def _stretched(design: Array, pulls: Array) -> tuple[Array, Array]:
    """Apply Bell and McCaffrey's leverage correction to the subjects' scores for a
    sandwich; return them, and each subject's largest leverage.

    ``design`` is the whitened fixed-effects design ``A``, (p, rows, subjects).
    ``pulls`` holds the uncorrected scores ``A'e`` for residuals ``e``, (p, subjects),
    and is changed in place. A negligible leverage is taken as zero.
    """
    leverage = np.zeros(pulls.shape[1])
    high = np.einsum("prn,prn->n", design, design) > _LOW_LEVERAGE
    if not high.any():
        return pulls, leverage
    _, singular, axes = np.linalg.svd(design[..., high].T, full_matrices=False)
    # A subject with a coefficient to itself has no residual in that direction.
    left = np.where(singular**2 < 1 - 1e-9, 1 - singular**2, np.inf)
    along = np.einsum("nrp,pn->nr", axes, pulls[:, high])
    pulls[:, high] += np.einsum("nrp,nr->pn", axes, along * (left**-0.5 - 1))
    leverage[high] = singular[:, 0] ** 2
    return pulls, leverage
