"""A model's parameters under the names that users read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smskew.numerics.arrays import Array
from smskew.numerics.parameter import Parameter
from smskew.parameters import Estimates, Point, Specification
from smskew.parameters.effects import scalar_shape
from smskew.results.delegation import Delegate


@dataclass(frozen=True)
class Summaries:
    """The estimates with the moments and shapes that they imply.

    For a posterior, each field is a posterior mean. ``shape`` and ``error_shape`` are
    the skewness λ of the random effects and of the errors.
    """

    estimates: Estimates
    effect_mean: Array
    effect_covariance: Array
    error_variance: Array
    shape: Array
    error_shape: Array
    factor_covariances: list[Array]

    @classmethod
    def at(cls, spec: Specification, point: Point) -> Summaries:
        """Compute the reported quantities that follow from one set of parameter values.

        They are the parameters in the data's units, the random effects' mean and
        covariance, the errors' variance, the skewness λ of both, and the covariances of
        any further grouping factors. ``point`` holds the values in internal, scaled
        units.
        """
        estimates = spec.estimates(point)
        return cls(
            estimates,
            spec.effect_mean(estimates),
            spec.effect_covariance(estimates),
            spec.error_variance(estimates),
            spec.effects.shape(point),
            scalar_shape(point.error_skew, 1.0),
            spec.factor_covariances(estimates),
        )


class LabelledEstimates(Delegate):
    """The attributes of results that give the estimates as labelled pandas objects."""

    def __init__(self, owner: Any) -> None:
        super().__init__(owner)
        self._all: Summaries = owner._summaries
        self._estimates = self._all.estimates

    def _by_effect(self, values: Array) -> pd.Series | pd.DataFrame:
        """Label a vector or a square matrix with the random effects' names."""
        names = list(self._problem.design.names.random)
        if values.ndim == 1:
            return pd.Series(values, index=names, copy=True)
        return pd.DataFrame(values, index=names, columns=names, copy=True)

    @cached_property
    def fe_params(self) -> pd.Series:
        """The estimated fixed effects β, by name.

        Outside the normal family each is a shift of the response's whole distribution,
        which is a difference in means if the covariate leaves the spread and shape
        alone.
        """
        return pd.Series(
            self._estimates.fixed, list(self._problem.spec.fixed_names), copy=True
        )

    @cached_property
    def dispersion_re(self) -> pd.DataFrame:
        """The random effects' estimated dispersion (scale) matrix ``D``.

        It includes the part that is due to skewness, and is their covariance only in
        the normal family; see ``cov_re``.
        """
        return self._by_effect(self._estimates.dispersion)

    @cached_property
    def cov_re(self) -> pd.DataFrame:
        """The random effects' covariance; inf if the tail is too heavy for one."""
        return self._by_effect(self._all.effect_covariance)

    @cached_property
    def var_resid(self) -> float:
        """The errors' variance; inf if the tail is too heavy for one to exist.

        It is that of a row whose dispersion is ``scale``, and equals ``scale`` for
        normal errors.
        """
        return float(self._all.error_variance)

    @cached_property
    def delta_re(self) -> pd.Series:
        """The skewness Δ of the random effects, in their own units."""
        return self._by_effect(self._estimates.delta)

    @cached_property
    def skew_re(self) -> pd.Series:
        """The random effects' skewness as the skew-normal shape parameter λ.

        It is 0 for symmetry, and ±inf at the most extreme skewness that the family has.
        """
        return self._by_effect(self._all.shape)

    @property
    def delta_error(self) -> float:
        """The skewness Δ of the errors, in the response's units.

        Where a subject's errors share a skewing variable, it is that of a single row.
        """
        return float(self._estimates.delta_error)

    @property
    def skew_error(self) -> float:
        """The errors' skewness as the skew-normal shape parameter λ.

        It is 0 for symmetry, and ±inf at the most extreme skewness that the family has.
        """
        return float(self._all.error_shape)

    @cached_property
    def tail_params(self) -> pd.Series:
        """The parameters that set how heavy the tails are, estimated or held fixed.

        An example is the degrees of freedom ν of a t distribution.
        """
        return _series(self._estimates.tails, self._problem.spec.tail_parameters)

    @cached_property
    def corr_params(self) -> pd.Series:
        """The parameters of the errors' correlation structure."""
        model = self._problem.spec.covariance
        values = self._estimates.covariance
        both = np.r_[values["correlation"], values["variances"]]
        series = _series(both, [*model.serial.parameters, *model.variances.parameters])
        return series[: model.serial.size + model.variances.n_visits]

    @cached_property
    def variance_params(self) -> pd.Series:
        """The variance formula's coefficients: changes in the log of the errors' sd."""
        n_visits = self._problem.spec.covariance.variances.n_visits
        values = self._estimates.covariance["variances"][n_visits:]
        return pd.Series(values, list(self._problem.design.names.variance), copy=True)


def _series(values: Array, parameters: Sequence[Parameter]) -> pd.Series:
    """Return values as a Series, labelled with the parameters' names."""
    return pd.Series(values, [parameter.name for parameter in parameters], copy=True)
