"""Plots of a fit. Each takes axes or a figure to draw on, and returns the figure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from smskew.diagnostics.distances import distance_table, outlier_table
from smskew.diagnostics.normal_scores import normal_scores
from smskew.numerics.intervals import check_alpha
from smskew.plots import canvas, distances, effects, residuals, trajectories
from smskew.plots.canvas import Axes, Figure
from smskew.results.delegation import FitDelegate


class Plots(FitDelegate):
    """The methods of a fit that draw its plots, which need matplotlib."""

    def plot_trajectories(
        self,
        subjects: Any = None,
        new: Any = None,
        x: str | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot subjects' data and fits, with forecasts if asked.

        Parameters
        ----------
        subjects : label or list of labels, optional
            By default up to 12 (6 on one ``ax``), spread from the lowest to the
            highest mean response, among those in ``new`` if it is given.
        new : DataFrame, optional
            Rows to forecast, as for :meth:`forecast`.
        x : str, optional
            A column of the fixed or random design. By default the time, or else the
            order of a subject's rows.
        alpha : float
            One minus the level of the forecast bands.
        ax : Axes, optional
            Draw all the subjects on these axes, not each in a panel of its own.
        fig : Figure, optional
            An empty figure for the panels.

        Returns
        -------
        Figure
        """
        check_alpha(alpha)
        curves = trajectories.Curves.of(
            self._problem, self._point, self.owner.fittedvalues, new, x
        )
        if new is not None:
            curves = replace(curves, regularized=self.owner._regularized)
        return trajectories.plot(curves, subjects, alpha, ax, fig)

    def plot_effects(
        self,
        kind: str = "hist",
        terms: Sequence[str] | str | None = None,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot the predicted random effects against their fitted distribution.

        Parameters
        ----------
        kind : {"hist", "qq", "scatter"}
            Histograms under the fitted density; Q-Q plots of the scores that
            :meth:`normality_tests` uses; or each pair of effects over the contours
            that hold 50%, 80% and 95% of the fitted density.
        terms : str or list of str, optional
            The random effects to show. By default, all.
        ax : Axes, optional
            Axes for a plot of one panel.
        fig : Figure, optional
            An empty figure for the panels.

        Returns
        -------
        Figure

        Notes
        -----
        Predictions are shrunk, so they spread less than the density of the effects
        themselves. The Q-Q plot allows for that.
        """
        return effects.plot(
            *self._subjects, self.owner._effects.mean, kind, terms, ax, fig
        )

    def plot_healy(self, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot the distances' probabilities against uniform ones (Healy, 1968).

        Parameters
        ----------
        alpha : float
            One minus the level of the envelope at each point. The envelope takes the
            parameters as known, which makes it a little wide.
        ax : Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure
        """
        check_alpha(alpha)
        return distances.healy(distance_table(*self._subjects), alpha, ax)

    def _flagged(self, alpha: float, label: int) -> distances.Flagged:
        """Return the subjects' Mahalanobis distances for a plot, with outliers marked.

        Outliers are found by Holm's method at level ``alpha``. At least ``label`` of
        the most extreme subjects are chosen to have their names shown.
        """
        check_alpha(alpha)
        table = self._distances(alpha)
        outliers = outlier_table(table, alpha, "holm")
        return distances.Flagged.of(table, outliers, alpha, label)

    def plot_distances(
        self, alpha: float = 0.05, label: int = 3, ax: Axes | None = None
    ) -> Figure:
        """Plot each subject's Mahalanobis distance, with the outliers marked.

        Parameters
        ----------
        alpha : float
            As for :meth:`outliers`. The line is Bonferroni's limit, Holm's first step.
            A simulated one is pooled over the subjects with as many rows, so a subject
            near it may be marked on either side.
        label : int
            Name at least this many of the most extreme subjects. Outliers are named
            in any case, up to ten.
        ax : Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure
        """
        return distances.distances(*self._subjects, self._flagged(alpha, label), ax)

    def plot_weights(
        self, alpha: float = 0.05, label: int = 3, ax: Axes | None = None
    ) -> Figure:
        """Plot each subject's weight against its distance, with the outliers marked.

        Parameters
        ----------
        alpha : float
            As for :meth:`outliers`.
        label : int
            As for :meth:`plot_distances`.
        ax : Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure
        """
        return distances.weights(self._flagged(alpha, label), ax)

    def plot_residual_acf(
        self,
        max_lag: int | None = None,
        alpha: float = 0.05,
        nsim: int | None = None,
        rng: Any = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the residual autocorrelation with its bands.

        Parameters
        ----------
        max_lag, alpha, nsim, rng
            As for :meth:`residual_acf`.
        ax : Axes, optional
            The axes to draw on.

        Returns
        -------
        Figure
        """
        table = self.owner.residual_acf(max_lag, alpha, nsim, rng)
        return residuals.autocorrelation(table, self._problem.design.names, alpha, ax)

    def plot_diagnostics(
        self,
        alpha: float = 0.05,
        nsim: int | None = None,
        rng: Any = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot six checks of the fit.

        They are residuals against fitted values, Q-Q plots of the errors and of the
        first random effect, the residual autocorrelation, Healy's plot and the
        distances. Without random effects, the third is residuals against time.

        Parameters
        ----------
        alpha : float
            One minus the level of the bands, and the level for outliers.
        nsim, rng
            As for :meth:`residual_acf`.
        fig : Figure, optional
            An empty figure for the panels.

        Returns
        -------
        Figure
        """
        check_alpha(alpha)
        problem = self._problem
        scores = normal_scores(*self._subjects)
        fig, axes = canvas.figure_and_panels(fig, 6, size=(4.3, 3.7))
        names = problem.design.names
        kind = "pearson" if problem.scales else "conditional"
        resid = self.owner.residuals(kind).rename(kind)
        fitted = self.owner.fittedvalues
        censored = problem.design.rows.censored
        residuals.against(fitted, f"Fitted {names.response}", resid, censored, axes[0])
        residuals.quantiles(scores.residuals, "Errors", alpha, axes[1])
        if names.random:
            effects.quantiles(scores, (scores.names or names.random)[0], alpha, axes[2])
        else:
            residuals.against(
                problem.design.rows.time, names.time or "Row", resid, censored, axes[2]
            )
        if any(
            (chunk.times[-1] > chunk.times[0]).any() for chunk in problem.panel.chunks
        ):
            self.plot_residual_acf(None, alpha, nsim, rng, axes[3])
        else:
            canvas.remark(axes[3], "No subject has rows at two times")
        subjects = self._flagged(alpha, 3)
        self.plot_healy(alpha, axes[4])
        distances.distances(*self._subjects, subjects, axes[5])
        return fig
