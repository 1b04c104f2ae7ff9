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
        """The problem and the estimates, reduced to independent, uncensored subjects.

        The effects of any factors above or across the subject are subtracted at their
        means. Any censored responses are drawn given the data, with a fixed seed, which
        leaves them distributed as the model says.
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
    """Wrap a delegate's method as a method of its owner.

    The wrapper keeps the signature and the docstring, and makes a delegate at each
    call.
    """

    @wraps(function)
    def forward(
        self: Any, /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        return function(delegate(self), *args, **kwargs)

    return forward


def attribute(delegate: type[Delegate], member: Any) -> Any:
    """Wrap a delegate's property as a property of its owner.

    If the property is cached, the owner keeps the value.
    """
    cached = isinstance(member, cached_property)
    return type(member)(method(delegate, member.func if cached else member.fget))
