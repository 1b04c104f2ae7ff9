"""Which parameters a model has, and one setting of them in scaled units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from smskew.component import Parameter
from smskew.correlation import Correlation
from smskew.families import DirichletProcess, Tail, Values, unpack
from smskew.numerics.arrays import Array
from smskew.parameters.errors import Errors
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
    #: The effects' tail.
    tail: Tail
    structure: Correlation | None
    #: None where the likelihood is one kernel: symmetric errors that share the tail
    #: of parametric effects, which have at most one skewing variable.
    errors: Errors | None = None
    #: Whether each skewed effect has a skewing variable of its own.
    coordinatewise: bool = False
    #: If given, the other fields describe its base rather than the effects.
    process: DirichletProcess | None = None

    @property
    def p(self) -> int:
        return len(self.scaling.fixed)

    @property
    def q(self) -> int:
        return len(self.scaling.random)

    @property
    def skewed(self) -> bool:
        return bool(self.skew_terms)

    @property
    def is_normal(self) -> bool:
        """Whether the effects and the errors are both normal."""
        return self.errors is None and self.tail.is_normal and not self.skewed

    def typical_precision(self, points: Point) -> Array:
        """One over the spread of a typical subject's errors."""
        values = self.error_values(points.tail, points.errors)
        return np.exp(self.error_tail.log_unit(values) / 2) / points.sigma

    @cached_property
    def n_tail(self) -> int:
        return len(self.tail.free)

    @property
    def n_errors(self) -> int:
        """The errors' own free parameters, σ² and the correlation aside."""
        return 0 if self.errors is None else self.errors.size

    @property
    def skewed_errors(self) -> bool:
        return self.errors is not None and self.errors.skewed

    @property
    def skewed_rows(self) -> bool:
        """Whether each observation's error has a skewing variable of its own."""
        return self.errors is not None and self.errors.coordinatewise

    @property
    def own_tail(self) -> Tail | None:
        """The errors' tail, unless they share the effects' weight."""
        return None if self.errors is None else self.errors.tail

    @property
    def error_tail(self) -> Tail:
        return self.own_tail or self.tail

    def error_values(self, tail: Array, errors: Array | None) -> Values:
        """The parameters of ``error_tail``, from a point's or estimates' fields."""
        shared = errors is None or self.own_tail is None
        return unpack(tail if shared or errors is None else errors[..., 1:])

    @cached_property
    def tail_parameters(self) -> tuple[Parameter, ...]:
        """The effects' and then the errors' own, fixed ones included."""
        first = self.tail.parameters
        second = () if self.own_tail is None else self.own_tail.parameters
        if not (first and second):
            return first + second
        return tuple(
            replace(parameter, name=f"{parameter.name}.{part}")
            for part, parameters in (("re", first), ("error", second))
            for parameter in parameters
        )

    @property
    def held_tails(self) -> tuple[float | None, ...]:
        """The value at which each of ``tail_parameters`` is held, or None."""
        return self.tail.fixed + (() if self.own_tail is None else self.own_tail.fixed)

    @property
    def n_skewing(self) -> int:
        """The skewing variables of the effects."""
        return len(self.skew_terms) if self.coordinatewise else int(self.skewed)

    def loadings(self, skew: Array) -> Array:
        """Each skewing variable's loading on the scaled effects, (..., q, n_skewing).

        The columns add up to ``skew``.
        """
        if not self.coordinatewise:
            return skew[..., None][..., : self.n_skewing]
        terms = list(self.skew_terms)
        delta = skew @ self.scaling.random[terms].T
        return self.scaling.random_root[:, terms] * delta[..., None, :]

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
        return not self.coordinatewise and int(
            self.pattern[skewed].any(axis=0).sum()
        ) > len(skewed)

    def symmetric(self) -> Specification:
        """The same model with symmetric effects."""
        return replace(self, skew_terms=(), coordinatewise=False)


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
    #: (..., 1 + t): the errors' Δ/σ, then their own tail's parameters.
    errors: Array | None = None

    def __getitem__(self, which: Any) -> Point:
        return Point(**{k: v[which] for k, v in vars(self).items() if v is not None})

    def __len__(self) -> int:
        return len(self.coefficients)

    @property
    def sigma(self) -> Array:
        """σ in the units of the scaled response."""
        return 1 / self.coefficients[..., -1]

    @property
    def error_skew(self) -> Array:
        """The errors' Δ/σ."""
        return 0 * self.sigma if self.errors is None else self.errors[..., 0]

    @staticmethod
    def join(batches: Sequence[Point]) -> Point:
        """Concatenate batches."""
        names = [name for name, v in vars(batches[0]).items() if v is not None]
        return Point(
            **{k: np.concatenate([getattr(b, k) for b in batches]) for k in names}
        )
