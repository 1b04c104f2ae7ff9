"""Unconstrained coordinates for the random effects' ``D`` and ``Δ``.

The maximum often lies where ``D − ΔΔ'`` is singular (λ is infinite), or where ``D``
is. Each map here folds back on itself at those edges, so that they are ordinary
stationary points, which Newton's method reaches in a few steps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smskew.data.scaling import Scaling
from smskew.numerics.arrays import Array, Indices, self_outer, semidefinite_factor
from smskew.parameters.blocks import places

#: Keeps a normal part of zero invertible, in units of σ².
_RIDGE = 1e-10
#: Shrinks Δ just enough to leave a normal part where λ is infinite.
_OFF_THE_EDGE = 1 - 1e-7


def _apply(matrix: Array, vector: Array) -> Array:
    """Multiply each matrix, (..., a, b), by its vector, (..., b)."""
    return np.einsum("...ab,...b->...a", matrix, vector)


def _square(lower: Array) -> Array:
    """Return each matrix times its own transpose."""
    return lower @ lower.swapaxes(-1, -2)


def in_the_ball(angles: Array) -> Array:
    """Map vectors ``v``, on the last axis, into the unit ball as ``v·sin|v|/|v|``."""
    return angles * np.sinc(np.sqrt((angles**2).sum(axis=-1, keepdims=True)) / np.pi)


@dataclass(frozen=True)
class Pattern:
    """The pattern of free entries in the effects' dispersion D and skewness Δ."""

    scaling: Scaling
    #: The sizes of the diagonal blocks of D.
    sizes: tuple[int, ...]
    #: The random effects whose λ is free; none for a symmetric family.
    skew_terms: tuple[int, ...]

    @property
    def q(self) -> int:
        """The number of random effects of a subject."""
        return sum(self.sizes)

    @cached_property
    def block_slices(self) -> list[slice]:
        """The slice of the effects that each diagonal block of D covers."""
        return places(self.sizes)

    @cached_property
    def pattern(self) -> Array:
        """A mask of the estimated entries of the effects' dispersion D, (q, q)."""
        block = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return block[:, None] == block

    @cached_property
    def entries(self) -> tuple[Array, ...]:
        """The rows and the columns of the free entries in D's lower triangle."""
        return np.nonzero(np.tril(self.pattern))

    @cached_property
    def on_diagonal(self) -> Array:
        """A mask of the free entries of D that lie on its diagonal."""
        return np.equal(*self.entries)

    @property
    def n_entries(self) -> int:
        """The number of free entries in the lower triangle of D."""
        return len(self.entries[0])

    @cached_property
    def splits_a_block(self) -> bool:
        """Whether a skewed random effect is correlated with one whose shape λ is 0."""
        skewed = list(self.skew_terms)
        return int(self.pattern[skewed].any(axis=0).sum()) > len(skewed)

    @property
    def skewed_axes(self) -> Array:
        """Each skewed random effect's axis after the scaling of Z, (q, terms)."""
        return self.scaling.random_root[:, list(self.skew_terms)]

    def loadings(self, skew: Array) -> Array:
        """Return the matrix that multiplies the random effects' half-normal variables.

        It is (..., q, variables). With one such skewing variable, its one column is
        ``skew``, the scaled Δ, (..., q). Symmetric effects give no column.
        """
        return skew[..., None][..., : len(self.skew_terms[:1])]

    def factor(self, dispersion: Array) -> Array:
        """Return a block-diagonal, lower triangular ``L`` with ``LL' = dispersion``.

        The dispersion may be singular.
        """
        try:
            return np.linalg.cholesky(dispersion)
        except np.linalg.LinAlgError:
            lower = np.zeros_like(dispersion)
            for at in self.block_slices:
                lower[..., at, at] = semidefinite_factor(dispersion[..., at, at])
            return lower

    def symmetric_factor(self, lower: Array) -> Array:
        """Return the square root of the effects' dispersion D that defines the shape λ.

        It is ``lower``, a root of the scaled D, rotated to be symmetric in the user's
        units.
        """
        left, _, right = np.linalg.svd(self.scaling.random @ lower)
        return lower @ (left @ right).swapaxes(-1, -2)


class Symmetric:
    """Coordinates for effects without skewness: the entries of ``L`` in ``D = LL'``.

    ``L`` is lower triangular, and block-diagonal as the dispersion ``D`` is.
    """

    #: Whether the coordinates are simply the entries of ``M = [L Δ]``, with ``D =
    #: MM'``.
    is_a_factor = True

    def __init__(self, form: Pattern) -> None:
        self.form = form
        self.n_factor = form.n_entries
        self.rows, self.columns = form.entries

    @cached_property
    def factor_entries(self) -> tuple[Indices, Indices]:
        """The row and column of each unconstrained parameter in the matrix ``[L Δ]``.

        ``L`` is the random effects' Cholesky factor, and Δ their skewness.
        """
        terms = np.array(self.form.skew_terms, dtype=np.intp)
        return np.r_[self.rows, terms], np.r_[self.columns, 0 * terms + self.form.q]

    @cached_property
    def _in_row(self) -> Array:
        """A 0/1 matrix, (size, q), of the random effect that each parameter is for."""
        return np.eye(self.form.q)[self.factor_entries[0]]

    def _lower(self, x: Array) -> Array:
        """Return the effects' Cholesky factor, (..., q, q), from its entries in x."""
        lower = np.zeros((*x.shape[:-1], self.form.q, self.form.q))
        lower[..., self.rows, self.columns] = x[..., : self.n_factor]
        return lower

    def _entries(self, lower: Array) -> Array:
        """Return a Cholesky factor's free entries as a vector, undoing ``_lower``."""
        return lower[..., self.rows, self.columns]

    def _spreads(self, x: Array) -> Array:
        """Return each random effect's rough sd over σ, to size finite differences.

        ``x`` holds the optimiser's unconstrained parameters. The variances get 0.2
        added.
        """
        if self.is_a_factor:
            return np.sqrt(x * x @ self._in_row[: x.shape[-1]] + 0.2)
        return np.sqrt(np.diagonal(self.decode(x)[0], axis1=-2, axis2=-1) + 0.2)

    def decode(self, x: Array) -> tuple[Array, Array]:
        """Return the random effects' dispersion D/σ² and skewness Δ/σ from ``x``.

        The optimiser's unconstrained vector ``x`` holds D's Cholesky factor; Δ is zero.
        """
        return _square(self._lower(x)), np.zeros((*x.shape[:-1], self.form.q))

    def encode(self, dispersion: Array, skew: Array) -> Array:
        """Convert the random effects' D/σ² and Δ/σ to unconstrained parameters.

        This undoes ``decode``. Invalid values are replaced by valid ones nearby.
        """
        return self._entries(self.form.factor(dispersion))

    def sizes(self, x: Array) -> Array:
        """Return a typical scale for each unconstrained parameter of D and Δ in ``x``.

        The scales set the steps of finite differences. An entry of D's Cholesky factor
        takes its random effect's rough sd.
        """
        return self._spreads(x)[..., self.rows]

    def shapes_squared(self, x: Array) -> Array:
        """Return the effects' squared shape λ'λ per skewing variable, for the penalty.

        ``x`` holds the optimiser's unconstrained parameters. The result is (...,
        variables), and is empty unless ``x`` holds the skewness as angles.
        """
        return x[..., :0]


class FreeSkew(Symmetric):
    """Coordinates that are the skewness Δ itself, after ``L`` in ``D − ΔΔ' = LL'``.

    They serve one block of effects in which every λ is free.
    """

    def decode(self, x: Array) -> tuple[Array, Array]:
        """Return the random effects' dispersion D/σ² and skewness Δ/σ from ``x``.

        The optimiser's unconstrained vector ``x`` holds the entries of a Cholesky
        factor ``L`` and then Δ, with ``D = LL' + ΔΔ'``.
        """
        skew = x[..., self.n_factor :]
        return _square(self._lower(x)) + self_outer(skew), skew

    def encode(self, dispersion: Array, skew: Array) -> Array:
        lower = self.form.factor(dispersion - self_outer(skew))
        return np.concatenate([self._entries(lower), skew], axis=-1)

    def sizes(self, x: Array) -> Array:
        """Return a typical scale for each unconstrained parameter of D and Δ in ``x``.

        The scales set the steps of finite differences. Each is its random effect's
        rough sd.
        """
        return self._spreads(x)[..., self.factor_entries[0]]


class SahuSkew(FreeSkew):
    """Coordinates for effects that each have a skewing variable of their own.

    They are the entries of ``L`` in ``D − diag(Δ)² = LL'``, and then the length of each
    variable's loading in the scaled effects.
    """

    is_a_factor = False

    @property
    def _axes(self) -> Array:
        """Each skewed random effect's unit vector once Z is scaled, (q, terms)."""
        axes = self.form.skewed_axes
        return axes / np.linalg.norm(axes, axis=0)

    def decode(self, x: Array) -> tuple[Array, Array]:
        """Return the random effects' dispersion D/σ² and skewness Δ/σ from ``x``.

        The optimiser's unconstrained vector ``x`` holds a Cholesky factor of the normal
        part's covariance, and then each skewed effect's own signed skewness.
        """
        loadings = self._axes * x[..., None, self.n_factor :]
        return _square(self._lower(x)) + _square(loadings), loadings.sum(axis=-1)

    def encode(self, dispersion: Array, skew: Array) -> Array:
        loadings = self.form.loadings(skew)
        lower = self.form.factor(dispersion - _square(loadings))
        lengths = (loadings * self._axes).sum(axis=-2)
        return np.concatenate([self._entries(lower), lengths], axis=-1)


class SahuAngles(SahuSkew):
    """Coordinates with an angle, arctan λ, for each effect's own skewing variable.

    The angles follow the entries of ``L`` in ``D − diag(Δ)² = LL'``. A variable's λ is
    its loading's length against the normal part, ``|L⁻¹·loading|``.
    """

    def _reach(self, lower: Array) -> Array:
        """Return the skewness at which each skewed random effect's shape λ would be 1.

        ``lower`` is the Cholesky factor of the covariance of the effects' normal part.
        """
        normal = _square(lower) + _RIDGE * np.eye(self.form.q)
        inverse = np.linalg.inv(np.where(np.isfinite(normal), normal, np.nan))
        return (self._axes * (inverse @ self._axes)).sum(axis=-2) ** -0.5

    def decode(self, x: Array) -> tuple[Array, Array]:
        """Return the random effects' dispersion D/σ² and skewness Δ/σ from ``x``.

        The optimiser's unconstrained vector ``x`` holds a Cholesky factor of the normal
        part's covariance, and then each skewed effect's arctan λ.
        """
        factor, angles = np.split(x, [self.n_factor], axis=-1)
        lengths = self._reach(self._lower(x)) * np.tan(angles)
        return super().decode(np.concatenate([factor, lengths], axis=-1))

    def encode(self, dispersion: Array, skew: Array) -> Array:
        # A sharp edge has no normal part to measure against, so step back from it.
        x = super().encode(dispersion, _OFF_THE_EDGE * skew)
        lengths = x[..., self.n_factor :]
        lengths[...] = np.arctan2(lengths, self._reach(self._lower(x)))
        return x

    def sizes(self, x: Array) -> Array:
        """Return a typical scale for each unconstrained parameter of D and Δ in ``x``.

        The scales set the steps of finite differences. An angle's is its absolute
        cosine.
        """
        factor, angles = np.split(x, [self.n_factor], axis=-1)
        normal = Symmetric(self.form).sizes(factor)
        return np.concatenate([normal, np.abs(np.cos(angles))], axis=-1)

    def shapes_squared(self, x: Array) -> Array:
        """Return each skewed random effect's squared shape λ², for the penalty on λ.

        The optimiser's unconstrained vector ``x`` ends with the angles arctan λ.
        """
        return np.tan(x[..., self.n_factor :]) ** 2


class BallSkew(Symmetric):
    """Coordinates that give the effects' skewness as a vector of angles ``v``.

    ``D = LL'`` and ``Δ = L·v·sin|v|/|v|``, so that ``|λ| = |tan|v||``.
    """

    is_a_factor = False

    def _loading(self, lower: Array) -> Array:
        """Return the columns of ``lower``, a root of D, for the skewed random effects.

        Their skewness Δ is this matrix times a vector of length at most one.
        """
        return lower[..., list(self.form.skew_terms)]

    def angle(self, x: Array) -> Array:
        """Return the angle whose tangent is the size of the random effects' shape λ.

        It is the length of the skewness part of the optimiser's unconstrained vector
        ``x``.
        """
        return np.sqrt((x[..., self.n_factor :] ** 2).sum(axis=-1))

    def shapes_squared(self, x: Array) -> Array:
        """Return the random effects' squared shape λ'λ, (..., 1), for the penalty on λ.

        ``x`` holds the optimiser's unconstrained parameters.
        """
        return np.tan(self.angle(x))[..., None] ** 2

    def decode(self, x: Array) -> tuple[Array, Array]:
        """Return the random effects' dispersion D/σ² and skewness Δ/σ from ``x``.

        The optimiser's unconstrained vector ``x`` holds the Cholesky factor of D, and
        then a vector of angles that keeps Δ within the range that D allows.
        """
        lower = self._lower(x)
        inside = in_the_ball(x[..., self.n_factor :])
        return _square(lower), _apply(self._loading(lower), inside)

    def encode(self, dispersion: Array, skew: Array) -> Array:
        lower = self.form.factor(dispersion)
        inside = _apply(np.linalg.pinv(self._loading(lower), rcond=1e-7), skew)
        length = np.maximum(np.linalg.norm(inside, axis=-1, keepdims=True), 1e-300)
        direction = inside / length * np.arcsin(np.minimum(length, 1))
        return np.concatenate([self._entries(lower), direction], axis=-1)

    def sizes(self, x: Array) -> Array:
        """Return a typical scale for each unconstrained parameter of D and Δ in ``x``.

        The scales set the steps of finite differences. An angle's is one.
        """
        return np.concatenate(
            [super().sizes(x), np.ones_like(x[..., self.n_factor :])], axis=-1
        )


class RootSkew(BallSkew):
    """Angular coordinates that use the symmetric root of ``D``, which defines λ.

    They are otherwise those of ``BallSkew``, and are needed to hold λ at zero for part
    of a block. That root has a kink where ``D`` is singular, which squaring the
    diagonal of ``L`` smooths away.
    """

    def _loading(self, lower: Array) -> Array:
        """Return the skewed effects' columns of D's symmetric root, from its Cholesky.

        Their skewness Δ is this matrix times a vector of length at most one.
        """
        finite = np.where(np.isfinite(lower), lower, 0.0)
        return super()._loading(self.form.symmetric_factor(finite))

    def _lower(self, x: Array) -> Array:
        """Return D's Cholesky factor from its entries ``x``, squaring the diagonal."""
        entries = x[..., : self.n_factor]
        return super()._lower(np.where(self.form.on_diagonal, entries**2, entries))

    def _entries(self, lower: Array) -> Array:
        """Return a Cholesky factor's free entries, with the diagonal square-rooted."""
        entries = super()._entries(lower)
        return np.where(self.form.on_diagonal, np.sqrt(np.abs(entries)), entries)

    def sizes(self, x: Array) -> Array:
        sizes = super().sizes(x)
        sizes[..., : self.n_factor] **= np.where(self.form.on_diagonal, 0.5, 1.0)
        return sizes
