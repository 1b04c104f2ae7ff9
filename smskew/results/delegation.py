"""How a model or its results hands a job to a delegate, and offers it as its own."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from smskew.diagnostics.distances import censored_distances, distance_table
from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.parameters import Point

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Delegate:
    """An object that does one job for its owner, which is a model or its results.

    It is made for each call, and keeps nothing.
    """

    def __init__(self, owner: Any) -> None:
        self.owner = owner
        self._problem: Problem = owner._problem


class FitDelegate(Delegate):
    """A delegate whose owner is the results of a maximum-likelihood fit."""

    def __init__(self, owner: Any) -> None:
        super().__init__(owner)
        self._fit: Fit = owner._fit
        self._point = self._fit.point

    @cached_property
    def _subjects(self) -> tuple[Problem, Point]:
        """The model and its estimates, reduced to independent, uncensored subjects.

        Residual diagnostics and plots need that form. The predicted effects of any
        grouping factors above or across the subject, such as sites, are subtracted from
        the responses. Any censored responses are drawn given the data, with a fixed
        seed, which leaves them distributed as the model says.
        """
        problem = self._problem
        outer = self._problem.spec.covariance.outer
        if problem.is_censored:
            rng = np.random.default_rng(0)
            panel = problem.likelihood.completed(problem.panel, self._point, rng)
            problem = problem.uncensored(problem.responses(panel))
        if not outer:
            return problem, self._point
        rows = problem.design.rows.factors
        tables = self.owner._levels
        places = [factor.place for factor in outer]
        parts = [
            rows[j].design * tables[j][0].to_numpy()[rows[j].codes] for j in places
        ]
        point = problem.spec.own_point(self._point)
        return problem.less(np.hstack(parts).sum(axis=1)), point

    def _distances(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of each subject's Mahalanobis distance and its p-value."""
        if self._problem.is_censored:
            return censored_distances(self._problem, self._point)
        return distance_table(*self._subjects, alpha)


def method(
    delegate: type[Delegate], function: Callable[Concatenate[Any, Arguments], Result]
) -> Callable[Concatenate[Any, Arguments], Result]:
    """Turn a method of a helper class into a method of a model or results class.

    ``function`` is a method of the class ``delegate``. At each call, the wrapper builds
    that helper around the model or results, and calls ``function`` on it. The wrapper
    keeps the signature and the docstring.
    """

    @wraps(function)
    def forward(
        self: Any, /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        return function(delegate(self), *args, **kwargs)

    return forward


def attribute(delegate: type[Delegate], member: Any) -> Any:
    """Turn a property of a helper class into a property of a model or results class.

    ``member`` is a property of the class ``delegate``, which is built around the model
    or results when the value is read. If the property is cached, the model or results
    keep the value.
    """
    cached = isinstance(member, cached_property)
    return type(member)(method(delegate, member.func if cached else member.fget))
