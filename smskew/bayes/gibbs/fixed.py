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
    """Return the normal conditional posterior of the fixed effects β, given the random
    effects' half-normal skewing variables ``t``.

    ``marginal`` is the likelihood with the effects' normal component integrated out.
    The values are β's precision, the precision times its mean, and each subject's
    ``Z'Pe``, for the residuals ``e`` at β = 0 and the responses' marginal precision
    ``P``.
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
    """Draw the fixed effects β from their normal conditional posterior, given the
    random effects' half-normal skewing variables ``t``.

    ``marginal`` is the likelihood with the effects' normal component integrated out.
    """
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
    """Return the fixed effects β after one Metropolis-Hastings step from ``fixed``,
    with the random effects' ``j``-th half-normal skewing variable integrated out.

    The proposal is normal about one Newton step. Given all the skewing variables ``t``,
    strongly skewed effects hold β far more tightly than the data do. ``marginal`` is
    the likelihood with the effects' normal component integrated out.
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
        """Build the normal Metropolis-Hastings proposal one Newton step from ``beta``.

        Return the log posterior at ``beta`` plus the proposal's log normalising
        constant, then the proposal's mean and the Cholesky factor of its precision.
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
