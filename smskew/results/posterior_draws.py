"""Draws beyond the parameters', pictures of the chains, and the way to ArviZ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smskew.bayes.subjects import SubjectPosterior
from smskew.numerics.arrays import Array
from smskew.numerics.messages import check_count
from smskew.parameters.layout import unused_name
from smskew.plots import chains
from smskew.prediction.effect_draws import EffectDraws
from smskew.prediction.simulation import check_nsim, draw_responses, label_draws
from smskew.results.delegation import Delegate

#: ``to_arviz`` thins to this many simulated responses and, unless told otherwise, to
#: this many log-likelihoods.
_MOST_CELLS = 10_000_000


def _some_of(available: int, count: int, rng: np.random.Generator) -> Array:
    """Choose ``count`` of the ``available`` MCMC draws at random; return their indices.

    They are chosen without replacement, unless more are wanted than there are.
    """
    return rng.choice(available, count, replace=count > available)


class PosteriorDraws(Delegate):
    """The methods that simulate from a posterior, plot its chains and export it."""

    def __init__(self, owner: Any) -> None:
        super().__init__(owner)
        self._subjects: SubjectPosterior = owner._subjects
        self._sample = self._subjects.sample
        self._points = self._subjects.points

    def _choose_effect_draws(
        self, nsim: int | None, rng: np.random.Generator
    ) -> tuple[EffectDraws, Array]:
        """Choose ``nsim`` posterior draws of all the subjects' random effects.

        It returns a set of draws, and the indices of the chosen ones in it. The set is
        the sampler's own if it stored any, and otherwise is drawn afresh given randomly
        chosen draws of the parameters.
        """
        stored = self._sample.effects
        places = _some_of(len(stored or self._points), check_nsim(nsim), rng)
        if stored:
            return stored, places
        draws = self._subjects.draws_at(self._points[places], rng)
        return draws, np.arange(len(places))

    def _new_subjects(self, nsim: int | None, rng: np.random.Generator) -> list[Array]:
        """Simulate ``nsim`` posterior predictive data sets, with new random effects.

        Each has a response for every fitted row, and uses a randomly chosen posterior
        draw of the parameters.
        """
        places = _some_of(len(self._points), check_nsim(nsim), rng)
        return self._new_subjects_at(places, rng)

    def _new_subjects_at(self, places: Array, rng: np.random.Generator) -> list[Array]:
        """Simulate a posterior predictive data set from each of the given MCMC draws.

        ``places`` holds the draws' indices. Each data set has new random effects, and a
        response for every fitted row.
        """
        return [draw_responses(self._problem, self._points[j], 1, rng) for j in places]

    def simulate(
        self, nsim: int | None = None, rng: Any = None, conditional: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Draw from the posterior predictive distribution at the fitted rows.

        Parameters
        ----------
        nsim : int, optional
            The number of data sets, each from its own draw of the parameters. By
            default one, as a Series.
        rng : int or Generator, optional
            The source of randomness.
        conditional : bool
            False draws new subjects. True keeps each subject's own effects and
            weight, drawn from their posterior, and draws new errors.

        Returns
        -------
        Series or DataFrame
            On the index of the fitted rows, with a column for each data set.
        """
        rng = np.random.default_rng(rng)
        problem = self._problem
        if conditional:
            draws, places = self._choose_effect_draws(nsim, rng)
            columns = [draws.responses(problem, j, rng) for j in places]
        else:
            columns = self._new_subjects(nsim, rng)
        return label_draws(problem, np.column_stack(columns), nsim)

    def effect_draws(self, nsim: int = 200, rng: Any = None) -> pd.DataFrame:
        """Draw every subject's random effects and weight from their posterior.

        Parameters
        ----------
        nsim : int
            The number of draws.
        rng : int or Generator, optional
            The source of randomness.

        Returns
        -------
        DataFrame
            Indexed by draw and group, with a column for each effect and ``weight``,
            which is the errors' unless their tail is normal.
        """
        rng = np.random.default_rng(rng)
        design = self._problem.design
        spec = self._problem.spec
        draws, places = self._choose_effect_draws(nsim, rng)
        effects = draws.in_user_units(self._problem)[places]
        columns = [*effects.swapaxes(0, 1), draws.shown_weight(spec)[places]]
        levels = [range(len(places)), design.rows.labels.to_flat_index()]
        index = pd.MultiIndex.from_product(levels, names=["draw", "group"])
        values = np.column_stack([column.ravel() for column in columns])
        names = design.names.random
        return pd.DataFrame(values, index, [*names, unused_name("weight", names)])

    def to_arviz(self, thin: int | None = None) -> Any:
        """Return the draws in ArviZ's form, ready for its ``loo`` and ``compare``.

        Parameters
        ----------
        thin : int, optional
            Keep every ``thin``-th draw. By default all, unless that would be more
            than ten million log-likelihoods.

        Returns
        -------
        InferenceData or DataTree
            Its ``log_likelihood`` holds each subject's marginal one, so ``loo``
            leaves out one subject at a time. If that needs the draws of the effects or
            of ``G``, only the draws that kept those are given. If ``criteria_kind`` is
            "conditional", it is named ``conditional_loglike``. ``observed_data`` and
            ``posterior_predictive`` hold the response, the latter for new subjects and
            thinned to ten million values. A "/" in a name becomes "÷".
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError(
                "to_arviz needs ArviZ. Install it with pip install arviz, or in a "
                'clone of smskew with pip install ".[arviz]".'
            ) from error
        kept, loglike = self._thinned(
            None if thin is None else check_count("thin", thin)
        )
        marginal = self._subjects.has_marginal
        name = "subject_loglike" if marginal else "conditional_loglike"
        labels = self._subjects.labels.to_flat_index()
        # ArviZ drops a variable with the name of an axis, and xarray refuses a "/".
        taken = {"chain", "draw"}
        posterior = {}
        for key, values in self.owner.draws.items():
            safe_name = key.replace("/", "÷")
            if safe_name != key or safe_name in taken:
                safe_name = unused_name(safe_name, {*taken, *self.owner.draws})
            taken.add(safe_name)
            posterior[safe_name] = values.to_numpy()[kept]
        design = self._problem.design
        response = design.names.response.replace("/", "÷")
        response = unused_name(response, {"chain", "draw", "row", "subject"})
        groups = {
            "posterior": posterior,
            "log_likelihood": {name: loglike},
            "observed_data": {response: design.rows.endog},
            "posterior_predictive": {response: self._replicates(kept)},
        }
        shown = labels.map(str) if labels.dtype == object else np.asarray(labels)
        axes = {
            "coords": {"subject": list(shown)},
            "dims": {name: ["subject"], response: ["row"]},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **axes)
        return arviz.from_dict(groups, **axes)

    def _replicates(self, kept: Array) -> Array:
        """Simulate the posterior predictive responses for ArviZ, (chains, draws, rows).

        The random effects are new. ``kept`` has the indices of the MCMC draws to use,
        by chain, and is thinned further to limit the size.
        """
        problem = self._problem
        sample = self._sample
        rng = np.random.default_rng(sample.seed.generate_state(4))
        kept = kept[:, :: -(-kept.size * problem.panel.n_rows // _MOST_CELLS)]
        return np.reshape(self._new_subjects_at(kept.ravel(), rng), (*kept.shape, -1))

    def _thinned(self, thin: int | None) -> tuple[Array, Array]:
        """Thin the draws for export, and compute each subject's log-likelihood at them.

        It returns the draws' positions, (chains, draws), and the log-likelihoods,
        (chains, draws, subjects).
        """
        subjects = self._subjects
        sample = self._sample
        problem = self._problem
        kept = np.arange(len(self._points)).reshape(sample.points.sigma.shape)
        if sample.effects and (
            problem.likelihood.obstacle or not subjects.has_marginal
        ):
            kept = kept[:, :: sample.plan.stride(problem)]
            loglike = np.concatenate(list(subjects.loglike(not subjects.has_marginal)))
            return kept[:, ::thin], loglike.reshape(*kept.shape, -1)[:, ::thin]
        thin = thin or -(-kept.size * problem.panel.n_subjects // _MOST_CELLS)
        kept = kept[:, ::thin]
        loglike = np.concatenate(list(subjects.loglike_at(self._points[kept.ravel()])))
        return kept, loglike.reshape(*kept.shape, -1)

    def _columns(self, names: Sequence[str] | str | None) -> pd.DataFrame:
        """Return the draws of the named parameters, or of all if ``names`` is None."""
        draws = self.owner.draws
        names = [names] if isinstance(names, str) else list(names or draws.columns)
        for name in names:
            if name not in draws:
                known = list(draws)
                raise ValueError(f"There is no parameter {name!r}; there are {known}.")
        return draws[names]

    def plot_trace(
        self, names: Sequence[str] | str | None = None, ax: Any = None, fig: Any = None
    ) -> Any:
        """Draw each chain's path.

        Parameters
        ----------
        names : str or list of str, optional
            Labels of ``params``. By default, all.
        ax : Axes, optional
            Where to draw one parameter.
        fig : Figure, optional
            Where to draw several.

        Returns
        -------
        Figure
        """
        return chains.plot_trace(self._columns(names), ax, fig)

    def plot_density(
        self, names: Sequence[str] | str | None = None, ax: Any = None, fig: Any = None
    ) -> Any:
        """Draw each chain's density over the 95% credible interval.

        Parameters
        ----------
        names, ax, fig
            As for :meth:`plot_trace`.

        Returns
        -------
        Figure
        """
        draws = self._columns(names)
        return chains.plot_density(draws, draws.quantile([0.025, 0.975]).T, ax, fig)
