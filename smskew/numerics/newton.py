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
        """Build a record of an objective's value, gradient and Hessian at each
        parameter vector in ``x``.

        Where any of these is not finite, the value becomes −inf and the derivatives
        zero, so that the optimiser rejects that vector.
        """
        usable = np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        return cls(
            x,
            np.where(usable, value, -np.inf),
            np.where(usable[:, None], gradient, 0.0),
            np.where(usable[:, None, None], hessian, 0.0),
        )

    @classmethod
    def join(cls, batches: list[Evaluation]) -> Evaluation:
        """Concatenate batches of parameter vectors, with the objective's values and
        derivatives at them, into one batch.
        """
        parts = zip(*(vars(batch).values() for batch in batches), strict=True)
        return cls(*map(np.concatenate, parts))

    def __getitem__(self, which: slice | Array) -> Evaluation:
        return Evaluation(
            self.x[which], self.value[which], self.gradient[which], self.hessian[which]
        )

    def __len__(self) -> int:
        return len(self.x)

    def plus(self, value: Array, gradient: Array, hessian: Array) -> Evaluation:
        """Return the objective's values, gradients and Hessians with those of another
        term, such as a penalty, added.
        """
        with np.errstate(invalid="ignore"):
            return self.checked(
                self.x,
                self.value + value,
                self.gradient + gradient,
                self.hessian + hessian,
            )

    def amended(self, move: Array, gradient: Array) -> Array:
        """Return the approximate Hessian after the optimiser's step ``move``, by
        Powell's damped BFGS update.

        ``gradient`` is the gradient at the end of the step.
        """
        expected = (self.hessian @ move[..., None])[..., 0]
        seen = gradient - self.gradient
        old, new = ((change * move).sum(axis=1) for change in (expected, seen))
        trust = np.where(new < 0.2 * old, 1.0, 0.8 * old / (old - new))[:, None]
        seen = trust * seen + (1 - trust) * expected
        hessian = self.hessian - self_outer(expected) / old[:, None, None]
        return hessian + self_outer(seen) / (seen * move).sum(axis=1)[:, None, None]

    def are_distinct(self) -> Array:
        """Return whether each objective value is clearly below the one before it, and
        so belongs to a different local maximum.

        The values must be sorted with the highest first, which always counts as
        distinct.
        """
        with np.errstate(invalid="ignore"):
            return np.append(True, -np.diff(self.value) > SAME_PEAK)

    def distinct(self, margin: float) -> Evaluation:
        """Return the distinct local maxima whose objective is within ``margin`` of the
        highest, highest first.

        Those with nearly equal values count as one.
        """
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
        """Build quadratic approximations of the objective for Newton steps, from its
        gradients and Hessians in ``at``.

        The parameters are first rescaled, using their typical magnitudes ``sizes`` and
        the curvature per subject.
        """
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
        """Whether each quadratic approximation of the objective is concave, as it is
        near a maximum, apart from numerical noise.
        """
        return self.curvature[:, 0] > -10 * self.flat

    def step(self, radius: Array) -> tuple[Array, Array, Array]:
        """Return the trust-region step that maximises each quadratic approximation
        within ``radius``, its length in rescaled parameters, and the predicted gain.
        """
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
        """The data's numbers of rows and of subjects, which set the optimiser's
        tolerances and first step length.
        """

    def evaluate(self, x: Array) -> Evaluation:
        """Return the objective's value, gradient and Hessian at each of a batch of
        parameter vectors ``x``, (B, size).
        """

    def advance(self, origin: Evaluation, move: Array) -> Evaluation:
        """Return the objective's value, gradient and Hessian after the optimiser's step
        ``move`` from the parameter vectors in ``origin``.
        """

    def local_model(self, at: Evaluation) -> Quadratic:
        """Return quadratic approximations of the objective for Newton steps, from its
        gradients and Hessians in ``at``.
        """


@dataclass(frozen=True)
class Climb:
    """The end point and iteration count of Newton's method from each start."""

    ends: Evaluation
    iterations: Array

    @property
    def ranking(self) -> Array:
        """The indices of the optimiser's runs, by final objective, best first."""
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

    Only the best run is converged to ``tolerance``. A run is stopped once it is near a
    local maximum more than ``margin`` below the best. After the first few steps, so is
    each of the worse half that is more than ``race`` behind; it ends as −inf.
    ``monitor`` is called with the best value after each step.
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
    """Return the predicted gain in log-likelihood below which Newton's method may stop
    early on large data.

    So small a gain would leave the Hessian as it is. For small data it is zero.
    """
    return min(1e-10 * rows, 5e-6) if subjects > _LARGE else 0.0


def _next_radius(
    radius: Array, length: Array, achieved: Array, predicted: Array, noise: float
) -> Array:
    """Return the next trust-region radii, by how well the last gains were predicted.

    A radius grows if ``achieved`` was most of ``predicted``, and shrinks to a third of
    the step's ``length`` if it was little. ``noise`` is the rounding error.
    """
    ratio = achieved / np.maximum(predicted, noise)
    grown = np.where(ratio > 0.7, np.clip(2.5 * length, radius, 1e3), radius)
    return np.where(ratio < 0.15, length / 3, grown)


def simplex_peak(
    height: Callable[[Array], Array], x: Array, axes: Array, tolerance: float
) -> tuple[Array, bool]:
    """Maximise the function ``height`` from ``x`` by Nelder and Mead's method, moving
    only along the columns of ``axes``.

    Return the maximiser, and whether it converged: that is, whether a restart from it
    gained less than ``tolerance``.
    """
    zero = np.zeros(axes.shape[1])
    simplex = np.vstack([zero, 0.1 * np.eye(len(zero))])
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": tolerance / 30}

    def loss(z: Array, start: Array) -> float:
        """Return minus the objective at ``start + axes @ z``, for scipy to minimise."""
        return -float(np.nan_to_num(height((start + axes @ z)[None])[0], nan=-np.inf))

    for _ in range(6):
        result = optimize.minimize(loss, zero, (x,), "Nelder-Mead", options=options)
        if result.fun > loss(zero, x) - tolerance:
            return x, True
        x = x + axes @ result.x
    return x, False
