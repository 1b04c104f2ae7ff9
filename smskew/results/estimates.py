"""A model's parameters under the names that users read."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import pandas as pd

from smskew.component import Parameter
from smskew.numerics.arrays import Array
from smskew.parameters import Estimates, Point
from smskew.parameters.estimates import scalar_shape, shape, true_covariances
from smskew.problem import Problem


class LabelledEstimates:
    """The estimates of a results class, piece by piece."""

    _problem: Problem
    _point: Point

    @cached_property
    def _estimates(self) -> Estimates:
        return Estimates.at(self._problem.spec, self._point)

    @cached_property
    def _covariances(self) -> tuple[Array, Array]:
        return true_covariances(self._problem.spec, self._estimates)

    @cached_property
    def _shape(self) -> Array:
        return shape(self._problem.spec, self._point)

    @cached_property
    def _effect_mean(self) -> Array:
        return self._problem.layout.effect_mean(self._estimates)

    @cached_property
    def _error_shape(self) -> Array:
        return scalar_shape(self._estimates.delta_error, self._estimates.scale)

    @property
    def _error_mean(self) -> Array:
        return self._problem.layout.error_mean(self._estimates)

    def _by_effect(self, values: Array) -> pd.Series | pd.DataFrame:
        names = list(self._problem.design.names.random)
        if values.ndim == 1:
            return pd.Series(values, index=names, copy=True)
        return pd.DataFrame(values, index=names, columns=names, copy=True)

    @cached_property
    def fe_params(self) -> pd.Series:
        """The fixed effects; with ``center=True``, population means."""
        return pd.Series(
            self._estimates.fixed,
            index=list(self._problem.design.names.fixed),
            copy=True,
        )

    @cached_property
    def dispersion_re(self) -> pd.DataFrame:
        """``D``, the total dispersion of the random effects, skew part included."""
        return self._by_effect(self._estimates.dispersion)

    @cached_property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects; inf if there is none."""
        return self._by_effect(self._covariances[0])

    @cached_property
    def var_resid(self) -> float:
        """The variance of an error; inf if the tail is too heavy for one."""
        return float(self._covariances[1])

    @cached_property
    def delta_re(self) -> pd.Series:
        """The skewness Δ of the random effects, in their own units."""
        return self._by_effect(self._estimates.delta)

    @cached_property
    def skew_re(self) -> pd.Series:
        """The shape λ of the random effects; ±inf on the boundary."""
        return self._by_effect(self._shape)

    @property
    def delta_error(self) -> float:
        """The skewness Δ of the errors, in the response's units.

        Where a subject's errors share a skewing variable, it is that of a single row.
        """
        return float(self._estimates.delta_error)

    @property
    def skew_error(self) -> float:
        """The shape λ of the errors; ±inf on the boundary."""
        return float(self._error_shape)

    @cached_property
    def tail_params(self) -> pd.Series:
        """The tails' parameters, estimated or fixed."""
        return _series(self._estimates.tails, self._problem.spec.tail_parameters)

    @cached_property
    def corr_params(self) -> pd.Series:
        """The parameters of the errors' serial correlation."""
        structure = self._problem.spec.structure
        return _series(
            self._estimates.correlation,
            () if structure is None else structure.parameters,
        )


def _series(values: Array, parameters: Sequence[Parameter]) -> pd.Series:
    return pd.Series(
        values, index=[parameter.name for parameter in parameters], copy=True
    )
