"""The user's choice of model, and the checks on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from smskew.correlation import Correlation
from smskew.data.design import Names
from smskew.data.formula.clock import Reading
from smskew.families import Family, pair_families
from smskew.parameters import (
    CovarianceBlock,
)
from smskew.storage.record import recorded


@recorded("options")
@dataclass(frozen=True)
class Options:
    """The user's choice of families and covariance structure, as it was given."""

    re_family: Family | str | None = None
    error_family: Family | str | None = None
    correlation: Correlation | None = None
    center: bool = True
    skew_terms: Sequence[str] | str | None = None
    blocks: Sequence[CovarianceBlock] = ()

    def __post_init__(self) -> None:
        """Raise an error if an option has the wrong type, or conflicts with another."""
        errors = self.families[1]
        if not isinstance(self.correlation, Correlation | None):
            raise TypeError(
                "correlation must be None or an object such as AR(1), ARMA(1, 1), "
                "CAR1(), DEC(), CompoundSymmetry(), Toeplitz() or Unstructured(); got "
                f"{self.correlation!r}."
            )
        if errors.is_by_row and self.correlation is not None:
            raise ValueError(
                f'"{errors.name}" errors are independent, so they take no correlation. '
                f"Leave out correlation={self.correlation!r}, or keep it with "
                f'error_family="{"skew-normal" if errors.skewed else "t"}".'
            )
        listed = isinstance(self.blocks, list | tuple)
        if not (listed and all(isinstance(b, CovarianceBlock) for b in self.blocks)):
            raise TypeError(
                "blocks must be a list of objects that derive from ErrorScale, "
                f"EffectScale or AddedCovariance; got {self.blocks!r}."
            )
        if self.center not in (True, False):
            raise TypeError(f"center must be True or False; got {self.center!r}.")

    @property
    def families(self) -> tuple[Family, Family]:
        """The family of the random effects and the family of the errors."""
        effects = "skew-normal" if self.re_family is None else self.re_family
        return pair_families(effects, self.error_family)

    @property
    def time_reading(self) -> Reading:
        """Whether the time column is read as numeric amounts or as mere visit labels.

        It is labels if the errors' correlation structure does not depend on their
        order.
        """
        labelled = self.correlation is not None and not self.correlation.needs_order
        return Reading.LABELS if labelled else Reading.AMOUNTS

    def skewed_terms(self, names: Names) -> tuple[int, ...]:
        """Return the positions of the skewed effects, after checking ``skew_terms``."""
        wanted = self.skew_terms
        family = self.families[0]
        if not family.skewed:
            if wanted is None:
                return ()
            raise ValueError(
                f'skew_terms needs a skewed re_family, and "{family.name}" is '
                "symmetric."
            )
        if wanted is None:
            return tuple(range(len(names.random)))
        wanted = [wanted] if isinstance(wanted, str) else list(wanted)
        if not wanted:
            raise ValueError(
                "skew_terms is empty. For no skewness at all use "
                f're_family="{family.tail.name}".'
            )
        places = {name: j for j, name in enumerate(names.random)}
        if names.random_intercept is not None:
            places.setdefault("Intercept", names.random_intercept)
        for name in wanted:
            if name not in places:
                raise ValueError(
                    f"skew_terms names {name!r}, which is not among the random effects "
                    f"{list(names.random)}."
                )
        return tuple(sorted({places[name] for name in wanted}))
