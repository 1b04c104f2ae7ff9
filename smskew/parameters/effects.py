"""The random effects' dispersion ``D`` and skewness ``Δ``.

The effects are ``b = At + ξ``, with half-normal skewing variables ``t`` and a normal
``ξ`` of covariance ``D − AA'``. The columns of ``A``, the loadings, add up to ``Δ``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smskew.numerics.arrays import Array, symmetric_root
from smskew.numerics.parameter import Parameter
from smskew.parameters import effect_coordinates as free
from smskew.parameters.blocks import Attempt, Block, Reached
from smskew.parameters.values import Estimates, Point

#: λ is infinite when 1 − Δ'D⁻¹Δ, which is 1/(1 + λ'λ), is rounding error.
_ON_THE_SPHERE = 1e-9
_INFINITE_SKEWNESS = (
    "The skewness is at its limit (lambda is infinite): in one direction the random "
    "effects have a sharp edge, as a half-normal does. This is common and is the true "
    "maximum. Report delta, or use fit(penalized=True) for a finite lambda."
)
_NO_NORMAL_PART = (
    "The skewness is at its limit (D - diag(delta)^2 is singular): some combination of "
    "the random effects has no normal part. This is common and is the true maximum."
)


@dataclass(frozen=True)
class EffectsBlock(free.Pattern, Block):
    """The block of the random effects' dispersion D and then their skewness Δ.

    The effects share one skewing variable, or have none.
    """

    names: tuple[str, ...]
    #: Whether the search takes arctan λ as a coordinate, as a penalty on λ needs.
    by_angle: bool = False

    name = "effects"
    normal_part = "D - delta delta'"

    @property
    def parameters(self) -> list[Parameter]:
        """The names and ranges of the free entries of the random effects' D, then Δ."""
        names = ["".join(name.split()) for name in self.names]
        dispersion = [
            Parameter(f"D.{names[i]}", 0.0)
            if i == j
            else Parameter(f"D.{names[j]}.{names[i]}", testable=True)
            for i, j in zip(*self.entries, strict=True)
        ]
        return dispersion + [Parameter(f"delta.{names[j]}") for j in self.skew_terms]

    @property
    def variables(self) -> list[list[int]]:
        """For each half-normal skewing variable, the positions of its entries of Δ.

        The positions are among the random effects' parameters, D's entries and then
        Δ's.
        """
        return [list(range(self.n_entries, self.size))] if self.skew_terms else []

    @property
    def n_skewing(self) -> int:
        """The number of latent half-normal variables that skew a subject's effects."""
        return len(self.variables)

    @property
    def has_free_delta(self) -> bool:
        """Whether the effects' skewness Δ and their normal part's covariance are free
        of each other.

        They are if all the random effects are skewed, and all may be correlated.
        """
        return len(self.sizes) == 1 and len(self.skew_terms) == self.q

    @property
    def linked(self) -> Array:
        """A mask, (q, q), of the pairs of random effects that one latent half-normal
        variable may skew together.
        """
        reached = self.pattern[list(self.skew_terms)].any(axis=0)
        return np.outer(reached, reached)

    @cached_property
    def coordinates(self) -> free.Symmetric:
        """The map between the optimiser's unconstrained parameters and the random
        effects' dispersion D and skewness Δ.
        """
        if not self.skew_terms:
            return free.Symmetric(self)
        if self.splits_a_block:
            return free.RootSkew(self)
        by_angle = self.by_angle or len(self.sizes) > 1
        return free.BallSkew(self) if by_angle else free.FreeSkew(self)

    def skew_or_none(self, skew: Array) -> Array | None:
        """Return ``skew`` as it is if the random effects are skewed, and else None.

        None tells a density to leave out its skewing factor.
        """
        return skew if self.skew_terms else None

    def delta_prior_root(self) -> Array:
        """Return the matrix that whitens the scaled skewness Δ under its default prior.

        That prior is normal, and the entries of this matrix times Δ are independent
        with equal variances. It is the identity where the effects share one skewing
        variable.
        """
        return np.eye(self.q)

    def symmetric(self) -> EffectsBlock:
        """Return the parameter group for the same random effects, without skewness."""
        return EffectsBlock(self.scaling, self.sizes, (), self.names)

    def involving(self, effects: Array) -> list[int]:
        """Return the positions of the entries of D and Δ that involve some effects.

        ``effects`` holds those random effects' indices. The result indexes this group's
        parameters, which are the free entries of the dispersion D and then the skewness
        Δ.
        """
        rows, columns = (np.isin(index, effects) for index in self.entries)
        marks = np.r_[rows | columns, np.isin(self.skew_terms, effects)]
        return np.flatnonzero(marks).tolist()

    def pack(self, estimates: Estimates) -> Array:
        """Return the free entries of the random effects' D and then Δ as one vector."""
        dispersion = estimates.dispersion[..., self.entries[0], self.entries[1]]
        delta = estimates.delta[..., list(self.skew_terms)]
        return np.concatenate([dispersion, delta], axis=-1)

    def unpack(self, values: Array) -> dict[str, Array]:
        """Rebuild the random effects' dispersion D and skewness Δ from a vector."""
        (rows, columns) = self.entries
        terms = list(self.skew_terms)
        entries, free_delta = np.split(values, [self.n_entries], axis=-1)
        dispersion = np.zeros((*values.shape[:-1], self.q, self.q))
        dispersion[..., rows, columns] = dispersion[..., columns, rows] = entries
        delta = np.zeros(dispersion.shape[:-1])
        if self.splits_a_block:  # The other entries follow from λ = 0 there.
            loading = symmetric_root(dispersion)[..., terms]
            weights = np.linalg.pinv(loading[..., terms, :]) @ free_delta[..., None]
            delta = (loading @ weights)[..., 0]
        delta[..., terms] = free_delta
        return {"dispersion": dispersion, "delta": delta}

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        """Raise ValueError if a user's random-effects dispersion D is not positive
        semi-definite, or the skewness Δ is too large for it.
        """
        root = self.scaling.random_root
        dispersion = root @ estimates.dispersion @ root.T
        loadings = self.loadings(root @ estimates.delta)
        rounding = 1e-6 * np.abs(dispersion).max(initial=0)
        if (np.linalg.eigvalsh(dispersion) < -rounding).any():
            raise ValueError(
                "The dispersion D of the random effects must be positive semi-definite."
            )
        if (np.linalg.eigvalsh(dispersion - loadings @ loadings.T) < -rounding).any():
            raise ValueError(
                f"delta is too large for D: {self.normal_part} must be positive "
                "semi-definite."
            )

    def step_sizes(self, x: Array) -> Array:
        return self.coordinates.sizes(x)

    def typical_changes(self, estimates: Estimates, scale: Array) -> Array:
        """Return a typical scale for each entry of D and Δ, to size finite differences.

        It is the product of two random effects' sds for D, and one sd for Δ. ``scale``,
        the error σ² of a typical row, sets a floor under the sds.
        """
        floor = 1e-3 * scale[..., None] * (self.scaling.random**2).sum(axis=1)
        spread = np.sqrt(np.diagonal(estimates.dispersion, 0, -2, -1) + floor)
        products = spread[..., :, None] * spread[..., None, :]
        return self.pack(replace(estimates, dispersion=products, delta=spread))

    def shape(self, point: Point) -> Array:
        """Return the random effects' skew-normal shape vector λ, (..., q).

        ``point`` holds the parameter values. Where the skewness is at its limit, λ is
        ±inf in the direction in which it diverges.
        """
        direction = np.zeros_like(point.skew)
        terms = list(self.skew_terms)
        if terms:  # D^(−½)Δ in the user's units
            root = self.symmetric_factor(self.factor(point.dispersion))
            inverse = np.linalg.pinv(root[..., terms], rcond=1e-7)
            direction[..., terms] = (inverse @ point.skew[..., None])[..., 0]
        return _shape(direction, 1 - (direction**2).sum(axis=-1, keepdims=True))

    def delta(self, dispersion: Array, shape: Array) -> Array:
        """Return the skewness Δ from D and a finite shape λ, in the user's units."""
        return symmetric_root(dispersion) @ shape / np.sqrt(1 + shape @ shape)

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        """Move the random effects' estimates onto a singular D or an infinite shape λ.

        ``x`` holds their unconstrained parameters at the maximum. Only nearby
        boundaries are tried. ``attempt(new_x)`` moves the fit if the log-likelihood
        does not fall, and returns whether it did. A record of each boundary reached is
        yielded.
        """

        def move(dispersion: Array, skew: Array) -> bool:
            """Move the fit to this dispersion D and skewness Δ, unless the log-
            likelihood would fall; return whether it moved.
            """
            nonlocal x
            offered = self.coordinates.encode(dispersion, skew)
            accepted = attempt(offered)
            x = offered if accepted else x
            return accepted

        for part in self.block_slices:
            block = np.arange(self.q)[part]
            lost = 0
            while lost < len(block):
                reduced = _without_smallest(
                    *self.coordinates.decode(x), block, lost + 1
                )
                if reduced is None or not move(*reduced):
                    break
                lost += 1
            if lost:
                yield self._singular(block, len(block) - lost)
        dispersion, skew = self.coordinates.decode(x)
        loadings = self.loadings(skew)
        inverse = np.linalg.pinv(dispersion, rcond=1e-13, hermitian=True)
        squared = np.linalg.eigvalsh(loadings.T @ inverse @ loadings).max(initial=0)
        if squared > 0.9 and move(dispersion, skew / np.sqrt(squared)):
            note = _NO_NORMAL_PART if self.n_skewing > 1 else _INFINITE_SKEWNESS
            yield Reached("skew_re", note)

    def _singular(self, block: Array, rank: int) -> Reached:
        """Return the record, with the summary's note, of a singular estimate of D.

        The random effects at the positions ``block`` have a dispersion matrix of only
        this ``rank``. At rank zero, all their parameters are marked as pinned.
        """
        names = " and ".join(self.names[j] for j in block)
        if not rank:
            note = f"The variance of {names} is zero: the data do not need it."
            return Reached("dispersion_re", note, self.involving(block))
        note = (
            f"The dispersion of {names} is singular (rank {rank} of {len(block)}): one "
            "effect is a linear function of the rest. Fewer effects, or uncorrelated "
            "ones (||), may fit as well."
        )
        return Reached("dispersion_re", note)


@dataclass(frozen=True)
class SahuEffectsBlock(EffectsBlock):
    """The block of effects that each have a skewing variable (Sahu et al., 2003)."""

    normal_part = "D - diag(delta)^2"
    has_free_delta = True
    splits_a_block = False

    @property
    def variables(self) -> list[list[int]]:
        return [[j] for j in range(self.n_entries, self.size)]

    @property
    def linked(self) -> Array:
        """The identity mask, (q, q): no two random effects share a skewing variable."""
        return np.eye(self.q, dtype=bool)

    @cached_property
    def coordinates(self) -> free.Symmetric:
        return free.SahuAngles(self) if self.by_angle else free.SahuSkew(self)

    def delta_prior_root(self) -> Array:
        """Return the matrix that whitens the scaled skewness Δ under its default prior.

        It gives each effect's Δ in the user's units, times the root mean square of its
        column of Z. These are independent normals of equal variance under that prior.
        """
        lengths = np.linalg.norm(self.scaling.random_root, axis=0)
        return lengths[:, None] * self.scaling.random

    def loadings(self, skew: Array) -> Array:
        """Return the matrix that multiplies the random effects' half-normal variables.

        Each skewed effect has its own, so this is diag(Δ) taken to scaled units, (...,
        q, variables). ``skew`` is the scaled Δ, (..., q).
        """
        delta = skew @ self.scaling.random[list(self.skew_terms)].T
        return self.skewed_axes * delta[..., None, :]

    def shape(self, point: Point) -> Array:
        """Return the shape λ of each effect's marginal distribution, (..., q)."""
        units = self.scaling.random
        variances = np.diagonal(units @ point.dispersion @ units.T, 0, -2, -1)
        return scalar_shape(point.skew @ units.T, variances)

    def delta(self, dispersion: Array, shape: Array) -> Array:
        return np.sqrt(np.abs(np.diag(dispersion))) * shape / np.hypot(1, shape)


def _without_smallest(
    dispersion: Array, skew: Array, block: Array, count: int
) -> tuple[Array, Array] | None:
    """Return the random effects' dispersion D and skewness Δ with D's rank reduced.

    The ``count`` smallest principal components of the effects at the positions
    ``block`` are removed, to try a singular fit. The result is None if those components
    are too large to drop. ``dispersion`` is changed in place.
    """
    values, vectors = np.linalg.eigh(dispersion[np.ix_(block, block)])
    if values[count - 1] > 1e-2:
        return None
    kept = vectors[:, count:]
    skew = skew.copy()
    dispersion[np.ix_(block, block)] = kept * values[count:] @ kept.T
    skew[block] = kept @ (kept.T @ skew[block])
    return dispersion, skew


def scalar_shape(delta: Array, dispersion: Array | float) -> Array:
    """Return the shape λ of one variable from its skewness Δ and its dispersion."""
    direction = delta / np.sqrt(np.where(dispersion > 0, dispersion, np.inf))
    return _shape(direction, 1 - direction**2)


def _shape(direction: Array, slack: Array) -> Array:
    """Return the shape ``λ = direction/√slack``, or ±inf where no slack is left.

    ``direction`` is ``D^(−½)Δ``, and ``slack`` is one less its squared length.
    """
    limit = np.where(np.abs(direction) > 1e-12, np.copysign(np.inf, direction), 0.0)
    inside = direction / np.sqrt(np.maximum(slack, _ON_THE_SPHERE))
    return np.where(slack > _ON_THE_SPHERE, inside, limit)
