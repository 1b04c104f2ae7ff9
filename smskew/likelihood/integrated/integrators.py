"""The integral that a pairing of families needs, which is chosen once for a model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from smskew.likelihood.integrated.no_effects import NoEffects
from smskew.likelihood.integrated.over_effects import OverEffects
from smskew.likelihood.integrated.over_rows import OverRows
from smskew.likelihood.integrated.over_weight import OverWeight
from smskew.likelihood.integrated.propagation import Propagation
from smskew.likelihood.integrated.subjects import Integral, Want, Whitened
from smskew.likelihood.interface import Cost
from smskew.numerics.arrays import Array
from smskew.numerics.quadrature import Rule
from smskew.parameters import Specification
from smskew.parameters.effects import SahuEffectsBlock


class Shortcut(Protocol):
    """An approximation, where rows are skewed one by one."""

    def run(self, subjects: Whitened) -> Integral: ...


#: How the integral over the effects is taken.
Method: TypeAlias = Rule | Shortcut
#: Rules for the reported log-likelihood, and to check it.
FINE, CHECK = Rule(26, 3e-5, 19.0), Rule(35, 1e-6, 24.0)
#: The rule that keeps each subject's integral to about 1e-5, for a posterior.
_COARSE = Rule(15, 1e-2, 12.0)


@dataclass(frozen=True)
class Integrator:
    """Integrates over one weight for each subject, given which the rest is closed."""

    spec: Specification

    @staticmethod
    def of(spec: Specification) -> Integrator:
        """Return the integrator that a model's families need."""
        if spec.own_tail.by_row:
            return WeightedRows(spec)
        if not spec.q:
            return WithoutEffects(spec)
        return (
            SkewedRowsIntegrator(spec) if spec.error_skew.by_row else Integrator(spec)
        )

    @property
    def cost(self) -> Cost:
        return Cost.INTEGRAL

    @property
    def is_double(self) -> bool:
        """Whether each subject needs an integral in two dimensions."""
        return self.cost == Cost.DOUBLE_INTEGRAL

    def approximation(self, tolerance: float) -> Method:
        """Return a quick way to integrate, which gets closer with a lower tolerance."""
        return FINE

    def for_sampling(self) -> Method:
        """Return a way to integrate whose error is far below any sample's."""
        return _COARSE

    def over_effects(self, subjects: Whitened, rule: Rule) -> Any:
        """Return the integral over the effects, for errors by row."""
        return NoEffects(self.spec, subjects)

    def run(
        self,
        subjects: Whitened,
        want: Want,
        rule: Method = FINE,
        negligible: Array | float = -np.inf,
    ) -> Integral:
        """Return the density of the whitened residuals, and what else is wanted."""
        with np.errstate(all="ignore"):
            return self._run(subjects, want, rule, negligible)

    def _run(
        self, subjects: Whitened, want: Want, rule: Any, negligible: Array | float
    ) -> Integral:
        spec = self.spec
        on_errors, skewed = spec.tail.is_normal, spec.error_skew.by_subject
        over = OverWeight(subjects, spec.heavy_tail, on_errors, skewed)
        return over.run(want, negligible)

    def require(self, rule: Method) -> None:
        """Refuse a model whose density cannot be had by a rule."""
        if isinstance(rule, Propagation) and not self.spec.skewed:
            return  # That approximation takes any number of normal effects.
        if reason := self.obstacle:
            raise ValueError(
                f"This model has no log-likelihood: {reason}. Use sample()."
            )

    @property
    def obstacle(self) -> str:
        """Why the density of the responses is out of reach; empty if it is not."""
        spec = self.spec
        heavy = sum(not tail.is_normal for tail in (spec.tail, spec.own_tail))
        if spec.process is not None:
            return "a Dirichlet process has no likelihood to maximise"
        if heavy == 2:
            return "two different tails need a double integral for each subject"
        if heavy and spec.error_skew.size:
            return "skewed errors have a likelihood here only with normal tails"
        if heavy and isinstance(spec.effects, SahuEffectsBlock):
            return (
                '"sahu-skew-normal" effects have a likelihood here only with normal '
                "tails"
            )
        if spec.has_errors_by_row and spec.q > 2:
            name = spec.own_tail.name if heavy else "sahu-skew-normal"
            return f'"{name}" errors take at most two random effects here'
        if spec.effects.n_skewing + spec.error_skew.by_subject > 2:
            return "its likelihood has a closed form for at most two skewing variables"
        return ""


class WithoutEffects(Integrator):
    """For skewed errors without random effects, whose density has a closed form."""

    cost = Cost.FORMULA
    obstacle = ""

    def _run(
        self, subjects: Whitened, want: Want, rule: Any, negligible: Array | float
    ) -> Integral:
        return self.over_effects(subjects, rule).run(want)


class WeightedRows(Integrator):
    """Integrates over the effects, for errors that have a weight for each row."""

    @property
    def cost(self) -> Cost:
        return Cost(min(self.spec.q, 2))

    def approximation(self, tolerance: float) -> Method:
        return Rule(11, 0.15, 12.0) if tolerance > 1e-5 else Rule(17, 3e-3, 14.0)

    def over_effects(self, subjects: Whitened, rule: Rule) -> Any:
        return OverRows(subjects, rule)

    _run = WithoutEffects._run


class SkewedRowsIntegrator(WeightedRows):
    """Integrates over the effects, for errors with a skewing variable for each row."""

    def approximation(self, tolerance: float) -> Method:
        return Propagation(tolerance)

    def for_sampling(self) -> Method:
        if self.is_double:
            return _COARSE
        from smskew.likelihood.integrated.marching import Marching  # Loads numba.

        return Marching(_COARSE, lambda rest: self.run(rest, Want.VALUE))

    def over_effects(self, subjects: Whitened, rule: Rule) -> Any:
        return OverEffects(subjects, rule)

    def _run(
        self, subjects: Whitened, want: Want, rule: Any, negligible: Array | float
    ) -> Integral:
        if not isinstance(rule, Rule):
            return rule.run(subjects)
        if (np.abs(subjects.loading) > self.spec.error_skew.sharpest).any():
            # Where sharp rows meet, the integrand is not smooth, and the error is as
            # large as the tolerance.
            rule = replace(rule, tolerance=rule.tolerance / 300)
        return self.over_effects(subjects, rule).run(want)
