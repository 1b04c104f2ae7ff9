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
    """One chunk's weights ``u`` and skewing variables ``T``, with its quadratic forms.

    ``skewing`` is ``T`` over its conditional spread at weight one, ``√(1 − d'Pd)``.
    """

    forms: Forms
    weight: Array
    skewing: Array | None


def latent_block(rng: np.random.Generator, target: Target, x: Array) -> list[Latent]:
    """Draw each subject's latent mixing weight (which makes the tail heavy) and then
    its half-normal skewing variable, given the data and the parameters.

    This is a Gibbs step with the random effects integrated out. ``x`` holds the
    sampler's unconstrained parameters. There is one result for each batch of subjects.
    """
    spec = target.coords.spec
    point = target.coords.decode(x)
    latents = []
    for chunk in target.panel.chunks:
        forms = forms_at(spec, chunk, point)
        a = forms.skew_argument
        values = unpack(point.tail)
        u = spec.tail.sample_posterior(rng, chunk.sizes, forms.mahalanobis, a, values)
        skewing = (
            None if a is None else positive_normal(rng, np.sqrt(u) * a) / np.sqrt(u)
        )
        latents.append(Latent(forms, u, skewing))
    return latents


def fixed_block(
    rng: np.random.Generator, target: Target, x: Array, latents: list[Latent]
) -> Array:
    """Return the sampler's unconstrained parameters ``x`` with a new Gibbs draw of the
    fixed effects β.

    β is normal given ``latents``, the subjects' mixing weights and half-normal skewing
    variables, with the random effects integrated out.
    """
    coords = target.coords
    spec = target.coords.spec
    if not spec.p:
        return x
    point = coords.decode(x)
    prior = coords.prior.fixed
    of_x = slice(spec.q, -1)
    # In the change of X's coefficients, which are −β/σ.
    root = prior.root * point.sigma
    precision = root.T @ root
    pull = -precision @ (point.coefficients[of_x] + prior.mean / point.sigma)
    for latent in latents:
        product = None if latent.skewing is None else latent.weight * latent.skewing
        gram, linear = complete_quadratic(latent.forms, latent.weight, product)
        precision = precision + gram[of_x, of_x]
        pull = pull + (linear - gram @ point.coefficients)[of_x]
    lower = np.linalg.cholesky(precision)
    standard = linalg.solve_triangular(lower, pull, lower=True)
    standard += rng.standard_normal(spec.p)
    change = linalg.solve_triangular(lower.T, standard)
    moved = x.copy()
    moved[: spec.p] += change * np.exp(coords.tail_at(x[coords.at["tail"]])[1] / 2)
    return moved


def local_steps(proposal: Proposal, p: int) -> Array:
    """Return the matrix that turns standard normal noise into random-walk steps shaped
    like the posterior, (d, d − p) for ``d`` parameters.

    The shape is the covariance of ``proposal``. The noise moves all but the ``p`` fixed
    effects, which follow by regression on the others.
    """
    others = proposal.covariance[p:, p:]
    steps = np.linalg.solve(np.linalg.cholesky(others), proposal.covariance[p:]).T
    return steps * 1.5 / np.sqrt(len(others))


def local_block(
    rng: np.random.Generator, target: Target, x: Array, steps: Array
) -> Array:
    """Make a multiple-proposal random-walk MCMC step: choose among the current
    parameters ``x`` and random neighbours, in proportion to their posterior density.

    ``steps`` turns standard normal noise into a step. All are scattered about one
    centre, itself scattered about ``x``, so none is special (Tjelmeland, 2004). This
    frees a chain from places that the independence proposal underrates.
    """
    noise = rng.standard_normal((_NEIGHBOURS + 1, steps.shape[1]))
    noise *= np.exp(rng.uniform(-1.5, 0))
    points = x + (noise - noise[0]) @ steps.T
    return points[np.argmax(target.value(points) + rng.gumbel(size=len(points)))]


def skewness_block(rng: np.random.Generator, target: Target, x: Array) -> Array:
    """Make an MCMC step for the random effects' skewness: choose among its current
    value in ``x`` and new ones drawn in all directions, and return the updated ``x``.

    The other parameters are held. They fix the effects' mean and covariance, so this
    one move can cross between posterior modes that skew in different directions.
    """
    direction = target.coords.direction
    points = np.tile(x, (2 * _NEIGHBOURS, 1))
    points[1:, direction] = _SKEW_SPREAD * rng.standard_normal(
        points[1:, direction].shape
    )
    rarity = ((points[:, direction] / _SKEW_SPREAD) ** 2).sum(axis=1) / 2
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
    """Run an independence Metropolis-Hastings chain from the parameters ``x``, and
    return ``count`` draws, one after every ``tries`` steps.

    The proposals do not depend on the state, so all are evaluated in one batch.
    """
    points = np.vstack([x, proposal.draw(rng, tries * count)])
    weights = (target.value(points) - proposal.log_density(points)).tolist()
    allowances = rng.standard_exponential(len(points)).tolist()
    current = 0
    path = []
    for j in range(1, len(points)):
        if weights[j] + allowances[j] > weights[current]:
            current = j
        path.append(current)
    return points[path[tries - 1 :: tries]]
