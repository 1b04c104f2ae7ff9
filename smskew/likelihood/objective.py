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
        """The log-likelihood, less any penalty, at the highest local maximum."""
        return float(self.ends.value[0])

    def points(self, most: int, margin: float = tuning.MARGIN) -> Point:
        """Return the parameter values of up to ``most`` of the best local maxima.

        Only those within ``margin`` of the highest log-likelihood are included.
        """
        close = self.ends.value > self.height - margin
        return self.objective.coords.decode(self.ends.x[close][:most])


@dataclass(frozen=True)
class Summit:
    """The optimiser's final parameters, with the log-likelihood's quadratic
    approximation there.
    """

    at: Evaluation
    model: Quadratic
    concave: bool
    #: Entries for ``mle_retvals``.
    record: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Objective(ABC):
    """The function that a fit maximises, with its derivatives.

    It is the log-likelihood, restricted if ``reml``, less any penalty. Its argument is
    the vector of unconstrained parameters that ``coords`` defines.
    """

    coords: Parameterization
    panel: Panel
    reml: bool = False
    #: Adds a further term, such as a prior, to what ``evaluate`` gives.
    extra: Callable[[Evaluation], Evaluation] | None = None

    @abstractmethod
    def _value(self, x: Array) -> Array:
        """Return the log-likelihood, less any penalty, at each row of ``x``, (B,).

        ``x`` is a small batch of the optimiser's unconstrained parameters, (B, size).
        """

    @abstractmethod
    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood, less any penalty, with its gradient and Hessian.

        ``x`` is a small batch of the optimiser's unconstrained parameters, (B, size).
        """

    @abstractmethod
    def scores(self, x: Array) -> Array:
        """Return the gradient of each subject's log density, (subjects, size).

        It is taken in the optimiser's unconstrained parameters, at ``x``.
        """

    def expected_information(self, x: Array) -> Array:
        """Return the expected Fisher information at the unconstrained parameters ``x``.

        ``Likelihood.why_no_expected_information`` says whether there is one.
        """
        raise NotImplementedError

    def _batches(self, x: Array, points_each: int) -> list[Array]:
        """Split the parameter vectors, the rows of ``x``, into batches that bound
        memory.

        ``points_each`` is how many whitened copies of the data each vector needs.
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
        """Return the log-likelihood, less any penalty, at each row of ``x``, (B,).

        The rows are unconstrained parameter vectors. A value that is not finite is
        −inf.
        """
        with np.errstate(all="ignore"):
            value = np.concatenate([self._value(part) for part in self._batches(x, 1)])
        return np.where(np.isfinite(value), value, -np.inf)

    def evaluate(self, x: Array) -> Evaluation:
        """Return the log-likelihood, less any penalty, with its gradient and Hessian.

        Each row of ``x`` is a vector of the optimiser's unconstrained parameters.
        """
        block = self.coords.spec.covariance
        r = block.n_within - block.n_by_visit
        wider = 4 if block.visits else 1
        batches = self._batches(x, (1 + r + r * r) * wider)
        with np.errstate(all="ignore"):
            parts = [self._evaluate(part) for part in batches]
            at = Evaluation.checked(x, *map(np.concatenate, zip(*parts, strict=True)))
        return at if self.extra is None else self.extra(at)

    def advance(self, origin: Evaluation, move: Array) -> Evaluation:
        """Evaluate the log-likelihood and its derivatives after an optimiser's step.

        ``move`` is added to the unconstrained parameters of the evaluation ``origin``.
        """
        return self.evaluate(origin.x + move)

    @property
    def counts(self) -> tuple[int, int]:
        """The number of rows and the number of subjects."""
        return self.panel.n_rows, self.panel.n_subjects

    @property
    def search_coords(self) -> SearchCoordinates:
        """The map between the model's parameters and the optimiser's unconstrained
        ones.

        It is ``coords``, asserted to be the parameterisation that the search uses.
        """
        assert isinstance(self.coords, SearchCoordinates)
        return self.coords

    def local_model(self, at: Evaluation) -> Quadratic:
        """Return the log-likelihood's quadratic approximation, for Newton steps.

        ``at`` holds the parameter vectors, with the gradient and Hessian at each.
        """
        return Quadratic.of(at, self.coords.sizes(at.x), self.panel.n_subjects)

    # The methods below serve a likelihood that is costly or not smooth everywhere.

    def for_exploring(self) -> Objective:
        """Return a version of the log-likelihood to maximise from many starting values.

        It may trade accuracy for speed. By default it is this one.
        """
        return self

    def approximate(self) -> Objective:
        """Return the quickest approximation to the log-likelihood that has about the
        same maxima and scores.
        """
        return self

    def for_sampling(self) -> Objective:
        """Return a version of the log-likelihood whose values will do for MCMC."""
        return self

    def accuracy(self, final: bool) -> tuple[float, float]:
        """Return the Newton iterations' convergence tolerance, and the margin for
        abandoning a starting value.

        A start is abandoned if it nears a maximum whose log-likelihood is more than the
        margin below the best. ``final`` says whether this is the search's last round.
        """
        return (FINE, 1.0) if final else (COARSE, tuning.MARGIN)

    def polished(self, peaks: Peaks, maxiter: int, monitor: Monitor) -> Peaks:
        """Return the local maxima, with the highest refined on the accurate likelihood.

        This matters where the search maximised an approximation. By default nothing
        changes.
        """
        return peaks

    def approach(self, x: Array, steps: int, margin: float) -> tuple[Array, int]:
        """Move starting values cheaply towards their maxima, before full Newton steps.

        Return the moved unconstrained parameters ``x``, and how many of ``steps`` are
        still worth taking. Starts more than ``margin`` below the best log-likelihood
        may be given up. By default nothing moves.
        """
        return x, steps

    @property
    def has_kinks(self) -> bool:
        """Whether the log-likelihood has kinks, where a maximum has no zero slope."""
        return False

    def on_boundary(self, near: Summit, x: Array, reached: Container[str]) -> Summit:
        """Re-evaluate a maximum after moving it onto a boundary of the parameter space.

        ``near`` is the maximum before the move, ``x`` the unconstrained parameters
        after it, and ``reached`` names the boundaries. If the log-likelihood was
        concave before, it still counts as concave.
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
        """Return a warning that a converged fit is numerically inexact, or else "".

        ``record`` holds the results of the accuracy check, ``verified``.
        """
        return ""


@dataclass(frozen=True)
class ThroughSearch(Objective):
    """The log-likelihood in another parameterisation, such as the user's, by the chain
    rule from the optimiser's.

    ``make`` builds the log-likelihood in the optimiser's unconstrained parameters.
    """

    make: Callable[..., Objective] = field(kw_only=True)

    def _local(self, x: Array) -> tuple[Objective, Stencil, Array]:
        """Set up the chain rule from the optimiser's parameterisation to this one.

        Return the log-likelihood in the optimiser's parameterisation centred at the
        parameter vector ``x``, the finite-difference points about ``x``, and those
        points in the optimiser's parameterisation.
        """
        coords = SearchCoordinates(self.coords.spec, self.coords.decode(x))
        stencil = Stencil(x[None], self.coords.steps(x[None]))
        around = coords.encode(self.coords.decode(stencil.points()))
        return self.make(coords, self.panel, self.reml), stencil, around

    def _value(self, x: Array) -> Array:
        return self._evaluate(x)[0]

    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood, gradient and Hessian at each parameter vector in
        ``x``.

        They are computed in the optimiser's parameterisation, and carried to this one
        by the chain rule with a finite-difference Jacobian.
        """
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
        """Return each subject's score at the parameter vector ``x``, (subjects, size).

        It is carried from the optimiser's parameterisation to this one by the chain
        rule.
        """
        objective, stencil, around = self._local(x)
        return objective.scores(around[0, 0]) @ stencil.first(around)[0].T
