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
    """β's precision and pull given ``t``, and each subject's ``Z'Pe`` at β = 0."""
    q, law, cross, total = marginal.q, marginal.law, marginal.cross, marginal.total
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
    """β given the skewing variables: a normal."""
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
    """β with ``tⱼ`` integrated out, proposed from the normal of one Newton step.

    Given ``t``, effects with a sharp edge hold β far more tightly than the data do.
    """
    q, cross, loading = marginal.q, marginal.cross, marginal.law.loadings[:, j]
    others = t * (np.arange(len(t)) != j)[:, None]
    precision, pull, residual = quadratic(marginal, prior, others)
    along = np.tensordot(loading, cross, 1)
    spread = 1 / np.sqrt(loading @ along[:q] + marginal.weight)
    start, slopes = loading @ residual * spread, along[q:-1] * spread

    def about(beta: Array) -> tuple[float, Array, Array]:
        """The log density plus the proposal's log constant; its mean; its factor."""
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

    noise, allowance = rng.standard_normal(len(fixed)), rng.standard_exponential()
    try:
        here, mean, lower = about(fixed)
        proposal = mean + np.linalg.solve(lower.T, noise)
        there, mean, lower = about(proposal)
    except np.linalg.LinAlgError:  # Rounding, where the effects dwarf the errors.
        return fixed
    back = (fixed - mean) @ lower
    gain = there - here + (noise @ noise - back @ back) / 2
    return proposal if gain + allowance > 0 else fixed
