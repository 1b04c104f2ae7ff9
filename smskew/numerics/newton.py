"""Newton's method in a trust region, from a batch of starts at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import optimize

from smskew.numerics.arrays import Array, self_outer

#: Curvature per subject, in the scaled coordinates, that counts as none.
FLAT = 1e-7
#: The gain in log-likelihood left on the table by the best start, and by the others.
FINE, COARSE = 1e-10, 1e-3
#: Climbs that end closer in height than this are taken to share a peak.
SAME_PEAK = 5 * COARSE
#: The subjects of large data.
_LARGE = 2000
#: Before this many steps, a climb's height says little about its peak's.
_RACE_FROM = 4
_SHIFTS = np.append(0.0, 2.0 ** np.arange(-24, 0.5, 0.5))

#: Called after each step with the best value so far.
Monitor = Callable[[float], None] | None


@dataclass(frozen=True)
class Evaluation:
    """The objective at ``B`` points: −inf, with no slope, where it is undefined."""

    x: Array  # (B, size)
    value: Array  # (B,)
    gradient: Array  # (B, size)
    hessian: Array  # (B, size, size)

    @classmethod
    def checked(
        cls, x: Array, value: Array, gradient: Array, hessian: Array
    ) -> Evaluation:
        """With every point that has a number missing marked as undefined."""
        usable = np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        return cls(
            x,
            np.where(usable, value, -np.inf),
            np.where(usable[:, None], gradient, 0.0),
            np.where(usable[:, None, None], hessian, 0.0),
        )

    @classmethod
    def join(cls, batches: list[Evaluation]) -> Evaluation:
        """Concatenate batches."""
        parts = zip(*(vars(batch).values() for batch in batches), strict=True)
        return cls(*map(np.concatenate, parts))

    def __getitem__(self, which: slice | Array) -> Evaluation:
        return Evaluation(
            self.x[which], self.value[which], self.gradient[which], self.hessian[which]
        )

    def __len__(self) -> int:
        return len(self.x)

    def plus(self, value: Array, gradient: Array, hessian: Array) -> Evaluation:
        """With another term added."""
        with np.errstate(invalid="ignore"):
            return self.checked(
                self.x,
                self.value + value,
                self.gradient + gradient,
                self.hessian + hessian,
            )

    def amended(self, move: Array, gradient: Array) -> Array:
        """The Hessian by Powell's damped BFGS update, for the gradient after a move."""
        expected = (self.hessian @ move[..., None])[..., 0]
        seen = gradient - self.gradient
        old, new = ((change * move).sum(axis=1) for change in (expected, seen))
        trust = np.where(new < 0.2 * old, 1.0, 0.8 * old / (old - new))[:, None]
        seen = trust * seen + (1 - trust) * expected
        hessian = self.hessian - self_outer(expected) / old[:, None, None]
        return hessian + self_outer(seen) / (seen * move).sum(axis=1)[:, None, None]

    def are_distinct(self) -> Array:
        """For points in order of height, whether each is below the one before."""
        with np.errstate(invalid="ignore"):
            return np.append(True, -np.diff(self.value) > SAME_PEAK)

    def distinct(self, margin: float) -> Evaluation:
        """The distinct peaks within a margin of the highest, the highest first."""
        ends = self[np.argsort(-self.value, kind="stable")]
        return ends[ends.are_distinct() & (ends.value > ends.value[0] - margin)]


@dataclass(frozen=True)
class Quadratic:
    """Local models of the objective, on the axes of their curvature.

    Coordinates are scaled so that a unit step changes a subject's log density by
    about one, or is a coordinate's typical size, whichever is the shorter.
    """

    scales: Array  # (B, size)
    axes: Array  # (B, size, size)
    curvature: Array  # (B, size), ascending; positive at a maximum
    slope: Array  # (B, size)
    flat: float

    @classmethod
    def of(cls, at: Evaluation, sizes: Array, subjects: int) -> Quadratic:
        diagonal = np.abs(np.diagonal(at.hessian, axis1=1, axis2=2))
        scales = 1 / np.maximum(np.sqrt(diagonal / subjects), 1 / sizes)
        curvature, axes = np.linalg.eigh(
            -at.hessian * scales[:, :, None] * scales[:, None, :]
        )
        slope = ((at.gradient * scales)[:, None] @ axes)[:, 0]
        return cls(scales, axes, curvature, slope, FLAT * subjects)

    @property
    def gain(self) -> Array:
        """What a full Newton step would add."""
        firmness = np.maximum(np.abs(self.curvature), self.flat)
        return (self.slope**2 / firmness).sum(axis=1) / 2

    @property
    def concave(self) -> Array:
        """Whether no direction curves upwards beyond numerical noise."""
        return self.curvature[:, 0] > -10 * self.flat

    def step(self, radius: Array) -> tuple[Array, Array, Array]:
        """The best step within a radius, its scaled length and its predicted gain."""
        shifted = (
            self.curvature
            - np.minimum(self.curvature[:, :1], 0) * ~self.concave[:, None]
        )
        shifted = np.maximum(shifted, self.flat)
        enough = np.sqrt((self.slope**2).sum(axis=1)) / radius
        trials = self.slope[:, None] / (
            shifted[:, None] + (enough[:, None] * _SHIFTS)[..., None]
        )
        squared = (trials**2).sum(axis=2)
        chosen = (
            np.arange(len(radius)),
            (squared <= 1.001 * radius[:, None] ** 2).argmax(axis=1),
        )
        step = trials[chosen]
        # At a saddle the slope is no guide: spend what is left on the upward axis.
        spare = np.maximum(radius**2 - squared[chosen], 0) * ~self.concave
        step[:, 0] = np.copysign(np.sqrt(step[:, 0] ** 2 + spare), step[:, 0])
        predicted = (step * (self.slope - self.curvature * step / 2)).sum(axis=1)
        move = self.scales * (self.axes @ step[..., None])[..., 0]
        return move, np.sqrt((step**2).sum(axis=1)), predicted


class Surface(Protocol):
    """A sum over independent subjects, to be maximised."""

    @property
    def counts(self) -> tuple[int, int]:
        """The rows, which set its rounding error, and the subjects."""

    def evaluate(self, x: Array) -> Evaluation:
        """At a batch of points."""

    def advance(self, origin: Evaluation, move: Array) -> Evaluation:
        """At a step from points that were evaluated before."""

    def local_model(self, at: Evaluation) -> Quadratic:
        """The quadratic models at evaluated points."""


@dataclass(frozen=True)
class Climb:
    """Where each start ended, in the order of the starts."""

    ends: Evaluation
    iterations: Array

    @property
    def ranking(self) -> Array:
        return np.argsort(-self.ends.value, kind="stable")


def climb(
    objective: Surface,
    starts: Array | Evaluation,
    maxiter: int,
    monitor: Monitor = None,
    tolerance: float = FINE,
    margin: float = 1.0,
    race: float = np.inf,
) -> Climb:
    """Climb from each start, (B, size).

    Only the leader is taken to ``tolerance``. A start is dropped once it is near a
    peak that lies more than ``margin`` below the leader. After the first few steps,
    so is each of the lower half that is more than ``race`` behind; it ends as −inf.
    """
    best = (
        starts if isinstance(starts, Evaluation) else objective.evaluate(starts.copy())
    )
    rows, subjects = objective.counts
    noise = 1e-14 * rows
    tolerance = max(tolerance, 10 * noise, _enough(rows, subjects))
    # On large data the starts come from a sample of it, and so are already close.
    radius = np.full(len(starts), 1.0 if subjects <= _LARGE else 30 / np.sqrt(subjects))
    iterations = np.zeros(len(starts), dtype=int)
    alive = np.isfinite(best.value)
    earlier = best.value.copy()
    for iteration in range(maxiter):
        if iteration % 10 == 9:  # Drop those that crawl too far behind to catch up.
            with np.errstate(invalid="ignore"):
                reach = best.value + 20 * (best.value - earlier) + margin
            alive &= reach >= best.value.max()
            earlier = best.value.copy()
        if not alive.any():
            break
        if race < np.inf and iteration >= _RACE_FROM and not iteration % 2:
            least = min(np.median(best.value[alive]), best.value.max() - race)
            beaten = alive & (best.value < least)
            best.value[beaten], alive[beaten] = -np.inf, False
        active = np.flatnonzero(alive)
        value, lead = best.value[active], best.value.argmax()
        model = objective.local_model(best[active])
        gain, top = model.gain, best.value[lead]
        settled = gain < np.where(active == lead, tolerance, max(tolerance, COARSE))
        hopeless = value + 20 * gain + margin < top
        going = ~(model.concave & (settled | hopeless)) & (radius[active] > 1e-7)
        if not going.any():
            break
        move, length, predicted = (part[going] for part in model.step(radius[active]))
        # A start that has only settled stays in the list, in case it takes the lead.
        alive[active[model.concave & hopeless]] = False
        active = active[going]
        trial = objective.advance(best[active], move)
        iterations[active] += 1
        achieved = trial.value - best.value[active]
        radius[active] = _next_radius(
            radius[active], length, achieved, predicted, noise
        )
        better = achieved > -noise
        for name in ("x", "value", "gradient", "hessian"):
            getattr(best, name)[active[better]] = getattr(trial, name)[better]
        if monitor:
            monitor(float(best.value.max()))
    return Climb(best, iterations)


def _enough(rows: int, subjects: int) -> float:
    """A gain so small, beside large data, that it would leave the Hessian as it is."""
    return min(1e-10 * rows, 5e-6) if subjects > _LARGE else 0.0


def _next_radius(
    radius: Array, length: Array, achieved: Array, predicted: Array, noise: float
) -> Array:
    ratio = achieved / np.maximum(predicted, noise)
    grown = np.where(ratio > 0.7, np.clip(2.5 * length, radius, 1e3), radius)
    return np.where(ratio < 0.15, length / 3, grown)


def simplex_peak(
    height: Callable[[Array], Array], x: Array, axes: Array, tolerance: float
) -> tuple[Array, bool]:
    """The peak by Nelder and Mead's method, and whether a restart confirmed it."""
    zero = np.zeros(axes.shape[1])
    simplex = np.vstack([zero, 0.1 * np.eye(len(zero))])
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": tolerance / 30}

    def loss(z: Array, start: Array) -> float:
        return -float(np.nan_to_num(height((start + axes @ z)[None])[0], nan=-np.inf))

    for _ in range(6):
        found = optimize.minimize(loss, zero, (x,), "Nelder-Mead", options=options)
        if found.fun > loss(zero, x) - tolerance:
            return x, True
        x = x + axes @ found.x
    return x, False
