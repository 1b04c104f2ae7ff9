"""``MixedLM``'s names on our model."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from smskew.compat.adapter import MixedLMParams
from smskew.compat.distribution import ResponseDistribution
from smskew.data.formula.encoder import table_encoder
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array, Indices
from smskew.parameters.given import labelled_vector
from smskew.prediction.population import population_mean
from smskew.results.delegation import Delegate


class ModelNames(Delegate):
    """The attributes and methods of ``MixedLM`` that mean the same for every family."""

    @property
    def k_re2(self) -> int:
        """The number of entries in the lower triangle of the effects' covariance."""
        return self._problem.spec.q * (self._problem.spec.q + 1) // 2

    @property
    def k_vc(self) -> int:
        """The number of variance components, as statsmodels' ``MixedLM`` counts them.

        It is the length of the results' ``vcomp``.
        """
        names = self._problem.design.names
        return len(names.components) or sum(sum(f.blocks) for f in names.factors)

    @property
    def n_totobs(self) -> int:
        """The number of fitted rows."""
        return self._problem.panel.n_rows

    @property
    def row_indices(self) -> dict[Any, Indices]:
        """The positions of each subject's rows, by group label."""
        rows = self._problem.design.rows
        order = np.argsort(rows.codes, kind="stable")
        parts = np.split(order, np.cumsum(rows.sizes)[:-1])
        return dict(zip(rows.labels, parts, strict=True))

    def group_list(self, array: Any) -> list[Array] | None:
        """Split an array by subject.

        Parameters
        ----------
        array : array_like or None
            With an entry, or a row, for each fitted row.

        Returns
        -------
        list of ndarray or None
            In the order of ``group_labels``.
        """
        if array is None:
            return None
        values = np.asarray(array)
        if len(values) != self.n_totobs:
            raise ValueError(
                f"The model has {self.n_totobs} rows, but the array has {len(values)}."
            )
        return [values[places] for places in self.row_indices.values()]

    @property
    def endog_li(self) -> list[Array] | None:
        """The responses, as one array for each subject."""
        return self.group_list(self._problem.design.rows.endog)

    @property
    def exog_li(self) -> list[Array] | None:
        """Each subject's design matrix of the fixed effects."""
        return self.group_list(self._problem.design.rows.exog)

    @property
    def exog_re_li(self) -> list[Array] | None:
        """Each subject's design matrix of the random effects."""
        return self.group_list(self._problem.design.rows.exog_re)

    def predict(self, params: Any, exog: Any = None) -> pd.Series | Array:
        """Return the population mean at given parameters.

        Parameters
        ----------
        params : array_like or MixedLMParams
            Values for ``params``. The fixed effects alone will do, unless the model
            is skewed and has ``center=False``.
        exog : DataFrame or ndarray, optional
            New rows, or their fixed design. By default, the fitted rows.

        Returns
        -------
        Series or ndarray
        """
        problem = self._problem
        if isinstance(params, MixedLMParams):
            params = params.fe_params
        if len(params) == problem.spec.p or _is_design(problem, exog):
            return _linear_mean(problem, params, exog)
        estimates = problem.spec.estimates(problem.layout.point(params))
        return population_mean(problem, estimates, exog)

    def get_distribution(
        self, params: Any, scale: float | None = None, exog: Any = None
    ) -> ResponseDistribution:
        """Return the distribution of the response at the model's rows, to draw from.

        Parameters
        ----------
        params : array_like
            Values for this model's ``params``.
        scale : float, optional
            Replaces σ². As in ``MixedLM``, the random effects' dispersion changes in
            proportion.
        exog : array_like, optional
            Replaces the fixed design; the groups and the random design stay.

        Returns
        -------
        ResponseDistribution
            With a method ``rvs``.
        """
        return ResponseDistribution._of(self._problem, params, scale, exog)

    def fit_regularized(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse ``MixedLM``'s penalised fit, which is not available.

        Parameters
        ----------
        *args, **kwargs
            Ignored.

        Raises
        ------
        NotImplementedError
        """
        raise NotImplementedError(
            "smskew does not support fit_regularized. Select the fixed effects with "
            "MixedLM's and fit those, or shrink them with sample(priors=...)."
        )


def _linear_mean(problem: Problem, params: Any, exog: Any) -> Any:
    """Return the linear predictor ``Xβ``, from all the parameters or from β alone.

    ``exog`` is a table, a design matrix, or None for the fitted rows. A model whose
    mean is not ``Xβ`` is refused.
    """
    if problem.spec.has_shift:
        raise ValueError(
            "With center=False the mean depends on the skewness too, so predict needs "
            "all of params, and a table rather than the fixed design."
        )
    layout = problem.layout
    names = problem.design.names.fixed
    if len(params) == len(names):
        fixed = labelled_vector("params", params, names)
    else:
        fixed = layout.vector(params)[layout.at["fixed"]]
    if exog is None:
        return pd.Series(problem.design.rows.linear(fixed), problem.index)
    if _is_design(problem, exog):
        refuse_a_bare_design(problem)
        return np.atleast_2d(exog) @ fixed
    mean, index = problem.design.encoder.linear(exog, fixed)
    return mean if isinstance(exog, np.ndarray | list) else pd.Series(mean, index)


def refuse_a_bare_design(problem: Problem) -> None:
    """Raise ValueError if the model has an offset, before predicting from a matrix.

    A fixed-effects design matrix lacks the offset, so the predictions would be wrong.
    """
    if table_encoder(problem.design.encoder).offset is not None:
        raise ValueError(
            "The fixed design leaves out this model's offset. Pass a table with the "
            "formula's columns."
        )


def _is_design(problem: Problem, exog: Any) -> bool:
    """Return whether ``exog`` is a plain design matrix given to a formula's model.

    Prediction then uses it as it is, without applying the formula.
    """
    is_matrix = isinstance(exog, np.ndarray) and exog.dtype.names is None
    return is_matrix and problem.design.formula is not None
