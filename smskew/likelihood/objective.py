"""A log-likelihood as a function of some coordinates, for a batch of points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from smskew.data.panel import Panel
from smskew.likelihood import tuning
from smskew.numerics.arrays import Array
from smskew.numerics.newton import COARSE, FINE, Evaluation, Monitor, Quadratic
from smskew.numerics.stencil import Stencil
from smskew.parameters import Parameterization, Point, SearchCoordinates

#: A batch is split so that no array grows much past this many numbers.
_BATCH_CELLS = 1 << 19


@dataclass(frozen=True)
class Peaks:
    """Distinct local maxima, the highest first."""

    objective: Objective
    ends: Evaluation
    #: The start that led to each, and the steps that the first took.
    starts: Point
    iterations: int
    n_starts: int
    #: How far the best lies above the best symmetric fit.
    skew_gain: float = np.inf

    @property
    def height(self) -> float:
        return float(self.ends.value[0])

    def points(self, most: int, margin: float = tuning.MARGIN) -> Point:
        """The best few that are within the margin."""
        close = self.ends.value > self.height - margin
        return self.objective.coords.decode(self.ends.x[close][:most])


@dataclass(frozen=True)
class Summit:
    """The point at which a fit ends."""

    at: Evaluation
    model: Quadratic
    concave: bool
    #: Entries for ``mle_retvals``.
    record: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Objective(ABC):
    """The log-likelihood, restricted if asked, less the coordinates' penalty."""

    coords: Parameterization
    panel: Panel
    reml: bool = False
    #: Adds a further term, such as a prior, to what ``evaluate`` gives.
    extra: Callable[[Evaluation], Evaluation] | None = None

    @abstractmethod
    def _value(self, x: Array) -> Array:
        """(B, size) -> (B,)."""

    @abstractmethod
    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian."""

    @abstractmethod
    def scores(self, x: Array) -> Array:
        """Each subject's gradient of its log density at one point, (subjects, size)."""

    def expected_information(self, x: Array) -> Array:
        """Where the likelihood says that it has one."""
        raise NotImplementedError

    def _batches(self, x: Array, points_each: int) -> list[Array]:
        cells = points_each * max(chunk.cells for chunk in self.panel.chunks)
        # Some coordinates are differenced too, at a point for each pair of them.
        inner, spec = self.coords.inner, self.coords.spec
        is_exact = self.coords.is_polynomial or self.coords.is_angular
        pairs = 0 if is_exact else (inner.stop - inner.start) ** 2
        stencil = pairs * (spec.q**2 + spec.p)
        stencil += (spec.covariance.size * len(spec.covariance.visits or ())) ** 2
        size = max(_BATCH_CELLS // max(cells, stencil // 8), 1)
        return [x[start : start + size] for start in range(0, len(x), size)]

    def value(self, x: Array) -> Array:
        """The objective alone: (B, size) -> (B,)."""
        with np.errstate(all="ignore"):
            value = np.concatenate([self._value(part) for part in self._batches(x, 1)])
        return np.where(np.isfinite(value), value, -np.inf)

    def evaluate(self, x: Array) -> Evaluation:
        """The objective with its gradient and Hessian."""
        block = self.coords.spec.covariance
        r, wider = block.n_within - block.n_by_visit, 4 if block.visits else 1
        batches = self._batches(x, (1 + r + r * r) * wider)
        with np.errstate(all="ignore"):
            parts = [self._evaluate(part) for part in batches]
            at = Evaluation.checked(x, *map(np.concatenate, zip(*parts, strict=True)))
        return at if self.extra is None else self.extra(at)

    def advance(self, origin: Evaluation, move: Array) -> Evaluation:
        """:meth:`evaluate` at a step from points that were evaluated before."""
        return self.evaluate(origin.x + move)

    @property
    def counts(self) -> tuple[int, int]:
        return self.panel.n_rows, self.panel.n_subjects

    @property
    def search_coords(self) -> SearchCoordinates:
        assert isinstance(self.coords, SearchCoordinates)
        return self.coords

    def local_model(self, at: Evaluation) -> Quadratic:
        """The quadratic models at evaluated points."""
        return Quadratic.of(at, self.coords.sizes(at.x), self.panel.n_subjects)

    # The rest serves a likelihood that is costly or not smooth everywhere.

    def for_exploring(self) -> Objective:
        """One that is close enough to climb from many starts."""
        return self

    def approximate(self) -> Objective:
        """The quickest that has about the same peaks and scores."""
        return self

    def for_sampling(self) -> Objective:
        """One whose ``value`` is close enough for a posterior."""
        return self

    def accuracy(self, final: bool) -> tuple[float, float]:
        """The tolerance and the margin of a climb, in the last round or before it."""
        return (FINE, 1.0) if final else (COARSE, tuning.MARGIN)

    def polished(self, peaks: Peaks, maxiter: int, monitor: Monitor) -> Peaks:
        """Take this objective's highest peak to that of the likelihood itself."""
        return peaks

    def approach(self, x: Array, steps: int, margin: float) -> tuple[Array, int]:
        """Starts closer to their peaks, and the Newton steps still worth taking."""
        return x, steps

    @property
    def has_kinks(self) -> bool:
        """Whether a peak can have a gradient other than zero."""
        return False

    def on_boundary(self, near: Summit, x: Array, reached: Container[str]) -> Summit:
        """At ``x``, on the named boundaries. A peak within rounding stays a peak."""
        at = self.evaluate(x[None])
        model = self.local_model(at)
        return Summit(at, model, near.concave or bool(model.concave[0]))

    def verified(self, point: Point, llf: float) -> tuple[float, dict[str, Any], str]:
        """The log-likelihood to report, its record, and any reason to doubt it."""
        return llf, {}, ""

    def doubt(self, record: dict[str, Any]) -> str:
        """From that record, why a converged fit is less exact than it looks."""
        return ""


@dataclass(frozen=True)
class ThroughSearch(Objective):
    """In any coordinates, by the chain rule from the search's."""

    make: Callable[..., Objective] = field(kw_only=True)

    def _local(self, x: Array) -> tuple[Objective, Stencil, Array]:
        """The search's objective, and its coordinates at a stencil about ``x``."""
        coords = SearchCoordinates(self.coords.spec, self.coords.decode(x))
        stencil = Stencil(x[None], self.coords.steps(x[None]))
        around = coords.encode(self.coords.decode(stencil.points()))
        return self.make(coords, self.panel, self.reml), stencil, around

    def _value(self, x: Array) -> Array:
        return self._evaluate(x)[0]

    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        parts = []
        for each in x:
            objective, stencil, around = self._local(each)
            at, slopes = objective.evaluate(around[:, 0]), stencil.first(around)[0]
            bend = stencil.second((around - around[:, :1]) @ at.gradient[0])
            hessian = slopes @ at.hessian @ slopes.T + bend
            parts.append((at.value, at.gradient @ slopes.T, hessian))
        value, gradient, hessian = map(np.concatenate, zip(*parts, strict=True))
        return value, gradient, hessian

    def scores(self, x: Array) -> Array:
        objective, stencil, around = self._local(x)
        return objective.scores(around[0, 0]) @ stencil.first(around)[0].T
