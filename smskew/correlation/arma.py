"""Autoregressive and moving-average errors on a grid of times.

The errors follow ``ε_t = Σ φ_j ε_(t−j) + η_t + Σ θ_j η_(t−j)``, scaled to unit
variance. Both polynomials are parameterised by partial autocorrelations
(Barndorff-Nielsen and Schou's map, as in Lin, 2008), so every point of the search
is stationary and invertible.
"""

import copy
import itertools
import math
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from smskew.correlation.structure import Correlation
from smskew.data.times import MONTH, MONTH_SLACK, Times, off_grid
from smskew.numerics.arrays import Array
from smskew.numerics.factors import BandedFactor, Factor, Factoriser
from smskew.numerics.messages import check_count
from smskew.numerics.parameter import Edge, Nesting, Parameter
from smskew.storage.record import recorded

#: The largest partial autocorrelation of the AR part. It keeps the matrices invertible
#: when the data ask for a unit root.
_LARGEST = 1 - 1e-9
#: The limit on p + q, since the work of a fit grows as the cube of the order.
MOST_LAGS = 30
#: An inferred step that goes this many times into the shortest gap draws a warning,
#: since it is probably an accident of the times.
_TOO_FINE = 4


def predictors(partials: Array) -> Array:
    """Return autoregressive coefficients of each order, from partial autocorrelations.

    This is Durbin and Levinson's recursion. The result is (..., order + 1, order), and
    row ``k`` predicts a value from the ``k`` before it.
    """
    order = partials.shape[-1]
    table = np.zeros((*partials.shape[:-1], order + 1, order))
    for k in range(order):
        last = table[..., k, :k]
        table[..., k + 1, :k] = last - partials[..., k, None] * last[..., ::-1]
        table[..., k + 1, k] = partials[..., k]
    return table


def _partials(coefficients: Array) -> Array:
    """Return the partial autocorrelations of an autoregression, from its coefficients.

    This runs Durbin and Levinson's recursion backwards, on the last axis.
    """
    partials = np.array(coefficients, dtype=float)
    for k in range(partials.shape[-1] - 1, 0, -1):
        last = partials[..., k, None]
        earlier = partials[..., :k]
        left = np.maximum(1 - last**2, 1e-300)
        partials[..., :k] = (earlier + last * earlier[..., ::-1]) / left
    return partials


def _autocorrelations(partials: Array, lags: Array) -> Array:
    """Return an autoregression's autocorrelations at whole lags, (..., len(lags)).

    ``partials`` are the partial autocorrelations. Long lags are reached by repeated
    squaring of the companion matrix.
    """
    order = partials.shape[-1]
    if order == 0:
        return (lags == 0) + np.zeros(partials.shape[:-1] + lags.shape)
    if order == 1:
        return partials**lags
    table = predictors(partials)
    start = np.ones((*partials.shape[:-1], order))  # Lags order − 1 down to 0.
    for k in range(1, order):
        start[..., -1 - k] = (table[..., k, :k] * start[..., -k:]).sum(axis=-1)
    power = np.concatenate([table[..., -1:, :], table[..., 2:, :]], axis=-2)
    power[..., 1:, :] = np.eye(order)[:-1]
    state = np.repeat(start[..., None], len(lags), axis=-1)
    for bit in range(int(lags.max(initial=0)).bit_length()):
        state = np.where((lags >> bit) & 1, power @ state, state)
        power = power @ power
    return state[..., -1, :]


def _order(value: object, name: str, least: int) -> int:
    """Return an AR or MA order as an int, refusing fractions or any below ``least``."""
    advice = "For independent errors use correlation=None."
    return check_count(f"The order {name}", value, least, advice)


@recorded("arma")
class ARMA(Correlation):
    """Autoregressive moving-average errors.

    Parameters
    ----------
    p, q : int
        The autoregressive and moving-average orders. The coefficients are named
        ``ar.L1``, ... and ``ma.L1``, ..., with statsmodels' signs.
    step : float or Timedelta, optional
        The time from one lag to the next. By default, the greatest common divisor
        of the gaps within subjects, in calendar months if dates keep to one day of the
        month. A missed visit is a gap of several steps.
    """

    default_prior = "uniform partial autocorrelations"
    #: The calendar months in a step, where the dates lie on such a grid.
    months = 0
    _too_fine = False

    def __init__(
        self, p: int, q: int, step: float | pd.Timedelta | None = None
    ) -> None:
        self.q = _order(q, "q", 0)
        self.p = _order(p, "p", 0 if self.q else 1)
        if self.p + self.q > MOST_LAGS:
            raise ValueError(
                f"The orders add up to {self.p + self.q}; the limit is {MOST_LAGS}. If "
                "that was the time between visits, give it as step=."
            )
        self._step_is_duration = not (
            step is None or isinstance(step, Real)
        ) or isinstance(step, np.timedelta64)
        if self._step_is_duration:
            step = pd.Timedelta(step) / pd.Timedelta(days=1)
        if step is not None and not 0 < step < np.inf:
            raise ValueError(f"step must be positive; got {step!r}.")
        self.step: float | None = None if step is None else float(step)
        self._typical_steps = 1.0

    def __repr__(self) -> str:
        return f"ARMA({self.p}, {self.q})"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The names and ranges of the AR coefficients, then of the MA coefficients."""
        return tuple(
            Parameter(
                f"{part}.L{j}", -math.comb(order, j), math.comb(order, j), testable=True
            )
            for part, order in (("ar", self.p), ("ma", self.q))
            for j in range(1, order + 1)
        )

    def describe(self, time: str) -> str:
        """Return a summary's phrase for the orders, time variable and time step."""
        if self.months:
            return (
                f"{self!r} in {time.removesuffix(' (days)')}, step {self._in_words()}"
            )
        remark = ", which is far finer than any gap" if self._too_fine else ""
        return f"{self!r} in {time}, step {self._in_words()}{remark}"

    def _in_words(self) -> str:
        """Return the time step as text for messages, such as "2 quarters" or "0.5"."""
        for unit, size in ("year", 12), ("quarter", 3), ("month", 1):
            if self.months and self.months % size == 0:
                return (
                    f"{self.months // size} {unit}{'s' if self.months > size else ''}"
                )
        return f"{self.step:.6g}"

    def doubt(self) -> str:
        """Return a warning if the inferred time step is far below every gap, or ""."""
        if not self._too_fine:
            return ""
        return (
            f"The only step that fits every gap is {self._in_words()}, which is far "
            f"finer than any of them, so {self!r} describes a lag that was never seen. "
            "If visits were merely early or late, use CAR1(), or give the planned "
            "visit as time=."
        )

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        """Classify how ``smaller`` (None for independence) is nested in this ARMA, for
        a likelihood ratio test; None if it is not nested.
        """
        p, q = (0, 0) if smaller is None else smaller._as_arma(self._step)
        if p > self.p or q > self.q:
            return None
        # With both orders raised, a root common to the two polynomials cancels.
        return Nesting.UNIDENTIFIED if p < self.p and q < self.q else Nesting.REGULAR

    def _as_arma(self, step: float) -> tuple[float, float]:
        """Return the orders (p, q) if the time step is ``step``, else infinities."""
        same_step = np.isclose(self._step, step)
        return (self.p, self.q) if same_step else super()._as_arma(step)

    def _as_dec(self) -> float:
        """Return the power in ``rho ** (lag ** power)``: 1 for AR(1), else NaN."""
        return 1.0 if (self.p, self.q) == (1, 0) else np.nan

    def simpler(self) -> list[tuple[Correlation, int]]:
        """Return the ARMAs of one order less, whose fits give starting values, each
        with the position of the parameter that it lacks.
        """
        structures: list[tuple[Correlation, int]] = []
        for p, q in (self.p - 1, self.q), (self.p, self.q - 1):
            if min(p, q) >= 0 and p + q > 0:
                lower = copy.copy(self)
                lower.p = p
                lower.q = q
                structures.append((lower, p if p < self.p else p + q))
        return structures

    def _adapt(self, times: Times) -> None:
        """Set the length of one lag from the data's times, unless ``step`` gives it,
        and store the median gap between a subject's successive times.
        """
        if self._step_is_duration and times.names.time_unit != "days":
            raise ValueError(
                "step is a duration, but time= is not a column of dates or durations."
            )
        if self.step is None:
            self.months = times.calendar_months()
            self.step = self.months * MONTH or times.common_step(repr(self))
            self._too_fine = bool(
                len(times.gaps) and times.gaps.min() > (_TOO_FINE - 0.5) * self.step
            )
        self._typical_steps = max(times.typical_gap / self.step, 1.0)

    def check(self, times: Times) -> None:
        """Raise ValueError for gaps that are not whole steps, or too long a series."""
        gaps = times.gaps
        wrong = times.later[self.unreachable(gaps) | (gaps < self._step / 2)]
        if len(wrong):
            times.require_distinct(repr(self))
            row = wrong[0]
            raise ValueError(
                f"{self!r} has a step of {self._in_words()}, but "
                f"{times.who(times.subject[row])} has rows at "
                f"{times.names.when(times.values[row - 1])} and "
                f"{times.names.when(times.values[row])}, not a whole number of steps "
                "apart. Give a smaller step=, or use CAR1()."
            )
        super().check(times)

    @property
    def _step(self) -> float:
        """The time from one lag to the next, or 1 if that is not yet known."""
        return self.step or 1.0

    def unreachable(self, lags: Array) -> Array:
        """Return whether each time lag is not a whole number of the ARMA's steps."""
        return off_grid(lags, self._step, MONTH_SLACK if self.months else 0.0)

    def _split(self, x: Array) -> tuple[Array, Array]:
        """Return the AR and MA partial autocorrelations from the optimiser's ``x``."""
        # A moving average can have its maximum at a unit root, which sin reaches.
        return _LARGEST * np.tanh(x[..., : self.p]), np.sin(x[..., self.p :])

    def values(self, x: Array) -> Array:
        """Return the AR and MA coefficients from the optimiser's parameters ``x``."""
        ar, ma = (predictors(partials)[..., -1, :] for partials in self._split(x))
        return np.concatenate([ar, -ma], axis=-1)

    def coordinates(self, values: Array) -> Array:
        """Map AR and MA coefficients to the optimiser's scale; NaN if invalid."""
        ar = _partials(values[..., : self.p])
        ma = _partials(-values[..., self.p :])
        inside = np.clip(ar / _LARGEST, -1 + 1e-16, 1 - 1e-16)
        ar = np.where(np.abs(ar) < 1, np.arctanh(inside), np.nan)
        ma = np.where(np.abs(ma) < 1 + 1e-12, np.arcsin(np.clip(ma, -1, 1)), np.nan)
        return np.concatenate([ar, ma], axis=-1)

    def from_cube(self, unit: Array) -> Array:
        """Map partial autocorrelations rescaled to (0, 1) to the optimiser's scale."""
        ar, ma = np.split(2 * unit - 1, [self.p], axis=-1)
        return np.concatenate([np.arctanh(ar), np.arcsin(ma)], axis=-1)

    def to_cube(self, x: Array) -> Array:
        """Return partial autocorrelations rescaled to (0, 1), from the optimiser's
        ``x``. The default prior is uniform on that scale.
        """
        return (np.concatenate(self._split(x), axis=-1) + 1) / 2

    def starts(self) -> Array:
        """Return the optimiser's starting values, varying the first AR and MA terms."""
        # Wide gaps hide the sign of φ, and near-cancelling roots give ARMA many peaks.
        levels = [0.2, 0.85, -0.5] if self._typical_steps > 1 or self.q else [0.2, 0.85]
        rows = []
        for level, moving in itertools.product(levels, [0.5, -0.5]):
            x = np.zeros(self.p + self.q)
            x[self.p : self.p + 1] = moving
            if self.p:
                x[0] = np.sign(level) * np.arctanh(
                    abs(level) ** (1 / self._typical_steps)
                )
            rows.append(tuple(x))
        return np.array(list(dict.fromkeys(rows)))

    def edge(self, x: Array) -> Edge | None:
        """Return the boundary (an AR or MA unit root) that the optimiser's parameters
        ``x`` are near, or None.
        """
        ar, ma = self._split(x)
        names = [parameter.name for parameter in self.parameters]
        if (1 - np.abs(ar) ** self._typical_steps < 1e-5).any():
            note = (
                "The autoregression is at a unit root: the errors wander like a random "
                "walk, and their marginal dispersion (scale) has no meaning."
            )
            return Edge(x, (names[int(np.abs(ar).argmax())],), note)
        close = np.flatnonzero(np.abs(ma) > 0.999)
        if len(close):
            moved = x.copy()
            moved[self.p + close] = np.sign(ma[close]) * np.pi / 2
            note = "The moving average is at a unit root, the edge of invertibility."
            return Edge(moved, tuple(names[self.p + j] for j in close), note)
        return None

    def at_lags(self, x: Array, lags: Array) -> Array:
        """Return the autocorrelation at each time lag, given the optimiser's ``x``."""
        ar, ma = self._split(x)
        steps = np.rint(lags / self._step).astype(np.int64)
        if not self.q:
            return _autocorrelations(ar, steps)
        # A moving average of an autoregression: filter its autocorrelations.
        theta = np.insert(-predictors(ma)[..., -1, :], 0, 1.0, axis=-1)
        shifts = np.arange(-self.q, self.q + 1)
        products = [
            (theta[..., k:] * theta[..., : self.q + 1 - k]).sum(axis=-1)
            for k in np.abs(shifts)
        ]
        needed = np.abs(np.append(steps, 0) + shifts[:, None])
        distinct, place = np.unique(needed, return_inverse=True)
        inner = _autocorrelations(ar, distinct)[..., place.reshape(needed.shape)]
        covariance = (np.stack(products, axis=-1)[..., None] * inner).sum(axis=-2)
        return covariance[..., :-1] / covariance[..., -1:]

    def _lags(self, times: Array) -> Array:
        """Return the time since each subject's first row, rounded to whole steps."""
        steps = np.rint(np.diff(times, axis=0, prepend=times[:1]) / self._step)
        return steps.cumsum(axis=0) * self._step

    def needs_dense(self, times: Times) -> Array:
        """Return whether each subject's correlation needs a full Cholesky
        factorisation, as it does with MA terms, or with missed visits and p > 1.
        """
        dense = np.full(len(times.labels), self.q > 0)
        if self.p > 1:
            dense[times.subject[times.later[times.gaps > 1.5 * self._step]]] = True
        return dense

    def factoriser(self, times: Array, observed: Array, dense: bool) -> Factoriser:
        """Return a function from the optimiser's parameters to the transformation that
        decorrelates subjects' errors: by Cholesky if ``dense``, else by AR recursion.
        """
        if dense:
            return super().factoriser(times, observed, dense)
        steps = np.rint(np.diff(times, axis=0, prepend=times[:1]) / self._step)
        if (steps > 1).any():
            distinct, place = np.unique(np.maximum(steps, 1), return_inverse=True)
            return partial(self._markov, distinct, place.reshape(steps.shape), observed)
        return partial(self._recursion, observed)

    def _markov(self, steps: Array, place: Array, observed: Array, x: Array) -> Factor:
        """Return the whitening factor of AR(1) errors, at times that may have gaps.

        ``steps`` are the distinct gaps, counted in steps, and ``place``, (n, N), says
        which of them precedes each row.
        """
        link = np.take(self._split(x)[0] ** steps, place, axis=-1)
        link[..., 0, :] = 0
        return BandedFactor([link], 1 - link**2, observed)

    def _recursion(self, observed: Array, x: Array) -> Factor:
        """Return the transformation that decorrelates AR(p) errors without gaps."""
        partials = self._split(x)[0]
        known = np.minimum(np.arange(len(observed)), self.p)
        table = predictors(partials)[..., known, :]
        variance = np.ones((*x.shape[:-1], self.p + 1))
        variance[..., 1:] = np.cumprod(1 - partials**2, axis=-1)
        coefficients = [table[..., j, None] for j in range(self.p)]
        return BandedFactor(coefficients, variance[..., known, None], observed)


@recorded("ar")
class AR(ARMA):
    """Autoregressive errors.

    Parameters
    ----------
    p : int
        The order. The coefficients are named ``ar.L1``, ``ar.L2``, ...
    step : float or Timedelta, optional
        The time from one lag to the next. By default, the greatest common divisor
        of the gaps within subjects, in calendar months if dates keep to one day of the
        month. A missed visit is a gap of several steps.
    """

    def __init__(self, p: int = 1, step: float | pd.Timedelta | None = None) -> None:
        super().__init__(p, 0, step)

    def __repr__(self) -> str:
        return f"AR({self.p})"
