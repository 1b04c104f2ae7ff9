"""Starts for a symmetric family."""

from dataclasses import replace

import numpy as np

from smskew.data.panel import Panel
from smskew.families import unpack
from smskew.likelihood import tuning
from smskew.likelihood.forms import forms_at, reduce, solve
from smskew.likelihood.restricted import normal_gram
from smskew.numerics.arrays import Array, dot
from smskew.parameters import Point, Specification


def rough_fits(spec: Specification, panel: Panel) -> Point:
    """Return crude estimates with symmetric effects, as the optimiser's starting
    values.

    There is one set for each pair of a trial error covariance and trial tail
    parameters.
    """
    correlation = spec.covariance.starts(panel)
    sizes = _sizes(panel)
    if spec.tail.is_normal:
        weights = np.ones((len(correlation), panel.n_subjects))
        return _rough_fit(spec, panel, correlation, weights, None)
    # The scaling's own regression is already free of gross outliers.
    distance = np.hstack([(c.response**2).sum(axis=0) for c in panel.chunks])
    weights = _weights(np.tile(distance, (len(correlation), 1)), sizes, tuning.MILD_DF)
    rough = _rough_fit(spec, panel, correlation, weights, tuning.MILD_DF)
    distance = np.hstack(
        [forms_at(spec, c, rough[0]).mahalanobis for c in panel.chunks]
    )
    return with_tails(spec, rough, spec.tail.starts(distance / sizes))


def subset_fits(spec: Specification, panel: Panel, peak: Point) -> Point:
    """Return starting values fitted to subsets of the subjects, the rest being
    outliers.

    A heavy tail can explain few subjects in more than one way, according to which of
    them it takes to be typical. The subsets are the subjects that the current estimates
    ``peak`` fit best, and those that pull β the same way.
    """
    forms = [forms_at(spec, chunk, peak) for chunk in panel.chunks]
    distance, pull = (
        np.concatenate([getattr(f, name) for f in forms], axis=-1)
        for name in ("mahalanobis", "residual")
    )
    sizes = _sizes(panel)
    scores = [distance / sizes]
    if spec.p:
        fixed = slice(spec.q, -1)
        information = sum(f.weighted_gram() for f in forms)
        values, vectors = np.linalg.eigh(np.asarray(information)[fixed, fixed])
        pull = (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))).T @ pull[
            fixed
        ]
        axes = np.linalg.eigh(pull @ pull.T)[1][:, -2:].T @ pull
        scores += [*axes, *-axes]
    subsets = [score <= np.quantile(score, tuning.SUBSET) for score in scores]
    subsets += [
        scores[0] <= end for end in np.quantile(scores[0], tuning.SMALL_SUBSETS)
    ]
    x = np.tile(peak.covariance, (len(subsets), 1))
    rough = _rough_fit(spec, panel, x, np.array(subsets) + 1e-4, tuning.SEVERE_DF)
    return with_tails(spec, rough, spec.tail.severe_starts())


def _sizes(panel: Panel) -> Array:
    """Return each subject's number of rows, in the order of the packed data."""
    return np.concatenate([chunk.observed.sum(axis=0) for chunk in panel.chunks])


def _weights(distance: Array, sizes: Array, df: float) -> Array:
    """Return a t model's weights E(u|y) for the subjects, which discount outliers.

    ``distance`` holds their squared Mahalanobis distances, and ``sizes`` their numbers
    of rows. The model's scale is the median squared distance per row.
    """
    typical = np.median(distance / sizes, axis=1, keepdims=True) + 1e-100
    return (df + sizes) / (df + distance / typical)


def with_tails(spec: Specification, points: Point, tails: Array) -> Point:
    """Return each set of parameter values paired with each row of tail parameters.

    They serve as starting values. σ is rescaled so that a typical subject keeps its
    spread under the new tail parameters, such as the degrees of freedom ν.
    """
    points = points[np.repeat(np.arange(len(points)), len(tails))]
    tails = np.tile(tails, (len(points) // len(tails), 1))
    change = -spec.tail.log_unit(unpack(tails)) + np.zeros(len(tails))
    if points.tail.size:
        change += spec.tail.log_unit(unpack(points.tail))
    coefficients = points.coefficients * np.exp(change / 2)[:, None]
    return replace(points, coefficients=coefficients, tail=tails)


def with_normal_tail(spec: Specification, points: Point) -> Point:
    """Return the parameter values with the heavy tail at its normal limit (ν = ∞)."""
    return with_tails(
        spec, points, spec.tail.values(np.zeros((1, len(spec.tail.free))))
    )


def _rough_fit(
    spec: Specification,
    panel: Panel,
    correlation: Array,
    weights: Array,
    df: float | None,
) -> Point:
    """Return crude estimates, to start the optimiser, for each trial error covariance.

    ``correlation`` holds the covariance's unconstrained parameters, in B rows. It takes
    a few rounds of weighted least squares and EM, from a generous dispersion of the
    effects. ``weights`` is (B, subjects). Given ``df``, they are renewed in each round
    as those of a t model.
    """
    q = spec.q
    batch = len(correlation)
    sizes = _sizes(panel)
    reduced = [reduce(chunk, correlation) for chunk in panel.chunks]
    bounds = np.cumsum([len(chunk.subjects) for chunk in panel.chunks])[:-1]
    coefficients = np.zeros((batch, q + spec.p + 1))
    coefficients[:, -1] = 1
    dispersion = np.tile(10 * np.eye(q), (batch, 1, 1))
    for _ in range(3 if df == tuning.MILD_DF else 2):
        forms = [solve(part, coefficients, dispersion, None) for part in reduced]
        gram = sum(
            f.weighted_gram(u)
            for f, u in zip(forms, np.split(weights, bounds, -1), strict=True)
        )
        coefficients[:, q:-1] = least_squares(np.asarray(gram)[:, q:, q:])
        forms = [solve(part, coefficients, dispersion, None) for part in reduced]
        distance, w, precision = (
            np.concatenate([getattr(f, name) for f in forms], axis=-1)
            for name in ("mahalanobis", "w", "precision")
        )
        if df is not None:
            weights = _weights(distance, sizes, df)
        effects = dispersion @ w
        # The residual sum of squares about each subject's own line, and its freedom.
        residual = np.maximum(distance - dot(w, effects), 1e-12 * distance)
        freedom = np.maximum(
            sizes - np.einsum("bij,bijn->bn", dispersion, precision), 1e-9
        )
        scale = (weights * residual).sum(axis=1) / freedom.sum(axis=1)
        spread = (weights[:, None] * effects) @ effects.swapaxes(1, 2) / len(sizes)
        doubt = dispersion - dispersion @ precision.mean(axis=-1) @ dispersion
        dispersion = (spread / scale[:, None, None] + doubt / 4) * spec.effects.pattern
    coefficients = coefficients / np.sqrt(scale)[:, None]
    none = np.zeros((batch, 0))
    skew = np.zeros((batch, q))
    return Point(
        coefficients, dispersion, skew, none, np.zeros(batch), none, correlation
    )


def with_best_fit(spec: Specification, panel: Panel, points: Point) -> Point:
    """Return each set of parameters with the β and σ of generalised least squares."""
    gram = normal_gram(spec, panel, points)[:, spec.q :, spec.q :]
    weights = np.c_[least_squares(np.nan_to_num(gram, nan=1.0)), np.ones(len(gram))]
    squares = np.einsum("sa,sab,sb->s", weights, gram, weights) / panel.n_rows
    weights = weights / np.sqrt(squares)[:, None]
    return replace(points, coefficients=np.pad(weights, [(0, 0), (spec.q, 0)]))


def least_squares(gram: Array) -> Array:
    """Return minus the least-squares coefficients, from Gram matrices of ``[X y]``.

    A tiny ridge is added, since a sample of the subjects may leave them singular.
    """
    normal = gram[:, :-1, :-1]
    ridge = 1e-14 * np.trace(normal, 0, 1, 2)[:, None, None] * np.eye(normal.shape[1])
    return -np.linalg.solve(normal + ridge, gram[:, :-1, -1:])[..., 0]
