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
#: The best climb stops when it can gain less log-likelihood than this.
FINE = 1e-10
#: Every other climb stops when it can gain less log-likelihood than this.
COARSE = 1e-3
#: Climbs that end closer in height than this are taken to share a peak.
SAME_PEAK = 5 * COARSE
#: With more subjects than this, climbs begin with shorter steps and stop sooner.
_LARGE = 2000
#: Before this many steps, a climb's height says little about its peak's.
_RACE_FROM = 4
#: The ridges tried on the curvature, as shares of one that surely keeps a step within
#: the trust radius.
_SHIFTS = np.append(0.0, 2.0 ** np.arange(-24, 0.5, 0.5))

#: A function that is called after each step with the best value so far.
Monitor = Callable[[float], None] | None


@dataclass(frozen=True)
class Evaluation:
    """An objective's value, gradient and Hessian at a batch of ``B`` points.

    Where the objective is undefined, its value is −inf and its derivatives are zero.
    """

    x: Array  # (B, size)
    value: Array  # (B,)
    gradient: Array  # (B, size)
    hessian: Array  # (B, size, size)

    @classmethod
    def checked(
        cls, x: Array, value: Array, gradient: Array, hessian: Array
    ) -> Evaluation:
        """Build an evaluation, marking as undefined points with non-finite numbers."""
        usable = np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        return cls(
            x,
            np.where(usable, value, -np.inf),
            np.where(usable[:, None], gradient, 0.0),
            np.where(usable[:, None, None], hessian, 0.0),
        )

    @classmethod
    def join(cls, batches: list[Evaluation]) -> Evaluation:
        """Concatenate several batches of evaluated points into one."""
        parts = zip(*(vars(batch).values() for batch in batches), strict=True)
        return cls(*map(np.concatenate, parts))

    def __getitem__(self, which: slice | Array) -> Evaluation:
        return Evaluation(
            self.x[which], self.value[which], self.gradient[which], self.hessian[which]
        )

    def __len__(self) -> int:
        return len(self.x)

    def plus(self, value: Array, gradient: Array, hessian: Array) -> Evaluation:
        """Return this evaluation with another term's value and derivatives added."""
        with np.errstate(invalid="ignore"):
            return self.checked(
                self.x,
                self.value + value,
                self.gradient + gradient,
                self.hessian + hessian,
            )

    def amended(self, move: Array, gradient: Array) -> Array:
        """Return the Hessian after a move, by Powell's damped BFGS update.

        ``gradient`` is the gradient at the end of the move.
        """
        expected = (self.hessian @ move[..., None])[..., 0]
        seen = gradient - self.gradient
        old, new = ((change * move).sum(axis=1) for change in (expected, seen))
        trust = np.where(new < 0.2 * old, 1.0, 0.8 * old / (old - new))[:, None]
        seen = trust * seen + (1 - trust) * expected
        hessian = self.hessian - self_outer(expected) / old[:, None, None]
        return hessian + self_outer(seen) / (seen * move).sum(axis=1)[:, None, None]

    def are_distinct(self) -> Array:
        """Return whether each point is clearly lower than the one before it.

        The points must be sorted with the highest first.
        """
        with np.errstate(invalid="ignore"):
            return np.append(True, -np.diff(self.value) > SAME_PEAK)

    def distinct(self, margin: float) -> Evaluation:
        """Return the distinct peaks within ``margin`` of the highest, highest first."""
        ends = self[np.argsort(-self.value, kind="stable")]
        return ends[ends.are_distinct() & (ends.value > ends.value[0] - margin)]


@dataclass(frozen=True)
class Quadratic:
    """Quadratic models of the objective at ``B`` points, on the Hessian's eigenvectors.

    Coordinates are scaled so that a unit step changes a subject's log density by about
    one, or is a coordinate's typical size, whichever is the shorter.
    """

    scales: Array  # (B, size)
    axes: Array  # (B, size, size)
    curvature: Array  # (B, size), ascending; positive at a maximum
    slope: Array  # (B, size)
    flat: float

    @classmethod
    def of(cls, at: Evaluation, sizes: Array, subjects: int) -> Quadratic:
        """Build the models at evaluated points, given the coordinates' usual sizes."""
        diagonal = np.abs(np.diagonal(at.hessian, axis1=1, axis2=2))
        scales = 1 / np.maximum(np.sqrt(diagonal / subjects), 1 / sizes)
        curvature, axes = np.linalg.eigh(
            -at.hessian * scales[:, :, None] * scales[:, None, :]
        )
        slope = ((at.gradient * scales)[:, None] @ axes)[:, 0]
        return cls(scales, axes, curvature, slope, FLAT * subjects)

    @property
    def gain(self) -> Array:
        """The rise in the objective that each full Newton step predicts, (B,)."""
        firmness = np.maximum(np.abs(self.curvature), self.flat)
        return (self.slope**2 / firmness).sum(axis=1) / 2

    @property
    def concave(self) -> Array:
        """Whether each model is concave, apart from numerical noise."""
        return self.curvature[:, 0] > -10 * self.flat

    def step(self, radius: Array) -> tuple[Array, Array, Array]:
        """Return the best step within a radius, its scaled length and expected gain."""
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
    """An objective to be maximised, which is a sum over independent subjects."""

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of rows (which sets the rounding error) and of subjects."""

    def evaluate(self, x: Array) -> Evaluation:
        """Return the objective and its derivatives at a batch of points, (B, size)."""

    def advance(self, origin: Evaluation, move: Array) -> Evaluation:
        """Return the objective and its derivatives after a move from ``origin``."""

    def local_model(self, at: Evaluation) -> Quadratic:
        """Return the quadratic models of the objective at evaluated points."""


@dataclass(frozen=True)
class Climb:
    """The end point and iteration count of each climb, in the order of the starts."""

    ends: Evaluation
    iterations: Array

    @property
    def ranking(self) -> Array:
        """The positions of the climbs in order of their final height, highest first."""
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
    """Maximise the objective from each start, (B, size), by trust-region Newton steps.

    Only the leader is taken to ``tolerance``. A start is dropped once it is near a peak
    that lies more than ``margin`` below the leader. After the first few steps, so is
    each of the lower half that is more than ``race`` behind; it ends as −inf.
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
            best.value[beaten] = -np.inf
            alive[beaten] = False
        active = np.flatnonzero(alive)
        value = best.value[active]
        lead = best.value.argmax()
        model = objective.local_model(best[active])
        gain = model.gain
        top = best.value[lead]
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
    """Return the gain in log-likelihood below which a climb on large data may stop.

    So small a gain would leave the Hessian as it is. For small data it is zero.
    """
    return min(1e-10 * rows, 5e-6) if subjects > _LARGE else 0.0


def _next_radius(
    radius: Array, length: Array, achieved: Array, predicted: Array, noise: float
) -> Array:
    """Return the next trust radii, by how well the last gains were predicted."""
    ratio = achieved / np.maximum(predicted, noise)
    grown = np.where(ratio > 0.7, np.clip(2.5 * length, radius, 1e3), radius)
    return np.where(ratio < 0.15, length / 3, grown)


def simplex_peak(
    height: Callable[[Array], Array], x: Array, axes: Array, tolerance: float
) -> tuple[Array, bool]:
    """Maximise ``height`` from ``x`` along ``axes``, by Nelder and Mead's method.

    Return the peak, and whether a restart from it gained less than ``tolerance``.
    """
    zero = np.zeros(axes.shape[1])
    simplex = np.vstack([zero, 0.1 * np.eye(len(zero))])
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": tolerance / 30}

    def loss(z: Array, start: Array) -> float:
        """Return minus the height at a move ``z`` along the axes from ``start``."""
        return -float(np.nan_to_num(height((start + axes @ z)[None])[0], nan=-np.inf))

    for _ in range(6):
        result = optimize.minimize(loss, zero, (x,), "Nelder-Mead", options=options)
        if result.fun > loss(zero, x) - tolerance:
            return x, True
        x = x + axes @ result.x
    return x, False
