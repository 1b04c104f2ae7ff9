"""Empirical Bayes random effects and weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smskew.conditional.evidence import Evidence
from smskew.families import unpack
from smskew.likelihood import forms_at, paired
from smskew.numerics.arrays import Array, outer
from smskew.panel import Chunk, Panel
from smskew.parameters import Point, Specification


@dataclass(frozen=True)
class EffectsGivenData:
    """The pieces of the conditioning formula for ``b``, in scaled units over σ."""

    centre: Array  # Γw, (q, N), without the centring shift
    dispersion: Array  # Ω = Γ − ΓAΓ, (q, q, N)
    loading: Array  # k, (q, N)
    n: Array
    m: Array
    a: Array

    @classmethod
    def of(cls, spec: Specification, chunk: Chunk, point: Point) -> EffectsGivenData:
        """For the subjects of one chunk."""
        forms, prior = forms_at(spec, chunk, point), point.dispersion
        explained = np.einsum("ab,bcn->acn", prior, prior @ forms.precision)
        loading, a = np.zeros_like(forms.w), forms.skew_argument
        if forms.loading is not None and forms.overlap is not None:
            loading = (point.skew[:, None] - prior @ forms.loading[: spec.q]) / np.sqrt(
                1 - forms.overlap
            )
        return cls(
            prior @ forms.w,
            prior[..., None] - explained,
            loading,
            chunk.observed.sum(axis=0),
            forms.mahalanobis,
            np.zeros_like(forms.mahalanobis) if a is None else a,
        )


def evidence(
    spec: Specification, point: Point, n: Array, m: Array, a: Array
) -> Evidence:
    """The three numbers with the model's tail."""
    return Evidence(spec.tail, unpack(point.tail), n, m, a if spec.skewed else None)


@dataclass(frozen=True)
class Effects:
    """Each subject's posterior, in the user's units and the order of the labels."""

    mean: Array  # (subjects, q)
    covariance: Array  # (subjects, q, q)
    weight: Array  # E(u|y), (subjects,): the errors' unless their tail is normal
    inflation: Array  # E(1/u|y) of the errors, (subjects,)


def random_effects(spec: Specification, panel: Panel, point: Point) -> Effects:
    """``E(b|y)``, ``cov(b|y)`` and ``E(u|y)``."""
    units = spec.scaling.effects * point.sigma
    if spec.errors is not None:
        return _paired_effects(spec, panel, point, units)
    means, covariances, weights, inflations = [], [], [], []
    for chunk in panel.chunks:
        given = EffectsGivenData.of(spec, chunk, point)
        known = evidence(spec, point, given.n, given.m, given.a)
        loading = units @ given.loading
        means.append(
            units @ (given.centre - point.coefficients[: spec.q, None])
            + known.shift(loading)
        )
        dispersion = np.einsum("ab,bcn->acn", units, units @ given.dispersion)
        dispersion = (dispersion + dispersion.swapaxes(0, 1)) / 2
        covariances.append(known.covariance(dispersion, outer(loading, loading)))
        weights.append(known.weight())
        inflations.append(known.inflation)
    parts = means, covariances, weights, inflations
    return Effects(*(np.moveaxis(panel.by_subject(part), -1, 0) for part in parts))


def _paired_effects(
    spec: Specification, panel: Panel, point: Point, units: Array
) -> Effects:
    found = []
    for chunk in panel.chunks:
        subjects = paired.Subjects.of(spec, chunk, point[None])[0]
        given = paired.integral(spec, subjects, paired.Want.MOMENTS)
        endless = np.isinf(given.covariance)
        covariance = np.einsum(
            "ab,bcn,dc->adn", units, np.where(endless, 0, given.covariance), units
        )
        covariance = (covariance + covariance.swapaxes(0, 1)) / 2
        mean = units @ (given.mean - point.coefficients[: spec.q, None])
        found.append(
            (mean, np.where(endless, np.inf, covariance), given.weight, given.inflation)
        )
    parts = (panel.by_subject(list(part)) for part in zip(*found, strict=True))
    return Effects(*(np.moveaxis(part, -1, 0) for part in parts))
