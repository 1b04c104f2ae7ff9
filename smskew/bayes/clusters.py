"""What the draws of a Dirichlet process say about its clusters and its shape."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.bayes.sampler import Sample
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Specification
from smskew.prediction.effect_draws import EffectDraws

#: The truncation binds if more subjects than this would lie beyond it, on average.
_BEYOND = 0.2
#: The bins from which the curvature of a density is estimated.
_BINS = 2048


@dataclass(frozen=True)
class ProcessDraws:
    """Summaries of each draw of a Dirichlet process ``G``, in the user's units."""

    concentration: Array
    clusters: Array
    #: The weight of the last stick, which stands for all the later ones.
    beyond: Array
    #: The part of ``G``'s mean that no fixed effect can hold.
    mean: Array
    #: The covariance of the effects under ``G``.
    covariance: Array

    @classmethod
    def of(cls, spec: Specification, sample: Sample) -> ProcessDraws:
        """Extract each posterior draw's Dirichlet process summaries (concentration,
        number of clusters, truncated weight, mean and covariance), pooling the chains.
        """
        assert sample.process is not None
        rows = np.vstack(list(sample.process))
        units = spec.scaling.effects
        mean, covariance = np.split(rows[:, 3:], [spec.q], axis=1)
        covariance = units @ covariance.reshape(-1, spec.q, spec.q) @ units.T
        mean = mean @ units.T
        mean[:, mean.std(axis=0) ** 2 <= 1e-20 * np.diag(covariance.mean(axis=0))] = 0
        return cls(rows[:, 0], rows[:, 1].astype(int), rows[:, 2], mean, covariance)


def truncation_binds(problem: Problem, draws: ProcessDraws) -> str:
    """Return a warning if the Dirichlet process's stick-breaking approximation was
    truncated at too few components, or else an empty string.
    """
    process = problem.spec.process
    subjects = problem.panel.n_subjects
    assert process is not None
    if subjects * draws.beyond.mean() < _BEYOND:
        return ""
    # The weight beyond C sticks has the mean (M/(M + 1))^C.
    enough = np.log(100 * subjects) / np.log1p(
        1 / np.quantile(draws.concentration, 0.99)
    )
    return (
        f"The truncation at {process.truncation} sticks binds: the last holds "
        f"{draws.beyond.mean():.2%} of the weight, so the clusters are too few. Use "
        f"truncation={int(max(enough, 2 * process.truncation))}, or "
        'sampler="polya-urn", which has none.'
    )


def together(draws: EffectDraws) -> Array:
    """Return the posterior probability that each pair of subjects is in the same
    Dirichlet process cluster, as a matrix of subjects by subjects.
    """
    assert draws.labels is not None
    total = np.zeros((draws.labels.shape[1],) * 2, dtype=np.int32)
    for labels in draws.labels:
        total += labels[:, None] == labels
    return total / len(draws)


def margin(draws: EffectDraws, units: Array, values: Any, alpha: float) -> pd.DataFrame:
    """Tabulate the estimated distribution of one linear combination of the random
    effects, under a Dirichlet process.

    The combination is ``units·b``, for standardised effects ``b``; it is typically one
    effect in the data's units. At each of ``values``, or on a grid if that is None, the
    table has the posterior mean distribution function, its ``1 − alpha`` credible band,
    and a kernel density.
    """
    atoms = [units @ measure.atoms for measure in draws.measures]
    weights = [measure.weights for measure in draws.measures]
    ordered, shares = _sorted(
        np.concatenate(atoms), np.concatenate(weights) / len(atoms)
    )
    low, high = np.interp([0.002, 0.998], shares[1:], ordered)
    width = _bandwidth(ordered, np.diff(shares), low, high)
    if values is None:
        values = np.linspace(low - 3 * width, high + 3 * width, 400)
    values = np.atleast_1d(np.asarray(values, dtype=float))
    if values.ndim > 1 or np.isnan(values).any():
        raise ValueError("values must be a flat list of numbers, with none missing.")
    cdfs = []
    for positions, below in map(_sorted, atoms, weights):
        cdfs.append(below[np.searchsorted(positions, values, side="right")])
    mass = np.diff(shares) / np.sqrt(2 * np.pi)
    density = [np.exp(-(((ordered - v) / width) ** 2) / 2) @ mass for v in values]
    lower, upper = np.quantile(cdfs, [alpha / 2, 1 - alpha / 2], axis=0)
    columns = {"cdf": np.mean(cdfs, axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"density": np.array(density) / width}, index=values)


def _bandwidth(atoms: Array, mass: Array, low: float, high: float) -> float:
    """Return a plug-in bandwidth for a kernel density estimate from the values
    ``atoms``, which have the probabilities ``mass``.

    It suits the density's curvature, which a wider kernel estimates. A rule that goes
    by the spread would blur the modes that a Dirichlet process is there to find.
    ``low`` and ``high`` enclose nearly all the mass.
    """
    span = max(high - low, 1e-300)
    count = 1 / (mass @ mass)
    bins = np.histogram((atoms - low) / span, _BINS, (-0.5, 1.5), weights=mass)[0]
    power = np.abs(np.fft.rfft(bins)) ** 2
    frequency = np.pi * np.arange(len(power))
    width = 0.25 * count**-0.2
    for _ in range(10):
        damping = np.exp(-((frequency * width * count**0.1) ** 2))
        curvature = power @ (frequency**4 * damping)
        width = max((2 * np.sqrt(np.pi) * count * curvature) ** -0.2, 1 / 300)
    return span * width


def _sorted(atoms: Array, weights: Array) -> tuple[Array, Array]:
    """Return a discrete distribution's support points ``atoms`` in order, and their
    cumulative probabilities, starting from zero.
    """
    order = np.argsort(atoms)
    return atoms[order], np.minimum(np.append(0.0, weights[order].cumsum()), 1)
