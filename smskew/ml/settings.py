"""The arguments of ``fit``, and the refusal of those that a model cannot serve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smskew.data.censoring import endless_direction
from smskew.likelihood.problem import Problem
from smskew.ml.methods import method_names
from smskew.numerics.messages import check_count, listing
from smskew.parameters import Penalty
from smskew.storage.record import recorded


@recorded("settings")
@dataclass(frozen=True)
class Settings:
    """The arguments of ``fit`` that say how to estimate a model."""

    reml: bool = False
    method: str | Sequence[str] | None = "auto"
    penalized: bool = False
    cov_type: str = "observed"
    maxiter: int | None = None
    progress: bool | None = None

    @property
    def penalty(self) -> Penalty | None:
        """The penalty on the log-likelihood in a penalized fit; otherwise None."""
        return Penalty() if self.penalized else None

    def check(self, problem: Problem) -> None:
        """Raise ValueError, before any work, if the model cannot be fitted as asked."""
        if problem.design.rows.endog is None:
            raise ValueError("This model has no response to fit.")
        likelihood = problem.likelihood
        errors = problem.error_family
        methods = set(method_names(self.method))
        pairing = (
            f'"{problem.re_family.name}" random effects with "{errors.name}" errors'
        )
        if likelihood.obstacle:
            raise ValueError(
                f"fit() cannot estimate {pairing}: {likelihood.obstacle}. Use "
                "sample(), which can. The nearest model for fit() has "
                f"{likelihood.nearest(errors)}."
            )
        if self.reml and not problem.spec.is_normal:
            raise ValueError(
                f'reml=True needs re_family="normal" and normal errors, not {pairing}. '
                "REML integrates the fixed effects out, which has a closed form only "
                "when the responses are normal. Use reml=False."
            )
        if problem.is_censored:
            _check_censored(problem, self.reml, methods)
        if methods & {"ecme", "hybrid"} and not likelihood.is_skew_elliptical:
            raise ValueError(
                "ECME needs symmetric errors that share the effects' tail, and no "
                f"factor above or across the subject; this model has {pairing}. Use "
                'method="auto".'
            )
        if self.maxiter is not None:
            check_count("maxiter", self.maxiter, 0)


def _check_censored(problem: Problem, reml: bool, methods: set[str]) -> None:
    """Refuse REML, ECME and infinite fixed effects in a model with censored rows."""
    if reml or methods & {"ecme", "hybrid"}:
        raise ValueError(
            f"{'REML' if reml else 'ECME'} has no form for censored rows. Use fit() as "
            'it stands, or for a small study fit(cov_type="adjusted").'
        )
    direction = endless_direction(problem.design.rows, problem.scaling.fixed)
    if direction is not None:
        sizes = np.abs(direction * problem.design.rows.exog).max(axis=0)
        names = np.array(problem.design.names.fixed)[sizes > 1e-6 * sizes.max()]
        raise ValueError(
            f"The estimate of {listing(names.tolist())} is infinite: a group or arm "
            "has all its rows censored on one side, so the data only bound its mean. "
            "Merge it with another or leave it out, or use sample() with a prior."
        )
