"""Blocks for β, with the normal part of the effects integrated out."""

import numpy as np
from scipy import special

from smskew.bayes.laws import Gaussian
from smskew.likelihood.latent.effects import Marginal
from smskew.numerics.arrays import Array, apply
from smskew.numerics.special import mills_ratio


def quadratic(
    marginal: Marginal, prior: Gaussian, t: Array
) -> tuple[Array, Array, Array]:
    """Return the normal posterior of β, given the effects' skewing variables ``t``.

    The values are β's precision, the precision times its mean, and each subject's
    ``Z'Pe``, for the residuals ``e`` at β = 0 and the rows' marginal precision ``P``.
    """
    q = marginal.q
    law = marginal.law
    cross = marginal.cross
    total = marginal.total
    known = law.shift[:, None] + law.loadings @ t
    precision = prior.root.T @ prior.root
    pull = precision @ prior.mean + total[q:-1, -1]
    pull -= np.einsum("qpn,qn->p", cross[:, q:-1], known)
    return (
        precision + total[q:-1, q:-1],
        pull,
        cross[:, -1] - apply(cross[:, :q], known),
    )


def draw_fixed(
    rng: np.random.Generator, marginal: Marginal, prior: Gaussian, t: Array
) -> Array:
    """Draw the fixed effects β from their normal law given the skewing variables."""
    precision, pull, _ = quadratic(marginal, prior, t)
    noise = np.linalg.cholesky(precision) @ rng.standard_normal(len(pull))
    return np.linalg.solve(precision, pull + noise)


def propose_fixed(
    rng: np.random.Generator,
    marginal: Marginal,
    prior: Gaussian,
    t: Array,
    j: int,
    fixed: Array,
) -> Array:
    """Return β after a Metropolis step with skewing variable ``j`` integrated out.

    The proposal is the normal of one Newton step. Given all the skewing variables
    ``t``, effects with a sharp edge hold β far more tightly than the data do.
    """
    q = marginal.q
    cross = marginal.cross
    loading = marginal.law.loadings[:, j]
    others = t * (np.arange(len(t)) != j)[:, None]
    precision, pull, residual = quadratic(marginal, prior, others)
    along = np.tensordot(loading, cross, 1)
    spread = 1 / np.sqrt(loading @ along[:q] + marginal.weight)
    start = loading @ residual * spread
    slopes = along[q:-1] * spread

    def about(beta: Array) -> tuple[float, Array, Array]:
        """Return a height at ``beta``, and the mean and precision root of a step.

        The height is the log density plus the proposal's log normalising constant.
        """
        a = start - beta @ slopes
        mills = mills_ratio(a)
        height = (
            beta @ (pull - precision @ beta / 2)
            + (a * a / 2 + special.log_ndtr(a)).sum()
        )
        bend = precision - slopes * np.clip(1 - mills * (a + mills), 0, 1) @ slopes.T
        step = np.linalg.solve(bend, pull - precision @ beta - slopes @ (a + mills))
        lower = np.linalg.cholesky(bend)
        return height + np.log(np.diag(lower)).sum(), beta + step, lower

    noise = rng.standard_normal(len(fixed))
    allowance = rng.standard_exponential()
    try:
        here, mean, lower = about(fixed)
        proposal = mean + np.linalg.solve(lower.T, noise)
        there, mean, lower = about(proposal)
    except np.linalg.LinAlgError:  # Rounding, where the effects dwarf the errors.
        return fixed
    back = (fixed - mean) @ lower
    gain = there - here + (noise @ noise - back @ back) / 2
    return proposal if gain + allowance > 0 else fixed
