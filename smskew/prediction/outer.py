"""Forecasts where factors lie above the subject or cross it.

Given their effects ``c``, a new row has its subject's own predictive distribution,
moved by ``w'c``. That is averaged over the nodes of the level, where there are any.
Otherwise the row's mean is taken to be linear in a normal ``c``, as it is for the
normal family. A level that was never seen adds its whole variance.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from smskew.likelihood.factors.levels import Levels
from smskew.likelihood.interface import Ahead, Predictive
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.quantiles import normal_mixture_quantiles
from smskew.parameters import Point
from smskew.prediction.new_rows import NewRows, RowBatch

#: The most normal components in a row's mixture, the fewest, and the most for all rows.
_COMPONENTS, _FEWEST, _CELLS = 20_000, 200, 10_000_000


@dataclass(frozen=True)
class OverLevels:
    """Each new row is a mixture of cases, plus a normal variable."""

    cases: Predictive
    #: For each case: its row, its share of that row, and what it is moved by.
    owner: Indices
    share: Array
    shift: Array
    #: By row.
    extra: Array
    is_normal: bool

    def _averaged(self, values: Array) -> Array:
        return np.bincount(self.owner, self.share * values, len(self.extra))

    def mean(self) -> Array:
        return self._averaged(self.cases.mean() + self.shift)

    def variance(self) -> Array:
        within = self._averaged(self.cases.variance())
        with np.errstate(invalid="ignore"):
            apart = self.cases.mean() + self.shift - self.mean()[self.owner]
            total = within + self._averaged(apart**2) + self.extra
        return np.where(np.isinf(within), np.inf, total)

    def quantiles(self, probabilities: Array) -> Array:
        count = np.clip(_CELLS // len(self.extra), _FEWEST, _COMPONENTS)
        centres, spreads = self.normals(
            1 if self.is_normal else int(count), np.random.default_rng(0)
        )
        return np.transpose(
            [normal_mixture_quantiles(centres, spreads, p) for p in probabilities]
        )

    def normals(self, count: int, rng: np.random.Generator) -> Array:
        """The cases are taken in proportion to their shares."""
        order, rows = np.argsort(self.owner, kind="stable"), np.arange(len(self.extra))
        share = (self.share / self._averaged(np.ones(1))[self.owner])[order]
        marks = rows + (np.arange(count)[:, None] + rng.random(len(rows))) / count
        ends = np.cumsum(np.bincount(self.owner)) - 1
        case = order[np.minimum(np.searchsorted(share.cumsum(), marks), ends)]
        depth = -(-count * len(rows) // len(order)) * min(4, len(order) // len(rows))
        drawn = self.cases.normals(depth, rng)
        assert drawn is not None
        centres, spreads = drawn[:, np.arange(count)[:, None] % depth, case]
        return np.array([centres + self.shift[case], np.sqrt(spreads**2 + self.extra)])


def over_levels(new: NewRows, point: Point) -> OverLevels:
    """The new rows, each over its own σ."""
    spec, likelihood = new.spec, new.likelihood
    panel, own = new.sources[0][1], new.relative_scales(point)
    levels = likelihood.levels(panel, point)  # type: ignore[attr-defined]
    if levels.nodes is not None and not _keep_their_levels(new):
        levels = replace(levels, nodes=None)
    design, bands = levels.mode.integrand.design, levels.mode.integrand.bands
    ahead, parts, extra, count = [], [], new.unseen_variance(point), 0
    for batch in new.batches:
        row = design.sparse(batch.levels.T)
        cases, owner, share, moved = _cases(levels, batch, row, len(bands))
        z, carried, noise = new.regression(cases, point)
        ahead.append(
            Ahead(count + np.arange(len(owner)), cases.chunk, cases.who, z, noise)
        )
        parts.append((cases.rows, share, carried + moved / own[cases.rows]))
        count += len(owner)
        if levels.nodes is None or batch.panel is None:
            slopes = sparse.csr_array(row.multiply(1 / own[batch.rows, None]))
            if batch.panel is not None:
                slopes = slopes - _through_the_subject(new, levels, batch, point, z)
            if levels.nodes is None:
                extra[batch.rows] += levels.between(slopes, slopes)
    predictive = likelihood.predictive(ahead, spec.own_point(point))
    rows, share, shift = map(np.concatenate, zip(*parts, strict=True))
    return OverLevels(predictive, rows, share, shift, extra, spec.is_normal)


def _keep_their_levels(new: NewRows) -> bool:
    """Whether every known subject's new rows are at its own level."""
    at = new.spec.error_cov.factors.packed_at[-1].start
    return all(
        batch.chunk.levels is None
        or (batch.chunk.levels[0, at, batch.who] == batch.levels[at]).all()
        for batch in new.batches
    )


def _cases(
    levels: Levels, batch: RowBatch, row: Any, width: int
) -> tuple[RowBatch, Indices, Array, Array]:
    """The batch at each node: each case's row in the batch, its share, and ``w'c``."""
    if levels.nodes is None:
        owner = np.arange(len(batch.rows))
        chunk = (
            batch.chunk
            if batch.panel is None
            else levels.copies(batch.chunk, batch.who)[0]
        )
        cases = batch if batch.panel is None else replace(batch, chunk=chunk, who=owner)
        return cases, owner, np.ones(len(owner)), row @ levels.mean
    level, design = batch.levels[-1 - width].astype(np.intp), batch.levels[-width:]
    # A level that was never seen has no design here, so any nodes will do for it.
    owner, node = levels.nodes.of_levels(np.maximum(level, 0))
    cases = batch.take(owner)
    if batch.panel is not None:
        cases = replace(
            cases,
            chunk=levels.copies(batch.chunk, batch.who)[0],
            who=np.arange(len(owner)),
        )
    moved = (design[:, owner] * levels.at_nodes[node].T).sum(axis=0) * (
        level[owner] >= 0
    )
    return cases, owner, levels.shares(node), moved


def _through_the_subject(
    new: NewRows, levels: Levels, batch: RowBatch, point: Point, z: Array
) -> Any:
    """How the forecast falls with ``c``, which takes from its subject's residuals."""
    given, assumed = levels.mode.integrand.given, batch.panel
    assert assumed is not None
    subjects = assumed.label_order[batch.chunk.subjects[batch.who]]
    total = sparse.csr_array((len(subjects), given.design.size))
    for weight, carried in zip(z, given.carried(), strict=True):
        total = total + carried[subjects].multiply(weight[:, None])
    if batch.chunk.is_correlated:
        links, sizes = new.whitened(batch, point)[:, -1], given.design.sizes
        place, row = np.nonzero(batch.chunk.observed[:, batch.who])
        places = row, (np.cumsum(sizes) - sizes)[subjects[row]] + place
        linked = sparse.csr_array(
            (links[place, row], places), (len(subjects), sizes.sum())
        )
        total = total + linked @ given.white.matrix
    return sparse.csr_array(total)
