"""The distance's reference distribution by simulation.

With two skewing variables, or a weight on one part alone, ``e'V⁻¹e`` is not ``χ²ₙ/u``,
and its law depends on the subject's design. Subjects with one design share their
draws, and drawing goes on for those that few draws have exceeded (Besag and Clifford's
sequential p-value). The seed is fixed, so the answer is the same each time.
"""

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.diagnostics.residuals import from_location, innovations, whitened_z
from smskew.likelihood.draws import draw_chunk
from smskew.numerics.arrays import Array, Indices, semidefinite_factor
from smskew.parameters import Point, Specification

#: The fewest draws for any one design.
_FEWEST = 2000
#: A design gets at least this many draws for each subject that has it.
_EACH = 50
#: Drawing stops once this many draws exceed a distance, which settles its p-value to a
#: tenth of itself.
_ENOUGH = 100
#: The cap on the draws lets at least this many be expected beyond Bonferroni's limit.
_BEYOND = 20
#: The most numbers in a batch of draws.
_CELLS = 1 << 19
#: The gap between designs in one sorted array of draws. It exceeds any log distance.
_APART = 1000.0


def distances(
    spec: Specification, chunk: Chunk, point: Point, responses: Array
) -> Array:
    """Return each subject's squared Mahalanobis distance ``e'V⁻¹e`` from the model's
    location, (data sets, subjects).

    ``chunk`` is a batch of subjects, and ``point`` holds the parameter values.
    ``responses`` is (rows, data sets, subjects), in the internal scaled units.
    """
    z = whitened_z(chunk, point)
    z = semidefinite_factor(point.dispersion).T @ z
    return (innovations(z, from_location(spec, chunk, point, responses)) ** 2).sum(0)


def _draw(
    spec: Specification, chunk: Chunk, point: Point, most: int, rng: np.random.Generator
) -> Array:
    """Simulate squared Mahalanobis distances from the model, (draws, subjects), for
    their null distribution.

    ``chunk`` is a batch of subjects, and ``point`` holds the parameter values. There
    are ``most`` draws for each subject, or fewer to bound the memory used.
    """
    count = min(most, max(_CELLS // (chunk.observed.size * (spec.q or 1)), 1))
    return distances(spec, chunk, point, draw_chunk(spec, chunk, point, count, rng))


def _designs(chunk: Chunk, observed: Array) -> tuple[Indices, Indices]:
    """Group a batch of subjects by identical design, so that each group can share its
    simulated Mahalanobis distances.

    The results are the position of one subject from each group, and each subject's
    group number. The groups are in the order of their least ``observed`` distances, so
    that the draws that each is given do not depend on labels or units.
    """
    kinds = np.unique(np.vstack(chunk.designs), axis=1, return_inverse=True)[1].ravel()
    order = np.argsort(observed, kind="stable")
    earliest = np.unique(kinds[order], return_index=True)[1]
    return order[np.sort(earliest)], np.argsort(np.argsort(earliest))[kinds]


def pvalues(
    spec: Specification, chunk: Chunk, point: Point, observed: Array, level: float
) -> Array:
    """Return a Monte Carlo p-value for each subject's ``observed`` squared Mahalanobis
    distance, to detect outliers.

    ``chunk`` is a batch of subjects, and ``point`` holds the parameter values. Drawing
    goes on until small p-values are resolved to well below ``level``.
    """
    rng = np.random.default_rng(0)
    first, design = _designs(chunk, observed)
    fewest = np.maximum(_FEWEST, _EACH * np.bincount(design)[design])
    exceeded, trials = np.zeros((2, len(observed)))
    active = np.arange(len(observed))
    drawn = 0
    most = max(100_000, _BEYOND / level)
    while len(active) and drawn < most:
        wanted, place = np.unique(design[active], return_inverse=True)
        draws = _draw(spec, chunk.take(first[wanted]), point, max(drawn, _FEWEST), rng)
        # One sorted array holds each design's draws in a stretch of its own.
        keys = np.sort(np.log1p(draws) + _APART * np.arange(len(wanted)), axis=None)
        below = np.searchsorted(keys, np.log1p(observed[active]) + _APART * place)
        exceeded[active] += len(draws) * (place + 1) - below
        trials[active] = drawn = drawn + len(draws)
        active = active[(exceeded[active] < _ENOUGH) | (drawn < fewest[active])]
    return (1 + exceeded) / (1 + trials)


def pooled_limit(
    spec: Specification, panel: Panel, point: Point, n: int, level: float
) -> float:
    """Simulate an outlier cut-off: the squared Mahalanobis distance that a subject of
    ``n`` rows exceeds with probability ``level``.

    The draws are pooled over the subjects in the packed data ``panel`` that have so
    many rows. ``point`` holds the fitted parameter values.
    """
    rng = np.random.default_rng(0)
    members = [np.flatnonzero(c.observed.sum(axis=0) == n) for c in panel.chunks]
    count = sum(map(len, members))
    per_subject = int(np.ceil(max(20_000, _BEYOND / level) / count))
    kept = max(round(level * per_subject * count), 1)
    largest = np.zeros(0)
    for chunk, positions in zip(panel.chunks, members, strict=True):
        left = per_subject if len(positions) else 0
        part = chunk.take(positions)
        while left:
            draws = _draw(spec, part, point, left, rng)
            largest = np.sort(np.append(largest, draws))[-kept:]
            left -= len(draws)
    return float(largest[0])
