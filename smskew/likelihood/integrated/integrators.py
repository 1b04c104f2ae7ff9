"""The integral that a pairing of families needs, which is chosen once for a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smskew.families import Family
from smskew.families.normal import NormalTail
from smskew.likelihood.integrated.no_effects import SkewedByRow, SkewedBySubject
from smskew.likelihood.integrated.over_effects import OverEffects
from smskew.likelihood.integrated.over_rows import OverRows, RowsAlone
from smskew.likelihood.integrated.over_weight import OverWeight
from smskew.likelihood.integrated.predictive import (
    RatioPredictive,
    SkewedRowsPredictive,
    WeightedRowsPredictive,
)
from smskew.likelihood.integrated.propagation import propagated
from smskew.likelihood.integrated.subjects import Integral, Want, Whitened
from smskew.likelihood.interface import Ahead, Cost, Predictive
from smskew.numerics.arrays import Array
from smskew.numerics.quadrature import Rule
from smskew.parameters import Point, Specification
from smskew.parameters.effects import SahuEffectsBlock

#: The quadrature rule for the reported log-likelihood.
_FINE = Rule(26, 3e-5, 19.0)
#: The finer rule against which the reported log-likelihood is checked.
_CHECK = Rule(35, 1e-6, 24.0)
#: The rule that keeps each subject's integral to about 1e-5, for a posterior.
_COARSE = Rule(15, 1e-2, 12.0)
_INACCURATE = (
    "The integral over the random effects could not be checked to 1e-6 for every "
    "subject, so the log-likelihood is in doubt. Use sample(), which needs none."
)


@dataclass(frozen=True)
class Integrator:
    """A method of computing each subject's marginal density, suited to the
    distributions of the random effects and errors.

    This base class integrates over the subject's latent mixing weight, given which the
    density has a closed form. The subclasses serve the other distributions.
    """

    spec: Specification

    @staticmethod
    def of(spec: Specification) -> Integrator:
        """Return the method of integrating out a subject's latent variables that suits
        the model's random-effect and error distributions.
        """
        with_effects: type[Integrator] = Integrator
        without_effects: type[Integrator] = SkewedSubjectsAlone
        if spec.own_tail.by_row:
            with_effects = OverWeightedRows
            without_effects = WeightedRowsAlone
        elif spec.error_skew.by_row:
            with_effects = OverSkewedRows
            without_effects = SkewedRowsAlone
        return with_effects(spec) if spec.q else without_effects(spec)

    @property
    def cost(self) -> Cost:
        """How many dimensions each subject's integral has, as a measure of its cost."""
        return Cost.INTEGRAL

    @property
    def is_double(self) -> bool:
        """Whether each subject needs an integral in two dimensions."""
        return self.cost == Cost.DOUBLE_INTEGRAL

    def approximation(self, tolerance: float) -> Integrator:
        """Return a quicker, rougher integrator for the likelihood, or this one if there
        is none. A lower tolerance makes it more accurate.
        """
        return self

    def for_sampling(self) -> Integrator:
        """Return an integrator for the likelihood that is quicker if possible, but
        whose error is still far below the Monte Carlo error of MCMC.
        """
        return self

    def run(
        self, subjects: Whitened, want: Want, negligible: Array | float = -np.inf
    ) -> Integral:
        """Return each subject's log density, with its latent variables integrated out.

        It is the density of the residuals, with σ and any serial correlation divided
        out. ``want`` asks for the value alone, or also for its gradients, or for the
        random effects' posterior moments. A log density far below ``negligible`` may
        come out too low.
        """
        with np.errstate(all="ignore"):
            return self._run(subjects, want, negligible)

    def _run(
        self, subjects: Whitened, want: Want, negligible: Array | float
    ) -> Integral:
        """Return each subject's log density, by integrating over its mixing weight.

        ``want`` may ask for gradients or the random effects' posterior moments too.
        """
        spec = self.spec
        on_errors = spec.tail.is_normal
        skewed = spec.error_skew.by_subject
        over = OverWeight(subjects, spec.heavy_tail, on_errors, skewed)
        return over.run(want, negligible)

    def has_tail_score(self, tails: Array) -> bool:
        """Return whether ``run`` gives the log density's derivative in the tail
        parameter ν at the values ``tails``; if not, finite differences are needed.
        """
        return self.spec.heavy_tail.has_weight_score(tails)

    def verified(
        self, llf: float, densities: Callable[[Integrator], Array]
    ) -> tuple[float, dict[str, Any], str]:
        """Check the integration error in a fit's log-likelihood ``llf`` (a no-op here).

        Return the value to report, entries for ``mle_retvals``, and a warning or "".
        ``densities`` gives the subjects' log densities at the fit, under an integrator.
        """
        return llf, {}, ""

    def predictive(self, new: Ahead, point: Point) -> Predictive:
        """Return the predictive distribution of new observations of a batch of
        subjects, given their data and the parameter values ``point``.
        """
        return RatioPredictive(self, new, point)

    @property
    def obstacle(self) -> str:
        """The reason why the likelihood cannot be computed, or "" if it can."""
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
        return self._why_too_large()

    def _why_too_large(self) -> str:
        """Return a message if the model has too many latent variables for its
        likelihood to be integrated numerically, or else "".
        """
        if self.spec.effects.n_skewing + self.spec.error_skew.by_subject > 2:
            return "its likelihood has a closed form for at most two skewing variables"
        return ""

    def nearest_to_heavy_effects(self) -> str:
        """Return, for an error message, the options of the most similar model that
        fit() can estimate, where the random effects have a heavy tail.
        """
        effects = Family(self.spec.tail, self.spec.skewed).name
        return f're_family="{effects}" and error_family left out'

    def nearest_to_light_effects(self, errors: Family) -> str:
        """Return, for an error message, the options of the most similar model that
        fit() can estimate, where the random effects have a normal tail.
        """
        effects = Family(self.spec.tail, self.spec.skewed).name
        name = errors.name if errors.tail.is_normal else errors.tail.name
        return f're_family="{effects}" and error_family="{name}"'

    def nearest_within_factors(self) -> str:
        """Return, for an error message, the options of the most similar model that
        fit() can estimate with further grouping factors, such as sites.
        """
        effects = Family(self.spec.heavy_tail.with_errors(), self.spec.skewed).name
        return f're_family="{effects}" and error_family left out'


class _Alone(Integrator):
    """The base for errors without random effects, whose density has a closed form."""

    cost = Cost.FORMULA

    def has_tail_score(self, tails: Array) -> bool:
        return False

    def nearest_within_factors(self) -> str:
        return f'error_family="{self.spec.heavy_tail.with_errors().name}"'


class SkewedSubjectsAlone(_Alone):
    """The closed form for no effects, and one skewing variable for each subject."""

    obstacle = ""

    def _run(
        self, subjects: Whitened, want: Want, negligible: Array | float
    ) -> Integral:
        """Return each subject's closed-form log density under skewed errors and no
        random effects, with any gradients or moments that ``want`` asks for.
        """
        return SkewedBySubject(self.spec, subjects).run(want)


@dataclass(frozen=True)
class _ByRow(Integrator):
    """The base of the integrators for errors with a latent variable in each row.

    These integrate over the random effects, by the quadrature rule ``rule``.
    """

    rule: Rule = _FINE

    @property
    def cost(self) -> Cost:
        return Cost(min(self.spec.q, 2))

    @property
    def _error_family(self) -> str:
        """The name of the error distribution, for use in an error message."""
        return "sahu-skew-normal"

    def for_sampling(self) -> Integrator:
        return replace(self, rule=_COARSE)

    def over_effects(self, subjects: Whitened) -> Any:
        """Return the object that integrates these subjects' likelihoods over their
        random effects, through its methods ``run`` and ``average``.
        """
        raise NotImplementedError

    def _run(
        self, subjects: Whitened, want: Want, negligible: Array | float
    ) -> Integral:
        """Return each subject's log density, by quadrature over its random effects,
        with any gradients or posterior moments that ``want`` asks for.
        """
        return self.over_effects(subjects).run(want)

    def has_tail_score(self, tails: Array) -> bool:
        return False

    def verified(
        self, llf: float, densities: Callable[[Integrator], Array]
    ) -> tuple[float, dict[str, Any], str]:
        """Check a fit's log-likelihood by repeating the quadrature with a finer rule.

        Return the log-likelihood, a record of the largest error for a subject, and a
        warning if that reaches 1e-6. ``densities`` evaluates the fit by an integrator.
        """
        fine = densities(self)
        error = float(np.abs(fine - densities(replace(self, rule=_CHECK))).max())
        doubt = "" if error < 1e-6 else _INACCURATE
        return float(fine.sum()), {"quadrature_error": error}, doubt

    def _why_too_large(self) -> str:
        if self.spec.q > 2:
            return f'"{self._error_family}" errors take at most two random effects here'
        return ""

    def nearest_to_light_effects(self, errors: Family) -> str:
        if self.spec.q > 2:
            return "two random effects or fewer"
        return super().nearest_to_light_effects(errors)


class OverWeightedRows(_ByRow):
    """The integrator over the random effects, for independent Student's t errors."""

    @property
    def _error_family(self) -> str:
        return self.spec.own_tail.name

    def approximation(self, tolerance: float) -> Integrator:
        rule = Rule(11, 0.15, 12.0) if tolerance > 1e-5 else Rule(17, 3e-3, 14.0)
        return replace(self, rule=rule)

    def over_effects(self, subjects: Whitened) -> Any:
        return OverRows(subjects, self.rule)

    def predictive(self, new: Ahead, point: Point) -> Predictive:
        return WeightedRowsPredictive(self, new, point)

    def nearest_to_heavy_effects(self) -> str:
        return f're_family="{Family(NormalTail(), self.spec.skewed).name}"'


class WeightedRowsAlone(_Alone, OverWeightedRows):
    """The closed-form density for independent t errors and no random effects."""

    def over_effects(self, subjects: Whitened) -> Any:
        """Return the object that computes these subjects' densities under independent t
        errors, in closed form since there are no random effects.
        """
        return RowsAlone(subjects, self.rule)


class SkewedRowsAlone(_Alone, _ByRow):
    """The closed form for no effects, and a skewing variable for each row."""

    obstacle = ""

    def over_effects(self, subjects: Whitened) -> Any:
        """Return the object that computes these subjects' densities under independent
        skew-normal errors, in closed form since there are no random effects.
        """
        return SkewedByRow(self.spec, subjects)

    def predictive(self, new: Ahead, point: Point) -> Predictive:
        return SkewedRowsPredictive(self, new, point)


class OverSkewedRows(_ByRow):
    """The integrator over the effects, for errors that are skewed row by row."""

    def approximation(self, tolerance: float) -> Integrator:
        return _Propagating(self.spec, tolerance=tolerance)

    def for_sampling(self) -> Integrator:
        return super().for_sampling() if self.is_double else _Marching(self.spec)

    def over_effects(self, subjects: Whitened) -> Any:
        return OverEffects(subjects, self.rule)

    def _run(
        self, subjects: Whitened, want: Want, negligible: Array | float
    ) -> Integral:
        """Return each subject's log density under independent skew-normal errors, by
        quadrature over its random effects, with any gradients or moments in ``want``.
        """
        rule = self.rule
        if (np.abs(subjects.loading) > self.spec.error_skew.sharpest).any():
            # Where sharp rows meet, the integrand is not smooth, and the error is as
            # large as the tolerance.
            rule = replace(rule, tolerance=rule.tolerance / 300)
        return OverEffects(subjects, rule).run(want)

    def predictive(self, new: Ahead, point: Point) -> Predictive:
        return SkewedRowsPredictive(self, new, point)


@dataclass(frozen=True, kw_only=True)
class _Propagating(OverSkewedRows):
    """A quick integrator for errors skewed by row, by expectation propagation."""

    tolerance: float

    @property
    def obstacle(self) -> str:
        # This approximation takes any number of normal effects.
        return super().obstacle if self.spec.skewed else ""

    def _run(
        self, subjects: Whitened, want: Want, negligible: Array | float
    ) -> Integral:
        """Return each subject's approximate log density and gradients under independent
        skew-normal errors, by expectation propagation. ``want`` is ignored.
        """
        return propagated(subjects, self.tolerance)


class _Marching(OverSkewedRows):
    """An integrator over one random effect in even steps, for the density alone."""

    def _run(
        self, subjects: Whitened, want: Want, negligible: Array | float
    ) -> Integral:
        """Return each subject's log density (no gradients) under skew-normal errors, by
        an evenly spaced grid over its one random effect, or else adaptive quadrature.
        """
        from smskew.likelihood.integrated.marching import marched  # Loads numba.

        value = marched(subjects, _COARSE)
        if len(left := np.flatnonzero(np.isnan(value))):
            value[left] = super()._run(subjects.take(left), want, negligible).value
        return Integral(value)
