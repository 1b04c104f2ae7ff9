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
        """Decorrelate each subject's rows by the first factor, then by the second."""
        return self.second.whiten(self.first.whiten(columns))

    def colour(self, columns: Array) -> Array:
        """Give independent rows the combined correlation, by undoing the second
        whitening transformation and then the first.
        """
        return self.first.colour(self.second.colour(columns))

    def logdet(self) -> Array:
        """Return the log determinant of each subject's combined correlation matrix, the
        sum of the two factors' own.
        """
        return self.first.logdet() + self.second.logdet()


class Filtered(Whitening):
    """Errors that, decorrelated under ``base``, follow an autoregression in row order.

    The optimiser's parameters are the base structure's, then the autoregression's.
    """

    def __init__(self, base: Correlation | None, order: int) -> None:
        self.base = base
        self.extra = AR(order, step=1)
        self.split = 0 if base is None else len(base.parameters)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The names and ranges of the base correlation structure's parameters, then of
        the added autoregression's.
        """
        of_base = () if self.base is None else self.base.parameters
        return of_base + self.extra.parameters

    def check(self, times: Times) -> None:
        """Accept any times, since the base structure has already checked them."""

    def needs_dense(self, times: Times) -> Array:
        """Return whether each subject needs a full Cholesky factorisation under the
        base correlation structure; the added autoregression never does.
        """
        none = np.zeros(len(times.labels), dtype=bool)
        return none if self.base is None else self.base.needs_dense(times)

    def factoriser(self, times: Array, observed: Array, dense: bool) -> Factoriser:
        """Return a function from the optimiser's parameters to the transformation that
        removes the base correlation, and then the added autoregression, from errors.

        ``times`` and the mask ``observed`` are (n, N), for N subjects padded to n rows.
        ``dense`` is whether the base needs a full Cholesky factorisation.
        """
        positions = np.arange(len(times), dtype=float)[:, None]
        second = self.extra.factoriser(positions, observed, False)
        if self.base is None:
            return second
        first = self.base.factoriser(times, observed, dense)
        return lambda x: _Product(
            first(x[..., : self.split]), second(x[..., self.split :])
        )
