"""Correlations that decay in continuous time.

The search works with the correlation at a gap taken from the data, so that the
unit of time does not matter to it. Users see ρ for one unit of time.
"""

from functools import partial

import numpy as np

from smskew.correlation.arma import ARMA
from smskew.correlation.exchangeable import CompoundSymmetry
from smskew.correlation.structure import Correlation
from smskew.data.times import Times
from smskew.numerics.arrays import Array
from smskew.numerics.factors import BandedFactor, Factor, Factoriser
from smskew.numerics.parameter import Edge, Nesting, Parameter
from smskew.storage.record import recorded

_NO_CORRELATION = (
    "rho is zero: the data give no sign of positive serial correlation, and "
    "independent errors fit as well."
)
_NO_DECAY = (
    "rho is at one: the errors wander like a random walk, and their marginal "
    "dispersion (scale) has no meaning."
)
#: Keeps the matrices invertible when the data ask for no decay at all.
_SLOWEST = 1e-12


def _rate(x: Array) -> Array:
    """``−log ρ`` for ``ρ = tanh²x``, which makes ρ = 0 an ordinary point."""
    return np.log1p(1 / (np.sinh(x) ** 2 + 1e-300)) + _SLOWEST


def _coordinate(rate: Array) -> Array:
    excess = np.clip(rate - _SLOWEST, 1e-300, 700)
    return np.where(rate > 0, np.arcsinh(np.expm1(excess) ** -0.5), np.nan)


def _log(rho: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(rho)


class _Decay(Correlation):
    """A structure whose first parameter is the correlation over one unit of time."""

    _typical = 1.0

    def caution(self, x: Array) -> str:
        rho, usual = self.values(x)[0], self.at_lags(x, np.array([self._typical]))[0]
        if 1e-100 < rho < 1 - 1e-12 or not 1e-10 < usual < 1 - 1e-6:
            return ""
        return (
            f"rho, the correlation over one unit of time, is too close to {rho:.0f} to "
            f"be shown, since the median gap is {self._typical:.3g} units. The fit and "
            f"its forecasts stand: rows that far apart have correlation {usual:.3f}. "
            "To report rho, measure time in units closer to the gaps."
        )


@recorded("continuous ar")
class CAR1(_Decay):
    """Continuous-time AR(1) errors, with correlation ``rho ** lag``.

    The times may be irregular. ``rho`` is the correlation over one unit of time
    (one day, for dates).
    """

    default_prior = "uniform correlation at the median gap"
    _shortest = 1.0

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("rho", 0.0, 1.0),)

    def describe(self, time: str) -> str:
        return f"continuous-time AR(1) in {time}"

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        return Nesting.BOUNDARY if smaller is None else super().nesting(smaller)

    def _adapt(self, times: Times) -> None:
        # Measured at the shortest gap, every correlation is smooth at ρ = 0.
        self._typical = times.typical_gap
        self._shortest = float(times.gaps.min(initial=self._typical))

    def values(self, x: Array) -> Array:
        return np.where(x == 0, 0.0, np.exp(-_rate(x) / self._shortest))

    def coordinates(self, values: Array) -> Array:
        return _coordinate(-_log(values) * self._shortest)

    def from_cube(self, unit: Array) -> Array:
        return _coordinate(-_log(unit) * self._shortest / self._typical)

    def to_cube(self, x: Array) -> Array:
        return np.exp(-_rate(x) * self._typical / self._shortest)

    def starts(self) -> Array:
        rates = -np.log([0.2, 0.85]) * self._shortest / self._typical
        if self._typical > 4 * self._shortest:
            rates = np.append(rates, np.sqrt(self._shortest / self._typical) * 2)
        return _coordinate(rates[:, None])

    def edge(self, x: Array) -> Edge | None:
        if abs(x[0]) < 0.05:
            return Edge(np.zeros(1), ("rho",), _NO_CORRELATION)
        if _rate(x)[0] * self._typical / self._shortest < 1e-5:
            return Edge(x, ("rho",), _NO_DECAY)
        return None

    def at_lags(self, x: Array, lags: Array) -> Array:
        return np.exp(-_rate(x) * lags / self._shortest)

    def needs_dense(self, times: Times) -> Array:
        return np.zeros(len(times.labels), dtype=bool)

    def factoriser(self, times: Array, observed: Array, dense: bool) -> Factoriser:
        gaps = np.diff(times, axis=0, prepend=-np.inf) / self._shortest
        gaps[~observed] = np.inf
        if (gaps == gaps[:, :1]).all():
            gaps = gaps[:, :1]
        return partial(self._markov, gaps, observed)

    def _markov(self, gaps: Array, observed: Array, x: Array) -> Factor:
        decay = np.expm1(-_rate(x)[..., None] * gaps)
        return BandedFactor([1 + decay], -decay * (2 + decay), observed)


@recorded("damped exponential")
class DEC(_Decay):
    """Damped exponential errors, with correlation ``rho ** (lag ** power)``.

    ``power`` runs from 0 (compound symmetry) through 1 (:class:`CAR1`) to 2, past
    which the function is no correlation. The times may be irregular.
    """

    default_prior = "uniform correlation at the median gap, uniform power"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return Parameter("rho", 0.0, 1.0), Parameter("power", 0.0, 2.0)

    def describe(self, time: str) -> str:
        return f"damped exponential in {time}"

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        if smaller is None:
            return Nesting.UNIDENTIFIED
        if isinstance(smaller, CompoundSymmetry):
            return Nesting.BOUNDARY
        is_ar1 = isinstance(smaller, ARMA) and (smaller.p, smaller.q) == (1, 0)
        return Nesting.REGULAR if is_ar1 or isinstance(smaller, CAR1 | DEC) else None

    def simpler(self) -> list[tuple[Correlation, int]]:
        exponential = CAR1()
        exponential._typical = exponential._shortest = self._typical
        return [(exponential, 1)]

    def _adapt(self, times: Times) -> None:
        self._typical = times.typical_gap

    def _split(self, x: Array) -> tuple[Array, Array]:
        return _rate(x[..., :1]), 2 * np.sin(x[..., 1:]) ** 2

    def values(self, x: Array) -> Array:
        rate, power = self._split(x)
        rho = np.where(x[..., :1] == 0, 0.0, np.exp(-rate / self._typical**power))
        return np.concatenate([rho, power], axis=-1)

    def coordinates(self, values: Array) -> Array:
        rho, power = values[..., :1], values[..., 1:]
        power = np.where((power >= 0) & (power <= 2), power, np.nan)
        first = _coordinate(-_log(rho) * self._typical**power)
        return np.concatenate([first, np.arcsin(np.sqrt(power / 2))], axis=-1)

    def from_cube(self, unit: Array) -> Array:
        first, second = _coordinate(-_log(unit[..., 0])), np.arcsin(unit[..., 1] ** 0.5)
        return np.stack([first, second], axis=-1)

    def to_cube(self, x: Array) -> Array:
        rate, power = self._split(x)
        return np.concatenate([np.exp(-rate), power / 2], axis=-1)

    def starts(self) -> Array:
        return self.from_cube(
            np.array([[0.2, 0.5], [0.85, 0.5], [0.7, 0.15], [0.4, 0.85]])
        )

    def edge(self, x: Array) -> Edge | None:
        rate, power = self._split(x)
        if abs(x[0]) < 1e-3:
            return Edge(np.array([0.0, np.pi / 4]), ("rho", "power"), _NO_CORRELATION)
        if power[0] < 1e-3:
            note = (
                "power is zero: the correlation does not decay, as in compound "
                "symmetry."
            )
            return Edge(np.array([x[0], 0.0]), ("power",), note)
        if power[0] > 2 - 1e-3:
            note = (
                "power is at its limit of 2, the smoothest decay that is a correlation."
            )
            return Edge(np.array([x[0], np.pi / 2]), ("power",), note)
        if rate[0] < 1e-5:
            return Edge(x, ("rho",), _NO_DECAY)
        return None

    def at_lags(self, x: Array, lags: Array) -> Array:
        rate, power = self._split(x)
        return np.exp(-rate * (lags / self._typical) ** power * (lags > 0))
