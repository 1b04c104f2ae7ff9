"""Any correlation between the visits.

The coordinates are the inverse tanh of the partial correlations ``z`` of each visit
with an earlier one, given those before that. The Cholesky factor is then

    L_ij = z_ij ∏ √(1 − z_ik²)  over k < j,    with z_ii = 1,

so every point of the search is a correlation matrix (Lewandowski, Kurowicka and Joe,
2009). Independent beta laws for the ``z`` make it uniform over those matrices.
"""

import numpy as np
import pandas as pd
from scipy import special

from smskew.correlation.structure import Correlation, as_call
from smskew.data.times import MOST_VISITS, Times, Visits
from smskew.numerics.arrays import Array, cholesky
from smskew.numerics.messages import listing
from smskew.numerics.parameter import Nesting, Parameter
from smskew.storage.record import recorded

_SIMPLER = 'Toeplitz() or AR(1), with variance="~ C({})" for unequal variances'


@recorded("unstructured")
class Unstructured(Correlation):
    """Any covariance over the distinct times, as in a model for repeated measures.

    The correlations are named ``rho(a,b)``. It takes up to 20 visits, which may be
    labelled by text.

    Parameters
    ----------
    variances : bool
        Give each visit a variance of its own. ``scale`` is then the first visit's, and
        ``log_sd(b)`` is the log of another's sd over that one's.
    """

    is_an_intercept = by_visit = True
    is_stationary = needs_order = False
    default_prior = "uniform over the correlation matrices"
    visits = Visits(np.zeros(0), (), "")
    _doubt = ""

    def __init__(self, variances: bool = True) -> None:
        if variances not in (True, False):
            raise TypeError(f"variances must be True or False; got {variances!r}.")
        self.variances = bool(variances)

    def __repr__(self) -> str:
        return as_call("Unstructured", self, variances=True)

    @property
    def _pairs(self) -> tuple[Array, Array]:
        """The row and column indices of the pairs of visits, below the diagonal."""
        return np.nonzero(np.tri(len(self.visits), k=-1))  # type: ignore[return-value]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The name, ``rho(a,b)``, and range of each pair of visits' correlation."""
        labels = self.visits.labels
        return tuple(
            Parameter(f"rho({labels[j]},{labels[i]})", -1.0, 1.0, testable=True)
            for i, j in zip(*self._pairs, strict=True)
        )

    def describe(self, time: str) -> str:
        """Return a summary's phrase for the structure, with its number of visits."""
        what = "covariance" if self.variances else "correlation"
        return f"unstructured {what} over {len(self.visits)} visits in {time}"

    def section(self, table: pd.DataFrame, values: Array) -> tuple[str, pd.DataFrame]:
        """Return a summary's heading and table for the estimated correlations
        ``values``, laid out as a lower triangle by visit in place of ``table``.
        """
        labels = list(self.visits.labels)
        cells = np.where(np.eye(len(labels)), "1", "").astype(object)
        cells[self._pairs] = [f"{value:.3f}" for value in values]
        heading = f"Error correlation, by {self.visits.name}"
        return heading, pd.DataFrame(cells, labels, labels)

    def doubt(self) -> str:
        """Return a warning's text if a visit had to be left out, or if visits were
        taken from row order though subjects differ in their rows; else "".
        """
        return self._doubt

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        """Return regular nesting, for a likelihood ratio test: every other correlation
        structure is a special case of this one.
        """
        return Nesting.REGULAR

    def _adapt(self, times: Times) -> None:
        """Store the distinct visits in the data, and any warning about them.

        Raise ValueError if there are too few or too many, or if too few subjects
        attended them.
        """
        self.visits = Visits.of(times)
        names = times.names
        simpler = _SIMPLER.format(names.time or "visit")
        if not 1 < len(self.visits) <= MOST_VISITS:
            raise ValueError(
                f"{self!r} takes from 2 to {MOST_VISITS} visits, but there are "
                f"{len(self.visits):,} distinct times. Give the planned visit as "
                "time=, or use CAR1() or Toeplitz()."
            )
        attended = np.zeros((len(times.labels), len(self.visits)))
        attended[times.subject, self.visits.places(times.values)] = 1
        _check_attendance(attended.T @ attended, self.visits, simpler)
        if names.unattended:
            missed = listing([names.when(time) for time in names.unattended])
            self._doubt = (
                f"No subject has a complete row at {missed}, so {self!r} leaves that "
                "visit out, and cannot forecast it."
            )
        if names.time is None and not attended.all():
            self._doubt = (
                f"Without time=, {self!r} takes each subject's k-th row for the k-th "
                "visit. Subjects differ in their rows, so that is wrong if a missed "
                "visit has no row. Give the visit as time=."
            )

    def check(self, times: Times) -> None:
        """Raise ValueError for a visit that was not fitted, or a repeated one."""
        self.visits.places(times.values)
        super().check(times)

    def _filled(self, lower: Array, template: Array) -> Array:
        """Return copies of a square template, with ``lower`` below the diagonal."""
        matrix = np.zeros(lower.shape[:-1] + template.shape) + template
        matrix[..., *self._pairs] = lower
        return matrix

    def matrix(self, x: Array) -> Array:
        """Return the correlation matrix of all the visits, (..., visits, visits), from
        the optimiser's unconstrained parameters ``x``.
        """
        eye = np.eye(len(self.visits))
        (rows, columns) = self._pairs
        lower = self._filled(np.tanh(x), eye)
        left = np.ones_like(lower)
        left[..., rows, columns + 1] = 1 / np.cosh(x)
        lower *= left.cumprod(axis=-1)
        return lower @ lower.swapaxes(-1, -2)

    def values(self, x: Array) -> Array:
        """Return the correlations between visits from the optimiser's unconstrained
        parameters ``x``.
        """
        return self.matrix(x)[..., *self._pairs]

    def coordinates(self, values: Array) -> Array:
        """Return the optimiser's unconstrained parameters for values of the
        correlations between visits; NaN for invalid values.
        """
        rows, columns = self._pairs
        matrix = self._filled(values, np.eye(len(self.visits)))
        with np.errstate(all="ignore"):  # Only its lower triangle is read.
            lower = cholesky(matrix[..., None])[..., 0]
            remaining_norms = np.sqrt((lower[..., ::-1] ** 2).cumsum(axis=-1))[
                ..., ::-1
            ]
            return np.arcsinh(
                lower[..., rows, columns] / remaining_norms[..., rows, columns + 1]
            )

    @property
    def _shapes(self) -> Array:
        """The shape of each partial correlation's symmetric beta prior, chosen to make
        the prior uniform over correlation matrices.
        """
        return (len(self.visits) - self._pairs[1]) / 2

    def from_cube(self, unit: Array) -> Array:
        """Map points of the unit cube, on which the default prior is uniform, to the
        optimiser's unconstrained parameters.

        Each axis is a partial correlation's beta distribution function, which makes the
        prior uniform over correlation matrices.
        """
        return special.logit(special.betaincinv(self._shapes, self._shapes, unit)) / 2

    def to_cube(self, x: Array) -> Array:
        """Map the optimiser's unconstrained parameters ``x`` to the unit cube, on which
        the default prior is uniform.

        Each axis is a partial correlation's beta distribution function, which makes the
        prior uniform over correlation matrices.
        """
        return special.betainc(self._shapes, self._shapes, special.expit(2 * x))

    def starts(self) -> Array:
        """Return one start for the optimiser, with every correlation equal to 0.3."""
        return self.coordinates(np.full((1, len(self.parameters)), 0.3))

    def starts_near(self, sample: Array) -> Array:
        """Return one start for the optimiser at the residuals' correlation matrix
        ``sample``, shrunk towards the identity if it is not safely positive definite.
        """
        # Correlations of different subjects need not fit together.
        least = np.linalg.eigvalsh(sample)[0]
        return self.coordinates(sample[None, *self._pairs] / (1 + max(0.05 - least, 0)))

    def is_singular(self, x: Array) -> Array:
        """Return whether the correlation matrix is nearly singular, with some visit
        almost determined by earlier ones, for each set ``x`` of optimiser's parameters.
        """
        unexplained = self._filled(np.log(np.cosh(x)), 0 * np.eye(len(self.visits)))
        return unexplained.sum(axis=-1).max(axis=-1) > 5

    def separation(self, first: Array, second: Array) -> Array:
        """Return an integer code for each pair of visits at times ``first`` and
        ``second``, which stands in for the time lag when a correlation is looked up.
        """
        return self.visits.places(first) * len(self.visits) + self.visits.places(second)

    def at_lags(self, x: Array, lags: Array) -> Array:
        """Return the correlation of each pair of visits, given the optimiser's ``x``.

        Here ``lags`` are not time differences, but the codes that ``separation`` gives
        to pairs of visits.
        """
        return self.matrix(x)[..., *np.divmod(lags.astype(int), len(self.visits))]

    def over(self, x: Array, times: Array) -> Array:
        """Return the correlation matrix of all the fitted visits, ignoring ``times``.

        ``x`` holds the optimiser's unconstrained parameters.
        """
        return self.matrix(x)

    def _lags(self, times: Array) -> Array:
        """Return the times unchanged, rather than measured from each subject's first
        row, since this correlation depends on the visits themselves.
        """
        return times


def _check_attendance(together: Array, visits: Visits, simpler: str) -> None:
    """Refuse visits attended by too few subjects to estimate their covariance.

    ``together`` counts the subjects seen at each two visits, and ``simpler`` names the
    structures that the message recommends.
    """
    counts = np.diag(together)
    if not together.all():
        first, second = (visits.named(j) for j in np.argwhere(together == 0)[0])
        raise ValueError(
            f"No subject was seen at both {first} and {second}, so Unstructured() "
            f"cannot estimate their correlation. Merge visits, or use {simpler}."
        )
    # A visit's regression on the others that all its subjects attended would be exact.
    needed = (together == counts[:, None]).sum(axis=1)
    if (counts <= needed).any():
        j = int(np.argmin(counts - needed))
        raise ValueError(
            f"There are too few subjects for an unstructured covariance over "
            f"{len(visits)} visits: {visits.named(j)} has {counts[j]:.0f}, and needs "
            f"more than {needed[j]}. Use fewer visits, or {simpler}."
        )
