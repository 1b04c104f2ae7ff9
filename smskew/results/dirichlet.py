"""The posterior of a model whose random effects follow a Dirichlet process."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smskew.bayes import clusters
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import check_alpha
from smskew.parameters import Estimates
from smskew.parameters.layout import unused_name
from smskew.plots import effects
from smskew.results.delegation import method
from smskew.results.posterior import SkewMixedLMPosterior
from smskew.results.posterior_draws import PosteriorDraws
from smskew.results.wording import process_in_words
from smskew.storage.record import recorded


class _DirichletDraws(PosteriorDraws):
    """The methods that simulate new subjects under a Dirichlet process.

    Their random effects come from a posterior draw of the effects' distribution ``G``.
    """

    def _new_subjects(self, nsim: int | None, rng: np.random.Generator) -> list[Array]:
        """Simulate ``nsim`` posterior predictive data sets under a Dirichlet process.

        Each has a response for every fitted row, with new random effects from a
        randomly chosen posterior draw of their distribution.
        """
        draws, places = self._choose_effect_draws(nsim, rng)
        return [draws.responses(self._problem, j, rng, new=True) for j in places]

    def _new_subjects_at(self, places: Array, rng: np.random.Generator) -> list[Array]:
        """Simulate a posterior predictive data set from each of the given MCMC draws.

        ``places`` holds the draws' indices. New random effects come from the
        distribution that the Dirichlet process had at that draw, or at the last one
        before it that was stored.
        """
        problem = self._problem
        sample = self._sample
        draws = self._subjects.draws
        count = sample.points.sigma.shape[1]
        stride = sample.plan.stride(problem)
        chain, draw = np.divmod(places, count)
        # Only one draw in each stride keeps its G, so find the position among those.
        stored = chain * -(-count // stride) + draw // stride
        return [draws.responses(problem, j, rng, new=True) for j in stored]


@recorded("Dirichlet posterior")
class DirichletPosterior(SkewMixedLMPosterior):
    """Posterior draws under a :class:`DirichletProcess`.

    The mean of ``G`` is moved into the fixed effects in every draw, so ``Xβ`` is the
    model's mean and the intervals include its uncertainty. ``cov_re`` is the
    covariance of ``G``. ``dispersion_re``, ``delta_re`` and ``skew_re`` describe the
    base, which only the few atoms inform. ``params`` ends with ``concentration`` if
    it is free. The other attributes are those of :class:`SkewMixedLMPosterior`.
    """

    _NOTES = (
        "The effects' sd and corr are those of their estimated distribution. D and any "
        "delta of an effect belong to the base, from which the clusters' values are "
        "drawn.",
        "Unless the subjects truly fall into clusters, the interval for a treatment or "
        "other subject-level term can be far too narrow. Check it against a fit with "
        're_family="skew-t".',
    )

    simulate = method(_DirichletDraws, PosteriorDraws.simulate)
    to_arviz = method(_DirichletDraws, PosteriorDraws.to_arviz)

    def _more_on_effects(self) -> str:
        """Return the summary's text on the Dirichlet concentration and the sampler."""
        assert self._problem.spec.process is not None
        return process_in_words(self._problem.spec.process)

    @cached_property
    def _process(self) -> clusters.ProcessDraws:
        """The MCMC draws that describe the Dirichlet process.

        They include its concentration, the number of clusters of subjects, and the mean
        and covariance of the random effects' distribution.
        """
        return clusters.ProcessDraws.of(self._problem.spec, self._sample)

    def _further_draws(self) -> dict[str, Array]:
        """Return the Dirichlet concentration's draws by name, as a column for
        ``draws``.

        The dict is empty if the concentration is held fixed.
        """
        process = self._problem.spec.process
        name = unused_name("concentration", self._problem.layout.names)
        free = process is not None and process.concentration is None
        return {name: self._process.concentration} if free else {}

    @property
    def n_clusters(self) -> pd.Series:
        """The number of distinct effects among the subjects, by chain and draw."""
        return pd.Series(self._process.clusters, self.draws.index, name="n_clusters")

    @cached_property
    def _population(self) -> Estimates:
        """Each MCMC draw's parameters in the data's units, for means and variances.

        The covariance of the random effects' drawn distribution replaces the dispersion
        of the Dirichlet process's base distribution, and the base's skewness is set to
        zero.
        """
        base = self._problem.spec.estimates(self._points)
        return replace(base, dispersion=self._process.covariance, delta=0 * base.delta)

    @property
    def _effect_means(self) -> Array:
        """The mean of the random effects' distribution in each draw, (draws, q)."""
        return self._process.mean

    def _warnings(self) -> list[str]:
        """Return the warnings about the MCMC run, with "" for each check that passed.

        They cover an interrupted run, poor mixing, and a stick-breaking truncation that
        allows too few clusters.
        """
        binding = clusters.truncation_binds(self._problem, self._process)
        return [*super()._warnings(), binding]

    def coclustering(self) -> pd.DataFrame:
        """Return the probability that each two subjects have the same effects.

        Returns
        -------
        DataFrame
            Square, by group label.
        """
        labels = self._problem.design.rows.labels
        if len(labels) > 10_000:
            raise ValueError(
                f"A table of all pairs is limited to 10,000 subjects, and there are "
                f"{len(labels):,}. Subjects in one cluster have equal effect_draws()."
            )
        return pd.DataFrame(clusters.together(self._subjects.draws), labels, labels)

    def effect_distribution(
        self, term: str | None = None, values: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the estimated distribution of one random effect.

        Parameters
        ----------
        term : str, optional
            The effect. By default, the first.
        values : array_like, optional
            Where to evaluate it. By default, a grid over its range.
        alpha : float
            One minus the probability inside the band at each value.

        Returns
        -------
        DataFrame
            By value: the posterior mean of the distribution function (``cdf``), its
            ``lower`` and ``upper`` limits, and the ``density`` of a new subject's
            effect, a little smoothed.
        """
        check_alpha(alpha)
        names = self._problem.design.names.random
        if term is not None and term not in names:
            raise ValueError(
                f"term must be among the random effects {list(names)}; got {term!r}."
            )
        place = 0 if term is None else names.index(term)
        units = self._problem.spec.scaling.effects[place]
        table = clusters.margin(self._subjects.draws, units, values, alpha)
        return table.rename_axis(names[place])

    def plot_effects(
        self,
        kind: str = "hist",
        terms: Sequence[str] | str | None = None,
        ax: Any = None,
        fig: Any = None,
        alpha: float = 0.05,
    ) -> Any:
        """Plot the estimated distribution of the random effects.

        Parameters
        ----------
        kind : {"hist", "cdf"}
            Its density over a histogram of the predicted effects, or its distribution
            function with a band.
        terms : str or list of str, optional
            The random effects to show. By default, all.
        ax : Axes, optional
            Axes for a plot of one panel.
        fig : Figure, optional
            An empty figure for the panels.
        alpha : float
            One minus the probability inside the band.

        Returns
        -------
        Figure
        """
        predicted = self.random_effects_frame
        names = [terms] if isinstance(terms, str) else list(terms or predicted.columns)
        tables = [self.effect_distribution(name, alpha=alpha) for name in names]
        return effects.plot_process(tables, predicted, kind, alpha, ax, fig)

    def _further_rows(self) -> tuple[str, pd.DataFrame]:
        """Return the heading and the draws of the summary's Dirichlet process table.

        The columns are the concentration if it is estimated, the number of clusters,
        and the mean of any random effect that no fixed effect absorbs.
        """
        columns = {**self._further_draws(), "clusters": self._process.clusters}
        # The mean of an effect without a fixed partner has nowhere else to be shown.
        means = zip(
            self._problem.design.names.random, self._process.mean.T, strict=True
        )
        columns |= {f"mean({name})": draws for name, draws in means if draws.any()}
        return "Dirichlet process", pd.DataFrame(columns, dtype=np.float64)
