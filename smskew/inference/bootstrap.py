"""The parametric and the by-subject bootstrap."""

from __future__ import annotations

import textwrap
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from smskew.data.clusters import take_units
from smskew.data.design import Rows
from smskew.data.recensoring import censored_alike
from smskew.inference.refit import refit, require_estimates, surviving
from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.numerics.intervals import check_alpha, percentile_intervals
from smskew.numerics.messages import check_count, warn
from smskew.numerics.progress import run_tasks, seeds
from smskew.parameters import Point
from smskew.prediction.forecast import averaged_forecast
from smskew.prediction.simulation import draw_responses
from smskew.storage import Stored
from smskew.storage.record import recorded
from smskew.uncertainty.choice import remedy
from smskew.uncertainty.doubts import overconfident

KINDS = ("parametric", "subject")


def simulated_rows(
    problem: Problem, point: Point, seed: np.random.SeedSequence
) -> Rows:
    """Simulate one data set for a parametric bootstrap: the same covariates, with new
    responses that are censored as the real ones were.

    ``point`` holds the parameter values to simulate from.
    """
    rng = np.random.default_rng(seed)
    endog = draw_responses(problem, point, 1, rng)[:, 0]
    return censored_alike(problem.design.rows, endog, rng)


def _replicate(
    problem: Problem, fit: Fit, kind: str, seed: np.random.SeedSequence
) -> Fit | str:
    """Refit the model to one simulated or resampled data set, or say why it failed.

    ``kind`` is "parametric" to simulate responses from the fit, or "subject" to
    resample whole subjects (or the independent clusters that hold them).
    """
    if kind == "parametric":
        return refit(problem, fit, simulated_rows(problem, fit.point, seed))
    of_subjects, labels = problem.units
    chosen = np.random.default_rng(seed).integers(len(labels), size=len(labels))
    return refit(problem, fit, take_units(problem.design.rows, of_subjects, chosen))


def bootstrap(
    problem: Problem,
    fit: Fit,
    nboot: int,
    kind: str,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> Bootstrap:
    """Refit the model to ``nboot`` simulated or resampled data sets.

    ``kind`` is "parametric" to simulate responses from the fit, or "subject" to
    resample whole subjects (or the independent clusters that hold them).
    """
    require_estimates(fit, "A bootstrap")
    check_count("nboot", nboot, 2)
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}; got {kind!r}.")
    if kind == "subject":
        problem.require_units("Resampling", 'Use kind="parametric".')
    *streams, spare = seeds(rng, nboot + 1)
    work = partial(_replicate, problem.portable(), fit, kind)
    outcomes = run_tasks(work, streams, "Bootstrap", n_jobs, progress)
    return Bootstrap(problem, fit, kind, outcomes, spare)


@recorded("bootstrap")
class Bootstrap(Stored):
    """Estimates from bootstrap replicates.

    Attributes
    ----------
    params : DataFrame
        A row for each replicate that was fitted, by its number.
    n_failed : int
        The replicates that could not be fitted, and are left out.
    failures : Series
        The reason for each of those, by its number.
    boundary_share : Series
        How often each boundary was reached.
    """

    #: Why the intervals are too narrow; empty if they are not, or were saved by 0.2.
    _doubt = ""

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        kind: str,
        outcomes: list[Fit | str],
        seed: np.random.SeedSequence,
    ) -> None:
        self._problem = problem
        self._seed = seed
        self.kind = kind
        if doubt := overconfident(problem, fit):
            self._doubt = (
                f"{doubt}, and a bootstrap's percentiles share the fault. Report the "
                f"intervals of {remedy(problem)}."
            )
        fits = surviving(outcomes, 2)
        reasons = {j: o for j, o in enumerate(outcomes) if isinstance(o, str)}
        self.failures = pd.Series(reasons, dtype=object)
        self.n_failed = len(reasons)
        self._points = Point.join([each.point[None] for each in fits.values()])
        layout = problem.layout
        values = layout.params(self._points)
        # A parameter that a replicate does not identify has an arbitrary value there.
        loose = [np.isin(layout.names, each.unidentified) for each in fits.values()]
        self.params = pd.DataFrame(
            np.where(loose, np.nan, values), list(fits), layout.names
        )
        self._estimates = layout.params(fit.point)
        reached = [name for each in fits.values() for name in each.boundaries]
        counts = pd.Series(reached, dtype=object).value_counts()
        self.boundary_share = counts / len(fits)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter over the replicates."""
        return self.params.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, with a warning where they are too narrow.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        if self._doubt:
            warn(self._doubt, ValueWarning)
        return percentile_intervals(self.params, alpha)

    def forecast(
        self, new: Any, history: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Forecast with the uncertainty of the estimates included.

        The forecast given each subject's real rows is averaged over the replicates'
        parameters.

        Parameters
        ----------
        new, history, alpha
            As for :meth:`smskew.SkewMixedLMResults.forecast`.

        Returns
        -------
        DataFrame
            ``mean``, ``se``, ``lower`` and ``upper``.
        """
        check_alpha(alpha)
        return averaged_forecast(
            self._problem, self._points, new, history, alpha, self._seed
        )

    def __repr__(self) -> str:
        table = percentile_intervals(self.params, 0.05)
        table.columns = ["[0.025", "0.975]"]
        table.insert(0, "Std.Err.", self.bse)
        table.insert(0, "Estimate", self._estimates)
        kind = "Parametric" if self.kind == "parametric" else "By-subject"
        title = f"{kind} bootstrap: {len(self.params)} refits, {self.n_failed} failed"
        text = table.to_string(float_format="{:.4g}".format)
        return "\n".join([title, text, *textwrap.wrap(self._doubt, 78)])
