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
    """How much work it takes to evaluate one subject's density."""

    FORMULA = 0
    INTEGRAL = 1
    DOUBLE_INTEGRAL = 2


@recorded("effects")
@dataclass(frozen=True)
class Effects:
    """The posterior moments of each subject's random effects and weight.

    They are in the user's units, and in the order of the subjects' labels.
    """

    mean: Array  # (subjects, q)
    covariance: Array  # (subjects, q, q)
    weight: Array  # E(u|y), (subjects,): the errors' unless their tail is normal
    inflation: Array  # E(1/u|y) of the errors, (subjects,)


@dataclass(frozen=True)
class Ahead:
    """New rows of a chunk's subjects, each ``z'b`` plus a new error, over its σ."""

    rows: Indices  # positions among all the new rows
    chunk: Chunk
    who: Indices  # each row's subject in the chunk
    z: Array  # (q, rows)
    noise: Array  # the error's dispersion
    #: Each new row's slopes on its subject's residuals, (n, rows), if some of those are
    #: censored.
    carry: Array | None = None

    def take(self, which: Array) -> Ahead:
        """Return the rows at positions ``which``, numbered afresh from zero."""
        carry = None if self.carry is None else self.carry[:, which]
        who = self.who[which]
        z = self.z[:, which]
        return Ahead(np.arange(len(who)), self.chunk, who, z, self.noise[which], carry)


class Predictive(Protocol):
    """The predictive distribution of each of some new rows."""

    def mean(self) -> Array:
        """Return each row's mean, (rows,)."""

    def variance(self) -> Array:
        """Return each row's variance, (rows,), which is inf where none exists."""

    def quantiles(self, probabilities: Array) -> Array:
        """Return each row's quantiles, (rows, len(probabilities))."""

    def normals(self, count: int, rng: np.random.Generator) -> Array | None:
        """Draw ``count`` normal distributions whose equal mixture stands for each row.

        Return their means and standard deviations, (2, count, rows), or None if they
        would be costly to draw.
        """


class Joined:
    """The predictive distribution of all the new rows, joined from parts.

    Each part comes with the positions of its rows.
    """

    def __init__(self, parts: Sequence[tuple[Indices, Predictive]]) -> None:
        self._parts = [part for _, part in parts]
        self._order = np.argsort(np.concatenate([rows for rows, _ in parts]))

    def mean(self) -> Array:
        return np.concatenate([part.mean() for part in self._parts])[self._order]

    def variance(self) -> Array:
        return np.concatenate([part.variance() for part in self._parts])[self._order]

    def quantiles(self, probabilities: Array) -> Array:
        quantiles = [part.quantiles(probabilities) for part in self._parts]
        return np.concatenate(quantiles)[self._order]

    def normals(self, count: int, rng: np.random.Generator) -> Array | None:
        normals = [part.normals(count, rng) for part in self._parts]
        drawn = [part for part in normals if part is not None]
        return np.concatenate(drawn, axis=-1)[..., self._order] if drawn else None


class Searcher(Protocol):
    """The search, as the starts use it to find the peaks of other models."""

    def maxima(self, likelihood: Likelihood, panel: Panel) -> Peaks:
        """Return a likelihood's peaks by the whole search, without any penalty."""

    def rough_maxima(self, likelihood: Likelihood, panel: Panel) -> Peaks:
        """Return a likelihood's peaks by a quicker search, under this one's penalty."""


class Starts(ABC):
    """The points from which the search for a likelihood's maximum climbs.

    Each round of the search has a method, which returns a list of batches of points.
    """

    def __init__(self, likelihood: Likelihood, panel: Panel, search: Searcher) -> None:
        self.likelihood = likelihood
        self.spec = likelihood.spec
        self.panel = panel
        self.search = search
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
        """Return the first round's starts for a model with symmetric effects."""

    def skewed(self, symmetric: Peaks) -> list[Point]:
        """Return the first round's starts for a model with skewed effects.

        ``symmetric`` holds the peaks of the same model without that skewness.
        """
        raise NotImplementedError

    def nested(self) -> list[Point]:
        """Return the peaks of simpler models, as further starts for the first round."""
        return []

    def second(self, peaks: Peaks) -> list[Point]:
        """Return the second round's starts, given the first round's peaks.

        On large data this round runs only on a sample of the subjects.
        """
        return []

    def last(self, peaks: Peaks) -> list[Point]:
        """Return the last round's starts, given the peaks so far.

        On large data this round runs on every sample of the subjects.
        """
        return []

    def across_zero(self, peaks: Peaks) -> list[Point]:
        """Return further starts if the best climb may have stalled at zero skewness."""
        return []

    def beside(self, earlier: Point) -> list[Point]:
        """Return starts near ``earlier``, the only peak of a similar data set.

        They take the place of a full search. The list is empty if one is needed.
        """
        return []

    def is_settled(self, peaks: Peaks) -> bool:
        """Return whether the climbs from ``beside`` leave no room for another peak."""
        return False


@dataclass(frozen=True)
class Likelihood(ABC):
    """A model's density, and everything that is conditional on the responses."""

    spec: Specification

    #: Whether a subject's responses are one skew-normal vector over the root of one
    #: weight. ECME, the score tests for shape and the exact normal scores need that.
    is_skew_elliptical: ClassVar[bool] = False
    #: What the independent units are, to follow the words "the sandwich by".
    unit: ClassVar[str] = "subject"

    @property
    def why_no_score_test(self) -> str:
        """The reason that score tests cannot add up the subjects' scores, or ""."""
        return ""

    def of(self, spec: Specification) -> Self:
        """Return a likelihood that integrates in this way, for a simpler model."""
        return replace(self, spec=spec)

    @property
    @abstractmethod
    def cost(self) -> Cost:
        """The work of one subject's density, by which callers budget simulations."""

    @property
    def obstacle(self) -> str:
        """The reason that the density cannot be computed, or "" if it can."""
        return ""

    @property
    def has_marginal(self) -> bool:
        """Whether a posterior can have each unit's density without its effects."""
        return self.spec.process is not None or not self.obstacle

    def nearest(self, errors: Family) -> str:
        """Return, as text, the options of the nearest model with no ``obstacle``."""
        return ""

    @property
    def why_not_within_factors(self) -> str:
        """The ``obstacle`` that this likelihood would have with outer factors added."""
        return ""

    def nearest_within_factors(self, errors: Family) -> str:
        """Return the options of the nearest model that can have outer factors."""
        return ""

    def why_no_expected_information(self, panel: Panel) -> str:
        """Return why ``Objective.expected_information`` cannot be used, or else "".

        The reason is worded as the end of a sentence.
        """
        return "needs symmetric errors that share the effects' tail"

    @abstractmethod
    def log_density(self, panel: Panel, points: Point) -> Array:
        """Return each independent unit's log density, (B, units), in label order."""

    def log_densities(self, panel: Panel, points: Point) -> Iterator[Array]:
        """Yield the units' log densities at many points, a few points at a time."""
        for batch in panel.batches(len(points)):
            yield self.log_density(panel, points[batch])

    def total(self, panel: Panel, points: Point, reml: bool = False) -> Array:
        """Return the log-likelihood at each point, (B,), restricted if ``reml``."""
        total = self.log_density(panel, points).sum(axis=1)
        return total + restricted_term(self.spec, panel, points) if reml else total

    def objective(
        self, coords: Parameterization, panel: Panel, reml: bool = False
    ) -> Objective:
        """Return the log-likelihood as a function of ``coords``, with derivatives."""
        if coords.is_direct:
            return self._objective(coords, panel, reml)
        return ThroughSearch(coords, panel, reml, make=self._objective)

    @abstractmethod
    def _objective(
        self, coords: Parameterization, panel: Panel, reml: bool
    ) -> Objective:
        """Return the objective in ``coords`` whose factors' covariances are over σ²."""

    def dense_units(self, panel: Panel, points: Point) -> Iterator[tuple[Array, Array]]:
        """Yield dense matrices for a few independent units at a time.

        Each item holds their dispersion matrices V at S points, (S, N, n, n), and their
        columns ``[Z X y]``, (N, n, k).
        """
        return (matrices[:2] for matrices in dense.by_subject(panel, points))

    def outer_effects(self, panel: Panel, point: Point) -> list[tuple[Array, Array]]:
        """Return each outer factor's scaled effects over σ, given the responses.

        Each factor has its means, (levels, k), and its covariances, (levels, k, k).
        """
        return []

    def at_the_mean(self, panel: Panel, point: Point) -> tuple[Panel, Point]:
        """Return a panel of independent, uncensored subjects, and its model's point.

        The outer factors' effects and the censored responses are put at their means
        given the data.
        """
        return panel, point

    def completed(self, panel: Panel, point: Point, rng: np.random.Generator) -> Panel:
        """Return the panel with any censored responses drawn, given the data."""
        return panel

    @abstractmethod
    def starts(self, panel: Panel, search: Searcher) -> Starts:
        """Return the source of the points from which the search climbs."""

    @abstractmethod
    def moments(self, chunk: Chunk, point: Point) -> Sequence[Array]:
        """Return the posterior moments of a chunk's subjects, as in ``Effects``.

        They are the effects' mean and covariance, and the means of the weight and of
        its inverse. The effects are scaled, over σ and uncentred, and the subjects come
        last.
        """

    def effects(self, panel: Panel, point: Point) -> Effects:
        """Return the moments of each subject's effects and weight, given its rows."""
        parts = [self.moments(chunk, point) for chunk in panel.chunks]
        return self._in_user_units(panel, point, parts)

    def row_weights(self, panel: Panel, point: Point) -> Array:
        """Return each row's posterior mean weight, in the user's order of the rows.

        Only a model in which each row has a weight of its own has these.
        """
        raise NotImplementedError

    def _in_user_units(
        self, panel: Panel, point: Point, parts: Sequence[Sequence[Array]]
    ) -> Effects:
        """Join the chunks' ``moments``, centre them, and undo the scaling."""
        mean, square, weight, inflation = (
            np.moveaxis(panel.by_subject(list(part)), -1, 0)
            for part in zip(*parts, strict=True)
        )
        units = self.spec.scaling.effects * point.sigma
        endless = np.isinf(square)
        square = units @ np.where(endless, 0, square) @ units.T
        square = np.where(endless, np.inf, (square + square.swapaxes(1, 2)) / 2)
        mean = (mean - point.centring) @ units.T
        scales = self.spec.covariance.subject_scales(point.covariance, panel)
        return Effects(scales * mean, self_outer(scales) * square, weight, inflation)

    @abstractmethod
    def draw_effects(
        self, panel: Panel, points: Point, rng: np.random.Generator
    ) -> Sequence[Array]:
        """Draw the subjects' latent variables given the responses, once at each point.

        Return the scaled effects, (S, q, N), the effects' weights, (S, N), and the
        errors' weights, (S, N).
        """

    @abstractmethod
    def predictive(self, new: Sequence[Ahead], point: Point) -> Predictive:
        """Return the distribution of new rows, given their subjects' observed rows.

        Each new row is ``z'b`` plus its error, with the random effects ``b`` uncentred.
        """

    def forecast(self, new: RowsAhead, point: Point) -> tuple[Predictive, Array]:
        """Return the distribution of new rows, and a shift to add to each, over its σ.

        The shift is the part of a row that its subject's observed residuals carry over.
        """
        ahead = []
        shift = np.zeros(len(new.rows.codes))
        for batch in new.batches:
            z, shift[batch.rows], noise = new.regression(batch, point)
            carry = new.carry(batch, point)
            ahead.append(Ahead(batch.rows, batch.chunk, batch.who, z, noise, carry))
        return self.predictive(ahead, point), shift
