"""The model at given parameters: its likelihood, derivatives and draws."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from smskew.likelihood.objective import Objective
from smskew.numerics.arrays import Array
from smskew.numerics.newton import Evaluation
from smskew.parameters.given import assemble
from smskew.prediction.simulation import labelled_responses
from smskew.results.delegation import Delegate

Method = TypeVar("Method", bound=Callable[..., Any])


def _takes_params(function: Method) -> Method:
    """Decorate a method by adding the standard text on ``params`` to its docstring.

    The text is the numpydoc Parameters and Returns sections.
    """
    function.__doc__ = f"""{function.__doc__}

        Parameters
        ----------
        params : array_like
            As in the results' ``params``; see :meth:`make_params`.

        Returns
        -------
        {"float" if function.__name__ == "loglike" else "ndarray"}
        """
    return function


class AtParameters(Delegate):
    """The methods of a model that build or take a ``params`` vector."""

    def make_params(
        self,
        *,
        fe_params: Any,
        scale: float,
        dispersion_re: Any = None,
        delta_re: Any = None,
        skew_re: Any = None,
        delta_error: float | None = None,
        skew_error: float | None = None,
        tail_params: Any = None,
        corr_params: Any = None,
        variance_params: Any = None,
        factor_cov: Any = None,
    ) -> pd.Series:
        """Put parameters together as a checked ``params`` vector.

        Parameters
        ----------
        fe_params, dispersion_re, scale, tail_params, corr_params, variance_params
            As the results' attributes of the same names.
        delta_re, skew_re : array_like, optional
            The skewness as Δ or as λ, for every random effect. By default, none.
        delta_error, skew_error : float, optional
            The same for the errors.
        factor_cov : dict, optional
            The covariance of each other grouping factor's effects, by its name.

        Returns
        -------
        Series
        """
        values = assemble(
            self._problem.layout,
            fe_params,
            dispersion_re,
            scale,
            delta_re=delta_re,
            skew_re=skew_re,
            delta_error=delta_error,
            skew_error=skew_error,
            tail_params=tail_params,
            corr_params=corr_params,
            variance_params=variance_params,
            factor_cov=factor_cov,
        )
        return pd.Series(values, index=self.owner.param_names)

    @_takes_params
    def loglike(self, params: Any) -> float:
        """Return the log-likelihood at ``params``; restricted under REML."""
        point = self._problem.layout.point(params)
        return self._problem.loglike(point, self.owner.reml)

    @_takes_params
    def loglikeobs(self, params: Any) -> Array:
        """Return each subject's log density at ``params``."""
        problem = self._problem
        point = problem.layout.point(params)
        return problem.likelihood.log_density(problem.panel, point[None])[0]

    def _objective(self, params: Any) -> tuple[Objective, Array]:
        """Return the log-likelihood as an object that computes its derivatives.

        With it comes ``params``, checked and converted to the array at which to
        evaluate it.
        """
        problem = self._problem
        layout = self._problem.layout
        layout.point(params)
        objective = problem.likelihood.objective(layout, problem.panel, self.owner.reml)
        return objective, layout.vector(params)

    def _derivatives(self, params: Any) -> Evaluation:
        """Return the log-likelihood at ``params``, with its gradient and Hessian.

        Each has a leading axis of length one. It raises ValueError on a boundary of the
        parameter space, where there are no two-sided derivatives.
        """
        objective, x = self._objective(params)
        at = objective.evaluate(x[None])
        if not np.isfinite(at.value[0]):
            raise ValueError(
                "The log-likelihood has no two-sided derivatives at this edge of its "
                "parameters."
            )
        return at

    @_takes_params
    def score(self, params: Any) -> Array:
        """Return the gradient of the log-likelihood at ``params``."""
        return self._derivatives(params).gradient[0]

    @_takes_params
    def score_obs(self, params: Any) -> Array:
        """Return the gradient of each subject's log density, (subjects, parameters)."""
        objective, x = self._objective(params)
        return objective.scores(x)

    @_takes_params
    def hessian(self, params: Any) -> Array:
        """Return the Hessian of the log-likelihood at ``params``."""
        return self._derivatives(params).hessian[0]

    @_takes_params
    def information(self, params: Any) -> Array:
        """Return the observed information at ``params``: minus the Hessian."""
        return -self.hessian(params)

    def simulate(
        self, params: Any, nsim: int | None = None, rng: Any = None
    ) -> pd.Series | pd.DataFrame:
        """Draw responses at the model's rows from given parameters.

        Parameters
        ----------
        params : array_like
            See :meth:`make_params`.
        nsim : int, optional
            The number of data sets. By default one, as a Series.
        rng : int or Generator, optional
            The source of randomness.

        Returns
        -------
        Series or DataFrame
            On the index of the model's rows, with a column for each data set.
        """
        point = self._problem.layout.point(params)
        return labelled_responses(self._problem, point, nsim, rng)
