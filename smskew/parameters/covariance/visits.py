"""The errors' covariance as one matrix over the visits.

Where subjects keep to a few visits, ``SRS = EΣE'``. Here ``Σ`` covers all the visits,
and ``E`` picks and scales a subject's own. The leading coordinates then act through
``Σ`` alone, whose derivatives are as simple as those of ``D``.
"""

from dataclasses import dataclass

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.data.times import Visits
from smskew.numerics.arrays import Array, self_outer
from smskew.parameters.covariance.serial import Uncorrelated


@dataclass(frozen=True)
class VisitCovariance:
    """The errors' covariance Σ over all visits, set by the leading coordinates."""

    visits: Visits
    serial: Uncorrelated
    #: The log scale of each visit is these times the coordinates that follow the
    #: correlation's, (visits, few).
    log_scales: Array

    @property
    def size(self) -> int:
        """The number of parameters of the errors' covariance matrix over the visits.

        They come first among the covariance parameters.
        """
        return self.serial.size + self.log_scales.shape[1]

    def matrix(self, x: Array) -> Array:
        """Return the errors' covariance over σ² by visit, (..., visits, visits).

        ``x`` holds the unconstrained covariance parameters.
        """
        serial, scales = np.split(x[..., : self.size], [self.serial.size], axis=-1)
        correlation = self.serial.over(serial, self.visits.times)
        return correlation * self_outer(np.exp(scales @ self.log_scales.T))

    def marks(self, chunk: Chunk) -> Array:
        """Return indicators of each row's visit for a batch of subjects, (n, visits,
        N).
        """
        if "visits" not in chunk.memo:
            places = self.visits.places(chunk.times)[:, None]
            marks = places == np.c_[: len(self.visits)]
            chunk.memo["visits"] = 1.0 * (marks & chunk.observed[:, None])
        return chunk.memo["visits"]

    def starts(self, panel: Panel, residuals: list[Array]) -> Array:
        """Return starting values from the residuals' sds and correlations by visit.

        ``residuals`` has an array for each batch of subjects in the packed data
        ``panel``. Each row of the result, (starts, size), holds unconstrained
        parameters.
        """
        table = np.full((len(self.visits), panel.n_subjects), np.nan)
        start = 0
        for chunk, values in zip(panel.chunks, residuals, strict=True):
            row, subject = np.nonzero(chunk.observed)
            visit = self.visits.places(chunk.times[row, subject])
            table[visit, start + subject] = values[row, subject]
            start += len(chunk.subjects)
        spreads, correlations = _sample_moments(table)
        serial = self.serial.starts_near(correlations)
        design = np.c_[self.log_scales, np.ones(len(spreads))]
        scales = np.linalg.lstsq(design, np.log(spreads))[0][:-1]
        return np.c_[serial, np.tile(scales, (len(serial), 1))]


def _sample_moments(residuals: Array) -> tuple[Array, Array]:
    """Return the visits' sds and their correlation matrix, with outliers pulled in.

    ``residuals`` is (visits, subjects), with NaN where a subject missed a visit.
    """
    seen = ~np.isnan(residuals)
    sizes = np.sort(np.abs(residuals), axis=1)
    limit = 6 * sizes[range(len(seen)), seen.sum(axis=1) // 2, None]
    residuals = np.nan_to_num(np.clip(residuals, -limit, limit))
    together = np.maximum(1.0 * seen @ seen.T, 1)
    products = residuals @ residuals.T / together + 1e-4 * np.eye(len(seen))
    spreads = np.sqrt(np.diag(products))
    return spreads, products / np.outer(spreads, spreads)
