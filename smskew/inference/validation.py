"""Forecasts of rows that were held out (Lin, 2008; Lin and Lee, 2008)."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd

from smskew.data.design import take_rows
from smskew.data.panel import sort_rows
from smskew.inference.refit import refit, require_estimates, surviving
from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.ml.regularized import find_regularized
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.intervals import check_alpha
from smskew.numerics.progress import run_tasks
from smskew.prediction.new_rows import NewRows
from smskew.storage import Stored
from smskew.storage.record import recorded
from smskew.uncertainty.forecast import forecast_table


@recorded("validation")
@dataclass(frozen=True, repr=False)
class Validation(Stored):
    """How well held-out rows were forecast.

    Attributes
    ----------
    forecasts : DataFrame
        For each held-out row, on the user's index: ``group``, ``horizon`` (1 for the
        first row held out), ``observed``, ``mean``, ``lower`` and ``upper``. For a
        censored row, ``observed`` is the point of its range nearest to the forecast.
    alpha : float
        One minus the level of the intervals.
    n_skipped : int
        Subjects with too few rows to hold any out.
    n_failed : int
        Subjects left out because their refit failed.
    """

    forecasts: pd.DataFrame
    alpha: float
    n_skipped: int
    n_failed: int

    def _losses(self) -> pd.DataFrame:
        """Return each held-out row's squared, absolute and relative forecast error, and
        whether its prediction interval covered it.
        """
        observed, lower, upper = map(self.forecasts.get, ("observed", "lower", "upper"))
        error = (observed - self.forecasts["mean"]).abs()
        columns = {"msd": error**2, "mad": error, "mard": error / observed.abs()}
        return pd.DataFrame({**columns, "coverage": observed.between(lower, upper)})

    @property
    def msd(self) -> float:
        """The mean squared deviation of the held-out responses from their forecasts."""
        return float(self._losses()["msd"].mean())

    @property
    def mad(self) -> float:
        """The mean absolute deviation of held-out responses from their forecasts."""
        return float(self._losses()["mad"].mean())

    @property
    def mard(self) -> float:
        """The mean of the absolute forecast errors, each divided by the size of the
        held-out response.
        """
        return float(self._losses()["mard"].mean())

    @property
    def coverage(self) -> float:
        """The proportion of held-out responses inside their prediction intervals."""
        return float(self._losses()["coverage"].mean())

    @property
    def by_horizon(self) -> pd.DataFrame:
        """A table of the forecasts' accuracy, by how many rows ahead they were made.

        The columns are the mean squared error ``msd``, the mean absolute error ``mad``,
        the mean relative error ``mard``, and the intervals' ``coverage``.
        """
        horizon = self.forecasts["horizon"].to_numpy()
        return self._losses().groupby(horizon).mean().rename_axis("horizon")

    def __repr__(self) -> str:
        table = self.by_horizon
        table.loc["all"] = self._losses().mean()
        return (
            f"Forecasts of {len(self.forecasts)} held-out rows, with "
            f"{100 * (1 - self.alpha):g}% intervals ({self.n_skipped} subjects too "
            f"short, {self.n_failed} failed refits)\n"
            + table.to_string(float_format="{:.4g}".format)
        )


def _forecast(problem: Problem, fit: Fit, alpha: float, held: Indices) -> Array | str:
    """Refit without the rows at the positions ``held``, and forecast those rows.

    The result has a column each for the mean, the lower limit and the upper limit. If
    the refit fails, the reason is returned instead.
    """
    rows = problem.design.rows
    kept = take_rows(rows, np.delete(np.arange(len(rows.codes)), held))
    # The held-out rows already know their places in their subjects' series.
    training = problem.with_rows(replace(kept, row_counts=0 * kept.row_counts))
    outcome = refit(training, fit)
    if isinstance(outcome, str):
        return outcome
    covariance_names = problem.layout.names[problem.layout.at["covariance"]]
    lost = [
        n
        for n in outcome.unidentified
        if n in covariance_names and n not in fit.unidentified
    ]
    if lost and (problem.visits or problem.scales or problem.blocks):
        # As for a visit that is wholly held out.
        return f"These rows do not determine {', '.join(lost)}."
    sources = [(training.design.rows, training.panel)]
    new = NewRows(training, take_rows(rows, held), sources)
    is_slight = 100 * len(held) < len(rows.codes) and fit.is_unrivalled
    earlier = fit.regularized if is_slight else None
    regularized = find_regularized(training, outcome.point, earlier)
    table = forecast_table(new, outcome.point, regularized, alpha)
    return np.c_[table["mean"], table["lower"], table["upper"]]


def validate(
    problem: Problem,
    fit: Fit,
    k: int,
    per_subject: bool,
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> Validation:
    """Hold out each subject's last ``k`` rows, refit, and score their forecasts.

    The rows are held out all at once, or one subject at a time if ``per_subject``.
    """
    require_estimates(fit, "Validation")
    check_alpha(alpha)
    rows = problem.design.rows
    order, times = sort_rows(rows, problem.design.names)
    if not isinstance(k, Integral) or not 0 < k < times.sizes.max():
        raise ValueError(
            f"k must be a whole number from 1 to {times.sizes.max() - 1}, so that a "
            f"subject keeps a row to forecast from; got {k!r}."
        )
    ends = np.cumsum(times.sizes)[times.sizes > k]
    held = order[ends[:, None] - k + np.arange(k)]
    tasks = list(held) if per_subject else [held.ravel()]
    work = partial(_forecast, problem.portable(), fit, alpha)
    outcomes = run_tasks(work, tasks, "Validation", n_jobs, progress)
    if isinstance(outcomes[0], str) and len(tasks) == 1:
        raise ValueError(
            f"The model cannot be fitted without those rows. {outcomes[0]}"
        )
    done = surviving(outcomes)
    which = np.hstack([tasks[j] for j in done])
    values = np.vstack(list(done.values()))
    assert rows.endog is not None
    table = pd.DataFrame(values, problem.index[which], ["mean", "lower", "upper"])
    observed = rows.endog[which]
    if rows.censoring is not None:
        observed = np.clip(values[:, 0], *(observed + rows.censoring[which].T))
    table.insert(0, "observed", observed)
    table.insert(0, "horizon", np.arange(len(which)) % k + 1)
    table.insert(0, "group", rows.labels[rows.codes[which]].to_numpy())
    skipped = len(times.sizes) - len(ends)
    return Validation(
        table.iloc[np.argsort(which)], alpha, skipped, len(tasks) - len(done)
    )
