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
    """The distinct local maxima that a search found, the highest first."""

    objective: Objective
    ends: Evaluation
    #: The start that led to each peak.
    starts: Point
    #: The Newton steps that the climb to the highest peak took.
    iterations: int
    n_starts: int
    #: How far the highest peak lies above the best symmetric fit.
    skew_gain: float = np.inf

    @property
    def height(self) -> float:
        """The objective's value at the highest peak."""
        return float(self.ends.value[0])

    def points(self, most: int, margin: float = tuning.MARGIN) -> Point:
        """Return up to ``most`` of the best peaks, within ``margin`` of the highest."""
        close = self.ends.value > self.height - margin
        return self.objective.coords.decode(self.ends.x[close][:most])


@dataclass(frozen=True)
class Summit:
    """The point at which a fit ends, with the objective's quadratic model there."""

    at: Evaluation
    model: Quadratic
    concave: bool
    #: Entries for ``mle_retvals``.
    record: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Objective(ABC):
    """The function that a fit maximises, with its derivatives.

    It is the log-likelihood, restricted if ``reml``, less the coordinates' penalty.
    """

    coords: Parameterization
    panel: Panel
    reml: bool = False
    #: Adds a further term, such as a prior, to what ``evaluate`` gives.
    extra: Callable[[Evaluation], Evaluation] | None = None

    @abstractmethod
    def _value(self, x: Array) -> Array:
        """Return the objective at one small batch of coordinates: (B, size) -> (B,)."""

    @abstractmethod
    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the value, gradient and Hessian at one small batch of coordinates."""

    @abstractmethod
    def scores(self, x: Array) -> Array:
        """Return the gradient of each subject's log density, (subjects, size)."""

    def expected_information(self, x: Array) -> Array:
        """Return the expected information at ``x``, (size, size).

        ``Likelihood.why_no_expected_information`` says whether there is one.
        """
        raise NotImplementedError

    def _batches(self, x: Array, points_each: int) -> list[Array]:
        """Split the coordinates ``x`` into batches small enough to bound the memory.

        The data are whitened at ``points_each`` points for each row of ``x``.
        """
        cells = points_each * max(chunk.cells for chunk in self.panel.chunks)
        # Some coordinates are differenced too, at a point for each pair of them.
        inner = self.coords.inner
        spec = self.coords.spec
        is_exact = self.coords.is_polynomial or self.coords.is_angular
        pairs = 0 if is_exact else (inner.stop - inner.start) ** 2
        stencil = pairs * (spec.q**2 + spec.p)
        stencil += (spec.covariance.size * len(spec.covariance.visits or ())) ** 2
        size = max(_BATCH_CELLS // max(cells, stencil // 8), 1)
        return [x[start : start + size] for start in range(0, len(x), size)]

    def value(self, x: Array) -> Array:
        """Return the objective at each row of ``x``, (B,); −inf where not finite."""
        with np.errstate(all="ignore"):
            value = np.concatenate([self._value(part) for part in self._batches(x, 1)])
        return np.where(np.isfinite(value), value, -np.inf)

    def evaluate(self, x: Array) -> Evaluation:
        """Return the objective with its gradient and Hessian, at each row of ``x``."""
        block = self.coords.spec.covariance
        r = block.n_within - block.n_by_visit
        wider = 4 if block.visits else 1
        batches = self._batches(x, (1 + r + r * r) * wider)
        with np.errstate(all="ignore"):
            parts = [self._evaluate(part) for part in batches]
            at = Evaluation.checked(x, *map(np.concatenate, zip(*parts, strict=True)))
        return at if self.extra is None else self.extra(at)

    def advance(self, origin: Evaluation, move: Array) -> Evaluation:
        """Evaluate the objective a step ``move`` away from points already evaluated."""
        return self.evaluate(origin.x + move)

    @property
    def counts(self) -> tuple[int, int]:
        """The number of rows and the number of subjects."""
        return self.panel.n_rows, self.panel.n_subjects

    @property
    def search_coords(self) -> SearchCoordinates:
        """The objective's coordinates, which must be those of the search."""
        assert isinstance(self.coords, SearchCoordinates)
        return self.coords

    def local_model(self, at: Evaluation) -> Quadratic:
        """Return the objective's quadratic approximation at each evaluated point."""
        return Quadratic.of(at, self.coords.sizes(at.x), self.panel.n_subjects)

    # The methods below serve a likelihood that is costly or not smooth everywhere.

    def for_exploring(self) -> Objective:
        """Return an objective that is accurate enough to climb from many starts."""
        return self

    def approximate(self) -> Objective:
        """Return the quickest objective that has about the same peaks and scores."""
        return self

    def for_sampling(self) -> Objective:
        """Return a version of the objective whose ``value`` will do for a posterior."""
        return self

    def accuracy(self, final: bool) -> tuple[float, float]:
        """Return a climb's tolerance, and how far below the leader it may be given up.

        ``final`` says whether the climb is in the search's last round.
        """
        return (FINE, 1.0) if final else (COARSE, tuning.MARGIN)

    def polished(self, peaks: Peaks, maxiter: int, monitor: Monitor) -> Peaks:
        """Return the peaks, with the highest moved to that of the likelihood itself.

        This matters where the objective only approximates the likelihood.
        """
        return peaks

    def approach(self, x: Array, steps: int, margin: float) -> tuple[Array, int]:
        """Return the starts ``x`` moved towards their peaks, and the Newton steps left.

        The second value is how many of ``steps`` are still worth taking.
        """
        return x, steps

    @property
    def has_kinks(self) -> bool:
        """Whether the objective has kinks, where a peak's gradient may not be zero."""
        return False

    def on_boundary(self, near: Summit, x: Array, reached: Container[str]) -> Summit:
        """Return the fit's summit at ``x``, which is on the boundaries in ``reached``.

        ``near`` is the summit before that move. A peak within rounding stays a peak.
        """
        at = self.evaluate(x[None])
        model = self.local_model(at)
        return Summit(at, model, near.concave or bool(model.concave[0]))

    def verified(self, point: Point, llf: float) -> tuple[float, dict[str, Any], str]:
        """Check the accuracy of a fit's log-likelihood ``llf``.

        Return the log-likelihood to report, entries for ``mle_retvals``, and a reason
        to doubt the fit, which is "" if there is none.
        """
        return llf, {}, ""

    def doubt(self, record: dict[str, Any]) -> str:
        """Return why a converged fit is less exact than it looks, or "" if it is not.

        ``record`` holds the entries that ``verified`` returned.
        """
        return ""


@dataclass(frozen=True)
class ThroughSearch(Objective):
    """An objective in any coordinates, by the chain rule from the search's.

    ``make`` builds the objective in the search's coordinates.
    """

    make: Callable[..., Objective] = field(kw_only=True)

    def _local(self, x: Array) -> tuple[Objective, Stencil, Array]:
        """Set up the chain rule at one point ``x``.

        Return the objective in search coordinates centred there, a stencil about ``x``,
        and the search coordinates of the stencil's points.
        """
        coords = SearchCoordinates(self.coords.spec, self.coords.decode(x))
        stencil = Stencil(x[None], self.coords.steps(x[None]))
        around = coords.encode(self.coords.decode(stencil.points()))
        return self.make(coords, self.panel, self.reml), stencil, around

    def _value(self, x: Array) -> Array:
        return self._evaluate(x)[0]

    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        parts = []
        for centre in x:
            objective, stencil, around = self._local(centre)
            at = objective.evaluate(around[:, 0])
            slopes = stencil.first(around)[0]
            bend = stencil.second((around - around[:, :1]) @ at.gradient[0])
            hessian = slopes @ at.hessian @ slopes.T + bend
            parts.append((at.value, at.gradient @ slopes.T, hessian))
        value, gradient, hessian = map(np.concatenate, zip(*parts, strict=True))
        return value, gradient, hessian

    def scores(self, x: Array) -> Array:
        objective, stencil, around = self._local(x)
        return objective.scores(around[0, 0]) @ stencil.first(around)[0].T
