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
    """The posterior moments of each subject's random effects and mixing weight u.

    They are in the user's units, and in the order of the subjects' labels.
    """

    mean: Array  # (subjects, q)
    covariance: Array  # (subjects, q, q)
    weight: Array  # E(u|y), (subjects,): the errors' unless their tail is normal
    inflation: Array  # E(1/u|y) of the errors, (subjects,)


@dataclass(frozen=True)
class Ahead:
    """Rows to forecast for a batch of subjects, each ``z'b`` plus an error, over σ."""

    rows: Indices  # positions among all the new rows
    chunk: Chunk
    who: Indices  # each row's subject in the chunk
    z: Array  # (q, rows)
    noise: Array  # the error's dispersion
    #: Each new row's slopes on its subject's residuals, (n, rows), if some of those are
    #: censored.
    carry: Array | None = None

    def take(self, which: Array) -> Ahead:
        """Return only the rows to forecast at positions ``which``, renumbered."""
        carry = None if self.carry is None else self.carry[:, which]
        who = self.who[which]
        z = self.z[:, which]
        return Ahead(np.arange(len(who)), self.chunk, who, z, self.noise[which], carry)


class Predictive(Protocol):
    """The predictive distribution of each of some new rows."""

    def mean(self) -> Array:
        """Return the predictive mean of each row to forecast, (rows,)."""

    def variance(self) -> Array:
        """Return each new row's predictive variance, (rows,); inf where none exists."""

    def quantiles(self, probabilities: Array) -> Array:
        """Return each new row's predictive quantiles, (rows, len(probabilities))."""

    def normals(self, count: int, rng: np.random.Generator) -> Array | None:
        """Draw ``count`` normals whose equal mixture approximates each row's forecast.

        Return their means and sds, (2, count, rows), or None if they are costly to
        draw.
        """


class Joined:
    """The predictive distribution of all the new rows, joined from parts.

    Each part comes with the positions of its rows.
    """

    def __init__(self, parts: Sequence[tuple[Indices, Predictive]]) -> None:
        self._parts = [part for _, part in parts]
        self._order = np.argsort(np.concatenate([rows for rows, _ in parts]))

    def mean(self) -> Array:
        """Return each new row's predictive mean, in the rows' original order."""
        return np.concatenate([part.mean() for part in self._parts])[self._order]

    def variance(self) -> Array:
        """Return each new row's predictive variance, in the rows' original order."""
        return np.concatenate([part.variance() for part in self._parts])[self._order]

    def quantiles(self, probabilities: Array) -> Array:
        """Return each new row's predictive quantiles, (rows, len(probabilities))."""
        quantiles = [part.quantiles(probabilities) for part in self._parts]
        return np.concatenate(quantiles)[self._order]

    def normals(self, count: int, rng: np.random.Generator) -> Array | None:
        """Draw means and sds, (2, count, rows), of normals that mix to a forecast."""
        normals = [part.normals(count, rng) for part in self._parts]
        drawn = [part for part in normals if part is not None]
        return np.concatenate(drawn, axis=-1)[..., self._order] if drawn else None


class Searcher(Protocol):
    """A maximiser of likelihoods, to get starting values from simpler models."""

    def maxima(self, likelihood: Likelihood, panel: Panel) -> Peaks:
        """Return a likelihood's local maxima by the full search, with no penalty."""

    def rough_maxima(self, likelihood: Likelihood, panel: Panel) -> Peaks:
        """Return a likelihood's local maxima by a quick search, keeping any penalty."""


class Starts(ABC):
    """The starting values for each round of the search for a likelihood's maximum.

    Each round has a method, which returns a list of batches of parameter values.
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
        """Return the all-normal model's likelihood and its rough estimates."""
        normal = self.likelihood.of(self.spec.normal())
        return normal, self.search.rough_maxima(normal, self.panel).points(1)[0]

    @abstractmethod
    def symmetric(self) -> list[Point]:
        """Return the optimiser's first starting values for symmetric random effects."""

    def skewed(self, symmetric: Peaks) -> list[Point]:
        """Return the optimiser's first starting values, for skewed random effects.

        ``symmetric`` holds the local maxima of the same model without that skewness.
        """
        raise NotImplementedError

    def nested(self) -> list[Point]:
        """Return simpler, nested models' estimates, as extra starting values."""
        return []

    def second(self, peaks: Peaks) -> list[Point]:
        """Return starting values for a second search, given the first's local maxima.

        On large data this round runs only on a sample of the subjects.
        """
        return []

    def last(self, peaks: Peaks) -> list[Point]:
        """Return starting values for a last search, given the local maxima so far.

        On large data this round runs on every sample of the subjects.
        """
        return []

    def across_zero(self, peaks: Peaks) -> list[Point]:
        """Return new starting values if the fit may be stuck at zero skewness."""
        return []

    def beside(self, earlier: Point) -> list[Point]:
        """Return starting values near ``earlier``, the only maximum for similar data.

        They take the place of a full search. The list is empty if one is needed.
        """
        return []

    def is_settled(self, peaks: Peaks) -> bool:
        """Return whether a refit from earlier estimates can skip the full search.

        It can if the local maxima that it found, ``peaks``, leave no room for another.
        """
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
        """Return a likelihood computed by the same method, for the model ``spec``."""
        return replace(self, spec=spec)

    @property
    @abstractmethod
    def cost(self) -> Cost:
        """Whether a subject's density takes a formula, an integral or a double one."""

    @property
    def obstacle(self) -> str:
        """The reason that the density cannot be computed, or "" if it can."""
        return ""

    @property
    def has_marginal(self) -> bool:
        """Whether the marginal likelihood, over the effects, is available for WAIC."""
        return self.spec.process is not None or not self.obstacle

    def nearest(self, errors: Family) -> str:
        """Return, as text, the options of the most similar model that fit() can take.

        It is advice for the error raised when this likelihood cannot be computed.
        """
        return ""

    @property
    def why_not_within_factors(self) -> str:
        """Why this likelihood could not be computed if grouping factors above or across
        the subject (such as sites) were added, or "" if it could.
        """
        return ""

    def nearest_within_factors(self, errors: Family) -> str:
        """Return, as advice in an error, the options of the most similar model that
        fit() can estimate with grouping factors above or across the subject.
        """
        return ""

    def why_no_expected_information(self, panel: Panel) -> str:
        """Return why the expected Fisher information is unavailable, or else "".

        The reason is worded as the end of a sentence.
        """
        return "needs symmetric errors that share the effects' tail"

    @abstractmethod
    def log_density(self, panel: Panel, points: Point) -> Array:
        """Return the marginal log-likelihood of each subject, or independent cluster.

        The result is (B sets of parameter values, subjects or clusters in label order).
        """

    def log_densities(self, panel: Panel, points: Point) -> Iterator[Array]:
        """Yield each subject's or cluster's log-likelihood, by batch of parameters."""
        for batch in panel.batches(len(points)):
            yield self.log_density(panel, points[batch])

    def total(self, panel: Panel, points: Point, reml: bool = False) -> Array:
        """Return the log-likelihood (REML if ``reml``) at each set of parameters."""
        total = self.log_density(panel, points).sum(axis=1)
        return total + restricted_term(self.spec, panel, points) if reml else total

    def objective(
        self, coords: Parameterization, panel: Panel, reml: bool = False
    ) -> Objective:
        """Return the log-likelihood to maximise, in the parameterisation ``coords``."""
        if coords.is_direct:
            return self._objective(coords, panel, reml)
        return ThroughSearch(coords, panel, reml, make=self._objective)

    @abstractmethod
    def _objective(
        self, coords: Parameterization, panel: Panel, reml: bool
    ) -> Objective:
        """Build the log-likelihood function, with derivatives, that a fit maximises.

        The parameterisation ``coords`` must give grouping factors' covariances over σ².
        """

    def dense_units(self, panel: Panel, points: Point) -> Iterator[tuple[Array, Array]]:
        """Yield dense matrices for N subjects, or independent clusters, at a time.

        Each item holds their marginal dispersion matrices V at S sets of parameter
        values, (S, N, n, n), and their columns ``[Z X y]``, (N, n, k).
        """
        return (matrices[:2] for matrices in dense.by_subject(panel, points))

    def outer_effects(self, panel: Panel, point: Point) -> list[tuple[Array, Array]]:
        """Predict the random effects of grouping factors above or across the subject.

        Each factor has posterior means, (levels, k), and covariances, (levels, k, k),
        in standardised units over σ.
        """
        return []

    def at_the_mean(self, panel: Panel, point: Point) -> tuple[Panel, Point]:
        """Return data and parameter values for independent, uncensored subjects.

        Censored responses, and the effects of grouping factors above or across the
        subject, are fixed at their conditional means given the data.
        """
        return panel, point

    def completed(self, panel: Panel, point: Point, rng: np.random.Generator) -> Panel:
        """Return the data with any censored responses imputed by a conditional draw."""
        return panel

    @abstractmethod
    def starts(self, panel: Panel, search: Searcher) -> Starts:
        """Return the object that supplies starting values for maximum likelihood."""

    @abstractmethod
    def moments(self, chunk: Chunk, point: Point) -> Sequence[Array]:
        """Return posterior moments of a batch of subjects' random effects and weights.

        They are the effects' mean and covariance (standardised, over σ, uncentred),
        then E(u|y) and E(1/u|y) for the latent mixing weight u. Subjects come last.
        """

    def effects(self, panel: Panel, point: Point) -> Effects:
        """Return the posterior moments of each subject's effects and mixing weight."""
        parts = [self.moments(chunk, point) for chunk in panel.chunks]
        return self._in_user_units(panel, point, parts)

    def row_weights(self, panel: Panel, point: Point) -> Array:
        """Return each row's posterior mean mixing weight u, in the user's row order.

        A small one marks an outlier. Only errors with a latent u per row have these.
        """
        raise NotImplementedError

    def _in_user_units(
        self, panel: Panel, point: Point, parts: Sequence[Sequence[Array]]
    ) -> Effects:
        """Join batches of subjects' posterior moments, centred, in the data's units."""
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
        """Draw the subjects' random effects and mixing weights, given the responses.

        Return, for S sets of parameter values, the standardised effects, (S, q, N), and
        the latent weights u that make the effects' and the errors' tails heavy, each
        (S, N).
        """

    @abstractmethod
    def predictive(self, new: Sequence[Ahead], point: Point) -> Predictive:
        """Return the distribution of new rows, given their subjects' observed rows.

        Each new row is ``z'b`` plus its error, with the random effects ``b`` uncentred.
        """

    def forecast(self, new: RowsAhead, point: Point) -> tuple[Predictive, Array]:
        """Return new rows' predictive distribution and a shift to add to each, over σ.

        The shift is what serial correlation carries over from the observed residuals.
        """
        ahead = []
        shift = np.zeros(len(new.rows.codes))
        for batch in new.batches:
            z, shift[batch.rows], noise = new.regression(batch, point)
            carry = new.carry(batch, point)
            ahead.append(Ahead(batch.rows, batch.chunk, batch.who, z, noise, carry))
        return self.predictive(ahead, point), shift
