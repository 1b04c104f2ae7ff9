"""Starts for a skewed family, made from a symmetric fit."""

from dataclasses import replace
from functools import cache

import numpy as np

from smskew.data.panel import Panel
from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.likelihood import tuning
from smskew.likelihood.forms import forms_at
from smskew.numerics.arrays import Array, merge, self_outer
from smskew.parameters import Point, Specification

#: The greatest length of the skewness Δ, for effects of unit variance.
_LONGEST = 1 / np.sqrt(1 - HALF_NORMAL_MEAN**2)
#: The third cumulant of a half-normal variable.
_THIRD_CUMULANT = HALF_NORMAL_MEAN * (4 / np.pi - 1)


@cache
def directions(dimension: int, count: int) -> Array:
    """Return about ``count`` well-spread unit vectors, in opposite pairs, as rows.

    They are the directions of skewness that the starting values try.
    """
    if dimension == 1:
        half = np.ones((1, 1))
    elif dimension == 2:
        angles = np.arange(count // 2) * 2 * np.pi / count
        half = np.column_stack([np.cos(angles), np.sin(angles)])
    else:  # The axes, then whichever of a fixed cloud is farthest from those taken.
        cloud = np.random.default_rng(0).standard_normal((500 + count, dimension))
        cloud /= np.linalg.norm(cloud, axis=1, keepdims=True)
        half = np.eye(dimension)
        closeness = np.abs(cloud).max(axis=1)
        while 2 * len(half) < count:
            half = np.vstack([half, cloud[closeness.argmin()]])
            closeness = np.maximum(closeness, np.abs(cloud @ half[-1]))
    return np.vstack([half, -half])


def _reach_squared(point: Point) -> float:
    """Return the squared size of the effects' skewness, Δ'D⁻¹Δ.

    It is 1 where the shape λ is infinite, and NaN if the effects do not vary.
    """
    if not (np.isfinite(point.dispersion).all() and np.trace(point.dispersion) > 1e-6):
        return np.nan
    inverse = np.linalg.pinv(point.dispersion, hermitian=True)
    return float(point.skew @ inverse @ point.skew)


def is_level(point: Point) -> bool:
    """Return whether the random effects have variance but next to no skewness.

    The likelihood is flat in the skewness there, so an optimiser may stall.
    """
    return _reach_squared(point) < 0.1**2


def on_the_edge_beside(point: Point) -> list[Point]:
    """Return starting values with infinite shape λ, if ``point``'s λ is large.

    At infinite λ the random effects' distribution is cut off, like a half-normal. The
    cut-off is laid 1, 2 and 3 standard deviations of the normal part below the
    location. For a moderate or already infinite λ the list is empty.
    """
    squared = _reach_squared(point)
    target = 1 - 1e-8
    if not 0.95 < squared < target - 1e-7:
        return []
    skew = point.skew * np.sqrt(target / squared)
    depths = np.array([[1], [2], [3]])
    points = replace(point, skew=skew).repeated(len(depths))
    points.coefficients[:, : len(skew)] += depths * np.sqrt(1 - squared) * skew
    return [points]


class SymmetricFit:
    """A preliminary fit, from which starting values with skewed effects are made."""

    def __init__(self, spec: Specification, panel: Panel, point: Point) -> None:
        """Store the estimates ``point``, and derive the predicted random effects and a
        factor of their covariance.
        """
        self.spec = spec
        self.point = point
        #: One over the root of a typical subject's weight.
        self.unit = np.exp(-spec.tail.log_unit(unpack(point.tail)) / 2)
        self.panel = panel
        forms = (forms_at(spec, chunk, point) for chunk in panel.chunks)
        parts = [(f.w, f.precision.sum(axis=-1)) for f in forms]
        self.effects = point.dispersion @ np.concatenate([w for w, _ in parts], axis=-1)
        # Add a share of what the errors leave unresolved.
        precision = sum(total for _, total in parts) / panel.n_subjects
        values, vectors = np.linalg.eigh(np.linalg.pinv(precision) - point.dispersion)
        unresolved = vectors * np.clip(values, 1e-3, 10) @ vectors.T
        noise = min(tuning.NOISE, 4 / np.sqrt(panel.n_subjects))
        covariance = point.dispersion - self_outer(HALF_NORMAL_MEAN * point.skew)
        self.lower = spec.effects.factor(
            (covariance + noise * unresolved) * spec.effects.pattern
        )
        if spec.effects.splits_a_block:
            self.lower = spec.effects.symmetric_factor(self.lower)
        self.free = self.lower[:, list(spec.effects.skew_terms)]

    def with_same_moments(self, count: int, reach: float) -> Point:
        """Return starting values whose effects are skewed in about ``count``
        directions.

        The random effects keep this fit's mean and covariance. ``reach`` is the
        strength of the skewness, from 0 for none to 1 for the most that the family
        allows.
        """
        units = directions(self.free.shape[1], count)
        if self.spec.effects.n_skewing > 1:
            return self._with_a_variable_each(units, reach)
        return self._keeping_moments(reach * _LONGEST * units @ self.free.T)

    def turned(self) -> Point:
        """Return two starting values that vary the skewness of this fit's random
        effects.

        With two skewed effects, its direction is turned by 60° either way. With one,
        its strength is set to a high and to a nearly extreme value.
        """
        unit = np.linalg.lstsq(self.free, self.point.skew)[0]
        unit /= np.linalg.norm(unit) + 1e-300
        units = np.outer([tuning.REACH, tuning.NEAR_THE_EDGE], unit)
        if len(unit) == 2:
            across = np.outer([1, -1], [-unit[1], unit[0]])
            units = tuning.REACH * (unit + np.sqrt(3) * across) / 2
        return self._keeping_moments(_LONGEST * units @ self.free.T)

    def _with_a_variable_each(self, units: Array, reach: float) -> Point:
        """Return skewed starting values that keep the fit's mean and covariance, for
        random effects that each have their own half-normal skewing variable.

        ``units`` holds the directions of skewness, as rows, and ``reach`` its strength,
        0 to 1.
        """
        axes = self.spec.effects.skewed_axes
        white = np.linalg.solve(self.lower, axes)
        lengths = units[:, None] / np.linalg.norm(white, axis=0)
        widest = np.linalg.norm(white * lengths, 2, axis=(1, 2), keepdims=True)
        loadings = axes * lengths * reach * _LONGEST / widest
        extra = HALF_NORMAL_MEAN * loadings
        skew = loadings.sum(axis=-1)
        points = self.point.repeated(len(skew))
        points.coefficients[:, : self.spec.q] += extra.sum(axis=-1)
        dispersion = self.lower @ self.lower.T + extra @ extra.swapaxes(1, 2)
        return replace(points, dispersion=dispersion, skew=skew)

    def by_third_moments(self, count: int) -> Point:
        """Return up to ``count`` starting values, skewed in the directions that the
        predicted random effects' third moments favour.

        With many subjects and little skewness, a third cumulant κ along ``d`` adds ``κS
        − κ²I/2`` to the log-likelihood, where ``S = Σ((d'w)³ − 3d'Ad·d'w)/6``, ``I =
        Σ(d'Ad)³/6``, ``w = Z'V⁻¹e`` and ``A = Z'V⁻¹Z``. That ranks many directions for
        the cost of one evaluation.
        """
        spec = self.spec.symmetric()
        point = self.point
        units = directions(self.free.shape[1], 32 * self.free.shape[1])
        axes = units @ self.free.T
        values = unpack(point.tail)
        score, information = np.zeros((2, len(axes)))
        for chunk in self.panel.chunks:
            forms = forms_at(spec, chunk, point)
            m = forms.mahalanobis
            weight = spec.tail.moments(chunk.sizes, m, None, values).weight
            along = axes @ (forms.w * np.sqrt(weight))
            variance = self_outer(axes).reshape(len(axes), -1) @ merge(forms.precision)
            score += (along * (along * along - 3 * variance)).sum(axis=1) / 6
            information += (variance * variance * variance).sum(axis=1) / 6
        largest = _THIRD_CUMULANT * (0.97 * _LONGEST) ** 3
        cumulant = np.clip(score / information, 1e-3 * largest, largest)
        gain = cumulant * (score - cumulant * information / 2)
        chosen = _apart(units, np.argsort(-gain), count, 0.7)
        least = min(gain.max() - 0.5, gain.max() * 0.7)
        chosen = [j for j in chosen if gain[j] > least]
        length = np.cbrt(cumulant[chosen] / _THIRD_CUMULANT)
        return self._keeping_moments(axes[chosen] * length[:, None])

    def _keeping_moments(self, skew: Array) -> Point:
        """Return starting values for each skewness vector Δ, a row of ``skew``.

        The location and dispersion change so that the effects keep their mean and
        covariance.
        """
        shift = HALF_NORMAL_MEAN * self.unit * (skew - self.point.skew)
        return self._starts(HALF_NORMAL_MEAN * skew, skew, shift)

    def with_sharp_edges(self, count: int) -> Point:
        """Return up to ``count`` starting values with nearly infinite skewness λ.

        The random effects' distribution is then cut off at a plane, which is put just
        outside the cloud of predicted effects. Each face of that cloud gives a local
        maximum of the likelihood, and those nearest its centre are the highest.
        """
        cloud = np.linalg.solve(self.lower, self.effects)[
            list(self.spec.effects.skew_terms)
        ]
        units = directions(len(cloud), 64 * len(cloud))
        depth = -(units @ cloud).min(axis=1)
        chosen = _apart(units, np.argsort(depth), count, 0.97)
        axes = units[chosen] @ self.free.T
        depth = np.maximum(depth[chosen, None], 0)
        extra = depth / self.unit
        return self._starts(axes * extra, axes * np.hypot(1, extra), axes * depth)

    def with_single_effects(self) -> Point:
        """Return starting values in which the random effects vary along one axis only,
        with nearly extreme skewness to the left or right.

        The axis is one skewed effect, or the first principal component. Other starts
        can miss these maxima, and so end below a model with fewer random effects.
        """
        spec = self.spec
        dispersion = self.point.dispersion
        axes = spec.effects.skewed_axes.T
        if len(spec.effects.sizes) == 1 and not spec.effects.splits_a_block:
            axes = np.vstack([axes, np.linalg.eigh(dispersion)[1][:, -1]])
        axes = np.vstack([axes, -axes])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        variances = (axes @ dispersion * axes).sum(axis=1)
        # One that leaves out most of the variance is no rival.
        kept = variances >= min(
            tuning.MOST_VARIANCE * np.trace(dispersion), variances.max()
        )
        axes = axes[kept]
        variances = variances[kept, None]
        depth = np.maximum(-(axes @ self.effects).min(axis=1, keepdims=True), 0)
        skew = axes * np.sqrt(variances + tuning.NOISE / 10 + (depth / self.unit) ** 2)
        points = self.point.repeated(len(skew))
        points.coefficients[:, : spec.q] += axes * depth
        return replace(
            points, dispersion=self_outer(skew), skew=tuning.NEAR_THE_EDGE * skew
        )

    def _starts(self, extra: Array, skew: Array, shift: Array) -> Point:
        """Return starting values: a copy of the fit for each skewness Δ in ``skew``.

        Each has ``extra·extra'`` added to the effects' dispersion D, and its location
        moved down by ``shift``.
        """
        dispersion = (
            self.lower @ self.lower.T + self_outer(extra)
        ) * self.spec.effects.pattern
        # Dropping the entries between blocks can leave Δ too long for D.
        solved = np.linalg.solve(dispersion, skew[..., None])[..., 0]
        squared = (skew * solved).sum(axis=1)
        skew = skew * np.minimum(1, tuning.NEAR_THE_EDGE / np.sqrt(squared))[:, None]
        points = self.point.repeated(len(skew))
        points.coefficients[:, : self.spec.q] += shift
        return replace(points, dispersion=dispersion, skew=skew)


def _apart(units: Array, order: Array, count: int, cosine: float) -> list[int]:
    """Return the positions of up to ``count`` unit vectors that are well apart.

    They are taken in ``order``, skipping any whose cosine with one already taken is
    ``cosine`` or more.
    """
    chosen: list[int] = []
    while len(order) and len(chosen) < count:
        chosen.append(order[0])
        order = order[units[order] @ units[order[0]] < cosine]
    return chosen
