"""Correlations that decay in continuous time.

The search works with the correlation at a gap taken from the data, so that the
unit of time does not matter to it. Users see ρ for one unit of time.
"""

import copy
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from smskew.correlation.nugget import Nugget
from smskew.correlation.structure import Correlation, as_call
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
#: The least decay rate. It keeps the matrices invertible when the data ask for none.
_SLOWEST = 1e-12


def _rate(x: Array) -> Array:
    """Return the correlation's decay rate ``−log ρ`` from the optimiser's unconstrained
    parameter ``x``, where ``ρ = tanh²x``.

    That map lets the optimiser reach ρ = 0 without meeting a boundary.
    """
    return np.log1p(1 / (np.sinh(x) ** 2 + 1e-300)) + _SLOWEST


def _coordinate(rate: Array) -> Array:
    """Return the optimiser's unconstrained parameter for a correlation's decay rate
    ``−log ρ``; NaN unless the rate is positive.
    """
    excess = np.clip(rate - _SLOWEST, 1e-300, 700)
    return np.where(rate > 0, np.arcsinh(np.expm1(excess) ** -0.5), np.nan)


def _log(rho: Array) -> Array:
    """Return the log of a correlation, with no warning if it is zero or negative."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(rho)


class _Decay(Correlation):
    """A structure whose first parameter is the correlation over one unit of time."""

    _typical = 1.0
    nugget = False

    def __init__(self, *, nugget: bool = False) -> None:
        if nugget not in (True, False):
            raise TypeError(f"nugget must be True or False; got {nugget!r}.")
        self.nugget = bool(nugget)

    def __repr__(self) -> str:
        return as_call(type(self).__name__, self, nugget=False)

    def bind(self, times: Times) -> Any:
        """Return a copy of the structure set up for the data's observation times,
        wrapped in a ``Nugget`` (independent measurement error) if one was asked for.
        """
        if not self.nugget:
            return super().bind(times)
        base = copy.copy(self)
        base.nugget = False
        return Nugget(base).bind(times)

    def caution(self, x: Array) -> str:
        """Return a note for the summary if the estimate of rho, the correlation over
        one unit of time, is too close to 0 or 1 to be shown; else an empty string.
        """
        rho = self.values(x)[0]
        usual = self.at_lags(x, np.array([self._typical]))[0]
        if x[0] == 0 or usual >= 1 - 1e-6:  # A boundary has a note of its own.
            return ""
        if max(rho, usual) <= 1e-6:
            return (
                "rho, the correlation over one unit of time, is too close to 0 to be "
                "shown. The correlation dies out well within the median gap of "
                f"{self._typical:.3g} units, so only the closest rows inform it. The "
                "fit stands. To report rho, measure time in smaller units. If close "
                "rows are repeats of one visit, consider nugget=True."
            )
        if 1e-100 < rho < 1 - 1e-12:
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

    Parameters
    ----------
    nugget : bool
        Estimate the share of an error's dispersion that is independent measurement
        error. Two rows then have ``1 - nugget`` times that correlation, and may share
        a time.
    """

    default_prior = "uniform correlation at the median gap"
    _shortest = 1.0

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The name and range of rho, the correlation over one unit of time."""
        return (Parameter("rho", 0.0, 1.0),)

    def describe(self, time: str) -> str:
        """Return a summary's phrase for the structure, naming the time variable."""
        return f"continuous-time AR(1) in {time}"

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        """Return how ``smaller`` is nested in this structure, for a likelihood ratio
        test.

        Independence (None) is on a boundary, and an equivalent structure is regular.
        Any other gives None.
        """
        if isinstance(smaller, DEC) and smaller.power == 1:
            return Nesting.REGULAR
        return Nesting.BOUNDARY if smaller is None else super().nesting(smaller)

    def _as_dec(self) -> float:
        """Return 1, the power at which the damped exponential correlation ``rho ** (lag
        ** power)`` is continuous-time AR(1).
        """
        return 1.0

    def _adapt(self, times: Times) -> None:
        """Store the median and shortest gaps between rows, as units for the decay."""
        # Measured at the shortest gap, every correlation is smooth at ρ = 0.
        self._typical = times.typical_gap
        self._shortest = float(times.gaps.min(initial=self._typical))

    def values(self, x: Array) -> Array:
        """Return rho, the correlation over one unit of time, from the optimiser's
        unconstrained parameters ``x``.
        """
        return np.where(x == 0, 0.0, np.exp(-_rate(x) / self._shortest))

    def coordinates(self, values: Array) -> Array:
        """Return the optimiser's unconstrained parameter for rho, the correlation over
        one unit of time; NaN for invalid values.
        """
        return _coordinate(-_log(values) * self._shortest)

    def from_cube(self, unit: Array) -> Array:
        """Return the optimiser's unconstrained parameter for ``unit``, the correlation
        at the median gap between rows, on which the default prior is uniform.
        """
        return _coordinate(-_log(unit) * self._shortest / self._typical)

    def to_cube(self, x: Array) -> Array:
        """Return the correlation at the median gap between rows, on which the default
        prior is uniform, from the optimiser's unconstrained parameter ``x``.
        """
        return np.exp(-_rate(x) * self._typical / self._shortest)

    def starts(self) -> Array:
        """Return the optimiser's starting values: correlations of 0.2 and 0.85 at the
        median gap, and a faster decay if some gaps are much shorter.
        """
        rates = -np.log([0.2, 0.85]) * self._shortest / self._typical
        if self._typical > 4 * self._shortest:
            rates = np.append(rates, np.sqrt(self._shortest / self._typical) * 2)
        return _coordinate(rates[:, None])

    def edge(self, x: Array) -> Edge | None:
        """Return the boundary, rho = 0 or rho = 1, that the optimiser's unconstrained
        parameter ``x`` is near, or None.
        """
        if abs(x[0]) < 0.05:
            return Edge(np.zeros(1), ("rho",), _NO_CORRELATION)
        if _rate(x)[0] * self._typical / self._shortest < 1e-5:
            return Edge(x, ("rho",), _NO_DECAY)
        return None

    def at_lags(self, x: Array, lags: Array) -> Array:
        """Return the correlation ``rho ** lag`` at each lag, given the optimiser's
        unconstrained parameter ``x``.
        """
        return np.exp(-_rate(x) * lags / self._shortest)

    def needs_dense(self, times: Times) -> Array:
        """Return False for every subject: the errors are Markov, so no correlation
        matrix needs a full Cholesky factorisation.
        """
        return np.zeros(len(times.labels), dtype=bool)

    def factoriser(self, times: Array, observed: Array, dense: bool) -> Factoriser:
        """Return a function from the optimiser's parameter to the transformation that
        decorrelates errors, by regressing each row on the one before it.

        ``times`` and the mask ``observed`` are (n, N), for N subjects padded to n rows.
        """
        gaps = np.diff(times, axis=0, prepend=-np.inf) / self._shortest
        gaps[~observed] = np.inf
        if (gaps == gaps[:, :1]).all():
            gaps = gaps[:, :1]
        return partial(self._markov, gaps, observed)

    def _markov(self, gaps: Array, observed: Array, x: Array) -> Factor:
        """Return the transformation that decorrelates errors, by regressing each row on
        the one before it.

        ``gaps``, (n, N or 1), is the time since that row in units of the shortest gap,
        and is infinite for a first row and for padding. ``x`` holds the optimiser's
        unconstrained parameters.
        """
        decay = np.expm1(-_rate(x)[..., None] * gaps)
        return BandedFactor([1 + decay], -decay * (2 + decay), observed)


@recorded("damped exponential")
class DEC(_Decay):
    """Damped exponential errors, with correlation ``rho ** (lag ** power)``.

    ``power`` runs from 0 (compound symmetry) through 1 (:class:`CAR1`) to 2, past
    which the function is no correlation. The times may be irregular.

    Parameters
    ----------
    power : float, optional
        Hold it at this value; 2 gives Gaussian decay. By default it is estimated.
    nugget : bool
        Estimate the share of an error's dispersion that is independent measurement
        error. Two rows then have ``1 - nugget`` times that correlation, and may share
        a time.
    """

    default_prior = "uniform correlation at the median gap, uniform power"
    power: float | None = None

    def __init__(self, power: float | None = None, *, nugget: bool = False) -> None:
        super().__init__(nugget=nugget)
        if not (power is None or (isinstance(power, Real) and 0 < float(power) <= 2)):
            raise ValueError(f"power must be above 0 and at most 2; got {power!r}.")
        self.power = None if power is None else float(power)

    def __repr__(self) -> str:
        return as_call("DEC", self, power=None, nugget=False)

    def _free(self, both: Array) -> Array:
        """Keep only the estimated parameters of an array whose last axis is (rho,
        power), by dropping the power if it is fixed.
        """
        return both if self.power is None else both[..., :1]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The names and ranges of rho and, unless it is fixed, the power."""
        power = () if self.power else (Parameter("power", 0.0, 2.0),)
        return Parameter("rho", 0.0, 1.0), *power

    def describe(self, time: str) -> str:
        """Return a summary's phrase for the structure, naming the time variable."""
        held = f", with the power held at {self.power:g}" if self.power else ""
        return f"damped exponential in {time}{held}"

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        """Return how ``smaller`` is nested in the damped exponential: regularly, on a
        boundary, or with the power unidentified; None if it is not nested.

        This sets the null distribution of a likelihood ratio test. ``smaller=None``
        stands for independent errors.
        """
        if smaller is None:
            return Nesting.BOUNDARY if self.power else Nesting.UNIDENTIFIED
        power = smaller._as_dec()
        if self.power:
            return Nesting.REGULAR if power == self.power else None
        if power in (0, 2):
            return Nesting.BOUNDARY
        return Nesting.REGULAR if power is None or power < 2 else None

    def _as_dec(self) -> float | None:
        """Return the fixed power in ``rho ** (lag ** power)``, or None if it is
        estimated, to check whether two models are nested.
        """
        return self.power

    def simpler(self) -> list[tuple[Correlation, int]]:
        """Return continuous-time AR(1) as a simpler structure to fit for starting
        values, with the position of the parameter that it lacks, the power.

        The list is empty if the power is fixed.
        """
        exponential = CAR1()
        exponential._typical = exponential._shortest = self._typical
        return [] if self.power else [(exponential, 1)]

    def _adapt(self, times: Times) -> None:
        """Store the median gap between rows, as the unit of time for the decay."""
        self._typical = times.typical_gap

    def _split(self, x: Array) -> tuple[Array, Array]:
        """Return the correlation's decay rate per median gap and its power, each (...,
        1), from the optimiser's unconstrained parameters ``x``.
        """
        rate = _rate(x[..., :1])
        power = 0 * rate + self.power if self.power else 2 * np.sin(x[..., 1:]) ** 2
        return rate, power

    def values(self, x: Array) -> Array:
        """Return rho and the power (unless it is fixed) from the optimiser's
        unconstrained parameters ``x``.
        """
        rate, power = self._split(x)
        rho = np.where(x[..., :1] == 0, 0.0, np.exp(-rate / self._typical**power))
        return self._free(np.concatenate([rho, power], axis=-1))

    def coordinates(self, values: Array) -> Array:
        """Return the optimiser's unconstrained parameters for values of rho and the
        power (unless it is fixed); NaN for invalid values.
        """
        rho = values[..., :1]
        power = np.full_like(rho, self.power) if self.power else values[..., 1:]
        power = np.where((power >= 0) & (power <= 2), power, np.nan)
        first = _coordinate(-_log(rho) * self._typical**power)
        return self._free(np.concatenate([first, np.arcsin(np.sqrt(power / 2))], -1))

    def from_cube(self, unit: Array) -> Array:
        """Return the optimiser's unconstrained parameters for ``unit``: the correlation
        at the median gap, and half of any estimated power, both in (0, 1).
        """
        first = _coordinate(-_log(unit[..., :1]))
        second = np.arcsin(unit[..., 1:] ** 0.5)
        return np.concatenate([first, second], axis=-1)

    def to_cube(self, x: Array) -> Array:
        """Map the optimiser's ``x`` to the (0, 1) scales on which the default prior is
        uniform: the correlation at the median gap, and half of any estimated power.
        """
        rate, power = self._split(x)
        return self._free(np.concatenate([np.exp(-rate), power / 2], axis=-1))

    def starts(self) -> Array:
        """Return the optimiser's starting values, which span weak and strong
        correlation and, if the power is estimated, low and high powers.
        """
        cube = np.array([[0.2, 0.5], [0.85, 0.5], [0.7, 0.15], [0.4, 0.85]])
        return self.from_cube(cube[:2, :1] if self.power else cube)

    def edge(self, x: Array) -> Edge | None:
        """Return the boundary that the optimiser's parameters ``x`` are near, or None:
        rho at 0 or 1, or the power at 0 or 2.
        """
        rate, power = self._split(x)
        if abs(x[0]) < 1e-3:
            names = tuple(parameter.name for parameter in self.parameters)
            return Edge(self._free(np.array([0.0, np.pi / 4])), names, _NO_CORRELATION)
        if not self.power and power[0] < 1e-3:
            note = (
                "power is zero: the correlation does not decay, as in compound "
                "symmetry."
            )
            return Edge(np.array([x[0], 0.0]), ("power",), note)
        if not self.power and power[0] > 2 - 1e-3:
            note = (
                "power is at its limit of 2, the smoothest decay that is a correlation."
            )
            return Edge(np.array([x[0], np.pi / 2]), ("power",), note)
        if rate[0] < 1e-5:
            return Edge(x, ("rho",), _NO_DECAY)
        return None

    def at_lags(self, x: Array, lags: Array) -> Array:
        """Return the correlation ``rho ** (lag ** power)`` at each lag, given the
        optimiser's unconstrained parameters ``x``.
        """
        rate, power = self._split(x)
        return np.exp(-rate * (lags / self._typical) ** power * (lags > 0))
