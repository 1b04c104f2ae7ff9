"""Vectors of random draws that numpy does not offer."""

from collections.abc import Callable

import numpy as np
from scipy import special

from smskew.numerics.arrays import Array, Indices


def by_rejection(
    rng: np.random.Generator,
    count: int,
    propose: Callable[[Indices], tuple[Array, Array]],
) -> Array:
    """Draw ``count`` values by rejection sampling, each from its own distribution.

    ``propose`` takes positions in the result, and returns a proposal for each and its
    chance of acceptance.
    """
    result = np.empty(count)
    waiting = np.arange(count)
    tries = 1
    while len(waiting):
        which = np.tile(waiting, tries)
        draws, chance = propose(which)
        # NaN is accepted, so that bad input shows in the result instead of hanging.
        accepted = ~(rng.random(len(which)) >= chance)
        result[which[accepted]] = draws[accepted]
        waiting = waiting[~accepted.reshape(tries, -1).any(axis=0)]
        tries = min(8 * tries, max(4 * count // max(len(waiting), 1), 1), 512)
    return result


def truncated_gamma(rng: np.random.Generator, shape: Array, rate: Array) -> Array:
    """Draw gamma variables truncated to (0, 1), one for each shape and rate."""
    shape, rate = np.broadcast_arrays(shape, rate)
    s = shape.ravel()
    x = rate.ravel()
    # Where the gamma's bulk lies beyond one, a Beta(s − x, 1) envelope fits better.
    beyond = x < np.maximum(s - np.sqrt(s), s / 2)

    def propose(i: Indices) -> tuple[Array, Array]:
        """Return rejection-sampling proposals for the truncated gamma variables at
        positions ``i``, and their probabilities of acceptance.
        """
        far = beyond[i]
        rates = x[i]
        gamma = rng.standard_gamma(np.where(far, 1.0, s[i]))
        gamma /= np.where(far, s[i] - rates, rates)
        u = np.where(far, np.exp(-gamma), gamma)
        return u, np.where(far, np.exp(-np.abs(rates * (u - 1 + gamma))), u < 1)

    return by_rejection(rng, len(s), propose).reshape(shape.shape)


def positive_normal(rng: np.random.Generator, mean: Array) -> Array:
    """Draw normal variables with given means and unit variance, truncated at zero."""
    log_tail = special.log_ndtr(mean) - rng.standard_exponential(mean.shape)
    return np.maximum(mean - special.ndtri_exp(log_tail), 0)


def categorical(rng: np.random.Generator, log_weights: Array) -> Indices:
    """Draw a category for each column of unnormalised log weights, (C, N) -> (N,)."""
    below = np.exp(log_weights - log_weights.max(axis=0)).cumsum(axis=0)
    return (below < rng.random(below.shape[1]) * below[-1]).sum(axis=0)
