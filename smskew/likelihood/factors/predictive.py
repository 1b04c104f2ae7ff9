"""Forecasts where factors lie above the subject or cross it.

Given their effects ``c``, a new row has its subject's own predictive distribution,
moved by ``w'c``. That is averaged over the nodes of the level, where there are any.
Otherwise the row's mean is taken to be linear in a normal ``c``, as it is for the
normal family, and for a known subject at another level than its own. A level that was
never seen adds its whole variance.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from smskew.likelihood.closed_form.cases import MixtureOfCases
from smskew.likelihood.closed_form.effects import ClosedFormPredictive
from smskew.likelihood.factors.levels import Levels
from smskew.likelihood.interface import Ahead, Predictive
from smskew.likelihood.new_rows import RowBatch, RowsAhead
from smskew.numerics.arrays import Array, Indices
from smskew.parameters import Point

#: The most numbers in the copies of subjects' rows that are made at a time.
_CELLS = 1 << 20


class OverLevels:
    """The distribution of new rows, averaged over the outer factors' effects.

    Each row is over its own σ. The rows are taken a few at a time, and none depends on
    which others are asked for.
    """

    def __init__(self, new: RowsAhead, point: Point, levels: Levels) -> None:
        self._new = new
        self._point = point
        self._levels = levels
        self._given = new.spec.without_outer()
        self._scales = new.relative_scales(point)
        self._unseen = new.unseen_variance(point)

    @cached_property
    def _moments(self) -> Array:
        """The new rows' means and variances, (2, rows)."""
        return self._by_row(lambda part: np.array([part.mean(), part.variance()]))

    def mean(self) -> Array:
        """Return the forecast mean of each new row, (rows,)."""
        return self._moments[0]

    def variance(self) -> Array:
        """Return the forecast variance of each new row, (rows,); inf if none."""
        return self._moments[1]

    def quantiles(self, probabilities: Array) -> Array:
        """Return each new row's forecast quantiles, (rows, probabilities)."""
        return self._by_row(lambda part: part.quantiles(probabilities).T).T

    def normals(self, count: int, rng: np.random.Generator) -> Array:
        """Return the means and sds, (2, count, rows), of equally likely normal
        distributions whose mixture approximates each new row's forecast.
        """
        return self._by_row(lambda part: part.normals(count, rng))

    def _by_row(self, compute: Callable[[Predictive], Any]) -> Array:
        """Apply ``compute`` (such as taking the mean) to the predictive distribution of
        each batch of new observations, and join the results.

        Their last axis runs over the new observations, in the order given.
        """
        rows = []
        results = []
        for levels, batch in self._batches():
            rows.append(batch.rows)
            results.append(compute(self._mixture(levels, batch)))
        return np.concatenate(results, axis=-1)[..., np.argsort(np.concatenate(rows))]

    def _batches(self) -> Iterator[tuple[Levels, RowBatch]]:
        """Yield the new observations in small batches, each preceded by the posterior
        of the site (or other factors') effects to use in predicting it.

        A known subject at a new site gets the normal approximation, not quadrature.
        """
        levels = self._levels
        as_normal = replace(levels, nodes=None)
        factor = levels.factor
        for batch in self._new.batches:
            if levels.nodes is None:
                yield levels, batch
                continue
            moved = np.zeros(len(batch.rows), dtype=bool)
            if batch.panel is not None:
                fitted = factor.levels(batch.chunk)[0, batch.who]
                moved = fitted != batch.covariates[factor.name][0, 0]
            if moved.any():
                yield as_normal, batch.take(np.flatnonzero(moved))
            copy = 32 + batch.chunk.cells // len(batch.chunk.subjects)
            size = max(_CELLS // (copy * np.bincount(levels.nodes.level).max()), 1)
            staying = np.flatnonzero(~moved)
            for start in range(0, len(staying), size):
                yield levels, batch.take(staying[start : start + size])

    def _mixture(self, levels: Levels, batch: RowBatch) -> Predictive:
        """Return the predictive distribution of a batch of new observations, averaged
        over ``levels``, the posterior of the effects of factors such as sites.
        """
        new = self._new
        point = self._point
        row = levels.design.of_rows(batch.covariates)
        cases, owner, share, moved = _cases(levels, batch, row)
        z, carried, noise = new.regression(cases, point)
        extra = self._unseen[batch.rows]
        if levels.nodes is None:
            slopes = sparse.csr_array(row.multiply(1 / self._scales[batch.rows, None]))
            if batch.panel is not None:
                slopes = slopes - _through_the_subject(new, levels, batch, point, z)
            extra = extra + levels.between(slopes, slopes)
        ahead = Ahead(np.arange(len(owner)), cases.chunk, cases.who, z, noise)
        shift = carried + moved / self._scales[cases.rows]
        of_cases = ClosedFormPredictive.of(
            self._given, [ahead], new.spec.own_point(point)
        )
        return MixtureOfCases(of_cases, owner, share, shift, extra)


def _cases(
    levels: Levels, batch: RowBatch, row: Any
) -> tuple[RowBatch, Indices, Array, Array]:
    """Repeat each new observation at each quadrature node of its site's (or other
    factor's) random effects, so that its forecast can be averaged over them.

    After the repeats come each one's position in ``batch``, its posterior probability,
    and what those effects add to it. ``row`` is the new observations' sparse design for
    the effects. Without quadrature, each appears once, at the posterior mean.
    """
    if levels.nodes is None:
        owner = node = np.arange(len(batch.rows))
        moved = row @ levels.mean
    else:
        level, design = np.split(batch.covariates[levels.factor.name][:, 0], [1])
        level = level[0].astype(np.intp)
        # A level that was never seen has no design here, so any nodes will do for it.
        owner, node = levels.nodes.of_levels(np.maximum(level, 0))
        moved = (design[:, owner] * levels.at_nodes[node].T).sum(axis=0)
        moved *= level[owner] >= 0
    cases = batch.take(owner)
    if batch.panel is not None:
        chunk = levels.copies(batch.chunk, batch.who)[0]
        cases = replace(cases, chunk=chunk, who=np.arange(len(owner)))
    return cases, owner, levels.shares(node), moved


def _through_the_subject(
    new: RowsAhead, levels: Levels, batch: RowBatch, point: Point, z: Array
) -> Any:
    """Return minus the indirect derivative of each forecast in the effects of factors
    such as sites, for the forecast's variance.

    Larger site effects leave smaller residuals, from which the subject's own effects
    and correlated errors are predicted. ``z`` holds the forecasts' coefficients on the
    subject's effects. The result is sparse, (new rows, factors' effects).
    """
    eliminated = levels.mode.integrand.given
    assumed = batch.panel
    assert assumed is not None
    subjects = assumed.label_order[batch.chunk.subjects[batch.who]]
    total = sparse.csr_array((len(subjects), eliminated.design.size))
    for weight, carried in zip(z, eliminated.carried(), strict=True):
        total = total + carried[subjects].multiply(weight[:, None])
    if batch.chunk.is_correlated:
        links = new.whitened(batch, point)[:, -1]
        sizes = eliminated.design.sizes
        place, row = np.nonzero(batch.chunk.observed[:, batch.who])
        places = row, (np.cumsum(sizes) - sizes)[subjects[row]] + place
        linked = sparse.csr_array(
            (links[place, row], places), (len(subjects), sizes.sum())
        )
        total = total + linked @ eliminated.white.matrix
    return sparse.csr_array(total)
