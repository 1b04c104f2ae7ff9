"""One setting of the parameters, or a batch of them along leading axes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smskew.numerics.arrays import Array
from smskew.storage.record import recorded

#: The name in saved files of a field of ``Point``.
_SAVED = {"covariance": "error_cov"}


@dataclass(frozen=True)
class Estimates:
    """The values of all a model's parameters, in the user's units.

    A tail's parameters include those that are held.
    """

    fixed: Array  # β
    scale: Array  # σ²
    dispersion: Array  # D
    delta: Array
    tail: Array
    delta_error: Array
    error_tail: Array
    #: Each covariance block's values, by its name.
    covariance: dict[str, Array]

    @classmethod
    def of(cls, parts: dict[str, Array]) -> Estimates:
        """Build the estimates from a dict of arrays, one for each group of parameters.

        A key that is not a field's name is taken to name a group of covariance
        parameters, and goes into ``covariance``. ``parts`` is changed in place.
        """
        family = {name: parts.pop(name) for name in list(cls.__annotations__)[:-1]}
        return cls(**family, covariance=parts)

    @property
    def tails(self) -> Array:
        """The tail parameters (such as ν) of the random effects, then the errors'."""
        return np.concatenate([self.tail, self.error_tail], axis=-1)

    def mean(self) -> Estimates:
        """Return the mean of a batch of estimates over its first axis."""
        parts = vars(self) | self.covariance
        del parts["covariance"]
        return Estimates.of({k: np.asarray(v.mean(axis=0)) for k, v in parts.items()})


@recorded("point")
@dataclass(frozen=True)
class Point:
    """The values of all a model's parameters, scaled as the likelihood takes them.

    In the scaled variables, and with σ divided out, the residual from the location is
    ``e = [Z X y]·coefficients`` and ``V = Z·dispersion·Z' + C``.
    """

    #: (..., q + p + 1): minus the centring shift over σ, then −β/σ, then 1/σ.
    coefficients: Array
    dispersion: Array  # (..., q, q): D/σ²
    skew: Array  # (..., q): Δ/σ
    tail: Array  # (..., t)
    error_skew: Array  # (...): the errors' Δ/σ
    error_tail: Array  # (..., t)
    #: (..., r): the search coordinates of all the covariance blocks, end to end.
    covariance: Array

    def _state(self) -> dict[str, Array]:
        """Return the fields for saving, under the names that saved files use."""
        return {_SAVED.get(name, name): values for name, values in vars(self).items()}

    def _restore(self, fields: dict[str, Array]) -> None:
        """Set the fields from the names and values in a saved file."""
        vars(self).update(fields)
        vars(self)["covariance"] = vars(self).pop(_SAVED["covariance"])

    def __getitem__(self, which: Any) -> Point:
        return Point(**{name: values[which] for name, values in vars(self).items()})

    def __len__(self) -> int:
        return len(self.coefficients)

    @property
    def sigma(self) -> Array:
        """The errors' σ for a typical row, in the units of the scaled response."""
        return 1 / self.coefficients[..., -1]

    @property
    def fixed(self) -> Array:
        """The scaled fixed effects β, not divided by σ, (..., p)."""
        return -self.coefficients[..., self.skew.shape[-1] : -1] * self.sigma[..., None]

    @property
    def centring(self) -> Array:
        """The shift subtracted from skewed random effects to give them mean zero.

        It is in scaled units, divided by σ, (..., q), and zero in an uncentred model.
        """
        return self.coefficients[..., : self.skew.shape[-1]]

    def with_fixed(self, fixed: Array) -> Point:
        """Return these parameter values with the fixed effects β replaced by ``fixed``.

        ``fixed`` is in scaled units, and may have another length. σ is unchanged.
        """
        precision = self.coefficients[..., -1:]
        parts = self.centring, -fixed * precision, precision
        return replace(self, coefficients=np.concatenate(parts, axis=-1))

    def narrowed(self, factor: Array) -> Point:
        """Return these parameter values with the errors' σ divided by ``factor``.

        The random effects' standard deviations and skewness Δ are held relative to σ,
        so they shrink alike. The fixed effects β are unchanged.
        """
        return replace(self, coefficients=self.coefficients * factor[..., None])

    @property
    def tails(self) -> Array:
        """The tail parameters (such as ν) of the random effects, then the errors'."""
        return np.concatenate([self.tail, self.error_tail], axis=-1)

    def repeated(self, count: int) -> Point:
        """Return a batch of ``count`` copies of this one set of parameter values."""
        return self[None][np.zeros(count, dtype=int)]

    def spread_out(self, most: int) -> Point:
        """Thin a batch of parameter sets to at most ``most``, evenly spaced."""
        return self[np.linspace(0, len(self) - 1, min(most, len(self))).astype(int)]

    @staticmethod
    def join(batches: Sequence[Point]) -> Point:
        """Concatenate batches of parameter sets into one, along their first axis."""
        fields = {k: [vars(batch)[k] for batch in batches] for k in vars(batches[0])}
        return Point(**{k: np.concatenate(parts) for k, parts in fields.items()})
