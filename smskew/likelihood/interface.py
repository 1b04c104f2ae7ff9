"""What every likelihood gives to the estimators, forecasts and diagnostics."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import ClassVar, Protocol, Self

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.families import Family
from smskew.likelihood import dense
from smskew.likelihood.new_rows import RowsAhead
from smskew.likelihood.objective import Objective, Peaks, ThroughSearch
from smskew.likelihood.restricted import restricted_term
from smskew.numerics.arrays import Array, Indices, self_outer
from smskew.parameters import Parameterization, Point, Specification
from smskew.storage.record import recorded


class Cost(IntEnum):
    """What a subject's density takes."""

    FORMULA = 0
    INTEGRAL = 1
    DOUBLE_INTEGRAL = 2


@recorded("effects")
@dataclass(frozen=True)
class Effects:
    """Each subject's posterior, in the user's units and the order of the labels."""

    mean: Array  # (subjects, q)
    covariance: Array  # (subjects, q, q)
    weight: Array  # E(u|y), (subjects,): the errors' unless their tail is normal
    inflation: Array  # E(1/u|y) of the errors, (subjects,)


@dataclass(frozen=True)
class Ahead:
    """New rows of a chunk's subjects, each over its σ: ``z'b`` plus a new error."""

    rows: Indices  # positions among all the new rows
    chunk: Chunk
    who: Indices  # each row's subject in the chunk
    z: Array  # (q, rows)
    noise: Array  # the error's dispersion
    #: (n, rows): how it moves with its subject's residuals, if some are censored.
    carry: Array | None = None

    def take(self, which: Array) -> Ahead:
        """Some of the rows, numbered afresh."""
        carry = None if self.carry is None else self.carry[:, which]
        own = self.who[which], self.z[:, which], self.noise[which], carry
        return Ahead(np.arange(len(own[0])), self.chunk, *own)


class Predictive(Protocol):
    """The distribution of each of some new rows."""

    def mean(self) -> Array:
        """(rows,)."""

    def variance(self) -> Array:
        """(rows,); inf where none exists."""

    def quantiles(self, probabilities: Array) -> Array:
        """(rows, len(probabilities))."""

    def normals(self, count: int, rng: np.random.Generator) -> Array | None:
        """Means and spreads, (2, count, rows), of a mixture; None if costly."""


class Joined:
    """Predictive distributions, each for the rows at some positions."""

    def __init__(self, parts: Sequence[tuple[Indices, Predictive]]) -> None:
        self._parts = [part for _, part in parts]
        self._order = np.argsort(np.concatenate([rows for rows, _ in parts]))

    def mean(self) -> Array:
        return np.concatenate([part.mean() for part in self._parts])[self._order]

    def variance(self) -> Array:
        return np.concatenate([part.variance() for part in self._parts])[self._order]

    def quantiles(self, probabilities: Array) -> Array:
        each = [part.quantiles(probabilities) for part in self._parts]
        return np.concatenate(each)[self._order]

    def normals(self, count: int, rng: np.random.Generator) -> Array | None:
        each = [part.normals(count, rng) for part in self._parts]
        found = [part for part in each if part is not None]
        return np.concatenate(found, axis=-1)[..., self._order] if found else None


class Searcher(Protocol):
    """Finds the peaks of other models, from which some starts are made."""

    def maxima(self, likelihood: Likelihood, panel: Panel) -> Peaks:
        """By the whole search, without any penalty."""

    def rough_maxima(self, likelihood: Likelihood, panel: Panel) -> Peaks:
        """By a quicker one, under the same penalty."""


class Starts(ABC):
    """Where the search climbs from. Each method is a round, and gives batches."""

    def __init__(self, likelihood: Likelihood, panel: Panel, search: Searcher) -> None:
        self.likelihood, self.spec = likelihood, likelihood.spec
        self.panel, self.search = panel, search
        #: Whether to settle the errors' covariance first, and search the whitened data.
        self.whitens_first = False
        #: Whether a symmetric model has a second round.
        self.has_second_round = False
        #: How far behind the leader a climb of the first round may be given up.
        self.race = np.inf
        #: Whether ``symmetric`` gives the whole first round, for skewed effects too.
        self.is_direct = False
        #: Whether a sample of the subjects would mislead.
        self.needs_all_subjects = False

    def normal_fit(self) -> tuple[Likelihood, Point]:
        """Return the likelihood of the normal model, and its rough maximum."""
        normal = self.likelihood.of(self.spec.normal())
        return normal, self.search.rough_maxima(normal, self.panel).points(1)[0]

    @abstractmethod
    def symmetric(self) -> list[Point]:
        """The first round, for symmetric effects."""

    def skewed(self, symmetric: Peaks) -> list[Point]:
        """The first for skewed effects, given the peaks without that skewness."""
        raise NotImplementedError

    def nested(self) -> list[Point]:
        """The peaks of simpler models, to join the first round."""
        return []

    def second(self, peaks: Peaks) -> list[Point]:
        """Given the first round's peaks. Large data have it on their sample alone."""
        return []

    def last(self, peaks: Peaks) -> list[Point]:
        """Given the peaks so far, on every sample."""
        return []

    def across_zero(self, peaks: Peaks) -> list[Point]:
        """If the climb to the highest peak may have stalled at zero skewness."""
        return []

    def beside(self, earlier: Point) -> list[Point]:
        """All that is needed, given the only peak of like data; none if unsure."""
        return []

    def is_settled(self, peaks: Peaks) -> bool:
        """Whether the climbs from ``beside`` leave no room for another peak."""
        return False


@dataclass(frozen=True)
class Likelihood(ABC):
    """A model's density, and all that is conditional on the responses."""

    spec: Specification

    #: Whether a subject's responses are one skew-normal vector over the root of one
    #: weight. ECME, the score tests for shape and the exact normal scores need that.
    is_skew_elliptical: ClassVar[bool] = False
    #: What the independent units are, to follow the words "the sandwich by".
    unit: ClassVar[str] = "subject"

    @property
    def why_no_score_test(self) -> str:
        """Why the score tests cannot add up the subjects' scores; empty if they can."""
        return ""

    def of(self, spec: Specification) -> Self:
        """The same way of integrating, for a simpler model."""
        return replace(self, spec=spec)

    @property
    @abstractmethod
    def cost(self) -> Cost:
        """By which callers budget their simulations."""

    @property
    def obstacle(self) -> str:
        """Why the density is out of reach; empty if it is not."""
        return ""

    @property
    def has_marginal(self) -> bool:
        """Whether a posterior can have each unit's density without its effects."""
        return self.spec.process is not None or not self.obstacle

    def nearest(self, errors: Family) -> str:
        """The options of the nearest model that has no ``obstacle``."""
        return ""

    @property
    def why_not_within_factors(self) -> str:
        """The ``obstacle`` of this likelihood if outer factors are added to it."""
        return ""

    def nearest_within_factors(self, errors: Family) -> str:
        """Return the options of the nearest model that can have outer factors."""
        return ""

    def why_no_expected_information(self, panel: Panel) -> str:
        """The end of a sentence; empty if ``Objective.expected_information`` works."""
        return "needs symmetric errors that share the effects' tail"

    @abstractmethod
    def log_density(self, panel: Panel, points: Point) -> Array:
        """Each independent unit's, (B, units), in the order of the labels."""

    def log_densities(self, panel: Panel, points: Point) -> Iterator[Array]:
        """The same for a posterior's many points, a few at a time."""
        for some in panel.batches(len(points)):
            yield self.log_density(panel, points[some])

    def total(self, panel: Panel, points: Point, reml: bool = False) -> Array:
        """The log-likelihood, restricted if asked, (B,)."""
        total = self.log_density(panel, points).sum(axis=1)
        return total + restricted_term(self.spec, panel, points) if reml else total

    def objective(
        self, coords: Parameterization, panel: Panel, reml: bool = False
    ) -> Objective:
        """The log-likelihood with its derivatives, in some coordinates."""
        if coords.is_direct:
            return self._objective(coords, panel, reml)
        return ThroughSearch(coords, panel, reml, make=self._objective)

    @abstractmethod
    def _objective(
        self, coords: Parameterization, panel: Panel, reml: bool
    ) -> Objective:
        """The same, in coordinates in which each factor's covariance is over σ²."""

    def dense_units(self, panel: Panel, points: Point) -> Iterator[tuple[Array, Array]]:
        """Yield a few units' ``V``, (S, N, n, n), and their ``[Z X y]``, (N, n, k)."""
        return (each[:2] for each in dense.by_subject(panel, points))

    def outer_effects(self, panel: Panel, point: Point) -> list[tuple[Array, Array]]:
        """Return each outer factor's scaled effects over σ, given the responses.

        They are the means, (levels, k), and the covariances, (levels, k, k).
        """
        return []

    def at_the_mean(self, panel: Panel, point: Point) -> tuple[Panel, Point]:
        """Independent, exact subjects: outer effects and censored rows at the mean."""
        return panel, point

    def completed(self, panel: Panel, point: Point, rng: np.random.Generator) -> Panel:
        """With any censored responses drawn, given the data."""
        return panel

    @abstractmethod
    def starts(self, panel: Panel, search: Searcher) -> Starts:
        """The sources of starts."""

    @abstractmethod
    def moments(self, chunk: Chunk, point: Point) -> Sequence[Array]:
        """The fields of ``Effects``: scaled, over σ, uncentred, and subjects last."""

    def effects(self, panel: Panel, point: Point) -> Effects:
        """``E(b|y)``, ``cov(b|y)`` and the weight's moments."""
        parts = [self.moments(chunk, point) for chunk in panel.chunks]
        return self._in_user_units(panel, point, parts)

    def row_weights(self, panel: Panel, point: Point) -> Array:
        """``E(u|y)`` in the user's order, where each row has a weight of its own."""
        raise NotImplementedError

    def _in_user_units(
        self, panel: Panel, point: Point, parts: Sequence[Sequence[Array]]
    ) -> Effects:
        mean, square, weight, inflation = (
            np.moveaxis(panel.by_subject(list(part)), -1, 0)
            for part in zip(*parts, strict=True)
        )
        units, endless = self.spec.scaling.effects * point.sigma, np.isinf(square)
        square = units @ np.where(endless, 0, square) @ units.T
        square = np.where(endless, np.inf, (square + square.swapaxes(1, 2)) / 2)
        mean = (mean - point.centring) @ units.T
        scales = self.spec.covariance.subject_scales(point.covariance, panel)
        return Effects(scales * mean, self_outer(scales) * square, weight, inflation)

    @abstractmethod
    def draw_effects(
        self, panel: Panel, points: Point, rng: np.random.Generator
    ) -> Sequence[Array]:
        """Given ``y``, at each point: scaled effects, (S, q, N), and both weights."""

    @abstractmethod
    def predictive(self, new: Sequence[Ahead], point: Point) -> Predictive:
        """Of ``z'b`` plus the error, with ``b`` uncentred, given the subjects' rows."""

    def forecast(self, new: RowsAhead, point: Point) -> tuple[Predictive, Array]:
        """Return the distribution of new rows, and each one's shift, over its σ."""
        ahead, shift = [], np.zeros(len(new.rows.codes))
        for batch in new.batches:
            z, shift[batch.rows], noise = new.regression(batch, point)
            carry = new.carry(batch, point)
            ahead.append(Ahead(batch.rows, batch.chunk, batch.who, z, noise, carry))
        return self.predictive(ahead, point), shift
