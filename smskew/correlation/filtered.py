"""Autocorrelation that another structure has left behind: an alternative to test."""

from dataclasses import dataclass

import numpy as np

from smskew.correlation.arma import AR
from smskew.correlation.structure import Correlation, Whitening
from smskew.data.times import Times
from smskew.numerics.arrays import Array
from smskew.numerics.factors import Factor, Factoriser
from smskew.numerics.parameter import Parameter


@dataclass(frozen=True)
class _Product:
    """A whitening factor that applies two others, one after the other."""

    first: Factor
    second: Factor

    def whiten(self, columns: Array) -> Array:
        return self.second.whiten(self.first.whiten(columns))

    def colour(self, columns: Array) -> Array:
        return self.first.colour(self.second.colour(columns))

    def logdet(self) -> Array:
        return self.first.logdet() + self.second.logdet()


class Filtered(Whitening):
    """Errors that, whitened by ``base``, follow an autoregression in row order.

    The coordinates are the base's, then the autoregression's.
    """

    def __init__(self, base: Correlation | None, order: int) -> None:
        self.base = base
        self.extra = AR(order, step=1)
        self.split = 0 if base is None else len(base.parameters)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        of_base = () if self.base is None else self.base.parameters
        return of_base + self.extra.parameters

    def check(self, times: Times) -> None:
        """Accept any times, since the base structure has already checked them."""

    def needs_dense(self, times: Times) -> Array:
        none = np.zeros(len(times.labels), dtype=bool)
        return none if self.base is None else self.base.needs_dense(times)

    def factoriser(self, times: Array, observed: Array, dense: bool) -> Factoriser:
        positions = np.arange(len(times), dtype=float)[:, None]
        second = self.extra.factoriser(positions, observed, False)
        if self.base is None:
            return second
        first = self.base.factoriser(times, observed, dense)
        return lambda x: _Product(
            first(x[..., : self.split]), second(x[..., self.split :])
        )
