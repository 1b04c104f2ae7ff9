"""Which parameters a model has, and one setting of them in scaled units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from smskew.correlation import Correlation
from smskew.families import Tail
from smskew.numerics.arrays import Array
from smskew.scaling import Scaling


@dataclass(frozen=True)
class Specification:
    """The form of a model, without its data."""

    scaling: Scaling
    #: Sizes of the diagonal blocks of D.
    blocks: tuple[int, ...]
    #: The random effects whose λ is free; none for a symmetric family.
    skew_terms: tuple[int, ...]
    center: bool
    tail: Tail
    structure: Correlation | None

    @property
    def p(self) -> int:
        return len(self.scaling.fixed)

    @property
    def q(self) -> int:
        return len(self.scaling.random)

    @property
    def skewed(self) -> bool:
        return bool(self.skew_terms)

    @cached_property
    def n_tail(self) -> int:
        return len(self.tail.free)

    @cached_property
    def n_correlation(self) -> int:
        return 0 if self.structure is None else len(self.structure.parameters)

    @cached_property
    def block_slices(self) -> list[slice]:
        """Where each block lies among the effects."""
        ends = np.cumsum(self.blocks).tolist()
        return [
            slice(end - size, end) for end, size in zip(ends, self.blocks, strict=True)
        ]

    @cached_property
    def pattern(self) -> Array:
        """Which entries of D are free, (q, q)."""
        block = np.repeat(np.arange(len(self.blocks)), self.blocks)
        return block[:, None] == block

    @cached_property
    def entries(self) -> tuple[Array, ...]:
        """Rows and columns of the free entries in D's lower triangle."""
        return np.nonzero(np.tril(self.pattern))

    @cached_property
    def splits_a_block(self) -> bool:
        """Whether a skewed effect is correlated with one whose λ is held at zero."""
        skewed = list(self.skew_terms)
        return int(self.pattern[skewed].any(axis=0).sum()) > len(skewed)

    def symmetric(self) -> Specification:
        """The same model without skewness."""
        return replace(self, skew_terms=())


@dataclass(frozen=True)
class Point:
    """Parameters as the likelihood takes them, with any leading batch axes.

    In the scaled variables, and with σ divided out, the residual from the
    location is ``e = [Z X y]·coefficients`` and ``V = Z·dispersion·Z' + C``.
    """

    #: (..., q + p + 1): minus the centring shift over σ, then −β/σ, then 1/σ.
    coefficients: Array
    dispersion: Array  # (..., q, q): D/σ²
    skew: Array  # (..., q): Δ/σ
    tail: Array  # (..., all tail parameters)
    correlation: Array  # (..., r), as the structure's coordinates

    def __getitem__(self, which: Any) -> Point:
        return Point(*(getattr(self, field.name)[which] for field in fields(self)))

    def __len__(self) -> int:
        return len(self.coefficients)

    @property
    def sigma(self) -> Array:
        """σ in the units of the scaled response."""
        return 1 / self.coefficients[..., -1]

    @staticmethod
    def join(batches: Sequence[Point]) -> Point:
        """Concatenate batches."""
        names = [field.name for field in fields(Point)]
        return Point(
            *(np.concatenate([getattr(b, name) for b in batches]) for name in names)
        )
