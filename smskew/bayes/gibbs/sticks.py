"""The prior of a Dirichlet process: its weights and its concentration."""

from typing import NamedTuple

import numpy as np

from smskew.families import DirichletProcess
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.compiled import compiled, inner
from smskew.numerics.streams import Stream, generator_at, stream_of


class Process(NamedTuple):
    """The shape and rate of ``M``'s prior, unless it is held."""

    shape: float
    rate: float
    is_held: bool
    is_urn: bool

    @classmethod
    def of(cls, process: DirichletProcess) -> "Process":
        is_held, is_urn = (
            process.concentration is not None,
            process.sampler == "polya-urn",
        )
        return cls(*process.gamma, is_held, is_urn)


@inner
def _log_gamma(rng: np.random.Generator, shape: float) -> float:
    """The log of a Gamma variable, which underflows for a small shape."""
    return np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape


@inner
def log_beta(rng: np.random.Generator, a: float, b: float) -> tuple[float, float]:
    """The logs of a Beta variable and of one less it."""
    if a == 1:
        rest = -rng.standard_exponential() / b
        return np.log(-np.expm1(rest)), rest
    first, second = _log_gamma(rng, a), _log_gamma(rng, b)
    total = np.logaddexp(first, second)
    return first - total, second - total


@inner
def sizes_of(labels: Indices, count: int) -> Array:
    sizes = np.empty(count)
    for k in range(count):
        sizes[k] = 0.0
    for label in labels:
        sizes[label] += 1
    return sizes


@inner
def draw_concentration(
    rng: np.random.Generator, process: Process, current: float, sizes: Array
) -> float:
    """``M`` given the number of clusters (Escobar and West, 1995)."""
    if process.is_held:
        return current
    shape, subjects = process.shape - 1, 0.0
    for size in sizes:
        shape, subjects = shape + (size > 0), subjects + size
    rate = process.rate - log_beta(rng, current + 1, subjects)[0]
    shape += rng.random() * (shape + subjects * rate) < shape
    return max(rng.standard_gamma(shape) / rate, 1e-100)


@inner
def draw_places(
    rng: np.random.Generator, sizes: Array, concentration: float, places: Indices
) -> bool:
    """Fill in each cluster's stick, given the partition; False if the last is needed.

    With ``r`` subjects left, the next stick is empty with probability ``M/(M + r)``,
    and otherwise holds a cluster chosen in proportion to its size.
    """
    left, place = 0.0, 0.0
    for k in range(len(sizes)):
        left, places[k] = left + sizes[k], -1
    while left > 0:
        place += np.floor(rng.standard_exponential() / np.log1p(left / concentration))
        if not place < len(sizes) - 1:
            return False
        below, k = np.floor(rng.random() * left), -1
        while below >= 0:
            k += 1
            below -= sizes[k] * (places[k] < 0)
        places[k] = int(place)
        left, place = left - sizes[k], place + 1
    return True


@inner
def draw_sticks(rng: np.random.Generator, sizes: Array, concentration: float) -> Array:
    """Log weights given each stick's subjects; the last takes all that is left."""
    weights, later, left = np.empty(len(sizes)), 0.0, 0.0
    for size in sizes:
        later += size
    for k in range(len(sizes) - 1):
        later -= sizes[k]
        taken, rest = log_beta(rng, 1 + sizes[k], concentration + later)
        weights[k], left = left + taken, left + rest
    weights[-1] = left
    return weights


@compiled
def _streamed_sticks(stream: Stream, sizes: Array, concentration: float) -> Array:
    return draw_sticks(generator_at(stream), sizes, concentration)


def log_weights(rng: np.random.Generator, sizes: Array, concentration: float) -> Array:
    """Draw the log stick-breaking weights, given the subjects on each stick."""
    return _streamed_sticks(stream_of(rng), sizes, concentration)


def urn_weights(rng: np.random.Generator, sizes: Array, concentration: float) -> Array:
    """The weights of ``G`` given a partition: its clusters', then further atoms'."""
    shares = np.array([_log_gamma(rng, s) for s in np.append(sizes, concentration)])
    shares -= np.logaddexp.reduce(shares)
    count = int(min(14 * concentration, 5000)) + 10
    rest = log_weights(rng, np.zeros(count), concentration)
    return np.exp(np.append(shares[:-1], shares[-1] + rest))
