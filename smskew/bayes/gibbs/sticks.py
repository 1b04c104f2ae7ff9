"""The prior of a Dirichlet process: its weights and its concentration."""

from typing import NamedTuple

import numpy as np

from smskew.families import DirichletProcess
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.compiled import compiled, inner
from smskew.numerics.streams import Stream, generator_at, stream_of


class Process(NamedTuple):
    """The settings of a Dirichlet process, for compiled code.

    ``shape`` and ``rate`` are those of the concentration's Gamma prior, unless the
    concentration is held. ``is_urn`` chooses the Pólya urn over sticks.
    """

    shape: float
    rate: float
    is_held: bool
    is_urn: bool

    @classmethod
    def of(cls, process: DirichletProcess) -> "Process":
        """Pack a Dirichlet process's concentration prior and choice of sampler into a
        plain tuple that compiled code can take.
        """
        is_held = process.concentration is not None
        is_urn = process.sampler == "polya-urn"
        return cls(*process.gamma, is_held, is_urn)


@inner
def _log_gamma(rng: np.random.Generator, shape: float) -> float:
    """Draw the log of a Gamma variable, which itself underflows for a small shape."""
    return np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape


@inner
def log_beta(rng: np.random.Generator, a: float, b: float) -> tuple[float, float]:
    """Draw a Beta variable ``v``, and return ``log v`` and ``log(1 − v)``."""
    if a == 1:
        log_complement = -rng.standard_exponential() / b
        return np.log(-np.expm1(log_complement)), log_complement
    first = _log_gamma(rng, a)
    second = _log_gamma(rng, b)
    total = np.logaddexp(first, second)
    return first - total, second - total


@inner
def sizes_of(labels: Indices, count: int) -> Array:
    """Count the subjects in each of the clusters 0 to ``count − 1``, from their cluster
    ``labels``.
    """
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
    """Draw a Dirichlet process's concentration from its posterior given the clusters'
    ``sizes`` (Escobar and West, 1995).

    The ``current`` value is returned if the user fixed the concentration.
    """
    if process.is_held:
        return current
    shape = process.shape - 1
    subjects = 0.0
    for size in sizes:
        shape = shape + (size > 0)
        subjects = subjects + size
    rate = process.rate - log_beta(rng, current + 1, subjects)[0]
    shape += rng.random() * (shape + subjects * rate) < shape
    return max(rng.standard_gamma(shape) / rate, 1e-100)


@inner
def draw_places(
    rng: np.random.Generator, sizes: Array, concentration: float, places: Indices
) -> bool:
    """Draw each Dirichlet process cluster's position in the stick-breaking order, given
    the clusters' ``sizes``, and write it to ``places``.

    Return False if the last position that the truncation allows would be needed. With
    ``r`` subjects left and the concentration ``M``, the next position is empty with
    probability ``M/(M + r)``, and otherwise holds a cluster chosen in proportion to its
    size.
    """
    left = 0.0
    place = 0.0
    for k in range(len(sizes)):
        left = left + sizes[k]
        places[k] = -1
    while left > 0:
        place += np.floor(rng.standard_exponential() / np.log1p(left / concentration))
        if not place < len(sizes) - 1:
            return False
        below = np.floor(rng.random() * left)
        k = -1
        while below >= 0:
            k += 1
            below -= sizes[k] * (places[k] < 0)
        places[k] = int(place)
        left = left - sizes[k]
        place = place + 1
    return True


@inner
def draw_sticks(rng: np.random.Generator, sizes: Array, concentration: float) -> Array:
    """Draw the log mixture weights of a truncated stick-breaking Dirichlet process from
    their posterior, given the number of subjects in each component, ``sizes``.

    The last component takes all the weight that is left.
    """
    weights = np.empty(len(sizes))
    later = 0.0
    left = 0.0
    for size in sizes:
        later += size
    for k in range(len(sizes) - 1):
        later -= sizes[k]
        taken, not_taken = log_beta(rng, 1 + sizes[k], concentration + later)
        weights[k] = left + taken
        left = left + not_taken
    weights[-1] = left
    return weights


@compiled
def _streamed_sticks(stream: Stream, sizes: Array, concentration: float) -> Array:
    """Draw a Dirichlet process's log stick-breaking weights, given each component's
    number of subjects, as the compiled entry point that Python calls.

    ``stream`` is a handle to the caller's random generator.
    """
    return draw_sticks(generator_at(stream), sizes, concentration)


def log_weights(rng: np.random.Generator, sizes: Array, concentration: float) -> Array:
    """Draw a Dirichlet process's log stick-breaking weights from their posterior, given
    the number of subjects in each component, ``sizes``.
    """
    return _streamed_sticks(stream_of(rng), sizes, concentration)


def urn_weights(rng: np.random.Generator, sizes: Array, concentration: float) -> Array:
    """Draw the mixture weights of a Dirichlet process from their posterior, given the
    occupied clusters' ``sizes``, for the Pólya urn sampler.

    The clusters' weights come first. The rest of the mass is shared by stick-breaking
    among new components, which no subject occupies.
    """
    shares = np.array([_log_gamma(rng, s) for s in np.append(sizes, concentration)])
    shares -= np.logaddexp.reduce(shares)
    count = int(min(14 * concentration, 5000)) + 10
    further = log_weights(rng, np.zeros(count), concentration)
    return np.exp(np.append(shares[:-1], shares[-1] + further))
