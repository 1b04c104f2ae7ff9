"""The blocks of the sampler. Each takes randomness and a state, and leaves the
posterior as it is.

A plain Gibbs sampler (Lachos, Dey and Cancho, 2009) conditions Δ on the skewing
variables and the tail on the weights, and so barely moves. Here those parameters
are updated with every latent variable integrated out. The latent variables are
drawn afresh, from their exact conditional, just before a block needs them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from smskew.bayes.coordinates import Target
from smskew.bayes.proposal import Proposal
from smskew.families import unpack
from smskew.likelihood.forms import Forms, complete_quadratic, forms_at
from smskew.numerics.arrays import Array
from smskew.numerics.draws import positive_normal

#: The points tried in one local move.
_NEIGHBOURS = 8
#: The spread of the skewness proposed afresh, in its coordinates.
_SKEW_SPREAD = 1.5


@dataclass(frozen=True)
class Latent:
    """One chunk's ``u``, and its ``T`` over ``√(1 − d'Pd)``."""

    forms: Forms
    weight: Array
    skewing: Array | None


def latent_block(rng: np.random.Generator, target: Target, x: Array) -> list[Latent]:
    """``u`` given ``y``, then ``T`` given both, with the effects integrated out."""
    spec, point, latents = target.coords.spec, target.coords.decode(x), []
    for chunk in target.panel.chunks:
        forms = forms_at(spec, chunk, point)
        a, values = forms.skew_argument, unpack(point.tail)
        u = spec.tail.sample_posterior(rng, chunk.sizes, forms.mahalanobis, a, values)
        skewing = (
            None if a is None else positive_normal(rng, np.sqrt(u) * a) / np.sqrt(u)
        )
        latents.append(Latent(forms, u, skewing))
    return latents


def fixed_block(
    rng: np.random.Generator, target: Target, x: Array, latents: list[Latent]
) -> Array:
    """β given ``u`` and ``T``, with the effects integrated out: a normal."""
    coords, spec = target.coords, target.coords.spec
    if not spec.p:
        return x
    point, prior, own = coords.decode(x), coords.prior.fixed, slice(spec.q, -1)
    # In the change of X's coefficients, which are −β/σ.
    root = prior.root * point.sigma
    precision = root.T @ root
    pull = -precision @ (point.coefficients[own] + prior.mean / point.sigma)
    for latent in latents:
        product = None if latent.skewing is None else latent.weight * latent.skewing
        gram, linear = complete_quadratic(latent.forms, latent.weight, product)
        precision = precision + gram[own, own]
        pull = pull + (linear - gram @ point.coefficients)[own]
    lower = np.linalg.cholesky(precision)
    standard = linalg.solve_triangular(lower, pull, lower=True)
    standard += rng.standard_normal(spec.p)
    change = linalg.solve_triangular(lower.T, standard)
    moved = x.copy()
    moved[: spec.p] += change * np.exp(coords.tail_at(x[coords.at["tail"]])[1] / 2)
    return moved


def local_steps(proposal: Proposal, p: int) -> Array:
    """Axes, (d, d − p), that move all but β, which follows by regression."""
    others = proposal.covariance[p:, p:]
    steps = np.linalg.solve(np.linalg.cholesky(others), proposal.covariance[p:]).T
    return steps * 1.5 / np.sqrt(len(others))


def local_block(
    rng: np.random.Generator, target: Target, x: Array, steps: Array
) -> Array:
    """Choose among ``x`` and neighbours of it, in proportion to their density.

    All are scattered about one centre, itself scattered about ``x``, so none is special
    (Tjelmeland, 2004). This frees a chain from places that the proposal underrates.
    """
    noise = rng.standard_normal((_NEIGHBOURS + 1, steps.shape[1]))
    noise *= np.exp(rng.uniform(-1.5, 0))
    points = x + (noise - noise[0]) @ steps.T
    return points[np.argmax(target.value(points) + rng.gumbel(size=len(points)))]


def skewness_block(rng: np.random.Generator, target: Target, x: Array) -> Array:
    """Choose among the current skewness and others from all round, the rest fixed.

    The other coordinates hold the effects' mean and covariance, so this one move
    can cross between modes that skew in different directions.
    """
    own, points = target.coords.direction, np.tile(x, (2 * _NEIGHBOURS, 1))
    points[1:, own] = _SKEW_SPREAD * rng.standard_normal(points[1:, own].shape)
    rarity = ((points[:, own] / _SKEW_SPREAD) ** 2).sum(axis=1) / 2
    weights = target.value(points) + rarity
    return points[np.argmax(weights + rng.gumbel(size=len(points)))]


def independence_block(
    rng: np.random.Generator,
    target: Target,
    x: Array,
    proposal: Proposal,
    tries: int,
    count: int,
) -> Array:
    """``count`` states, each ``tries`` Metropolis-Hastings steps after the last.

    The proposals do not depend on the state, so all are evaluated in one batch.
    """
    points = np.vstack([x, proposal.draw(rng, tries * count)])
    weights = (target.value(points) - proposal.log_density(points)).tolist()
    allowances = rng.standard_exponential(len(points)).tolist()
    current, path = 0, []
    for j in range(1, len(points)):
        if weights[j] + allowances[j] > weights[current]:
            current = j
        path.append(current)
    return points[path[tries - 1 :: tries]]
