"""The frozen distribution of the response that ``get_distribution`` returns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.prediction.simulation import draw_responses
from smskew.storage import Stored
from smskew.storage.record import recorded


@recorded("response distribution")
@dataclass(frozen=True, repr=False)
class ResponseDistribution(Stored):
    """The joint distribution of the response at a model's rows, for new subjects."""

    _problem: Problem
    _point: Point
    _exog: Array
    #: The factor on every departure from ``Xβ``.
    _stretch: float

    @classmethod
    def _of(
        cls, problem: Problem, params: Any, scale: float | None, exog: Any
    ) -> ResponseDistribution:
        """Return the response's distribution at ``params``, checking the arguments.

        ``exog`` replaces the fixed design, if given. ``scale`` replaces the error
        variance, and stretches the random effects in proportion.
        """
        point = problem.layout.point(params)
        fitted_exog = problem.design.rows.exog
        names = list(problem.design.names.fixed)
        if set(getattr(exog, "columns", ())) == set(names):
            exog = exog[names]
        exog = fitted_exog if exog is None else np.array(exog, dtype=float)
        if exog.shape != fitted_exog.shape:
            raise ValueError(
                f"exog must be a fixed design for the model's own rows, of shape "
                f"{fitted_exog.shape}; got {exog.shape}. For other rows use "
                "smskew.simulate."
            )
        if scale is None:
            return cls(problem, point, exog, 1.0)
        if not 0 < scale < np.inf:
            raise ValueError(f"scale must be positive; got {scale!r}.")
        model_scale = problem.layout.vector(params)[problem.layout.scale]
        return cls(problem, point, exog, float(np.sqrt(scale / model_scale)))

    def rvs(
        self, n: int | None = None, rng: Any = None, *, random_state: Any = None
    ) -> Array:
        """Draw one response for each row.

        Parameters
        ----------
        n : int, optional
            Has no effect, as in ``MixedLM``: the rows are those of the model.
        rng : int, Generator or RandomState, optional
            The source of randomness.
        random_state : int, Generator or RandomState, optional
            scipy's name for ``rng``.

        Returns
        -------
        ndarray
        """
        if rng is not None and random_state is not None:
            raise TypeError("Give rng or random_state, not both.")
        source = random_state if rng is None else rng
        if isinstance(source, np.random.RandomState):
            source = source.randint(2**31, size=4, dtype=np.int64)
        problem = self._problem
        fixed = problem.spec.estimates(self._point).fixed
        draw = draw_responses(problem, self._point, 1, np.random.default_rng(source))
        rows = problem.design.rows
        departure = draw[:, 0] - rows.linear(fixed)
        return replace(rows, exog=self._exog).linear(fixed) + self._stretch * departure
